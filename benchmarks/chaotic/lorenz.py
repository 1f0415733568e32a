"""The Lyapunov spectrum of the Lorenz system, from one orbit."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.linalg.lapack import dgeqrf, dorgqr

from ..harness.report import Report
from ..harness.timing import load_jaxsync
from ..harness.tuning import Peer, race, tolerances
from ..peers import benettin
from . import chaos

START = (1.0, 1.0, 20.0)
# Between orthonormalisations. The third vector shrinks by 1e-11 against the first in this time,
# and in much longer would be lost to rounding.
_INTERVAL = 5 / 3
# On jax 0.10 this lets XLA compile a loop into one kernel, as jaxsync arranges for its own loops.
_MERGE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000"


def rate(state: Sequence[Any]) -> list[Any]:
    x, y, z = state
    return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]


@functools.cache
def _jitcode() -> Any:
    import jitcode

    x, y, z, *frame = (jitcode.y(i) for i in range(12))
    rates = rate((x, y, z))
    for u, v, w in (frame[:3], frame[3:6], frame[6:]):
        rates += [10 * (v - u), (28 - z) * u - v - x * w, y * u + x * v - 8 / 3 * w]
    return benettin.jitcode_system(rates)


def _orthonormalise(state: np.ndarray) -> np.ndarray:
    """LAPACK is called directly, since NumPy's wrapper costs more than the factorisation."""
    frame = state[3:].reshape(3, 3).T
    packed, reflectors, *_ = dgeqrf(frame)
    frame[:] = dorgqr(packed, reflectors)[0]
    return packed.diagonal()


def by_jitcode(core: int, cores: int, seed: int, method: str, tol: float) -> np.ndarray:
    advance = benettin.by_jitcode(_jitcode(), _INTERVAL, method, tol, first_step=0.05)
    state = np.append(benettin.near(START, np.random.default_rng(seed)), np.eye(3))
    return benettin.rates(advance, _orthonormalise, state, _INTERVAL)


@functools.cache
def _lyapax(method: str, steps: int) -> Callable[..., Any]:
    import jax
    import lyapax

    def spectrum(start: Any) -> Any:
        field = lyapax.systems.lorenz(10.0, 28.0, 8 / 3)
        return lyapax.lyapunov_spectrum(
            lyapax.ode_problem(field, start, _INTERVAL / steps, method),
            n_steps=round(chaos.DURATION / _INTERVAL) * steps,
            renorm_every=steps,
            t_transient=chaos.TRANSIENT,
        ).exponents

    return jax.jit(spectrum)


def by_lyapax(core: int, cores: int, seed: int, method: str, steps: int) -> np.ndarray:
    """`steps` is the number between orthonormalisations."""
    return np.asarray(_lyapax(method, steps)(benettin.near(START, np.random.default_rng(seed))))


_PEERS = (
    Peer(
        "lyapax",
        ("lyapax", "lyapax.systems"),
        by_lyapax,
        [
            [{"method": "rk6", "steps": steps} for steps in (16, 20, 25, 32, 40, 50, 64)],
            [{"method": "rk4", "steps": steps} for steps in (32, 40, 50, 64, 80, 100, 128, 160)],
        ],
        {"method": "rk4", "steps": 250},
        cores=1,
        environment={"XLA_FLAGS": _MERGE_LOOPS},
    ),
    Peer(
        "JiTCODE",
        ("jitcode", "sympy"),
        by_jitcode,
        [tolerances(-2, -10, method=method) for method in ("dop853", "dopri5")],
        {"method": "dop853", "tol": 1e-7},
        cores=1,
    ),
)


def run(quick: bool) -> Report:
    import jaxsync as js

    load_jaxsync()
    task = chaos.Average("lorenz", quick)
    spectrum = functools.partial(js.lyapunov_spectrum, js.models.Lorenz())
    rows = [task.ours("lyapunov_spectrum", spectrum), *(race(p, task, quick) for p in _PEERS)]
    note = (
        f"One orbit is sequential, so each peer has one process. They orthonormalise every "
        f"{_INTERVAL:.2f} time units. lyapax takes the stated number of equal steps in that time, "
        "under `jit` and with the XLA flag that merges its loops. Errors are as for the Rössler "
        "MSF."
    )
    return Report("Lorenz spectrum", rows, note)
