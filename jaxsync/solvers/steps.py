"""Advances tangent vectors through a table. This is where an average spends its time."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from .._types import Array
from ..numerics.elementary import log
from ..numerics.functions import compiled
from ..numerics.loops import barrier, one_kernel, select
from ..numerics.matrices import Scaled, epsilon, matmul
from ..numerics.statistics import binned
from ..numerics.steppers import stepper
from ..variational.generator import Links, Rows, as_rows
from ..variational.tables import Cursor, Piece, Table, Track
from ..variational.tangents import Frame, Pulls, Tangents, Vectors

Rate = Callable[[int, Rows], Rows]

_TABLE = 256  # steps
_SHAKE = 1e-9


def runge_kutta(rate: Rate, h: Any, rows: Rows) -> Rows:
    """The classical step. `rate(stage, rows)` is taken at its start (0), middle (1) or end (2)."""

    def moved(length: Any, slope: Rows) -> Rows:
        return barrier(jax.tree.map(lambda x, k: x + length * k, rows, slope))

    first = moved(h / 2, rate(0, rows))
    second = moved(h / 2, rate(1, first))
    third = moved(h, rate(1, second))
    return jax.tree.map(
        lambda x, a, b, c, k: x + ((a - x) + 2 * (b - x) + (c - x) + h / 2 * k) * (1 / 3),
        *(rows, first, second, third, rate(2, third)),
    )


class Scheme(NamedTuple):
    """How a step is taken: as a map's, by a diffrax `solver`, or by `runge_kutta`."""

    discrete: bool
    links: Links
    solver: Any
    rtol: Any

    @property
    def is_classical(self) -> bool:
        return self.solver is None and not self.discrete

    def step(self, h: Array, rate: Rate, rows: Rows) -> Rows:
        if self.discrete:
            return select(h > 0, rate(0, rows), rows)
        if self.solver is None:
            return runge_kutta(rate, h, rows)

        def field(s: Array, rows: Rows) -> Rows:
            weights = (1 - s) * (1 - 2 * s), 4 * s * (1 - s), s * (2 * s - 1)
            return jax.tree.map(
                lambda *slopes: h * sum(w * k for w, k in zip(weights, slopes, strict=True)),
                *(rate(stage, rows) for stage in range(3)),
            )

        return stepper(self.solver, self.rtol)[0](field, jnp.zeros(()), jnp.ones(()), rows, None)[0]

    def _taken(self, table: Table, pulls: Pulls, first: Any, steps: int, rows: Rows) -> Rows:
        rates = table.rates(pulls, self.links, first, steps, jax.tree.leaves(rows)[0].dtype)

        def step(k: Any, rows: Rows) -> Rows:
            h, rate = rates(k)
            rows = self.step(h, rate, rows)
            return jax.tree.map(jnp.add, rows, rate(3, rows)) if table.jumps else rows

        if steps == 1:
            return step(0, rows)
        # An unsigned counter spares each look-up a test for negative indices.
        return lax.while_loop(
            lambda c: c[0] < steps, lambda c: (c[0] + 1, step(*c)), (np.uint32(0), rows)
        )[1]

    def legs(
        self, tangents: Tangents, switches: Any, table: Table, steps: int, dtype: Any
    ) -> Callable[[Any, Vectors], tuple[Vectors, Array]]:
        """`leg(j, vectors)`, which takes the j-th so many `steps` of a table, and returns the
        vectors at unit length and how much they grew."""
        pulls, d = tangents.pulls(switches or tangents.clock(), dtype), len(table.own)

        def leg(j: Any, vectors: Vectors) -> tuple[Vectors, Array]:
            rows = self._taken(table, pulls, j * steps, steps, tangents.split(vectors))
            return tangents.settle(tangents.join(rows, len(vectors)))

        if not (isinstance(tangents, Frame) and d <= 4 and steps > 1 and self.is_classical):
            return leg
        # One small frame would leave the vector units idle, so they find all legs' propagators.
        legs = table.by_leg(steps)
        start = as_rows(jnp.eye(d)[..., None] + 0 * legs.edges[0])
        propagators = barrier(jnp.stack(self._taken(legs, pulls, 0, steps, start)))
        return lambda j, vectors: tangents.settle(
            barrier(matmul(propagators[:, :, j, None], vectors))
        )


class Tally(NamedTuple):
    """What each lane has done: its vectors, its binned logarithmic growth, and the last time at
    which a vector became exactly zero."""

    vectors: Float[Array, "lanes d parts"]
    growth: Float[Array, "lanes exponents bins"]
    vanished: Float[Array, "lanes exponents"]


class Batch(NamedTuple):
    """Lanes that cut the orbit's steps into the same `parts`, and so share tables.

    They advance in blocks of a `width`, of which the first `blocks` are in use. `light` says
    whether they compute in single precision, and is None if they never do. In a `twin`, a vector
    that mixes modes is shaken after each leg.
    """

    tangents: Tangents
    width: int
    blocks: Any
    switches: Any
    parts: Any
    light: Any
    twin: Any = np.zeros((), bool)


