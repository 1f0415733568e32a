"""Floquet exponents to a tolerance: compute the propagator twice, compare, and refine."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax.numpy as jnp
from jax import lax

from .._types import Array
from ..models.orbit import around, cycle_tolerances
from ..numerics import planar
from ..numerics.loops import loop, select, through, with_gradient
from ..numerics.matrices import Scaled, distance, epsilon, largest, log_radius
from ..numerics.planar import Planar
from .estimate import Code, Options
from .monodromy import System, by_magnus, by_segments, by_solver, half_trace, pencil

MOST_STEPS = 2**28  # by default, for a 2×2 mode; larger systems get fewer


class _Scheme(NamedTuple):
    """A ladder of ever finer computations of one propagator.

    The error of a level is `share` of its distance from the level below, plus `rounding(level)`.
    """

    product: Callable[[System, Array, bool], Scaled]
    share: float
    rounding: Callable[[Array], Any]
    has_level: Callable[[Array], Any]
    too_long: Any = False


def magnus_steps(system: System, tol: Any) -> Array:
    """A forecast of the steps that the coarser of the first two runs needs."""
    net = system.net
    waveform, cycle = net._waveform(), net._cycle()
    harmonics = waveform.harmonics()
    if not system.is_planar:
        return jnp.maximum(4.0 * harmonics, cycle * system.speed() / 3)
    base, direction = pencil(system)
    reach = jnp.abs(waveform.outline()).max()
    # The eigenvalues of the generator are at most this large.
    rate = jnp.sqrt(
        jnp.abs(base.square())
        + 2 * reach * jnp.abs(base.dot(direction))
        + reach**2 * jnp.abs(direction.square())
    )
    twist, pace = reach * largest(base.commutator(direction)), 2 * jnp.pi * harmonics
    # The leading error term, with constants fitted to runs; too few steps cost only a doubling.
    root = (
        jnp.sqrt(5e-6 * twist * pace / (jnp.maximum(tol, 1e-14) * cycle)) * (rate + 0.6 * pace) ** 2
    )
    accurate = jnp.exp(jnp.log(root.astype(jnp.float32)) / 3)
    return jnp.maximum(jnp.maximum(accurate, 3.0 * harmonics), rate)


def uses_magnus(system: System, options: Options) -> bool:
    waveform = system.net._waveform()
    return (
        not (system.node.discrete or waveform.stepped or waveform.rough) and options.solver is None
    )


def _scheme(system: System, options: Options, tol: Any) -> _Scheme:
    net, eps = system.net, epsilon()
    waveform = net._waveform()
    limit = options.limit(
        MOST_STEPS if system.is_planar else max(2**14, 2**28 // (8 + system.size**3))
    )
    if uses_magnus(system, options):
        wanted, pieces = magnus_steps(system, tol), len(waveform.shares())
        too_long = ~(2 * wanted <= limit)
        # Under `vmap` all take the same steps, so that they share each value of the waveform.
        first = pieces * eqxi.unvmap_max(
            jnp.ceil(jnp.where(too_long, 1, wanted) / pieces).astype(int)
        )
        return _Scheme(
            lambda system, level, reverse: by_magnus(system, first << level, reverse),
            1 / 16,  # halving the step leaves 1/63 of the difference; the rest is a margin
            lambda level: eps * (4 + (first << level) / 8 + jnp.sqrt(first << level)),
            lambda level: (first << level) <= limit,
            too_long,
        )
    if system.node.discrete or (waveform.stepped and options.solver is None):
        return _Scheme(
            lambda system, level, reverse: by_segments(
                system, jnp.where(level, 0, 8 * eps), reverse
            ),
            1.0,
            lambda _: 4 * eps,
            lambda level: level < 2,
        )
    coarse = tol * jnp.minimum(net._cycle(), 1 / system.speed())

    def rtol(level: Array) -> Array:
        return jnp.clip(coarse, 600 * eps, 1e-4) / 30.0**level

    return _Scheme(
        lambda system, level, reverse: by_solver(
            system, options.solver, rtol(level), limit, reverse
        ),
        1.0,
        lambda level: 4 * rtol(level),
        lambda level: rtol(level) > 2 * eps,
        net._cycle() * system.speed() > 100 * limit,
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


def _exponent(system: System, product: Scaled, growth: Array) -> Array:
    cycle = system.net._cycle()
    rate = growth / (jnp.round(cycle) if system.node.discrete else cycle)
    return rate + half_trace(system) if isinstance(product.matrix, Planar) else rate


class Refined(NamedTuple):
    error: Array
    failure: Array
    level: Array
    product: Scaled


def refine(system: System, options: Options, tol: Any) -> tuple[Array, Refined]:
    """The largest Floquet exponent, refined until it meets `tol` or stops improving."""
    scheme, cycle = _scheme(system, options, tol), system.net._cycle()
    if not uses_magnus(system, options):
        # What is too long to integrate is replaced by what takes no time.
        node = select(scheme.too_long, _idle(system.node), system.node)
        system = System(node, system.net, jnp.where(scheme.too_long, 0.0, system.sigma))

    def climb(carry: Any) -> Any:
        level, active, twin, last_gap, best = carry
        product = scheme.product(system, level, False)

        def judge() -> Any:
            rounding = scheme.rounding(level)
            growth, error, gap = compare(product, twin, scheme.share, rounding)
            improving = (gap < last_gap / 3) | ((level < 4) & (gap > 1e3 * rounding))
            more = (error > tol * cycle) & improving & (scheme.share * gap > rounding)
            return active & more, gap, select(active, (growth, error, level, product), best)

        active, gap, best = lax.cond(level > 0, judge, lambda: (active, last_gap, best))
        return level + 1, active, product, gap, best

    def unfinished(carry: Any) -> Array:
        level, active = carry[:2]
        return (level < 2) | eqxi.unvmap_any(active & scheme.has_level(level))

    split = system.is_planar and options.solver is None and not system.net._waveform().rough
    blank, zero, inf = (
        Scaled.identity(system.size, split=split),
        jnp.zeros((), int),
        jnp.array(jnp.inf),
    )
    start = zero, ~jnp.asarray(scheme.too_long), blank, inf, (inf, inf, zero, blank)
    growth, error, level, product = loop(unfinished, climb, start)[-1]
    value = _exponent(system, product, growth)
    pull = jnp.abs(system.sigma) * largest(system.node.coupling)
    error = error / cycle + 4 * epsilon() * (largest(system.node.jacobian) + pull)
    error += getattr(system.net, "blur", 0.0) * pull
    ran_out = scheme.too_long | (jnp.isnan(product.log) & jnp.isfinite(largest(product.matrix)))
    return value, Refined(error, jnp.where(ran_out, int(Code.STEP_LIMIT), 0), level, product)


def _idle(node: Any) -> Any:
    return type(node)(0 * node.jacobian, node.coupling, node.discrete, node.common)


def floquet_exponent(system: System, options: Options, tol: Any) -> tuple[Array, Array, Array]:
    """The exponent, its error and its failure code. The exponent can be differentiated."""

    def compute(inputs: Any) -> tuple[Array, tuple[Array, Array, Array]]:
        value, refined = refine(*inputs)
        return value, refined[:3]

    def again(inputs: Any, extra: Any) -> Array:
        scheme = _scheme(lax.stop_gradient(inputs[0]), inputs[1], lax.stop_gradient(inputs[2]))
        product = scheme.product(inputs[0], eqxi.unvmap_max(extra[2]), True)
        return _exponent(inputs[0], product, log_radius(product))

    value, (error, failure, _) = with_gradient(compute, through(again), (system, options, tol))
    return value, error, failure


def cycle_exponent(cycle: Any, alpha: Array, solver: Any) -> tuple[Array, Array, Array]:
    """Λ(α) on a limit cycle, for one real or complex α; its error; and its failure code."""
    tolerances = jnp.asarray(cycle_tolerances(solver))
    real_form = alpha.real.reshape(1, 1)
    if jnp.iscomplexobj(alpha):
        real_form = jnp.array([[alpha.real, -alpha.imag], [alpha.imag, alpha.real]])

    def product(inputs: Any, level: Any, reverse: bool = False) -> Scaled:
        (model, points, periods), alpha = inputs
        return around(
            model, points[level], periods[level], alpha, solver, tolerances[level], reverse
        )[1]

    def compute(inputs: Any) -> tuple[Array, tuple[Array, Array]]:
        periods, both = inputs[0].periods, lax.map(lambda i: product(inputs, i), jnp.arange(2))
        coarse, fine = (Scaled(both.matrix[i], both.log[i]) for i in range(2))
        growth, error, _ = compare(fine, coarse, 1.0, 4 * tolerances[1])
        error += jnp.abs(growth * (periods[0] / periods[1] - 1))
        failure = jnp.where(jnp.isnan(both.log).any(), int(Code.STEP_LIMIT), 0)
        return growth / periods[1], (error / periods[1], failure)

    gradient = through(
        lambda inputs, _: log_radius(product(inputs, 1, True)) / inputs[0].periods[1]
    )
    value, (error, failure) = with_gradient(compute, gradient, (cycle, real_form))
    return value, error, failure
