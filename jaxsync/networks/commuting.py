"""Networks built from eigenvalue schedules in a fixed basis: L(t) = Σ λᵢ(t) vᵢ vᵢᵀ."""

import abc
import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._checks import arrays_for, eagerly, is_traced, number, numbers, whole
from .._types import Array
from ..numerics.matrices import times_columns
from .edges import count_pieces
from .network import Network, Noise, check_dense, dense_laplacian
from .summary import Union
from .timing import Clock, Modes, Operator, cycle_of
from .waveforms import NAMED, Square, Steps, Waveform, as_waveform, check_durations

_LARGEST_DENSE = 32  # nodes, up to which one matrix for each segment compiles and runs sooner


def helmert(n: int) -> Float[np.ndarray, "n n-1"]:
    """The paper's basis: column k is k + 1 equal entries, then their negated sum, then zeros."""
    rows, k = np.arange(n)[:, None], np.arange(1, n)
    return ((rows < k) - k * (rows == k)) / np.sqrt(k * (k + 1))


def check_basis(basis: Any, n: int) -> Any:
    """n − 1 orthonormal columns that each sum to zero. A constant column among n is dropped."""
    if basis is None:
        return None
    given, basis = basis, numbers("basis", basis)
    if basis.shape == (n, n):
        constant = 0 if is_traced(basis) else int(np.argmax(np.abs(basis.sum(0))))
        basis = basis[:, np.arange(n) != constant]
    if basis.shape != (n, n - 1):
        raise ValueError(
            f"basis must hold its vectors as columns, with shape ({n}, {n - 1}) or ({n}, {n}), "
            f"but has shape {basis.shape}."
        )
    if not is_traced(basis):
        flaw = max(np.abs(basis.T @ basis - np.eye(n - 1)).max(), np.abs(basis.sum(0)).max())
        if flaw > _slack(given):
            raise ValueError(
                f"basis must be orthonormal and orthogonal to (1, …, 1), but is off by {flaw:.2g}. "
                "Take the QR factorisation of a matrix whose first column is constant."
            )
    return basis


def _slack(given: Any) -> float:
    return 1e-5 if np.asarray(given).dtype == np.float32 else 1e-9


def helmert_weights(eigenvalues: Any) -> Any:
    """In the Helmert basis the edge between nodes i < j has a weight that depends on j alone."""
    xp, k = arrays_for(eigenvalues), np.arange(1.0, eigenvalues.shape[-1] + 1)
    parts = xp.asarray(eigenvalues) / (k * (k + 1))
    return (k + 1) * parts - xp.flip(xp.cumsum(xp.flip(parts, -1), -1), -1)


class _Commuting(Network):
    n: int = eqx.field(static=True)
    omega: Array
    waveform: Waveform
    basis: Any

    @property
    def labels(self) -> None:  # type: ignore[override]
        return None

    @property
    def budget(self) -> float:
        return self.n - 1.0

    @property
    def min_weight(self) -> Array:
        xp, waveform, least = arrays_for(self), self.waveform, self._least_weight
        with eagerly(self):
            outline = xp.asarray(waveform.outline())
            first = outline[0] if waveform.stepped else xp.asarray(waveform.value(0, 0.0))
        outline = xp.array([outline.min(), outline.max()]) if outline.ndim == 1 else outline
        each = jax.lax.map(least, outline) if xp is jnp else np.array(list(map(least, outline)))
        return xp.where(self.omega == 0, least(first), each.min())[()]

    def _least_weight(self, value: Array) -> Array:
        eigenvalues = self.spectrum(value)
        if self.basis is None:
            return helmert_weights(eigenvalues).min()
        weights = -(self.basis * eigenvalues) @ self.basis.T
        return arrays_for(weights).where(np.eye(self.n, dtype=bool), np.inf, weights).min()

    @abc.abstractmethod
    def spectrum(self, value: Array) -> Float[Array, " n-1"]:
        """All the eigenvalues, given the waveform's value."""

    @abc.abstractmethod
    def modes(self) -> Modes: ...

    def clock(self) -> Clock:
        return Clock.of(self.waveform, cycle_of(self.omega), self.omega == 0)

    def strength(self) -> Any:
        return self.modes().strength()

    def operator(self, segment: Any, noise: Noise | None = None) -> Operator:
        def apply(phase: Any, x: Array) -> Array:
            at = (jnp.where(self.omega == 0, 0, place) for place in (segment, phase))
            return self._apply(self.waveform.value(*at), x)

        extra = None
        if noise is not None:
            check_dense(self.n**2, f"Noise on all pairs of {self.n:,} nodes", "Use fewer nodes.")
            extra = dense_laplacian(noise((self.n, self.n)))
        if self.waveform.stepped and self.n <= _LARGEST_DENSE:
            fixed = apply(0.0, jnp.eye(self.n)) + (0.0 if extra is None else extra)
            return lambda _, x: times_columns(fixed, x)
        return apply if extra is None else lambda phase, x: apply(phase, x) + extra @ x

    def _apply(self, value: Array, x: Array) -> Array:
        eigenvalues = self.spectrum(value)[:, None]
        if self.basis is not None:
            return self.basis @ (eigenvalues * (self.basis.T @ x))
        k = jnp.arange(1.0, self.n)[:, None]
        parts = eigenvalues * (jnp.cumsum(x, 0)[:-1] - k * x[1:]) / (k * (k + 1))
        tails = jnp.flip(jnp.cumsum(jnp.flip(parts, 0), 0), 0)
        return jnp.pad(tails, ((0, 1), (0, 0))) - jnp.pad(k * parts, ((1, 0), (0, 0)))

    def union(self) -> Union:
        """It can fall apart only along a mode whose eigenvalue is always zero."""
        values = np.asarray(self.waveform.outline())
        if self.omega == 0:
            values = np.asarray(self.waveform.value(0, 0.0))[None]
        elif self.waveform.stepped:
            values = values[np.asarray(self.waveform.shares()) > 0]
        if values.ndim == 1:
            values = np.array([values.min(), values.max()])
        spectra = np.array([self.spectrum(value) for value in values])
        used = np.abs(spectra).max(0) > 1e-12
        # Helmert mode k joins the nodes 0 … k + 1.
        pieces = self.n - 1 - int(np.flatnonzero(used)[-1])
        if self.basis is not None and not used.all():
            basis, joined = np.asarray(self.basis), np.zeros((self.n, self.n), bool)
            for spectrum in spectra:
                joined |= np.abs((basis * spectrum) @ basis.T) > 1e-12
            pieces = count_pieces(self.n, *np.nonzero(joined))
        shares, empty = np.asarray(self.waveform.shares()), 0.0
        if len(spectra) == (shares > 0).sum() > 1:
            empty = float(np.average(~spectra.any(1), weights=shares[shares > 0]))
        return Union(empty, False, pieces, pieces)


