"""Lyapunov exponents as long-time averages, each run until its error meets the tolerance.

This decides who runs next: in Python for known values, and in a compiled loop for traced ones.
"""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._checks import is_traced
from .._progress import report
from .._types import Array
from ..numerics.functions import compiled
from ..numerics.loops import joined, select
from ..numerics.statistics import BINS
from ..numerics.steppers import is_implicit
from ..variational.tangents import Tangents
from .pieces import Pieces
from .stages import Outcome, Plan, run_stage
from .standing import Average, Standing
from .steps import Batch, Run

_BLOCKS = 4  # in one batch


def average(plan: Plan, groups: Sequence[Tangents], cells: np.ndarray) -> Average:
    """The largest exponent of each cell. Lanes are numbered through the `groups`, and each row of
    `cells` lists the lanes of one cell, if need be with repeats."""
    if is_traced((plan, groups)):
        return _in_step(plan, groups[0])
    with np.errstate(all="ignore"), contextlib.closing(Pieces(plan, groups[0])) as pieces:
        return _by_need(plan, pieces, groups, cells).concluded(plan, cells)


def _take(tree: Any, lanes: Any) -> Any:
    return jax.tree.map(lambda x: x[lanes], tree)


def _put(tree: Any, lanes: np.ndarray, values: Any) -> None:
    jax.tree.map(lambda x, new: x.__setitem__(lanes, new), tree, values)


def _by_need(plan: Plan, pieces: Pieces, groups: Sequence[Tangents], cells: np.ndarray) -> Standing:
    """The lanes that are furthest behind run next, packed into full blocks. Those that start
    again late wait for one another, since each new start streams the orbit anew."""
    sizes, first = [len(group.sigma) for group in groups], groups[0]
    group_of, starts = np.repeat(np.arange(len(groups)), sizes), np.cumsum([0, *sizes])
    standing = joined([Standing.fresh(plan, group) for group in groups])
    tally, spans = plan.blank(first, starts[-1]).tally, np.zeros((starts[-1], BINS + 1))
    mates = np.concatenate([start + g.mates() for start, g in zip(starts, groups, strict=False)])
    apart = mates - np.arange(starts[-1])
    clocks = [group.switches() for group in groups]
    active, positions = standing.failure == 0, {0: plan.track.start}
    wide, narrow = first.widths(starts[-1], plan.packed)
    if is_implicit(plan.scheme.solver):  # which factorises a matrix of all that it advances
        wide = narrow = 1
    may_be_light = plan.packed and plan.scheme.solver is None and not plan.track.discrete
    while active.any():
        ran = active & (standing.lap == standing.lap[active].min())
        stage = int(standing.stage[ran].min())
        ran &= standing.stage == stage
        keys = np.stack([group_of, standing.parts, may_be_light & _is_light(plan, standing)], 1)
        batches, runs, members = [], [], []
        for key in np.unique(keys[ran], axis=0):
            alike, group = np.flatnonzero(ran & (keys == key).all(1)), int(key[0])
            # Lanes whose mates have left go last, so that no two mates fall into different batches.
            alike = alike[np.argsort(~np.isin(mates[alike], alike), kind="stable")]
            light = np.bool_(key[2]) if may_be_light else None
            for lanes in np.split(alike, range(_BLOCKS * wide, len(alike), _BLOCKS * wide)):
                width = int(wide if len(lanes) > _BLOCKS * narrow else narrow)
                padded = lanes.take(range(_BLOCKS * width), mode="clip")
                tangents = groups[group].take(padded - starts[group])
                blocks = np.int32(-(-len(lanes) // width))
                batches.append(Batch(tangents, width, blocks, clocks[group], key[1], light))
                run = Run(standing.steps[lanes[0]], spans[lanes[0]], _take(tally, padded))
                runs.append(plan.carried(stage, first, run))
                members.append(lanes)
        record = functools.partial(pieces.record, stage)
        at, outcomes = run_stage(plan, record, stage, positions[stage], batches, runs)
        positions |= {stage + 1: at} if float(at.t) >= plan.end(stage) else {}
        for lanes, (run, drift, *rest) in zip(members, outcomes, strict=True):
            run = run._replace(tally=_take(run.tally, slice(len(lanes))))
            _put((tally, spans), lanes, (run.tally, run.spans))
            beside = np.arange(len(lanes)) + np.isin(mates[lanes], lanes) * apart[lanes]
            outcome = Outcome(run, drift[: len(lanes)], *rest).pooled(stage, beside)
            _put(standing, lanes, _take(standing, lanes).after(plan, stage, outcome, first.mixes))
        standing, active = standing.judged(plan, ran, cells)
        report(_share_done(plan, standing, active))
    return standing


def _is_light(plan: Plan, standing: Standing) -> Array:
    """Which lanes take their whole steps in single precision, which is twice as fast. Rounding is
    then far below the tolerance, and it would show as bias, since half steps never do so."""
    loose = plan.tolerance(0.0) * plan.track.pace > 3e-6 * standing.parts
    brisk = standing.slowest < 4 * plan.spacing(0)  # or one direction may fall out of range
    return (standing.rejected == np.inf) & loose & brisk


def _share_done(plan: Plan, standing: Standing, active: Any) -> float:
    """A guess, on the rule that an error falls with the square root of the steps."""
    shortfall = np.nan_to_num((standing.error / plan.tolerance(standing.value)).max(-1), nan=1e3)
    needed = np.clip(standing.steps * shortfall**2, 1.25 * standing.steps + 1, plan.limit)
    return float(standing.steps.sum() / (np.where(active, needed, standing.steps).sum() + 1))


@compiled
def _in_step(plan: Plan, tangents: Tangents) -> Average:
    """One traced cell, whose lanes all run until the last is done. Under `vmap` all cells take the
    same stages and steps, and so still share the orbit."""
    lanes = len(tangents.sigma)
    cells = np.arange(lanes)[None]

    def one_stage(carry: tuple[Standing, Array, Run, Any]) -> Any:
        before, active, run, at = carry
        stage = -eqxi.unvmap_max(-jnp.where(active, before.stage, 2**20).min())
        parts = eqxi.unvmap_max(jnp.where(active, before.parts, 1).max().astype(int)).astype(float)
        batch = Batch(tangents, lanes, np.int32(1), tangents.switches(), parts, None)
        at, run = select(stage == 0, plan.track.start, at), plan.carried(stage, tangents, run)
        at, (outcome,) = run_stage(plan, plan.record, stage, at, [batch], [run])
        after = before._replace(parts=jnp.full(lanes, parts))
        after = after.after(plan, stage, outcome.pooled(stage, tangents.mates()), tangents.mixes)
        judged = select(active.any(), after.judged(plan, True, cells), (before, active))
        return *judged, outcome.run, at

    standing = Standing.fresh(plan, tangents)
    active = jnp.full(lanes, (standing.failure == 0).all())
    start = standing, active, plan.blank(tangents, lanes), plan.track.start
    standing = lax.while_loop(lambda carry: eqxi.unvmap_any(carry[1].any()), one_stage, start)[0]
    return standing.concluded(plan, cells)
