"""The command line: argument parsing and printing only. JAX loads only once there is work to do."""

from .app import main

__all__ = ["main"]