class TwoGroupNetwork(_Commuting):
    """See `two_group`."""

    chosen_m: int | None = eqx.field(static=True)
    activity: Array

    @property
    def m(self) -> int:
        """The number of eigenvalues in the first group."""
        return (self.n - 1) // 2 if self.chosen_m is None else self.chosen_m

    def parameters(self) -> dict[str, Any]:
        timing = {"omega": self.omega}
        if type(self.waveform) is Square:
            timing["dwell"] = self.period / 2
        return {"n": self.n, "m": self.m, "activity": self.activity, **timing}

    def with_values(self, **parameters: Any) -> Network:
        kept: dict[str, Any] = {"n": self.n, "m": self.chosen_m, "activity": self.activity}
        if "dwell" not in parameters:
            kept["omega"] = self.omega
        return two_group(**kept | parameters, waveform=self.waveform, basis=self.basis)

    def describe(self) -> str:
        names = {kind: name for name, kind in NAMED.items()}
        shape = names.get(type(self.waveform), "stepped" if self.waveform.stepped else "custom")
        return f"two groups (m = {self.m}), {shape} waveform, activity {self.activity:.6g}"

    def _gains(self) -> Any:
        xp = arrays_for(self.activity, self.omega)
        shares = np.array([1 / self.m, -1 / (self.n - 1 - self.m)])
        return xp.where(self.omega == 0, 0.0, self.activity) * (self.n - 1) * shares

    def spectrum(self, value: Array) -> Array:
        first, second = 1 + self._gains() * value
        return arrays_for(first).where(np.arange(self.n - 1) < self.m, first, second)

    def _least_weight(self, value: Array) -> Array:
        """In the usual basis there are two weights, so no n is too large."""
        if self.basis is not None:
            return super()._least_weight(value)
        first, second = 1 + self._gains() * value
        return second / self.n + arrays_for(first).minimum(first - second, 0) / (self.m + 1)

    def union(self) -> Union:
        """The second group's last mode joins all the nodes."""
        second = 1 + self._gains()[1] * np.asarray(self.waveform.outline())
        joined = self.basis is None and np.abs(second).max() > 1e-12
        return Union(0.0, False, 1, 1) if joined else super().union()

    def modes(self) -> Modes:
        return Modes(np.ones(2), self._gains(), self.waveform, cycle_of(self.omega))

    def _apply(self, value: Array, x: Array) -> Array:
        if self.basis is not None:
            return super()._apply(value, x)
        first, second = 1 + self._gains() * value
        inside = (jnp.arange(self.n) <= self.m)[:, None]
        within = jnp.where(inside, x - x[: self.m + 1].mean(0, keepdims=True), 0.0)
        return second * (x - x.mean(0, keepdims=True)) + (first - second) * within


