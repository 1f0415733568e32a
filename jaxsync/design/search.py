"""The search: score many starts, descend from the best, and drop the laggards as it goes."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
import optax

from ..networks.network import Network
from ..numerics.threads import as_finished, in_order, in_threads
from .descent import INFEASIBLE, POLISH, Candidate, Goal, Walker, assess, set_out, walk
from .family import ABSENT, Family, Point
from .space import Space
from .surrogates import Sampled

_ADAM = optax.adam(0.25, b1=0.8, b2=0.95, eps=1e-12)
_STEADY_ADAM = optax.adam(0.12, b1=0.9, b2=0.99, eps=1e-12)  # for noisy gradients
_BLOCK = 10  # steps between looks at the clock
_CULLS = (0.3, 0.55)  # when the worse half is dropped
_SCOUTING_SECONDS = 15
_DESCENT_SECONDS = 240


@dataclasses.dataclass
class Effort:
    """What the user chose about the search, and why it has stopped if it stopped early."""

    seed: int
    optimiser: Any
    starts: int | None
    steps: int | None
    deadline: float
    advance: Callable[..., None] = lambda *_: None
    stopped: str | None = None

    def is_over(self) -> bool:
        if self.stopped is None and time.monotonic() > self.deadline:
            self.stopped = "time limit"
        return self.stopped is not None


def point_of(family: Family, shares: np.ndarray, period: float, durations: Any = None) -> Point:
    timing = family.timing
    shares = np.broadcast_to(shares, (timing.segments, shares.shape[-1]))
    logits = np.where(shares > 0, np.log(np.maximum(shares, 1e-300)), ABSENT)
    spare = np.ones(timing.segments) if durations is None else durations - timing.min_dwell
    return Point(
        logits, np.log(np.maximum(spare, 1e-12 * period)), np.asarray(timing.logit_of(period))
    )


def point_near(space: Space, family: Family, net: Network) -> Point:
    """The point that comes closest to a network, and is that network if the space holds it."""
    timing, count = family.timing, family.timing.segments
    period = float(net.clock().cycle)
    durations = np.diff(np.asarray(net.clock().knots)) * period
    if timing.shares is None and net.clock().stepped and len(durations) <= count:
        pieces = np.ones(len(durations), int)
        for _ in range(count - len(durations)):
            pieces[np.argmax(durations / (pieces + 1))] += 1
        durations = np.repeat(durations / pieces, pieces)
    else:
        shares = np.ones(count) if timing.shares is None else timing.shares
        durations = period * shares / shares.sum()
    shares = space.shares_of(family, net, durations.cumsum() - durations / 2)
    allowed = float(np.clip(period, *timing.bounds))
    return point_of(family, shares, allowed, durations * allowed / period)


def tidied(point: Point) -> Point:
    """With the shares that are all but zero set to zero."""
    shares = point.shares - point.shares.max(-1, keepdims=True)
    return point._replace(shares=np.where(shares < np.log(1e-3), ABSENT, shares))


def fitted(goal: Goal, space: Space, longest_period: float, highest_scale: float) -> Goal:
    """With the sampled surrogates' steps fine enough for these limits."""
    timing = goal.family.timing
    count = timing.samples if timing.harmonics else timing.segments
    longest = longest_period / count
    longest = np.ceil(longest - 1e-9) if timing.discrete else longest
    pull = highest_scale * float(goal.sigmas.max()) * space.eigenvalue_range(goal.family)[1]
    fit = (s.fitted(count, longest, pull) if isinstance(s, Sampled) else s for s in goal.surrogates)
    return goal._replace(surrogates=tuple(fit))


def rank(candidate: Candidate) -> float:
    """The score without its rounding noise, so that among equals the first and simplest wins."""
    return round(float(candidate.score), 9)


def _seconds(goal: Goal, point: Point) -> float:
    schedule = jax.eval_shape(goal.family.schedule, point)
    each = sum(surrogate.seconds(schedule) for surrogate in goal.surrogates)
    return each * len(goal.sigmas) * (1 if goal.log_cap is None else 8)


_assess = eqx.filter_jit(assess)


@eqx.filter_jit
def _set_out(goal: Goal, optimiser: Any, starts: Candidate, key: Any) -> Walker:
    keys = jax.random.split(key, len(starts.score))
    return jax.vmap(lambda start, own: set_out(goal, optimiser, start, own, key))(starts, keys)


@eqx.filter_jit
def _walk_together(goal: Goal, optimiser: Any, anneal: bool, walkers: Walker, progress: Any) -> Any:
    return jax.vmap(lambda walker: walk(goal, optimiser, anneal, walker, progress))(walkers)


def _stack(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda x: x[index], tree)


