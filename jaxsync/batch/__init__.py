"""Grids of parameters: chunks, devices, clusters and resuming."""
