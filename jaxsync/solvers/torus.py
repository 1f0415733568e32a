"""A limit cycle under a periodic mode, which is a system with two periods.

The propagator over the cycle's period is a function of the mode's phase alone, and is tabulated.
If the ratio of the periods were a fraction p/q, the product of q of them would be a monodromy
matrix. The exponent is the limit of its Floquet exponent over ever closer fractions, which it
approaches far faster than an average would.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._types import Array
from ..numerics.loops import one_kernel, repeat
from ..numerics.matrices import Scaled, epsilon, log_radius
from ..variational.periodic import OnCycle
from .estimate import Code, Options
from .floquet import step_limit
from .monodromy import by_solver

TOLERANCE = 1e-6
_BLOCK = 16  # phases that are integrated together, and that the coarsest table has
_LEVELS = 9  # each has twice the phases of the last, and three times the factors
_STENCIL = np.arange(-3, 5)


def fraction(ratio: Array, most: Array) -> tuple[Array, Array]:
    """p/q close to `ratio`, with q from `most`/2 to `most`, or less if that is exact."""
    resolution = max(1e-10, 16 * epsilon()) * ratio

    def going(carry: Any) -> Array:
        (p, q), (_, earlier), _ = carry
        return (abs(q * ratio - p) > q * resolution) & (q + earlier <= most)

    def step(carry: Any) -> Any:
        last, earlier, rest = carry
        term = jnp.clip(jnp.floor(1 / rest), 1, jnp.floor((most - earlier[1]) / last[1]))
        return term * last + earlier, last, 1 / rest - term

    whole = jnp.floor(ratio)
    p, q = lax.while_loop(going, step, (jnp.array([whole, 1]), jnp.array([1.0, 0]), ratio - whole))[
        0
    ]
    return p % q, q


def _interpolated(table: Array, place: Array) -> Array:
    """The polynomial through the eight nearest entries."""
    below = jnp.floor(place)
    offsets = [place - below - node for node in _STENCIL]
    near = lax.dynamic_slice_in_dim(table, below.astype(np.uint32), len(_STENCIL))
    weights = (
        math.prod(offsets[:k] + offsets[k + 1 :]) / np.prod(np.delete(node - _STENCIL, k))
        for k, node in enumerate(_STENCIL)
    )
    return sum(weight * entry for weight, entry in zip(weights, near, strict=True))


def _at_level(system: OnCycle, options: Options, level: Array) -> Array:
    count, size = _BLOCK << level, system.size
    rtol = options.tolerance(TOLERANCE) * jnp.minimum(system.span(), 1 / system.speed())
    rtol = jnp.clip(30 * rtol / 4.0**level, 1e3 * epsilon(), 1e-4)

    def propagator(index: Array) -> Scaled:
        moved = system._replace(phase=index / count)
        return by_solver(moved, 1, options.solver, rtol, step_limit(system, options))

    def fill(block: Array, table: Scaled) -> Scaled:
        found = jax.vmap(propagator)(block * _BLOCK + jnp.arange(_BLOCK))
        put = lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, block * _BLOCK, 0)  # noqa: E731
        return jax.tree.map(put, table, found)

    most = _BLOCK << (_LEVELS - 1)
    table = repeat(
        1 << level, fill, Scaled(jnp.zeros((most, size, size)), jnp.full(most, -jnp.inf))
    )
    scale = table.log.max()
    rows = (np.arange(most + len(_STENCIL)) + _STENCIL[0]) % count
    matrices = (table.matrix * jnp.exp(table.log - scale)[:, None, None])[rows]
    p, q = fraction(system.span() / system.clock.cycle, 512 * 3.0**level)

    def factor(_: Array, carry: tuple[Scaled, Array]) -> tuple[Scaled, Array]:
        product, phase = carry
        matrix = _interpolated(matrices, phase * (count / q))
        return Scaled(matrix, 0.0) @ product, phase + jnp.where(phase + p < q, p, p - q)

    product = one_kernel(lambda c: repeat(q, factor, c), (Scaled.identity(size), jnp.zeros(())))[0]
    return (scale + log_radius(product) / q) / system.span()


def torus_exponent(system: OnCycle, options: Options) -> tuple[Array, Array, Array]:
    """The exponent, its error and its failure code. Three levels must agree, since two may do so
    by chance where the mode has corners."""
    floor = system.blur(1e3 * epsilon())

    def climb(carry: Any) -> Any:
        level, last, last_change, _ = carry
        value = _at_level(system, options, level)
        change = abs(value - last)
        return level + 1, value, change, jnp.maximum(change, last_change / 8) + floor

    def going(carry: Any) -> Array:
        level, value, _, error = carry
        return (level < _LEVELS) & ~options.is_met(value, error, TOLERANCE) & ~jnp.isnan(value)

    unknown = jnp.array(jnp.inf)
    _, value, _, error = lax.while_loop(
        going, climb, (jnp.zeros((), int), unknown, unknown, unknown)
    )
    return value, error, jnp.where(jnp.isnan(value), int(Code.STEP_LIMIT), 0)
