"""Lyapunov exponents as long-time averages, run until their standard error meets a tolerance.

Time is cut into ever longer rounds of equal bins. Only the latest round counts; all before it is
transient, for the orbit and the tangent vectors alike.
"""

import dataclasses
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._types import Array
from ..models.model import Model
from ..models.orbit import probe
from ..numerics.loops import loop, one_kernel, select, with_gradient
from ..numerics.matrices import epsilon
from ..numerics.statistics import BINS, running_mean, standard_error
from .estimate import Code, Estimate, History, Options, graded, worst
from .tangent import VANISHED, Run, Tangents

_STEPS_PER_ANCHOR = 12
_ANCHORS_PER_BIN = 16
_MAP_STEPS_PER_BIN = 64


class Job(NamedTuple):
    """`tol` is the default tolerance, which applies relative to exponents larger than 1.

    `period`, if positive, is that of any regular variation, and `pace`, if given, is a time step
    to use in place of the orbit's own.
    """

    model: Model
    net: Any
    sigma: Any
    options: Options
    tol: float
    period: Any = 0.0
    pace: Any = None
    idle: tuple[int, ...] = ()
    regular: bool = True  # false if the orbit may be chaotic


class _Window(NamedTuple):
    start: Run
    width: Array
    rates: Array
    error: Array
    spacing: Array
    before: tuple[Run, Array]  # the start and the width of the round that led up to it


class _State(NamedTuple):
    rounds: Any
    run: Run
    width: Array
    last: _Window
    auditing: Any
    going: Any
    before: tuple[Run, Array]


def _rates(
    tangents: Tangents,
    run: Run,
    width: Array,
    limit: Any,
    reverse: bool = False,
    through_anchors: bool = False,
    shake: Any = None,
) -> tuple[Run, Array]:
    """The growth rates between the averages of the log-norm over consecutive bins.

    Those that were not reached within `limit` steps are NaN.
    """
    stride = tangents.stepper(reverse, through_anchors)

    def one_bin(run: Run, end: Array) -> tuple[Run, tuple[Array, Array]]:
        def advance(carry: tuple[Run, Array, Array]) -> tuple[Run, Array, Array]:
            run, level, area = carry
            after, growth = stride(run if shake is None else tangents.shaken(run, shake), end)
            return after, level + growth, area + (level + growth / 2) * (after.at.t - run.at.t)

        def going(carry: tuple[Run, Array, Array]) -> Array:
            run = carry[0]
            return (run.at.t < end) & (run.at.steps < limit) & tangents.is_alive(run)

        def fill(carry: Any) -> Any:
            return loop(going, advance, carry, reverse=reverse)

        start = run, jnp.zeros(tangents.count), jnp.zeros(tangents.count)
        run, level, area = fill(start) if reverse else one_kernel(fill, start)
        return run, (level, area / width)

    ends = run.at.t + width * jnp.arange(1.0, BINS + 2)
    run, (levels, means) = lax.scan(jax.checkpoint(one_bin) if reverse else one_bin, run, ends)
    rates = (levels[:-1] - means[:-1] + means[1:]) / width
    return run, jnp.where((run.at.t >= ends[1:])[:, None], rates, jnp.nan)


