"""The propagator over snapshots in which most nodes have no edge, as in a record of contacts.

Over a long record the nodes' perturbations come to differ by hundreds of orders of magnitude, and a
small one may take the lead later. Each is therefore kept to its own relative accuracy.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from .._types import Array
from ..numerics.loops import repeat, select
from ..numerics.matrices import Scaled, matmul, propagator
from ..variational.periodic import Periodic

_FEW = 4  # nodes, for which a snapshot has a quicker way
_LONGEST_WAIT = 32  # snapshots


class _Product(NamedTuple):
    """A snapshot changes only the rows of the nodes that it touches. What the others do alone is
    `owed` to their rows until all are settled; `load` runs from 0 to 1 as that falls due."""

    rows: Float[Array, "n d columns"]
    owed: Float[Array, "n d d"]
    log: Array
    load: Array

    @staticmethod
    def of(whole: Scaled, d: int) -> "_Product":
        rows = whole.matrix.reshape(-1, d, whole.matrix.shape[1])
        return _Product(rows, jnp.tile(jnp.eye(d), (len(rows), 1, 1)), whole.log, jnp.zeros(()))

    def settled(self, members: Array) -> Scaled:
        """The common motion is removed by way of the quietest node. The mean would drown the small
        ones."""
        rows = jax.vmap(matmul)(self.owed, self.rows).reshape(len(members), -1)
        quietest = jnp.argmin(jnp.where(members, jnp.abs(rows).max(1), jnp.inf))
        rows -= members[:, None] * rows[quietest]
        return Scaled.of(rows.reshape(-1, self.rows.shape[2]), self.log)


def _after(system: Periodic, k: Array, duration: Array, product: _Product, noise: Any) -> _Product:
    nodes, touched, joined, lone = system.contact(k)
    (n, d, _), count = product.rows.shape, len(nodes)
    alone, _ = propagator(lone, duration, system.discrete)

    def among(first: int) -> tuple[Array, Array, Array]:
        """The new rows of the `first` nodes, and their places. The rest are out of range."""
        size, own = first * d, nodes[:first]
        coupled, roundings = propagator(joined[:size, :size], duration, system.discrete)
        log = jnp.maximum(coupled.log, alone.log)
        factor = coupled.matrix * jnp.exp(coupled.log - log)
        inputs = jax.vmap(matmul)(product.owed[own], product.rows[own]).reshape(size, -1)
        block = factor @ inputs
        if noise is not None:
            pattern = Scaled(jnp.zeros_like(block), log).shaken(noise * roundings, k).matrix
            block += pattern * (jnp.abs(factor) @ jnp.abs(inputs))
        rows = jnp.pad(block.reshape(first, d, -1), ((0, count - first), (0, 0), (0, 0)))
        return rows, jnp.append(own, n + jnp.arange(count - first, dtype=own.dtype)), log

    few, most = (functools.partial(among, first) for first in (_FEW, count))
    rows, places, log = lax.cond(touched <= _FEW, few, most) if count > 2 * _FEW else most()
    owed = jax.vmap(matmul, (None, 0))(alone.matrix * jnp.exp(alone.log - log), product.owed)
    return _Product(
        jnp.asarray(product.rows).at[places].set(rows, unique_indices=True, mode="drop"),
        owed.at[places].set(jnp.eye(d), unique_indices=True, mode="drop"),
        product.log + log,
        # Settled before half the nodes can have met, so that the common motion hides nothing.
        product.load + jnp.maximum(2 * touched / n, 1 / _LONGEST_WAIT),
    )


def _balanced(product: Scaled, members: Array, d: int) -> Scaled:
    """The transverse propagator relative to the quietest node, with each node in its own unit.

    Where what grows begins and ends on different nodes, the leading multiplier is far smaller than
    the largest entry, and an orthonormal basis would bury it in rounding.
    """
    sizes = jnp.abs(lax.stop_gradient(product.matrix)).reshape(2 * (len(members), d))
    rows, columns = sizes.max((1, 2, 3)), sizes.max((0, 1, 3))
    quietest = jnp.argmin(jnp.where(members, rows, jnp.inf))
    tiny = jnp.finfo(rows.dtype).tiny ** 0.5
    unit = jnp.repeat(jnp.sqrt((rows + tiny) / (columns + tiny)), d)
    matrix = jnp.roll(product.matrix * unit[None] / unit[:, None], -d * quietest, (0, 1))
    return Scaled.of(matrix[d:, d:], product.log)


def over_contacts(system: Periodic, durations: Array, noise: Any, reverse: bool) -> Scaled:
    members, d = system.synchronous() > 0, system.state.dimension

    def step(k: Array, product: _Product) -> _Product:
        product = _after(system, k, durations[k], product, None if reverse else noise)
        return lax.cond(
            product.load >= 1, lambda p: _Product.of(p.settled(members), d), lambda p: p, product
        )

    basis = jnp.kron(system.basis(), jnp.eye(d))
    start = _Product.of(Scaled.identity(len(basis)), d)
    product = repeat(len(durations), step, start, reverse=reverse).settled(members)
    plain = Scaled.of(basis.T @ product.matrix @ basis, product.log)
    skewed = jnp.abs(jnp.trace(plain.matrix)) < 1e-4
    return select(skewed, _balanced(product, members, d), plain)
