"""Runs of a system with a delay: their steps, and the growth that they record."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._checks import arrays_for, is_traced, on_host
from .._types import Array
from ..numerics.functions import compiled, held
from ..numerics.layers import relative_total
from ..numerics.loops import one_kernel, persist
from ..numerics.matrices import epsilon
from ..numerics.statistics import BINS, binned
from ..variational.generator import Rows
from ..variational.lagged import Lagged, Moment
from .estimate import Options
from .stages import FIRST_TRANSIENT

_TRACED_ROOM = 2048  # steps in one delay, where the number is not known


class Task(NamedTuple):
    """`tol` is the default tolerance."""

    system: Lagged
    options: Options
    tol: Any

    @property
    def limit(self) -> Any:
        return self.options.limit(np.asarray(np.clip(2e9 // self.system.size, 2e5, 1e8)))

    def take(self, lanes: Any) -> "Task":
        return self._replace(system=self.system.take(lanes))

    def first_level(self) -> Any:
        """For each lane, the power of √2 in its rate of steps. The twin's must be stable too."""
        system, xp = self.system, arrays_for(self)
        rate = xp.maximum(system.speed() / 1.25, 2 / system.clock.longest_step)
        rate = xp.maximum(rate, 2 / system.state.model.longest_step())
        rate = xp.where(system.delay > 0, xp.maximum(rate, 2 / system.delay), rate + 1e-9)
        return xp.ceil(2 * xp.log2(xp.nan_to_num(rate, nan=1))) * (not system.discrete)

    def step(self, level: Any) -> Any:
        """An even number of them make one delay, so that they meet the past at its own points."""
        xp, delay, most = arrays_for(self, level), held(self.system.delay), 2.0 ** (-level / 2)
        if self.system.discrete:
            return xp.ones(())
        return xp.where(delay > 0, delay / 2 / xp.ceil(delay / 2 / most), most)

    def needed(self, h: Any) -> Any:
        """The room for one delay. Each switch in it may cut a step short, and so may its echoes."""
        system, clock = self.system, self.system.clock
        cuts = (system.delay // clock.cycle + 2) * len(clock.shares) * (len(clock.shares) > 1)
        cuts += 0 if clock.interval is None else system.delay / clock.interval + 2
        uneven = system.state.model.may_be_steep()
        return system.delay / h * (1 + uneven) + 6 * cuts * (not system.discrete) + 8

    def room(self, h: Any, least: int = 256) -> int:
        if is_traced(needed := held(self.needed(h))):
            return _TRACED_ROOM
        return max(least, 2 ** int(np.ceil(np.log2(needed))))

    def spacing(self, h: Any) -> Any:
        """The time between bins in the first stage. However short the steps, that must see the
        node go round a few times."""
        system, xp = self.system, arrays_for(self, h)
        if self.options.duration is not None:
            return self.options.duration / 64
        own = xp.minimum(32 / (system.state.rates[0] + 1e-30), 2**14 * h)
        least = xp.maximum(256 * h, own * (not (system.state.calm or system.discrete)))
        return xp.maximum(xp.maximum(least, 2 * system.delay), system.clock.slowest / 8)


class Layers(NamedTuple):
    """For each variable and lane, sums of squares over a twin's steps: of what they `missed` of its
    rate, and of their `path`. The misses average out, but their squares bias the growth."""

    missed: Rows
    path: Rows

    def after(self, system: Lagged, t: Array, before: list[Rows], now: list[Rows]) -> "Layers":
        sizes = (abs(row).reshape(-1, row.shape[-1]).sum(0) for row in now[0])
        rounding = epsilon() ** 0.5 * sum(sizes, jnp.abs(system.state.model.initial_state()).sum())
        path = [abs(b - a) + rounding for a, b in zip(before[0], now[0], strict=True)]
        latest = Layers(system.missed(t, before, now), path)
        return jax.tree.map(lambda total, x: total + x * x, self, latest)

    def bias(self, h: Any) -> Any:
        """Of a run in steps of `h`."""
        sums = (arrays_for(self).vstack(rows) for rows in jax.tree.map(on_host, self))
        return relative_total(*sums) * h / 2


class Run(NamedTuple):
    """It has `layers` only if the node may be steep."""

    at: Moment
    growth: Array
    spans: Array
    layers: Layers | None


def _leg(system: Lagged) -> int:
    """So many steps keep the squares of the vectors in range."""
    return 16 if system.discrete or epsilon() > 1e-10 else 256


@compiled
def begun(system: Lagged, room: int) -> Run:
    at, lanes = system.settled(system.start(room))[0], len(system.tangents.sigma)
    zeros = [0 * row for row in at.y[0]]
    layers = Layers(zeros, zeros) if system.state.model.may_be_steep() else None
    return Run(at, jnp.zeros((lanes, BINS + 1)), jnp.zeros(BINS + 1), layers)


@compiled
def _advance(
    system: Lagged, run: Run, twin: Array, settings: tuple[Array, ...]
) -> tuple[Run, Array]:
    """A moment's work toward `stop`, and whether more remains."""
    h, spacing, stop, limit = settings
    pause = run.at.steps + max(256, 2**23 // (system.size * len(run.growth)))

    def unfinished(run: Run) -> Array:
        alive = jnp.isfinite(run.at.y[1][0]).any()
        return (run.at.t < stop) & (run.at.steps <= limit) & alive & ~run.at.past.is_full()

    def legs(run: Run) -> Run:
        step = system.stepper(h, twin)

        def watched(carry: tuple[Moment, Any, Any]) -> tuple[Moment, Any, Any]:
            at, layers, before = step(carry[0], stop), *carry[1:]
            if layers is None:
                return at, None, None
            now = lax.cond(twin, lambda: system.arguments(at), lambda: before)
            counts = twin & (at.t > FIRST_TRANSIENT * spacing)
            after = functools.partial(layers.after, system, at.t, before, now)
            return at, lax.cond(counts, after, lambda: layers), now

        def leg(run: Run) -> Run:
            begin, last = run.at.t, run.at.steps + _leg(system)
            until = jnp.minimum(stop, begin + spacing / 2)
            at, layers, _ = lax.while_loop(
                lambda carry: (carry[0].t < until) & (carry[0].steps < last),
                watched,
                (run.at, run.layers, run.layers and system.arguments(run.at)),
            )
            (at, size), place = system.settled(at), (begin + at.t) / (2 * spacing)
            growth = binned(run.growth, place, jnp.log(size))
            return Run(at, growth, binned(run.spans, place, at.t - begin), layers)

        return lax.while_loop(lambda run: unfinished(run) & (run.at.steps < pause), leg, run)

    run = one_kernel(legs, run._replace(growth=run.growth.T))
    return run._replace(growth=run.growth.T), unfinished(run)


def continued(task: Task, run: Run, twin: bool, *settings: Any) -> Run:
    numbers = tuple(arrays_for(x).asarray(x, float) for x in (*settings, task.limit))

    def onward(carry: Any) -> Any:
        return _advance(task.system, carry[0], np.bool_(twin), numbers)

    return persist(lambda carry: carry[1], onward, (run, np.True_))[0]
