"""The full nonlinear network."""
