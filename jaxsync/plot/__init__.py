"""Figures. Each function draws on the matplotlib axes `ax`, or on new ones, and returns them."""

from .drawings import snapshots
from .master import msf, msf_plane
from .runs import spacetime, sync_error
from .schedules import schedule
from .sweeps import curves, stability_map

__all__ = [
    "curves",
    "msf",
    "msf_plane",
    "schedule",
    "snapshots",
    "spacetime",
    "stability_map",
    "sync_error",
]
