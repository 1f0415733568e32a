"""The numbers behind the answers to the paper's open questions."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jaxsync as js
from jaxsync.design import Edges, Spectral, TwoGroup

from .report import table

N = 11
FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "schedules.png"


def _row(name: str, design: Any) -> list[str]:
    evidence = design.verification
    shares = " / ".join(f"{share:.0%}" for share in evidence.kicks.values())
    numbers = f"{design.sigma:.4g}", f"{design.network.period:.3g}", f"{evidence.amplification:.3g}"
    return [name, *numbers, shares]


def _margin_sigma(model: Any, net: Any = None) -> float:
    """The least σ with Γ ≤ −0.01 on a given network, or on the best static one."""
    sigma = float(js.critical_coupling(model, net, tol=2e-3 if net is None else None).value)
    grid = sigma + np.linspace(0, 0.06, 128)
    gamma = js.msf(model, grid) if net is None else js.exponent(model, net, grid)
    stable = grid[np.asarray(gamma.value) <= -0.01]
    if not len(stable):
        raise RuntimeError(f"Γ does not reach −0.01 between σ = {grid[0]:.4g} and {grid[-1]:.4g}.")
    return float(stable[0])


def _spaces(model: Any, options: Any) -> list[Any]:
    spaces = {
        "two groups": TwoGroup(N, None),
        "any commuting schedule (Helmert basis)": Spectral(N, None),
        "any undirected edges": Edges(N, None),
        "any directed edges": Edges(N, None, directed=True),
    }
    designs = [js.minimize_budget(model, space, **options) for space in spaces.values()]
    sine = js.networks.two_group(N, 0.1875, 0.1)
    rows = [["best static", f"{_margin_sigma(model):.3g}", "", "", ""]]
    rows += [
        ["the paper's sine", f"{_margin_sigma(model, sine):.3g}", f"{sine.period:.3g}", "", ""]
    ]
    header = ["Space", "Least σ", "Period", "Amplification", "Recovers from 0.001 / 0.01 / 0.1"]
    print(table(header, [*rows, *map(_row, spaces, designs)]), end="\n\n", flush=True)
    return designs


def _random(model: Any, designed: Any, count: int) -> None:
    """Random networks at the designed one's σ, switching as often as it does."""
    rng, sigma = np.random.default_rng(0), designed.sigma
    dwell = float(np.mean(designed.network.snapshots()[1]))
    first, second = np.triu_indices(N, 1)

    def gammas(weights: Any) -> np.ndarray:
        found = []
        for _ in range(count):
            stack = np.zeros((200, N, N))
            stack[:, first, second] = stack[:, second, first] = weights()
            net = js.networks.switching(stack, dwell).normalized("instant")
            found.append(float(js.exponent(model, net, sigma).value))
        return np.array(found)

    kinds = {
        "all edges, with 10% Gaussian noise": lambda: rng.normal(1, 0.1, (200, len(first))),
        "all edges, exponential weights": lambda: rng.exponential(size=(200, len(first))),
        "one random edge at a time": lambda: np.eye(len(first))[rng.integers(len(first), size=200)],
    }
    rows = [
        [name, f"{g.mean():.4f}", f"{g.min():.4f}"]
        for name, w in kinds.items()
        for g in [gammas(w)]
    ]
    rows.append(["designed", "", f"{designed.gamma:.4f}"])
    print(
        table([f"At σ = {sigma:.4g}", "Mean Γ", f"Best Γ of {count}"], rows), end="\n\n", flush=True
    )


def _other_nodes(options: Any) -> None:
    rows = []
    for model in (js.models.Optoelectronic(), js.models.Rossler(), js.models.VanDerPol()):
        design = js.minimize_budget(model, Edges(N, None), **options)
        gamma = f"{design.gamma:.4f} ± {design.error:.1g}", f"{design.verification.static:.4f}"
        rows.append([type(model).__name__, f"{design.sigma:.3g}", *gamma, design.verdict])
    print(table(["Node", "Least σ", "Γ", "Static Γ at that σ", "Verdict"], rows), flush=True)


def main(quick: bool) -> bool:
    model, options = js.models.StuartLandau(), {"steps": 20, "starts": 2} if quick else {}
    designs = _spaces(model, options)
    _random(model, designs[2], 2 if quick else 20)
    if not quick:
        figure = Figure(figsize=(9, 7.5), layout="constrained")
        for ax, design in zip(figure.subplots(3), designs, strict=False):
            js.plot.schedule(design.network, ax)
            ax.set_title(
                f"{design.settings['space']['name']}, at σ = {design.sigma:.3g}", loc="left"
            )
        figure.savefig(FIGURE, dpi=90)
        _other_nodes(options)
    return all(design.verification.agrees for design in designs)
