"""Follows the synchronous orbit, which is that of one uncoupled node."""

import functools
from typing import Any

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


probe_once = eqx.filter_jit(probe)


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


def survey_rtol() -> np.ndarray:
    return np.asarray(max(1e-7, 100 * epsilon()))


_jacobians_at = eqx.filter_jit(lambda model, t, x: eqx.filter_vmap(model._jacobians)(t, x))


def jacobians_along(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Df and Dh at a few thousand points of the orbit."""
    times, states, _ = probe_once(
        model, np.zeros(()), np.asarray(model._start()), None, survey_rtol()
    )
    of_f, of_h = _jacobians_at(model, times, states)
    return np.asarray(of_f), np.asarray(of_h)


@eqx.filter_jit
def _table(model: Model, x: Array, interval: Array, solver: Any) -> tuple[Array, Array]:
    def step(at: Position, stop: Any) -> tuple[Position, Array]:
        return follow(model, at, stop, solver, survey_rtol(), _CYCLE_STEPS // 100)[0], at.y[0]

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
    times = np.asarray(probe_once(model, np.zeros(()), x, solver, survey_rtol())[0])
    interval = 1.0 if model.discrete else np.diff(times[len(times) // 2 :]).mean() / 1.5
    if period is not None:
        interval = period * max(1, round(_TABLE * interval / period)) / _TABLE
    of_f, of_h = _table(model, x, np.asarray(interval, float), solver)
    return np.asarray(of_f), np.asarray(of_h), np.asarray(interval, float)
