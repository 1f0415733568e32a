"""Γ once more, from how fast nearby states of the nonlinear equations draw apart.

A fault in the main method must not be able to reach this one. So it follows an orbit of its own
from `x0`, takes no Jacobian, knows nothing of modes or tables, and has statistics of its own.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._progress import report
from .._types import Array
from ..models.model import Model
from ..networks.gates import gate_moved
from ..networks.neighbours import tabulated
from ..networks.network import Network
from ..numerics.angles import sized, wrapped
from ..numerics.functions import compiled
from ..numerics.loops import one_kernel
from ..numerics.march import Control, Position, componentwise, relative
from ..numerics.matrices import epsilon, largest
from ..numerics.steppers import is_implicit
from .transit import Filter

METHOD = "the separation of nearby states"
_INTERVALS, _BATCHES = 16, 16
_MOST_WORK = 2e7  # steps, times the numbers that each advances


class _Job(NamedTuple):
    """Offsets from the orbit are held for each node, or, if `chosen`, for those eigenvalues. The
    nearby states are about a `distance` away, which is a share `reach` of the state. They take a
    `moment` to follow one another across a jump. With a delay, each offset is followed by the
    variables of the filter through which its signals are in `transit`."""

    model: Model
    net: Any
    chosen: Any
    sigma: Any
    reach: Any
    rtol: Any
    moment: Any
    longest: Any
    solver: Any
    transit: Filter | None
    distance: Any = None

    def field(self, start: Array) -> Any:
        """The rates of the orbit and the offsets, from `start` until the network's next switch."""
        model, net, clock = self.model, self.net, self.net.clock()

        def pull(t: Array, signals: Array) -> Array:
            if self.chosen is None:
                return net.schedule(net.clock())(start)(t, signals)
            value = net.waveform.value(clock.segment(start), t / clock.cycle)
            return net.spectrum(value)[self.chosen, None] * signals

        def rates(t: Array, y: tuple[Array, Array]) -> tuple[Array, Array]:
            x, offsets, lines = y[0], y[1][:, : model.dimension], y[1][:, model.dimension :]

            def difference(function: Any) -> Array:
                ahead, behind = (
                    jax.vmap(function)(x + k * self.distance * offsets) for k in (1, -1)
                )
                return (ahead - behind) / (2 * self.distance)

            own = difference(lambda z: model.dynamics(t, z))
            sent, strength = difference(lambda z: model.pair(x, z)), self.sigma * model.gating(x)
            if self.transit is not None:
                lines = lines.reshape(*sent.shape, -1)
                moved = (self.transit.own * lines[:, :, None]).sum(-1)
                moved += self.transit.inlet * sent[..., None]
                sent, lines = (lines * self.transit.outlet).sum(-1), moved.reshape(len(sent), -1)
            return model.dynamics(t, x), jnp.hstack([own - strength * pull(t, sent), lines])

        return rates

    def measure(self, error: Any, y0: Any, y1: Any) -> Array:
        """Across a jump, the offsets change 1/reach times as abruptly as the state."""
        ease = 1 if self.model.switching() is None else self.reach
        (error, *ends), offsets = zip(error, y0, y1, strict=True)
        state = error, *(sized(x, self.model.angles) for x in ends)
        return jnp.maximum(componentwise(*state), ease * relative(*offsets))

    def stride(self, at: Position, stop: Array) -> tuple[Position, Array]:
        """A few steps, and the log of the growth of each mode, or of the whole."""
        if self.model.discrete:
            stirred = at.y[0] * (1 - 1e4 * epsilon() * jnp.sin(at.t) ** 2), at.y[1]
            at = at._replace(t=at.t + 1, y=self.field(at.t)(at.t, stirred), steps=at.steps + 1)
        else:
            control = Control(self.solver, self.rtol, self.measure, self.longest)
            until = jnp.minimum(stop, self.net.clock().next_switch(at.t))
            at = control.march(self.field(at.t), at, until)
        offsets, whole = at.y[1], self.chosen is None
        offsets = offsets - offsets.sum(0) / len(offsets) if whole else offsets
        size = abs(offsets).max(None if whole else 1, keepdims=True)
        # In the middle of a jump, the distance must not change.
        size = jnp.where((at.dt < self.moment) & (abs(jnp.log(size)) < 3), 1, size)
        offsets = jnp.where(size > 0, offsets / size, _pattern(*offsets.shape))
        return at._replace(y=(wrapped(at.y[0], self.model.angles), offsets)), jnp.log(
            size[:, 0] + 1e-30
        )


def _pattern(rows: int, d: int) -> np.ndarray:
    return np.cos(np.arange(rows * d) ** 2 + 1.0).reshape(rows, d)


