"""A limit cycle under a periodic mode, which is a system with two periods.

The propagator over the cycle's period is a function of the mode's phase alone, and is tabulated.
If the ratio of the periods were a fraction p/q, the product of q of them would be a monodromy
matrix. The exponent is the limit of its Floquet exponent over ever closer fractions, which it
approaches far faster than an average would.

That exponent still depends on the first phase, by about 1/q, and is averaged over it. The product's
trace has the period 1/q in that phase and only a few harmonics, so a few products give them all.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._types import Array
from ..numerics.codes import Code
from ..numerics.elementary import exp
from ..numerics.loops import barrier, one_kernel, repeat
from ..numerics.matrices import Scaled, epsilon, log_radius, matmul
from ..variational.periodic import OnCycle
from .estimate import Options
from .floquet import step_limit
from .monodromy import by_solver

TOLERANCE = 1e-6
_BLOCK = 32  # phases that are integrated together, and that the coarsest table has
_LEVELS = 8  # how often their number may double
_RESONANT = 128  # the largest q of a resonance
_LEG = 8  # factors between rescalings
_STENCIL = np.arange(-3, 5)
_WEIGHTS = np.array([-1.0, 7, -21, 35, -35, 21, -7, 1]) / 5040  # of Lagrange's formula on it
_STARTS = np.arange(8) / 8  # in units of 1/q
_RESAMPLE = np.fft.irfft(np.fft.rfft(np.eye(8)) * [1, 1, 1, 1, 0.5], 2048) * 256


def _resolution() -> float:
    return max(1e-10, 16 * epsilon())


def is_resonant(ratio: np.ndarray) -> bool:
    """Whether a known ratio of two periods counts as a small fraction."""
    multiples = ratio * np.arange(1, _RESONANT + 1)
    return bool((abs(multiples - multiples.round()) <= _resolution() * multiples).any())


def fraction(ratio: Array, least: Array) -> tuple[Array, Array]:
    """The first convergent p/q of `ratio` with q of at `least` so much, or a small exact one.
    If that would be far too large, it is a fraction on the way to it."""
    resolution = _resolution() * ratio

    def going(carry: Any) -> Array:
        (p, q), _, _ = carry
        return (q < least) & ((abs(q * ratio - p) > q * resolution) | (q > _RESONANT))

    def step(carry: Any) -> Any:
        last, earlier, rest = carry
        term = jnp.clip(jnp.floor(1 / rest), 1, jnp.ceil(16 * least / last[1]))
        return term * last + earlier, last, 1 / rest - term

    whole = jnp.floor(ratio)
    return tuple(
        lax.while_loop(going, step, (jnp.array([whole, 1]), jnp.array([1.0, 0]), ratio - whole))[0]
    )


def _tabulated(system: OnCycle, options: Options, level: Array) -> Scaled:
    """The propagators at evenly spaced phases, wrapped around for `_STENCIL`."""
    count, size, most = _BLOCK << level, system.size, _BLOCK << _LEVELS
    rtol = options.tolerance(TOLERANCE) * jnp.minimum(system.span(), 1 / system.speed())
    rtol = jnp.clip(3 * rtol / 3.0**level, 1e3 * epsilon(), 1e-4)

    first = system.state.lag / system.clock.cycle

    def fill(block: Array, table: Scaled) -> Scaled:
        moved = system._replace(phase=(first + (block * _BLOCK + jnp.arange(_BLOCK)) / count) % 1)
        matrices, log = by_solver(moved, 1, options.solver, rtol, step_limit(system, options))
        found = Scaled(jnp.moveaxis(matrices, -1, 0), log)
        put = lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, block * _BLOCK, 0)  # noqa: E731
        return jax.tree.map(put, table, found)

    blank = Scaled(jnp.zeros((most, size, size)), jnp.full(most, -jnp.inf))
    table = repeat(1 << level, fill, blank)
    rows = (np.arange(most + len(_STENCIL)) + _STENCIL[0]) & (count - 1)
    return jax.tree.map(lambda column: column[rows], table)


def _between(near: Scaled, place: Array) -> Scaled:
    """The propagators at each `place`, from those on `_STENCIL`. Under strong, slow coupling their
    sizes change exponentially with the phase, so that trend is taken out and put back. It is the
    gentlest slope between them, since the log is also steep where a propagator passes near 0."""
    slopes = jnp.diff(near.log)
    trend = barrier(jnp.clip(0, slopes.min(), slopes.max()))
    rest = near.log - trend * _STENCIL
    top = barrier(rest.max())
    sizes, gaps = barrier(_WEIGHTS * exp(rest - top)), [place - node for node in _STENCIL]
    weights = barrier([size * math.prod(gaps[:k] + gaps[k + 1 :]) for k, size in enumerate(sizes)])
    matrix = barrier(sum(near.matrix[k, ..., None] * weight for k, weight in enumerate(weights)))
    return Scaled(matrix, top + trend * place)


def _products(table: Scaled, count: Array, p: Array, q: Array) -> Scaled:
    """The product of q factors from each of `_STARTS`, which lie on the last axis."""

    def factor(_: Array, carry: tuple[Scaled, Array]) -> tuple[Scaled, Array]:
        product, phase = carry
        below = jnp.floor(phase * (count / q))
        near = (lax.dynamic_slice_in_dim(x, below.astype(np.uint32), len(_STENCIL)) for x in table)
        matrix, log = _between(Scaled(*near), (phase + _STARTS) * (count / q) - below)
        product = Scaled(matmul(matrix, product.matrix), log + product.log)
        return product, phase + jnp.where(phase + p < q, p, p - q)

    def leg(k: Array, carry: tuple[Scaled, Array]) -> tuple[Scaled, Array]:
        product, phase = repeat(jnp.minimum(_LEG, q - _LEG * k), factor, carry)
        return product.halved(), phase

    identity = Scaled(
        jnp.eye(table.matrix.shape[1])[..., None] + 0 * _STARTS, jnp.zeros(_STARTS.shape)
    )
    return one_kernel(lambda carry: repeat(q / _LEG, leg, carry), (identity, jnp.zeros(())))[0]


def _mean_log_radius(products: Scaled) -> Array:
    """Over all first phases. After so many factors only two multipliers matter, and the traces of
    the product and of its square give their sum and their product."""
    top = products.log.max()
    matrix = products.matrix * jnp.exp(products.log - top)
    total, squares = jnp.trace(matrix), jnp.trace(matmul(matrix, matrix))
    total, product = jnp.array([total, (total**2 - squares) / 2]) @ _RESAMPLE
    split = total**2 / 4 - product
    radius = jnp.where(split > 0, abs(total) / 2 + jnp.sqrt(abs(split)), jnp.sqrt(abs(product)))
    return top + jnp.log(radius).mean()


def _at_level(system: OnCycle, options: Options, level: Array, least: Array) -> tuple[Array, ...]:
    """The exponent, an allowance for the fraction, and its denominator."""
    table, ratio = _tabulated(system, options, level), system.span() / system.clock.cycle
    p, q = fraction(ratio, least)
    products = _products(table, _BLOCK << level, p % q, q)
    own = log_radius(jax.tree.map(lambda x: x[..., 0], products))  # in resonance, the phase counts
    growth = jnp.where(q > _RESONANT, _mean_log_radius(products), own) / q
    slip = abs(ratio - p / q) + jnp.where(
        q > _RESONANT, 0, system.state.lag_error / system.clock.cycle
    )
    return growth / system.span(), system.speed() * slip, q


def torus_exponent(system: OnCycle, options: Options) -> tuple[Array, Array, Array]:
    """The exponent, its error and its failure code. Three levels must agree, since two may do so
    by chance where the mode has corners."""
    floor = system.blur(1e3 * epsilon())

    def climb(carry: Any) -> Any:
        level, q, last, last_change, _ = carry
        value, allowance, q = _at_level(
            system, options, level, jnp.clip(q + 1, 256 << level, 768 << level)
        )
        change = abs(value - last)
        return (
            level + 1,
            q,
            value,
            change,
            jnp.maximum(2 * change, last_change / 4) + allowance + floor,
        )

    def going(carry: Any) -> Array:
        level, _, value, _, error = carry
        return (level <= _LEVELS) & ~options.is_met(value, error, TOLERANCE) & ~jnp.isnan(value)

    start = jnp.zeros((), int), jnp.zeros(()), *[jnp.array(jnp.inf)] * 3
    _, _, value, _, error = lax.while_loop(going, climb, start)
    failure = jnp.where(jnp.isinf(value), int(Code.NOT_FINITE), 0)
    return value, error, jnp.where(jnp.isnan(value), int(Code.STEP_LIMIT), failure)
