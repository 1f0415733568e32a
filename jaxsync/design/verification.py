"""Gathers the evidence for a design, from the network itself and not from the search."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ..analysis.bounds import Bound, lower_bound
from ..analysis.exponents import exponent
from ..models.model import Model
from ..networks.commuting import helmert_weights, two_group
from ..networks.delays import bare
from ..networks.gates import GatedNetwork
from ..networks.network import Network
from ..networks.timing import Modes
from ..numerics.threads import in_threads
from ..simulation.basins import basin_stability, binomial_error
from ..solvers.estimate import Estimate
from .commuting import TwoGroup
from .edges import Edges
from .judge import Finalist, Judge
from .planner import Planner
from .recomputation import METHOD, agree, recomputed
from .result import Verification
from .space import LARGEST_SPACE
from .spending import spending
from .transit import Filter
from .trials import SMALL, Trials, padded, phases

KICKS = (1e-3, 1e-2, 1e-1)
RUNS = 16
_NO_BOUND = Bound(-np.inf, 0.0, "none is known with a delay")
_FRESH = 2**32 - 1  # seeds count down from here, and the search's count up


def measured_constraints(net: Network, space: Any, discrete: bool) -> dict[str, float]:
    """The quantities that the space limits."""
    clock, modes = net.clock(), net.modes()
    waveform: Any = getattr(net, "waveform", None)
    if net.n <= LARGEST_SPACE:
        stack, durations = map(np.asarray, net.snapshots(min(512, 10**7 // net.n**2)))
        if discrete and not clock.stepped:  # which a map sees only at whole times
            durations = np.ones(round(float(clock.cycle)))
            stack = np.asarray(net.adjacency(np.arange(len(durations))))
        weights, spent = stack[:, ~np.eye(net.n, dtype=bool)], stack.sum((1, 2))
    else:
        ends = np.sort(np.asarray(waveform.outline()))[[0, -1]]
        weights = np.array([helmert_weights(net.spectrum(value)) for value in ends])  # type: ignore[attr-defined]
        spent = weights @ (2 * np.arange(1, net.n))
    on_average = getattr(space, "budget", None) == "mean"
    held = np.average(spent, weights=durations) if on_average else spent
    found = {
        "budget_error": np.abs(held - (net.n - 1)).max(),
        **({"peak": spent.max() / (net.n - 1)} if on_average else {}),
        "min_weight": min(weights.min(), float(net.min_weight)),
        "max_weight": np.abs(weights).max(),
    }
    if isinstance(modes, Modes):
        outline = np.asarray(waveform.outline())
        found["min_eigenvalue"] = (
            modes.offset + modes.gain * outline.reshape(len(outline), -1)
        ).min()
    if isinstance(space, TwoGroup):
        pairs = (modes.offset + modes.gain * outline.reshape(len(outline), -1))[:, [0, -1]]  # type: ignore[union-attr]
        found["activity"] = np.abs(np.diff(pairs)).max() / np.ptp(space._gains)
    if isinstance(space, Edges) and space.graph is not None:
        found["weight_off_graph"] = np.abs(stack[:, ~space._allowed()]).max()
    if clock.static:
        found["segments"] = 1
    elif clock.stepped:
        durations = np.asarray(clock.durations)
        found |= {"segments": len(durations), "min_dwell": durations.min()}
    else:
        found["harmonics"] = clock.harmonics
    return {name: float(value) for name, value in found.items()}


def _paper_sine(space: Any, period: float, discrete: bool) -> Any:
    shared = {field.name for field in dataclasses.fields(space)} & {
        "max_activity", "nonnegative", "m", "basis", "max_weight"
    }  # fmt: skip
    limits = TwoGroup(space.n, **{name: getattr(space, name) for name in shared})
    activity = np.abs(limits._activity_range()[0]).min()
    period = max(round(period), 4) if discrete else period
    return two_group(space.n, activity, 2 * np.pi / period, limits.m, basis=limits.basis)


def _shares(trials: Trials, best: Finalist, sigma: float, std: Any, horizon: float) -> list[float]:
    """For each kick, and then for the smallest kick under noise, the share of runs that end a
    hundred times closer to synchrony than they began."""

    def share(case: tuple[float, float]) -> float:
        setup, begins = (
            trials.prepared(best.net, sigma, horizon, case[1]),
            phases(best.net, best.worst_times, RUNS, 0),
        )
        return float(trials.run(setup, begins, horizon, 0, case[0]).synchronized.mean())

    return in_threads(
        share, [(kick, 0.0) for kick in KICKS] + [(KICKS[0], std)] * (std is not None)
    )


def _share(judge: Judge, trials: Trials, best: Finalist, sigma: float, runs: int, seed: int) -> Any:
    """A basin is measured by `basin_stability`. Kicks also come at every switch and between them,
    and the worse of the two counts."""
    request, t_end, found = judge.request, judge.horizon(trials, best), []
    if request.kick:
        net, options = (
            request.with_delay(best.net),
            {"seed": seed, "solver": request.solver, "tol": 1e-5},
        )
        basin = basin_stability(trials.original, net, sigma, request.kick, t_end, runs, **options)
        found.append((float(basin.value), float(basin.error), runs))
    if not trials.anywhere:
        runs = 16 * -(-max(runs, 2 * min(len(best.worst_times), 128)) // 16)
        begins = phases(best.net, best.worst_times, runs, seed)
        recovered = trials.run(
            trials.prepared(best.net, sigma, t_end), begins, t_end, seed
        ).synchronized
        found.append((float(recovered.mean()), binomial_error(recovered), runs))
    share, error, runs = min(found)
    kick = "attractor" if trials.anywhere else trials.kick
    return {"share": share, "error": error, "runs": runs, "kick": kick, "t_end": t_end}


def recovery(judge: Judge, best: Finalist, attempt: int) -> dict[str, Any] | None:
    """How a design fares in runs that the search never saw; of several cases, the worst."""
    request = judge.request
    if request.kick == 0 or not judge.can_try(best.net) or not best.gamma < 0:
        return None
    cases = ((trials, s * best.scale) for trials in judge.trials for s in request.sigmas)
    runs = 256 if request.wants_basin else 64
    each = (_share(judge, t, best, s, runs, _FRESH - attempt) for t, s in cases)
    return min(each, key=lambda found: found["share"])


def rehearsal(planner: Planner) -> list[Callable[[], Any]]:
    """Brief calls that compile what will judge a small design, while the search compiles."""
    request, trials, space = planner.request, planner.judge.trials[0], planner.space
    if not (request.constant and space.n <= SMALL) or request.delay or request.wants_basin:
        return []
    model, scale, static = request.models[0], request.time_scale, planner.static_network()
    sine = _paper_sine(space, 4 * scale, model.discrete)
    return [
        lambda: trials.run(trials.prepared(static, 1.0, scale), np.zeros(RUNS), scale, 0, KICKS[0]),
        *(
            lambda net=net: exponent(model, net, 1.0, solver=request.solver)
            for net in (sine, static)
        ),  # type: ignore[misc]
        lambda: recomputed(model, padded(static), 1.0, None, scale, 1e30),
    ]


def verify(
    planner: Planner,
    best: Finalist,
    index: int,
    sigma: float,
    gamma: Estimate,
    baseline: tuple[str, Finalist] | None,
    recovered: dict[str, Any] | None,
) -> Verification:
    """For the model of this `index`. The pieces are independent, and mostly compilation, so they
    run side by side."""
    judge, request, space, net = planner.judge, planner.request, planner.space, best.net
    trials, solver, scale = judge.trials[index], request.solver, request.time_scale
    model, period = request.models[index], float(net.clock().cycle)
    gated = isinstance(net, GatedNetwork)
    sine = _paper_sine(space, 50 * scale if gated else period, model.discrete)
    transit = request.delay and Filter.of(request.delay, 1 / scale, model.discrete, extra=6)
    sparse = isinstance(space, Edges) or getattr(space, "graph", None) is not None
    present = (
        (np.asarray(net.snapshots(8)[0]) != 0).sum((1, 2))
        if sparse
        else np.array([net.n**2 - net.n])
    )
    std = 0.1 * (net.n - 1) / present[present > 0].mean()
    noise = std if net.n <= 100 else None, min(judge.horizon(trials, best), 5e4 * scale)
    aim = max(3 * float(gamma.error), 1e-5 / scale)

    def gamma_of(other: Network) -> Estimate:
        return exponent(model, request.with_delay(other), sigma, solver=solver)

    def simple(name: str, other: Finalist) -> dict[str, Any]:
        found = gamma_of(other.net)
        record: dict[str, Any] = {
            "name": name,
            "gamma": float(found.value),
            "error": float(found.error),
        }
        if request.wants_basin:
            other = dataclasses.replace(other, scale=best.scale, gamma=record["gamma"])
            record["share"] = _share(judge, trials, other, sigma, 64, _FRESH)["share"]
        return record

    tasks = {
        "limits": lambda: [*measured_constraints(bare(net), space, model.discrete).items()],
        "shares": lambda: _shares(trials, best, sigma, *noise) if net.n <= 1000 else (),
        "check": lambda: recomputed(model, padded(net), sigma, solver, scale, aim, transit or None),
        "spent": lambda: spending(trials, net, sigma) if gated else {},
        "sine": lambda: gamma_of(sine),
        "static": lambda: gamma_of(planner.static_network()),
        "simple": lambda: baseline and simple(*baseline),
        "bound": lambda: _bound(request.delay, model, sigma, planner),
    }
    found = dict(zip(tasks, in_threads(lambda task: task(), tasks.values()), strict=True))
    (check, error), bound = found["check"], found["bound"]
    return Verification(
        check=check,
        check_error=error,
        check_method=METHOD,
        agrees=agree(gamma, check, error, period),
        constraints={str(name): value for name, value in found["limits"]} | found["spent"],
        static=float(found["static"].value),
        static_error=float(found["static"].error),
        sine=float(found["sine"].value),
        sine_error=float(found["sine"].error),
        sine_activity=float(sine.activity),
        bound=float(bound.value),
        bound_error=float(bound.error),
        bound_source=str(bound.source),
        amplification=best.amplification,
        kicks=dict(zip(KICKS, map(float, found["shares"]), strict=False)),
        noise=float(found["shares"][-1]) if len(found["shares"]) > len(KICKS) else None,
        noise_std=float(std),
        runs=RUNS,
        baseline=found["simple"],
        recovery=recovered,
    )


def _bound(delay: float, model: Model, sigma: float, planner: Planner) -> Bound:
    """A gate with a mean of 1 is a mean budget whose timing follows the orbit, so the bounds for
    that hold for it too."""
    return _NO_BOUND if delay else lower_bound(model, sigma, *planner.eigenvalue_range())
