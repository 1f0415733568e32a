"""Lyapunov exponents as long-time averages, each run until its error meets the tolerance.

After every stage each lane is read and judged. One that is done takes no further part, and one
whose bias matters starts again with finer steps. What becomes of a lane depends only on the lanes
of its own cell, and so not on how cells are batched.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._checks import arrays_for, is_traced
from .._progress import report
from .._types import Array
from ..numerics.functions import compiled
from ..numerics.loops import select
from ..numerics.matrices import epsilon
from ..numerics.steppers import is_implicit, order_of
from ..variational.tangents import Tangents
from .estimate import SURE, Code, Estimate, History, graded, worst
from .stages import Batch, Plan, Run, run_stage
from .steps import Tally

_MOST_STRIKES = 3


class Standing(NamedTuple):
    """Where each lane stands. Its estimate is `running`, over `time`, and ends in its value."""

    slowest: Array  # as for its `Clock`
    doubt: Array  # the share of the correction for the step that counts as error
    parts: Array  # into which it cuts the orbit's steps
    stage: Array  # the next one to run
    steps: Array
    drift: Array  # the growth in half steps less that in whole ones, over the time `audited`
    audited: Array
    signs: Array  # how many stages in a row have each shown too much bias
    strikes: Array  # how often finer steps have failed to lower the bias
    rejected: Array  # the bias when the steps were last refined
    time: Array
    running: Array
    noise: Array
    bias: Array
    failure: Array  # the `Code` that has ended the run, or 0

    @property
    def value(self) -> Array:
        return self.running[..., -1]

    @property
    def error(self) -> Array:
        return arrays_for(self).hypot(self.noise, self.bias)


def _fresh(plan: Plan, tangents: Tangents) -> Standing:
    """The first steps are short enough to be stable, and to see the network change."""
    xp, clock, track = arrays_for(plan, tangents), tangents.clock(), plan.track
    zero, unknown = (
        np.zeros(len(tangents.sigma)),
        np.full((len(tangents.sigma), tangents.exponents, 64), np.nan),
    )
    stiffness = tangents.reach() * track.grip * (not is_implicit(plan.scheme.solver))
    wanted = track.pace * xp.maximum(stiffness, (not track.discrete) / clock.longest_step) / 1.5
    parts = 2 ** xp.ceil(xp.log2(xp.maximum(wanted, 1)))
    switching = (len(clock.shares) - 1) / clock.cycle * (not track.discrete)
    hopeless = ~(plan.end(0) * xp.maximum(parts / track.pace / 2, switching) <= plan.limit)
    doubt = 1.0 if clock.rough or order_of(plan.scheme.solver) < 3 else 1 / 6
    return Standing(
        *(
            zero + clock.slowest,
            zero + doubt,
            xp.where(hopeless, 1.0, parts),
            zero.astype(int),
            zero,
        ),
        *(np.zeros(unknown.shape[:2]), zero, *[zero.astype(int)] * 2, zero + np.inf),
        *(unknown[:, :1], unknown, unknown[..., 0], unknown[..., 0]),
        xp.where(hopeless, int(Code.STEP_LIMIT), 0),
    )


def _read(
    plan: Plan,
    stage: Any,
    before: Standing,
    mixes: bool,
    tallies: Any,
    steps: Any,
    audited: Any,
    alive: Any,
) -> Standing:
    """The lanes that have just run a stage, given their tallies in whole and in half steps."""
    xp, (tally, twin), track = arrays_for(plan, stage, tallies), tallies, plan.track
    window, spacing = plan.window(stage), plan.spacing(stage)
    latest = (twin.growth - tally.growth).sum(-1)
    sign = (before.doubt[:, None] * abs(latest) > audited * plan.tolerance(0.0) / 2).any(-1)
    drift, audited = (
        xp.where(stage > 0, before.drift, 0) + latest,
        (stage > 0) * before.audited + audited,
    )
    shift = drift / audited[:, None]
    running, noise = window.read(tally.growth, tally.spans)
    time = window.marks * spacing + 0 * tally.spans[..., :1]
    span = time[..., -1] - time[..., 0]
    # The orbit's share: a kept step is in fact several times better than its estimate.
    noise += 4 * epsilon() if track.discrete else track.orbit.rtol / 10 / track.pace
    # One vector can hide a slightly faster mode for about as long as it has run.
    noise = xp.where(
        span < 4 * before.slowest[:, None], np.inf, xp.hypot(noise, mixes * 0.5 / span)
    )
    # A shake that changes the growth many times over shows that rounding may have set it.
    felt = abs(shift) * xp.maximum(before.slowest[:, None], 8 * plan.spacing(0)) > 2
    unsound = mixes & felt & (abs(shift) > plan.tolerance(shift) / 10)
    gone = tally.vanished >= time[..., 0]
    after = before._replace(
        stage=0 * before.stage + stage + 1,
        steps=steps,
        drift=drift,
        audited=audited,
        signs=sign * ((stage > 0) * before.signs + 1),
        time=time,
        running=xp.where(gone[..., None], -np.inf, running + 16 / 15 * shift[..., None]),
        noise=xp.where(gone, 0.0, noise),
        bias=xp.where(gone, 0.0, xp.where(unsound, np.inf, before.doubt[:, None] * abs(shift))),
    )
    failure = xp.where(alive, (steps > plan.limit) * int(Code.STEP_LIMIT), int(Code.DIVERGED))
    return jax.tree.map(
        lambda old, new: xp.where(failure.reshape(-1, *[1] * (new.ndim - 1)) > 0, old, new),
        before,
        after,
    )._replace(failure=failure)


def _is_done(plan: Plan, standing: Standing, cells: np.ndarray) -> Array:
    """Whether each lane meets the tolerance, or surely does not matter to its cell."""
    xp, value, error = arrays_for(plan, standing), standing.value, standing.error
    owner = np.zeros(len(value), int)
    owner[cells] = np.arange(len(cells))[:, None]
    least, most = value - SURE * error, value + SURE * error
    floor = xp.where(xp.isnan(least), -np.inf, least)[cells].max(1)[owner]
    done = (error <= plan.tolerance(value)) | (most < floor)
    return (done | (floor > 0) | (most < 0) if plan.options.until_sign else done).all(-1)


def _judge(plan: Plan, standing: Standing, ran: Any, cells: np.ndarray) -> tuple[Standing, Any]:
    """With finer steps for those that ran and need them; and which lanes have more to do."""
    xp, (noise, bias) = arrays_for(plan, standing), (standing.noise, standing.bias)
    waiting = ~_is_done(plan, standing, cells) & (standing.failure == 0)
    # One stage can show a large drift by chance. Two in a row are believed, and an early new start
    # costs little. Otherwise the bias can wait until it matters beside the noise.
    early = ((standing.signs > 1) & (standing.stage <= 3))[:, None]
    tol = plan.tolerance(standing.value)
    excess = (bias / xp.where(early, tol / 2, xp.fmax(0.7 * tol, noise / 3))).max(-1)
    coarse, largest = ran & waiting & ~(excess <= 1), bias.max(-1)
    strikes = standing.strikes + (coarse & ~(largest < standing.rejected / 1.5))
    factor = xp.where(excess < 16, 2.0, 4.0)
    stuck = coarse & (
        (strikes >= _MOST_STRIKES) | (factor * standing.steps > plan.limit) | plan.track.discrete
    )
    again = coarse & ~stuck
    # A bias that finer steps do not cure says nothing about the size of the error.
    unknown = (stuck & (strikes > 0))[:, None] & (bias > 8 * noise)
    cause = xp.where(xp.isnan(largest), int(Code.NOT_FINITE), int(Code.TOLERANCE_NOT_MET))
    standing = standing._replace(
        parts=xp.where(again, factor * standing.parts, standing.parts),
        stage=xp.where(again, 0, standing.stage),
        strikes=strikes,
        rejected=xp.where(
            again, xp.nan_to_num(largest, nan=np.finfo(np.float32).max), standing.rejected
        ),
        bias=xp.where(unknown, np.inf, bias),
        failure=xp.where(stuck, cause, standing.failure),
    )
    return standing, waiting & ~stuck & ((standing.stage == 0) | (plan.options.duration is None))


class Average(NamedTuple):
    """The estimates, of shape (cells, exponents), and each cell's leading lane and its `parts`."""

    estimate: Estimate
    lane: Array
    parts: Array