def _prepare(job: Job) -> tuple[Tangents, Run, Array]:
    """The tangent system, its initial state, and the width of the shortest useful bin."""
    model, options = job.model, job.options
    keys = jax.random.split(jax.random.key(options.seed), 3)
    x = model._start() * (1 - 1e-9 * jax.random.uniform(keys[0], (model.dimension,)))
    # A spectrum is held tighter, since its sum is often known exactly.
    finer = 300 if job.net is None else 50
    rtol = jnp.clip(options.tolerance(job.tol) / finer, max(1e-12, 64 * epsilon()), 1e-4)
    if model.discrete:
        spacing, width = jnp.ones(()), jnp.asarray(float(_MAP_STEPS_PER_BIN))
    else:
        pace = job.pace
        if pace is None:
            times = probe(model, 0.0, x, options.solver, rtol)[0]
            pace = (times[-1] - times[len(times) // 2]) / (len(times) // 2)
            pace = jnp.where((pace > 0) & (pace < 1e5), pace, 0.1)
        # Each seed spaces its anchors differently, and so has its own orbit even from x0 = 0.
        spacing = _STEPS_PER_ANCHOR * pace * jax.random.uniform(keys[1], minval=0.95, maxval=1.05)
        width = _ANCHORS_PER_BIN * spacing
    tangents = Tangents(model, job.net, job.sigma, options.solver, rtol, spacing, job.idle)
    return tangents, tangents.start(x, keys[2]), width


def _value(rates: Array, job: Job) -> Array:
    value = running_mean(rates)[-1]
    vanished = job.model.discrete & (value < 0.999 * jnp.log(VANISHED))
    return jnp.where(vanished, -jnp.inf, value)


def _tolerance(job: Job, value: Array) -> Array:
    return job.options.tolerance(job.tol * jnp.maximum(1, jnp.abs(value)))


def _error(tangents: Tangents, rates: Array, steps: Array, width: Array) -> Array:
    span = width * (BINS + 1)
    # The integrator's share: a kept step is in fact several times better than its estimate.
    per_step = 4 * epsilon() if tangents.model.discrete else tangents.rtol / 10
    error = standard_error(rates) + per_step * steps / span
    # A whole network can hide a slightly faster mode for about this long.
    return jnp.hypot(error, 0.5 / span) if tangents.is_whole else error


def _audited(state: _State, shaken_rates: Array) -> _State:
    """After the start of the last window has been run again with the vector slightly shaken.

    On a slow network one mode can fall so far behind the others that the integrator's own error
    sets its size. If it later takes the lead, the growth found is that of the error.
    """
    last = state.last
    change = jnp.nan_to_num(jnp.abs(jnp.nanmean(shaken_rates - last.rates, 0)))
    error = jnp.where(change > 8 * last.error, jnp.inf, jnp.hypot(last.error, change))
    return state._replace(last=last._replace(error=error), going=False)


def _converge(job: Job, only_worst: bool) -> tuple[Array, tuple[_Window, Array, Array]]:
    tangents, run, shortest = _prepare(job)
    options, discrete = job.options, job.model.discrete
    size = job.model.dimension * tangents.columns
    limit = options.limit(max(50_000, min(2e8 if discrete else 2e7, 1e9 // size)))

    def aligned(width: Array) -> Array:
        """Whole periods to a bin, so that a periodic variation cancels exactly."""
        whole = (job.period > 0) & (width >= job.period)
        width = jnp.where(whole, jnp.floor(width / job.period) * job.period, width)
        return jnp.maximum(jnp.round(width), 1) if discrete else width

    if options.duration is not None:
        shortest = options.duration / (BINS + 1)
    first = shortest if options.duration is not None else jnp.maximum(shortest, job.period)

    def one_round(state: _State) -> _State:
        index, run, width, last, auditing, _, _ = state
        if tangents.is_whole:
            run, width = select(auditing, (last.start, last.width), (run, width))
            most = jnp.where(
                auditing, run.at.steps + (state.run.at.steps - run.at.steps) // 8, limit
            )
            after, rates = _rates(tangents, run, width, most, shake=auditing * tangents.rtol / 4)
        else:
            after, rates = _rates(tangents, run, width, limit)
        steps, value = after.at.steps - run.at.steps, _value(rates, job)
        error = _error(tangents, rates, steps, width)
        jump = jnp.abs(value - _value(last.rates, job))
        error = jnp.where((index > 1) & (jump > 4 * jnp.hypot(error, last.error)), jump, error)
        error = jnp.where(value == -jnp.inf, 0.0, error)
        finished = jnp.isfinite(rates).all()
        top, spread = worst(value, error) if only_worst else (value, error)
        shortfall = (spread / _tolerance(job, top)).max()
        factor = jnp.clip(2 ** (jnp.ceil(2 * jnp.log2(1.2 * shortfall**2)) / 2), 2, 8)
        affordable = width * 0.8 * (limit - after.at.steps) / steps
        width_next = aligned(jnp.minimum(jnp.where(index == 0, first, factor * width), affordable))
        more = (shortfall > 1) & (affordable > 1.5 * width) & (options.duration is None)
        more = finished & (more | (index == 0))
        kept = select(
            finished & (index > 0),
            _Window(run, width, rates, error, tangents.spacing, state.before),
            last,
        )
        onward = _State(
            index + 1, after, width_next, kept, ~more, more | tangents.is_whole, (run, width)
        )
        return select(auditing, _audited(state, rates), onward) if tangents.is_whole else onward

    nothing = jnp.full((BINS, tangents.count), jnp.nan)
    warm_up = jnp.ceil(shortest / 4) if discrete else shortest / 4
    start = _State(
        0,
        run,
        warm_up,
        _Window(run, warm_up, nothing, nothing[0], tangents.spacing, (run, warm_up)),
        False,
        True,
        (run, warm_up),
    )
    _, run, _, last, *_ = loop(lambda state: state.going, one_round, start)
    failure = jnp.where(jnp.isnan(last.rates).any(), int(Code.STEP_LIMIT), 0)
    failure = jnp.where(tangents.is_alive(run), failure, int(Code.DIVERGED))
    # A window that holds no whole period has not seen all of the network.
    error: Array = jnp.where(last.width * BINS < job.period, jnp.inf, last.error)
    value = _value(last.rates, job)
    value, error = worst(value, error) if only_worst else (value, error)
    return value, (last, error, failure)


def _jacobian(moving: Job, fixed: tuple[Job, Any], only_worst: bool) -> Job:
    """The derivative through the last two rounds. By the parameters of a chaotic node it
    would be that of one orbit, which grows without bound, so it is NaN."""
    rest, (window, _, _) = fixed
    job = eqx.combine(lax.stop_gradient(moving), rest)
    # The spacing as it was, to the last bit, or a chaotic orbit would be another one.
    tangents = dataclasses.replace(_prepare(job)[0], spacing=window.spacing)

    def value(part: Job, through_anchors: bool) -> Array:
        current = eqx.combine(part, job)
        system = dataclasses.replace(
            tangents, model=current.model, net=current.net, sigma=current.sigma
        )

        def one_round(run: Run, width: Any) -> tuple[Run, Array]:
            return _rates(system, run, width, jnp.inf, True, through_anchors)

        rates = lax.scan(one_round, window.before[0], jnp.array([window.before[1], window.width]))[
            1
        ][1]
        return _value(rates, job).max() if only_worst else _value(rates, job)

    blank = jax.tree.map(lambda _: None, moving)
    slopes = moving._replace(model=blank.model)
    timing = [getattr(moving.net, name, None) for name in ("cycle", "durations")]
    if not job.regular and jax.tree.leaves(timing):
        warnings.warn(
            "If this node is chaotic, a derivative in any direction that changes the network's "
            "period is mostly noise; compare Γ at well separated periods instead. Moving a switch "
            "within a fixed period is fine.",
            stacklevel=2,
        )
    if jax.tree.leaves(slopes):
        slopes = jax.jacrev(lambda part: value(part, False))(slopes)
    if not jax.tree.leaves(moving.model):
        return slopes
    own = jax.jacrev(lambda part: value(part, True))(blank._replace(model=moving.model)).model
    top, (_, error, _) = _converge(job._replace(net=None), True)
    chaotic = ~(top <= 4 * error + 1e-6)
    guarded = jax.tree.map(lambda s: jnp.where(chaotic, jnp.nan, s), own)
    # The orbit does not depend on h.
    return slopes._replace(
        model=eqx.tree_at(lambda m: m.h, guarded, own.h, is_leaf=lambda x: x is None)
    )


def average(job: Job, only_worst: bool) -> Estimate:
    """The exponent of each mode, or with `only_worst` the largest."""
    job = job._replace(period=lax.stop_gradient(job.period), pace=lax.stop_gradient(job.pace))
    value, (window, error, failure) = with_gradient(
        lambda job: _converge(job, only_worst),
        lambda moving, fixed: _jacobian(moving, fixed, only_worst),
        job,
    )
    running = running_mean(window.rates).T
    if only_worst:
        running = running[jnp.argmax(running[:, -1])]
    times = window.start.at.t + window.width * jnp.arange(2.0, BINS + 2)
    history = History(jnp.broadcast_to(times, running.shape), running)
    estimate = graded(value, error, _tolerance(job, value), failure)
    return Estimate(estimate.value, estimate.error, estimate.code, "", history, True)
