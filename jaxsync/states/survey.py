"""Finds out whether the synchronous orbit rests, repeats, wanders or diverges."""

from typing import Any

import jax
import numpy as np

from .._progress import report
from .._types import Array
from ..models.model import Model
from ..numerics.functions import compiled, depends
from ..numerics.march import Control, paired, propagate
from ..numerics.matrices import Scaled, epsilon
from .kinds import Constant, Cycle, State, Wandering
from .orbit import Orbit

_STAGE_STEPS = 8192
_CYCLE_STEPS = 4_000_000


class DivergenceError(ValueError):
    def __init__(self, model: Model) -> None:
        super().__init__(
            f"The orbit of {model!r} diverges, so there is no synchronous state to analyse. "
            "Choose x0 in the basin of an attractor, or change the parameters."
        )


_linearised = compiled(lambda m, x: (m.dynamics(0.0, x), *m.jacobians(0.0, x)))


@compiled
def _around(
    model: Model, x: Array, period: Array, solver: Any, rtol: Array
) -> tuple[Array, Scaled]:
    """The state after `period`, and its derivative by `x`."""

    def rates(t: Array, x: Array) -> tuple[Array, Array]:
        return model.dynamics(t, x), model.jacobians(t, x)[0]

    control, start = Control(solver, rtol, paired), (x, np.eye(x.size))
    return propagate(lambda _: (rates, np.inf), start, period, control, _CYCLE_STEPS)


def _resting_at(model: Model, x: np.ndarray) -> Constant:
    _, jacobian, coupling = jax.device_get(_linearised(model, x))
    return Constant(jacobian, coupling, model.discrete)


