"""Networks given by their edge weights: as dense matrices, or as lists of edges."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from .._checks import is_traced
from .._types import Array
from .network import Network, Notes
from .timing import Operator, period_of
from .waveforms import Function, Steps, Waveform


class EdgeList(NamedTuple):
    """Every edge of every snapshot, in the order of the snapshots."""

    snapshots: np.ndarray
    targets: np.ndarray
    sources: np.ndarray
    weights: np.ndarray

    @staticmethod
    def of(stack: np.ndarray) -> "EdgeList":
        snapshots, targets, sources = np.nonzero(stack)
        return EdgeList(snapshots, targets, sources, stack[snapshots, targets, sources])


def _scale_to(budget: float, spent: Any) -> Any:
    """The factors that bring what is spent to the budget. Nothing stays nothing."""
    if not is_traced(spent) and np.min(spent) < 0:
        raise ValueError("The weights sum to a negative number, so no scale meets the budget.")
    xp = jnp if is_traced(spent) else np
    return budget / xp.where(spent == 0, budget, spent)


def _check_empty_where_free(spent: Any, magnitude: Any) -> None:
    if not is_traced(spent) and ((np.abs(spent) <= 1e-12 * magnitude) & (magnitude > 0)).any():
        raise ValueError("Positive and negative weights cancel, so no scale meets the budget.")


class _Weighted(Network):
    """`components`, if set, numbers the strongly connected components, and the edges between
    them then damp their targets without driving them. That keeps every exponent, and removes the
    Jordan blocks that would spoil the computation."""

    def edges(self) -> EdgeList:
        """The edges of a piecewise-constant network whose values are known."""
        raise NotImplementedError

    def _title(self) -> str:
        waveform = self._waveform()
        if not waveform.stepped:
            return "weights that vary smoothly" if not waveform.rough else "a function of time"
        count = len(waveform.shares())
        return f"{count:,} snapshots" if count > 1 else f"{len(self.edges().weights):,} weights"


def _off_diagonal(matrix: Any) -> Any:
    return matrix * (1 - np.eye(matrix.shape[-1]))


def _on_budget(waveform: Waveform, phase: Array) -> Array:
    weights = _off_diagonal(waveform.value(0, phase))
    return weights * _scale_to(len(weights) - 1, weights.sum())


def _times(waveform: Waveform, factor: Array, phase: Array) -> Array:
    return factor * waveform.value(0, phase)


class DenseNetwork(_Weighted):
    """The waveform's values are adjacency matrices. Without a `cycle`, its phase is the time."""

    n: int = eqx.field(static=True)
    waveform: Waveform
    cycle: Any
    labels: tuple[Any, ...] | None = eqx.field(static=True, default=None)
    components: Any = None
    notes: Notes = eqx.field(static=True, default=())

    @property
    def budget(self) -> Any:
        return _off_diagonal(
            self.waveform.mean() if self._is_periodic() else self._outline().mean(0)
        ).sum()

    @property
    def min_weight(self) -> Array:
        return jnp.where(np.eye(self.n, dtype=bool), jnp.inf, self._outline()).min()

    def edges(self) -> EdgeList:
        return EdgeList.of(_off_diagonal(np.asarray(self.waveform.outline())))

    def _outline(self) -> Array:
        if self._is_periodic():
            return self.waveform.outline()
        return jax.vmap(lambda t: self.waveform.value(0, t))(jnp.arange(256) * 3.883222)

    def _waveform(self) -> Waveform:
        return self.waveform

    def _cycle(self) -> Any:
        return 1.0 if self.cycle is None else self.cycle

    def _is_periodic(self) -> bool:
        return self.cycle is not None

    def _strength(self) -> Array:
        return 2 * jnp.abs(_off_diagonal(self._outline())).sum(-1).max()

    def _operator(self, segment: Any) -> Operator:
        return self._noisy_operator(segment, None)

    def _noisy_operator(self, segment: Any, noise: Callable[..., Array] | None) -> Operator:
        extra = None if noise is None else noise((self.n, self.n))

        def laplacian(phase: Any) -> Array:
            weights = _off_diagonal(self.waveform.value(segment, phase))
            if extra is not None:
                weights = jnp.where(weights != 0, weights + extra, 0.0)
            degrees = jnp.eye(self.n) * weights.sum(1)[:, None]
            if self.components is not None:
                weights = jnp.where(self.components[:, None] == self.components[None], weights, 0.0)
            return degrees - weights

        if self.waveform.stepped:
            fixed = laplacian(0.0)
            return lambda _, x: fixed @ x
        return lambda phase, x: laplacian(phase) @ x

    def _replace(self, **parameters: Any) -> Network:
        return self._with(cycle=period_of(parameters["omega"]))

    def _normalized(self, instant: bool) -> Network:
        waveform = self.waveform
        if instant and not isinstance(waveform, Steps):
            return self._with(waveform=Function(Partial(_on_budget, waveform)))
        if not self._is_periodic():
            raise ValueError("A network with no period has no mean to go by; use 'instant'.")
        weights = _off_diagonal(waveform.outline() if instant else waveform.mean()[None])
        spent = weights.sum((1, 2), keepdims=True)
        _check_empty_where_free(spent, abs(weights).sum((1, 2), keepdims=True))
        scale = _scale_to(self.n - 1, spent)
        if isinstance(waveform, Steps):
            return self._with(waveform=Steps(waveform.values * scale, waveform.durations))
        if isinstance(waveform, Function):
            return self._with(waveform=Function(Partial(_times, waveform, scale[0])))
        return self._with(waveform=waveform.mapped(lambda weights: weights * scale[0]))


