"""Γ from a sweep, as curves or as a map."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from . import canvas
from .fields import Values, colour_bar, draw_curve, draw_plane

if TYPE_CHECKING:
    import xarray as xr

MOST_CURVES = 12


def checked(sweep: Any, dimensions: int = 0) -> "xr.Dataset":
    """`sweep` without dimensions of length 1, unless that leaves fewer than `dimensions`."""
    if getattr(sweep, "name", None) == "gamma" and hasattr(sweep, "to_dataset"):
        sweep = sweep.to_dataset()
    canvas.check_dataset(sweep, "sweep", "jaxsync.sweep")
    if "gamma" not in sweep.data_vars:
        raise ValueError("This Dataset has no variable gamma. Pass the result of jaxsync.sweep.")
    if not sweep.gamma.size:
        raise ValueError(f"This sweep is empty: {_sizes(sweep)}. Select values within its range.")
    single = [name for name, size in sweep.gamma.sizes.items() if size == 1]
    return sweep.squeeze(single[: max(0, sweep.gamma.ndim - dimensions)])


def values_of(sweep: "xr.Dataset", *order: Any) -> Values:
    value = sweep.gamma.transpose(*order).values
    error, ok = (
        sweep[name].transpose(*order).values
        if name in sweep.data_vars
        else np.broadcast_to(default, value.shape)
        for name, default in (("error", 0.0), ("ok", True))
    )
    return Values(value, error, ok.astype(bool, copy=False))


def _sizes(sweep: "xr.Dataset") -> str:
    sizes = ", ".join(f"{name} ({size})" for name, size in sweep.gamma.sizes.items())
    return f"its dimensions are {sizes}" if sizes else "it is a single value"


def stability_map(sweep: "xr.Dataset", ax: Axes | None = None) -> Axes:
    """Γ over a two-dimensional sweep: blue where stable, red where not, and a line at Γ = 0.

    The first dimension runs across, and an axis of geometric values is logarithmic. Each sign has
    its own colour range. Failed cells are grey and crossed, and those that missed their tolerance
    are dotted. A side of more than 1,000 cells is sampled, but no failure is lost by that.

    >>> model, net = js.models.StuartLandau(), js.networks.two_group()
    >>> grid = js.sweep(model, net, sigma=np.linspace(2, 3.2, 20), omega=np.geomspace(1, 40, 20))
    >>> js.plot.stability_map(grid).get_yscale()
    'log'
    """
    sweep = checked(sweep, 2)
    if sweep.gamma.ndim != 2:
        cure = "Use curves" if sweep.gamma.ndim < 2 else "Pick a slice with sweep.sel or sweep.isel"
        raise ValueError(f"A map needs a sweep of two dimensions, but {_sizes(sweep)}. {cure}.")
    ax = canvas.axes(ax, (5.5, 4.2))
    x, y = sweep.gamma.dims
    mesh = draw_plane(ax, sweep[x].values, sweep[y].values, values_of(sweep, y, x))
    colour_bar(mesh, [ax], canvas.GAMMA)
    ax.set(xlabel=canvas.label(x), ylabel=canvas.label(y))
    return ax


def _show_both_signs(ax: Axes, values: Values) -> None:
    """On a linear scale, a sign whose values are all tiny would be lost in the zero line."""
    sure = values.value[np.isfinite(values.value) & (np.abs(values.value) > 3 * values.error)]
    small, large = sorted((-sure.min(initial=0), sure.max(initial=0)))
    if 1e-9 * large < small < 0.01 * large:
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(small)))
        ax.set_ylim(2 * np.min(sure), 2 * np.max(sure))


def curves(sweep: "xr.Dataset", ax: Axes | None = None) -> Axes:
    """Γ along a sweep's longer dimension, with a line for each of up to 12 values of the other.

    Bands show the error. Grey bars mark failures, and rings mark values that missed their
    tolerance. If one sign is a hundred times smaller than the other, the scale is logarithmic.

    >>> model, net = js.models.StuartLandau(), js.networks.two_group()
    >>> grid = js.sweep(model, net, 2.9, omega=np.geomspace(1, 40, 50), activity=[0.1, 0.15])
    >>> js.plot.curves(grid).get_legend_handles_labels()[1]
    ['$A$ = 0.1', '$A$ = 0.15']
    """
    sweep = checked(sweep, 1)
    if sweep.gamma.ndim not in (1, 2):
        cure = "Pick a slice with sweep.sel" if sweep.gamma.ndim else "Sweep a list of values"
        raise ValueError(
            f"Curves need a sweep of one or two dimensions, but {_sizes(sweep)}. {cure}."
        )
    along, *others = sorted(sweep.gamma.dims, key=lambda name: -sweep.sizes[name])
    lines: list[tuple[str | None, xr.Dataset]] = [(None, sweep)]
    for name in others:
        if sweep.sizes[name] > MOST_CURVES:
            raise ValueError(
                f"{sweep.sizes[name]} values of {name} are too many for a line each; the limit is "
                f"{MOST_CURVES}. Use stability_map, or pick a few with sweep.isel({name}=[...])."
            )
        levels = sweep[name].values
        lines = [(canvas.setting(name, levels[i]), sweep.isel({name: i})) for i in levels.argsort()]
    ax = canvas.axes(ax)
    order = canvas.increasing(sweep[along].values)
    x = sweep[along].values[order]
    canvas.scale(ax, "x", x)
    for (text, line), colour in zip(lines, canvas.shades(len(lines)), strict=True):
        draw_curve(ax, x, values_of(line).at(order), colour, text)
    canvas.zero_line(ax)
    _show_both_signs(ax, values_of(sweep))
    ax.set(xlabel=canvas.label(along), ylabel=canvas.GAMMA)
    canvas.legend(ax, ncols=1 + (len(lines) > 6))
    return ax
