"""The numbers behind the answers to the paper's open questions."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import jaxsync as js
from jaxsync.design import Edges, Feedback, Spectral, TwoGroup

from ..harness.report import table

FIGURE = Path(__file__).parents[2] / "docs" / "figures" / "schedules.png"
_M, _FREE = js.models, Edges(omega=None)
# The node, the space, and any other options of `minimize_budget`.
CASES: dict[str, tuple[Any, Any, dict[str, Any]]] = {
    "two groups, on paper": (_M.StuartLandau, TwoGroup(omega=None), {"kick": 0}),
    "two groups": (_M.StuartLandau, TwoGroup(omega=None), {}),
    "any commuting schedule, on paper": (_M.StuartLandau, Spectral(omega=None), {"kick": 0}),
    "any edges": (_M.StuartLandau, _FREE, {}),
    "any edges, from any phases": (_M.StuartLandau, _FREE, {"kick": "attractor", "t_end": 2000}),
    "any edges, on a mean budget": (_M.StuartLandau, Edges(omega=None, budget="mean"), {}),
    "Rössler, feedback": (_M.Rossler, Feedback(), {}),
    "Lorenz, feedback": (_M.Lorenz, Feedback(), {}),
}
DRAWN = ("two groups", "any edges", "any edges, from any phases", "Rössler, feedback")


def designed(name: str, **options: Any) -> Any:
    model, space, own = CASES[name]
    return js.minimize_budget(model(), space, **own | options)


def row(name: str, design: Any) -> list[str]:
    evidence, simple = design.verification, design.verification.baseline
    shares = " / ".join(f"{share:.0%}" for share in evidence.kicks.values())
    numbers = design.sigma, design.gamma, design.network.period, evidence.amplification
    baseline = f"{simple['gamma']:.3g} ({simple['name']})" if simple else ""
    return [name, *(f"{x:.3g}" for x in numbers), shares, baseline]


def draw(designs: dict[str, Any]) -> None:
    figure = Figure(figsize=(11, 7.5), layout="constrained")
    for ax, name in zip(figure.subplots(2, 2).flat, DRAWN, strict=True):
        design, gated = designs[name], isinstance(CASES[name][1], Feedback)
        if gated:
            js.plot.gate(CASES[name][0](), design, ax=ax)
        else:
            js.plot.schedule(design.network, ax)
        room = 28 if ax.get_legend() else 6
        ax.set_title(f"{name}: σ = {design.sigma:.3g}", loc="left", pad=room)
    figure.savefig(FIGURE, dpi=85)


def main(quick: bool) -> bool:
    options = {"steps": 20, "starts": 2} if quick else {}
    designs = {name: designed(name, **options) for name in list(CASES)[: 2 if quick else None]}
    header = ["Space", "σ", "Γ", "Period", "Amplification", "Recovers", "Γ of the best simple"]
    print(table(header, [row(*pair) for pair in designs.items()]), flush=True)
    if not quick:
        draw(designs)
    return all(design.verification.agrees for design in designs.values())
