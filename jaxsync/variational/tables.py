"""The steps that tangent vectors take along an orbit, with Df and Dh tabulated at each.

They are the orbit's own steps, which are short where it is fast, cut into equal parts and at
every switch of the network. One table serves any number of lanes.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from .._checks import arrays_for, is_traced, on_host
from .._types import Array
from ..networks.timing import Clock
from ..numerics.functions import ByValue, compiled
from ..numerics.loops import barrier, in_kernels
from ..numerics.march import Position
from ..numerics.matrices import epsilon
from ..numerics.statistics import scatter
from ..states.kinds import State
from ..states.orbit import Orbit, Piece
from .generator import Links, Rows, action
from .tangents import Pulls

_TRIAL_STEPS = 1024


class Cursor(NamedTuple):
    """A time within a piece, and how many parts of its steps lie wholly before that."""

    t: Array
    passed: Array


class Table(NamedTuple):
    """So many `steps` between `edges`; the rest have no length. `times` are the edges on the
    network's clock. The Jacobians are those at each step's start, and for a flow at its middle too.
    A constant Dh is held once."""

    edges: Float[Array, " steps+1"]
    times: Float[Array, " steps+1"]
    own: Float[Array, "d d places steps+1"]
    coupling: Array
    steps: Array

    def by_step(self) -> "Table":
        """A table of one step for each, stacked on a new first axis, and without a constant Dh."""
        pairs = (jnp.moveaxis(jnp.stack([x[..., :-1], x[..., 1:]], -1), -2, 0) for x in self[:4])
        edges, times, own, coupling = pairs
        return Table(edges, times, own, coupling if self.coupling.ndim > 2 else None, None)  # type: ignore[arg-type]

    def rates(
        self, pulls: Pulls, links: Links, first: Any, steps: int, dtype: Any
    ) -> Callable[[Array], tuple[Array, Callable[[int, Rows], Rows]]]:
        """For each of some steps from `first` on, by its number: its length, and the generator's
        action at its start (0), middle (1) and end (2)."""
        edges, times = (
            x if len(x) == steps + 1 else lax.dynamic_slice_in_dim(x, first, steps + 1)
            for x in self[:2]
        )
        pull_in = pulls(times)

        def step(k: Array) -> tuple[Array, Callable[[int, Rows], Rows]]:
            pull = pull_in(k)

            def rate(stage: int, rows: Rows) -> Rows:
                own, coupling = (
                    (m[..., stage % 2, first + k + stage // 2] if m.ndim > 2 else m).astype(dtype)
                    for m in (self.own, self.coupling)
                )
                return action(own, coupling, pull[stage], rows, links)

            return (edges[k + 1] - edges[k]).astype(dtype), rate

        return step


class Track(NamedTuple):
    """An orbit with what its tables need. `pace` is its mean step, `grip` the largest eigenvalue
    of Dh along it, and the network's clock reads `tempo`·t + `offset`."""

    orbit: Orbit
    start: Position
    pace: Any
    grip: Any
    tempo: Any = np.ones(())
    offset: Any = np.zeros(())

    @staticmethod
    def along(state: State, solver: Any, tol: Any, seed: Any, longest: Any) -> "Track":
        """For exponents to within `tol`. The orbit's error acts once in each step, so its own
        tolerance follows from a first trial's pace; up to a point, since a fast node has large
        exponents, for which a default `tol` is relative."""
        inputs = state.node, state.point(), solver, tol, on_host(longest)
        orbit, pace, grip = _tried(inputs) if is_traced(inputs) else _known_trial(ByValue(inputs))
        # Each seed has steps of its own, and so an orbit of its own even from x0 = 0.
        pace = pace * (1 - 0.01 * (not orbit.node.discrete) * scatter(seed, 7))
        orbit = orbit._replace(longest=on_host(1.5 * pace), seed=seed)
        return Track(orbit, orbit.start(1e-9), on_host(pace), grip)

    @property
    def discrete(self) -> bool:
        return self.orbit.node.discrete

    @property
    def dimension(self) -> int:
        return self.orbit.node.dimension

    def stretch(self, parts: int = 1) -> int:
        """So many steps that their table is small, and vectors of so many `parts` take them in a
        moment."""
        d = self.dimension
        most = min(2**21 // d**2, 2**26 // (d * parts * (16 + parts // 64)))
        return int(np.clip(2 ** max(most, 1).bit_length() // 2, 32, self.orbit.room))

    def tabulate(
        self, piece: Piece, clock: Clock | None, parts: Any, cursor: Cursor, capacity: int
    ) -> tuple[Table, Cursor]:
        """The next table, with each of the orbit's steps in so many `parts`. `clock` is None if it
        has no switches."""
        inputs = self, piece, clock, parts, cursor, capacity
        return in_kernels(lambda inputs: _table(*inputs), inputs)


def _tried(inputs: Any) -> tuple[Orbit, Any, Any]:
    (node, point, solver, tol, longest), xp, pace = inputs, arrays_for(inputs), 0.1
    for _ in range(1 if node.discrete else 2):
        rtol = xp.clip(tol * xp.maximum(pace, 0.04) / 2, max(1e-12, 64 * epsilon()), 1e-4)
        orbit = Orbit(node, point, solver, xp.asarray(rtol), longest, np.zeros((), np.uint32))
        trial = orbit.record(orbit.start(1e-9), np.inf, _TRIAL_STEPS)[0]
        pace, grip = jax.tree.map(xp.asarray, _measure(orbit, trial))
    return orbit, pace, grip


_known_trial = functools.lru_cache(256)(lambda key: _tried(key.tree))


@compiled
def _measure(orbit: Orbit, trial: Piece) -> tuple[Array, Array]:
    half, trial = _TRIAL_STEPS // 2, trial.first(_TRIAL_STEPS)
    pace = (trial.times[2 * half] - trial.times[half]) / half
    if orbit.node.discrete:
        return jnp.ones(()), jnp.zeros(())
    pace = jnp.where((pace > 0) & (pace < 1e5), pace, 0.1)
    coupling = jax.vmap(orbit.node.jacobians)(trial.times[:half], trial.states[half : 2 * half])[1]
    power = coupling = coupling if callable(orbit.node.h) else coupling[:1]
    size = jnp.abs(coupling).max() + 1e-30
    for _ in range(3):
        power = (power[..., None] * coupling[:, None] / size).sum(2)
    grip = size * (jnp.abs(power).sum(-1).max() / size) ** 0.25
    return pace, grip


def _point(piece: Piece, parts: Any, index: Any) -> tuple[Array, tuple[Array, Array]]:
    """The time at which a part begins, and the ends of its step."""
    place = index / parts
    whole = jnp.floor(place)
    before, after = ends = barrier(piece.ends(whole))
    return before[0] + (after[0] - before[0]) * (place - whole), ends


def _table(
    track: Track, piece: Piece, clock: Clock | None, parts: Any, cursor: Cursor, capacity: int
) -> tuple[Table, Cursor]:
    last = piece.steps * parts
    if clock is None or track.discrete:
        index = cursor.passed + jnp.arange(capacity + 1.0)
        (edges, ends), count = _point(piece, parts, index), last - cursor.passed
    else:

        def merge(carry: tuple[Cursor, Array], _: None) -> tuple[Any, Cursor]:
            at, count = carry
            regular = _point(piece, parts, at.passed + 1)[0]
            switch = (
                clock.next_switch(track.tempo * at.t + track.offset) - track.offset
            ) / track.tempo
            first = switch < regular
            return (
                Cursor(jnp.where(first, switch, regular), at.passed + ~first),
                count + (at.passed < last),
            ), at

        (_, count), (edges, index) = lax.scan(merge, (cursor, jnp.zeros(())), length=capacity + 1)
        ends = _point(piece, parts, index)[1]
    count = jnp.clip(count, 0, capacity).astype(int)
    middles = [] if track.discrete else [(edges + jnp.append(edges[1:], edges[-1])) / 2]
    own, coupling = track.orbit.jacobians(ends, jnp.stack([edges, *middles]))
    h = track.orbit.node.h
    coupling = coupling if callable(h) else jnp.asarray(h)
    table = Table(edges, track.tempo * edges + track.offset, own, coupling, count)
    return table, Cursor(edges[-1], index[-1])
