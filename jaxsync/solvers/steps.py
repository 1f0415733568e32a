"""Advances tangent vectors through a table. This is where an average spends its time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from .._types import Array
from ..numerics.functions import compiled
from ..numerics.loops import barrier, one_kernel, select
from ..numerics.matrices import Scaled
from ..numerics.statistics import binned
from ..numerics.steppers import stepper
from ..variational.generator import Links, Rows
from ..variational.tables import Table
from ..variational.tangents import Tangents, Vectors

Rate = Callable[[int, Rows], Rows]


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

    def legs(
        self, tangents: Tangents, steps: int, dtype: Any
    ) -> Callable[..., tuple[Vectors, Array]]:
        """`leg(table, first, vectors)`, which takes so many `steps`, and returns the vectors at
        unit length and how much they grew."""
        pulls = tangents.pulls(dtype)

        def leg(table: Table, first: Any, vectors: Vectors) -> tuple[Vectors, Array]:
            rates = table.rates(pulls, self.links, first, steps, dtype)
            rows, step = tangents.split(vectors), lambda k, rows: self.step(*rates(k), rows)
            rows = (
                step(0, rows)
                if steps == 1
                else lax.fori_loop(np.uint32(0), np.uint32(steps), step, rows)
            )
            return tangents.settle(tangents.join(rows, len(vectors)))

        return leg


class Tally(NamedTuple):
    """What each lane has done: its vectors, its binned logarithmic growth and the time that took,
    and the last time at which a vector became exactly zero."""

    vectors: Float[Array, "lanes d parts"]
    growth: Float[Array, "lanes exponents bins"]
    spans: Float[Array, "lanes 1 bins"]
    vanished: Float[Array, "lanes exponents"]


@compiled
def advance(
    scheme: Scheme,
    tangents: Tangents,
    table: Table,
    tally: Tally,
    spacing: Any,
    shake: Any,
    dtype: Any,
) -> Tally:
    """Through a whole table, computing in `dtype`. The bins are `spacing` apart in time, and a
    vector that mixes modes is disturbed by `shake` after each leg."""
    steps = tangents.leg(scheme.discrete)
    through = scheme.legs(tangents, steps, dtype)

    def leg(j: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        vectors, growth, spans, vanished = carry
        begin, end = table.edges[j * steps], table.edges[(j + 1) * steps]
        if tangents.mixes:
            vectors = Scaled(vectors, shake).shaken(shake, begin / (end - begin)).matrix
        vectors, size = through(table, j * steps, vectors)
        gone, place = (size == 0) & scheme.discrete, (begin + end) / (2 * spacing)
        grown = barrier(jnp.log(jnp.where(gone, 1, size))).astype(float)
        return (
            vectors,
            binned(growth, place, grown),
            binned(spans, place, end - begin),
            jnp.where(gone, end, vanished),
        )

    def run(tally: Tally) -> Tally:
        vectors, growth = jnp.moveaxis(tally.vectors, 0, -1).astype(dtype), tally.growth.T
        start = vectors, growth, jnp.zeros(len(growth)), tally.vanished.T
        legs = (-(-table.steps // steps)).astype(np.uint32)
        vectors, growth, spans, vanished = lax.fori_loop(np.uint32(0), legs, leg, start)
        return Tally(
            jnp.moveaxis(vectors, -1, 0).astype(float), growth.T, tally.spans + spans, vanished.T
        )

    return one_kernel(run, tally)