class Run(NamedTuple):
    """A batch's steps so far, the binned time that they took, and its lanes' tally."""

    steps: Any
    spans: Float[Array, " bins"]
    tally: Tally


def _through(
    scheme: Scheme, batch: Batch, table: Table, vectors: Array, dtype: Any
) -> tuple[Array, Float[Array, "legs blocks exponents width"]]:
    """The vectors after one table, and their logarithmic growth in each of its legs. They are in
    blocks, with their lanes on the last axis."""
    steps = batch.tangents.leg(scheme.discrete)
    if scheme.is_classical and isinstance(batch.tangents, Frame) and epsilon() < 1e-10:
        steps *= 4  # since steps that pass the audit are short beside each of the frame's rates
    table = table._replace(own=table.own.astype(dtype), coupling=table.coupling.astype(dtype))

    def block(b: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        tangents = batch.tangents.take(b * batch.width + np.arange(batch.width, dtype=np.uint32))
        through = scheme.legs(tangents, batch.switches, table, steps, dtype)

        def leg(j: Array, carry: tuple[Vectors, Array]) -> tuple[Vectors, Array]:
            (vectors, grown), (begin, end) = carry, table.span(j, steps)
            if tangents.mixes:
                shake = _SHAKE * batch.twin
                vectors = Scaled(vectors, shake).shaken(shake, begin / (end - begin)).matrix
            vectors, size = through(j, vectors)
            return vectors, lax.dynamic_update_slice(grown, size[None, None], (j, b, 0 * j, 0 * j))

        own = carry[0][b].astype(dtype), carry[1]
        vectors, grown = lax.fori_loop(np.uint32(0), table.legs(steps), leg, own)
        return lax.dynamic_update_index_in_dim(carry[0], vectors.astype(float), b, 0), grown

    shape = (len(table.edges) - 1) // steps, len(vectors), batch.tangents.exponents, batch.width
    start = vectors, jnp.ones(shape, dtype)
    vectors, grown = lax.fori_loop(np.uint32(0), batch.blocks.astype(np.uint32), block, start)
    return vectors, barrier(log(grown.ravel())).astype(float).reshape(shape)


def _counted(run: Run, table: Table, grown: Array, spacing: Any, discrete: bool) -> Run:
    """With the growth over one table added to the bins, which here are the first axis."""
    steps = (len(table.edges) - 1) // len(grown)

    def leg(j: Array, run: Run) -> Run:
        (begin, end), (vectors, growth, vanished) = table.span(j, steps), run.tally
        gone, place = (grown[j] == -np.inf) & discrete, (begin + end) / (2 * spacing)
        growth = binned(growth, place, jnp.where(gone, 0, grown[j]))
        tally = Tally(vectors, growth, jnp.where(gone, end, vanished))
        return Run(run.steps, binned(run.spans, place, end - begin), tally)

    run = lax.fori_loop(np.uint32(0), table.legs(steps), leg, run)
    return run._replace(steps=run.steps + table.steps)


@compiled
def advance(
    scheme: Scheme, track: Track, piece: Piece, batch: Batch, run: Run, at: Cursor, limits: Any
) -> tuple[Run, Cursor, Array]:
    """A moment's work along a piece, in tables that stay in the cache; and whether more remains.
    `limits` are the time between bins and the most steps for the run."""
    (spacing, limit), stretch = limits, track.stretch(batch.tangents.parts)
    track = track._replace(twin=batch.twin)
    capacity, pause = min(stretch, _TABLE), run.steps + stretch

    def unfinished(run: Run, at: Cursor) -> Array:
        return (piece.fault == 0) & (at.passed < piece.steps * batch.parts) & (run.steps <= limit)

    def one_table(carry: tuple[Run, Cursor]) -> tuple[Run, Cursor]:
        table, at = track.tabulate(piece, batch.switches, batch.parts, carry[1], capacity)

        def computing_in(dtype: Any) -> Callable[[Array], Any]:
            work = functools.partial(_through, scheme, batch, table, dtype=dtype)
            return functools.partial(one_kernel, work)

        run, precise = carry[0], computing_in(float)
        if batch.light is None:
            vectors, grown = precise(run.tally.vectors)
        else:
            light = computing_in(np.float32)
            vectors, grown = lax.cond(batch.light, light, precise, run.tally.vectors)
        run = run._replace(tally=run.tally._replace(vectors=vectors))
        return _counted(run, table, grown, spacing, scheme.discrete), at

    folded = (jnp.moveaxis(x.reshape(-1, batch.width, *x.shape[1:]), 1, -1) for x in run.tally)
    vectors, growth, vanished = folded
    start = run._replace(tally=Tally(vectors, jnp.moveaxis(growth, 2, 0), vanished)), at
    tables = functools.partial(
        lax.while_loop, lambda c: unfinished(*c) & (c[0].steps < pause), one_table
    )
    run, at = one_kernel(tables, start)
    tally = run.tally._replace(growth=jnp.moveaxis(run.tally.growth, 0, 2))
    flat = (jnp.moveaxis(x, -1, 1).reshape(-1, *x.shape[1:-1]) for x in tally)
    return run._replace(tally=Tally(*flat)), at, unfinished(run, at)
