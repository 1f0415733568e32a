"""What the plots share: axes, colours, labels, scales, and thinning of long records."""

from typing import Any

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from .._checks import brief

# The palette of Okabe and Ito, which readers with any colour vision can tell apart.
BLUE, SKY, GREEN, ORANGE, RED = "#0072B2", "#56B4E9", "#009E73", "#E69F00", "#D55E00"
GREY, CRIMSON = "#8C8C8C", "#B0124F"

GAMMA = r"transverse exponent $\Gamma$"
LAMBDA = r"master stability function $\Lambda$"
FAILED, UNSURE = "failed", "tolerance not met"

_SYMBOLS = {"sigma": r"\sigma", "omega": r"\omega", "activity": "A", "beta": r"\beta", "n": "n"}
_SYMBOLS |= {"delay": r"\tau"}
_WORDS = {"sigma": "coupling strength", "omega": "switching rate", "activity": "activity"}
_WORDS |= {"delay": "delay"}


def axes(ax: Any, size: tuple[float, float] = (5.5, 3.8)) -> Axes:
    """`ax`, or the axes of a new pyplot figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(
            f"ax must be one matplotlib Axes, but got {brief(ax)}. "
            "Pass one from plt.subplots(), or leave it out."
        )
    return ax


def symbol(name: Any) -> str:
    return f"${_SYMBOLS[name]}$" if name in _SYMBOLS else str(name)


def label(name: Any) -> str:
    return f"{_WORDS.get(name, '')} {symbol(name)}".strip()


def setting(name: Any, value: Any) -> str:
    return f"{symbol(name)} = {value:.6g}"


def shades(count: int) -> list[Any]:
    """Colours for curves that have an order."""
    return [BLUE] if count == 1 else list(colormaps["viridis"](np.linspace(0, 0.85, count)))


def zero_line(ax: Axes) -> None:
    ax.axhline(0, color="black", linewidth=0.7, zorder=1.5)


def is_geometric(values: np.ndarray) -> bool:
    """Whether increasing values are far more evenly spaced on a log scale than on a linear one."""
    if len(values) < 3 or values[0] <= 0:
        return False
    values = values[:: max(1, len(values) // 1000)].astype(float)
    linear, log = (steps.std() / steps.mean() for steps in np.diff([values, np.log(values)]))
    return bool(linear > 1e-6 and log < linear * (0.7 if values[-1] >= 10 * values[0] else 0.05))


def scale(ax: Axes, which: str, values: np.ndarray) -> bool:
    """Fit the "x" or "y" axis to increasing `values`. Returns whether it is now logarithmic."""
    axis: Axis = getattr(ax, f"{which}axis")
    if not is_geometric(values):
        if values.dtype.kind in "iu":
            axis.set_major_locator(ticker.MaxNLocator("auto", integer=True))
        return False
    getattr(ax, f"set_{which}scale")("log")
    span = values[-1] / values[0]
    if span < 1e3:
        subs = (1, 2, 5) if span < 500 else (1,)
        axis.set_major_locator(ticker.AutoLocator() if span < 8 else ticker.LogLocator(subs=subs))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(ticker.NullFormatter())
    return True


def borders(centres: np.ndarray, log: bool = False) -> np.ndarray:
    """The borders of the cells around increasing `centres`."""
    if log:
        return np.exp(borders(np.log(centres)))
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def spread(count: Any, most: int) -> np.ndarray:
    """At most `most` evenly spread indices, with the first and the last among them."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def increasing(values: np.ndarray) -> Any:
    """An index that sorts `values` and drops repeats."""
    if (values[1:] > values[:-1]).all():
        return slice(None)
    return np.unique(values, return_index=True)[1]


def outline(values: np.ndarray, blocks: int = 4000) -> np.ndarray:
    """Indices that thin a long curve but keep its ends, peaks, dips and gaps."""
    width = len(values) // blocks
    if width < 4:
        return np.arange(len(values))
    rows = np.pad(values, (0, -len(values) % width), mode="edge").reshape(-1, width)
    extremes = width * np.arange(len(rows)) + [rows.argmin(1), rows.argmax(1)]
    return np.union1d(extremes, [0, len(values) - 1])


def mark_failures(ax: Axes, x: np.ndarray, text: str = FAILED) -> None:
    """Grey bars, crossed at their foot, where a curve has no value."""
    if len(x):
        x, place = x[spread(len(x), 200)], ax.get_xaxis_transform()
        ax.vlines(x, 0, 1, color="0.85", linewidth=5, transform=place, zorder=0.5)
        ax.plot(x, np.full(len(x), 0.03), "x", color=RED, markersize=5, transform=place, label=text)


def legend(ax: Axes, **options: Any) -> None:
    """A legend in which each label appears once, if there are any."""
    entries = {text: handle for handle, text in zip(*ax.get_legend_handles_labels(), strict=True)}
    if entries:
        texts = sorted(entries, key=lambda text: text.startswith((FAILED, UNSURE)))
        style: dict[str, Any] = {"fontsize": "small", "framealpha": 0.85, "edgecolor": "0.85"}
        ax.legend([entries[text] for text in texts], texts, **style | options)


def check_dataset(value: Any, name: str, maker: str) -> None:
    if not hasattr(value, "data_vars"):
        raise TypeError(
            f"{name} must be a Dataset, but got {brief(value)}. Pass the result of {maker}."
        )