class Search:
    """`found` always holds the best candidates so far, so a search can be stopped at any time."""

    def __init__(self, goal: Goal, space: Space, effort: Effort, scales: np.ndarray) -> None:
        """`scales` are the multiples of the goal's σ at which each start is tried, ascending."""
        self.space, self.effort, self.scales = space, effort, scales
        self.bounds = np.asarray(goal.family.timing.bounds)
        self.goal = fitted(goal, space, self.bounds[1], scales[-1])
        self.key = jax.random.key(effort.seed)
        self.static = point_of(goal.family, space.static(goal.family), np.sqrt(self.bounds.prod()))
        self.given: list[Point] = []
        self.found: list[Candidate] = []
        self.scouted: list[Candidate] = []  # the best starts, as they were
        self.history: list[float] = []
        self.share = 1.0  # of the progress bar

    def run(self) -> None:
        try:
            self._scout()
            if not self.effort.is_over():
                self._descend()
        except KeyboardInterrupt:
            self.effort.stopped = "interrupted"

    def assess(self, point: Point, scale: Any) -> Candidate:
        return jax.device_get(_assess(self.goal, point, np.asarray(scale, float), self.key))

    def _lowest(self, point: Point) -> Candidate:
        """The point at the least scale at which it meets the margin, or else at its best."""
        tried = []
        for scale in self.scales:
            tried.append(self.assess(point, scale))
            if tried[-1].score < INFEASIBLE:
                break
        if len(tried) > 1 and tried[-1].score < INFEASIBLE:
            low, best = tried[-2].scale, tried[-1]
            for _ in range(3):
                middle = self.assess(point, np.sqrt(low * best.scale))
                low, best = (low, middle) if middle.score < INFEASIBLE else (middle.scale, best)
            return best
        return min(tried[::-1], key=lambda candidate: candidate.score)

    def _scout(self) -> None:
        family, rng = self.goal.family, np.random.default_rng(self.effort.seed)
        cost = (
            _seconds(self.goal, self.static) * len(self.scales) * (1 if self.goal.noisy else 0.25)
        )
        free = self.bounds[1] > self.bounds[0]
        count = int(np.clip(_SCOUTING_SECONDS / cost, 12, 288 if free else 144))
        # The longer periods are the more promising, so they get more of the tries.
        periods = (
            self.bounds[0] * (self.bounds[1] / self.bounds[0]) ** rng.uniform(size=count) ** 0.5
        )
        shares = self.space.starts(family, rng, max(count, self.effort.starts or 0))
        points = map(functools.partial(point_of, family), shares, np.resize(periods, len(shares)))
        with contextlib.closing(
            as_finished(self._lowest, [*self.given, self.static, *points])
        ) as each:
            for candidate in in_order(each):
                self.found.append(candidate)
                if self.effort.is_over():
                    break

    def _choose(self, count: int) -> list[Candidate]:
        """The given starts, then the best of the rest, skipping repeats."""
        chosen, rest = self.found[: len(self.given)], self.found[len(self.given) :]
        rest = sorted(rest, key=rank)
        if self.goal.margin is None:
            fresh = np.append(True, np.diff([c.score for c in rest]) > 1e-7)
            rest = [rest[i] for i in np.argsort(~fresh, kind="stable")]
        return (chosen + rest * count)[:count]

    def _descend(self) -> None:
        effort = self.effort
        if self.goal.noisy:
            self._narrow(min(self.found, key=lambda candidate: candidate.score))
        cost = _seconds(self.goal, self.static)
        affordable = (_DESCENT_SECONDS / 6 if self.goal.noisy else _DESCENT_SECONDS) / cost
        cheap = cost < 1.5e-4
        most = 16 if not cheap else 128 if self.goal.margin is None else 32
        starts = effort.starts or int(np.clip(2 ** np.floor(np.log2(affordable / 600)), 2, most))
        longest = (400 if self.goal.margin is None or self.goal.noisy else 900) * (
            2 if cheap and self.goal.margin is None else 1
        )
        steps = effort.steps or int(np.clip(affordable / starts / 0.55, 40, longest))
        width = starts // 8 if starts % 8 == 0 else 1
        optimiser = effort.optimiser or (_STEADY_ADAM if self.goal.noisy else _ADAM)
        chosen = self._choose(starts)
        walkers = jax.device_get(_set_out(self.goal, optimiser, _stack(chosen), self.key))
        self.scouted = chosen[: len(self.given) + 1]
        culls = [] if cheap and self.goal.margin is None else list(_CULLS)
        blocks = -(-steps // _BLOCK)
        for progress in np.linspace(0, 1, blocks * _BLOCK).reshape(blocks, _BLOCK):
            groups = [_take(walkers, np.s_[i : i + width]) for i in range(0, starts, width)]
            step = functools.partial(
                _walk_together, self.goal, optimiser, effort.optimiser is None, progress=progress
            )
            done = in_threads(step, groups)
            walkers, scores = jax.tree.map(lambda *parts: np.concatenate(parts), *done)
            order = np.argsort(walkers.best.score, kind="stable")
            self.history.extend(scores.min(0))
            self.found = self.scouted + [_take(walkers.best, i) for i in order[:12]]
            if progress[0] < POLISH <= progress[-1] + progress[1] - progress[0]:
                walkers = walkers._replace(
                    point=tidied(walkers.best.point), scale=walkers.best.scale
                )
            if culls and progress[-1] > culls[0] and starts >= 4:
                culls.pop(0)
                starts //= 2
                walkers = _take(walkers, order[:starts])
            score, name = self.history[-1], "gamma" if self.goal.margin is None else "sigma"
            effort.advance(self.share / blocks, f"{name} {score:.4f}" if score < INFEASIBLE else "")
            if effort.is_over():
                break

    def _narrow(self, best: Candidate) -> None:
        """A sampled surrogate pays for the longest period and the largest σ that it must allow."""
        timing = self.goal.family.timing
        period = float(timing.period(best.point))
        bounds = np.array([timing.bounds[0], min(timing.bounds[1], 1.5 * period)])
        self.found = [self._rebounded(candidate, bounds) for candidate in self.found]
        self.given = [candidate.point for candidate in self.found[: len(self.given)]]
        goal = eqx.tree_at(lambda g: g.family.timing.bounds, self.goal, bounds)
        self.goal = fitted(
            goal, self.space, bounds[1], min(1.5 * float(best.scale), 1.2 * self.scales[-1])
        )

    def _rebounded(self, candidate: Candidate, bounds: np.ndarray) -> Candidate:
        timing = self.goal.family.timing
        period = float(timing.period(candidate.point))
        logit = eqx.tree_at(lambda t: t.bounds, timing, bounds).logit_of(period)
        return candidate._replace(point=candidate.point._replace(period=np.asarray(logit)))
