"""One stage of an average: the orbit is streamed, and all lanes follow it.

A run goes on through stages, each a quarter longer than the last. The end of every stage is run a
second time in half steps, which measures the bias of the step.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from .._checks import arrays_for, is_traced, on_host
from ..numerics.loops import persist, select
from ..numerics.march import Position
from ..numerics.statistics import BINS, Window, coarsened, scatter
from ..variational.tables import Cursor, Piece, Track
from ..variational.tangents import Tangents
from .estimate import Options
from .steps import Batch, Run, Scheme, Tally, advance

_ENDS = np.array([80, 101, BINS])  # in bins, whose spacing doubles after every third stage
FIRST_TRANSIENT = 16
# At the first few spacings: the transient, in bins, and the share of each end that is tapered.
_SHAPES = (FIRST_TRANSIENT, 1 / 8), (8, 1 / 8), (6, 1 / 8), (4, 1 / 16), (2, 1 / 32)
_WINDOWS = jax.tree.map(
    lambda *parts: np.stack(parts),
    *(Window.between(a, b, edge) for a, edge in _SHAPES for b in _ENDS),
)
_STEPS_PER_BIN = 128
Record = Callable[[Position, Any], tuple[Piece, Position]]


def bins_until(stage: Any) -> Any:
    return arrays_for(stage).asarray(_ENDS)[stage % 3]


def window_of(stage: Any) -> Window:
    xp = arrays_for(stage)
    index = 3 * xp.minimum(stage // 3, len(_SHAPES) - 1) + stage % 3
    return jax.tree.map(lambda x: xp.asarray(x)[index], _WINDOWS)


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
        return self.options.tolerance(self.tol, value)

    def spacing(self, stage: Any) -> Any:
        """The time between bins."""
        duration = self.options.duration
        first = _STEPS_PER_BIN * self.track.pace if duration is None else duration / 64
        return on_host(first * 2.0 ** (stage // 3))

    def end(self, stage: Any) -> Any:
        return bins_until(stage) * self.spacing(stage) * (stage >= 0)

    def audited(self, stage: Any, tangents: Tangents) -> Any:
        """The time at the end of a stage for which a twin runs too."""
        xp, slow = (
            arrays_for(self, stage),
            tangents.mixes and tangents.clock().slowest > self.spacing(0),
        )
        share = xp.where(stage == 0, xp.where(slow, 0.8, 0.1), xp.where(slow, 1, 0.1 * 0.87**stage))
        wanted = not self.track.discrete or tangents.mixes or stage == 0
        return share * (self.end(stage) - self.end(stage - 1)) * wanted

    def record(self, at: Position, stop: Any) -> tuple[Piece, Position]:
        return self.track.orbit.record(at, stop, self.track.orbit.room)

    def blank(self, tangents: Tangents, lanes: int) -> Run:
        """All lanes start alike, so that they vary together."""
        shape, count = (self.track.dimension, tangents.parts), tangents.exponents
        vector = scatter(self.track.orbit.seed, np.arange(np.prod(shape)) + 99).reshape(shape) - 0.5
        growth, vanished = np.zeros((lanes, count, BINS + 1)), np.full((lanes, count), -1.0)
        tally = Tally(vector + np.zeros((lanes, 1, 1)), growth, vanished)
        return Run(np.zeros(()), np.zeros(BINS + 1), tally)

    def carried(self, stage: Any, tangents: Tangents, run: Run) -> Run:
        """What a stage takes over from the one before."""

        def widened() -> Run:
            tally = run.tally._replace(growth=coarsened(run.tally.growth))
            return Run(run.steps, coarsened(run.spans), tally)

        choices = [lambda: self.blank(tangents, len(run.tally.vectors)), widened, lambda: run]
        index = (stage > 0) * (1 + (stage % 3 > 0))
        return lax.switch(index, choices) if is_traced(index) else choices[index]()


def _stream(
    plan: Plan,
    record: Record,
    stage: Any,
    at: Position,
    stop: Any,
    batches: Sequence[Batch],
    runs: Any,
) -> tuple[Position, Any, list[Run]]:
    """Advance the orbit and the runs to `stop`, unless it fails or they all run out of steps."""
    track, limits = plan.track, (plan.spacing(stage), plan.limit)

    def through(piece: Any, start: Any, batch: Batch, run: Run) -> Run:
        def onward(carry: Any) -> Any:
            return advance(plan.scheme, track, piece, batch, *carry[:2], limits)

        return persist(lambda c: c[2], onward, (run, Cursor(start, np.zeros(())), np.True_))[0]

    def one_piece(carry: Any) -> Any:
        at, _, runs = carry
        piece, onward = record(at, stop)
        runs = [through(piece, at.t, *pair) for pair in zip(batches, runs, strict=True)]
        return onward, on_host(piece.fault), runs

    def going(carry: Any) -> Any:
        at, fault, runs = carry
        wanted = (on_host(run.steps) <= plan.limit for run in runs)
        return (on_host(at.t) < stop) & (fault == 0) & functools.reduce(operator.or_, wanted)

    return persist(going, one_piece, (at, np.zeros((), int), runs))


class Outcome(NamedTuple):
    """Of a stage: a batch's `run`, the `drift` by which each lane grew more in half steps, the time
    `audited` for which it took those, and any `fault` of the orbit."""

    run: Run
    drift: Any
    audited: Any
    fault: Any

    def pooled(self, stage: Any, mates: np.ndarray) -> "Outcome":
        """With the mean of each lane and its mate, which has less noise than either, and lacks the
        bias of taking the larger. The node may hide a clock, so as their gap rises above its noise
        they keep more of it, as in a James-Stein estimate."""
        if (mates == np.arange(len(mates))).all():
            return self
        xp, (_, spans, tally) = arrays_for(self, stage), self.run
        gap, noise = window_of(stage).read(tally.growth - tally.growth[mates], spans)
        share = xp.minimum(xp.nan_to_num((1.5 * noise / gap[..., -1]) ** 2), 1) / 2
        pulled = tally.growth + share[..., None] * (tally.growth[mates] - tally.growth)
        growth = xp.where(share[..., None] > 0, pulled, tally.growth)
        drift = xp.where(
            share > 0, self.drift + share * (self.drift[mates] - self.drift), self.drift
        )
        return self._replace(
            run=self.run._replace(tally=tally._replace(growth=growth)), drift=drift
        )


def run_stage(
    plan: Plan, record: Record, stage: Any, at: Position, batches: Sequence[Batch], runs: list[Run]
) -> tuple[Position, list[Outcome]]:
    """From where the last stage left the orbit and the runs.

    On a slow network one mode can fall so far behind the others that rounding sets its size. If it
    later takes the lead, the growth found is that of the rounding. A twin that holds many modes is
    therefore shaken a little, and on a slow network it runs all the way. The twin of a map sees the
    orbit slightly shaken.
    """
    xp, discrete = arrays_for(plan, stage), plan.track.discrete
    end, audited = plan.end(stage), plan.audited(stage, batches[0].tangents)

    def part(carry: Any) -> Any:
        """Up to the fork; then the twins; then the runs themselves."""
        count, at, fault, runs, twins = carry
        twin = count == 1
        finer = [
            b._replace(
                parts=on_host(b.parts * (1 + twin * (not discrete))),
                light=b.light and ~twin,
                twin=on_host(twin),
            )
            for b in batches
        ]
        # A twin's steps are not counted, and it is spared if its run is over.
        spared = [r._replace(steps=xp.where(r.steps > plan.limit, np.inf, -1e15)) for r in runs]
        stop = end - audited * (count == 0)
        after, met, done = _stream(plan, record, stage, at, stop, finer, select(twin, spared, runs))
        at, runs, twins = select(twin, (at, runs, done), (after, done, twins))
        return count + 1, at, xp.where(fault > 0, fault, met), *jax.tree.map(on_host, (runs, twins))

    start = xp.zeros((), int), at, xp.zeros((), int), runs, runs
    _, at, fault, runs, twins = persist(lambda carry: carry[0] < 3, part, start)
    return at, [
        Outcome(run, (twin.tally.growth - run.tally.growth).sum(-1), audited, fault)
        for run, twin in zip(runs, twins, strict=True)
    ]
