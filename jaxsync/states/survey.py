"""Finds out whether the synchronous orbit rests, repeats, wanders or fails."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._progress import report
from .._types import Array
from ..models.model import Model
from ..numerics.angles import sized, wrapped
from ..numerics.codes import Code
from ..numerics.functions import compiled
from ..numerics.layers import CHANCE, jumps_along
from ..numerics.matrices import balancing, epsilon
from .cycles import cycle_in
from .equilibria import is_at_rest, nearby_sink, resting_at
from .kinds import OrbitError, State, Wandering, constant, unit_for
from .orbit import Orbit, Piece, jacobians_at

_STAGE_STEPS = 8192


def _is_fleeing(times: np.ndarray, states: np.ndarray) -> bool:
    """Whether the orbit ends ever larger, in ever shorter steps. One that stiffens as it escapes
    would take for ever to overflow."""
    sizes = np.abs(states[len(states) // 2 :]).reshape(4, -1).max(1)
    spans = np.ptp(times[len(times) // 2 :].reshape(4, -1), axis=1)
    return bool((np.diff(sizes) > 0).all() and spans[-1] < 0.99 * spans[0])


def _unit(model: Model, times: np.ndarray, states: np.ndarray) -> np.ndarray:
    """From how often the variables cross their range, and from the rates in Df."""
    if model.discrete:
        return np.ones(())
    own = jacobians_at(model, times[-_STAGE_STEPS:], states[-_STAGE_STEPS:])[0]
    response = np.sqrt(np.abs(own * own.swapaxes(1, 2)).max((1, 2))).mean()
    turns = (np.abs(np.diff(states, axis=0)).sum(0) / (np.ptp(states, axis=0) + 1e-300)).max()
    return unit_for(turns / np.ptp(times) if turns > 10 else response / 10, response)


def _neutral_directions(model: Model, times: np.ndarray, states: np.ndarray) -> int:
    """How many Lyapunov exponents this stretch cannot tell from 0."""
    d, count = model.dimension, len(times) // _STAGE_STEPS
    if model.discrete or model.switching() is not None or not 2 < d <= 12:
        return 0
    frame, growth, one = np.eye(d), np.zeros(d), np.eye(d)
    for t, x in zip(np.split(times, count), np.split(states, count), strict=True):
        own, h = jacobians_at(model, t, x)[0], np.diff(t)[:, None, None]
        slope = np.gradient(own, t, axis=0)
        middle = h * ((own[:-1] + own[1:]) / 2 + h / 8 * (slope[:-1] - slope[1:]))
        first = h * own[:-1]
        second = middle @ (one + first / 2)
        third = middle @ (one + second / 2)
        steps = one + (first + 2 * (second + third) + h * own[1:] @ (one + third)) / 6
        steps = np.concatenate([steps, one[None]])
        for _ in range(4):
            steps = steps[1::2] @ steps[::2]
        for step in np.nan_to_num(steps):
            frame, triangle = np.linalg.qr(step @ frame)
            growth += np.log(np.abs(triangle.diagonal()) + 1e-300)
    return int((np.abs(growth) < 8).sum())


@compiled
def _hidden_jumps(model: Model, piece: Piece) -> Array:
    """How often f or h changes in a layer so thin that no step can see it, as x / |x| does."""

    def both(t: Array, x: Array) -> Array:
        return jnp.hstack(model.equations(t, x))

    return jumps_along(both, model.switching(), piece.times, piece.states)


def survey(model: Model, solver: Any, rtol: float = 1e-7) -> State:
    """What the orbit from `x0` settles on. The model's values must be known, not traced."""
    x, autonomous = np.asarray(model.initial_state()), model.is_autonomous()
    if autonomous and is_at_rest(model, x):
        return resting_at(model, x)
    orbit = Orbit.plain(model, x, solver, rtol=rtol)
    at, size = orbit.start(), float(np.abs(x).max())
    history, fleeing, jumps = (np.zeros(0), np.zeros((0, x.size))), 0, 0
    spans: list[float] = []
    for stage in range(24):
        report()
        piece, at = jax.device_get(orbit.record(at, np.inf, _STAGE_STEPS))
        piece = piece.first(_STAGE_STEPS)
        if piece.fault:
            raise OrbitError(model, Code(int(piece.fault)))
        times, states = piece.times[1:], wrapped(piece.states[1:], model.angles)
        x, size = states[-1], max(size, float(np.abs(states).max()))
        if stage == 0 and model.scale is None:
            scale = balancing(np.abs(jacobians_at(model, times, states)[0]).mean(0))
            if scale is not None:
                return survey(model.rescaled(scale), solver)
        fleeing, spans = (
            fleeing + 1 if _is_fleeing(times, sized(states, model.angles)) else 0,
            [*spans, np.ptp(times)],
        )
        if fleeing >= 8 and np.abs(x).max() > 1e3 * (1 + np.abs(orbit.point).max()):
            raise OrbitError(model, Code.DIVERGED)
        # An orbit that comes to rest on a surface crosses it ever faster.
        if stage == 8 and (np.diff(np.log(spans)) < -0.05).all() and model.switching() is not None:
            raise OrbitError(model, Code.SLIDES)
        sink, has_neighbours = nearby_sink(model, x, size) if autonomous else (None, False)
        if has_neighbours and rtol > 1e-12 and solver is None and not model.discrete:
            return survey(model, solver, 1e-13)  # since every error moves it along the family
        if sink is not None:
            return resting_at(model, sink)
        if stage == 0:
            continue
        history = np.append(history[0], times), np.vstack([history[1], states])
        if fleeing:
            continue
        moves = np.ptp(states, axis=0).max() > epsilon() ** 0.4 * size
        jumps += int(_hidden_jumps(model, piece)) if moves and model.may_be_steep() else 0
        if jumps > CHANCE:
            raise OrbitError(model, Code.UNKNOWN_JUMP)
        if not autonomous or model.discrete or piece.is_chaotic():
            break
        if stage in (1, 2, 5, 11, 23):
            cycle = cycle_in(model, *history, solver, _unit(model, *history))
            if np.isfinite(cycle.periods).all():
                return cycle
    # Beside the direction of the flow, each conserved quantity gives one.
    with np.errstate(all="ignore"):
        neutral = _neutral_directions(model, *history) > autonomous
    return Wandering(model, _unit(model, *history), np.asarray(neutral))


def in_turning_frame(state: State) -> State:
    """An orbit along which Df and Dh stay the same, as where angles turn evenly, is a constant."""
    node: Any = state.node
    if not node.angles or node.discrete or node.switching() is not None:
        return state
    pair = state.samples()
    if all(np.ptp(m, axis=0).max() <= 4096 * epsilon() * np.abs(m).max() for m in pair):
        return constant(pair[0][-1], pair[1][-1], False, node.scale)
    return state


def coupling_ratio(state: State) -> Any:
    """For a 1-D map whose h′ is c·f′ all along its orbit, c; otherwise None."""
    if state.regular or not state.node.discrete or state.node.dimension > 1:
        return None
    of_f, of_h = map(np.ravel, state.samples())
    ratio = of_h @ of_f / max(of_f @ of_f, 1e-30)
    matches = np.abs(of_h - ratio * of_f).max() <= 64 * epsilon() * np.abs(of_h).max()
    return np.asarray(ratio) if matches else None
