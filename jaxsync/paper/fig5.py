"""Fig. 5: for one-dimensional maps, Γ falls with the activity whatever the switching period."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ..analysis.slow_limit import averaged_msf
from ..models import Optoelectronic
from ..networks import two_group
from ..plot import canvas
from ..plot.figures import new_figure
from .claims import Claim
from .fig1 import BETA, TOLERANCE
from .panels import letter, sign, stated

SIGMA, DWELLS = 1.0, (1, 10, 100, 1000)
ORBITS, STEPS = 128, 40_000  # STEPS is a whole number of periods for every dwell
_BLOCK = 20  # steps between rescalings


@jax.jit
def _growth(starts: Any, activity: Any, dwell: Any) -> jax.Array:
    """The growth rates of both groups' modes, shape (activity, group, orbit).

    This iterates the variational equation itself. `exponent` would use the reordering of the
    product that the figure is there to test, and so could not disagree with it.
    """
    swing = 2 * activity[:, None, None] * jnp.array([1.0, -1.0])[None, :, None]

    def advance(x: Any) -> Any:
        return BETA * jnp.sin(x + jnp.pi / 4) ** 2

    def step(t: Any, carry: Any) -> Any:
        # The slope is carried so that it is computed once for each orbit, not for each mode.
        x, slope, eta = carry
        eigenvalue = 1 + swing * (1 - 2 * (t // dwell % 2)).astype(float)
        x = advance(x)
        return x, jnp.cos(2 * x), (BETA - SIGMA * eigenvalue) * slope[None, None] * eta

    def block(k: Any, carry: Any) -> Any:
        x, total = carry
        start = x, jnp.cos(2 * x), jnp.ones_like(total)
        x, _, eta = jax.lax.fori_loop(0, _BLOCK, lambda i, c: step(k * _BLOCK + i, c), start)
        return x, total + jnp.log(jnp.abs(eta))

    settled = jax.lax.fori_loop(0, 1000, lambda _, x: advance(x), starts)
    total = jnp.zeros((len(activity), 2, len(starts)))
    return jax.lax.fori_loop(0, STEPS // _BLOCK, block, (settled, total))[1] / STEPS


def compute() -> xr.Dataset:
    model, activity = Optoelectronic(BETA), np.linspace(0, 0.2, 21)
    starts = np.random.default_rng(0).uniform(0.5, 2.5, (len(DWELLS), ORBITS))
    rates = np.array([_growth(x, activity, t) for x, t in zip(starts, DWELLS, strict=True)]).max(2)
    theory = [
        averaged_msf(model, two_group(activity=a, dwell=1), SIGMA, tol=TOLERANCE) for a in activity
    ]
    variables: dict[str, Any] = {
        "gamma": (("dwell", "activity"), rates.mean(-1)),
        "gamma_error": (("dwell", "activity"), rates.std(-1, ddof=1) / np.sqrt(ORBITS)),
        "averaged_msf": ("activity", [float(estimate.value) for estimate in theory]),
        "averaged_msf_error": ("activity", [float(estimate.error) for estimate in theory]),
    }
    coordinates = {"dwell": list(DWELLS), "activity": activity, "sigma": SIGMA}
    return xr.Dataset(
        variables, coordinates, {"model": repr(model), "orbits": ORBITS, "steps": STEPS}
    )


def draw(data: xr.Dataset) -> Figure:
    figure = new_figure(8.6, 3.7)
    shifted, true = figure.subplots(1, 2, sharey=True)
    for ax, shift in ((shifted, 0.002), (true, 0.0)):
        for k, (dwell, colour) in enumerate(zip(DWELLS, canvas.shades(4), strict=True), 1):
            gamma = data.gamma.sel(dwell=dwell) + k * shift
            text = f"$T$ = {dwell}" + f", raised by {k * shift:g}" * bool(shift)
            ax.plot(data.activity, gamma, color=colour, linewidth=1.5, label=text)
        text = r"prediction $\overline{\Lambda}$"
        ax.plot(data.activity, data.averaged_msf, "--", color="black", linewidth=1.3, label=text)
        canvas.zero_line(ax)
        ax.set(xlabel=canvas.label("activity"), xlim=(0, 0.2), xticks=np.linspace(0, 0.2, 5))
        canvas.legend(ax, loc="lower left")
    shifted.set_ylabel(canvas.GAMMA)
    letter(shifted, "a", "drawn apart")
    letter(true, "b", "as computed")
    return figure


def judge(data: xr.Dataset) -> list[Claim]:
    static, theory = data.isel(activity=0), data.averaged_msf.values
    onset = np.sqrt(np.interp(0, theory[::-1], data.activity.values[::-1] ** 2))
    falls = (data.gamma.diff("activity") < 0).all() and (sign(data, "gamma")[:, -1] < 0).all()
    gaps = abs(data.gamma - data.averaged_msf)
    scores = (gaps / (data.gamma_error**2 + data.averaged_msf_error**2) ** 0.5).values
    return [
        Claim(
            5,
            "the static network is unstable at σ = 1",
            f"Γ = {stated(static, 'averaged_msf')}",
            theory[0],
            all((sign(static, name) > 0).all() for name in ("averaged_msf", "gamma")),
            "the prediction and every iteration more than 3 standard errors above 0",
        ),
        Claim(
            5,
            "Γ falls with A and turns negative",
            f"stable from A = {onset:.3f}",
            onset,
            bool(falls),
            "for every T, Γ falls at each step in A and ends 3 standard errors below 0",
        ),
        Claim(
            5,
            "Γ equals the averaged Λ for every T",
            f"within {gaps.values.max():.0e}, or {scores.max():.1f} standard errors",
            gaps.values.max(),
            scores.max() < 4 and gaps.values.max() < 1e-3,
            "gaps below 4 standard errors, and below 0.001",
        ),
    ]
