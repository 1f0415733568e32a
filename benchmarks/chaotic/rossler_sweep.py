"""Rössler on the two-group network, over 32 × 32 values of σ and ω."""

import functools
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..harness.report import Report
from ..harness.timing import load_jaxsync
from ..harness.tuning import Peer, orders, race
from ..peers import benettin, rossler, taylor
from . import chaos

SIGMA, OMEGA, GAIN = np.linspace(0.15, 2.6, 32), np.linspace(0.23, 9.1, 32), 0.3
CHECKED = slice(7, None, 67)  # of the cells, with σ varying fastest
_INTERVAL = 20.0


@functools.cache
def _heyoka(stack: int, order: int) -> Any:
    """The parameters are ω, the phase at time 0, and `stack` values of σ with two modes each."""
    import heyoka

    variables = heyoka.make_vars(*(f"x{i}" for i in range(3 + 6 * stack)))
    wave = GAIN * heyoka.sin(heyoka.par[0] * heyoka.time + heyoka.par[1])
    orbit, modes = variables[:3], (1 + wave, 1 - wave)
    rates = rossler.rate(orbit)
    for k in range(2 * stack):
        vector = variables[3 + 3 * k : 6 + 3 * k]
        rates += rossler.tangent(orbit, vector, heyoka.par[2 + k // 2] * (modes[k % 2] * vector[0]))
    return taylor.integrator(list(zip(variables, rates, strict=True)), 2 + stack, order)


def by_heyoka(core: int, cores: int, seed: int, stack: int, order: int) -> np.ndarray:
    """Each lane of the batch has one ω, and one orbit and one sine for a `stack` of σ. The cores
    divide each row of σ, so that both have the fast ω."""
    system, sigmas = _heyoka(stack, order), np.array_split(SIGMA, cores)[core]
    stacks = np.pad(sigmas, (0, -len(sigmas) % stack), "edge").reshape(-1, stack)
    step, values = benettin.by_heyoka(system, _INTERVAL), []

    def advance(state: np.ndarray, index: int) -> np.ndarray:
        system.pars[1] = system.pars[0] * (index * _INTERVAL)
        return step(state, index)

    for omegas in OMEGA.reshape(-1, system.batch_size):
        for own in stacks:
            system.pars[0], system.pars[2:] = omegas, own[:, None]
            system.state[:] = rossler.start(2 * stack, seed)[:, None]
            rates = benettin.rates(advance, rossler.rescale, system.state, _INTERVAL)
            values.append(rates.reshape(stack, 2, -1).max(1))
    grid = np.reshape(values, (-1, stacks.size, system.batch_size))[:, : len(sigmas)]
    return grid.transpose(1, 0, 2).reshape(len(sigmas), -1)


class _Grid(chaos.Average):
    def run(self, *arguments: Any) -> np.ndarray:
        return super().run(*arguments).T.ravel()


_HEYOKA = Peer(
    "heyoka",
    ("heyoka",),
    by_heyoka,
    [orders(4, 12, stack=stack) for stack in (8, 4, 16)],
    {"stack": 4, "order": 9},
)


def run(quick: bool) -> Report:
    import jaxsync as js

    load_jaxsync()
    model, net = js.models.Rossler(), js.networks.two_group(11, GAIN / 2)

    def sweep(**options: Any) -> Any:
        grid = js.sweep(model, net, sigma=SIGMA, omega=OMEGA, **options)
        return SimpleNamespace(value=grid.gamma.values.T.ravel())

    # The switching moves Γ by about 3 standard errors of one run, which one run cannot show.
    task = _Grid("rossler_sweep", quick, CHECKED, quick_runs=4)
    note = (
        "Both programs integrate both modes of each cell, and share orbits between cells. "
        f"{len(range(SIGMA.size * OMEGA.size)[CHECKED])} cells are checked. {chaos.NOTE}"
    )
    rows = [task.ours("sweep", sweep), race(_HEYOKA, task, quick)]
    return Report(f"Rössler sweep, {SIGMA.size} × {OMEGA.size}", rows, note)
