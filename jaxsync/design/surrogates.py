"""Cheap, smooth stand-ins for Γ that the optimiser descends. They are never what is reported."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from .._types import Array
from ..numerics.matrices import Scaled, exponential, matmul, power
from ..numerics.planar import Planar
from ..solvers.steps import runge_kutta
from ..states.kinds import Constant, State
from ..states.samples import evenly_sampled
from ..variational.generator import Rows, action, as_rows, from_rows, generator
from .transit import Filter

Schedule = tuple[Float[Array, "segments blocks k k"], Float[Array, " segments"]]

_SMOOTH_SQUARINGS = 10
_SQUARINGS = 24
_MOST_RISE = 20.0  # of the logarithm of a product, past which its eigenvalues mean little
_REPLICAS = 16
_TABLE = 2**16  # points along a stored orbit


class Reading(NamedTuple):
    """For each block: a value to descend, and the best guess at its true exponent."""

    smooth: Array
    exact: Array
    memory: Any


def with_running_mean(rate: Array, mean: Array, sharpness: Array) -> tuple[Array, Array]:
    """The next mean, with and without the gradient of `rate`. So the worst block is judged by many
    stretches, and the way down by the latest."""
    fresh = lax.stop_gradient(rate)
    mean = jnp.where(jnp.isnan(mean), fresh, mean + (0.3 - 0.25 * sharpness) * (fresh - mean))
    return mean + rate - fresh, mean


class Periodic(eqx.Module):
    """For a constant linearisation: the growth of a high power of the monodromy matrix.

    Unlike the spectral radius it has a derivative where multipliers meet, as they do at optima.
    """

    jacobian: Array
    coupling: Array
    common: Array
    discrete: bool = eqx.field(static=True)

    noisy = False

    def start(self, key: Array, schedule: Schedule) -> None:
        return None

    def seconds(self, schedule: Schedule) -> float:
        """Roughly what one gradient costs. It sets the effort, and so must not be measured."""
        segments, blocks, k, _ = schedule[0].shape
        size = k * len(self.jacobian)
        each = 4e-7 if size <= 2 else size**3 * 4e-9 + size**2 * 3e-7
        return 2e-5 + (segments + 3) * blocks * each

    def factors(self, schedule: Schedule, sigma: Array) -> Scaled:
        def factor(laplacian: Array, duration: Array) -> Scaled:
            matrix = generator(self.jacobian, self.coupling, sigma * laplacian)
            if self.discrete:
                return power(matrix, jnp.round(lax.stop_gradient(duration)))
            if len(matrix) != 2:
                return exponential(matrix * duration, reach=1.0)
            mean, rest = Planar.of(matrix * duration).split()
            step = exponential(rest)
            return Scaled(step.matrix, step.log + mean)

        return jax.vmap(jax.vmap(factor, (0, None)))(*schedule)

    def read(self, schedule: Schedule, sigma: Array, memory: None, sharpness: Array) -> Reading:
        def growth(factors: Scaled) -> tuple[Array, Array]:
            first, rest = (jax.tree.map(lambda x, s=s: x[s], factors) for s in (0, np.s_[1:]))
            product, sizes = lax.scan(lambda p, factor: (factor @ p, p.log), first, rest)
            sizes = jnp.concatenate([jnp.zeros(1), sizes, product.log[None]])
            rise = jnp.maximum((sizes - lax.cummin(sizes)).max(), factors.log.max())

            def square(p: Scaled, _: None) -> tuple[Scaled, Array]:
                size = sum((x**2).sum() for x in jax.tree.leaves(p.matrix))
                return p @ p, p.log + jnp.log(size + 1e-30) / 2

            product, logs = lax.scan(square, product, length=_SMOOTH_SQUARINGS)
            level = jnp.round(1 + sharpness * (_SMOOTH_SQUARINGS - 2)).astype(int)
            more = _SQUARINGS - _SMOOTH_SQUARINGS
            last = lax.scan(square, lax.stop_gradient(product), length=more)[0]
            exact = last.log / 2.0**_SQUARINGS
            if schedule[0].shape[-1] > 1:  # rounding leaks from any mode into one that is to grow
                exact = jnp.where(rise > _MOST_RISE, jnp.maximum(exact, rise - _MOST_RISE), exact)
            return logs[level] / 2.0**level, exact

        smooth, exact = jax.vmap(growth, 1)(self.factors(schedule, sigma))
        period = schedule[1].sum()
        return Reading(smooth / period + self.common, exact / period + self.common, None)

    def stretches(self, schedule: Schedule, sigma: Array) -> Scaled:
        """Propagators over two periods, for each of several stretches of the orbit."""
        factors = self.factors(schedule, sigma)
        matrices = jax.vmap(jax.vmap(Scaled.dense))(factors)
        factors = Scaled(matrices, factors.log + self.common * schedule[1][:, None])
        return jax.tree.map(lambda x: jnp.concatenate([x, x])[None], factors)


class Sampled(eqx.Module):
    """For any other node: a few tangent vectors that advance along a stored orbit by Runge-Kutta
    steps. They keep their place between readings, so each gradient sees a fresh stretch."""

    jacobians: Float[Array, "times d d"]
    couplings: Float[Array, "times d d"]
    interval: Array
    discrete: bool = eqx.field(static=True)
    substeps: int = eqx.field(static=True, default=1)
    periods: int = eqx.field(static=True, default=1)

    noisy = True

    def fitted(self, segments: int, longest: float, pull: float) -> "Sampled":
        """With steps fine enough for segments as long as `longest`, and for σλ up to `pull`."""
        tables = self.jacobians[:8192], self.couplings[:8192]
        rate = np.dot([1, pull], [np.abs(np.linalg.eigvals(table)).max() for table in tables])
        step = 1.0 if self.discrete else min(3 * float(self.interval), 2 / max(rate, 1e-9))
        substeps = int(np.ceil(longest / step - 1e-9))
        periods = max(1, 240 // (segments * substeps))
        return dataclasses.replace(self, substeps=substeps, periods=periods)

    def start(self, key: Array, schedule: Schedule) -> tuple[Array, Array, Array]:
        """Each replica's time and vectors, and the running mean of each block's growth."""
        (_, blocks, k, _), (count, d, _) = schedule[0].shape, self.jacobians.shape
        times = jnp.floor(jax.random.uniform(key, (_REPLICAS,)) * count) * self.interval
        vectors = jax.random.normal(key, (d, k, blocks, _REPLICAS))
        return times, vectors / jnp.sqrt((vectors**2).sum((0, 1))), jnp.full(blocks, jnp.nan)

    def seconds(self, schedule: Schedule) -> float:
        segments, blocks, k, _ = schedule[0].shape
        size = blocks * k * self.jacobians.shape[1] * (1 + k / 10)
        return (
            self.periods
            * segments
            * self.substeps
            * (1e-5 + 1e-6 * size)
            / (3 if self.discrete else 1)
        )

    def _matrices(self, times: Array) -> tuple[Array, Array]:
        place = times / self.interval
        index, count = jnp.floor(place).astype(int), len(self.jacobians)
        share = (place - index)[..., None, None]
        return tuple(  # type: ignore[return-value]
            (1 - share) * table[index % count] + share * table[(index + 1) % count]
            for table in (jnp.asarray(self.jacobians), jnp.asarray(self.couplings))
        )

    def _advance(
        self, v: Array, times: Array, laplacian: Array, duration: Array, sigma: Array
    ) -> Scaled:
        """Through one segment. `v` has shape (d, k, blocks, replicas), and `times` (replicas,)."""
        h = 1.0 if self.discrete else duration / self.substeps
        pull = sigma * laplacian.transpose(1, 2, 0)[..., None]
        grid = jnp.arange(self.substeps, dtype=float)[:, None] + jnp.array([0, 0.5, 1])
        matrices = self._matrices(times + h * grid[..., None])

        def apply(y: Array) -> Array:
            return pull[0] * y if len(pull) == 1 else jnp.einsum("ij,jbr->ibr", pull[:, :, 0, 0], y)

        def step(carry: Scaled, inputs: Any) -> tuple[Scaled, None]:
            (v, log), (i, pair) = carry, inputs

            def rate(stage: int, rows: Rows) -> Rows:
                own, coupling = (jnp.moveaxis(m[stage], 0, -1)[:, :, None, None] for m in pair)
                return action(own, coupling, apply, rows)

            if self.discrete:
                v = jnp.where(i < duration - 0.5, from_rows(rate(0, as_rows(v)), len(v)), v)
            else:
                v = from_rows(runge_kutta(rate, h, as_rows(v)), len(v))
            size = lax.stop_gradient(jnp.sqrt((v**2).sum((0, 1))) + 1e-30)
            return Scaled(v / size, log + jnp.log(size)), None

        return lax.scan(step, Scaled(v, jnp.zeros(v.shape[2:])), (grid[:, 0], matrices))[0]

    def read(self, schedule: Schedule, sigma: Array, memory: Any, sharpness: Array) -> Reading:
        times, vectors, mean = memory

        def segment(carry: Any, inputs: Any) -> tuple[Any, Array]:
            v, log = self._advance(carry[1], carry[0], inputs[0], inputs[1], sigma)
            return (carry[0] + inputs[1], v), log

        repeated = jax.tree.map(lambda x: jnp.concatenate([x] * self.periods), schedule)
        (times, v), logs = lax.scan(segment, (times, vectors), repeated)
        growth = logs.sum(0) + jnp.log((v**2).sum((0, 1)) + 1e-30) / 2
        smooth, mean = with_running_mean(growth.mean(1) / repeated[1].sum(), mean, sharpness)
        times = times % (len(self.jacobians) * self.interval)
        return Reading(smooth, mean, lax.stop_gradient((times, v, mean)))

    def stretches(self, schedule: Schedule, sigma: Array) -> Scaled:
        laplacians, durations = jax.tree.map(lambda x: jnp.concatenate([x, x]), schedule)
        (_, blocks, k, _), (count, d, _) = laplacians.shape, self.jacobians.shape
        size = k * d
        columns = jnp.broadcast_to(
            jnp.eye(size).reshape(k, d, 1, size).swapaxes(0, 1), (d, k, blocks, size)
        )

        def factor(t: Array, laplacian: Array, duration: Array) -> Scaled:
            v, log = self._advance(columns, t[None], laplacian, duration, sigma)
            top = log.max(1)
            v = v * jnp.exp(log - top[:, None])
            return Scaled(v.transpose(2, 1, 0, 3).reshape(blocks, size, size), top)

        begins = jnp.cumsum(durations) - durations
        offsets = jnp.floor(count * np.array([0.113, 0.341, 0.587, 0.829])) * self.interval
        return jax.vmap(lambda offset: jax.vmap(factor)(offset + begins, laplacians, durations))(
            offsets
        )


def surrogate_for(
    state: State, solver: Any, seed: int, transit: Filter | None = None
) -> Periodic | Sampled:
    def joined(own: Any, coupling: Any) -> Any:
        return (own, coupling) if transit is None else transit.joined(own, coupling)

    if isinstance(state, Constant):
        common = np.asarray(0.0 if state.common is None else state.common.value)
        own, coupling = joined(state.jacobian, state.h)
        return Periodic(own, coupling, common, state.discrete)
    count = _TABLE // (1 if transit is None else 8)
    own, coupling, interval = evenly_sampled(state, solver, seed, count)
    own, coupling = joined(own, coupling)
    return Sampled(own, coupling, interval, state.node.discrete)


def log_amplification(
    surrogate: Periodic | Sampled, schedule: Schedule, sigma: Array, split: int, stride: int
) -> Array:
    """The log of the most that a perturbation grows within one period, by when it is made.

    Each segment is looked at `split` times, and a perturbation is made at every `stride`-th look.
    """
    laplacians, durations = schedule
    parts = jnp.full((len(durations), split), 1 / split) * durations[:, None]
    if surrogate.discrete:
        parts = jnp.diff(jnp.round(jnp.pad(parts.cumsum(1), ((0, 0), (1, 0)))))
    factors = surrogate.stretches((jnp.repeat(laplacians, split, 0), parts.ravel()), sigma)
    count, size = parts.size, factors.matrix.shape[-1]

    def log_norm(product: Scaled) -> Array:
        if size == 2:
            (a, b), (c, d) = product.matrix
            halves = (a + d) ** 2 + (b - c) ** 2, (a - d) ** 2 + (b + c) ** 2
            return product.log + jnp.log(sum(jnp.sqrt(half + 1e-30) for half in halves) / 2)
        fixed = lax.stop_gradient(product.matrix)
        vector = fixed[jnp.argmax((fixed**2).sum(1)), :, None]
        for _ in range(6):
            vector = matmul(fixed.T, matmul(fixed, vector))
            vector /= jnp.sqrt((vector**2).sum()) + 1e-30
        return product.log + jnp.log((matmul(product.matrix, vector) ** 2).sum() + 1e-30) / 2

    def peak(factors: Scaled, first: Array) -> Array:
        def step(product: Scaled, i: Array) -> tuple[Scaled, Array]:
            product = Scaled(factors.matrix[first + i], factors.log[first + i]) @ product
            return product, log_norm(product)

        return lax.scan(step, Scaled.identity(size), jnp.arange(count))[1].max()

    firsts = np.arange(0, count, stride)
    over_blocks = jax.vmap(jax.vmap(peak, (None, 0)), (1, None))
    return jnp.maximum(jax.vmap(over_blocks, (0, None))(factors, firsts).max((0, 1)), 0)
