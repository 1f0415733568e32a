"""The stopwatch, the search for a peer's best setting, and the tables."""
