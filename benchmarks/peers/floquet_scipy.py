"""Floquet exponents by a loop over SciPy's DOP853."""

import math

import numpy as np
from scipy.integrate import ode, solve_ivp

from .stuart_landau import coefficients, gamma

_IDENTITY = (1.0, 0.0, 0.0, 1.0)


def _rate(t: float, state: np.ndarray, p: float, b: float, c: float, g: float) -> list[float]:
    x, y, u, v = state.tolist()
    wave = g * math.sin(2 * math.pi * t)
    b, c = b + wave, c - wave
    return [p * x + b * y, c * x - p * y, p * u + b * v, c * u - p * v]


def solve(
    omega: np.ndarray, activity: np.ndarray, sigma: np.ndarray, interface: str, tol: float
) -> np.ndarray:
    """The `interface` is "solve_ivp", the usual one, or "ode", whose steps are compiled."""
    cells = np.transpose(coefficients(omega, activity, sigma)).tolist()
    if interface == "solve_ivp":
        ends = [
            solve_ivp(_rate, (0, 1), _IDENTITY, "DOP853", args=cell, rtol=tol, atol=tol).y[:, -1]
            for cell in cells
        ]
    else:
        cell: list[float] = []
        solver = ode(lambda t, state: _rate(t, state, *cell))
        solver.set_integrator("dop853", rtol=tol, atol=tol, nsteps=10**6)
        ends = []
        for cell[:] in cells:
            ends.append(solver.set_initial_value(_IDENTITY).integrate(1.0).copy())
    return gamma(np.transpose(ends), omega, sigma)
