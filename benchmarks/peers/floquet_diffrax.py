"""Floquet exponents by `vmap` of diffrax's own solvers, with a PID controller."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .stuart_landau import coefficients, gamma


@functools.cache
def _monodromies(solver: str) -> Callable[..., Any]:
    import diffrax
    import jax
    import jax.numpy as jnp

    def rate(t: Any, state: Any, cell: Any) -> Any:
        (x, y, u, v), (p, b, c, g) = state, cell
        wave = g * jnp.sin(2 * jnp.pi * t)
        b, c = b + wave, c - wave
        return jnp.array([p * x + b * y, c * x - p * y, p * u + b * v, c * u - p * v])

    def one(cell: Any, tol: Any) -> Any:
        return diffrax.diffeqsolve(
            diffrax.ODETerm(rate),
            getattr(diffrax, solver)(),
            0.0,
            1.0,
            None,
            jnp.array([1.0, 0.0, 0.0, 1.0]),
            cell,
            stepsize_controller=diffrax.PIDController(rtol=tol, atol=tol),
            adjoint=diffrax.ForwardMode(),
            max_steps=10**5,
            throw=False,
        ).ys[0]

    return jax.jit(jax.vmap(one, (0, None)))


def solve(
    omega: np.ndarray,
    activity: np.ndarray,
    sigma: np.ndarray,
    tol: float,
    chunk: int | None = None,
    solver: str = "Dopri8",
) -> np.ndarray:
    """Without `chunk`, all cells run under one `vmap`, and so wait for the slowest."""
    count, chunk = len(omega), chunk or len(omega)
    cells = np.pad(coefficients(omega, activity, sigma), ((0, 0), (0, -count % chunk)), "edge")
    ends = [_monodromies(solver)(part, tol) for part in cells.T.reshape(-1, chunk, 4)]
    return gamma(np.concatenate(ends)[:count].T, omega, sigma)
