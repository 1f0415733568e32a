"""The Floquet sweep of the paper's system over (ω, A, σ)."""

import numpy as np

from ..harness.cells import Cells, Grid
from ..harness.report import Report, Row
from ..harness.timing import load_jaxsync, measure
from ..harness.tuning import Peer, orders, tolerances
from ..peers import floquet_diffrax, floquet_heyoka, floquet_scipy
from .floquet_reference import reference

LIMIT = 1e-8
# The cost of a cell falls with ω, so with ω first the peers get their cells sorted by cost.
FULL = Grid(((0.15, 40, 1000), (0, 0.2, 5), (2.5, 3.3, 40)))
QUICK = Grid(((0.15, 40, 12), (0, 0.2, 3), (2.5, 3.3, 4)))


def scipy_loop(interface: str) -> Peer:
    ladder = tolerances(-7, -13, interface=interface)
    safe = {"interface": interface, "tol": 1e-12}
    return Peer("SciPy DOP853 loop", ("scipy",), floquet_scipy.solve, [ladder], safe)


_HEYOKA = Peer(
    "heyoka",
    ("heyoka",),
    floquet_heyoka.solve,
    [orders(7, 17, stack=stack) for stack in (16, 8)],
    {"stack": 2, "order": 15},
)
_PLAIN_VMAP = Peer(
    "diffrax Dopri8, one plain vmap",
    ("diffrax",),
    floquet_diffrax.solve,
    [tolerances(-6, -14)],
    {"tol": 1e-13},
    cores=1,
)
_SORTED_VMAP = Peer(
    "diffrax Dopri8, sorted chunks",
    ("diffrax",),
    floquet_diffrax.solve,
    [tolerances(-6, -14, chunk=chunk) for chunk in (64, 32, 256)],
    {"chunk": 16, "tol": 1e-13},
)
# Each peer, and the most cells that it is given.
_PEERS = (
    (_HEYOKA, FULL.size),
    (_PLAIN_VMAP, 2000),
    (_SORTED_VMAP, 20_480),
    (scipy_loop("solve_ivp"), 500),
    (scipy_loop("ode"), 2000),
)


def run(quick: bool) -> Report:
    import jaxsync as js

    from .flops import efficiency

    load_jaxsync()
    grid = QUICK if quick else FULL
    model, net = js.models.StuartLandau(), js.networks.two_group(n=11)
    omega, activity, sigma = grid.axes
    result, compilation, warm = measure(
        lambda: js.sweep(model, net, sigma=sigma, omega=omega, activity=activity, progress=False),
        once=quick,
    )
    result = result.transpose("omega", "activity", "sigma")
    cells = Cells(grid, reference(grid.points()), LIMIT)
    error, ok, _ = cells.grade(result.gamma.values.ravel)
    flagged = int(np.sum(~result.ok.values))
    setting = "`sweep`, error estimate included" + (f", {flagged} not `ok`" if flagged else "")
    rows = [Row("jaxsync", setting, compilation, warm, error, ok)]
    rows += [cells.sampled(count).race(peer, quick) for peer, count in _PEERS]
    note = (
        f"The error is the largest over the cells, against DOP853 at 3e-14, and must be within "
        f"{LIMIT:g}. The peers integrate the traceless part of one mode and estimate no error. "
        "All but the plain vmap have a process on every core. A sample is random and stratified "
        "in ω; its error is that of the sample alone, and its time is scaled to the whole grid. "
    ) + efficiency(grid._replace(sample=min(grid.size, 2000)).points(), warm / grid.size)
    return Report(f"Floquet sweep, {grid.size:,} points", rows, note)
