"""A state and a network, joined into the linear system that perturbations obey."""
