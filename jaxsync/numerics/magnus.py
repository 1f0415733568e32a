"""The sixth-order Magnus method for y′ = B(t) y.

It samples B at the three Gauss nodes of a step and exponentiates a combination of them and their
commutators (Blanes, Casas, Oteo and Ros, Phys. Rep. 470, 151, 2009), so it is exact wherever B is
constant.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._types import Array
from .loops import barrier
from .matrices import exponential, matmul
from .planar import Planar, Traceless, combination, cosh_sinhc

# From the starts of some steps, their length, and then the number of one: its propagator.
Steps = Callable[[Array, Any], Callable[[Any], Any]]


def _moments(function: Callable[[Array], Array], t0: Any, h: Any) -> tuple[Array, Array, Array]:
    """The value, slope and curvature over a step, as the first three terms of a Taylor series."""
    offset = math.sqrt(0.15)
    left, middle, right = (function(t0 + c * h) for c in (0.5 - offset, 0.5, 0.5 + offset))
    return middle, (right - left) / (2 * offset), (right - 2 * middle + left) * (10 / 3)


def matrix_step(matrix: Callable[[Array], Array]) -> Steps:
    """For B(t) = matrix(t), of any size."""

    def commutator(x: Array, y: Array) -> Array:
        return matmul(x, y) - matmul(y, x)

    def step(t: Any, h: Any) -> Array:
        a1, a2, a3 = (h * moment for moment in _moments(matrix, t, h))
        first = commutator(a1, a2)
        second = commutator(a1, 2 * a3 + first) / 60
        found = exponential(a1 + a3 / 12 + commutator(first - 20 * a1 - a3, a2 - second) / 240)
        return found.matrix * jnp.exp(found.log)

    return lambda starts, h: lambda i: step(starts[i], h)


def pencil_step(base: Traceless, direction: Traceless, wave: Callable[[Array], Array]) -> Steps:
    """For B(t) = base + wave(t)·direction.

    The commutators are then fixed, and a step is a polynomial in the entries. In place of the
    exponential it has a series of order 11, so the step times the eigenvalues of B must be small.
    """
    bracket = base.commutator(direction)
    bb, bd, dd = base.square(), base.dot(direction), direction.square()

    def coefficients(t: Array, h: Any) -> list[Array]:
        """Which a batch with one waveform shares."""
        u, v, w = barrier(_moments(jax.vmap(wave), t, h))
        # With X = `bracket`, [base, X] = 4 (bb·direction − bd·base), likewise for `direction`, and
        # [B, [B, X]] = 4 B² X, where B² is a scalar.
        deep, first, second = h**4 * v / 180, h**3 * w / 90, h**3 * (u * w / 90 - v * v / 60)
        shared = (
            h,
            h * (u + w / 12),
            h * h * v / 12,
            deep,
            2 * deep * u,
            deep * u * u,
            first,
            second,
        )
        return list(jnp.broadcast_arrays(*shared))

    def step(table: list[Array], i: Any) -> Planar:
        k = [column[i] for column in table]
        exponent = combination(
            (k[0] - k[6] * bd - k[7] * dd, base),
            (k[1] + k[6] * bb + k[7] * bd, direction),
            (k[3] * bb + k[4] * bd + k[5] * dd - k[2], bracket),
        )
        # Without the barriers XLA repeats all of this work for each of the four entries.
        exponent = barrier(exponent)
        return exponent.combined(*barrier(cosh_sinhc(exponent.square(), terms=6)))

    return lambda starts, h: functools.partial(step, barrier(coefficients(starts, h)))