def two_group(
    n: int = 11,
    activity: Any = 0.15,
    omega: Any = None,
    m: int | None = None,
    waveform: Any = None,
    *,
    dwell: Any = None,
    basis: Any = None,
) -> TwoGroupNetwork:
    """The paper's network, in which two groups of eigenvalues lend each other coupling.

    With p(t) the waveform, m eigenvalues are 1 + activity · p(t) (n − 1)/m, and the other
    n − 1 − m are 1 − activity · p(t) (n − 1)/(n − 1 − m).

    Args:
        omega: the angular frequency, 1 by default. At 0 the network is the uniform static one.
        m: from 1 to n − 2; by default (n − 1) // 2.
        waveform: "sine" (the default), "square", "triangle", a list of samples held for equal
            times, a function of the angle ωt, `samples(...)` or `fourier(...)`.
        dwell: in place of `omega`, a square wave that switches every `dwell` steps.
        basis: the eigenvectors, as columns; by default the Helmert basis. Γ does not depend on it.

    >>> js.networks.two_group(n=11, activity=0.2)
    <network of 11 nodes: two groups (m = 5), sine waveform, activity 0.2, period 6.28319, has negative weights>
    """  # noqa: E501
    n = whole("n", n, at_least=3)
    m = None if m is None else whole("m", m, at_least=1, at_most=n - 2)
    if waveform is None:
        waveform = "sine" if dwell is None else "square"
    waveform = as_waveform(waveform)
    if dwell is not None:
        if omega is not None:
            raise ValueError("Give omega or dwell, not both: dwell = π/omega.")
        if type(waveform) is not Square:
            raise ValueError("dwell sets a square wave; for another waveform, give omega instead.")
        omega = np.pi / number("dwell", dwell, above=0)
    omega = number("omega", 1.0 if omega is None else omega, at_least=0)
    return TwoGroupNetwork(
        n, omega, waveform, check_basis(basis, n), m, number("activity", activity)
    )


class SpectralNetwork(_Commuting):
    """See `spectral`. The waveform's values are the n − 1 eigenvalues."""

    def parameters(self) -> dict[str, Any]:
        return {"omega": self.omega}

    def with_values(self, **parameters: Any) -> Network:
        return dataclasses.replace(self, omega=number("omega", parameters["omega"], at_least=0))

    def describe(self) -> str:
        return "eigenvalue schedules"

    def rescaled(self, instant: bool) -> Network:
        """A design may hold the budget only on average."""
        waveform: Any = self.waveform
        if not instant or is_traced(self) or np.allclose(waveform.outline().mean(1), 1, 1e-9):
            return self
        if not waveform.stepped:
            raise ValueError("Sample this smooth schedule first, with switching(*net.snapshots()).")
        levels = waveform.values.mean(1, keepdims=True)
        values = waveform.values / np.where(levels > 0, levels, 1)
        return dataclasses.replace(self, waveform=Steps(values, waveform.durations))

    def spectrum(self, value: Array) -> Array:
        return value

    def modes(self) -> Modes:
        static, zeros = self.omega == 0, np.zeros(self.n - 1)
        if not is_traced(static) and not static:
            return Modes(zeros, zeros + 1, self.waveform, cycle_of(self.omega))
        offset = jnp.where(static, self.waveform.value(0, 0.0), 0.0)
        return Modes(offset, jnp.where(static, zeros, 1.0), self.waveform, cycle_of(self.omega))


def spectral(
    eigenvalues: Any, omega: Any, basis: Any = None, *, durations: Any = 1.0
) -> SpectralNetwork:
    """A commuting network with any piecewise-constant schedule of eigenvalues.

    Args:
        eigenvalues: shape (segments, n − 1). Each row must sum to n − 1, which is the budget.
        omega: the angular frequency. At 0 the network stays in its first segment.
        basis: the eigenvectors, as columns; by default the Helmert basis.
        durations: the segments' shares of the period; by default they are equal.

    >>> js.networks.spectral([[1.5, 0.5], [0.5, 1.5]], omega=2.0).n
    3
    """
    given, eigenvalues = eigenvalues, numbers("eigenvalues", eigenvalues)
    if eigenvalues.ndim != 2 or eigenvalues.shape[0] < 1 or eigenvalues.shape[1] < 2:
        raise ValueError(
            "eigenvalues must have shape (segments, n − 1) with n at least 3, "
            f"but has shape {eigenvalues.shape}."
        )
    count, n = len(eigenvalues), eigenvalues.shape[1] + 1
    if not is_traced(eigenvalues):
        sums = eigenvalues.sum(1)
        worst = int(np.argmax(np.abs(sums - (n - 1))))
        if abs(sums[worst] - (n - 1)) > _slack(given) * (n - 1):
            raise ValueError(
                f"The eigenvalues are off the budget: each segment must sum to n − 1 = {n - 1}, "
                f"but segment {worst} sums to {sums[worst]:.12g}. Rescale each row, and leave out "
                "the zero eigenvalue."
            )
    waveform = Steps(eigenvalues, check_durations(durations, count))
    return SpectralNetwork(n, number("omega", omega, at_least=0), waveform, check_basis(basis, n))
