"""Linear algebra, integrators and statistics. Nothing here knows about oscillators."""
