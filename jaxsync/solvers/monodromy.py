"""The propagator of a periodic linear system over one period, in three ways."""

from collections.abc import Callable
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._types import Array
from ..numerics.loops import barrier, one_kernel, repeat, select
from ..numerics.magnus import matrix_step, pencil_step
from ..numerics.march import Control, paired, propagate
from ..numerics.matrices import Scaled, epsilon, exponential, largest, matmul, propagator
from ..numerics.planar import can_reverse, combination, in_reverse
from ..variational.periodic import OnCycle, Periodic
from .contacts import over_contacts

_RESCALE_EVERY = 32


def _run(function: Callable[[Any], Any], state: Any, reverse: bool) -> Any:
    return function(state) if reverse else one_kernel(function, state)


def can_fold(system: Periodic) -> Any:
    """Whether half a period gives the other half, which has the same steps in the opposite order.
    Under `vmap`, whether it does for all."""
    if not system.is_planar or system.wave.pivot is None:
        return False
    return eqxi.unvmap_all(can_reverse(*system.pencil()))


def by_magnus(
    system: Periodic, steps: Array, reverse: bool = False, fold: Any = False, noise: Any = 0.0
) -> Scaled:
    """For a smooth flow: equal Magnus steps, with time rescaled to one period. If it may `fold`,
    their number must be even, and the period begins at the waveform's pivot. `noise` imitates
    the rounding of each step."""
    if system.is_planar:
        over = pencil_step(*system.pencil(), lambda phase: system.wave.value(0, phase))
    else:
        over = matrix_step(lambda phase: system.span() * system.matrix(0, phase))
    start = Scaled.identity(system.size, split=system.is_planar)
    origin, taken = (0.0, steps) if fold is False else (fold * system.wave.pivot, steps >> fold)

    def block(index: Array, product: Scaled) -> Scaled:
        first = index * _RESCALE_EVERY
        factor = over(origin + (first + jnp.arange(_RESCALE_EVERY)) / steps, 1 / steps)

        def step(i: Array, y: Any) -> Any:
            return matmul(factor(i), y)

        count = jnp.minimum(_RESCALE_EVERY, taken - first)
        if reverse:
            masked = jax.checkpoint(lambda i, y: lax.cond(i < count, step, lambda _, y: y, i, y))
            y = lax.fori_loop(0, _RESCALE_EVERY, masked, product.matrix)
        else:
            y = repeat(count, step, product.matrix)
        # A part that underflows would vanish from every run alike, and so escape the comparison.
        shake = epsilon() / 4 + noise * jnp.sqrt(count.astype(float))
        return Scaled(y, product.log).halved().shaken(shake, first + steps)

    blocks = -(-taken // _RESCALE_EVERY)
    part = _run(lambda product: repeat(blocks, block, product, reverse=reverse), start, reverse)
    if fold is False:
        return part
    rest = Scaled(in_reverse(part.matrix, *system.pencil()), part.log).shaken(
        4 * (epsilon() + noise), 2 * steps + 1
    )
    return barrier(select(fold, Scaled(rest.matrix @ part.matrix, 2 * part.log), part)).halved()


def _planar_segments(system: Periodic, noise: Any, reverse: bool) -> Scaled:
    base, direction = system.pencil()
    shares = jnp.diff(system.clock.knots)

    def factor(k: Array) -> Scaled:
        wave = system.wave.value(k, 0.0)
        exponent = combination((shares[k], base), (shares[k] * wave, direction))
        step = exponential(exponent)
        if reverse:
            return step
        return Scaled.of(*step).shaken(noise * (1 + largest(exponent)), k)

    start, order = Scaled.identity(2, split=True), jnp.arange(len(shares))
    if reverse:
        return lax.scan(lambda p, step: (step @ p, None), start, jax.vmap(factor)(order))[0]
    return one_kernel(lambda p: repeat(len(shares), lambda k, p: factor(k) @ p, p), start)


def by_segments(system: Periodic, noise: Any, reverse: bool = False) -> Scaled:
    """For constant segments, or a map: exact but for rounding, which `noise` imitates."""
    if system.is_planar:
        return _planar_segments(system, noise, reverse)
    clock, discrete = system.clock, system.discrete
    times = clock.knots * clock.cycle
    durations, stepped = jnp.diff(jnp.round(times) if discrete else times), clock.stepped
    if system.is_sparse:
        return over_contacts(system, durations, noise, reverse)

    def step(k: Array, product: Scaled) -> Scaled:
        matrix = system.matrix(k if stepped else 0, k / clock.cycle)
        factor, roundings = (
            propagator(matrix, durations[k], discrete)
            if stepped
            else (Scaled.of(matrix), jnp.ones(()))
        )
        product = Scaled(matmul(factor.matrix, product.matrix), factor.log + product.log)
        # Shaken before it is rescaled, so that any cancellation in the product shows.
        return Scaled.of(*(product if reverse else product.shaken(noise * roundings, k)))

    count = len(durations) if stepped else jnp.round(lax.stop_gradient(clock.cycle))
    return repeat(count, step, Scaled.identity(system.size), reverse=reverse)


def by_solver(
    system: Periodic | OnCycle,
    level: Any,
    solver: Any,
    rtol: Array,
    limit: Any,
    reverse: bool = False,
) -> Scaled:
    """For any flow: adaptive steps. NaN if `limit` of them are not enough."""
    x, motion = system.motion(level)
    start = np.multiply.outer(np.eye(system.size), np.ones(system.lanes))
    control = Control(solver, rtol, paired, system.clock.longest_step, system.switching())
    return propagate(motion, (x, start), system.span(level), control, limit, reverse)[1]
