"""Elementary functions as plain arithmetic, right to a few roundings.

XLA's CPU compiler calls a library for these in double precision, one number at a time, and then
vectorises nothing in the loop around them.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._checks import arrays_for
from .._types import Array

LN2 = math.log(2)
_LN2_LEADING, _LN2_REST = 0.6931471803691238, 1.9082149292705877e-10  # the first has 32 bits
_WHOLE = 2.0**52  # from which on the bits of a float count its units


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """The lowest comes first."""
    total: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def sine(turns: Any) -> Array:
    """sin 2π·turns."""
    floor = arrays_for(turns).floor
    halves = floor(2 * turns + 0.5)
    angle = np.pi * (2 * turns - halves) * (1 - 2 * (halves - 2 * floor(halves / 2)))
    terms = range(11 if angle.dtype == np.float64 else 6)
    return angle * polynomial([(-1) ** k / math.factorial(2 * k + 1) for k in terms], angle * angle)


def _bits(x: Any) -> Array:
    return lax.bitcast_convert_type(x, np.uint64)


def _power_of_two(exponent: Array) -> Array:
    return lax.bitcast_convert_type(_bits(exponent + (_WHOLE + 1023)) << 52, np.float64)


def _exponent(x: Array) -> Array:
    """Of the power of two at or below a positive number."""
    counted = lax.bitcast_convert_type(_bits(x) >> 52 | np.float64(_WHOLE).view(np.uint64), x.dtype)
    return counted - (_WHOLE + 1023)


def binary_unit(size: Array) -> tuple[Array, Array]:
    """The power of two that brings a `size` to between ½ and 1, and the log of its inverse."""
    if size.dtype != np.float64:
        return 1 / size, jnp.log(size)
    doublings = _exponent(size) + 1
    return _power_of_two(-doublings), doublings * LN2


@jax.custom_jvp
def exp(x: Array) -> Array:
    """0 and infinity begin at ∓708, a little sooner than they must."""
    if x.dtype != np.float64:
        return jnp.exp(x)
    doublings = jnp.floor(x * (1 / LN2) + 0.5)
    rest = x - doublings * _LN2_LEADING - doublings * _LN2_REST
    value = polynomial([1 / math.factorial(k) for k in range(14)], rest) * _power_of_two(doublings)
    return jnp.where(x < -708, 0, jnp.where(x > 708, np.inf, value))


@jax.custom_jvp
def log(x: Array) -> Array:
    if x.dtype != np.float64:
        return jnp.log(x)
    doublings = jnp.minimum(_exponent(x * math.sqrt(2)), 1022)
    near_one = x * _power_of_two(-doublings)
    s = (near_one - 1) / (near_one + 1)
    value = doublings * LN2 + s * polynomial([2 / (2 * k + 1) for k in range(10)], s * s)
    return jnp.where(
        x > 0, jnp.where(x < 2.0**1022, value, np.inf), jnp.where(x == 0, -np.inf, np.nan)
    )


exp.defjvps(lambda change, value, _: change * value)
log.defjvps(lambda change, _, x: change / x)
