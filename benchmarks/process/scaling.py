"""Time and peak memory at the usual size and at ten times it, each in a fresh process."""

import resource
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jaxsync as js

from ..chaotic.networks import random_snapshots
from ..harness.report import duration, figure, table, verdict
from ..harness.timing import load_jaxsync, seconds
from ..harness.workers import in_fresh_process

# It does the work, and says whether every result is a number.
Call = Callable[[], bool]


def _finite(values: Any) -> bool:
    return bool(np.isfinite(np.asarray(values)).all())


def _sweep(points: int) -> Call:
    model, net = js.models.StuartLandau(), js.networks.two_group(n=11)
    axes = {
        "omega": np.linspace(0.15, 40, points // 200),
        "activity": np.linspace(0, 0.2, 5),
        "sigma": np.linspace(2.5, 3.3, 40),
    }
    return lambda: _finite(js.sweep(model, net, **axes, progress=False).gamma)


def _switching(nodes: int, snapshots: int) -> Any:
    return js.networks.switching(random_snapshots(nodes, snapshots), 1.0)


def _exponent(nodes: int = 100, snapshots: int = 4, time: int = 100) -> Call:
    model, net = js.models.Rossler(), _switching(nodes, snapshots)
    return lambda: _finite(js.exponent(model, net, 1.0, duration=time).value)


def _simulate(nodes: int = 100, time: int = 100) -> Call:
    model, net = js.models.Rossler(), _switching(nodes, 4)
    return lambda: _finite(js.simulate(model, net, 1.0, time, save="sync_error").sync_error)


def _monodromy(snapshots: int) -> Call:
    model, net = js.models.StuartLandau(), _switching(20, snapshots)
    return lambda: _finite(js.exponent(model, net, 3.0).value)


class Case(NamedTuple):
    """`build` takes the size as the keyword `grows`."""

    title: str
    build: Callable[..., Call]
    grows: str
    usual: int
    fixed: dict[str, int] = {}  # noqa: RUF012


CASES = (
    Case("`sweep`, Stuart-Landau", _sweep, "points", 1_000_000),
    Case("`exponent`, sparse Rössler, time 100", _exponent, "nodes", 1000),
    Case("`simulate`, sparse Rössler, time 100", _simulate, "nodes", 1000),
    Case("`exponent`, 20 Stuart-Landau nodes, one period", _monodromy, "snapshots", 200),
    Case("`exponent`, 100 Rössler nodes, time 2,000", _exponent, "snapshots", 100, {"time": 2000}),
    Case("`exponent`, 100 Rössler nodes", _exponent, "time", 2000),
    Case("`simulate`, 100 Rössler nodes", _simulate, "time", 1000),
)


class Cost(NamedTuple):
    compile: float
    warm: float
    megabytes: float
    ok: bool


def _cost(case: Case, size: int) -> Cost:
    """Compile time is JAX's own account of tracing, lowering and compiling."""
    import jax.monitoring

    load_jaxsync()
    spans: list[tuple[float, float]] = []

    def listen(event: str, start: float, end: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start, end))

    jax.monitoring.register_event_time_span_listener(listen)
    call = case.build(**case.fixed, **{case.grows: size})
    ok = call()
    compilation, reached = 0.0, 0.0
    for start, end in sorted(spans):  # they nest, and overlap between threads
        compilation += max(end - max(start, reached), 0)
        reached = max(reached, end)
    warm = seconds(call)
    if warm < 1:
        warm = min(warm, seconds(call), seconds(call))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return Cost(compilation, warm, peak * (1 if sys.platform == "darwin" else 1024) / 1e6, ok)


def main(quick: bool) -> bool:
    rows, passed = [], True
    for case in CASES:
        sizes = [case.usual // 50] if quick else [case.usual, 10 * case.usual]
        costs = [in_fresh_process(_cost, case, size) for size in sizes]
        ok = all(cost.ok for cost in costs)
        columns = [
            [f"{size:,}" for size in sizes],
            [duration(cost.compile) for cost in costs],
            [duration(cost.warm) for cost in costs],
            [f"{cost.megabytes:,.0f} MB" for cost in costs],
        ]
        size, compilation, warm, memory = (" → ".join(column) for column in columns)
        growth = "" if quick else f"{figure(costs[1].warm / costs[0].warm)}×"
        rows.append([case.title, case.grows, size, compilation, warm, growth, memory, verdict(ok)])
        passed &= ok
    header = ["Case", "Grows in", "Size", "Compile", "Warm", "Warm grows", "Peak memory", "Finite"]
    print(table(header, rows))
    print(
        "\nPeak memory is that of the whole process, JAX and its compiler included. Networks are "
        "random graphs of mean degree 4 that switch after each time unit.\n"
    )
    return passed
