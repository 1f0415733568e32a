"""A design and its evidence on one page."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._display import contents
from . import canvas
from .figures import new_figure
from .gates import gate
from .schedules import schedule

if TYPE_CHECKING:
    from ..design.result import Design
    from ..models.model import Model


def _comparison(design: "Design", ax: Axes) -> None:
    evidence = design.verification
    shown = [
        ("best\nstatic", evidence.static, canvas.GREY),
        ("paper's\nsine", evidence.sine, canvas.SKY),
    ]
    if evidence.baseline is not None:
        shown.append(("best\nsimple", evidence.baseline["gamma"], canvas.ORANGE))
    names, values, colours = zip(*shown, ("this\ndesign", design.gamma, canvas.BLUE), strict=True)
    bars = ax.bar(names, np.nan_to_num(values, posinf=0, neginf=0), color=colours, width=0.6)
    ax.bar_label(bars, [f"{value:.3g}" for value in values], padding=2, fontsize=8)
    title, size = "Negative is stable", np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max()
    if -np.inf < evidence.bound < -4 * size:  # whose line would flatten the bars
        title += f"\nthe lower bound is {evidence.bound:.3g}"
    elif np.isfinite(evidence.bound):
        ax.axhline(
            evidence.bound, color=canvas.RED, linestyle="--", linewidth=1, label="lower bound"
        )
        ax.legend(loc="lower left", frameon=False, fontsize=9, borderaxespad=1.4)
    canvas.zero_line(ax)
    ax.use_sticky_edges = False
    ax.margins(x=0.08, y=0.12)
    ax.set(ylabel=canvas.GAMMA, title=title)


def _progress(design: "Design", ax: Axes) -> None:
    ax.plot(np.arange(1, len(design.history) + 1), design.history, color=canvas.BLUE)
    ax.ticklabel_format(axis="y", useOffset=False)
    best = r"$\Gamma$" if design.settings["margin"] is None else r"$\sigma$"
    ax.set(xlabel="step", ylabel=f"best {best} in each round", title="The search")


def _robustness(design: "Design", ax: Axes) -> None:
    evidence = design.verification
    shares = {f"kick\n{kick:g}": share for kick, share in evidence.kicks.items()}
    shares |= {} if evidence.noise is None else {"edge\nnoise": evidence.noise}
    bars = ax.bar(list(shares), list(shares.values()), color=canvas.GREEN, width=0.6)
    ax.bar_label(bars, [f"{share:.0%}" for share in shares.values()], padding=2, fontsize=9)
    ax.set(ylim=(0, 1.12), ylabel="share that synchronizes")
    ax.set_title(f"Nonlinear runs ({evidence.runs} each)" if shares else "Too large to simulate")


def design_figure(design: "Design", model: "Model") -> Figure:
    figure = new_figure(10.5, 7.6)
    gated = hasattr(design.network, "gate")
    top = "sss" if not gated or model.dimension < 3 else "sso"
    panels = figure.subplot_mosaic(f"{top};cpr;ttt", height_ratios=[1.15, 1, 0.65])
    title, rows = contents(design)
    if not gated:
        schedule(design.network, panels["s"])
    for k, name in enumerate(dict.fromkeys(top) if gated else (), 1):
        gate(model, design, (0, k), panels[name])
    figure.suptitle(title)
    _comparison(design, panels["c"])
    _progress(design, panels["p"])
    _robustness(design, panels["r"])
    shown = (
        "best simple",
        "recomputed",
        "measured",
        "lower bound",
        "amplification",
        "recovers",
        "verdict",
    )
    lines = [
        textwrap.fill(f"{name:<15}{text}", 122, subsequent_indent=" " * 15)
        for name, text in rows
        if name in shown
    ]
    panels["t"].text(
        0, 0.9, "\n".join(lines), va="top", family="monospace", fontsize=8.5, in_layout=False
    )
    panels["t"].set_axis_off()
    return figure
