"""Designs for a basin: a race between simple schedules, then descent through the nonlinear runs.

Whether a run synchronizes has no useful derivative, and neither has a long chaotic run. So the
descent follows many runs a brief window at a time, and draws each closer to synchrony.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from .._types import Array
from ..numerics.functions import compiled
from ..numerics.loops import joined
from ..numerics.threads import in_threads
from ..simulation.equations import sync_error
from ..simulation.stepping import first_room
from ..simulation.trajectory import traced_states
from .descent import INFEASIBLE, change_by, plain_state
from .judge import Finalist
from .planner import Planner
from .search import STEADY_ADAM
from .trials import USUAL_TIME, Trials, phases

_STRONGEST = 10.0  # the largest σ, over that at which the coupling rivals the node
_WINDOW = 80  # in the node's time scale
_HOPEFUL = 0.7  # the share that must recover in half the time, if all are to in the whole
_RUNS = 8  # in each of two batches of the descent


def highest_alpha(request: Any) -> float:
    return _STRONGEST * max(np.divide(*node.scales()) for node in request.nodes)


def needed_rate(request: Any) -> float:
    """At which differences must shrink, to have synchronized in time."""
    shrinking = np.log(1000 if request.kick == "attractor" else 100)
    return shrinking / (0.9 * (request.t_end or USUAL_TIME))


def check_time(request: Any) -> None:
    """Refuses a time in which even the linear theory gets nowhere."""
    top = highest_alpha(request)
    for grid, values in request.curves if request.t_end else ():
        fastest = -np.nanmin(values[grid <= top])
        if 0 < 1.5 * fastest < needed_rate(request) and not request.discrete:
            raise ValueError(
                f"t_end = {request.t_end:g} is too short for any σ up to {top:.3g}. With all pairs "
                f"coupled at the best of those, differences shrink at a rate of {fastest:.3g}, and "
                f"need a time of {request.t_end * needed_rate(request) / fastest:.2g}. Raise t_end."
            )


def fallbacks(shares: dict[float, float], last: float, highest: float) -> list[tuple[float, float]]:
    """The scales whose leaders are tried in turn, each with the scale up to which it may be raised.

    A schedule is tuned to its scale, and may do worse at a higher one. So if that of the `last`
    race fails, one that was raced higher takes over. `shares` of their runs recovered in time.
    """
    hopeful = sorted(s for s, share in shares.items() if s >= last and share >= _HOPEFUL)
    scales = hopeful or [last]
    return list(zip(scales, [*scales[1:], min(highest, 3 * scales[-1])], strict=True))


class _Racer(NamedTuple):
    """`name` is None unless it is one of the simple schedules, at whatever speed."""

    name: str | None
    point: Any
    lateness: float = np.inf
    share: float = 0.0


class _Batch(NamedTuple):
    """Runs of the descent. Errors below a run's `floor` count alike, as being within the basin."""

    states: Any
    phases: Any
    ages: Any
    floors: Any


@dataclasses.dataclass(frozen=True, eq=False)
class _Windows:
    """The loss over one window, for one model."""

    planner: Planner
    trials: Trials
    window: float

    def __call__(self, family: Any, sigma: Array, point: Any, run: _Batch) -> tuple[Array, Any]:
        net = self.planner.raw_network(family, point)
        setup, cycle = self.trials.setup(net, sigma, 1e-3), net.clock().cycle
        setup = setup._replace(noise=False, max_steps=np.asarray(100.0 * _WINDOW))
        begin = jnp.round(run.phases * cycle) if setup.model.discrete else run.phases * cycle
        longest, room, end = setup.model.longest_step(), first_room(setup, 64), begin + self.window
        states = traced_states(setup, run.states, end[None], longest, room, begin)[0]
        error = sync_error(states, setup.model.angles)
        return jnp.log(error**2 + run.floors**2) / 2, (states, end / cycle % 1, error)


@compiled
def _slopes(windows: _Windows, family: Any, sigma: Array, point: Any, batch: _Batch) -> Any:
    one = functools.partial(jax.grad(windows, 2, has_aux=True), family, sigma, point)
    return jax.vmap(one)(batch)