@compiled
def _growths(job: _Job, at: Position, interval: Array, limit: Array) -> tuple[Position, Array]:
    """Over each of the next few intervals."""
    # An angle may grow without bound, and a state may decay to 0.
    usual = largest(sized(job.model.initial_state(), job.model.angles))
    usual = jnp.where(usual > 0, usual, 1)
    job = job._replace(distance=job.reach * jnp.clip(largest(at.y[0]), usual / 10, 10 * usual))

    def one(at: Position, stop: Array) -> tuple[Position, Array]:
        def onward(carry: Any) -> Any:
            at, growth = job.stride(carry[0], stop)
            return at, carry[1] + growth

        start = at, jnp.zeros(1 if job.chosen is None else len(job.chosen))
        at, growth = lax.while_loop(lambda c: c[0].goes_on(stop, limit), onward, start)
        return at, jnp.where(at.t < stop, jnp.nan, growth)

    stops = at.t + interval * jnp.arange(1, _INTERVALS + 1)
    return one_kernel(lambda at: lax.scan(one, at, stops), at)


def _rate(rates: np.ndarray) -> tuple[float, float]:
    """The largest mean over the later intervals, and its error from their scatter and trend."""
    length = 3 * len(rates) // (4 * _BATCHES)
    place = (np.arange(length) + 0.5) / length
    batches = rates[len(rates) - length * _BATCHES :].reshape(_BATCHES, length, -1)
    means = np.average(batches, 1, np.exp(-0.5 / (place * (1 - place))))
    means = means[:, means.mean(0).argmax()]
    early, late = means.reshape(2, -1).mean(1)
    return means.mean(), np.hypot(means.std(ddof=1) / _BATCHES**0.5, (early - late) / 2)


def recomputed(
    model: Model,
    net: Network,
    sigma: float,
    solver: Any,
    time_scale: float,
    aim: float,
    transit: Filter | None = None,
) -> tuple[float, float]:
    """Γ and its standard error, from a run that ends when that is within `aim`, or is too long.
    An implicit `solver` is far slower, and is used only if explicit steps do not get through."""
    model, net = gate_moved(model, net)
    for method in (None, solver) if is_implicit(solver) else (None,):
        job, floor = _job(model, net, sigma, method, time_scale, transit)
        value, error = _run(job, time_scale, aim)
        if not np.isnan(value):
            break
    return value, float(np.hypot(error, floor / time_scale))


def _job(
    model: Model, net: Network, sigma: float, solver: Any, time_scale: float, transit: Filter | None
) -> tuple[_Job, float]:
    """And the error, in the node's own unit, that the finite distance leaves."""
    modes, clock = net.modes(), net.clock()
    chosen = None if modes is None else np.linspace(0, net.n - 2, len(modes.offset)).round()
    longest = np.minimum(model.longest_step(), clock.longest_step)
    chosen = None if chosen is None else chosen.astype(int)
    # Across a jump, the steps must see the moment in which nearby states lie on both sides. That
    # leaves an error of the order of their distance.
    powers = (0.45, 1, 0.4) if model.discrete else (0.33, 0.5, 0.4)
    powers = powers if solver is None else (0.33, 0.35, 0.27)
    reach, rtol, floor = epsilon() ** np.array(
        powers if model.switching() is None else (0.27, 0.65, 0.27)
    )
    moment = np.asarray(300 * reach * time_scale * (model.switching() is not None))
    settings = np.float64(sigma), reach, rtol, moment, longest, solver, transit
    return _Job(model, tabulated(net), chosen, *settings), floor


def _run(job: _Job, time_scale: float, aim: float) -> tuple[float, float]:
    model, clock, transit = job.model, job.net.clock(), job.transit
    rows = job.net.n if job.chosen is None else len(job.chosen)
    interval = float(clock.cycle) * np.ceil(20 * time_scale / float(clock.cycle))
    interval = np.asarray(np.round(interval) if model.discrete else interval)
    width = model.dimension * (1 if transit is None else 1 + len(transit.inlet))
    budget = _MOST_WORK / (rows * width + 30) / (1 if job.solver is None else 10)
    at = Position.start((model.initial_state(), _pattern(rows, width)))
    parts: list[np.ndarray] = []
    value, error, own = np.nan, np.inf, np.inf
    while len(parts) < 4 or (at.steps < budget and not error <= aim):
        for _ in range(len(parts) or 2):
            report()
            at, growth = jax.device_get(_growths(job, at, interval, np.asarray(20 * budget)))
            parts.append(growth / interval)
        # One small error may be luck, so the run of half the length has its say too.
        (earlier, before), (value, own) = (value, own), _rate(np.concatenate(parts))
        error = max(own, before / 2, abs(value - earlier) / 2)
        if np.isnan(value):
            break
    return float(value), float(error)


def agree(gamma: Any, check: float, error: float, period: float) -> bool:
    """Whether an estimate matches the result of `recomputed`. What vanishes in theory can only
    shrink as fast as rounding lets it."""
    value, own = float(gamma.value), float(gamma.error)
    if value == -np.inf:
        return bool(check < np.log(1e-6) / period)
    return bool(abs(check - value) <= 4 * np.hypot(error, own) < np.inf)
