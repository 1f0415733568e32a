"""Fig. 6: networks with noise on every weight, judged over an ensemble of runs."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from .. import plot
from .._types import Array
from ..analysis.exponents import exponent
from ..models import Optoelectronic
from ..networks import Network, noisy, two_group
from ..networks.commuting import TwoGroupNetwork
from ..networks.timing import Operator
from ..plot import canvas
from ..plot.figures import new_figure
from ..simulation.simulate import simulate
from .claims import Claim
from .fig1 import BETA, TOLERANCE
from .panels import letter

N, DWELL, SIGMA, ACTIVITIES = 99, 10, 1.05, (0.0, 0.15)
APART = 0.01  # the synchronization error above which the nodes count as apart
_BATCH = 8
_STRIDE = 51  # shares no factor with the period, so the record sees each phase equally often


class _SummedNoise(TwoGroupNetwork):
    """Draws what the noise on a node's edges adds up to: n numbers a step in place of n².

    Node i receives Σⱼ ξᵢⱼ (xᵢ − xⱼ), which for independent Gaussians ξ is one Gaussian with
    Σⱼ (xᵢ − xⱼ)² times their variance, independent of the other nodes'. A run has exactly the
    same distribution, provided that each draw is applied to one vector only, as in a 1-D map.
    """

    def operator(self, segment: Any, noise: Any = None) -> Operator:
        operator, draws = super().operator(segment), noise((self.n, 1))

        def apply(phase: Any, x: Array) -> Array:
            squares = (x - x.mean(0, keepdims=True)) ** 2
            spread = jnp.sqrt(self.n * squares + squares.sum(0, keepdims=True))
            return operator(phase, x) + draws * spread

        return apply


def network(activity: float, n: int = N) -> Network:
    """The figure's network, for `simulate` with a 1-D map and for nothing else."""
    plain = two_group(n, activity, dwell=DWELL)
    fields = {field.name: getattr(plain, field.name) for field in dataclasses.fields(plain)}
    return noisy(_SummedNoise(**fields), 0.1 / n)


def _runs(activity: float, seeds: np.ndarray, steps: int) -> xr.Dataset:
    # The mean and the spread of 1 + 0.001 · uniform, and the state noise, of the authors' script.
    start: dict[str, Any] = {"initial": [1.0005], "kick": 1e-3 / 12**0.5, "noise": 1e-16}
    times = np.arange(steps % _STRIDE, steps + 1, _STRIDE)
    with jax.enable_x64(True):
        net = network(activity)
        return simulate(Optoelectronic(BETA), net, SIGMA, steps, seeds, times=times, **start)