def _residual(model: Model, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The function whose zeros are equilibria, and its Jacobian."""
    rate, jacobian, _ = jax.device_get(_linearised(model, x))
    return (rate - x, jacobian - np.eye(x.size)) if model.discrete else (rate, jacobian)


def _is_at_rest(model: Model, x: np.ndarray) -> bool:
    residual, jacobian = _residual(model, x)
    return bool((np.abs(residual) <= 4 * epsilon() * np.abs(jacobian) @ np.abs(x)).all())


def _nearby_sink(model: Model, x: np.ndarray, size: float) -> np.ndarray | None:
    """The stable equilibrium that `x` has all but reached, if there is one."""
    point = x
    for _ in range(5):
        residual, jacobian = _residual(model, point)
        if not (np.isfinite(residual).all() and np.isfinite(jacobian).all()):
            return None
        rates = np.linalg.eigvals(jacobian)
        if (np.abs(rates + 1) >= 1 if model.discrete else rates.real >= 0).any():
            return None
        correction = np.linalg.solve(jacobian, residual)
        point = point - correction
        if np.abs(point - x).max() > 1e-5 * size:
            return None
    return point if np.abs(correction).max() <= 100 * epsilon() * size else None


def _until_slowest(times: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The record up to a late point of slow motion. Begun in a fast jump, a cycle's monodromy
    matrix is badly conditioned."""
    half = len(times) // 2
    with np.errstate(divide="ignore", invalid="ignore"):
        speeds = np.abs(np.diff(states[half:], axis=0)).max(1) / np.diff(times[half:])
    end = half + 2 + np.flatnonzero(speeds <= 2 * np.nanmin(speeds))[-1]
    return times[:end], states[:end]


def _return_times(model: Model, times: np.ndarray, states: np.ndarray) -> np.ndarray:
    """How long before its end the orbit passed close to where it ends, most recent first."""
    extent = np.ptp(states, axis=0)
    scale = extent + 1e-6 * extent.max() + 1e-300
    offsets = (states - states[-1]) / scale
    height = offsets @ (_residual(model, states[-1])[0] / scale)
    (before,) = np.nonzero((height[:-1] < 0) & (height[1:] > 0))
    share = height[before] / (height[before] - height[before + 1])
    gaps = offsets[before] + share[:, None] * (offsets[before + 1] - offsets[before])
    crossings = times[before] + share * (times[before + 1] - times[before])
    return (times[-1] - crossings[np.abs(gaps).max(1, initial=0) < 0.01])[::-1]


def _shoot(model: Model, x: np.ndarray, period: float, extent: float, solver: Any) -> Cycle | None:
    """Newton's method for a stable cycle through the neighbourhood of `x`."""
    guess, d, solutions = x, x.size, []
    fine = max(1e-13 if solver is None else 1e-10, 8 * epsilon())
    for rtol in (50 * fine, fine):
        for _ in range(8):
            end, product = _around(model, x, np.asarray(period), solver, np.asarray(rtol))
            if not float(product.log) < 50:
                return None
            monodromy = np.asarray(product.matrix, float) * np.exp(float(product.log))
            others = np.linalg.eigvals(monodromy)
            others = np.delete(others, np.argmin(np.abs(others - 1)))
            if (np.abs(others) > 1 - 1e-6).any():
                return None
            rate = _residual(model, x)[0]
            system = np.block([[monodromy - np.eye(d), rate[:, None]], [rate, 0]])
            correction = np.linalg.lstsq(system, np.append(x - np.asarray(end), 0))[0]
            x, period = x + correction[:d], period + correction[d]
            if np.abs(x - guess).max() > max(1e-3, 1e4 * epsilon()) * extent or period <= 0:
                return None
            miss = max(np.abs(correction[:d]).max() / extent, abs(correction[d]) / period)
            if miss <= 100 * rtol:
                break
        if miss > 1e5 * rtol:
            return None
        solutions.append((x, period))
    points, periods = map(np.array, zip(*solutions, strict=True))
    return Cycle(model, points, periods)


def _is_fleeing(times: np.ndarray, states: np.ndarray) -> bool:
    """Whether the orbit ends ever larger, in ever shorter steps. One that stiffens as it escapes
    would take for ever to overflow."""
    sizes = np.abs(states[len(states) // 2 :]).reshape(4, -1).max(1)
    spans = np.ptp(times[len(times) // 2 :].reshape(4, -1), axis=1)
    return bool((np.diff(sizes) > 0).all() and spans[-1] < 0.99 * spans[0])


def survey(model: Model, solver: Any) -> State:
    """What the orbit from `x0` settles on. The model's values must be known, not traced."""
    x = np.asarray(model.initial_state())
    autonomous = not depends(lambda t: model.dynamics(t, x), 0.0)
    if autonomous and _is_at_rest(model, x):
        return _resting_at(model, x)
    orbit = Orbit.plain(model, x, solver)
    at, size = orbit.start(), float(np.abs(x).max())
    history, fleeing = (np.zeros(0), np.zeros((0, x.size))), 0
    for stage in range(24):
        report()
        piece, at = jax.device_get(orbit.record(at, np.inf, _STAGE_STEPS))
        if not piece.alive:
            raise DivergenceError(model)
        piece = piece.first(_STAGE_STEPS)
        times, states = piece.times[1:], piece.states[1:]
        x, size = states[-1], max(size, float(np.abs(states).max()))
        fleeing = fleeing + 1 if _is_fleeing(times, states) else 0
        if fleeing >= 8 and np.abs(x).max() > 1e3 * (1 + np.abs(model.x0).max()):
            raise DivergenceError(model)
        if autonomous and (sink := _nearby_sink(model, x, size)) is not None:
            return _resting_at(model, sink)
        if stage == 0:
            continue
        history = np.append(history[0], times), np.vstack([history[1], states])
        if fleeing:
            continue
        if not autonomous or model.discrete or piece.is_chaotic():
            break
        if stage in (1, 2, 5, 11, 23):
            extent = float(np.ptp(history[1], axis=0).max())
            recent = _until_slowest(*history)
            for period in _return_times(model, *recent)[:4]:
                if (cycle := _shoot(model, recent[1][-1], period, extent, solver)) is not None:
                    return cycle
    return Wandering(model)


def coupling_ratio(state: State) -> Any:
    """For a 1-D map whose h′ is c·f′ all along its orbit, c; otherwise None."""
    if state.regular or not state.node.discrete or state.node.dimension > 1:
        return None
    of_f, of_h = map(np.ravel, state.samples())
    ratio = of_h @ of_f / max(of_f @ of_f, 1e-30)
    matches = np.abs(of_h - ratio * of_f).max() <= 64 * epsilon() * np.abs(of_h).max()
    return np.asarray(ratio) if matches else None
