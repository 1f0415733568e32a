"""Products for the optoelectronic map over (A, σ, T), on two equal groups under a square wave."""

import functools

import numpy as np

from ..harness.cells import Cells, Grid
from ..harness.report import Report, Row
from ..harness.timing import load_jaxsync, measure
from ..harness.tuning import Grade, Peer, Run

BETA = 2.8
GAMMA_S = -0.58547  # ± 0.00003; Zhang and Strogatz give −0.5855
FULL = Grid(((0, 0.2, 50), (0.8, 1.3, 50), (1, 40, 40)))
QUICK = Grid(((0, 0.2, 5), (0.8, 1.3, 5), (1, 4, 4)))
_SIGNS = np.array([2.0, -2.0])


@functools.cache
def _gamma_s() -> float:
    """The mean of ln|F′| along many orbits, to a standard error of about 2e-4."""
    x, total = np.random.default_rng(0).random(4000), 0.0
    for step in range(-100, 4000):
        total += (step >= 0) * np.log(np.abs(np.cos(2 * x))).mean()
        x = BETA * np.sin(x + np.pi / 4) ** 2
    return total / 4000


def by_loop(activity: np.ndarray, sigma: np.ndarray, dwell: np.ndarray) -> np.ndarray:
    """Scalars commute, so a cell is one factor for each half of the period, whatever T is."""
    cells = zip(activity.tolist(), sigma.tolist(), strict=True)
    sums = [np.log(np.abs(BETA - s - s * a * _SIGNS)).sum() for a, s in cells]
    return np.array(sums) / 2 + _gamma_s()


def by_arrays(activity: np.ndarray, sigma: np.ndarray, dwell: np.ndarray) -> np.ndarray:
    return np.log(np.abs((BETA - sigma) ** 2 - (2 * activity * sigma) ** 2)) / 2 + _gamma_s()


def _step_by_step(grid: Grid) -> np.ndarray:
    """The worse of the two modes, one step of the map at a time."""
    activity, sigma, dwell = grid.points()
    sums = np.zeros((2, grid.size))
    for step in range(2 * int(dwell.max())):
        eigenvalues = 1 + _SIGNS[:, None] * activity * np.where(step < dwell, 1, -1)
        sums += (step < 2 * dwell) * np.log(np.abs(BETA - sigma * eigenvalues))
    return sums.max(0) / (2 * dwell) + GAMMA_S


class _Products(Cells):
    def grade(self, run: Run) -> Grade:
        """Γₛ shifts all cells alike, and apart from that they must be exact."""
        errors = run() - self.reference
        error = float(np.abs(errors).max())
        return Grade(error, bool(error <= self.limit and np.ptp(errors) <= 1e-12))


_PEERS = (
    Peer("NumPy loop over cells", ("numpy",), by_loop, [[{}]], {}),
    Peer("NumPy, closed form on whole arrays", ("numpy",), by_arrays, [[{}]], {}),
)


def run(quick: bool) -> Report:
    import jaxsync as js

    load_jaxsync()
    grid = QUICK if quick else FULL
    model, net = js.models.Optoelectronic(BETA), js.networks.two_group(n=99, dwell=1)
    activity, sigma, dwell = grid.axes
    result, compilation, warm = measure(
        lambda: js.sweep(model, net, sigma=sigma, activity=activity, dwell=dwell, progress=False),
        once=quick,
    )
    cells = _Products(grid, _step_by_step(grid), 1e-3)
    error, ok, _ = cells.grade(result.gamma.transpose("activity", "sigma", "dwell").values.ravel)
    rows = [Row("jaxsync", "`sweep`", compilation, warm, error, ok)]
    rows += [cells.race(peer, quick) for peer in _PEERS]
    note = (
        "Every program finds Γₛ once, which counts as compilation and is all of the error: apart "
        "from that shift, the cells must match a step-by-step product to 1e-12. NumPy has a "
        "process on every core, and needs only two factors for a cell, as jaxsync does."
    )
    return Report(f"Map products, {grid.size:,} cells", rows, note)
