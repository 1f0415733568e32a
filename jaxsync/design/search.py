"""The search: score many starts, descend from the best, and drop the laggards as it goes."""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import optax

from ..numerics.functions import compiled
from ..numerics.loops import joined
from ..numerics.threads import as_finished, in_order, in_threads
from .descent import INFEASIBLE, POLISH, Candidate, Goal, Walker, assess, set_out, walk
from .request import Effort

_ADAM = optax.adam(0.25, b1=0.8, b2=0.95, eps=1e-12)
STEADY_ADAM = optax.adam(0.12, b1=0.9, b2=0.99, eps=1e-12)  # for noisy gradients
_BLOCK = 10  # steps between looks at the clock
_TIDY = 0.35
_CULLS = (0.2, 0.45, 0.6)  # when the worse half is dropped
_SCOUTING_SECONDS = 10
_DESCENT_SECONDS = 60


def rank(candidate: Candidate) -> float:
    """The score without its rounding noise, so that among equals the first and simplest wins."""
    return round(float(candidate.score), 9)


_assess = compiled(assess)


@compiled
def _walk_together(
    goal: Goal, optimiser: Any, anneal: bool, seed: Any, progress: Any, walkers: Walker
) -> Any:
    return jax.vmap(lambda walker: walk(goal, optimiser, anneal, walker, progress, seed))(walkers)


def _stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda x: x[index], tree)


