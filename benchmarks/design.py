"""The design targets, each from a fresh process, so that imports and compilation count."""

import json
import subprocess
import sys
import time

from .report import table

_SCRIPT = """
import json, networkx as nx, jaxsync as js
from jaxsync.design import Edges, TwoGroup
model = js.models.StuartLandau()
design = js.{call}
print(json.dumps([design.gamma, design.sigma, design.verification.kicks[1e-3]]))
"""
_GRAPH = "nx.connected_watts_strogatz_graph(50, 4, 0.2, seed=1)"
# The call, which of Γ and σ it minimises, the value to reach, and the seconds allowed.
TARGETS = [
    ("optimize(model, TwoGroup(), 2.9)", "Γ", -1.40, 60),
    ("optimize(model, Edges(), 1.0)", "Γ", -0.34, 30),
    ("minimize_budget(model, TwoGroup())", "σ", 2.26, 30),
    ("minimize_budget(model, Edges(omega=None))", "σ", 0.35, 120),
    (f"optimize(model, Edges(graph={_GRAPH}), 1.5)", "Γ", 0.0, 300),
]


def main(quick: bool) -> bool:
    rows, reached = [], []
    for call, symbol, target, allowed in TARGETS[: 1 if quick else None]:
        start, command = time.perf_counter(), [sys.executable, "-c", _SCRIPT.format(call=call)]
        gamma, sigma, share = json.loads(subprocess.check_output(command))
        seconds, value = time.perf_counter() - start, gamma if symbol == "Γ" else sigma
        reached.append(value <= target and share == 1)
        verdict = "met" if reached[-1] and seconds <= allowed else "**missed**"
        goal = f"{symbol} ≤ {target:g} in {allowed} s: {verdict}"
        name = call.replace(_GRAPH, "50 nodes, 100 edges")
        rows.append(
            [f"`{name}`", f"{symbol} = {value:.4f}", f"{share:.0%}", f"{seconds:.0f} s", goal]
        )
    print(table(["Call", "Reached", "Converges from 1e-3", "Time", "Target"], rows), flush=True)
    return all(reached)
