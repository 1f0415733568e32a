"""One stage of an average: the orbit is streamed, and all lanes follow it.

A run goes on through stages, each a quarter longer than the last. The end of every stage is run a
second time in half steps, which measures the bias of the step.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from .._checks import arrays_for, is_traced, on_host
from ..numerics.loops import joined, persist
from ..numerics.march import Position
from ..numerics.statistics import BINS, Window, coarsened, scatter
from ..variational.tables import Cursor, Track
from ..variational.tangents import Tangents
from .estimate import Options
from .steps import Scheme, Tally, advance

_ENDS = np.array([80, 101, BINS])  # in bins, whose spacing doubles after every third stage
_STARTS = 16, 8, 6  # the transient, in bins, at the first three spacings
_WINDOWS = jax.tree.map(
    lambda *parts: np.stack(parts), *(Window.between(a, b) for a in _STARTS for b in _ENDS)
)
_STEPS_PER_BIN = 128
_SHAKE = 1e-9


class Plan(NamedTuple):
    """`tol` is the default tolerance, and `limit` the most steps for one lane. Lanes that are
    `packed` may take their whole steps in single precision."""

    track: Track
    scheme: Scheme
    options: Options
    tol: Any
    limit: Any
    packed: bool = False

    def tolerance(self, value: Any) -> Any:
        """A default tolerance is relative for exponents larger than 1."""
        return self.options.tolerance(self.tol * arrays_for(value).fmax(1, abs(value)))

    def spacing(self, stage: Any) -> Any:
        """The time between bins."""
        duration = self.options.duration
        first = _STEPS_PER_BIN * self.track.pace if duration is None else duration / 64
        return on_host(first * 2.0 ** (stage // 3))

    def end(self, stage: Any) -> Any:
        return arrays_for(stage).asarray(_ENDS)[stage % 3] * self.spacing(stage) * (stage >= 0)

    def window(self, stage: Any) -> Window:
        xp = arrays_for(stage)
        return jax.tree.map(
            lambda x: xp.asarray(x)[3 * xp.minimum(stage // 3, 2) + stage % 3], _WINDOWS
        )

    def blank(self, tangents: Tangents, lanes: int) -> Tally:
        """All lanes start alike, so that they vary together."""
        shape, count = (self.track.dimension, tangents.parts), tangents.exponents
        vector = scatter(self.track.orbit.seed, np.arange(np.prod(shape)) + 99).reshape(shape) - 0.5
        growth, spans = (np.zeros((lanes, k, BINS + 1)) for k in (count, 1))
        return Tally(vector + np.zeros((lanes, 1, 1)), growth, spans, np.full((lanes, count), -1.0))

    def carried(self, stage: Any, tangents: Tangents, tally: Tally) -> Tally:
        """What a stage takes over from the one before."""
        widen = lambda: tally._replace(growth=coarsened(tally.growth), spans=coarsened(tally.spans))  # noqa: E731
        choices = [lambda: self.blank(tangents, len(tally.vectors)), widen, lambda: tally]
        index = (stage > 0) * (1 + (stage % 3 > 0))
        return lax.switch(index, choices) if is_traced(index) else choices[index]()


class Batch(NamedTuple):
    """Blocks of lanes that cut the orbit's steps into the same `parts`, and so share tables."""

    blocks: Sequence[Tangents]
    clock: Any
    parts: Any
    dtype: Any


class Run(NamedTuple):
    """A batch's steps so far, and a tally for each of its blocks."""

    steps: Any
    tallies: list[Tally]


