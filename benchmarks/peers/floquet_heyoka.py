"""Floquet exponents by heyoka in batch mode.

Each lane of the batch holds a `stack` of neighbouring cells, which share the Taylor series of the
sine and the cost of a call from Python.
"""

import functools
from typing import Any

import numpy as np

from .stuart_landau import coefficients, gamma
from .taylor import integrator


@functools.cache
def _integrator(stack: int, order: int) -> Any:
    import heyoka

    wave, equations = heyoka.sin(2 * np.pi * heyoka.time), []
    for cell in range(stack):
        p, b, c, g = (heyoka.par[4 * cell + i] for i in range(4))
        for column in range(2):
            x, y = heyoka.make_vars(f"x{cell}_{column}", f"y{cell}_{column}")
            equations += [(x, p * x + (b + g * wave) * y), (y, (c - g * wave) * x - p * y)]
    return integrator(equations, 4 * stack, order)


def solve(
    omega: np.ndarray, activity: np.ndarray, sigma: np.ndarray, stack: int, order: int
) -> np.ndarray:
    taylor, count = _integrator(stack, order), len(omega)
    lanes, state, parameters = taylor.batch_size, taylor.state, taylor.pars
    padding = (0, -count % (stack * lanes))
    columns = (np.pad(x, padding, "edge") for x in coefficients(omega, activity, sigma))
    batches = np.stack([x.reshape(-1, lanes) for x in columns], 1).reshape(-1, 4 * stack, lanes)
    identity = np.tile([[1.0], [0.0], [0.0], [1.0]], (stack, lanes))
    for batch in batches:
        state[:], parameters[:] = identity, batch
        taylor.set_time(0.0)
        taylor.propagate_until(1.0)
        batch[:] = state
    entries = batches.reshape(-1, 4, lanes)
    return gamma([entries[:, i].ravel()[:count] for i in range(4)], omega, sigma)
