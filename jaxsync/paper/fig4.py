"""Fig. 4: the nonlinear network synchronizes only at an intermediate switching rate."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from .. import plot
from ..batch.sweep import sweep
from ..models import StuartLandau
from ..networks import two_group
from ..plot import canvas
from ..plot.figures import new_figure
from ..simulation.simulate import simulate
from .claims import Claim
from .fig3 import C1, C2, SIGMA, N
from .panels import letter

ACTIVITY, OMEGAS, END = 0.15, (0.0, 1.0, 100.0), 120
SETTLED = 20  # the time by which the faster-decaying part of the kick has gone


def compute() -> xr.Dataset:
    model, net = StuartLandau(C1, C2), two_group(N, ACTIVITY)
    runs = [simulate(model, net.replace(omega=w), SIGMA, END, times=20 * END + 1) for w in OMEGAS]
    data = xr.concat([run[["state", "sync_error"]] for run in runs], "omega")
    data["gamma"] = sweep(model, net, SIGMA, omega=OMEGAS, progress=False).gamma
    return data.drop_attrs().assign_attrs(model=repr(model), n=N, activity=ACTIVITY)


def draw(data: xr.Dataset) -> Figure:
    figure = new_figure(10.0, 6.2)
    rows = figure.subplots(3, 2, sharex=True, width_ratios=[1.6, 1])
    reach = abs(data.state).max().item()
    for (left, right), name, omega in zip(rows, "abc", data.omega.values, strict=True):
        run = data.sel(omega=omega)
        mesh = plot.spacetime(run, 0, left).collections[0]
        mesh.set_clim(-reach, reach)
        assert mesh.colorbar is not None
        mesh.colorbar.set_label("$x_j$")
        left.set(xlabel="", ylabel="node $j$")
        letter(left, name, canvas.setting("omega", omega))
        plot.sync_error(run, right)
        gamma = run.gamma.item()
        linear = run.sync_error[np.maximum.accumulate(run.sync_error.values) < 0.01]
        growth = np.exp(gamma * linear.time)
        text = rf"slope $\Gamma = {gamma:.4f}$"
        right.plot(
            linear.time,
            2 * (linear / growth).max() * growth,
            "--",
            color=canvas.RED,
            lw=1,
            label=text,
        )
        right.set(xlabel="", ylabel=r"error $\Delta$", ylim=(1e-11, 3))
        canvas.legend(right, loc="lower left")
    for ax in rows[-1]:
        ax.set_xlabel("time $t$")
    return figure


def repetition(error: xr.DataArray) -> tuple[float, float]:
    """The delay, from 1 to 10, after which ln Δ best repeats its shape, and its mean slope."""
    late = error.sel(time=slice(SETTLED, None))
    time, log = late.time.values, np.log(late.values)
    delays, early = np.arange(1, 10, 0.002), time <= time[-1] - 10
    changes = np.interp(time[early] + delays[:, None], time, log) - log[early]
    best = changes.std(1).argmin()
    return float(delays[best]), float(changes[best].mean() / delays[best])


def judge(data: xr.Dataset) -> list[Claim]:
    start = data.sync_error.isel(time=0)
    end = data.sync_error.sel(time=slice(END - 10, None)).max("time", skipna=False)
    claims = []
    for omega, stable in zip(OMEGAS, (False, True, False), strict=True):
        first, last = start.sel(omega=omega).item(), end.sel(omega=omega).item()
        claims.append(
            Claim(
                4,
                f"synchrony is {'kept' if stable else 'lost'} at ω = {omega:g}",
                f"Δ goes from {first:.1e} to {last:.1e}",
                last,
                last < 1e-4 * first if stable else last > 10 * first,
                "Δ shrinks 10,000-fold" if stable else "Δ grows tenfold",
            )
        )
    period, slope = repetition(data.sync_error.sel(omega=1))
    gamma = data.gamma.sel(omega=1).item()
    envelope = Claim(
        4,
        "at ω = 1, Δ has envelopes of width 2π",
        f"its shape repeats after {period:.2f}",
        period,
        abs(period - 2 * np.pi) < 0.02,
        "2π ± 0.02",
    )
    decay = Claim(
        4,
        "at ω = 1, Γ sets the decay of Δ",
        f"rate {slope:.4f}, Γ = {gamma:.4f}",
        slope,
        abs(slope - gamma) < 0.01 * abs(gamma),
        "agreement within 1%",
    )
    return [*claims, envelope, decay]
