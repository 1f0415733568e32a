"""Γ, the master stability function, thresholds and bounds."""
