"""The synchronous state: an equilibrium, a limit cycle, or any other orbit."""
