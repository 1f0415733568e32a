"""The transverse exponent of 100 Rössler nodes on a sparse switching network."""

import functools
from typing import Any

import numpy as np

from ..harness.report import Report
from ..harness.timing import load_jaxsync
from ..harness.tuning import Peer, race, tolerances
from ..peers import benettin, rossler
from . import chaos
from .networks import random_snapshots

NODES, SIGMA, DWELL = 100, 1.0, 1.0
SNAPSHOTS = random_snapshots(NODES, 4)


@functools.cache
def _jitcode() -> Any:
    """The orbit and one tangent vector. A parameter picks the snapshot whose edges are summed."""
    import symengine
    from jitcode import y

    snapshot = symengine.Symbol("snapshot")
    orbit = [y(i) for i in range(3)]
    vectors = [[y(3 + c * NODES + i) for c in range(3)] for i in range(NODES)]
    laplacians = [SIGMA * (np.diag(a.sum(1)) - a.toarray()) for a in SNAPSHOTS]
    conditions = [*(snapshot < k - 0.5 for k in range(1, len(SNAPSHOTS))), True]
    tangents = []
    for i, vector in enumerate(vectors):
        rows = (laplacian[i] for laplacian in laplacians)
        pulls = (sum(row[j] * vectors[j][0] for j in np.flatnonzero(row)) for row in rows)
        pull = symengine.Piecewise(*zip(pulls, conditions, strict=True))
        tangents.append(rossler.tangent(orbit, vector, pull))
    rates = rossler.rate(orbit) + [tangent[c] for c in range(3) for tangent in tangents]
    return benettin.jitcode_system(rates, [snapshot])


def _rescale(state: np.ndarray) -> float:
    vector = state[3:]
    rows = vector.reshape(3, NODES)
    rows -= rows.sum(1, keepdims=True) / NODES
    size = (vector @ vector) ** 0.5
    vector /= size
    return size


def by_jitcode(core: int, cores: int, seed: int, method: str, tol: float) -> np.ndarray:
    system, rng = _jitcode(), np.random.default_rng(seed)
    segment = benettin.by_jitcode(system, DWELL, method, tol, first_step=0.25)

    def cycle(state: np.ndarray, index: int) -> np.ndarray:
        for snapshot in range(len(SNAPSHOTS)):
            system.set_parameters([snapshot])
            state = segment(state, index)
        return state

    state = np.append(benettin.near(rossler.START, rng), rng.normal(size=3 * NODES))
    return np.atleast_1d(benettin.rates(cycle, _rescale, state, DWELL * len(SNAPSHOTS)))


_JITCODE = Peer(
    "JiTCODE",
    ("jitcode", "sympy"),
    by_jitcode,
    [tolerances(-2, -10, method=method) for method in ("dopri5", "dop853")],
    {"method": "dop853", "tol": 1e-7},
    cores=1,
)


def run(quick: bool) -> Report:
    import jaxsync as js

    load_jaxsync()
    task, net = chaos.Average("sparse_network", quick), js.networks.switching(SNAPSHOTS, DWELL)
    ours = task.ours("exponent", functools.partial(js.exponent, js.models.Rossler(), net, SIGMA))
    note = (
        f"{len(SNAPSHOTS)} random graphs of mean degree 4 last {DWELL:g} time unit each, at "
        f"σ = {SIGMA:g}. JiTCODE is given one orbit and the tangent equations written out, and "
        "stops at each switch. One orbit is sequential, so it has one process. Errors are as for "
        "the Rössler MSF."
    )
    return Report(f"{NODES} Rössler nodes, switching", [ours, race(_JITCODE, task, quick)], note)
