"""The synchronous orbit: its time scale, and whether it rests, repeats, wanders or diverges."""

import enum
import functools
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._types import Array
from ..numerics.loops import loop, one_kernel
from ..numerics.march import Position, componentwise, march, relative
from ..numerics.matrices import Scaled, epsilon, matmul
from .model import Model

ESCAPE = 1e15  # an orbit that has grown by this factor has diverged
_SURVEY_STEPS = 4096
_TABLE = 2**16
_CYCLE_STEPS = 2_000_000


class Kind(enum.Enum):
    EQUILIBRIUM = "equilibrium"
    CYCLE = "limit cycle"
    OTHER = "chaotic, forced or quasi-periodic orbit"
    DIVERGENT = "divergent orbit"


class Orbit(NamedTuple):
    """A cycle is solved twice, to `cycle_tolerances`: row 0 coarsely, and row 1 finely."""

    kind: Kind
    points: Any = None
    periods: Any = None


def escaped(model: Model, x: Array) -> Array:
    return ~(jnp.abs(x).max() < ESCAPE * (1 + jnp.abs(model._start()).max()))


def iterate(model: Model, t: Array, x: Array) -> Array:
    """One step of a map, with its last bits stirred.

    A map that shifts bits out, as the Bernoulli and tent maps do, otherwise lands on exactly 0.
    """
    bits = jnp.asarray(t).astype(jnp.uint32) + 1
    for multiplier in (0x9E3779B1, 0x85EBCA6B):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
    return model._rate(t, x * (1 - max(1e-12, 16 * epsilon()) / 2**32 * bits.astype(float)))


def pair_error(error: Any, y0: Any, y1: Any) -> Array:
    """The error of an orbit and its tangent vectors, which move even if it is at rest."""
    return jnp.maximum(componentwise(error[0], y0[0], y1[0]), relative(error[1], y0[1], y1[1], 0))


def with_tangent(x: Array) -> tuple[Array, Array]:
    """A state for `follow`."""
    return x, jnp.cos(jnp.arange(1.0, x.size + 1))[:, None]


def _pair_field(model: Model, t: Array, y: tuple[Array, Array]) -> tuple[Array, Array]:
    rate, change = jax.jvp(functools.partial(model._rate, t), (y[0],), (y[1][:, 0],))
    return rate, change[:, None]


def follow(
    model: Model, at: Position, stop: Any, solver: Any, rtol: Any, steps: int
) -> tuple[Position, Array]:
    """Advance the orbit, by one step if it is a map's, and say how much a tangent vector grew.

    The vector is there for the step control. The error in the state alone depends on the origin
    and the units of its variables, and can pass steps that are far too long.
    """
    field = functools.partial(_pair_field, model)
    if model.discrete:
        at = at._replace(t=at.t + 1, y=(iterate(model, at.t, at.y[0]), field(at.t, at.y)[1]))
    else:
        at = march(
            field, at, stop, solver=solver, rtol=rtol, measure=pair_error, longest=1e6, steps=steps
        )
    size = jnp.maximum(jnp.abs(at.y[1]).max(), 1e-30)
    return at._replace(y=(at.y[0], at.y[1] / size)), size


def probe(model: Model, t: Any, x: Array, solver: Any, rtol: Any) -> tuple[Array, Array, Array]:
    """Follow the orbit for a fixed number of steps: the times, the states, and the logarithmic
    growth of a tangent vector at each."""

    def step(at: Position, _: None) -> tuple[Position, tuple[Array, Array, Array]]:
        at, size = follow(model, at, jnp.inf, solver, rtol, 1)
        return at, (at.t, at.y[0], jnp.log(size))

    return lax.scan(step, Position.start(with_tangent(x), t), length=_SURVEY_STEPS)[1]


_probe = eqx.filter_jit(probe)
_rate_and_jacobian = eqx.filter_jit(lambda m, x: (m._rate(0.0, x), m._jacobians(0.0, x)[0]))


def cycle_tolerances(solver: Any) -> np.ndarray:
    """Relative tolerances for a cycle's coarse and fine solutions."""
    fine = max(1e-13 if solver is None else 1e-10, 8 * epsilon())
    return np.array([50 * fine, fine])


def around(
    model: Model, x: Array, period: Any, alpha: Any, solver: Any, rtol: Any, reverse: bool = False
) -> tuple[Array, Scaled]:
    """The state after `period`, and the propagator of ξ′ = (Df − α Dh) ξ over that time.

    `alpha` is a real matrix: 1×1, or the 2×2 form of a complex number. NaN if it takes too long.
    """

    def field(t: Array, y: tuple[Array, Array]) -> tuple[Array, Array]:
        jacobian, coupling = model._jacobians(t, y[0])
        generator = jnp.kron(jnp.eye(len(alpha)), jacobian) - jnp.kron(alpha, coupling)
        return model._rate(t, y[0]), matmul(generator, y[1])

    def stride(carry: tuple[Position, Array]) -> tuple[Position, Array]:
        method = diffrax.Dopri8() if solver is None else solver
        at = march(
            field, carry[0], period, solver=method, rtol=rtol, measure=pair_error, reverse=reverse
        )
        product = Scaled.of(at.y[1], carry[1])
        return at._replace(y=(at.y[0], product.matrix)), product.log

    def run(carry: Any) -> Any:
        return loop(
            lambda c: (c[0].t < period) & (c[0].steps < _CYCLE_STEPS),
            stride,
            carry,
            reverse=reverse,
        )

    start = Position.start((x, jnp.eye(x.size * len(alpha)))), jnp.zeros(())
    at, log = run(start) if reverse else one_kernel(run, start)
    return at.y[0], Scaled(at.y[1], jnp.where(at.t < period, jnp.nan, log))


