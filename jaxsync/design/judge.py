"""Judges what a search proposes: Γ by `exponent`, and recovery by nonlinear runs."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..analysis.exponents import exponent
from ..networks.network import Network
from ..numerics.functions import compiled
from ..solvers.estimate import Estimate
from ..states.kinds import Constant
from .descent import Goal
from .family import Schedules
from .request import Request
from .surrogates import log_amplification
from .trials import KICK, LARGEST_TRIAL, Trials, phases

# Of the amplification, over that of uncoupled nodes. Past the first, runs come back only by luck,
# from far away. The second stands in for the runs of a network that is too large for many.
_WILD, _TAME = 300.0, 5.0


@compiled
def _log_amplification(goal: Goal, point: Any, sigma: Any) -> Any:
    """The worst over the models, for perturbations made at each of some times; and those times."""
    schedule = goal.family.schedule(point)
    segments, _, size, _ = schedule[0].shape
    split = max(1, (96 if size > 1 else 256) // segments)
    stride = split if size > 20 else 1
    logs = [log_amplification(s, schedule, sigma, split, stride) for s in goal.surrogates]
    parts = jnp.repeat(schedule[1] / split, split)
    return jnp.array(logs).max(0), (parts.cumsum() - parts)[::stride]


@dataclasses.dataclass(frozen=True)
class Finalist:
    """The network of a `point`, at a `scale` on the request's σ, and what is known of it so far.

    `gamma` includes its error. `shortfall` is the share of runs that fail, or 0 if few enough do.
    """

    net: Network
    goal: Goal
    point: Any
    scale: float
    gamma: float = np.inf
    shortfall: float = 1.0

    @functools.cached_property
    def _growths(self) -> tuple[np.ndarray, np.ndarray]:
        if not isinstance(self.goal.family, Schedules):
            return np.full(1, np.nan), np.zeros(1)
        sigmas = np.asarray(self.goal.sigmas * self.scale)
        logs, times = zip(
            *(_log_amplification(self.goal, self.point, s) for s in sigmas), strict=True
        )
        return np.max(logs, 0), np.asarray(times[0])

    @property
    def amplification(self) -> float:
        with np.errstate(over="ignore"):
            return float(np.exp(self._growths[0].max()))

    @functools.cached_property
    def uncoupled(self) -> float:
        """The amplification without any coupling."""
        return dataclasses.replace(self, scale=0.0).amplification

    @property
    def excess(self) -> float:
        return self.amplification / self.uncoupled

    @property
    def worst_times(self) -> np.ndarray:
        """When a kick grows most, and then the switches from the worst on."""
        (logs, times), clock = self._growths, self.net.clock()
        switches = np.asarray(clock.knots[:-1] * clock.cycle)
        order = np.argsort(-np.nan_to_num(np.interp(switches, times, logs)), kind="stable")
        return np.append(times[np.nan_to_num(logs).argmax()], switches[order])


def least(
    met: Callable[[float], bool], start: float, step: float, precision: float, ends: Any
) -> float | None:
    """The threshold near `start`, from above; None if nothing up to the higher end is `met`."""
    # Walk away in growing steps until the answer changes, and then bisect.
    inside, far = met(start), start
    while True:
        near, far, step = far, float(np.clip(far / step if inside else far * step, *ends)), step**2
        if far == near:
            return near if inside else None
        if met(far) != inside:
            break
    low, high = sorted((near, far))
    while high > low * (1 + precision):
        middle = float(np.sqrt(low * high))
        low, high = (low, middle) if met(middle) else (middle, high)
    return high


class Judge:
    def __init__(self, request: Request) -> None:
        self.request, self.trials = request, [Trials(request, model) for model in request.models]

    def rank(self, finalist: Finalist) -> tuple[Any, ...]:
        """Lower is better."""
        cap, margin = self.request.cap, self.request.margin
        too_steep = 0.0 if cap is None else max(finalist.amplification - cap, 0)
        met = margin is not None and finalist.gamma <= -margin
        return too_steep, not met, finalist.shortfall, finalist.scale if met else finalist.gamma

    def is_stable(self, finalist: Finalist) -> bool:
        return finalist.gamma < 0 and finalist.gamma <= -(self.request.margin or 0)

    def estimates(self, net: Network, scale: float, seed: int) -> list[Estimate]:
        request = self.request
        pairs = ((model, s * scale) for model in request.models for s in request.sigmas)
        net = request.with_delay(net)
        return [exponent(model, net, s, solver=request.solver, seed=seed) for model, s in pairs]

    def at(self, finalist: Finalist, scale: float) -> Finalist:
        """With the worst Γ plus its error, so that an ill-conditioned design does not win."""
        seed = self.request.effort.judging_seed if finalist.goal.noisy else 0
        # A standard error matters for a margin, but not between designs judged on one orbit.
        errors = 0 if self.request.margin is None else 3
        each = [
            float(e.value) + (errors if e.statistical else 1) * float(e.error)
            for e in self.estimates(finalist.net, scale, seed)
        ]
        gamma = float(np.nan_to_num(each, nan=np.inf, posinf=np.inf, neginf=-np.inf).max())
        return dataclasses.replace(finalist, scale=scale, gamma=gamma, shortfall=1.0)

    def linear(self, finalist: Finalist) -> Finalist:
        """With its Γ; for a least budget, at the least scale that meets the margin."""
        at, scale = functools.cache(functools.partial(self.at, finalist)), finalist.scale
        if self.request.margin is None:
            return at(scale)
        steps = (1.05, 0.015) if finalist.goal.noisy else (1.0005, 1e-6)
        found = least(lambda s: self.is_stable(at(s)), scale, *steps, (1e-6 * scale, 3 * scale))
        if found == 1e-6 * scale and self.is_stable(at(0.0)):
            return at(0.0)
        return at(found or scale)

    def can_try(self, net: Network) -> bool:
        """Not if it is large, or if synchrony itself runs away, as in some linear nodes."""
        for node in self.request.nodes:
            if isinstance(node, Constant) and node.common is None:
                values = np.linalg.eigvals(node.jacobian)
                growth = abs(values) - 1 if node.discrete else values.real
                if growth.max() > 1e-9 * abs(values).max():
                    return False
        return net.n * max(model.dimension for model in self.request.models) <= LARGEST_TRIAL

    def loosest_cap(self, finalist: Finalist) -> float:
        """Under which a design may recover. At the margin, Γ is too near 0 for a large growth."""
        allowed = _TAME if not self.can_try(finalist.net) else 25 if self.request.margin else _WILD
        return 0.95 * allowed * finalist.uncoupled

    def horizon(self, trials: Trials, finalist: Finalist) -> float:
        chaotic = any(node.statistical for node in self.request.nodes)
        period = float(finalist.net.clock().slowest)
        return trials.horizon(finalist.gamma, finalist.amplification, period, chaotic)

    def shortfall(self, finalist: Finalist) -> float:
        """The test is stricter than the promise of 95%, so that fresh runs keep that: about one run
        in a hundred may fail. Where kicks hardly grow, a few larger ones show as much."""
        request = self.request
        if not self.is_stable(finalist) or request.kick == 0:
            return float(not self.is_stable(finalist))
        excess = finalist.excess
        if excess > _WILD and request.kick != "attractor" and request.cap is None:
            return 1.0
        if not self.can_try(finalist.net):
            return float(excess > _TAME)
        chaotic = any(node.statistical for node in request.nodes)
        usual = (1, 2 * KICK, int(chaotic)) if not excess > _TAME else (3, 1.2 * KICK, 1)
        rounds, kick, allowed = (6, None, 2) if request.wants_basin else usual
        for trials in self.trials:
            for sigma in request.sigmas * finalist.scale:
                t_end = self.horizon(trials, finalist)
                setup, failed = trials.prepared(finalist.net, sigma, t_end), 0
                for k in range(rounds):
                    seed = request.effort.seed, k
                    begins = phases(finalist.net, finalist.worst_times, 32, seed)
                    found = trials.run(setup, begins, t_end, seed, kick)
                    failed += int((~found.synchronized).sum())
                    if failed > allowed:
                        return failed / (32 * (k + 1))
        return 0.0

    def tried(self, finalist: Finalist, highest: float, start: float | None = None) -> Finalist:
        """With its `shortfall`. For a least budget the scale rises, at most to the `highest`, until
        there is none. The search for that sets out from `start`."""

        @functools.cache
        def at(scale: float) -> Finalist:
            moved = finalist if scale == finalist.scale else self.at(finalist, scale)
            return dataclasses.replace(moved, shortfall=self.shortfall(moved))

        lowest = finalist.scale
        if self.request.margin is None or not self.is_stable(finalist) or not lowest:
            return at(lowest)
        if start is None:
            steep = self.request.kick != 0 and finalist.excess > 4 * _TAME
            # Where kicks grow much, runs at the very margin would take longest, and all fail.
            start = min(lowest * (1.015 if steep else 1), max(highest, lowest))
            if at(start).shortfall and (highest <= start or at(highest).shortfall):
                return at(start)
        steps = (1.04, 0.02) if self.request.wants_basin or finalist.goal.noisy else (1.015, 0.008)
        ends = lowest if self.request.wants_basin else start, max(highest, lowest)
        start = float(np.clip(start, *ends))
        return at(least(lambda s: not at(s).shortfall, start, *steps, ends) or start)
