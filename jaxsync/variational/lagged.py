"""The synchronous state of a network with a delay, and the perturbations that ride on it.

With a = s(t), or s(t − τ) if both terms are delayed, and b = s(t − τ), and k the common input:

    s′ = f(s) + σ k g(a, b)
    ξ′ = Df ξ + σ k (D₁g ξ_a + D₂g ξ_b) − σ L D₂g ξ_b

The state depends on σ, so each lane has its own. All lanes take the same steps, which are those of
the classical Runge-Kutta method. Its cubic extension gives the past, and keeps the fourth order.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._types import Array
from ..networks.timing import Clock
from ..numerics.angles import wrapped
from ..numerics.layers import overlooked
from ..numerics.loops import barrier, select
from ..numerics.past import Past, next_echo
from ..numerics.statistics import scatter
from ..states.kinds import Pulled
from .generator import Links, Rows, applied, as_rows, from_rows
from .tangents import Tangents

Pair = tuple[Rows, Rows]  # of states, with a last axis for the lanes, and of their vectors

_STIR = 1e-12  # the share by which a map's motion is off


class Moment(NamedTuple):
    t: Array
    y: Pair
    past: Past
    steps: Array


class Lagged(NamedTuple):
    """The delay may be 0 only if it is `vanishing`."""

    state: Pulled
    tangents: Tangents
    clock: Clock
    seed: Any
    vanishing: bool
    links: Links

    @property
    def delay(self) -> Any:
        return self.state.delay.time

    @property
    def discrete(self) -> bool:
        return self.state.model.discrete

    @property
    def size(self) -> int:
        """The numbers in one lane."""
        return self.state.model.dimension * (1 + self.tangents.parts)

    def take(self, lanes: Any) -> "Lagged":
        return self._replace(tangents=self.tangents.take(lanes))

    def _strength(self) -> Any:
        """For each lane, a bound on the weight of the slopes of g."""
        common = self.state.input
        drive = 0 if common is None else abs(self.tangents.sigma) * abs(common.values).max()
        return self.tangents.reach() + 2 * drive

    def speed(self) -> Any:
        """For each lane, a rate that its steps must follow."""
        own, coupling = self.state.rates
        return own + coupling * self._strength()

    def start(self, room: int) -> Moment:
        """From a constant history. The seed moves that a little, unless the node is at rest."""
        model, lanes = self.state.model, jnp.ones(len(self.tangents.sigma))
        x, shape = model.initial_state(), (model.dimension, self.tangents.parts, 1)
        motion = (model.dynamics(0, x) - self.discrete * x) / (self.state.rates[0] + 1)
        x = x + 1e-9 * scatter(self.seed, np.arange(len(x))) * motion
        vector = scatter(self.seed, np.arange(np.prod(shape)) + 99).reshape(shape) - 0.5
        y = as_rows(x[:, None] * lanes), self._transverse(as_rows(vector * lanes))
        past = Past.constant(
            self._sent(y), 0 if self.discrete else 3, room, jnp.asarray(self.delay)
        )
        return Moment(jnp.zeros(()), y, past, jnp.zeros(()))

    def _transverse(self, rows: Rows) -> Rows:
        return [self.tangents.transverse(row) for row in rows]

    def _sent(self, y: Pair) -> Pair:
        """Only the variables that the coupling reads need a past. The others are None."""
        if self.links is None or len(y[0]) < len(self.links):
            return y
        read = np.any(self.links, 0) | (np.arange(len(y[0])) == 0) * (not np.any(self.links))
        x, v = ([row if own else None for row, own in zip(rows, read, strict=True)] for rows in y)
        return x, v

    def _lifted(self, function: Callable[..., Array]) -> Callable[..., Pair]:
        """A function of states, for each lane, with its derivative along each part of the vectors.
        It is taken apart into rows at once, which XLA can vectorise along the lanes."""
        whole = functools.partial(from_rows, dimension=self.state.model.dimension)

        def lane(*pairs: Pair) -> Pair:
            states, vectors = zip(*pairs, strict=True)
            value, linear = jax.linearize(
                lambda *rows: as_rows(function(*map(whole, rows))), *states
            )
            return value, jax.vmap(linear, -1, -1)(*vectors)

        return jax.vmap(lane, -1, -1)

    def _rates(self, t: Array, now: Pair, late: Pair, pull: Any, drive: Array) -> Pair:
        model, moved = self.state.model, self.state.input is not None

        def pulled(row: Array) -> Array:
            return jnp.asarray(pull(row)) if row.ndim == 2 else jax.vmap(pulled)(row)

        # The vectors are weighted first, so that one derivative of g gives the whole coupling.
        a, va = late if self.state.delay.both else self._sent(now)
        own = a, jax.tree.map(lambda v: drive * v if moved else jnp.zeros_like(v), va)
        other = (
            late[0],
            jax.tree.map(lambda v: drive * v - pulled(v) if moved else -pulled(v), late[1]),
        )
        if callable(model.h):
            push, change = self._lifted(model.pair)(own, other)
        else:
            gaps = jax.tree.map(jnp.subtract, other, own)
            push, change = (applied(model.h, rows, self.links) for rows in gaps)
        rate, vectors = self._lifted(functools.partial(model.dynamics, t))(now)
        rate = [
            r + drive * p if moved and p is not None else r for r, p in zip(rate, push, strict=True)
        ]
        return rate, [v if c is None else v + c for v, c in zip(vectors, change, strict=True)]

    def _end(self, at: Moment, stop: Any, h: Array, halves: Any) -> Array:
        """Of a flow's next step. Two that are `halves` make up one of a run at 2h, however often
        that is cut short. A node that may be steep gets uneven steps. On a locked orbit a corner
        would otherwise keep its place in a step for ever, and its error would not average out."""
        t, pair = at.t, jnp.floor(at.steps / 2)
        first = halves & (at.steps == 2 * pair)
        if self.clock.switches:
            # For a derivative, the echoes stretch with the steps, and yield to a switch nearby.
            echo = lax.stop_gradient(next_echo(t, self.delay, self.clock.next_switch, 2))
            echo, switch = echo * (h / lax.stop_gradient(h)), self.clock.next_switch(t)
            stop = jnp.minimum(stop, jnp.where(echo < switch - 1e-6 * h, echo, switch))
        if self.state.model.may_be_steep():
            h *= 1 - scatter(self.seed, jnp.where(halves, pair, at.steps)) / 2
        whole = h * (1 + first)
        end = jnp.where(stop < t + whole * (1 + 1e-6), stop, t + whole)
        return jnp.where(first, (t + end) / 2, end)

    def stepper(self, h: Any, twin: Any) -> Callable[[Moment, Any], Moment]:
        """`step(moment, stop)`, of length `h` at most. The `twin` of a flow takes it whole, and
        that of a map has its motion stirred more."""
        pulls, common = self.tangents.pulls(self.clock, float), self.state.input
        stir = _STIR * jnp.where(twin, 100, 1)

        def step(at: Moment, stop: Any) -> Moment:
            t, y = at.t, at.y
            end = t + 1 if self.discrete else self._end(at, stop, h, jnp.logical_not(twin))
            span, pull = end - t, pulls(jnp.stack([t, end]))(np.zeros((), np.uint32))

            def field(stage: int) -> Callable[[Pair], Pair]:
                when = t + stage / 2 * span
                late = barrier(at.past.at(when - self.delay, (1 - stage) * 1e-3 * span))
                drive = self.tangents.sigma * (0 if common is None else common.at(t, when))

                def rates(now: Pair) -> Pair:
                    seen = select(self.delay > 0, late, self._sent(now)) if self.vanishing else late
                    return barrier(self._rates(when, now, seen, pull[stage], drive))

                return rates

            if self.discrete:
                (x, v), terms = field(0)(y), (y,)
                share = stir * scatter(self.seed, t)
                x = [new - share * (new - old) for new, old in zip(x, y[0], strict=True)]
                after = self._wrapped(x), v
            else:
                after, terms = _classical(field(0), field(1), field(2), span, y)
            after = after[0], self._transverse(after[1])
            return Moment(
                end,
                after,
                at.past.extended(t, span, map(self._sent, terms), self.delay),
                at.steps + 1,
            )

        return step

    def arguments(self, at: Moment) -> list[Rows]:
        """The states at which f is taken, and those at which g is, unless that is linear."""
        if not callable(self.state.model.h):
            return [at.y[0]]
        late = at.past.at(at.t - self.delay)[0]
        late = select(self.delay > 0, late, at.y[0]) if self.vanishing else late
        return barrier([at.y[0], late if self.state.delay.both else at.y[0], late])

    def missed(self, t: Array, before: list[Rows], after: list[Rows]) -> Rows:
        """How much of each variable's rate a step overlooks between these `arguments`."""
        model, common = self.state.model, self.state.input

        def linear(function: Callable[..., Array], states: list[Rows], moves: list[Rows]) -> Any:
            vectors = jax.tree.map(lambda row: row[..., None, :], moves)
            value, slope = self._lifted(function)(*zip(states, vectors, strict=True))
            return value, [row[..., 0, :] for row in slope]

        own = functools.partial(linear, functools.partial(model.dynamics, t))
        rows = overlooked(own, before[:1], after[:1])
        if not callable(model.h):
            return rows
        # If the coupling leaves the state alone, only its slope by the other's state counts.
        before = before[1:] if common is not None else [after[1], before[2]]
        sent = overlooked(functools.partial(linear, model.pair), before, after[1:])
        return [row + self._strength() * other for row, other in zip(rows, sent, strict=True)]

    def _wrapped(self, rows: Rows) -> Rows:
        model = self.state.model
        if not model.angles:
            return rows
        return as_rows(wrapped(from_rows(rows, model.dimension).T, model.angles).T)

    def settled(self, at: Moment, reverse: bool = False) -> tuple[Moment, Array]:
        """With the vectors and their past at unit size, and that size. The past of a lane with no
        coupling has no effect, and is dropped before it can leave the range of floats; but a
        derivative by the coupling needs it."""
        past, felt = at.past, self.tangents.sigma != 0
        felt &= (self.tangents.reach() != 0) | (self.state.input is not None)
        felt |= reverse
        rings = [term[1] for term in past.terms]

        def square(rows: Rows) -> Array:
            return sum(
                (row * row).reshape(-1, row.shape[-1]).sum(0) for row in jax.tree.leaves(rows)
            )  # type: ignore[return-value]

        def add(k: Array, total: Array) -> Array:
            slot = past.slot(k)
            return total + past.spans[slot] * square(
                jax.tree.map(lambda ring: ring[slot], rings[0])
            )

        def scale(k: Array, rings: Any) -> Any:
            slot, put = past.slot(k), lax.dynamic_update_index_in_dim
            return jax.tree.map(lambda ring: put(ring, ring[slot] * factor, slot, 0), rings)

        # Reverse mode needs fixed loops, and otherwise the cost must not grow with the room.
        live = (
            past.slot(np.arange(past.room, dtype=np.uint32) - past.first) < past.count - past.first
        )
        if reverse:
            total = (live * past.spans) @ jax.vmap(square)(rings[0])
        else:
            total = lax.fori_loop(past.first, past.count, add, 0 * square(at.y[1]))
        size = barrier(jnp.sqrt(square(at.y[1]) + felt * total / (self.delay + 1e-30)))
        factor = barrier(felt / size)
        if reverse:
            rings = jax.tree.map(lambda ring: (ring.T * live).T * factor, rings)
        else:
            rings = lax.fori_loop(past.first, past.count, scale, rings)
        terms = tuple((term[0], ring) for term, ring in zip(past.terms, rings, strict=True))
        y = at.y[0], [row / size for row in at.y[1]]
        return at._replace(y=y, past=past._replace(terms=terms)), size


def _classical(first: Any, middle: Any, last: Any, h: Array, y: Pair) -> tuple[Pair, Any]:
    """One step, and the cubic over it."""

    def moved(length: Array, slope: Pair) -> Pair:
        return jax.tree.map(lambda x, k: x + length * k, y, slope)

    a = first(y)
    b = middle(moved(h / 2, a))
    c = middle(moved(h / 2, b))
    d = last(moved(h, c))

    def mixed(p: float, q: float, r: float) -> Pair:
        return jax.tree.map(lambda a, b, c, d: h * (p * a + q * (b + c) + r * d), a, b, c, d)

    after = jax.tree.map(jnp.add, y, mixed(1 / 6, 1 / 3, 1 / 6))
    return after, (
        y,
        jax.tree.map(lambda k: h * k, a),
        mixed(-1.5, 1, -0.5),
        mixed(2 / 3, -2 / 3, 2 / 3),
    )
