"""Two Rössler nodes with a transmission delay, over 48 × 6 values of σ and the delay."""

import contextlib
import functools
import itertools
import tempfile
import warnings
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..harness.report import Report
from ..harness.timing import load_jaxsync
from ..harness.tuning import Peer, race, tolerances
from ..peers import rossler
from . import chaos

SIGMA, DELAY = np.linspace(0.005, 0.1, 48), np.array([0.2, 0.4, 0.6, 0.8, 1.0, 1.4])
CHECKED = slice(5, None, 19)  # of the cells, with σ varying fastest


@functools.cache
def _jitcdde() -> Any:
    """It follows one node and the difference of the two. σ and the delay are set at run time."""
    from jitcdde import jitcdde_transversal_lyap, t, y
    from symengine import Symbol

    sigma, delay, rates = Symbol("sigma"), Symbol("delay"), []
    for own, other in ((0, 3), (3, 0)):
        first, *rest = rossler.rate([y(own + i) for i in range(3)])
        rates += [first + sigma * (y(other, t - delay) - y(own)), *rest]
    system = jitcdde_transversal_lyap(
        rates,
        groups=[(0, 3), (1, 4), (2, 5)],
        control_pars=[sigma, delay],
        max_delay=DELAY.max(),
        verbose=False,
    )
    # It builds through setuptools, which would read any pyproject.toml in the current folder.
    with tempfile.TemporaryDirectory() as empty, contextlib.chdir(empty):
        system.compile_C(simplify=False)
    return system


def exponent_by_jitcdde(sigma: float, delay: float, seed: int, tol: float) -> float:
    from jitcdde import UnsuccessfulIntegration

    system, interval = _jitcdde(), 100.0
    system.purge_past()
    system.max_delay = delay
    system.constant_past(rossler.START + 1e-9 * np.random.default_rng(seed).random(3))
    system.set_parameters(sigma, delay)
    system.set_integration_parameters(atol=tol, rtol=tol, first_step=0.05, max_step=delay)
    with warnings.catch_warnings(action="ignore"):  # a search tries settings that are too loose
        try:
            system.integrate_blindly(delay, 0.05)
            ends = interval * np.arange(1, (chaos.TRANSIENT + chaos.DURATION) / interval + 1)
            rates, spans = np.array([system.integrate(end)[1:] for end in ends]).T
        except UnsuccessfulIntegration:
            return np.nan
    return np.average(rates, weights=spans * (ends > chaos.TRANSIENT))


def by_jitcdde(core: int, cores: int, seed: int, tol: float) -> np.ndarray:
    """The cores divide each row of σ, so that both have the short delays. Only seed 0 is timed,
    and the others need just the cells that are checked."""
    wanted, values = np.zeros((len(DELAY), len(SIGMA)), bool), np.zeros((len(SIGMA), len(DELAY)))
    wanted.flat[CHECKED if seed else slice(None)] = True
    own = np.array_split(np.arange(len(SIGMA)), cores)[core]
    for i, j in itertools.product(own, range(len(DELAY))):
        if wanted[j, i]:
            values[i, j] = exponent_by_jitcdde(SIGMA[i], DELAY[j], seed, tol)
    return values[own]


class _Grid(chaos.Average):
    def run(self, *arguments: Any) -> np.ndarray:
        return super().run(*arguments).T.ravel()


_JITCDDE = Peer("JiTCDDE", ("jitcdde", "sympy"), by_jitcdde, [tolerances(-2, -7)], {"tol": 1e-5})


def run(quick: bool) -> Report:
    import jaxsync as js

    load_jaxsync()
    model, net = js.models.Rossler(), js.networks.delayed(js.networks.static([[0, 1], [1, 0]]), 1.0)

    def sweep(**options: Any) -> Any:
        grid = js.sweep(model, net, delay=DELAY, sigma=SIGMA, **options)
        return SimpleNamespace(value=grid.gamma.transpose("delay", "sigma").values.ravel())

    task = _Grid("rossler_delay", quick, CHECKED)
    note = (
        "The synchronous state changes from cell to cell, so both programs follow it for each. "
        f"{len(range(SIGMA.size * DELAY.size)[CHECKED])} cells are checked. {chaos.NOTE}"
    )
    rows = [task.ours("sweep", sweep), race(_JITCDDE, task, quick)]
    return Report(f"Rössler with a delay, {SIGMA.size} × {DELAY.size}", rows, note)