class SparseNetwork(_Weighted):
    """Snapshot k owns the edges from `offsets[k]` to `offsets[k + 1]`, and at most `width`.

    `active` is the most nodes that any snapshot touches.
    """

    n: int = eqx.field(static=True)
    width: int = eqx.field(static=True)
    active: int = eqx.field(static=True)
    offsets: Array
    targets: Array
    sources: Array
    weights: Array
    durations: Array
    labels: tuple[Any, ...] | None = eqx.field(static=True, default=None)
    components: Any = None
    notes: Notes = eqx.field(static=True, default=())

    @property
    def budget(self) -> Any:
        return self._spent(self.weights) @ self.durations / self.durations.sum()

    @property
    def min_weight(self) -> Any:
        complete = len(self.weights) == len(self.durations) * self.n * (self.n - 1)
        return self.weights.min(initial=np.inf if complete else 0.0)

    def edges(self) -> EdgeList:
        return EdgeList(
            *map(np.asarray, (self._owners(), self.targets, self.sources, self.weights))
        )

    def window(self, segment: Any) -> tuple[Array, Array, Array]:
        """One snapshot's targets, sources and weights, padded with weightless loops on node 0."""
        offsets = jnp.asarray(self.offsets)
        index = offsets[segment] + jnp.arange(self.width)
        own = index < offsets[segment + 1]
        targets, sources, weights = (
            jnp.where(own, jnp.take(column, index, mode="clip"), 0)
            for column in (self.targets, self.sources, self.weights)
        )
        return targets, sources, weights

    def _owners(self) -> Any:
        xp = jnp if is_traced(self.offsets) else np
        return xp.searchsorted(self.offsets, np.arange(len(self.weights)), side="right") - 1

    def _spent(self, weights: Any) -> Any:
        if is_traced(self):
            return jax.ops.segment_sum(weights, self._owners(), len(self.durations))
        return np.bincount(self._owners(), weights, len(self.durations))

    def _waveform(self) -> Waveform:
        return Steps(self.durations, self.durations)

    def _cycle(self) -> Any:
        return self.durations.sum()

    def _strength(self) -> Array:
        def degree(segment: Array) -> Array:
            targets, _, weights = self.window(segment)
            return jax.ops.segment_sum(jnp.abs(weights), targets, self.n).max()

        return 2 * jax.lax.map(degree, jnp.arange(len(self.durations))).max()

    def _operator(self, segment: Any) -> Operator:
        return self._noisy_operator(segment, None)

    def _noisy_operator(self, segment: Any, noise: Callable[..., Array] | None) -> Operator:
        targets, sources, weights = self.window(segment)
        if noise is not None:
            weights = jnp.where(weights != 0, weights + noise(weights.shape), 0.0)
        degrees = jax.ops.segment_sum(weights, targets, self.n)[:, None]
        if self.components is not None:
            components = jnp.asarray(self.components)
            weights = jnp.where(components[targets] == components[sources], weights, 0.0)

        def apply(_: Any, x: Any) -> Array:
            inputs = weights[:, None] * x.at[sources].get(mode="promise_in_bounds")
            return (degrees * x).at[targets].add(-inputs, mode="promise_in_bounds")

        return apply

    def _replace(self, **parameters: Any) -> Network:
        return self._with(
            durations=self.durations * (period_of(parameters["omega"]) / self._cycle())
        )

    def _normalized(self, instant: bool) -> Network:
        spent, magnitude = self._spent(self.weights), self._spent(abs(self.weights))
        if not instant:
            shares = self.durations / self.durations.sum()
            spent, magnitude = spent @ shares, magnitude @ shares
        _check_empty_where_free(spent, magnitude)
        scale = _scale_to(self.n - 1, spent)
        return self._with(weights=self.weights * (scale[self._owners()] if instant else scale))