def _summarized(runs: xr.Dataset) -> xr.Dataset:
    """Every run's error and share of time apart, and the states of the median run."""
    error = runs.sync_error
    share = (error > APART).where(error.notnull()).mean("time", skipna=False)
    shown = int(share.values.argsort(kind="stable")[len(share) // 2])
    state = runs.state.isel(seed=shown, drop=True).copy()
    variables = {"sync_error": error, "share_apart": share, "state": state}
    return xr.Dataset(variables | {"shown_seed": runs.seed[shown].item()})


def compute(
    seeds: int = 24, steps: int = 100_000, advance: Callable[[float], None] = lambda share: None
) -> xr.Dataset:
    batches = np.array_split(np.arange(seeds), -(-seeds // _BATCH))
    pool, parts = ThreadPoolExecutor(2), []
    try:
        jobs = [[pool.submit(_runs, a, batch, steps) for batch in batches] for a in ACTIVITIES]
        for group in jobs:
            for job in group:
                job.result()
                advance(1 / (len(jobs) * len(group)))
            parts.append(_summarized(xr.concat([job.result() for job in group], "seed")))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    data = xr.concat(parts, "activity").assign_coords(activity=list(ACTIVITIES), sigma=SIGMA)
    model, quiet = Optoelectronic(BETA), [two_group(N, a, dwell=DWELL) for a in ACTIVITIES]
    gammas = [float(exponent(model, net, SIGMA, tol=TOLERANCE)) for net in quiet]
    data["gamma_without_noise"] = "activity", gammas
    settings = {"n": N, "dwell": DWELL, "std": 0.1 / N, "steps": steps, "apart": APART}
    return data.assign_attrs(model=repr(model), **settings)


def draw(data: xr.Dataset) -> Figure:
    figure = new_figure(10.0, 7.6)
    rows = figure.add_gridspec(2, height_ratios=[2, 1.1])
    top, bottom = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    columns = top.subplots(2, 2, sharex=True, sharey="row", height_ratios=[1.5, 1]).T
    course, shares = bottom.subplots(1, 2)
    count = data.sizes["seed"]
    for k, (name, colour) in enumerate(zip("ab", (canvas.RED, canvas.BLUE), strict=True)):
        part, (above, below) = data.isel(activity=k), columns[k]
        text, seed = canvas.setting("activity", part.activity.item()), part.shown_seed.item()
        run = part.sel(seed=seed)
        plot.spacetime(run.isel(time=slice(None, None, 10)), 0, above).set_xlabel("")
        letter(above, name, f"{text}, the median run of {count}")
        plot.sync_error(run, below).lines[0].set(color=colour, linewidth=0.5)
        below.axhline(APART, color="black", linestyle=":", linewidth=0.8)
        below.set(ylabel=r"error $\Delta$", xlim=(0, data.steps), ylim=(1e-17, 30))
        if k:
            above.set_ylabel("")
            below.set_ylabel("")
        course.plot(
            part.time, (part.sync_error > APART).mean("seed"), color=colour, lw=1, label=text
        )
        ranked = np.sort(part.share_apart.values)
        shares.plot(np.arange(1, count + 1), ranked, "o", color=colour, markersize=4, label=text)
    course.set(xlabel="time $t$", ylabel=rf"share of runs with $\Delta$ > {APART}")
    course.set(xlim=(0, data.steps), ylim=(-0.04, 1.04))
    shares.set(
        xlabel="run, in order of its share", ylabel=rf"share of time with $\Delta$ > {APART}"
    )
    shares.set_ylim(-0.04, 1.04)
    for ax, name in ((course, "c"), (shares, "d")):
        letter(ax, name, f"all {count} runs")
        canvas.legend(ax, loc="upper left")
    return figure


def judge(data: xr.Dataset) -> list[Claim]:
    from scipy import stats

    shares, count = data.share_apart.values, data.sizes["seed"]
    means, errors = shares.mean(1), shares.std(1, ddof=1) / np.sqrt(count)
    margins = stats.t.ppf(0.99, count - 1) * errors
    texts = [f"apart {m:.1%} ± {e:.1%} of the time" for m, e in zip(means, errors, strict=True)]
    apart = data.sync_error.values > APART
    lost, bursts = apart[0, :, -apart.shape[2] // 10 :].all(1).sum(), apart[1].any(1).sum()
    chance = stats.mannwhitneyu(shares[0], shares[1], alternative="greater").pvalue
    return [
        Claim(
            6,
            "with noise, A = 0 cannot keep synchrony",
            texts[0],
            means[0],
            means[0] - margins[0] > 0.1,
            "a mean share of time apart above 10%, with 99% confidence",
            f"{lost} of {count} runs end apart, though without noise it is linearly stable "
            f"(Γ = {data.gamma_without_noise[0].item():.3f})",
        ),
        Claim(
            6,
            "with noise, A = 0.15 keeps synchrony",
            texts[1],
            means[1],
            means[1] + margins[1] < 0.05,
            "a mean share of time apart below 5%, with 99% confidence",
            f"not without a break: {bursts} of {count} runs have bursts above Δ = {APART}",
        ),
        Claim(
            6,
            "the temporal network does better",
            f"p = {chance:.0e} over {count} runs each",
            chance,
            chance < 1e-3,
            "p < 0.001 in a one-sided Mann-Whitney test of the shares",
        ),
    ]