def _concluded(plan: Plan, standing: Standing, cells: np.ndarray) -> Average:
    xp, value = arrays_for(plan, standing), standing.value
    lane = xp.take_along_axis(cells, value[cells, 0].argmax(1)[:, None], 1)[:, 0]
    # A lane that ran out of steps keeps the estimate that it had.
    spared = (standing.failure == int(Code.STEP_LIMIT)) & ~xp.isnan(value).any(-1)
    failure = xp.where(spared, 0, standing.failure)[cells].max(1)[:, None]
    top, error = worst(*(x[cells].swapaxes(1, 2) for x in (value, standing.error)))
    met = _is_done(plan, standing, cells)[cells].all(1)[:, None] | (error <= plan.tolerance(top))
    estimate = graded(top, error, met, xp.where(failure > int(Code.TOLERANCE_NOT_MET), failure, 0))
    running = standing.running[lane]
    history = History(standing.time[lane] + np.zeros(running.shape), running)
    return Average(
        dataclasses.replace(estimate, history=history, statistical=True), lane, standing.parts[lane]
    )


def average(plan: Plan, groups: Sequence[Tangents], cells: np.ndarray) -> Average:
    """The largest exponent of each cell. Lanes are numbered through the `groups`, and each row of
    `cells` lists the lanes of one cell, if need be with repeats."""
    if is_traced((plan, groups)):
        return _in_step(plan, groups[0])
    with np.errstate(all="ignore"):
        return _concluded(plan, _by_need(plan, groups, cells), cells)


