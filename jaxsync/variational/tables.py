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

from .._checks import arrays_for, on_host
from .._types import Array
from ..networks.timing import Clock
from ..numerics.loops import barrier, in_kernels
from ..numerics.march import Position
from ..numerics.matrices import epsilon, largest
from ..numerics.statistics import scatter
from ..states.kinds import State
from ..states.orbit import Orbit, Piece
from ..states.pacing import margin, tried
from .generator import Links, Rows, action
from .tangents import Pulls

_SHAKE = 1e-11  # of the size of a map's states


class Cursor(NamedTuple):
    """A time within a piece, and how many parts of its steps lie wholly before that."""

    t: Array
    passed: Array


class Table(NamedTuple):
    """So many `steps` between `edges`; the rest have no length. `times` are the edges on the
    network's clock. The Jacobians are those at each step's start, and for a flow at its middle too.
    If f jumps, a third place holds what the step's saltation matrix adds to the identity.
    A constant Dh is held once. If there is a `node`, there is no coupling, and in place of Df the
    table holds one column with the time and the state, at which that node is differentiated."""

    edges: Float[Array, " steps+1"]
    times: Float[Array, " steps+1"]
    own: Float[Array, "d d places steps+1"]
    coupling: Array
    steps: Array
    node: Any = None

    @property
    def jumps(self) -> bool:
        return self.own.shape[2] > 2

    def legs(self, steps: int) -> Array:
        """How many legs of so many `steps` are in use."""
        return (-(-self.steps // steps)).astype(np.uint32)

    def span(self, leg: Array, steps: int) -> tuple[Array, Array]:
        return self.edges[leg * steps], self.edges[(leg + 1) * steps]

    def by_step(self) -> "Table":
        """A table of one step for each, stacked on a new first axis, and without a constant Dh."""
        pairs = (jnp.moveaxis(jnp.stack([x[..., :-1], x[..., 1:]], -1), -2, 0) for x in self[:4])
        edges, times, own, coupling = pairs
        return Table(edges, times, own, coupling if self.coupling.ndim > 2 else None, None)  # type: ignore[arg-type]

    def by_leg(self, steps: int) -> "Table":
        """A table of so many `steps`, with all its legs side by side on a new last axis."""

        def folded(x: Array) -> Array:
            return barrier(
                jnp.stack(
                    [x[..., k::steps][..., : x.shape[-1] // steps] for k in range(steps + 1)], -2
                )
            )

        edges, own = folded(self.edges), folded(self.own)
        return Table(edges, edges, own, jnp.zeros(()), self.steps)

    def rates(
        self, pulls: Pulls, links: Links, first: Any, steps: int, dtype: Any
    ) -> Callable[[Array], tuple[Array, Callable[[int, Rows], Rows]]]:
        """For each of some steps from `first` on, by its number: its length, and the generator's
        action at its start (0), middle (1) and end (2). Stage 3 is the whole effect of any jump."""
        edges, times = (
            x if len(x) == steps + 1 else lax.dynamic_slice_in_dim(x, first, steps + 1)
            for x in self[:2]
        )
        pull_in = pulls(times)

        def step(k: Array) -> tuple[Array, Callable[[int, Rows], Rows]]:
            pull = pull_in(k)

            def rate(stage: int, rows: Rows) -> Rows:
                if stage == 3:
                    jump = self.own[:, :, 2, first + k]
                    return action(jump, jump, None, rows)
                own, coupling = (
                    m[:, :, stage % 2, first + k + stage // 2] if m.ndim > 2 else m
                    for m in (self.own, self.coupling)
                )
                if self.node is not None:
                    return [_differentiated(self.node, own[0, 0], own[1:, 0], rows[0])]
                return action(own, coupling, pull[stage], rows, links)

            return (edges[k + 1] - edges[k]).astype(dtype), rate

        return step


def _differentiated(node: Any, t: Array, x: Array, vectors: Array) -> Array:
    """Df times each of the vectors, at a cost that follows their number."""
    columns, rate = vectors.reshape(len(x), -1), functools.partial(node.dynamics, t)
    return jax.vmap(lambda v: jax.jvp(rate, (x,), (v,))[1], 1, 1)(columns).reshape(vectors.shape)


class Track(NamedTuple):
    """An orbit with what its tables need. `pace` is its mean step, `grip` the largest eigenvalue
    of Dh along it, `neutral` as for a state, and `rough` whether f or Df jumps. Layers of f that
    the steps pass over may leave an exponent off by `unseen`. The network's clock reads
    `tempo`·t + `offset`. A `twin` halves the network's segments too, which may be shorter than any
    step, and moves a map's states a little, to find out whether rounding matters. Tables that are
    `lean` hold no Jacobians."""

    orbit: Orbit
    start: Position
    pace: Any
    grip: Any
    neutral: Any
    rough: Any
    unseen: Any
    tempo: Any = np.ones(())
    offset: Any = np.zeros(())
    twin: Any = np.zeros((), bool)
    lean: bool = False

    @staticmethod
    def along(state: State, solver: Any, tol: Any, seed: Any, longest: Any) -> "Track":
        """For exponents to within `tol`. The orbit's error acts once in each step, so its own
        tolerance follows from a first trial's pace; up to a point, since a fast node has large
        exponents, for which a default `tol` is relative."""
        orbit, trial = tried(state, solver, tol, on_host(longest))
        # Each seed has steps of its own, and so an orbit of its own even from x0 = 0.
        share = 1 - 0.01 * (not orbit.node.discrete) * scatter(seed, 7)
        pace = trial.pace * share
        orbit = orbit._replace(
            longest=on_host(arrays_for(pace).minimum(1.5 * pace, orbit.longest * share)), seed=seed
        )
        traits = trial.grip, trial.neutral, trial.rough, trial.unseen
        return Track(orbit, orbit.start(1e-9), on_host(pace), *traits, offset=on_host(state.lag))

    @property
    def discrete(self) -> bool:
        return self.orbit.node.discrete

    @property
    def dimension(self) -> int:
        return self.orbit.node.dimension

    @property
    def blur(self) -> Any:
        """The error in an exponent that comes from the orbit."""
        if self.discrete:
            return 4 * epsilon()
        return self.orbit.rtol / self.pace / margin(self.orbit.solver) + self.unseen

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
        table, cursor = in_kernels(lambda inputs: _table(*inputs), inputs)
        return table._replace(node=self.orbit.node if self.lean else None), cursor


def _point(piece: Piece, parts: Any, index: Any) -> tuple[Array, Any]:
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
            switch = clock.next_switch(track.tempo * at.t + track.offset, track.twin)
            switch = (switch - track.offset) / track.tempo
            first = switch < regular
            return (
                Cursor(jnp.where(first, switch, regular), at.passed + ~first),
                count + (at.passed < last),
            ), at

        (_, count), (edges, index) = lax.scan(merge, (cursor, jnp.zeros(())), length=capacity + 1)
        ends = _point(piece, parts, index)[1]
    count = jnp.clip(count, 0, capacity).astype(int)
    if track.discrete:
        shift = _SHAKE * track.twin * largest(ends[0][2:, :64])
        ends = tuple(jnp.vstack([r[:2], r[2:] + shift]) for r in ends)
    middles = [] if track.discrete else [(edges + jnp.append(edges[1:], edges[-1])) / 2]
    times, clocked = jnp.stack([edges, *middles]), track.tempo * edges + track.offset
    if track.lean:
        points = jnp.vstack([times.ravel(), track.orbit.between(ends, times)])
        own: Array = points.reshape(-1, 1, *times.shape)
        return Table(edges, clocked, own, jnp.zeros(()), count), Cursor(edges[-1], index[-1])
    own, coupling = track.orbit.jacobians(ends, times)
    if track.orbit.node.switching() is not None:
        last_part = jnp.diff(jnp.floor(index / parts), append=-1) > 0
        jump = jnp.where(last_part, track.orbit.saltations(ends), 0)
        own = jnp.concatenate([own, jump[:, :, None]], 2)
    fixed = track.orbit.node.fixed_coupling
    coupling = coupling if fixed is None else jnp.asarray(fixed)
    table = Table(edges, clocked, own, coupling, count)
    return table, Cursor(edges[-1], index[-1])
