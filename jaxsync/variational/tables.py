"""The steps that tangent vectors take along an orbit, with Df and Dh tabulated at each.

They are the orbit's own steps, which are short where it is fast, cut into equal parts and at
every switch of the network. One table serves any number of lanes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from .._checks import arrays_for
from .._types import Array
from ..networks.timing import Clock
from ..numerics.functions import compiled
from ..numerics.loops import in_kernels
from ..numerics.march import Position
from ..numerics.matrices import epsilon
from ..states.kinds import State
from ..states.orbit import PIECE, Orbit, Piece
from .generator import Links, Rows, action
from .tangents import Pulls

_TRIAL_STEPS = 1024
_BLOCK = 256  # steps whose Jacobians are computed together


class Cursor(NamedTuple):
    """A time within a piece, and how many parts of its steps lie wholly before that."""

    t: Array
    passed: Array


class Table(NamedTuple):
    """So many `steps` between `edges`; the rest have no length. `times` are the edges on the
    network's clock. A flow has Jacobians at each edge and each middle, and a map at each edge.
    A constant Dh is held once."""

    edges: Float[Array, " steps+1"]
    times: Float[Array, " steps+1"]
    own: Float[Array, "d d nodes"]
    coupling: Array
    steps: Array

    @property
    def per_step(self) -> int:
        return 1 + (self.own.shape[-1] > 2 * (len(self.edges) - 1))

    def by_step(self) -> "Table":
        """A table of one step for each, stacked on a new first axis, and without a constant Dh."""
        steps = np.arange(len(self.edges) - 1)[:, None]
        per_step = self.per_step
        ends, nodes = steps + np.arange(2), per_step * steps + np.arange(per_step + 1)
        own, coupling = (
            jnp.moveaxis(m[..., nodes], 2, 0) if m.ndim == 3 else None for m in self[2:4]
        )
        return Table(self.edges[ends], self.times[ends], own, coupling, None)  # type: ignore[arg-type]

    def rates(
        self, pulls: Pulls, links: Links, first: Any, steps: int, dtype: Any
    ) -> Callable[[Array], tuple[Array, Callable[[int, Rows], Rows]]]:
        """For each of some steps from `first` on, by its number: its length, and the generator's
        action at its start (0), middle (1) and end (2)."""
        edges, times = (
            x if len(x) == steps + 1 else lax.dynamic_slice_in_dim(x, first, steps + 1)
            for x in self[:2]
        )
        pull_in, per_step = pulls(times), self.per_step

        def step(k: Array) -> tuple[Array, Callable[[int, Rows], Rows]]:
            pull = pull_in(k)

            def rate(stage: int, rows: Rows) -> Rows:
                own, coupling = (
                    (m[..., per_step * (first + k) + stage] if m.ndim == 3 else m).astype(dtype)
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
        xp = arrays_for(state, tol, seed, longest)
        orbit = Orbit(state.node, state.point(), solver, tol, xp.asarray(longest), seed)
        start, pace = orbit.start(1e-9), 0.1
        for _ in range(1 if state.node.discrete else 2):
            rtol = xp.clip(tol * xp.maximum(pace, 0.04) / 2, max(1e-12, 64 * epsilon()), 1e-4)
            orbit = orbit._replace(rtol=xp.asarray(rtol))
            trial = orbit.record(start, np.inf, _TRIAL_STEPS)[0]
            pace, grip = jax.tree.map(xp.asarray, _measure(orbit, trial))
        return Track(orbit._replace(longest=xp.asarray(1.5 * pace)), start, pace, grip)

    @property
    def discrete(self) -> bool:
        return self.orbit.node.discrete

    @property
    def dimension(self) -> int:
        return self.orbit.node.dimension

    def capacity(self, parts: int = 1) -> int:
        """The steps in a table: few enough for the memory, and for one call on vectors of so many
        `parts` to be brief."""
        d = self.dimension
        most = min(2**21 // d**2, 2**26 // (d * parts * (16 + parts // 64)))
        return int(np.clip(2 ** max(most, 1).bit_length() // 2, 32, PIECE))

    def tabulate(
        self, piece: Piece, clock: Clock | None, parts: Any, cursor: Cursor, capacity: int
    ) -> tuple[Table, Cursor, Array]:
        """The next table, with each of the orbit's steps in so many `parts`, and whether more
        follow. `clock` is None if it has no switches."""
        return _tabulate(self, piece, clock, parts, cursor, capacity)


@compiled
def _measure(orbit: Orbit, trial: Piece) -> tuple[Array, Array]:
    half = _TRIAL_STEPS // 2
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
    # Each seed has steps of its own, and so an orbit of its own even from x0 = 0.
    return pace * (1 - 0.01 * jnp.sin(orbit.seed + 1.0) ** 2), grip


def _point(piece: Piece, parts: Any, index: Any) -> Array:
    place = index / parts
    whole = jnp.floor(place)
    before, after = (
        jnp.asarray(piece.times).at[whole.astype(int) + k].get(mode="clip") for k in (0, 1)
    )
    return before + (after - before) * (place - whole)


@compiled
def _tabulate(*inputs: Any) -> tuple[Table, Cursor, Array]:
    return in_kernels(lambda inputs: _table(*inputs), inputs)


def _table(
    track: Track, piece: Piece, clock: Clock | None, parts: Any, cursor: Cursor, capacity: int
) -> tuple[Table, Cursor, Array]:
    last = piece.steps * parts
    if clock is None or track.discrete:
        index = cursor.passed + jnp.arange(capacity + 1.0)
        edges, count = _point(piece, parts, index), last - cursor.passed
    else:

        def merge(carry: tuple[Cursor, Array], _: None) -> tuple[Any, Cursor]:
            at, count = carry
            regular = _point(piece, parts, at.passed + 1)
            switch = (
                clock.next_switch(track.tempo * at.t + track.offset) - track.offset
            ) / track.tempo
            first = switch < regular
            return (
                Cursor(jnp.where(first, switch, regular), at.passed + ~first),
                count + (at.passed < last),
            ), at

        (_, count), (edges, index) = lax.scan(merge, (cursor, jnp.zeros(())), length=capacity + 1)
    count, step = (x.astype(int) for x in (jnp.clip(count, 0, capacity), jnp.floor(index / parts)))
    own, coupling = _jacobians(track.orbit, piece, edges, step, count)
    table = Table(edges, track.tempo * edges + track.offset, own, coupling, count)
    return table, Cursor(edges[-1], index[-1]), index[-1] < last


def _jacobians(orbit: Orbit, piece: Piece, edges: Array, step: Array, count: Array) -> Any:
    """In blocks, which stay in the cache, and are skipped past the last step. A last block holds
    only the final edge."""
    size, shares = min(_BLOCK, len(edges) - 1), np.array([0.0] if orbit.node.discrete else [0, 0.5])
    edges, step = (jnp.pad(x, (0, size), mode="edge") for x in (edges, step))
    varies, d = callable(orbit.node.h), orbit.node.dimension

    def block(first: Array) -> Any:
        ends = lax.dynamic_slice_in_dim(edges, first, size + 1)
        times = ends[:-1, None] + jnp.diff(ends)[:, None] * shares
        index = jnp.repeat(lax.dynamic_slice_in_dim(step, first, size), len(shares))
        return orbit.jacobians(piece, index, times.ravel())[: 1 + varies]

    def fill(tables: Any, first: Array) -> tuple[Any, None]:
        def put() -> Any:
            found = zip(tables, block(first), strict=True)
            return [
                lax.dynamic_update_slice_in_dim(*pair, len(shares) * first, 2) for pair in found
            ]

        return lax.cond(first < count + 32, put, lambda: tables), None

    blank = [jnp.zeros((d, d, len(shares) * (len(edges) - 1)))] * (1 + varies)
    found = lax.scan(fill, blank, jnp.arange(0, len(edges) - size, size))[0]
    return found if varies else (found[0], jnp.asarray(orbit.node.h))
