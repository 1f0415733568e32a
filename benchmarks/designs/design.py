"""The headline designs, each from a fresh process, so that imports and compilation count.
Only the file by which the process hands its design to this one is left out of the time.

Each is made from five seeds, which takes half an hour. SEEDS=1 in the environment takes one.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from ..harness.report import table

_SCRIPT = """
import time
import jaxsync as js
from jaxsync.design import Edges, Feedback, TwoGroup
landau, rossler, seed = js.models.StuartLandau(), js.models.Rossler(), {seed}
design, start = js.{call}, time.perf_counter()
js.save(design, {path!r})
print(time.perf_counter() - start)
"""
_LEAST, _FREE = "minimize_budget(landau, {}, seed=seed)", "Edges(omega=None)"
# The call, the Γ or σ to reach, and the seconds allowed.
TARGETS = {
    "two groups at σ = 2.9": ("optimize(landau, TwoGroup(), 2.9, seed)", -1.484, 20),
    "two groups": (_LEAST.format("TwoGroup(omega=None)"), 2.4, 60),
    "free edges": (_LEAST.format(_FREE), 0.32, 120),
    "from any phases": (_LEAST.format(f"{_FREE}, kick='attractor', t_end=2000"), 0.55, 300),
    "mean budget": (_LEAST.format("Edges(omega=None, budget='mean', peak=4)"), 0.09, 120),
    "Rössler with feedback": ("minimize_budget(rossler, Feedback(peak=10), seed=seed)", 0.13, 180),
}


def timed(name: str, seed: int, path: Path) -> tuple[Any, float]:
    import jaxsync as js

    script = _SCRIPT.format(call=TARGETS[name][0], seed=seed, path=str(path))
    start = time.perf_counter()
    saving = float(subprocess.check_output([sys.executable, "-c", script]))
    seconds = time.perf_counter() - start - saving
    return js.load(path), seconds


def _span(values: list[float], style: str) -> str:
    return " to ".join(dict.fromkeys(format(x, style) for x in (min(values), max(values))))


def row(name: str, runs: list[tuple[Any, float]]) -> list[str]:
    (_, target, allowed), (designs, times) = TARGETS[name], zip(*runs, strict=True)
    values = [design.gamma if target < 0 else design.sigma for design in designs]
    shares = [design.verification.recovery["share"] for design in designs]
    segments = [design.verification.constraints["segments"] for design in designs]
    sound = all(design.verification.agrees for design in designs) and min(shares) >= 0.95
    verdict = "met" if max(times) <= allowed else "**too slow**"
    verdict = verdict if sound and max(values) <= target else "**missed**"
    reached = f"{'Γ' if target < 0 else 'σ'} = {_span(values, '.4g')}"
    spans = _span(segments, ".0f"), _span(shares, ".1%"), _span(list(times), ".0f") + " s"
    return [name, reached, *spans, f"{target:g} in {allowed} s: {verdict}"]


def main(quick: bool) -> bool:
    seeds = range(1 if quick else int(os.environ.get("SEEDS", 5)))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "design.nc"
        names = list(TARGETS)[: 1 if quick else None]
        rows = [row(name, [timed(name, seed, path) for seed in seeds]) for name in names]
    print(table(["Design", "Reached", "Segments", "Recover", "Time", "Target"], rows), flush=True)
    return not any("missed" in each[-1] for each in rows)
