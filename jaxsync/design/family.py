"""Turns unconstrained numbers into a schedule that meets every constraint.

Each segment shares the budget among a few *directions* (edges, or extreme spectra) by a softmax,
so the budget holds exactly whatever the optimiser does.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from .._types import Array
from ..networks.commuting import helmert
from ..networks.waveforms import Fourier, Steps, Waveform

ABSENT = -1000.0  # the logit of a share that is exactly zero


class Point(NamedTuple):
    """The logits of each segment's shares, of the segments' lengths, and of the period."""

    shares: Float[Array, "segments directions"]
    dwell: Float[Array, " segments"]
    period: Float[Array, ""]


def capped_softmax(logits: Array, caps: Any) -> Array:
    """Shares in proportion to exp(logits) along the last axis, but none above its cap."""
    if caps is None:
        return jax.nn.softmax(logits)
    fixed = lax.stop_gradient(logits - logits.max(-1, keepdims=True)) - jnp.log(caps)

    def halve(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        total = (caps * jnp.exp(jnp.minimum(fixed + middle, 0))).sum(-1, keepdims=True)
        return jnp.where(total < 1, middle, ends[0]), jnp.where(total < 1, ends[1], middle)

    low = jnp.full((*logits.shape[:-1], 1), -50.0)
    full = fixed + lax.fori_loop(0, 64, halve, (low, low - 3 * ABSENT))[0] >= 0
    rest = jnp.maximum(1 - jnp.where(full, caps, 0).sum(-1, keepdims=True), 0)
    free = rest * jax.nn.softmax(jnp.where(full, 10 * ABSENT, logits))
    return jnp.where(full, caps, jnp.minimum(free, caps))


class Timing(eqx.Module):
    """`shares` fixes the segments' relative lengths; without it they are optimised too."""

    segments: int = eqx.field(static=True)
    bounds: Float[Array, " 2"]
    min_dwell: Array
    shares: Any
    harmonics: int | None = eqx.field(static=True)
    samples: int = eqx.field(static=True)  # of a smooth schedule, during the search
    discrete: bool = eqx.field(static=True)

    def period(self, point: Point) -> Array:
        low, high = self.bounds
        return low * (high / low) ** jax.nn.sigmoid(point.period)

    def logit_of(self, period: Any) -> Any:
        """The inverse of `period`."""
        low, high = np.asarray(self.bounds)
        place = np.clip(np.log(period / low) / max(np.log(high / low), 1e-12), 1e-9, 1 - 1e-9)
        return np.log(place / (1 - place))

    def durations(self, point: Point) -> Array:
        period = self.period(point)
        if self.shares is not None:
            return self.shares * (period / self.shares.sum())
        spare = jnp.maximum(period - self.segments * self.min_dwell, 0)
        return self.min_dwell + spare * jax.nn.softmax(point.dwell)


class Family(eqx.Module):
    """`caps` limits each direction's share, or is None."""

    timing: Timing
    caps: Any

    def values(self, shares: Array) -> Array:
        """The eigenvalues or the weights that go with some shares."""
        raise NotImplementedError

    def laplacians(self, values: Array) -> Float[Array, "segments blocks k k"]:
        """The independent blocks of the Laplacian, transverse to synchrony."""
        raise NotImplementedError

    def _limited(self, values: Array) -> Array:
        return values

    def _smoothed(self, series: Fourier) -> Fourier:
        raise NotImplementedError

    def waveform(self, point: Point) -> Waveform:
        values = self._limited(self.values(capped_softmax(point.shares, self.caps)))
        if self.timing.harmonics is None:
            return Steps(values, self.timing.durations(point))
        k, count = np.arange(self.timing.harmonics + 1)[:, None], self.timing.segments
        angles = 2 * np.pi * k * (np.arange(count) + 0.5) / count
        weight = np.where(k == 0, 1, 2) * np.sinc(k / count) / count
        return self._smoothed(
            Fourier(weight * np.cos(angles) @ values, weight * np.sin(angles) @ values)
        )

    def schedule(self, point: Point) -> tuple[Float[Array, "segments blocks k k"], Array]:
        """Laplacians and their durations. A smooth schedule is sampled."""
        waveform, count = self.waveform(point), self.timing.samples
        if isinstance(waveform, Steps):
            return self.laplacians(waveform.values), waveform.durations
        phases = (jnp.arange(count) + (0 if self.timing.discrete else 0.5)) / count
        values = jax.vmap(lambda phase: waveform.value(0, phase))(phases)
        return self.laplacians(values), jnp.full(count, self.timing.period(point) / count)


class Spectra(Family):
    """Eigenvalues that mix the `vertices`, and satisfy `rows @ (λ − 1) ≤ room`.

    Where mixing does not ensure that, the spectrum is drawn toward the uniform one until it does.
    """

    vertices: Float[Array, "directions modes"]
    rows: Float[Array, "limits modes"]
    room: Float[Array, " limits"]

    def values(self, shares: Array) -> Array:
        return shares @ self.vertices

    def laplacians(self, values: Array) -> Array:
        return values[:, :, None, None]

    def _limited(self, values: Array) -> Array:
        use = ((values - 1) @ self.rows.T / self.room).max(1, keepdims=True)
        return 1 + (values - 1) / jnp.where(use > 1 + 1e-14, use, 1)

    def _smoothed(self, series: Fourier) -> Fourier:
        use = (series.outline() - 1) @ self.rows.T / self.room
        # Between 256 samples an oscillation, Bernstein's inequality allows this much more.
        shrink = 1 / jnp.maximum((use.max(0) + 7.6e-5 * jnp.abs(use).max(0)).max(), 1)
        return Fourier((shrink * series.cos).at[0].add(1 - shrink), shrink * series.sin)


class Weights(Family):
    """`places[i, j]` is the direction that holds the edge from j to i; one past the last if none.

    A direction with the whole budget has the weight `full`.
    """

    places: Array
    full: Array

    def values(self, shares: Array) -> Array:
        return self.full * shares

    def adjacency(self, values: Array) -> Array:
        return jnp.append(values, 0.0)[self.places]

    def laplacians(self, values: Array) -> Array:
        weights, basis = jax.vmap(self.adjacency)(values), helmert(len(self.places))
        applied = weights.sum(2)[:, :, None] * basis - weights @ basis
        return jnp.einsum("ia,sib->sab", basis, applied)[:, None]

    def _smoothed(self, series: Fourier) -> Fourier:
        """Convolved with the Fejér-Korovkin kernel, which is non-negative. Each instant is then an
        average of the segments, and keeps their budget, signs and caps."""
        count = len(series.cos)
        window = np.sin(np.pi * np.arange(1, count + 1) / (count + 1))
        damping = (np.correlate(window, window, "full")[count - 1 :] / (window @ window))[:, None]
        return Fourier(damping * series.cos, damping * series.sin)
