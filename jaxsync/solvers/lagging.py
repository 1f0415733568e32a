"""The exponent of a system with a delay, as a long-time average.

A block of lanes runs through the same stages as any average. A twin runs in steps twice as long,
and the gap between the two shows the bias. Both may pass over a thin layer
alike, so the twin also counts what it overlooks. The twin of a map is shaken more, which shows
whether rounding matters.
"""

import dataclasses
import operator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from .._checks import arrays_for, is_traced, on_host
from .._progress import report
from ..numerics.codes import Code
from ..numerics.functions import compiled
from ..numerics.loops import persist, select
from ..numerics.matrices import epsilon
from ..numerics.statistics import MARKS, coarsened
from ..variational.lagged import Lagged
from .estimate import SURE, Estimate, History, graded, worst
from .lagged_runs import Task, begun, continued
from .stages import bins_until, window_of

WIDTH = 48
_ATTEMPTS = 4
_MOST_NUMBERS = 2**27  # in the past of one block


class _Found(NamedTuple):
    """For each lane, after so many `attempts`. If it wants a step that is some levels `finer`, it
    must start again."""

    running: Any
    time: Any
    error: Any
    failure: Any
    finer: Any
    level: Any
    attempts: Any

    @staticmethod
    def blank(level: Any) -> "_Found":
        zero, unknown = 0 * level, np.full((len(level), MARKS), np.nan)
        return _Found(unknown, unknown, zero + np.inf, zero.astype(int), zero, level, zero)

    def where(self, own: Any, other: "_Found") -> "_Found":
        xp = arrays_for(self, own, other)
        return jax.tree.map(lambda new, old: xp.where(own, new.T, old.T).T, self, other)


def _doubt(system: Lagged) -> float:
    """The share of the gap to the twin that counts as error. With corners the order is low."""
    if system.discrete:
        return 0.0
    return 1.0 if system.clock.rough or system.state.model.has_corners() else 1 / 8


def _judged(
    task: Task, found: _Found, stage: Any, h: Any, spacing: Any, runs: Any
) -> tuple[_Found, Any]:
    """After a stage; and whether each lane need not go on."""
    (system, options, _), window, xp = task, window_of(stage), arrays_for(task, stage, runs)
    readings = (window.read(on_host(run.growth), on_host(run.spans)) for run in runs)
    (running, noise), (twin, twin_noise) = readings
    time, value, doubt = window.marks * spacing, running[:, -1], _doubt(system)
    # A mode that is faster by δ can hide for a while, and bends the growth by δ² × time.
    length, steps = time[-1] - time[0], on_host(runs[0].at.steps)
    hidden = xp.minimum(0.5 / length, xp.sqrt(noise / length)) + 64 * epsilon() * system.speed()
    brief = (length < 4 * xp.maximum(system.clock.slowest, system.delay)) | (steps < 256)
    gap, tol = value - twin[:, -1], options.tolerance(task.tol, value)
    unseen = 0 if runs[1].layers is None else runs[1].layers.bias(h)
    bias = doubt * abs(gap) + unseen
    error = xp.where(brief, np.inf, xp.sqrt(noise**2 + hidden**2 + bias**2))
    done = (error <= tol) | (options.until_sign & (abs(value) > SURE * error))
    # What is surely not noise is corrected for, by the order of the method.
    sure = xp.maximum(abs(gap) - 3 * xp.hypot(noise, twin_noise), 0)
    running = running + (xp.sign(gap) * sure * (doubt == 1 / 8) / 15)[:, None]
    allowed = tol / 2 if options.duration is None else xp.maximum(tol / 2, noise)
    excess = (doubt * sure + unseen) / allowed
    # A long transient parts the twins too, so each new attempt runs longer before it gives up.
    # One of a fixed duration cannot, and is refined only once.
    ripe = (found.attempts == 0) | (stage >= 3 * found.attempts + 3)
    coarse, lost = (excess > 1) & ~done & ripe, ~xp.isfinite(gap)
    finer = xp.where(coarse, xp.clip(xp.ceil(xp.log2(excess) / 2), 2, 6), 4 * lost)
    finer = finer * (found.attempts < _ATTEMPTS - 1) * (not system.discrete)
    shaken = system.discrete & (sure > 0.01 + 3 * noise) & (stage >= 6)
    # If the state is sound, a map's vector has vanished, and a flow's has overflowed.
    states = xp.vstack([row for run in runs for row in run.at.y[0]])
    cause = int(Code.ROUNDING if system.discrete else Code.NOT_FINITE)
    cause = xp.where((abs(states) < 1e30).all(0), cause, int(Code.DIVERGED))
    failure = xp.where(lost | shaken, cause, 0)
    done &= ~(system.discrete & (sure > 0.01 + 3 * noise))
    latest = _Found(running, time + 0 * found.level[:, None], error, failure, finer, *found[-2:])
    spent = on_host(runs[0].at.past.is_full()) | (steps > task.limit)
    latest = select(spent, found._replace(failure=0 * failure + int(Code.STEP_LIMIT)), latest)
    return latest, done | coarse | (latest.failure > 0) | (options.duration is not None)


