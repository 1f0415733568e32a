"""Finds by short trials how closely an orbit must be followed, and what its steps are like."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import arrays_for, is_traced
from .._types import Array
from ..numerics.functions import ByValue, compiled
from ..numerics.layers import in_layers, relative_total
from ..numerics.loops import persist
from ..numerics.matrices import epsilon
from ..numerics.steppers import order_of
from .kinds import State
from .orbit import Node, Orbit, Piece

_TRIAL_STEPS = 1024


def margin(solver: Any) -> float:
    """By how much a kept step is better than the estimate of its error."""
    return 10.0 if order_of(solver) > 3 else 1.0


class Trial(NamedTuple):
    """The latest of so many, at `rtol`. Thin layers have set a `ceiling` on that."""

    number: Any
    ceiling: Any
    rtol: Any
    pace: Any
    grip: Any
    neutral: Any
    rough: Any
    unseen: Any


def _tried(inputs: Any) -> tuple[Orbit, Trial]:
    (state, solver, tol, longest), xp = inputs, arrays_for(inputs)
    orbit = Orbit.plain(state.node, state.point(), solver)
    orbit = orbit._replace(longest=xp.asarray(xp.minimum(orbit.longest, longest)))
    unit = 1 if state.unit is None else state.unit

    def wanted(pace: Any, neutral: Any) -> Any:
        rtol = tol * xp.minimum(xp.maximum(pace, 0.04 / unit) / 2, pace * margin(solver) / 4)
        # A solver of low order would take for ever at the tolerance that a neutral orbit deserves.
        return xp.minimum(rtol, 1e-4) * xp.where(neutral, 10.0 ** -min(order_of(solver), 5), 1)

    def next_rtol(last: Trial) -> tuple[Any, Any]:
        """Steps find a thin layer only if they balk at the jump that it seems to be. At a true
        jump, too tight a tolerance would stall them."""
        layered = xp.where(last.unseen > tol / 4, xp.maximum(1e-4 * last.rtol, 1e-10), last.ceiling)
        rtol = xp.minimum(wanted(last.pace, last.neutral), layered)
        return xp.asarray(xp.maximum(rtol, max(1e-13, 64 * epsilon()))), layered

    def trial(last: Trial) -> Trial:
        rtol, ceiling = next_rtol(last)
        attempt = orbit._replace(rtol=rtol)
        piece = attempt.record(attempt.start(1e-9), np.inf, _TRIAL_STEPS)[0]
        pace, grip, lossless, rough, unseen = map(xp.asarray, _measure(attempt, piece))
        neutral = last.neutral | (lossless & (not state.regular))
        return Trial(last.number + 1, ceiling, rtol, pace, grip, neutral, rough, unseen)

    def unsuitable(last: Trial) -> Any:
        loose = last.rtol > 2 * next_rtol(last)[0]
        return (last.number < 2 - state.node.discrete) | ((last.number < 8) & loose)

    neutral = False if state.neutral is None else state.neutral
    first = 0, np.inf, np.inf, 0.1 / unit, 0.0, neutral, False, 0.0
    found = persist(unsuitable, trial, Trial(*map(xp.asarray, first)))
    return orbit._replace(rtol=found.rtol), found


_known_trial = functools.lru_cache(256)(lambda key: _tried(key.tree))


def tried(state: State, solver: Any, tol: Any, longest: Any) -> tuple[Orbit, Trial]:
    """The orbit for exponents to within `tol`. Trials go on until its tolerance suits its pace."""
    inputs = state, solver, tol, longest
    return _tried(inputs) if is_traced(inputs) else _known_trial(ByValue(inputs))


@compiled
def _measure(orbit: Orbit, trial: Piece) -> tuple[Any, ...]:
    """The pace, the grip, whether volumes keep their size, as in a Hamiltonian flow, whether
    the node is rough, as a map always is, and what is unseen."""
    half, trial = _TRIAL_STEPS // 2, trial.first(_TRIAL_STEPS)
    pace = (trial.times[2 * half] - trial.times[half]) / half
    if orbit.node.discrete:
        return jnp.ones(()), jnp.zeros(()), False, True, jnp.zeros(())
    pace = jnp.where((pace > 0) & (pace < 1e11), pace, 0.1)
    own, coupling = jax.vmap(orbit.node.jacobians)(trial.times, trial.states)
    losses = jnp.trapezoid(jnp.trace(own, axis1=1, axis2=2), trial.times)
    power = coupling = coupling if orbit.node.fixed_coupling is None else coupling[:1]
    size = jnp.abs(coupling).max() + 1e-30
    for _ in range(3):
        power = (power[..., None] * coupling[:, None] / size).sum(2)
    grip = size * (jnp.abs(power).sum(-1).max() / size) ** 0.25
    rough = orbit.node.has_corners() or orbit.node.switching() is not None
    return pace, grip, abs(losses) < 8, rough, _unseen(orbit.node, trial)


def _unseen(node: Node, trial: Piece) -> Array:
    if not node.may_be_steep():
        return jnp.zeros(())
    times, states = (x[_TRIAL_STEPS // 4 :] for x in (trial.times, trial.states))
    missed = in_layers(node.dynamics, node.switching(), times, states, 3)[0]
    path = abs(jnp.diff(states, axis=0)) + epsilon() ** 0.5 * jnp.abs(trial.states).max()
    return relative_total(missed.sum(0), path.sum(0))
