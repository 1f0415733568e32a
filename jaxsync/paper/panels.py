"""What several figures share: a master stability function as data, and lettered panels."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from .. import plot
from .._display import with_error
from ..analysis.exponents import msf
from ..analysis.thresholds import msf_summary
from ..models.model import Model
from ..plot import canvas
from ..solvers.estimate import Estimate
from .claims import Claim


def letter(ax: Axes, name: str, title: str = "") -> None:
    ax.set_title(name, loc="left", fontweight="bold")
    ax.set_title(title, fontsize="medium")


def measured(name: str, estimate: Estimate, *dims: str) -> dict[str, tuple]:
    """An estimate as the variables `name` and `name_error`."""
    parts = {name: estimate.value, f"{name}_error": estimate.error}
    return {key: (dims, np.asarray(part)) for key, part in parts.items()}


def stated(data: xr.Dataset, name: str) -> str:
    return with_error(data[name].item(), data[f"{name}_error"].item())


def sign(data: xr.Dataset, name: str) -> xr.DataArray:
    """+1 or −1 for a value more than three errors from zero, and otherwise 0."""
    return xr.where(data[name] < 0, -1, 1) * (abs(data[name]) > 3 * data[f"{name}_error"])


def msf_data(model: Model, alpha: np.ndarray, tol: float | None = None) -> xr.Dataset:
    """Λ(α), its first zero, and its curvature there."""
    curve, summary = msf(model, alpha, tol=tol), msf_summary(model, tol=tol)
    assert summary.curvature is not None
    variables = measured("msf", curve, "alpha") | measured("curvature", summary.curvature)
    variables |= {
        "msf_status": (("alpha",), np.asarray(curve.code)),
        "first_zero": ((), float(summary.zeros.value[0])),
        "first_zero_error": ((), float(summary.zeros.error[0])),
    }
    return xr.Dataset(variables, {"alpha": alpha}, {"model": repr(model)})


def draw_msf(data: xr.Dataset, ax: Axes) -> None:
    curve = Estimate(data.msf.values, data.msf_error.values, data.msf_status.values)  # type: ignore[arg-type]
    plot.msf(None, data.alpha.values, ax, estimate=curve)
    zero, bend = data.first_zero.item(), data.curvature.item()
    text = rf"$\alpha_0 = {zero:.3f}$, $\Lambda''(\alpha_0) = {bend:.3f}$"
    ax.plot(zero, 0, "o", color="black", markersize=5, label=text)
    canvas.legend(ax, loc="lower left", frameon=False)


def concavity(figure: int, data: xr.Dataset) -> Claim:
    return Claim(
        figure,
        "Λ is concave at its first zero",
        f"Λ″ = {stated(data, 'curvature')}",
        data.curvature.item(),
        sign(data, "curvature").item() < 0,
        "Λ″ more than 3 errors below 0",
    )
