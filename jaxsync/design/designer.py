"""From a request to a verified design."""

import dataclasses
import functools
import json
from typing import Any

import numpy as np

from ..analysis.provenance import as_text, model_record, solver_record
from ..networks.network import Network
from ..numerics.threads import in_background, in_threads
from .basins import Widening, check_time
from .descent import INFEASIBLE
from .feedback import Feedback, GatePlanner
from .judge import Finalist, Judge
from .planner import Planner
from .request import Request
from .result import PROMISED, Design
from .schedules import SchedulePlanner
from .verification import recovery, rehearsal, verify


class Designer:
    """For one space. `baseline` is the best simple schedule, with its name, once that is known."""

    def __init__(self, judge: Judge, space: Any, given: list[Network], known: Any = None) -> None:
        """`known` holds the designers of the other spaces that this request has needed."""
        self.judge, self.request, self.space, self.given = judge, judge.request, space, given
        kind: Any = GatePlanner if isinstance(space, Feedback) else SchedulePlanner
        self.planner: Planner = kind(judge, space)
        self.baseline: tuple[str, Finalist] | None = None
        known = {} if known is None else known
        self.inner: list[Designer] = [
            known.setdefault(as_text(part._record()), Designer(judge, part, [], known))
            for part in self.planner.subspaces()
        ]

    @functools.cached_property
    def leader(self) -> Finalist:
        """The best by the linear theory. At a given σ, the spaces within must be searched anyway,
        so their leaders are among its starts."""
        planner, request = self.planner, self.request
        if request.margin is None:
            with request.effort.in_half_the_time():
                planner.kept += [designer.leader for designer in self.inner]
        if planner.kept and request.effort.stopped and not self.given:
            return self._leading()
        given = [*(finalist.net for finalist in planner.kept), *self.given]
        return planner.leader(request.cap, given, request.kick != "attractor")

    @property
    def _sound(self) -> list[Finalist]:
        """Those that have passed their trials."""
        return [finalist for finalist in self.planner.kept if not finalist.shortfall]

    def _may_lose_to(self, other: "Designer") -> bool:
        """A least σ is not sought in a space whose search would begin above it."""
        least = min((f.scale for f in self._sound), default=np.inf)
        futile = self.request.margin and least < other.planner.lowest_scale()
        if futile or self.request.effort.is_over():
            return False
        return self._can_win(other.leader) or any(map(self._may_lose_to, other.inner))

    def _ceiling(self, finalist: Finalist) -> float:
        """The scale up to which it is worth raising a design that fails its trials."""
        return min([1.25 * finalist.scale, *(f.scale for f in self._sound)])

    def _can_win(self, finalist: Finalist) -> bool:
        hoped = dataclasses.replace(finalist, shortfall=0.0)
        return all(self.judge.rank(hoped) < self.judge.rank(f) for f in self._sound)

    def _try(self, finalist: Finalist, ceiling: float | None = None) -> Finalist:
        tried = self.judge.tried(finalist, ceiling or self._ceiling(finalist))
        self.planner.kept.append(tried)
        return tried

    def _look_within(self) -> None:
        for designer in filter(self._may_lose_to, self.inner):
            self.planner.kept.append(designer.best)

    def _tame(self, leader: Finalist) -> None:
        """If kicks undo the leader, turns to the spaces within, and then searches again with ever
        less amplification, for as long as that gains."""
        request, judge = self.request, self.judge
        anywhere = request.kick == "attractor"
        tried = (
            self._try(leader, leader.scale if anywhere else None) if self._can_win(leader) else None
        )
        if not request.wants_basin:
            self._look_within()
        while tried and not anywhere and judge.is_stable(leader) and not request.effort.is_over():
            cap = min(leader.amplification / 2.5, judge.loosest_cap(leader))
            before = self._leading()
            if (not tried.shortfall and tried.scale <= 1.01 * leader.scale) or not cap > 1.2:
                return
            wilder, leader = leader, self.planner.leader(cap, [leader.net], False)
            if not (leader.amplification < 0.9 * wilder.amplification and self._can_win(leader)):
                return
            tried = self._try(leader)
            if not before.shortfall and not judge.rank(tried) < judge.rank(before):
                return

    def _against_simple(self, best: Finalist) -> None:
        """Finds the best simple schedule at this σ, and lets it compete if it is better."""
        search, named = self.planner.simple(None, False)
        search.goal = self.planner.refitted(search.goal, best.scale)
        found = in_threads(lambda pair: search.assess(pair[1], best.scale), named)
        if not found:
            return
        k = int(np.argmin([candidate.gamma for candidate in found]))
        simple = self.planner.finalist(search.goal, named[k][1], best.scale)
        self.baseline = named[k][0], simple
        if found[k].gamma < best.gamma - search.goal.rate * (1 if search.goal.noisy else 1e-6):
            self.planner.kept.append(simple := self.judge.linear(simple))
            if self._can_win(simple):
                self._try(simple)

    def _against_racer(self, simple: Finalist, best: Finalist) -> None:
        """A race goes by how soon runs recover, so its best simple schedule may lose it and still
        have the lower Γ. It is then tried too, from the same σ down."""
        if self.judge.at(simple, best.scale).gamma < best.gamma:
            tried = self.judge.tried(self.judge.linear(simple), best.scale, best.scale)
            self.planner.kept.insert(0, tried)

    def _leading(self) -> Finalist:
        """Among equals the first wins, which is the simplest."""
        return min(self.planner.kept or [self.planner.static()], key=self.judge.rank)

    @functools.cached_property
    def best(self) -> Finalist:
        """It is no worse than the best of any space within, so that more room never hurts."""
        planner, request, judge = self.planner, self.request, self.judge
        with planner.interruptible():
            self._tame(self.leader)
            leading = self._leading()
            if request.wants_basin and not request.effort.is_over() and self._falls_short(leading):
                widening = Widening(planner)
                widening.run(planner.points_near(widening.family, [leading.net, *self.given]))
                self.baseline = widening.baseline
                if self.baseline is not None and not request.effort.is_over():
                    self._against_racer(self.baseline[1], self._leading())
            if request.wants_basin:
                self._look_within()
            if self._leading().shortfall and not request.effort.is_over():
                static = judge.linear(planner.static())
                self._try(static, 3 * static.scale)
            if self.baseline is None and not request.effort.is_over():
                self._against_simple(self._leading())
        if request.effort.stopped:
            planner.kept += self._salvaged()
        return self._leading()

    def _salvaged(self) -> list[Finalist]:
        """All that this search and those within it had found when they were stopped."""
        found, judge = [*self.planner.kept], self.judge
        if (last := self.planner.provisional) is not None:
            last = judge.at(last, last.scale) if self.request.wants_basin else judge.linear(last)
            self.planner.keep(dataclasses.replace(last, shortfall=judge.shortfall(last)))
            found += self.planner.kept[-1:]
        return found + [finalist for designer in self.inner for finalist in designer._salvaged()]

    def _falls_short(self, leading: Finalist) -> bool:
        """Whether the basin has cost anything, so that a search for it might gain."""
        linear = min(
            self.judge.rank(dataclasses.replace(f, shortfall=0.0)) for f in self.planner.kept
        )
        return bool(self.judge.rank(leading) > linear)

    def _confirmed(self, best: Finalist) -> tuple[Finalist, dict[str, Any] | None]:
        """With runs that the search never saw. If too many fail, a least budget is raised."""
        for attempt in range(4):
            evidence = recovery(self.judge, best, attempt)
            enough = evidence is None or evidence["share"] >= PROMISED
            if enough or best.shortfall or self.request.margin is None or attempt == 3:
                break
            raised = self.judge.at(best, best.scale * 1.02 ** (attempt + 1))
            if not self.judge.is_stable(raised) or self.judge.rank(raised)[0]:
                break
            best = dataclasses.replace(raised, shortfall=0.0)
        return best, evidence

    def design(self, settings: dict[str, Any]) -> Design:
        request = self.request
        if request.wants_basin:
            check_time(request)
        with in_background(rehearsal(self.planner)):
            best = self.best
        if self.judge.rank(best)[0]:
            raise ValueError(
                f"No design was found with an amplification of at most {request.cap:g}; the least "
                f"was {best.amplification:.3g}. Raise max_amplification, or allow a shorter period."
            )
        if request.effort.stopped != "interrupted":
            with self.planner.interruptible():  # a first Ctrl-C loses nothing, even now
                return self._verified(best, settings)
        return self._verified(best, settings)

    def _verified(self, best: Finalist, settings: dict[str, Any]) -> Design:
        request = self.request
        if best.gamma == np.inf:
            best = self.judge.linear(best)
        best, recovered = self._confirmed(best)
        estimates = self.judge.estimates(best.net, best.scale, 0)
        index, sigma = np.divmod(np.arange(len(estimates)), len(request.sigmas))
        numbers = np.array([(e.value, e.error) for e in estimates])
        cases = np.column_stack([index, request.sigmas[sigma] * best.scale, numbers])
        worst = int(np.argmax(cases[:, 2]))
        case = index[worst], cases[worst, 1], estimates[worst]
        evidence = verify(self.planner, best, *case, self.baseline, recovered)
        settings = settings | {
            "models": [model_record(model) for model in request.models],
            "space": self.space._record(),
            "seed": request.effort.seed,
            "margin": request.margin,
            "max_amplification": request.cap,
            "kick": request.kick,
            "t_end": request.t_end,
            "solver": solver_record(request.solver),
        }
        settings |= {"delay": request.delay} if request.delay else {}
        sigmas, history = tuple((request.sigmas * best.scale).tolist()), request.effort.history
        return Design(
            request.with_delay(best.net),
            sigmas if len(sigmas) > 1 else sigmas[0],
            float(cases[worst, 2]),
            float(cases[worst, 3]),
            cases,
            np.where(np.less(history, INFEASIBLE), history, np.nan),
            evidence,
            request.effort.stopped or ("time limit" if request.effort.hurried else None),
            json.loads(as_text(settings)),
        )


def designed(request: Request, space: Any, warm_start: Any, settings: dict[str, Any]) -> Design:
    given = [] if warm_start is None else [warm_start]
    return Designer(Judge(request), space, given).design(settings)
