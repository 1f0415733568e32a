"""Exponents in closed form, where the linearised node is constant."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from .._types import Array
from ..networks.timing import Modes
from ..numerics.loops import repeat, through, with_gradient
from ..numerics.matrices import Scaled, epsilon, largest, leading_eigenvalue
from ..numerics.planar import Planar
from .estimate import Estimate


class Constant(eqx.Module):
    """The linearisation ξ′ = (jacobian − α·coupling) ξ, or the same as a map.

    A 1-D map with h = c·f is the constant (1, c) times a scalar that is common to all nodes, and
    that scalar's own exponent is the `common` one, to be added to any result.
    """

    jacobian: Float[Array, "d d"]
    coupling: Float[Array, "d d"]
    discrete: bool = eqx.field(static=True)
    common: Estimate | None = None

    @property
    def dimension(self) -> int:
        return self.jacobian.shape[0]


def eigenvalue_exponent(node: Constant, alpha: Array, blur: Any = 0.0) -> tuple[Array, Array]:
    """Λ(α) for one real or complex α that is known to within `blur`, and its error."""
    matrix = node.jacobian - alpha * node.coupling
    size = largest(node.jacobian) + jnp.abs(alpha) * largest(node.coupling)
    slack = 4 * epsilon() * size + blur * largest(node.coupling)
    measure = jnp.abs if node.discrete else jnp.real
    if node.dimension == 1:
        top, error = measure(matrix[0, 0]), slack
    elif node.dimension == 2:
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
    if not node.discrete:
        return top, error
    return _log(top, error)


def _log(size: Array, error: Array) -> tuple[Array, Array]:
    """ln(size) and its error. Exactly zero is taken at its word."""
    safe = jnp.where(size == 0, 1, size)
    spread = jnp.where(error < safe, error / (safe - error), jnp.inf)
    return jnp.where(size == 0, -jnp.inf, jnp.log(safe)), jnp.where(size == 0, 0, spread)


def scalar_product(node: Constant, mode: Modes, sigma: Array) -> tuple[Array, Array]:
    """The exponent of one mode of a 1-D map: the mean over a period of ln|J − σ λ[t] H|."""

    def term(inputs: Any, segment: Any, phase: Any) -> tuple[Array, Array]:
        node, mode, sigma = inputs
        pull = sigma * mode.eigenvalues(segment, phase) * node.coupling[0, 0]
        slack = 4 * epsilon() * (jnp.abs(node.jacobian[0, 0]) + jnp.abs(pull))
        return _log(jnp.abs(node.jacobian[0, 0] - pull), slack + mode.blur * jnp.abs(sigma))

    if mode.waveform.stepped:
        shares = jnp.diff(mode._clock().knots)
        value, error = term((node, mode, sigma), jnp.arange(len(shares)), 0.0)
        return (jnp.where(shares > 0, value, 0) * shares).sum(), (error * shares).sum()

    def mean(inputs: Any, reverse: bool) -> tuple[Array, Array]:
        count = jnp.minimum(jnp.round(lax.stop_gradient(inputs[1].cycle)), 1e9)

        def add(t: Array, sums: Any) -> Any:
            return sums + jnp.array(term(inputs, 0, t / count))

        value, error = repeat(count, add, jnp.zeros(2), reverse=reverse) / count
        return value, error + epsilon() * count**0.5

    gradient = through(lambda inputs, _: mean(inputs, True)[0])
    return with_gradient(lambda inputs: mean(inputs, False), gradient, (node, mode, sigma))