class Search:
    """`found` always holds the best candidates so far, so a search can be stopped at any time."""

    def __init__(self, goal: Goal, effort: Effort, scales: np.ndarray, static: Any) -> None:
        """`scales` are the multiples of the goal's σ at which each start is tried, ascending."""
        self.goal, self.effort, self.scales, self.static = goal, effort, scales, static
        self.rng = np.random.default_rng(effort.seed)
        self.found: list[Candidate] = []
        self.scouted: list[Candidate] = []  # the best starts, as they were
        self.width = 1  # of the groups of walkers

    @functools.cached_property
    def _shapes(self) -> Any:
        return jax.eval_shape(self.goal.family.schedule, self.static)

    @property
    def _plain_cost(self) -> float:
        return sum(s.seconds(self._shapes) for s in self.goal.surrogates) * len(self.goal.sigmas)

    @property
    def cost(self) -> float:
        """Roughly the seconds of one gradient. It sets the effort, and so must not be measured."""
        if self.goal.log_cap is None:
            return self._plain_cost
        segments, _, size, _ = self._shapes[0].shape
        return self._plain_cost * (8 if size > 1 else max(8, segments / 2))

    @property
    def is_cheap(self) -> bool:
        """Whether a hundred descents are affordable. A cap rules that out only for a least σ."""
        return (self._plain_cost if self.goal.margin is None else self.cost) < 1e-4

    def affordable_starts(self, most: int) -> int:
        each = self.cost * len(self.scales) * (1 if self.goal.noisy else 0.25)
        return max(int(np.clip(_SCOUTING_SECONDS / each, 12, most)), self.effort.starts or 0)

    def assess(self, point: Any, scale: Any) -> Candidate:
        numbers = np.asarray(scale, float), np.uint32(self.effort.seed)
        return jax.device_get(_assess(self.goal, point, *numbers))

    def _lowest(self, scales: np.ndarray, point: Any) -> Candidate:
        """The point at the least scale at which it meets the margin, or else at its best."""
        tried = []
        for scale in scales:
            tried.append(self.assess(point, scale))
            if tried[-1].score < INFEASIBLE:
                break
        if len(tried) > 1 and tried[-1].score < INFEASIBLE:
            low, best = tried[-2].scale, tried[-1]
            for _ in range(3 if self.goal.noisy else 5):
                middle = self.assess(point, np.sqrt(low * best.scale))
                low, best = (low, middle) if middle.score < INFEASIBLE else (middle.scale, best)
            return best
        return min(tried[::-1], key=lambda candidate: candidate.score)

    def _below(self, limit: float, point: Any) -> Candidate:
        """The same, if it meets the margin at the `limit`."""
        candidate = self.assess(point, limit)
        if candidate.score >= INFEASIBLE:
            return candidate
        return self._lowest(np.append(self.scales[self.scales < limit], limit), point)

    def scout(self, points: Sequence[Any], given: int = 0, thorough: int = 32) -> None:
        """The first few, which were `given`, are scored even if the time is up. Past the `thorough`
        ones, a point must come near the best so far to get a closer look."""
        score = functools.partial(self._lowest, self.scales)
        for part in (points[:thorough], points[thorough:]):
            with contextlib.closing(as_finished(score, part)) as each:
                for candidate in in_order(each):
                    self.found.append(candidate)
                    if self.effort.is_over() and len(self.found) >= given:
                        return
            if len(self.scales) > 1 and (best := min(map(rank, self.found))) < INFEASIBLE:
                score = functools.partial(self._below, min(1.15 * best, self.scales[-1]))

    def _choose(self, given: int, count: int) -> list[Candidate]:
        """The first few, which were given, and then the best of the rest, skipping repeats."""
        chosen, rest = self.found[:given], sorted(self.found[given:], key=rank)
        if self.goal.margin is None:
            fresh = np.append(True, np.diff([c.score for c in rest]) > 1e-7)
            rest = [rest[i] for i in np.argsort(~fresh, kind="stable")]
        return (chosen + rest * count)[:count]

    def _walkers(self, starts: Sequence[Candidate], points: Sequence[Any]) -> Walker:
        """Filled up with repeats to whole groups."""
        index = np.resize(np.arange(len(starts)), self.width * -(-len(starts) // self.width))
        pairs = _take((_stack(starts), _stack(points)), index)
        return set_out(self.goal, self._optimiser, *pairs)

    @property
    def _optimiser(self) -> Any:
        return self.effort.optimiser or (STEADY_ADAM if self.goal.noisy else _ADAM)

    def _walk(self, walkers: Walker, progress: np.ndarray) -> tuple[Walker, np.ndarray]:
        firsts = range(0, len(walkers.scale), self.width)
        seed = np.uint32(self.effort.seed)
        settings = self.goal, self._optimiser, self.effort.optimiser is None, seed, progress
        groups = [_take(walkers, np.s_[i : i + self.width]) for i in firsts]
        return joined(in_threads(functools.partial(_walk_together, *settings), groups))

    def _turned(self, walkers: Walker, before: float, now: float) -> Walker:
        """Between two blocks. A speck of weight can do much, and will not be built. So from early
        on specks are dropped, and what they achieved is forgotten."""
        best = walkers.best
        if before < _TIDY <= now:
            walkers = walkers._replace(best=best._replace(score=best.score + 10 * INFEASIBLE))
        elif before < POLISH <= now:
            walkers = walkers._replace(point=best.point, scale=best.scale)
        tidy = self.goal.family.tidied(walkers.point) if now >= _TIDY else walkers.point
        return walkers._replace(point=tidy)

    def descend(self, given: int, allowance: float = 1.0) -> None:
        """From what was scouted, whose first few were `given`, with a share of the usual effort."""
        effort, goal, cost = self.effort, self.goal, self.cost
        affordable = allowance * _DESCENT_SECONDS / cost
        cheap, least = self.is_cheap, goal.margin is not None
        most = 96 if cheap else 16
        starts = effort.starts or int(np.clip(2 ** np.floor(np.log2(affordable / 300)), 2, most))
        longest = 200 if cheap else (600 if least else 400) * allowance
        steps = effort.steps or int(np.clip(affordable / starts / 0.45, 60, longest))
        starts = max(starts, given + 1)
        self.width = 12 if starts > 16 and cheap else 1
        if cheap:
            # The notches where two multipliers meet look poor from nearby, and long steps leap over
            # them. So the first starts, which are a grid, all get some short steps.
            self.found += self.polished(self.found[:starts], 150)
        chosen = self._choose(given, starts)
        walkers = self._walkers(chosen, [goal.family.loosened(c.point, self.rng) for c in chosen])
        self.scouted, culls = chosen[: given + 1], list(_CULLS)
        blocks = -(-steps // _BLOCK)
        for progress in np.linspace(0, 1, blocks * _BLOCK).reshape(blocks, _BLOCK):
            walkers, scores = self._walk(walkers, progress)
            order = np.argsort(walkers.best.score, kind="stable")
            effort.history.extend(np.minimum(scores.min(0), min(c.score for c in self.scouted)))
            self.found = self.scouted + [_take(walkers.best, i) for i in order[:12]]
            walkers = self._turned(walkers, progress[0], progress[-1] + progress[1] - progress[0])
            if culls and progress[-1] > culls[0] and starts >= 4:
                culls.pop(0)
                starts = self.width * -(-starts // (2 * self.width))
                walkers = _take(walkers, order[:starts])
            score, name = effort.history[-1], "sigma" if least else "gamma"
            effort.advance(1 / blocks, f"{name} {score:.4f}" if score < INFEASIBLE else "")
            if effort.is_over():
                break

    def polished(self, starts: Sequence[Candidate], most: int = 400) -> list[Candidate]:
        """After a brief descent in short steps, in which whatever is absent stays so."""
        walkers = self._walkers(starts, [start.point for start in starts])
        steps = self.effort.steps or np.clip(4 / self.cost / len(walkers.scale), 40, most)
        blocks = int(-(-steps // _BLOCK))
        for progress in np.linspace(0.5, 1, blocks * _BLOCK).reshape(blocks, _BLOCK):
            if not self.effort.is_over():
                walkers = self._walk(walkers, progress)[0]
        return [_take(walkers.best, i) for i in range(len(starts))]