_around = eqx.filter_jit(around)


def _residual(model: Model, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The function whose zeros are equilibria, and its Jacobian."""
    rate, jacobian = map(np.asarray, _rate_and_jacobian(model, x))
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


def _shoot(model: Model, x: np.ndarray, period: float, extent: float, solver: Any) -> Orbit | None:
    """Newton's method for a stable cycle through the neighbourhood of `x`."""
    guess, d, solutions = x, x.size, []
    for rtol in cycle_tolerances(solver):
        for _ in range(8):
            end, product = _around(
                model, x, np.asarray(period), np.zeros((1, 1)), solver, np.asarray(rtol)
            )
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
    return Orbit(Kind.CYCLE, *map(np.array, zip(*solutions, strict=True)))


def _is_fleeing(times: np.ndarray, states: np.ndarray) -> bool:
    """Whether the orbit ends ever larger, in ever shorter steps. One that stiffens as it escapes
    would take for ever to overflow."""
    sizes = np.abs(states[len(states) // 2 :]).reshape(4, -1).max(1)
    spans = np.ptp(times[len(times) // 2 :].reshape(4, -1), axis=1)
    return bool((np.diff(sizes) > 0).all() and spans[-1] < 0.99 * spans[0])


def _survey_rtol() -> np.ndarray:
    return np.asarray(max(1e-7, 100 * epsilon()))


def survey(model: Model, solver: Any) -> Orbit:
    """Find what the orbit from `x0` settles on. The model's values must be known, not traced."""
    t, x = np.zeros(()), np.asarray(model._start())
    autonomous = model._is_autonomous()
    if autonomous and _is_at_rest(model, x):
        return Orbit(Kind.EQUILIBRIUM, x)
    rtol, size = _survey_rtol(), float(np.abs(x).max())
    history, fleeing = (np.zeros(0), np.zeros((0, x.size))), 0
    for stage in range(24):
        times, states, growth = map(np.asarray, _probe(model, t, x, solver, rtol))
        t, x = np.asarray(times[-1]), states[-1]
        if escaped(model, x) or times[-1] == times[-100]:
            return Orbit(Kind.DIVERGENT)
        size = max(size, float(np.abs(states).max()))
        fleeing = fleeing + 1 if _is_fleeing(times, states) else 0
        if fleeing >= 8 and np.abs(x).max() > 1e3 * (1 + np.abs(model.x0).max()):
            return Orbit(Kind.DIVERGENT)
        if autonomous and (sink := _nearby_sink(model, x, size)) is not None:
            return Orbit(Kind.EQUILIBRIUM, sink)
        if stage == 0:
            continue
        history = np.append(history[0], times), np.vstack([history[1], states])
        if fleeing:
            continue
        if not autonomous or model.discrete or growth.sum() > 12 + np.ptp(growth.cumsum()) / 2:
            break
        if stage in (1, 2, 5, 11, 23):
            extent = float(np.ptp(history[1], axis=0).max())
            recent = _until_slowest(*history)
            for period in _return_times(model, *recent)[:4]:
                if (cycle := _shoot(model, recent[1][-1], period, extent, solver)) is not None:
                    return cycle
    return Orbit(Kind.OTHER)


_jacobians_at = eqx.filter_jit(lambda model, t, x: eqx.filter_vmap(model._jacobians)(t, x))


def jacobians_along(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Df and Dh at a few thousand points of the orbit."""
    times, states, _ = _probe(model, np.zeros(()), np.asarray(model._start()), None, _survey_rtol())
    of_f, of_h = _jacobians_at(model, times, states)
    return np.asarray(of_f), np.asarray(of_h)


@eqx.filter_jit
def _table(model: Model, x: Array, interval: Array, solver: Any) -> tuple[Array, Array]:
    def step(at: Position, stop: Any) -> tuple[Position, Array]:
        return follow(model, at, stop, solver, _survey_rtol(), _CYCLE_STEPS // 100)[0], at.y[0]

    times = interval * jnp.arange(_TABLE + _TABLE // 8, dtype=float)
    states = lax.scan(step, Position.start(with_tangent(x)), times + interval)[1]
    return eqx.filter_vmap(model._jacobians)(times[-_TABLE:], states[-_TABLE:])


def tabulate_orbit(
    model: Model, solver: Any, seed: int, period: float | None
) -> tuple[Any, Any, Any]:
    """Df and Dh at evenly spaced times after a transient, and the spacing.

    Given a `period`, the table holds a whole number of them, and so can be read round and round.
    """
    x = np.asarray(model._start()) * (
        1 - 1e-7 * np.random.default_rng(seed).random(model.dimension)
    )
    times = np.asarray(_probe(model, np.zeros(()), x, solver, _survey_rtol())[0])
    interval = 1.0 if model.discrete else np.diff(times[len(times) // 2 :]).mean() / 1.5
    if period is not None:
        interval = period * max(1, round(_TABLE * interval / period)) / _TABLE
    of_f, of_h = _table(model, x, np.asarray(interval, float), solver)
    return np.asarray(of_f), np.asarray(of_h), np.asarray(interval, float)


def coupling_ratio(model: Model) -> Any:
    """For a 1-D map whose h′ is c·f′ all along its orbit, c; otherwise None."""
    if not model.discrete or model.dimension > 1:
        return None
    of_f, of_h = map(np.ravel, jacobians_along(model))
    ratio = of_h @ of_f / max(of_f @ of_f, 1e-30)
    matches = np.abs(of_h - ratio * of_f).max() <= 64 * epsilon() * np.abs(of_h).max()
    return np.asarray(ratio) if matches else None
