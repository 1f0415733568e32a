"""The gradient of the exponent of a system with a delay."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._checks import arrays_for, on_host
from .._types import Array
from ..numerics.functions import compiled
from ..numerics.loops import repeat
from ..numerics.matrices import epsilon
from ..numerics.statistics import taper
from ..variational.lagged import Lagged, Moment
from .lagged_runs import Task, begun, continued
from .slopes import over_windows


def _barred(system: Lagged, start: Moment, end: Moment) -> Any:
    """A term whose slope is NaN by all inputs to which the steps do not carry a derivative."""
    model, clock, inputs = system.state.model, system.clock, []
    if system.discrete:  # whose times are whole numbers
        inputs += [system.delay, clock.shares]
    if system.discrete or clock.interval is not None or not model.is_autonomous():
        inputs += [clock.cycle, clock.interval]  # since a second clock would not stretch
    term = np.nan * sum(jnp.sum(x) for x in jax.tree.leaves(inputs))
    if system.discrete or not model.has_corners():
        return term
    # Where a moving state meets a corner, the time of that meeting counts too.
    before, after = (jnp.hstack([row.ravel() for row in at.y[0]]) for at in (start, end))
    usual = abs(after).max() + jnp.abs(model.initial_state()).max()
    moves = abs(after - before).max() > epsilon() ** 0.5 * usual
    return term + jnp.where(moves, np.nan, 0) * after.sum()


@compiled
def _window(build: Callable[[Any], Lagged], moving: Any, at: Moment, h: Array, legs: Array) -> Any:
    """The gradient of the tapered growth over so many legs, its weight, and where they end."""

    def growth(moving: Any) -> tuple[Array, Any]:
        system = build(moving)
        # A new period stretches all times so far. Or the n-th switch would move n times as far as
        # the first, through the steps around it.
        cycle = jnp.mean(system.clock.cycle)
        stretch = 1 + (cycle - lax.stop_gradient(cycle)) / lax.stop_gradient(cycle)
        past = at.past._replace(starts=stretch * at.past.starts, spans=stretch * at.past.spans)
        start, step = at._replace(t=stretch * at.t, past=past), system.stepper(stretch * h, False)

        def leg(k: Array, carry: Any) -> Any:
            begin, total, weight = carry
            at = lax.scan(lambda at, _: (step(at, np.inf), None), begin, length=16)[0]
            (at, size), share = system.settled(at, reverse=True), taper((k + 0.5) / legs, 0.35)
            return at, total + share * jnp.log(size), weight + share * (at.t - begin.t)

        end, total, weight = repeat(legs, leg, (start, jnp.zeros(1), jnp.zeros(())), reverse=True)
        rate = total / weight * jnp.where(system.delay > 0, 1, np.nan)
        return rate + _barred(system, start, end), (weight, end)

    slopes, (weight, end) = jax.jacrev(growth, has_aux=True)(moving)
    return slopes, weight, end


def lagged_gradient(task: Task, build: Callable[[Any], Lagged], moving: Any, level: Any) -> Any:
    """By the `moving` inputs, from which `build` makes the one lane of `task`. The orbit moves with
    them, so if that is chaotic the windows disagree wildly, and the gradient is NaN."""
    h, xp = task.step(level), arrays_for(task, level)
    spacing = task.spacing(h) if task.options.duration is None else 256 * h + 2 * task.system.delay
    run = continued(task, begun(task.system, task.room(h, 16)), False, h, spacing, 64 * spacing)
    legs = on_host(xp.ceil(2 * spacing / h))

    def one_window(at: Moment) -> tuple[Any, Any, Moment]:
        return _window(build, moving, at, on_host(h), legs)

    return over_windows(one_window, run.at, moving, 1, task.options.tolerance(task.tol), 48)
