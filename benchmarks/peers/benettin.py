"""Lyapunov exponents from a compiled integrator: advance, rescale, and add up the logarithms."""

import contextlib
import tempfile
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..chaotic.chaos import DURATION, TRANSIENT

# `advance(state, index)` gives the state one interval later. It may reuse its argument.
Advance = Callable[[np.ndarray, int], np.ndarray]


def rates(
    advance: Advance,
    rescale: Callable[[np.ndarray], Any],
    state: np.ndarray,
    interval: float,
) -> np.ndarray:
    """`rescale` works in place and returns the lengths that it removed. NaN on failure."""
    sizes = [rescale(state)]
    with warnings.catch_warnings(action="ignore"):  # a search tries settings that are too loose
        for index in range(round((TRANSIENT + DURATION) / interval)):
            state = advance(state, index)
            sizes.append(rescale(state))
        return np.log(np.abs(sizes[-round(DURATION / interval) :])).sum(0) / DURATION


def jitcode_system(equations: Sequence[Any], parameters: Sequence[Any] = ()) -> Any:
    """Compiled as one C function, which runs faster than JiTCODE's default of several."""
    from jitcode import jitcode

    system = jitcode(equations, control_pars=parameters, verbose=False)
    system.generate_f_C(simplify=False, chunk_size=len(equations))
    # It builds through setuptools, which would read any pyproject.toml in the current folder.
    with tempfile.TemporaryDirectory() as empty, contextlib.chdir(empty):
        system.compile_C()
    if parameters:
        system.set_parameters([0.0] * len(parameters))
    return system


def by_jitcode(system: Any, interval: float, method: str, tol: float, first_step: float) -> Advance:
    """The integrator restarts after each rescaling, so it is told a good `first_step`."""
    from jitcode import UnsuccessfulIntegration

    system.set_integrator(method, nsteps=10**4, rtol=tol, atol=tol, first_step=first_step)

    def advance(state: np.ndarray, index: int) -> np.ndarray:
        if np.isnan(state[0]):
            return state
        system.integrator.set_initial_value(state, 0.0)
        try:
            return system.integrator.integrate(interval)
        except UnsuccessfulIntegration:
            return np.full_like(state, np.nan)

    return advance


def by_heyoka(taylor: Any, interval: float) -> Advance:
    """For the state `taylor.state` itself."""

    def advance(state: np.ndarray, index: int) -> np.ndarray:
        taylor.set_time(0.0)
        taylor.propagate_until(interval, max_steps=10**4)
        return state

    return advance


def near(point: Sequence[float], rng: np.random.Generator) -> np.ndarray:
    return np.asarray(point) + 0.1 * rng.random(len(point))