def _attempt(task: Task, level: Any, before: _Found) -> _Found:
    """Each lane's result is that of the stage in which it was done, whatever the others need."""
    system, h, xp, lanes = task.system, task.step(level), arrays_for(task, level), len(before.level)
    blank = _Found.blank(xp.zeros(lanes) + level)._replace(attempts=before.attempts)
    # Where all the gap counts, the twin must be as sure as the run itself.
    share = 1.0 if _doubt(system) == 1 else 0.25
    twins = (False, h, 1.0), (True, h * (2 - system.discrete), share)

    def one_stage(carry: Any) -> Any:
        stage, runs, found, active = carry
        spacing, onward = task.spacing(h) * 2.0 ** (stage // 3), []
        for run, (twin, step, part) in zip(runs, twins, strict=True):
            bins = [on_host(run.growth), on_host(run.spans)]
            bins = select((stage > 0) & (stage % 3 == 0), list(map(coarsened, bins)), bins)
            run, stop = run._replace(growth=bins[0], spans=bins[1]), bins_until(stage) * spacing
            onward.append(continued(task, run, twin, step, spacing * part, stop * part))
        latest, over = _judged(task, found, stage, h, spacing, onward)
        return stage + 1, onward, latest.where(active, found), active & ~over

    if (room := task.room(h)) * 4 * system.size * lanes > _MOST_NUMBERS:
        found = blank._replace(failure=blank.failure + int(Code.STEP_LIMIT))
    else:
        start = xp.zeros((), int), [begun(system, room)] * 2, blank, xp.ones(lanes, bool)
        found = persist(lambda carry: carry[3].any(), one_stage, start)[2]
    # An attempt that ran out of steps at once leaves the last one standing.
    empty = (found.failure == int(Code.STEP_LIMIT)) & xp.isnan(found.running[:, -1])
    found = before._replace(finer=0 * before.finer).where(empty & (before.attempts > 0), found)
    return found._replace(attempts=before.attempts + 1)


def _by_need(task: Task, packed: bool) -> _Found:
    """Lanes with the same step run together, the coarsest first."""
    found = jax.tree.map(np.array, _Found.blank(task.first_level()))
    lanes, waiting = len(found.level), np.ones(len(found.level), bool)
    width = 1 if task.system.tangents.parts > 64 else WIDTH if packed or lanes > 2 else lanes
    while waiting.any():
        level = (found.level + found.finer)[waiting].min()
        own = np.flatnonzero(waiting & (found.level + found.finer == level))[:width]
        padded = np.resize(own, width)
        new = _attempt(task.take(padded), level, jax.tree.map(operator.itemgetter(padded), found))
        for whole, part in zip(found, new, strict=True):
            whole[own] = part[: len(own)]
        waiting[own] = found.finer[own] > 0
        report(1 - waiting.mean())
    return found


@compiled
def _in_step(task: Task) -> _Found:
    """Traced lanes all take the finest step that any needs."""
    return lax.while_loop(
        lambda found: (found.finer + (found.attempts == 0)).any(),
        lambda found: _attempt(task, (found.level + found.finer).max(), found),
        _Found.blank(task.first_level()),
    )


class Lagging(NamedTuple):
    """The estimate for each cell, and its leading lane with that lane's `level`."""

    estimate: Estimate
    lane: Any
    level: Any


def lagged_average(task: Task, cells: int, packed: bool = False) -> Lagging:
    """The largest exponent of each cell, whose lanes lie side by side. Those that are `packed`
    run in full blocks, so that their rounding does not depend on how many there are."""
    with np.errstate(all="ignore"):
        found = _in_step(task) if is_traced(task) else _by_need(task, packed)
        xp, options = arrays_for(found), task.options
        values, errors = (x.reshape(cells, -1) for x in (found.running[:, -1], found.error))
        lane = np.arange(cells) * values.shape[1] + values.argmax(1)
        spared = (found.failure == int(Code.STEP_LIMIT)) & ~xp.isnan(values.ravel())
        failure = xp.where(spared, 0, found.failure).reshape(cells, -1).max(1)
        value, error = worst(values, errors)
        met = error <= options.tolerance(task.tol, value)
        met |= options.until_sign & (
            (values > SURE * errors).any(1) | (values < -SURE * errors).all(1)
        )
    history = History(found.time[lane], found.running[lane])
    estimate = dataclasses.replace(
        graded(value, error, met, failure), history=history, statistical=True
    )
    return Lagging(estimate, lane, found.level[lane])
