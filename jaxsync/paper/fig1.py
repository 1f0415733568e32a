"""Fig. 1: a master stability function that is concave at its first zero."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ..models import Optoelectronic
from ..plot import canvas
from ..plot.figures import new_figure
from .claims import Claim
from .panels import concavity, draw_msf, msf_data, stated

BETA = 2.8
TOLERANCE = 2e-4


def compute() -> xr.Dataset:
    data = msf_data(Optoelectronic(BETA), np.linspace(0, 2.5, 501), TOLERANCE)
    uncoupled = data.isel(alpha=0, drop=True)
    data["gamma_s"], data["gamma_s_error"] = uncoupled.msf - np.log(BETA), uncoupled.msf_error
    return data


def draw(data: xr.Dataset) -> Figure:
    figure = new_figure(5.0, 3.7)
    ax = figure.subplots()
    draw_msf(data, ax)
    zero = data.first_zero.item()
    ends = zero + np.array([-0.9, 0.9])
    heights = np.interp(ends, data.alpha, data.msf)
    ax.plot(ends, heights, "o--", color=canvas.ORANGE, ms=4, lw=1.1, label=r"$\alpha_0 \pm 0.9$")
    text = rf"mean of $\Lambda$ at $\alpha_0 \pm 0.9$: ${heights.mean():.3f}$"
    ax.plot(zero, heights.mean(), "D", color=canvas.RED, markersize=5, label=text)
    canvas.legend(ax, loc="lower left", frameon=False)
    ax.set_title(rf"optoelectronic map, $\beta$ = {BETA}", fontsize="medium")
    return figure


def judge(data: xr.Dataset) -> list[Claim]:
    value, error = data.gamma_s.item(), data.gamma_s_error.item()
    constant = Claim(
        1,
        "the optoelectronic map has Γs = -0.5855",
        f"Γs = {stated(data, 'gamma_s')}",
        value,
        abs(value + 0.5855) < 3 * error + 5e-5 < 1e-3,
        "agreement within 3 standard errors and the paper's rounding",
    )
    return [constant, concavity(1, data)]
