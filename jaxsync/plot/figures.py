"""Whole figures, made without pyplot, and so without a window or any global state."""

import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from .._display import with_error
from .._files import atomic, check_writable
from ..analysis.thresholds import MsfSummary
from ..solvers.estimate import Estimate
from . import canvas, master, runs, sweeps
from .fields import centred_norm, colour_bar, draw_curve, draw_plane

if TYPE_CHECKING:
    import xarray as xr

_MOST_LINES, _MOST_PANELS = 6, 6


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def _settings(sweep: "xr.Dataset", names: Any) -> str:
    return ", ".join(canvas.setting(name, sweep[name].item()) for name in names)


def sweep_figure(dataset: "xr.Dataset") -> Figure:
    """A sweep of any shape: a point, curves, a map, or maps of up to six slices."""
    sweep = sweeps.checked(dataset)
    fixed = [n for n, c in sweep.coords.items() if c.ndim == 0 and c.dtype.kind in "iuf"]
    title, sizes = _settings(sweep, fixed), sorted(sweep.gamma.shape)
    if len(sizes) > 2 or (len(sizes) == 2 and sizes[0] > _MOST_LINES):
        return _maps(sweep, title)
    figure = new_figure(6.0, 4.2)
    ax = figure.subplots()
    if sizes:
        sweeps.curves(sweep, ax)
    else:
        values = sweeps.values_of(sweep).at(None)
        draw_curve(ax, np.zeros(1), values, canvas.BLUE)
        canvas.zero_line(ax)
        canvas.legend(ax)
        ax.set_xticks([0], [rf"$\Gamma$ = {with_error(values.value[0], values.error[0])}"])
        ax.set_ylabel(canvas.GAMMA)
    ax.set_title(title, fontsize="medium")
    return figure


def _maps(sweep: "xr.Dataset", title: str) -> Figure:
    """Maps over the two longest dimensions, on one colour scale."""
    longest = sorted(sweep.gamma.dims, key=lambda name: -sweep.sizes[name])[:2]
    x, y = (name for name in sweep.gamma.dims if name in longest)
    others = [name for name in sweep.gamma.dims if name not in longest]
    orders = [sweep[name].values.argsort() for name in others]
    shape = [len(order) for order in orders]
    slices = [
        sweep.isel(
            {
                name: order[i]
                for name, order, i in zip(others, orders, np.unravel_index(k, shape), strict=True)
            }
        )
        for k in canvas.spread(math.prod(shape), _MOST_PANELS)
    ]
    if len(slices) < math.prod(shape):
        names = " and ".join(map(canvas.symbol, others))
        note = f"{len(slices)} of {math.prod(shape):,} slices over {names}"
        if failed := np.count_nonzero(np.isnan(sweep.gamma.values)):
            note += f"; failed cells in all slices: {failed:,}"
        title = f"{title}; {note}" if title else note
    rows = 1 if len(slices) <= 3 else 2
    columns = -(-len(slices) // rows)
    figure = new_figure(*((3.1 * columns + 1.3, 2.7 * rows + 0.7) if others else (6.0, 4.6)))
    planes = [sweeps.values_of(part, y, x) for part in slices]
    norm, panels = centred_norm(*(plane.value for plane in planes)), []
    for k, (part, plane) in enumerate(zip(slices, planes, strict=True)):
        ax = figure.add_subplot(rows, columns, k + 1)
        mesh = draw_plane(ax, part[x].values, part[y].values, plane, norm, 300 if others else 700)
        ax.set_title(_settings(part, others) if others else title, fontsize="medium")
        ax.set_xlabel(canvas.label(x) if k + columns >= len(slices) else "")
        ax.set_ylabel(canvas.label(y) if k % columns == 0 else "")
        panels.append(ax)
    colour_bar(mesh, panels, canvas.GAMMA)
    if others and title:
        figure.suptitle(title, fontsize="medium")
    return figure


def simulation_figure(dataset: "xr.Dataset") -> Figure:
    """The first run's states, if they were kept, above the synchronization error of every run."""
    runs.check_simulation(dataset)
    count = dataset.sizes.get("seed", 1)
    if "state" in dataset.data_vars:
        figure = new_figure(7.0, 5.4)
        above, below = figure.subplots(2, sharex=True)
        first = dataset.isel(seed=0, missing_dims="ignore")
        runs.spacetime(first, 0, above).set_xlabel("")
        if count > 1:
            above.set_title(f"seed {first.seed.item()}", fontsize="medium")
    else:
        figure = new_figure(7.0, 3.6)
        below = figure.subplots()
    runs.sync_error(dataset, below)
    if count > 1:
        below.set_title(f"all {count:,} seeds", fontsize="medium")
    return figure


def msf_figure(alpha: Any, estimate: Estimate, summary: MsfSummary | None = None) -> Figure:
    """Λ along real `alpha`, with a summary's zeros; or over a grid `real + 1j * imag[:, None]`."""
    alpha, figure = np.asarray(alpha), new_figure(6.0, 4.2)
    if alpha.ndim == 2 and np.iscomplexobj(alpha):
        real, imag = alpha[0].real, alpha[:, 0].imag
        if not np.allclose(alpha, real + 1j * imag[:, None]):
            raise ValueError(
                "A complex alpha must be a grid; build it as real + 1j * imag[:, None]."
            )
        master.msf_plane(None, real, imag, figure.subplots(), estimate=estimate)
    else:
        master.msf(summary, np.real_if_close(alpha), figure.subplots(), estimate=estimate)
    return figure


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> Path:
    """Write `figure` in the format of the suffix, so that no reader ever sees part of a file."""
    if not isinstance(figure, Figure):
        raise TypeError(
            f"figure must be a matplotlib Figure, but got a {type(figure).__name__}. "
            "For axes, pass ax.figure."
        )
    path = check_writable(path)
    kind = path.suffix[1:].lower()
    if kind not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(
            f"Cannot tell a figure format from the name {path.name}. End it in .png, .pdf or .svg."
        )
    with atomic(path) as temporary:
        figure.savefig(temporary, format=kind, dpi=200)
    return path