def _stacked(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *trees)


def _take(tree: Any, lanes: np.ndarray) -> Any:
    return jax.tree.map(lambda x: x[lanes], tree)


def _put(tree: Any, lanes: np.ndarray, values: Any) -> None:
    jax.tree.map(lambda x, new: x.__setitem__(lanes, new), tree, values)


def _by_need(plan: Plan, groups: Sequence[Tangents], cells: np.ndarray) -> Standing:
    """The lanes that are furthest behind run next, packed into full blocks."""
    sizes, first = [len(group.sigma) for group in groups], groups[0]
    group_of, starts = np.repeat(np.arange(len(groups)), sizes), np.cumsum([0, *sizes])
    standing, tally = _stacked([_fresh(plan, g) for g in groups]), plan.blank(first, starts[-1])
    clocks = [group.clock() for group in groups]
    active, positions = standing.failure == 0, {0: plan.track.start}
    wide, narrow = (
        (1, 1) if is_implicit(plan.scheme.solver) else first.widths(starts[-1], plan.packed)
    )
    while active.any():
        stage = int(standing.stage[active].min())
        ran = active & (standing.stage == stage)
        keys = np.stack([group_of, standing.parts, _is_light(plan, standing)], 1)
        batches, runs, members = [], [], []
        for key in np.unique(keys[ran], axis=0):
            lanes, group = np.flatnonzero(ran & (keys == key).all(1)), int(key[0])
            padded = np.pad(lanes, (0, -len(lanes) % narrow), mode="edge")
            bulk = len(padded) // wide * wide
            blocks = [*padded[:bulk].reshape(-1, wide), *padded[bulk:].reshape(-1, narrow)]
            systems = [groups[group].take(block - starts[group]) for block in blocks]
            tallies = [plan.carried(stage, first, _take(tally, block)) for block in blocks]
            batches.append(Batch(systems, clocks[group], key[1], np.float32 if key[2] else float))
            runs.append(Run(standing.steps[lanes[0]] * (stage > 0), tallies))
            members.append(padded)
        at, alive, runs, twins, audited = run_stage(plan, stage, positions[stage], batches, runs)
        positions |= {stage + 1: at} if float(at.t) >= plan.end(stage) else {}
        lanes = np.concatenate(members)
        both = [_stacked([t for run in each for t in run.tallies]) for each in (runs, twins)]
        steps = np.repeat([run.steps for run in runs], [len(own) for own in members])
        _put(tally, lanes, both[0])
        _put(
            standing,
            lanes,
            _read(plan, stage, _take(standing, lanes), first.mixes, both, steps, audited, alive),
        )
        standing, active = _judge(plan, standing, ran, cells)
        report(_share_done(plan, standing, active))
    return standing


def _is_light(plan: Plan, standing: Standing) -> Array:
    """Which lanes take their whole steps in single precision, which is twice as fast. Rounding is
    then far below the tolerance, and it would show as bias, since half steps never do so."""
    plain = plan.scheme.solver is None and not plan.track.discrete and plan.packed
    loose = plan.tolerance(0.0) * plan.track.pace > 3e-6 * standing.parts
    brisk = standing.slowest < 4 * plan.spacing(0)  # or one direction may fall out of range
    return (standing.rejected == np.inf) & loose & brisk & plain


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

    def one_stage(carry: tuple[Standing, Array, Tally, Any, Any]) -> Any:
        before, active, tally, at, steps = carry
        stage = -eqxi.unvmap_max(-jnp.where(active, before.stage, 2**20).min())
        parts = eqxi.unvmap_max(jnp.where(active, before.parts, 1).max().astype(int)).astype(float)
        at, alive, (run,), (twin,), audited = run_stage(
            plan,
            stage,
            select(stage == 0, plan.track.start, at),
            [Batch([tangents], tangents.clock(), parts, float)],
            [Run(steps * (stage > 0), [plan.carried(stage, tangents, tally)])],
        )
        both, counts = run.tallies + twin.tallies, jnp.full(lanes, run.steps)
        after = before._replace(parts=jnp.full(lanes, parts))
        after = _read(plan, stage, after, tangents.mixes, both, counts, audited, alive)
        judged = _judge(plan, after, True, cells)
        return *select(active.any(), judged, (before, active)), run.tallies[0], at, run.steps

    standing = _fresh(plan, tangents)
    active = jnp.full(lanes, (standing.failure == 0).all())
    start = standing, active, plan.blank(tangents, lanes), plan.track.start, jnp.zeros(())
    standing = lax.while_loop(lambda carry: eqxi.unvmap_any(carry[1].any()), one_stage, start)[0]
    return _concluded(plan, standing, cells)