@compiled
def _moved(family: Any, optimiser: Any, state: Any, point: Any, slopes: Any, pace: Any) -> Any:
    """Runs that pass near a saddle have huge gradients, so none counts for much more than most."""
    slopes = jax.tree.map(lambda g: jnp.nan_to_num(g, posinf=0, neginf=0), slopes)
    sizes = jnp.sqrt(sum((g**2).reshape(len(g), -1).sum(1) for g in jax.tree.leaves(slopes)))
    weights = 1 / jnp.maximum(sizes, 2 * jnp.median(sizes) + 1e-30)
    slope = jax.tree.map(lambda g: jnp.tensordot(weights, g, 1), slopes)
    change, state = change_by(optimiser, state, point, None, jnp.zeros(()), slope)
    change = jax.tree.map(lambda x: pace * x, family.paced(change))
    return family.confined(optax.apply_updates(point, change)), state


class Widening:
    """One search for a basin. `scale` moves to where the leading schedule just makes it."""

    def __init__(self, planner: Planner) -> None:
        self.planner, self.judge, self.request = planner, planner.judge, planner.request
        request, self.effort = self.request, self.request.effort
        margin = request.margin and max(request.margin, needed_rate(request))
        self.search, self.simple = planner.simple(margin, True)
        self.family, self.time = self.search.goal.family, request.t_end or USUAL_TIME
        self.cases = [(trials, s) for trials in self.judge.trials for s in request.sigmas]
        self.highest = 1.0 if margin is None else highest_alpha(request) * self._spread(margin)
        self.scale, self.races = 1.0, 0
        self.leaders: dict[float, _Racer] = {}  # at each scale, of the latest race
        self.baseline: tuple[str, Finalist] | None = None

    def _spread(self, margin: float) -> float:
        """How much more a static network on this graph needs than one on all pairs."""
        return self.search.scales[-1] / self.request.scales(1, 1, margin)[-1]

    def _timed(self, count: int, racer: _Racer) -> _Racer:
        """A run that has not synchronized is later than any that has, by how far off it is."""
        net, worst = jax.device_get(self.planner.raw_network(self.family, racer.point)), []
        if not self.search.assess(racer.point, self.scale).gamma < 0:
            return racer._replace(lateness=3.0, share=0.0)
        for trials, sigma in self.cases:
            setup, seed = trials.setup(net, np.asarray(sigma * self.scale), 1e-4), self.races
            begins = phases(net, np.zeros(1), count, seed)
            found = trials.run(setup, begins, self.time / 2, (self.effort.seed, 1, seed))
            off = np.nan_to_num(found.error / trials.threshold, nan=1e9)
            far = np.log(np.clip(off, 1, 1e9)) / 7
            lateness = np.where(found.time < np.inf, 2 * found.time / self.time, 1 + far)
            worst.append((lateness.mean(), found.synchronized.mean()))
        return _Racer(racer.name, racer.point, *max(worst))

    def _raced(self, racers: list[_Racer], count: int) -> list[_Racer]:
        """The best first. All set out from the same states."""
        self.races += 1
        timed = in_threads(lambda i: self._timed(count, racers[i])[2:], range(len(racers)))
        racers = [_Racer(*racer[:2], *marks) for racer, marks in zip(racers, timed, strict=True)]
        racers.sort(key=lambda racer: racer.lateness)
        leading = self.planner.finalist(self.search.goal, racers[0].point, self.scale)
        self.planner.provisional, self.leaders[self.scale] = leading, racers[0]
        self.effort.advance(0.1, f"{racers[0].share:.0%} recover in half the time")
        return racers

    def _race(self, given: list[Any]) -> list[_Racer]:
        search, least = self.search, self.request.margin is not None
        named = [(None, point) for point in (search.static, *given)] + self.simple
        search.scout([point for _, point in named], 1 + len(given), len(named))
        racers = [_Racer(name, c.point) for (name, _), c in zip(named, search.found, strict=False)]
        scores = np.array([c.score for c in search.found])
        size = self.planner.space.n * self.request.models[0].dimension * len(self.cases)
        work = size * self.time / self.request.time_scale / 4e5
        most = self.effort.starts or int(np.clip(48 / work, 8, 48))
        self.scale = min(1.5 * scores.min(), self.highest) if least else 1.0
        while not self.effort.is_over():
            able = np.flatnonzero((scores < min(self.scale, INFEASIBLE)) if least else scores < 0)
            able = able[np.linspace(0, len(able) - 1, min(most, len(able))).round().astype(int)]
            field = self._raced([racers[k] for k in dict.fromkeys([0, *able])], 16)
            if field[0].share >= 0.4 or self.scale >= self.highest:
                break
            self.scale = min(1.4 * self.scale, self.highest)
        else:
            return [racers[int(scores.argmin())]]
        for stretch, fewer in ((1.18, 12), (1.12, 16), (1.08, 24), (1.05, most)):
            if self.effort.is_over():
                break
            field = field[: (kept := max(most // fewer, 1))]
            if least and field[0].share > 0.9:
                self.scale *= 0.88 if field[0].lateness < 0.3 else 0.96
            near = [(r.name, self.planner.variants(self.family, r.point, stretch)) for r in field]
            field += [_Racer(name, point) for name, points in near for point in points]
            field = self._raced(field, 32 if kept > 1 else 64)
        return field

    def _fresh(self, trials: Trials, rng: np.random.Generator) -> _Batch:
        states = trials.starts(self.planner.space.n, _RUNS, trials.kick, rng)
        first = trials.threshold * (1000 if trials.anywhere else 100)
        floors = np.where(np.arange(_RUNS) % 4, 0.1 * first, trials.threshold)
        return _Batch(states, rng.random(_RUNS), np.zeros(_RUNS), floors)

    def _descended(self, start: Any) -> list[Any]:
        """The points at a few stages of the descent."""
        rng, optimiser = self.search.rng, STEADY_ADAM
        window = min(_WINDOW * self.request.time_scale, self.time)
        window = float(np.ceil(window / 8)) if self.request.discrete else window
        losses = {id(t): _Windows(self.planner, t, window) for t in self.judge.trials}
        cases = self.cases * (2 if len(self.cases) == 1 else 1)
        batches = [self._fresh(trials, rng) for trials, _ in cases]
        point = self.family.loosened(start, rng, False)
        state, stages = plain_state(optimiser.init(point)), []

        def slopes(point: Any, k: int) -> Any:
            loss, sigma = losses[id(cases[k][0])], np.asarray(cases[k][1] * self.scale)
            return _slopes(loss, self.family, sigma, point, batches[k])

        size = self.planner.space.n * self.request.models[0].dimension * len(cases)
        steps = self.effort.steps or int(np.clip(4400 / size, 40, 120))
        for step in range(steps):
            if self.effort.is_over():
                break
            found = in_threads(functools.partial(slopes, point), range(len(cases)))
            for k, (_, (states, turned, errors)) in enumerate(found):
                batch = _Batch(states, turned, batches[k].ages + window, batches[k].floors)
                going = (errors > batch.floors) & (batch.ages < self.time)
                fresh = self._fresh(cases[k][0], rng)
                batches[k] = jax.tree.map(
                    lambda a, b, g=going: np.where(g, a.T, b.T).T, batch, fresh
                )
            pace = np.asarray(0.25 * np.cos(step / steps * np.pi / 2))
            each = joined([slope for slope, _ in found])
            point, state = jax.device_get(_moved(self.family, optimiser, state, point, each, pace))
            self.effort.advance(1 / steps, "descending through the runs")
            if step + 1 in (steps // 4, steps // 2, steps):
                stages += self.planner.variants(self.family, point, 1)
        return stages

    def _conclude(self, last: _Racer) -> None:
        shares = {scale: racer.share for scale, racer in self.leaders.items()}
        leaders = self.leaders | {self.scale: last}
        for scale, ceiling in fallbacks(
            shares | {self.scale: last.share}, self.scale, self.highest
        ):
            proposed = self.planner.finalist(self.search.goal, leaders[scale].point, scale)
            self.planner.keep(
                tried := self.judge.tried(self.judge.linear(proposed), ceiling, scale)
            )
            if not tried.shortfall or self.effort.is_over():
                return

    def run(self, given: list[Any]) -> None:
        """From these points of this search's family among others. The planner keeps the result."""
        field = self._race(given)
        if named := [racer for racer in field if racer.name]:
            simplest = self.planner.finalist(self.search.goal, named[0].point, self.scale)
            self.baseline = str(named[0].name), simplest
        if self.request.models[0].switching() is None:  # or the runs have no gradient
            stages = [_Racer(None, point) for point in self._descended(field[0].point)]
            if stages and not self.effort.is_over():
                field = self._raced([field[0], *stages], 32)
                field = self._raced(field[:3], 96)
        self._conclude(field[0])