def _stream(
    plan: Plan,
    stage: Any,
    at: Position,
    stop: Any,
    batches: Sequence[Batch],
    runs: Any,
    shake: float,
) -> tuple[Position, Any, list[Run]]:
    """Advance the orbit and the runs to `stop`, unless it diverges or they all run out of steps."""
    track, settings = plan.track, (plan.spacing(stage), np.asarray(shake))

    def through(piece: Any, start: Any, batch: Batch, run: Run) -> Run:
        switches, parts = batch.clock if batch.clock.switches else None, on_host(batch.parts)
        capacity = track.capacity(batch.blocks[0].parts)

        def one_table(carry: Any) -> Any:
            _, cursor, (steps, tallies) = carry
            table, cursor, more = track.tabulate(piece, switches, parts, cursor, capacity)
            tallies = [
                advance(plan.scheme, block, table, tally, *settings, batch.dtype)
                for block, tally in zip(batch.blocks, tallies, strict=True)
            ]
            steps = steps + on_host(table.steps)
            return on_host(more) & (steps <= plan.limit), cursor, Run(steps, tallies)

        first = on_host(piece.alive) & (run.steps <= plan.limit), Cursor(start, np.zeros(())), run
        return persist(lambda carry: carry[0], one_table, first)[2]

    def one_piece(carry: Any) -> Any:
        at, _, runs = carry
        piece, onward = track.orbit.record(at, stop)
        runs = [through(piece, at.t, *pair) for pair in zip(batches, runs, strict=True)]
        return onward, on_host(piece.alive), runs

    def going(carry: Any) -> Any:
        at, alive, runs = carry
        wanted = functools.reduce(operator.or_, (run.steps <= plan.limit for run in runs))
        return (on_host(at.t) < stop) & alive & wanted

    return persist(going, one_piece, (at, np.True_, runs))


class Outcome(NamedTuple):
    """Of a stage: each lane's `tally` and `steps`, its `twin` in half steps, the time `audited`
    for which the two differ, and whether the orbit is `alive`."""

    tally: Tally
    twin: Tally
    steps: Any
    audited: Any
    alive: Any

    @staticmethod
    def of(runs: list[Run], twins: list[Run], audited: Any, alive: Any) -> "Outcome":
        tally, twin = (joined([t for run in each for t in run.tallies]) for each in (runs, twins))
        steps = [run.steps + np.zeros(len(t.vectors)) for run in runs for t in run.tallies]
        return Outcome(tally, twin, joined(steps), audited, alive)


def run_stage(
    plan: Plan, stage: Any, at: Position, batches: Sequence[Batch], runs: list[Run]
) -> tuple[Position, Outcome]:
    """From where the last stage left the orbit and the runs.

    On a slow network one mode can fall so far behind the others that rounding sets its size. If it
    later takes the lead, the growth found is that of the rounding. A twin that holds many modes is
    therefore shaken a little, and on a slow network it runs all the way.
    """
    xp, tangents, discrete = arrays_for(plan, stage), batches[0].blocks[0], plan.track.discrete
    begin, end = plan.end(stage - 1), plan.end(stage)
    if discrete and not tangents.mixes:
        at, alive, runs = _stream(plan, stage, at, end, batches, runs, 0.0)
        return at, Outcome.of(runs, runs, end - begin, alive)
    slow = tangents.mixes and batches[0].clock.slowest > plan.spacing(0)
    share = xp.where(stage == 0, xp.where(slow, 0.8, 0.1), xp.where(slow, 1, 0.1 * 0.87**stage))
    audited = share * (end - begin)
    fork, alive, runs = _stream(plan, stage, at, end - audited, batches, runs, 0.0)
    at, still_alive, after = _stream(plan, stage, fork, end, batches, runs, 0.0)
    halved = [
        batch._replace(parts=batch.parts * (2.0 - discrete), dtype=float) for batch in batches
    ]
    # Their steps are not counted, and they are spared if their run is over.
    counts = (xp.where(run.steps > plan.limit, np.inf, -np.inf) for run in after)
    twins = [Run(count, run.tallies) for count, run in zip(counts, runs, strict=True)]
    twins = _stream(plan, stage, fork, end, halved, twins, _SHAKE)[2]
    return at, Outcome.of(after, twins, audited, alive & still_alive)
