"""Floquet exponents to a tolerance: compute the propagator twice, compare, and refine."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._types import Array
from ..numerics import planar
from ..numerics.codes import Code
from ..numerics.loops import loop, select, through, with_gradient
from ..numerics.matrices import Scaled, distance, epsilon, largest, log_radius
from ..numerics.planar import Planar
from .estimate import Options
from .monodromy import by_magnus, by_segments, by_solver, can_fold

System = Any  # a `Periodic` or an `OnCycle`

_SIGN_TOLERANCE = 1e-4  # at which a search for the sign alone begins
_SHAKE = 128  # roundings for each step of the coarser of two Magnus runs
MOST_STEPS = 2**28  # by default, for a 2×2 mode; larger systems get fewer


class _Scheme(NamedTuple):
    """A ladder of ever finer computations of one propagator.

    The error of a level is `share` of its distance from the level below, plus `rounding(level)`.
    If they come `in_pairs`, only the odd levels are candidates.
    """

    product: Callable[[Any, Array, bool], Scaled]
    share: float
    rounding: Callable[[Array], Any]
    has_level: Callable[[Array], Any]
    too_long: Any = False
    in_pairs: bool = False


def magnus_steps(system: Any, options: Options) -> Array:
    """A forecast of the steps that the coarser of the first two runs needs."""
    harmonics, cycle, tol = system.clock.harmonics, system.span(), _first_tolerance(options)
    if not system.is_planar:
        return jnp.maximum(4.0 * harmonics, cycle * system.speed() / 3)
    base, direction = system.pencil()
    reach = jnp.abs(system.wave.outline()).max()
    # The eigenvalues of the generator are at most this large.
    rate = jnp.sqrt(
        jnp.abs(base.square())
        + 2 * reach * jnp.abs(base.dot(direction))
        + reach**2 * jnp.abs(direction.square())
    )
    twist, pace = reach * largest(base.commutator(direction)), 2 * jnp.pi * harmonics
    # The leading error term, with constants fitted to runs; too few steps cost only a doubling.
    root = (
        jnp.sqrt(1.4e-5 * twist * pace / (jnp.maximum(tol, 1e-14) * cycle))
        * (rate + 0.3 * pace) ** 2
    )
    accurate = jnp.exp(jnp.log(root.astype(jnp.float32)) / 3)
    # With longer steps the next term can cancel the leading one, and two runs agree by chance.
    return jnp.maximum(jnp.maximum(accurate, 3.0 * harmonics), 2 * rate)


def _first_tolerance(options: Options) -> Any:
    return jnp.maximum(options.tolerance(), _SIGN_TOLERANCE * options.unit * options.until_sign)


def is_adaptive(system: System, options: Options) -> bool:
    return not system.discrete and not (system.has_formulas and options.solver is None)


def uses_magnus(system: System, options: Options) -> bool:
    return not (system.discrete or system.clock.stepped or is_adaptive(system, options))


def factors(system: System) -> Any:
    """How many exact steps make one period of constant segments, or of a map."""
    return len(system.clock.shares) if system.clock.stepped else system.span()


def step_limit(system: System, options: Options) -> Any:
    size = system.size
    return options.limit(MOST_STEPS if system.is_planar else max(2**14, 2**28 // (8 + size**3)))


def _scheme(system: Any, options: Options, *, any_phase: bool) -> _Scheme:
    eps, limit = epsilon(), step_limit(system, options)
    if uses_magnus(system, options):
        wanted, fold = magnus_steps(system, options), any_phase and can_fold(system)
        pieces = math.lcm(len(system.clock.shares), 1 if fold is False else 2)
        too_long = ~(2 * wanted <= limit)
        # Under `vmap` all take the same steps, so that they share each value of the waveform.
        first = pieces * eqxi.unvmap_max(
            jnp.ceil(jnp.where(too_long, 1, wanted) / pieces).astype(int)
        )

        def steps(level: Array) -> Array:
            return first << ((level + 1) // 2)

        # Only a share of the distance counts, and rounding does not fall with the step as the rest
        # does. So each finer run is compared with one of its own that is shaken so much harder.
        return _Scheme(
            lambda system, level, reverse: by_magnus(
                system, steps(level), reverse, fold, _SHAKE * eps * (1 - level % 2)
            ),
            1 / 16,  # halving the step leaves 1/63 of the difference; the rest is a margin
            lambda level: eps * (4 + steps(level) / 8 + jnp.sqrt(steps(level))),
            lambda level: steps(level | 1) <= limit,
            too_long,
            in_pairs=True,
        )
    if not is_adaptive(system, options):
        return _Scheme(
            lambda system, level, reverse: by_segments(
                system, jnp.where(level, 0, 8 * eps), reverse
            ),
            1.0,
            lambda _: 4 * eps,
            lambda level: level < 2,
            factors(system) > options.limit(np.inf),
        )
    coarse = _first_tolerance(options) * jnp.minimum(system.span(), 1 / system.speed())
    # Where the generator jumps within a step, the step's error is far above its estimate.
    slack = 25 if system.is_rough else 1

    def rtol(level: Array) -> Array:
        return jnp.clip(coarse / slack, 600 * eps, 1e-4) / 30.0**level

    return _Scheme(
        lambda system, level, reverse: by_solver(
            system, level, options.solver, rtol(level), limit, reverse
        ),
        1.0,
        lambda level: 4 * slack * rtol(level),
        lambda level: rtol(level) > 2 * eps,
        system.span() * system.speed() > 100 * limit,
    )


def compare(
    product: Scaled, twin: Scaled, share: float, rounding: Any
) -> tuple[Array, Array, Array]:
    """The log of the spectral radius, its error, and the distance between the two runs."""
    gap = distance(product, twin)
    if isinstance(product.matrix, Planar):
        growth, error = planar.log_radius(*product, share * gap + rounding)
    else:
        growth = log_radius(product)
        change = share * (twin.matrix * jnp.exp(twin.log - product.log) - product.matrix)
        # Both directions, since one of them may not separate multipliers that have met.
        nearby = (
            Scaled(product.matrix + sign * change, product.log).shaken(sign * rounding, 1)
            for sign in (1, -1)
        )
        error = share * gap + rounding + sum(jnp.abs(log_radius(m) - growth) for m in nearby)
    error = jnp.where((gap < 0.1) & (error < 0.5), error + 4 * epsilon() * jnp.abs(growth), jnp.inf)
    return growth, jnp.where(growth == -jnp.inf, 0.0, error), gap


def _exponent(system: Any, product: Scaled, growth: Array) -> Array:
    rate = growth / system.span()
    return rate + system.half_trace() if isinstance(product.matrix, Planar) else rate


class Refined(NamedTuple):
    error: Array
    failure: Array
    level: Array
    product: Scaled


def refine(system: System, options: Options, *, any_phase: bool = False) -> tuple[Array, Refined]:
    """The largest Floquet exponent, refined until it is good enough or stops improving. Its
    propagator begins at phase 0, unless `any_phase` will do."""
    system = system.with_pencil() if (magnus := uses_magnus(system, options)) else system
    scheme, cycle = _scheme(system, options, any_phase=any_phase), system.span()
    if not magnus:
        # What is too long to integrate is replaced by what takes no time.
        system = system.silenced(scheme.too_long)

    def climb(carry: Any) -> Any:
        level, active, twin, last_gap, best = carry
        product = scheme.product(system, level, False)

        def judge() -> Any:
            rounding = scheme.rounding(level)
            growth, error, gap = compare(product, twin, scheme.share, rounding)
            improving = (gap < last_gap / 3) | (
                (level < (6 if scheme.in_pairs else 4)) & (gap > 1e3 * rounding)
            )
            met = options.is_met(_exponent(system, product, growth), error / cycle)
            more = ~met & improving & (scheme.share * gap > rounding)
            return active & more, gap, select(active, (growth, error, level, product), best)

        active, gap, best = lax.cond(
            level % 2 > 0 if scheme.in_pairs else level > 0, judge, lambda: (active, last_gap, best)
        )
        return level + 1, active, product, gap, best

    def unfinished(carry: Any) -> Array:
        level, active = carry[:2]
        return (level < 2) | eqxi.unvmap_any(active & scheme.has_level(level))

    split = system.is_planar and not is_adaptive(system, options)
    blank, zero, inf = (
        Scaled.identity(system.size, split=split),
        jnp.zeros((), int),
        jnp.array(jnp.inf),
    )
    start = zero, ~jnp.asarray(scheme.too_long), blank, inf, (inf, inf, zero, blank)
    growth, error, level, product = loop(unfinished, climb, start)[-1]
    value = _exponent(system, product, growth)
    error = error / cycle + system.blur(4 * epsilon())
    ran_out = scheme.too_long | (jnp.isnan(product.log) & jnp.isfinite(largest(product.matrix)))
    return value, Refined(error, jnp.where(ran_out, int(Code.STEP_LIMIT), 0), level, product)


def floquet_exponent(system: System, options: Options) -> tuple[Array, Array, Array]:
    """The exponent, its error and its failure code. The exponent can be differentiated."""

    def compute(inputs: Any) -> tuple[Array, tuple[Array, Array, Array]]:
        value, refined = refine(*inputs, any_phase=True)
        return value, refined[:3]

    def again(inputs: Any, extra: Any) -> Array:
        arrays, rest = eqx.partition(inputs, eqx.is_array)
        scheme = _scheme(*eqx.combine(lax.stop_gradient(arrays), rest), any_phase=False)
        product = scheme.product(inputs[0], eqxi.unvmap_max(extra[2]), True)
        return _exponent(inputs[0], product, log_radius(product))

    value, (error, failure, _) = with_gradient(compute, through(again), (system, options))
    return value, error, failure
