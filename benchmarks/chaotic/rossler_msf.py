"""Rössler's master stability function at 256 values of α."""

import functools
from typing import Any

import numpy as np

from ..harness.report import Report
from ..harness.timing import load_jaxsync
from ..harness.tuning import Peer, orders, race, tolerances
from ..peers import benettin, rossler, taylor
from . import chaos

ALPHA = np.linspace(0, 10, 256)
CHECKED = slice(3, None, 16)
_INTERVAL = 20.0


def _equations(variables: list[Any], alphas: list[Any]) -> list[Any]:
    """The orbit, then the three components of a tangent vector for each α."""
    orbit, vectors = variables[:3], [variables[i : i + 3] for i in range(3, len(variables), 3)]
    tangents = (rossler.tangent(orbit, v, a * v[0]) for a, v in zip(alphas, vectors, strict=True))
    return rossler.rate(orbit) + [rate for tangent in tangents for rate in tangent]


@functools.cache
def _heyoka(stack: int, order: int) -> Any:
    import heyoka

    variables = heyoka.make_vars(*(f"x{i}" for i in range(3 + 3 * stack)))
    rates = _equations(variables, [heyoka.par[i] for i in range(stack)])
    return taylor.integrator(list(zip(variables, rates, strict=True)), stack, order)


def by_heyoka(core: int, cores: int, seed: int, stack: int, order: int) -> np.ndarray:
    """Each lane of the batch has one orbit, shared by a `stack` of neighbouring α."""
    alphas, system = np.array_split(ALPHA, cores)[core], _heyoka(stack, order)
    padded = np.pad(alphas, (0, -len(alphas) % system.pars.size), "edge")
    advance, values = benettin.by_heyoka(system, _INTERVAL), []
    for batch in padded.reshape(-1, system.batch_size, stack):
        system.pars[:], system.state[:] = batch.T, rossler.start(stack, seed)[:, None]
        values.append(benettin.rates(advance, rossler.rescale, system.state, _INTERVAL).T)
    return np.ravel(values)[: len(alphas)]


@functools.cache
def _jitcode(alphas: tuple[float, ...]) -> Any:
    from jitcode import y

    variables = [y(i) for i in range(3 + 3 * len(alphas))]
    return benettin.jitcode_system(_equations(variables, list(alphas)))


def by_jitcode(core: int, cores: int, seed: int, method: str, tol: float) -> np.ndarray:
    """One orbit is shared by all the α of a core."""
    alphas = tuple(np.array_split(ALPHA, cores)[core].tolist())
    advance = benettin.by_jitcode(_jitcode(alphas), _INTERVAL, method, tol, first_step=0.1)
    return benettin.rates(advance, rossler.rescale, rossler.start(len(alphas), seed), _INTERVAL)


_PEERS = (
    Peer(
        "heyoka",
        ("heyoka",),
        by_heyoka,
        [orders(3, 12, stack=stack) for stack in (16, 8, 32)],
        {"stack": 8, "order": 9},
    ),
    Peer(
        "JiTCODE",
        ("jitcode", "sympy"),
        by_jitcode,
        [tolerances(-2, -10, method=method) for method in ("dopri5", "dop853")],
        {"method": "dop853", "tol": 1e-7},
    ),
)


def run(quick: bool) -> Report:
    import jaxsync as js

    load_jaxsync()
    task = chaos.Average("rossler_msf", quick, CHECKED)
    rows = [task.ours("msf", functools.partial(js.msf, js.models.Rossler(), ALPHA))]
    rows += [race(peer, task, quick) for peer in _PEERS]
    note = (
        f"α runs from 0 to 10, and {len(ALPHA[CHECKED])} of its values are checked. The peers "
        f"divide α among the cores, share orbits between values, and rescale every {_INTERVAL:g} "
        f"time units. {chaos.NOTE}"
    )
    return Report(f"Rössler MSF, {len(ALPHA)} α", rows, note)
