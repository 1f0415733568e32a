"""Carries an orbit and its tangent vectors across the surfaces on which f jumps.

Ordinary steps close in on a surface from one side, and never cross it. A last, tiny hop does. A
neighbouring orbit crosses a little earlier or later, and the saltation matrix accounts for that.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from .._types import Array
from .codes import Code
from .loops import select
from .matrices import epsilon, largest


class Switching(Protocol):
    def dynamics(self, t: Any, x: Array) -> Array: ...
    def signal(self, x: Array) -> Array: ...
    def levels(self, t: Any, x: Array) -> tuple[Array, Array]: ...


def waits(node: Switching, t: Array, x: Array) -> tuple[Array, Array]:
    """The time until each level reaches 0 at its present rate, and that rate."""
    motion = jnp.ones_like(t), node.dynamics(t, x)
    level, rate = jax.jvp(lambda t, x: node.levels(t, x)[0], (t, x), motion)
    wait = -level / jnp.where(rate == 0, jnp.nan, rate)
    return jnp.where(wait >= 0, wait, jnp.inf), rate


def vagueness(node: Switching, t: Array, x: Array) -> Array:
    """The time in which the state, or its distance from the next surface, moves by one rounding."""
    wait, rate = waits(node, t, x)
    slopes = jax.jacfwd(lambda x: node.levels(t, x)[0])(x)
    each = jnp.where(wait == wait.min(), (abs(slopes) * abs(x)).sum(1) / abs(rate), 0)
    overall = largest(x) / largest(node.dynamics(t, x))
    return epsilon() * jnp.fmax(overall, jnp.where(wait < jnp.inf, each, 0).max())


def differ(node: Switching, before: tuple[Array, Array], after: tuple[Array, Array]) -> Array:
    """Whether a surface lies between two pairs of a time and a state."""
    return (node.levels(*before)[1] != node.levels(*after)[1]).any()


class Crossing(NamedTuple):
    """A tangent vector v gains `change` × (`normal` · v). Another surface that is crossed at the
    same moment makes it `ambiguous`."""

    change: Array
    normal: Array
    located: Any
    ambiguous: Any

    @staticmethod
    def between(
        node: Switching, before: tuple[Array, Array], after: tuple[Array, Array]
    ) -> "Crossing":
        (t, x), crossed = before, differ(node, before, after)
        wait, rate = waits(node, t, x)
        near = crossed & (wait <= 2 * (after[0] - t))
        slopes = jax.jacfwd(lambda x: node.levels(t, x)[0])(x)
        normals = jnp.where(near[:, None], slopes / jnp.where(near, rate, 1)[:, None], 0)
        normal, change = normals[wait.argmin()], node.dynamics(*after) - node.dynamics(t, x)
        other = near & (abs(normals - normal).max(1) > 1e-3 * abs(normal).max())
        return Crossing(jnp.where(crossed, change, 0), normal, near.any(), other.any())


def _jumps(function: Callable[[Array], Array], x: Array, y: Array) -> Array:
    """Whether `function` changes between two close states by more than its slopes explain."""
    (a, da), (b, db) = (jax.jvp(function, (z,), (y - x,)) for z in (x, y))
    return abs(b - a).sum() > 10 * (abs(da) + abs(db)).sum() + 1e-7 * (abs(a) + abs(b)).sum()


def hop(node: Switching, t: Array, h: Array, y: Any, slope: Any) -> tuple[Any, ...]:
    """The time, the state with its tangent vectors, and any failure's `Code`, a tiny step later."""
    x, vectors = jax.tree.map(lambda y, slope: y + h * slope, y, slope)
    crossing = Crossing.between(node, (t, y[0]), (t + h, x))
    stacked = vectors.reshape(-1, len(x), vectors[0].size)
    lead = (crossing.normal[:, None] * stacked).sum(1, keepdims=True)
    vectors += (crossing.change[:, None] * lead).reshape(vectors.shape)
    by_state = differ(node, (t + h, y[0]), (t + h, x))
    hidden = ~crossing.located & _jumps(lambda x: node.dynamics(t + h, x), y[0], x)
    fault = jnp.where(by_state & (hidden | _jumps(node.signal, y[0], x)), int(Code.UNKNOWN_JUMP), 0)
    # This is the ratio of the speeds through the surface, after and before.
    turned_back = 1 + (crossing.normal * crossing.change).sum() <= 0
    crossed = t + h, (x, vectors), jnp.where(turned_back, int(Code.SLIDES), fault)
    # Surfaces that are met together are parted, by setting each variable back a little.
    back = h * slope[0] * (60 + 50 * jnp.cos(jnp.arange(len(x)) ** 2.0 + 1e3 * t))
    return select(crossing.ambiguous, (t, (y[0] - back, y[1]), 0), crossed)
