"""Fig. 2: the two-group network, as eigenvalues and as edges."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from .. import plot
from ..networks import two_group
from ..plot.figures import new_figure
from .claims import Claim
from .panels import letter

N, ACTIVITY, OMEGA = 11, 0.15, 1.0


def compute() -> xr.Dataset:
    net = two_group(N, ACTIVITY, OMEGA)
    time = np.linspace(0, net.period, 101)
    variables = {
        "adjacency": (("time", "target", "source"), np.asarray(net.adjacency(time))),
        "eigenvalues": (("time", "rank"), np.linalg.eigvalsh(net.laplacian(time))),
    }
    return xr.Dataset(variables, {"time": time}, {"n": N, "activity": ACTIVITY, "omega": OMEGA})


def draw(data: xr.Dataset) -> Figure:
    net = two_group(data.n, data.activity, data.omega)
    figure = new_figure(7.2, 5.2)
    above, below = figure.subplots(2, height_ratios=[1, 1.2])
    plot.schedule(net, above)
    quarters = np.arange(5) * net.period / 4
    names = ["0", r"$\pi/2$", r"$\pi$", r"$3\pi/2$", r"$2\pi$"]
    above.set_xticks(quarters, names)
    plot.snapshots(net, quarters[:-1], below, reference=1 / net.n)
    for text, name in zip(below.texts, names[:-1], strict=False):
        text.set_text(f"$t$ = {name}")
    letter(above, "a")
    letter(below, "b")
    return figure


def judge(data: xr.Dataset) -> list[Claim]:
    n, weights = data.n, data.adjacency.values
    wave = data.activity * np.sin(data.omega * data.time.values)[:, None]
    spectrum = np.hstack([0 * wave, 1 + 2 * abs(wave) * np.repeat([-1, 1], n // 2)])
    first = np.arange(n) < (n + 1) // 2
    gains = np.where(np.outer(first, first), 6 - 8 / (n + 1), -2)
    laplacians = np.eye(n) * weights.sum(2)[..., None] - weights
    products = laplacians[:, None] @ laplacians
    gaps = {
        "the eigenvalues are 1 ± 2A sin ωt": data.eigenvalues.values - spectrum,
        "the weights follow the closed form": weights
        - (1 - np.eye(n)) * (1 + gains * wave[..., None]) / n,
        "the weights always sum to n − 1": weights.sum((1, 2)) - (n - 1),
        "the Laplacians commute": products - products.swapaxes(0, 1),
    }
    worst = {statement: np.abs(gap).max() for statement, gap in gaps.items()}
    return [
        Claim(2, statement, f"off by at most {gap:.0e}", gap, gap < 1e-12, "a gap below 1e-12")
        for statement, gap in worst.items()
    ]
