"""The long-run mean of a correlated series, with a standard error."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._types import Array

BINS = 64
_PROBES = 24


@functools.cache
def _filters() -> tuple[np.ndarray, np.ndarray, float]:
    """The taper, the probes of the low frequencies, and the first probe's response to a ramp."""
    s = (np.arange(BINS) + 0.5) / BINS
    edge = np.minimum(np.minimum(s, 1 - s) / 0.25, 1 - 1e-3)
    taper = 1 / (1 + np.exp(np.clip(1 / edge - 1 / (1 - edge), -50, 50)))
    taper /= taper.sum()
    probes = taper * np.cos(np.pi * np.arange(1, _PROBES + 1)[:, None] * s)
    probes -= probes.sum(1, keepdims=True) * taper

    def deviation(weights: np.ndarray) -> np.ndarray:
        # Differences of bin averages of a random walk have variance 2/3, and covariance 1/6
        # with their neighbours.
        lagged = (weights[..., 1:] * weights[..., :-1]).sum(-1)
        return np.sqrt(2 / 3 * (weights**2).sum(-1) + lagged / 3)

    probes *= (deviation(taper) / deviation(probes))[:, None]
    return taper, probes, abs(float(probes[0] @ s))


def running_mean(rates: Float[Array, "bins m"]) -> Float[Array, "bins m"]:
    """The tapered mean of the first 1, 2, … bins. The last row is the estimate."""
    taper = jnp.asarray(_filters()[0])[:, None]
    return jnp.cumsum(taper * rates, 0) / jnp.cumsum(taper, 0)


def standard_error(rates: Float[Array, "bins m"]) -> Float[Array, " m"]:
    """The error of the tapered mean of `rates`, which are differences of averages over bins.

    The taper falls smoothly to zero at both ends, which removes the bounded oscillation that
    dominates a plain mean, so that regular series converge far faster than 1/time. Each probe has
    mean zero and, for diffusive noise, the variance of the estimate itself, so their mean square
    estimates that variance whatever the short-range correlations. A significant trend means that
    a transient survives, and its whole size is then counted as error.
    """
    _, probes, ramp = _filters()
    response = (jnp.asarray(probes)[:, :, None] * (rates - rates[BINS // 2])).sum(1)
    noise = jnp.sqrt((response[1:] ** 2).mean(0))
    trend = jnp.abs(response[0])
    return jnp.where(trend > 4 * noise, noise + 2 * trend / ramp, noise)
