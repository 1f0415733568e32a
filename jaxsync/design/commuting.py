"""The spaces of schedules whose Laplacians commute."""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._checks import check_memory, number, on_host, whole
from ..networks.commuting import (
    SpectralNetwork,
    TwoGroupNetwork,
    check_basis,
    helmert,
    helmert_weights,
    two_group,
)
from ..networks.network import Network
from ..networks.waveforms import Waveform
from . import starts
from .family import Spectra
from .space import LARGEST_SPACE, Space
from .timing import Timing


class _Commuting(Space):
    nonnegative: bool
    basis: Any

    def _check(self, any_size: bool) -> None:
        if self.n > LARGEST_SPACE and not any_size:
            raise ValueError(
                f"This space takes at most {LARGEST_SPACE} nodes, but n = {self.n:,}. "
                "TwoGroup, in its default basis and on an instant budget, takes any number."
            )
        check_memory(400 * self.n, f"A design for {self.n:,} nodes", "Use fewer.")
        self._set(basis=check_basis(self.basis, self.n), nonnegative=bool(self.nonnegative))
        self._check_cap()

    def _weights(self, spectra: np.ndarray) -> np.ndarray:
        """The edge weights that go with each row of eigenvalues."""
        if self.basis is None:
            return np.asarray(helmert_weights(spectra))
        i, j = np.triu_indices(self.n, 1)
        return -spectra @ (self.basis[i] * self.basis[j]).T

    def _limits(self, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`rows` and `room`, for modes that each stand for the eigenvalues marked in `groups`."""
        weights, uniform = self._weights(groups).T, 1 / self.n
        weights = weights[np.unique(np.round(weights * self.n, 9), axis=0, return_index=True)[1]]
        floor = 0.0 if self.nonnegative else None if self.max_weight is None else -self.max_weight
        limits = [(-np.eye(len(groups)), 1.0)]
        limits += [] if floor is None else [(-weights, uniform - floor)]
        limits += (
            [] if self.max_weight is None else [(weights, max(self.max_weight - uniform, 1e-15))]
        )
        if self._peak is not None:
            limits.append((groups.sum(1)[None] / (self.n - 1), self._peak - 1))
        room = np.concatenate([np.full(len(rows), space) for rows, space in limits])
        return np.vstack([rows for rows, _ in limits]), room

    def static(self, family: Spectra) -> np.ndarray:
        return self._mixture(family, np.ones((1, family.vertices.shape[1])))[0]

    def _mixture(self, family: Spectra, eigenvalues: np.ndarray) -> np.ndarray:
        """The shares of the vertices that give these eigenvalues."""
        shares = np.linalg.lstsq(np.asarray(family.vertices).T, eigenvalues.T)[0].T
        return np.where(shares > 1e-13, shares, 0)

    def _eigenvalues_of(self, net: Network, times: np.ndarray) -> np.ndarray:
        basis = helmert(self.n) if self.basis is None else self.basis
        return (basis * (np.asarray(net.laplacian(times)) @ basis)).sum(1)

    def eigenvalue_range(self, family: Spectra) -> tuple[float, float]:
        return float(family.vertices.min()), float(family.vertices.max())

    def simple(self, family: Spectra, rng: np.random.Generator, turns: int) -> list[Any]:
        return [("modes in turn", each) for each in starts.in_turn(self.static(family), turns)]

    def starts(
        self, family: Spectra, rng: np.random.Generator, count: int, turns: int
    ) -> list[Any]:
        return starts.rotations(self.static(family), turns, rng, count)

    def raw_network(self, family: Spectra, waveform: Waveform, period: Any) -> Network:
        return SpectralNetwork(self.n, on_host(2 * np.pi / period), waveform, self.basis)

    def network(self, family: Spectra, waveform: Waveform, period: float) -> Network:
        return jax.device_get(self.raw_network(family, waveform, period))


@dataclasses.dataclass(frozen=True)
class TwoGroup(_Commuting):
    """The paper's two groups of eigenvalues, with any waveform.

    Args:
        omega: the angular frequency, or None to optimise it too. For a map the period is rounded
            to whole steps.
        max_activity: a cap on |activity · waveform|.
        nonnegative: keep the edge weights at or above 0. The eigenvalues always are.
        m, basis: as in `networks.two_group`.

    Every space also takes `max_weight`, `segments`, `min_dwell`, `harmonics`, `period_bounds`,
    `budget` and `peak`.
    """

    max_activity: Any = None
    nonnegative: bool = True
    _: dataclasses.KW_ONLY
    m: Any = None
    basis: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check(any_size=self.basis is None and self.peak is None)
        m = (
            (self.n - 1) // 2
            if self.m is None
            else whole("m", self.m, at_least=1, at_most=self.n - 2)
        )
        self._set(m=m)
        if self.max_activity is not None:
            self._set(max_activity=float(number("max_activity", self.max_activity, above=0)))

    @property
    def _gains(self) -> np.ndarray:
        return (self.n - 1) / np.array([self.m, self.m + 1 - self.n])

    def _activity_range(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The least and the greatest activity allowed, and the limits that set them."""
        first = np.arange(self.n - 1) < self.m
        rows, room = self._limits(np.array([first, ~first], float))
        if self.max_activity is not None:
            rows = np.vstack([rows, [[1, -1], [-1, 1]]])
            room = np.append(room, [self.max_activity * np.ptp(self._gains)] * 2)
        use = rows @ self._gains / room
        return 1 / np.array([use.min(), use.max()]), rows, room

    def family(self, timing: Timing) -> Spectra:
        ends, rows, room = self._activity_range()
        return Spectra(timing, None, 1 + np.outer(ends, self._gains), rows, room)

    def raw_network(self, family: Spectra, waveform: Any, period: Any) -> Network:
        """Off the budget, the two eigenvalues no longer follow from one waveform."""
        if self._peak is not None:
            group = (np.arange(self.n - 1) >= self.m).astype(int)
            return super().raw_network(family, waveform.mapped(lambda pair: pair[group]), period)
        signal = waveform.mapped(lambda pair: (pair[0] - pair[1]) / np.ptp(self._gains))
        omega = on_host(2 * np.pi / period)
        return TwoGroupNetwork(self.n, omega, signal, self.basis, self.m, np.ones(()))

    def network(self, family: Spectra, waveform: Any, period: float) -> Network:
        net: Any = super().network(family, waveform, period)
        if self._peak is not None:
            return net
        signal = net.waveform
        peak = float(np.abs(signal.outline()).max())
        activity = peak if peak > 1e-14 else 0.0
        signal = jax.device_get(
            signal.mapped(lambda value: value / activity if activity else 0 * value)
        )
        return two_group(self.n, activity, 2 * np.pi / period, self.m, signal, basis=self.basis)

    def shares_of(self, family: Spectra, net: Network, times: np.ndarray) -> np.ndarray:
        if (modes := net.modes()) is not None and getattr(net, "m", None) == self.m:
            clock = modes.clock()
            pairs = jax.vmap(lambda t: modes.eigenvalues(clock.segment(t), t / clock.cycle))(times)
        else:
            groups = np.split(self._eigenvalues_of(net, times), [self.m], axis=1)
            pairs = np.stack([group.mean(1) for group in groups], 1)  # type: ignore[assignment]
        return self._mixture(family, np.asarray(pairs))


@dataclasses.dataclass(frozen=True)
class Spectral(_Commuting):
    """All n − 1 eigenvalue schedules free, in a fixed basis (by default the Helmert one).

    The search starts from the best `TwoGroup` design, and so is never worse than it. The arguments
    are as for `TwoGroup`.
    """

    basis: Any = None
    nonnegative: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check(any_size=False)

    def _longest_period(self, segments: int) -> float:
        return 40 * max(self.n, 10)

    def family(self, timing: Timing) -> Spectra:
        identity = np.eye(self.n - 1)
        limits = self._limits(identity)
        if self.basis is not None or not self.nonnegative:
            return Spectra(timing, None, (self.n - 1) * identity, *limits)
        # A vertex puts the whole budget on the edges between one node and all those before it.
        full = (self.n - 1) / (2 * np.arange(1, self.n))
        vertices = full[:, None] * np.linalg.inv(self._weights(identity))
        caps = None if self.max_weight is None else self.max_weight / full
        return Spectra(timing, caps, vertices, *limits)

    def shares_of(self, family: Spectra, net: Network, times: np.ndarray) -> np.ndarray:
        return self._mixture(family, self._eigenvalues_of(net, times))

    def _subspaces(self) -> list[Space]:
        groups = TwoGroup(**{k: v for k, v in self._record().items() if k != "name"})
        return [groups, *super()._subspaces()]
