"""Exponents in closed form, where the linearised node is constant."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .._types import Array
from ..numerics.codes import Code
from ..numerics.elementary import log
from ..numerics.loops import repeat, through, with_gradient
from ..numerics.matrices import Scaled, epsilon, leading_eigenvalue
from ..numerics.planar import Planar
from ..variational.periodic import Periodic
from .floquet import factors


def eigenvalue_exponent(system: Periodic) -> tuple[Array, Array]:
    """The exponent of one static mode, real or complex, and its error."""
    matrix, slack = system.matrix(0, 0.0), system.blur(4 * epsilon(), 0, 0.0)
    measure = jnp.abs if system.discrete else jnp.real
    if system.size == 1:
        top, error = measure(matrix[0, 0]), slack
    elif system.size == 2:
        mean, rest = Planar.of(matrix).split()
        z = rest.square() + 0j
        root = jnp.where(z == 0, 0, jnp.sqrt(jnp.where(z == 0, 1, z)))
        top = jnp.maximum(measure(mean + root), measure(mean - root))
        moved = slack * (2 * jnp.abs(rest.p) + jnp.abs(rest.b) + jnp.abs(rest.c) + 2 * slack)
        error = slack + moved / jnp.maximum(jnp.abs(root), jnp.sqrt(moved) + 1e-30)
    else:
        top = measure(leading_eigenvalue(matrix, measure))
        fixed = Scaled(lax.stop_gradient(matrix), jnp.zeros(()))
        nearby = (fixed.shaken(sign * 8 * slack, 0).matrix for sign in (1, -1))
        error = slack + sum(jnp.abs(measure(leading_eigenvalue(m, measure)) - top) for m in nearby)
    error = lax.stop_gradient(error)
    if not system.discrete:
        return top, error
    return _log(top, error)


def _log(size: Array, error: Array) -> tuple[Array, Array]:
    """ln(size) and its error. Exactly zero is taken at its word."""
    safe = jnp.where(size == 0, 1, size)
    spread = jnp.where(error < safe, error / (safe - error), jnp.inf)
    return jnp.where(size == 0, -jnp.inf, log(safe)), jnp.where(size == 0, 0, spread)


def scalar_product(system: Periodic, limit: Any) -> tuple[Array, Array, Array]:
    """The exponent of one mode of a 1-D map: the mean over a period of ln|J − σ λ[t] H|.
    Also its error and its failure code."""
    failure = jnp.where(factors(system) > limit, int(Code.STEP_LIMIT), 0)

    def term(system: Periodic, segment: Any, phase: Any) -> tuple[Array, Array]:
        size = jnp.abs(system.matrix(segment, phase)[0, 0])
        return _log(size, system.blur(4 * epsilon(), segment, phase))

    if system.clock.stepped:
        shares = jnp.diff(system.clock.knots)
        value, error = jax.vmap(lambda k: term(system, k, 0.0))(jnp.arange(len(shares)))
        return (jnp.where(shares > 0, value, 0) * shares).sum(), (error * shares).sum(), failure

    def mean(inputs: Any, reverse: bool) -> tuple[Array, Array]:
        system, limit = inputs
        count = jnp.where(system.span() > limit, 1, lax.stop_gradient(system.span()))

        def add(t: Array, sums: Any) -> Any:
            return sums + jnp.array(term(system, 0, t / count))

        value, error = repeat(count, add, jnp.zeros(2), reverse=reverse) / count
        return value, error + epsilon() * count**0.5

    gradient = through(lambda inputs, _: mean(inputs, True)[0])
    return *with_gradient(lambda inputs: mean(inputs, False), gradient, (system, limit)), failure
