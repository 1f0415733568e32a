"""Time against error for the Magnus solver, diffrax's own solvers and heyoka, on one core each."""

import functools
import importlib.util
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxsync as js
from jaxsync.analysis.problem import pose
from jaxsync.numerics.matrices import log_radius
from jaxsync.solvers.estimate import Options
from jaxsync.solvers.monodromy import by_magnus
from jaxsync.variational.periodic import Periodic

from ..harness.report import INSTALL, duration, table
from ..harness.timing import seconds
from ..peers import floquet_diffrax, floquet_heyoka
from ..periodic.floquet import LIMIT
from ..periodic.floquet_reference import reference

_OMEGAS, _ACTIVITY, _SIGMA = (1.0, 10.0), 0.15, np.linspace(2.5, 3.3, 4096)
_WIDTH = 256
_FLOOR = 1e-12  # the reference is good to about this


class _Solver(NamedTuple):
    """`solve(omega, setting)` gives Γ for every σ."""

    name: str
    style: str
    solve: Callable[[float, Any], np.ndarray]
    settings: list[Any]


def _points(omega: float) -> np.ndarray:
    return np.stack(np.broadcast_arrays(omega, _ACTIVITY, _SIGMA))


@jax.jit
def _fixed_steps(omega: Any, steps: Any, sigma: Any) -> Any:
    net = js.networks.two_group(11, _ACTIVITY, omega)
    problem = pose(js.models.StuartLandau(), net, Options())

    def one(sigma: Any) -> Any:
        system = Periodic(problem.state, problem.net.single(0), sigma)
        return log_radius(by_magnus(system, steps)) / net.period + system.half_trace()

    return jax.lax.map(one, sigma, batch_size=_WIDTH)


@jax.jit
def _controlled(omega: Any, tol: Any, sigma: Any) -> Any:
    net = js.networks.two_group(11, _ACTIVITY, omega)
    return js.exponent(js.models.StuartLandau(), net, sigma, tol=tol).value


def _diffrax(solver: str, omega: float, tol: float) -> np.ndarray:
    return floquet_diffrax.solve(*_points(omega), tol, _WIDTH, solver)


def _heyoka(omega: float, order: int) -> np.ndarray:
    return floquet_heyoka.solve(*_points(omega), 8, order)


def _solvers() -> list[_Solver]:
    tols, steps = [10.0**-k for k in range(3, 14)], [round(2 ** (k / 2)) for k in range(4, 19)]
    solvers = [
        _Solver("Magnus, fixed steps", "C0o-", lambda *a: _fixed_steps(*a, _SIGMA), steps),
        _Solver("Magnus with error estimate", "C0s--", lambda *a: _controlled(*a, _SIGMA), tols),
        _Solver("diffrax Tsit5", "C2^-", functools.partial(_diffrax, "Tsit5"), tols),
        _Solver("diffrax Dopri8", "C4v-", functools.partial(_diffrax, "Dopri8"), tols),
    ]
    if importlib.util.find_spec("heyoka") is None:
        print(f"heyoka is not installed, and is left out: `{INSTALL}`\n")
        return solvers
    return [*solvers, _Solver("heyoka", "C1D-", _heyoka, list(range(5, 18)))]


def _curve(solver: _Solver, omega: float, exact: np.ndarray) -> np.ndarray:
    """Rows of the largest error and the seconds per point, down to the reference's own error."""
    curve = []
    for setting in solver.settings:

        def call(setting: Any = setting) -> np.ndarray:
            return np.asarray(solver.solve(omega, setting))

        error = np.abs(call() - exact).max()
        if error < _FLOOR:
            break
        if error < 1e-3:
            curve.append((error, min(seconds(call) for _ in range(5)) / len(exact)))
    return np.reshape(curve, (-1, 2))


def draw(path: Path) -> str:
    """Write the plot, and return a table of the time per point at the default tolerance."""
    figure, solvers = Figure((8, 3.8), layout="constrained"), _solvers()
    rows = [[solver.name] for solver in solvers]
    for axes, omega in zip(figure.subplots(1, 2, sharey=True), _OMEGAS, strict=True):
        exact = reference(_points(omega))
        for solver, row in zip(solvers, rows, strict=True):
            errors, times = _curve(solver, omega, exact).T
            axes.loglog(errors, times * 1e6, solver.style, markersize=4, label=solver.name)
            row.append(duration(min(times[errors <= LIMIT], default=np.nan)))
        axes.axvline(LIMIT, color="0.8", zorder=0)
        axes.set(title=f"ω = {omega:g}", xlabel="largest error in Γ", xlim=(1e-3, _FLOOR))
    figure.axes[0].set_ylabel("µs per point")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
    header = [f"Time per point at error ≤ {LIMIT:g}", *(f"ω = {omega:g}" for omega in _OMEGAS)]
    return f"{table(header, rows)}\n\nThe work-precision plot is {path.name}, in docs/figures."
