"""The recent past of a solution, for equations with a delay."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._checks import arrays_for
from .._types import Array
from .loops import barrier
from .matrices import epsilon


class Past(NamedTuple):
    """A ring that holds one polynomial for each step, in the share of that step which has passed.

    `terms` are the coefficients, lowest first; each is a tree with a first axis for the ring. Of
    the `count` steps so far, those from `first` on are still needed.
    """

    starts: Array
    spans: Array
    terms: tuple[Any, ...]
    first: Any
    count: Any

    @staticmethod
    def constant(y: Any, degree: int, room: int, delay: Any) -> "Past":
        """At `y` until time 0. `room` must be a power of 2."""
        xp = arrays_for(y, delay)

        def ring(value: Any, weight: float = 1.0) -> Array:
            return xp.multiply.outer(weight * (np.arange(room) == 0), xp.asarray(value))

        terms = (jax.tree.map(lambda x, k=k: ring(x, k == 0), y) for k in range(degree + 1))
        spans = np.ones(room) + ring(delay)
        return Past(ring(-1 - delay), spans, tuple(terms), np.uint32(0), np.uint32(1))

    @property
    def room(self) -> int:
        return self.starts.shape[-1]

    def is_full(self) -> Any:
        return self.count - self.first >= self.room - 1

    def slot(self, step: Any) -> Any:
        return step & np.uint32(self.room - 1)

    def _step_at(self, t: Array) -> Array:
        starts, t = lax.stop_gradient((self.starts, t))
        return lax.while_loop(
            lambda k: (k + 1 < self.count) & (starts[self.slot(k + 1)] <= t),
            lambda k: k + 1,
            self.first,
        )

    def at(self, t: Array, side: Any = 0.0) -> Any:
        """From the step that holds t + `side`. At a corner, that decides the derivative."""
        slot = self.slot(self._step_at(t + side))
        share = (t - self.starts[slot]) / self.spans[slot]

        def value(*terms: Array) -> Array:
            total = terms[-1][slot]
            for term in reversed(terms[:-1]):
                total = total * share + term[slot]
            return total

        return jax.tree.map(value, *self.terms)

    def extended(self, t: Array, h: Array, terms: Any, delay: Any, kept: Any = True) -> "Past":
        """With the step from `t`, if it is `kept`, and without those that are then too old."""
        # Each part waits for all, or XLA would copy its ring to protect the look-ups still to come.
        new = barrier((t, jnp.where(kept, h, 1), tuple(terms)))
        starts, spans, terms = jax.tree.map(
            lambda ring, x: lax.dynamic_update_index_in_dim(ring, x, self.slot(self.count), 0),
            self[:3],
            new,
        )
        past = Past(starts, spans, terms, self.first, self.count + jnp.uint32(kept))
        return past._replace(first=past._step_at(t + h * kept - delay))

    def doubled(self) -> "Past":
        """With twice the room, for known values that have a first axis for several runs."""
        starts, spans, terms = jax.tree.map(lambda ring: np.concatenate([ring, ring], 1), self[:3])
        return Past(starts, spans, terms, self.first, self.count)


def next_echo(t: Array, delay: Any, next_switch: Callable[[Array], Any], echoes: int) -> Any:
    """The first time after `t` that lies from 1 to so many delays after a switch. The corner that
    a switch leaves returns there, one derivative higher each time."""
    soon = t * (1 + 16 * epsilon())
    each = (next_switch(soon - k * delay) + k * delay for k in range(1, echoes + 1))
    return jnp.stack(list(each)).min()
