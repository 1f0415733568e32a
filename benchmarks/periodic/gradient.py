"""What the gradient of Γ costs beside Γ alone, for a schedule of 64 segments."""

import functools
from typing import Any

import numpy as np
from scipy.linalg import expm

from ..harness.report import Report, Row
from ..harness.timing import load_jaxsync, measure
from ..peers.stuart_landau import COUPLING, JACOBIAN

SEGMENTS, ACTIVITY, OMEGA, SIGMA = 64, 0.15, 1.0, 2.9
_PERIOD = 2 * np.pi / OMEGA
_VALUE_LIMIT, _GRADIENT_LIMIT, _STEP = 1e-8, 1e-7, 1e-5


def _factors(samples: np.ndarray) -> np.ndarray:
    """For 11 nodes in two groups, by SciPy's matrix exponential: shape (segments, modes, 2, 2)."""
    alpha = SIGMA * (1 + np.outer(samples, [2 * ACTIVITY, -2 * ACTIVITY]))
    return expm((JACOBIAN - alpha[..., None, None] * COUPLING) * _PERIOD / SEGMENTS)


def _gamma(factors: np.ndarray) -> float:
    product = functools.reduce(np.matmul, factors[::-1])
    return np.log(np.abs(np.linalg.eigvals(product)).max()) / _PERIOD


def reference(samples: np.ndarray) -> tuple[float, np.ndarray]:
    """Γ, and its gradient by central differences."""
    plain, above, below = (_factors(samples + shift) for shift in (0, _STEP, -_STEP))
    changes = [
        _gamma(np.where(one, above, plain)) - _gamma(np.where(one, below, plain))
        for one in np.eye(SEGMENTS, dtype=bool)[..., None, None, None]
    ]
    return _gamma(plain), np.array(changes) / (2 * _STEP)


def run(quick: bool) -> Report:
    import jax

    import jaxsync as js

    load_jaxsync()
    model = js.models.StuartLandau()
    samples = np.sin(2 * np.pi * np.arange(SEGMENTS) / SEGMENTS)
    samples += 0.3 * np.random.default_rng(0).normal(size=SEGMENTS)
    exact, differences = reference(samples)
    on_device = jax.device_put(samples)

    def gamma(samples: Any) -> Any:
        net = js.networks.two_group(11, ACTIVITY, OMEGA, waveform=js.networks.samples(samples))
        return js.exponent(model, net, SIGMA).value

    alone, both = jax.jit(gamma), jax.jit(jax.value_and_grad(gamma))
    value, *times = measure(lambda: alone(on_device).block_until_ready(), once=quick)
    error = abs(float(value) - exact)
    rows = [Row("jaxsync, Γ alone", "`jit`", *times, error, error <= _VALUE_LIMIT)]

    (_, slopes), *times = measure(lambda: jax.block_until_ready(both(on_device)), once=quick)
    error = float(np.abs(np.asarray(slopes) - differences).max())
    name, setting = "jaxsync, Γ and its gradient", "`jit` of `value_and_grad`"
    rows.append(Row(name, setting, *times, error, error <= _GRADIENT_LIMIT))
    note = (
        "Stuart-Landau nodes in two groups. Here a lower ratio is better, and both times include "
        "one call from Python. Γ is checked against SciPy's `expm`, and every entry of the "
        "gradient against central differences of that."
    )
    return Report(f"Gradient, {SEGMENTS} segments", rows, note)
