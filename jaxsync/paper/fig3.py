"""Fig. 3: Stuart-Landau oscillators just below the static limit, against the switching rate."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from .. import plot
from ..analysis.exponents import msf
from ..analysis.slow_limit import averaged_msf
from ..batch.sweep import sweep
from ..models import StuartLandau
from ..networks import two_group
from ..plot import canvas
from ..plot.figures import new_figure
from .claims import Claim
from .panels import concavity, draw_msf, letter, msf_data

C1, C2, SIGMA, N = -1.8, 4.0, 2.9, 11
ACTIVITIES = (0.0, 0.05, 0.1, 0.15, 0.2)
SLOW, FAST = 1e-3, 1e3


def compute() -> xr.Dataset:
    model, net = StuartLandau(C1, C2), two_group(N)
    omega = np.concatenate([[SLOW], np.geomspace(0.15, 40, 1000), [FAST]])
    grid = sweep(model, net, SIGMA, activity=ACTIVITIES, omega=omega, progress=False)
    data = msf_data(model, np.linspace(0, 6, 1201))
    data = data.assign(grid.isel(omega=slice(1, -1)).data_vars)
    data["gamma_slow"] = grid.gamma.isel(omega=0, drop=True).assign_attrs(omega=SLOW)
    data["gamma_fast"] = grid.gamma.isel(omega=-1, drop=True).assign_attrs(omega=FAST)
    averages = [float(averaged_msf(model, two_group(N, a), SIGMA)) for a in ACTIVITIES]
    data["averaged_msf"] = "activity", averages
    data["static_gamma"] = float(msf(model, SIGMA))
    return data.assign_attrs(n=N)


def draw(data: xr.Dataset) -> Figure:
    figure = new_figure(9.6, 3.7)
    left, right = figure.subplots(1, 2, width_ratios=[1, 1.25])
    draw_msf(data, left)
    plot.curves(data, right)
    for level, colour in zip(data.averaged_msf.values, canvas.shades(len(ACTIVITIES)), strict=True):
        right.axhline(level, color=colour, linestyle="--", linewidth=1)
    right.plot([], [], "--", color=canvas.GREY, linewidth=1, label=r"$\overline{\Lambda}$")
    right.set_xlim(data.omega[0], data.omega[-1])
    canvas.legend(right, loc="center left", bbox_to_anchor=(1, 0.5))
    letter(left, "a", f"$c_1 = {C1:g}$, $c_2 = {C2:g}$")
    letter(right, "b", rf"$\sigma = {SIGMA}$")
    return figure


def judge(data: xr.Dataset) -> list[Claim]:
    zero, static, alpha = data.first_zero.item(), data.static_gamma.item(), data.alpha.values
    formula = -alpha - 1 + np.emath.sqrt(1 - 2 * C1 * C2 * alpha - C1**2 * alpha**2).real
    gap = np.abs(data.msf.values - formula).max()
    reach = data.omega.where(data.gamma < -data.error, 0).max("omega").values
    counts = (data.gamma < -data.error).sum("omega").values
    widens = counts[0] == 0 < counts[-1] and (np.diff(counts) >= (counts[:-1] > 0)).all()
    limits = ", ".join(f"{omega:.3g}" for omega in reach[counts > 0]) or "none"
    slow = np.abs(data.gamma_slow.values - data.averaged_msf.values).max()
    fast = np.abs(data.gamma_fast.values - static).max()
    return [
        Claim(
            3,
            "Λ follows the closed form",
            f"off by at most {gap:.0e}",
            gap,
            gap < 1e-8,
            "a gap below 1e-8",
            "above α = 4.5128 the formula's square root is imaginary, and its real part is meant",
        ),
        Claim(
            3,
            "Λ first vanishes near α = 3",
            f"α = {zero:.6f}",
            zero,
            abs(zero - 3) < 0.1,
            "3 ± 0.1",
        ),
        concavity(3, data),
        Claim(
            3,
            "no static network is stable at σ = 2.9",
            f"Λ(2.9) = {static:.6f}",
            static,
            static > 0 and zero > SIGMA,
            "Λ(2.9) > 0, and the first zero above 2.9",
        ),
        Claim(
            3,
            "the stable range of ω widens with A",
            f"stable up to ω = {limits}",
            reach[-1],
            widens and data.ok.values.all(),
            "no stable ω at A = 0, and once there are some, more at each larger A",
            f"no ω is stable at A ≤ {data.activity.values[counts == 0].max(initial=0):g}, "
            "and A = 0.2 has negative weights (they begin at 0.1875)",
        ),
        Claim(
            3,
            "slow switching gives the averaged Λ",
            f"within {slow:.0e} at ω = {SLOW:g}",
            slow,
            slow < 1e-6,
            "a gap below 1e-6 for each A",
        ),
        Claim(
            3,
            "fast switching gives Λ(σ)",
            f"within {fast:.0e} at ω = {FAST:g}",
            fast,
            fast < 1e-4,
            "a gap below 1e-4 for each A",
        ),
    ]
