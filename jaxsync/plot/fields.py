"""An exponent along a line or over a plane, with its sign and its failures in plain sight."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps, patheffects, ticker
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import TwoSlopeNorm

from . import canvas
from .canvas import FAILED, UNSURE


class Values(NamedTuple):
    """Exponents, their errors, and whether each met its tolerance. NaN is a failure."""

    value: np.ndarray
    error: np.ndarray
    ok: np.ndarray

    def at(self, *index: Any) -> "Values":
        return Values(*(array[index] for array in self))


def draw_curve(ax: Axes, x: np.ndarray, values: Values, colour: Any, label: Any = None) -> None:
    """A line over increasing `x`, in a band of ± the error."""
    canvas.mark_failures(ax, x[np.isnan(values.value)])
    kept = canvas.outline(values.value)
    x, (value, error, ok) = x[kept], values.at(kept)
    known = np.pad(np.isfinite(value), 1)
    dots = known[1:-1] & ((len(x) <= 25) | ~(known[:-2] | known[2:]))
    marker: dict[str, Any] = {"marker": "o", "markersize": 3.5, "markevery": dots.tolist()}
    ax.plot(x, value, color=colour, linewidth=1.6, label=label, **marker if dots.any() else {})
    error = np.where(np.isfinite(error), error, np.nan)
    if len(x) == 1:
        ax.vlines(x, value - error, value + error, color=colour)
    else:
        ax.fill_between(x, value - error, value + error, color=colour, alpha=0.3, linewidth=0)
    unsure = np.flatnonzero(~ok & known[1:-1])
    if len(unsure):
        unsure = unsure[canvas.spread(len(unsure), 100)]
        ax.plot(x[unsure], value[unsure], "o", mfc="none", mec="black", mew=0.6, label=UNSURE)


def centred_norm(*arrays: np.ndarray) -> TwoSlopeNorm:
    """White at 0, and each sign over its own range, so that a slight instability still shows."""
    low = min(np.min(a, where=np.isfinite(a), initial=0.0) for a in arrays)
    high = max(np.max(a, where=np.isfinite(a), initial=0.0) for a in arrays)
    size = max(-low, high) or 1.0
    # A side that holds only rounding errors must not be stretched to full colour.
    return TwoSlopeNorm(
        0.0, low if low < -1e-6 * size else -size, high if high > 1e-6 * size else size
    )


def draw_plane(
    ax: Axes,
    x: np.ndarray,
    y: np.ndarray,
    values: Values,
    norm: TwoSlopeNorm | None = None,
    most: int = 1000,
) -> QuadMesh:
    """Colours and the zero line for values of shape (y, x), sampled to `most` cells a side."""
    rows, columns = canvas.increasing(y), canvas.increasing(x)
    x, y = x[columns], y[rows]
    value, ok = values.value[rows][:, columns], values.ok[rows][:, columns]
    norm = centred_norm(value) if norm is None else norm
    logs = canvas.scale(ax, "x", x), canvas.scale(ax, "y", y)
    rows, columns = canvas.spread(len(y), most), canvas.spread(len(x), most)
    shown = np.clip(value[np.ix_(rows, columns)], norm.vmin, norm.vmax)
    mesh = ax.pcolormesh(
        canvas.borders(x[columns], logs[0]),
        canvas.borders(y[rows], logs[1]),
        shown,
        cmap=colormaps["RdBu_r"].with_extremes(bad=canvas.GREY),
        norm=norm,
        rasterized=True,
    )
    if min(shown.shape) > 1 and (shown < 0).any() and (shown > 0).any():
        ax.contour(x[columns], y[rows], shown, [0.0], colors="black", linewidths=1.1)
    failed = np.isnan(value)
    _mark(ax, x, y, failed, "x", FAILED)
    _mark(ax, x, y, ~ok & ~failed, ".", UNSURE)
    canvas.legend(ax, loc=_clearest_corner(failed | ~ok))
    return mesh


def _clearest_corner(marked: np.ndarray) -> str:
    """Where a legend hides the fewest marks."""
    height, width = -(-len(marked) // 4), -(-marked.shape[1] // 2)
    counts = {
        f"{level} {side}": np.count_nonzero(marked[rows, columns])
        for level, rows in (("upper", slice(-height, None)), ("lower", slice(height)))
        for side, columns in (("right", slice(-width, None)), ("left", slice(width)))
    }
    return min(counts, key=counts.__getitem__)


def _mark(ax: Axes, x: np.ndarray, y: np.ndarray, mask: np.ndarray, marker: str, text: str) -> None:
    """Mark one cell in each of up to 40 × 40 blocks, so that even one in millions is seen."""
    if not mask.any():
        return
    height, width = (-(-size // 40) for size in mask.shape)
    points = []
    for top in range(0, len(y), height):
        for left in range(0, len(x), width):
            block = mask[top : top + height, left : left + width]
            row, column = divmod(int(block.argmax()), block.shape[1])
            if block[row, column]:
                points.append((x[left + column], y[top + row]))
    text = f"{text} ({np.count_nonzero(mask):,})"
    across, up = np.transpose(points)
    marks = ax.scatter(across, up, s=12, c="black", marker=marker, linewidths=0.7, label=text)
    marks.set_path_effects([patheffects.withStroke(linewidth=1.8, foreground="white")])


def colour_bar(mesh: QuadMesh, panels: list[Axes], text: str) -> None:
    """The key to `draw_plane`, with ticks that suit each sign."""
    bar = panels[0].figure.colorbar(mesh, ax=panels if len(panels) > 1 else panels[0], label=text)
    low, high = mesh.get_clim()
    halves = ticker.MaxNLocator(4, steps=[1, 2, 2.5, 5, 10])
    ticks = np.union1d(halves.tick_values(low, 0), halves.tick_values(0, high))
    bar.set_ticks(ticks[(ticks >= low) & (ticks <= high)].tolist())
    bar.formatter = ticker.FuncFormatter(lambda x, _: ticker.Formatter.fix_minus(f"{x:g}"))
    bar.ax.axhline(0, color="black", linewidth=1.1)
