"""What all search spaces share: the limits on timing, and what a search asks of a space."""

import abc
import dataclasses
from typing import Any

import numpy as np

from .._checks import number, whole
from ..networks.network import Network
from ..networks.waveforms import Steps, Waveform
from .family import Family, Timing, capped_softmax

MOST_SEGMENTS = 4096


@dataclasses.dataclass(frozen=True)
class Space(abc.ABC):
    """Limits that every space takes, as keywords.

    Args:
        max_weight: a cap on the size of any one weight.
        segments: the most constant segments in a period. Their lengths are optimised too, unless
            the node is a map or its linearisation varies.
        min_dwell: the shortest time for which a segment may last.
        harmonics: make the schedule smooth, with no frequency above this multiple of ω.
        period_bounds: `(shortest, longest)` for `omega=None`. By default they follow from the
            node's own time scale.
    """

    n: Any = 11
    omega: Any = 1.0
    _: dataclasses.KW_ONLY
    max_weight: Any = None
    segments: Any = None
    min_dwell: Any = None
    harmonics: Any = None
    period_bounds: Any = None

    def __post_init__(self) -> None:
        self._set(n=whole("n", self.n, at_least=3))
        for name in ("omega", "max_weight", "min_dwell"):
            if (value := getattr(self, name)) is not None:
                self._set(**{name: float(number(name, value, above=0))})
        for name, most in (("segments", MOST_SEGMENTS), ("harmonics", 64)):
            if (value := getattr(self, name)) is not None:
                self._set(**{name: whole(name, value, at_least=1, at_most=most)})
        if self.harmonics and (self.segments or self.min_dwell):
            raise ValueError(
                "A smooth schedule has no segments: give harmonics, or segments and min_dwell."
            )
        if self.period_bounds is not None:
            if self.omega is not None:
                raise ValueError(
                    "period_bounds applies only when the period is free: pass omega=None."
                )
            if np.shape(self.period_bounds) != (2,):
                raise ValueError("period_bounds must be a pair (shortest, longest).")
            low = float(number("the shortest period", self.period_bounds[0], above=0))
            high = float(number("the longest period", self.period_bounds[1], at_least=low))
            self._set(period_bounds=(low, high))
        longest = 2 * np.pi / self.omega if self.omega else (self.period_bounds or (0, np.inf))[1]
        needed = (self.segments or 2) * (self.min_dwell or 0)
        if needed > longest * (1 + 1e-12):
            raise ValueError(
                f"{self.segments or 2} segments of at least {self.min_dwell:g} do not "
                f"fit in a period of {longest:.6g}. Lower min_dwell or segments, or lengthen it."
            )

    def _set(self, **fields: Any) -> None:
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def _check_cap(self, weights: int) -> None:
        least = (self.n - 1) / weights
        if self.max_weight is not None and self.max_weight < least * (1 - 1e-12):
            raise ValueError(
                f"{weights} weights of at most {self.max_weight:g} cannot hold the budget of "
                f"{self.n - 1}. max_weight must be at least {least:.6g}."
            )

    def _timing(self, discrete: bool, even: bool, time_scale: float) -> Timing:
        """With `even`, the segments have equal lengths."""
        dwell = self.min_dwell or 0.0
        count = self.segments or (
            4 * self.harmonics + 8 if self.harmonics else self._usual_segments()
        )
        if discrete:
            dwell = max(np.ceil(dwell - 1e-9), 1)
            low, high = self.period_bounds or (2, np.inf)
            period = max(round(2 * np.pi / self.omega), 2) if self.omega else count * dwell
            period = np.clip(period, np.ceil(low), np.floor(high))
            least = 3 if self.harmonics else (self.segments or 2) * dwell
            if period < max(least, low):
                raise ValueError(
                    f"A map moves in whole steps, and this space needs a period of at least "
                    f"{max(least, np.ceil(low)):g} of them, but allows {period:g}. "
                    "Lengthen the period."
                )
            if not (self.segments or self.harmonics):
                count = int(period // dwell) if period // dwell <= 64 else count
            ends = np.round(np.arange(count + 1) * period / count)
            shares = np.ones(count) if self.harmonics else np.diff(ends)
            return Timing(
                count,
                np.full(2, float(period)),
                np.asarray(0.0),
                shares,
                self.harmonics,
                int(period),
                True,
            )
        usual = 4 * time_scale, max(40 * time_scale * max(self._rounds(), 10), count * dwell)
        low, high = (2 * np.pi / self.omega,) * 2 if self.omega else self.period_bounds or usual
        if dwell and not self.segments:
            # Leaving a little time to spare lets the lengths differ.
            count = min(count, max(2, 2 * int(high / dwell / 2.5)))
        bounds = np.array([min(max(low, count * dwell), high), high])
        shares = np.ones(count) if even or self.harmonics else None
        samples = 16 * (self.harmonics or 0) + 16
        return Timing(count, bounds, np.asarray(dwell), shares, self.harmonics, samples, False)

    def _usual_segments(self) -> int:
        return 24

    def _rounds(self) -> int:
        """How many turns a schedule may need to visit the whole network."""
        return 1

    @abc.abstractmethod
    def family(self, timing: Timing) -> Family:
        """How shares of the budget become Laplacians."""

    @abc.abstractmethod
    def network(self, family: Any, waveform: Waveform, period: float) -> Network:
        """The network for one of the family's waveforms."""

    @abc.abstractmethod
    def static(self, family: Any) -> np.ndarray:
        """The shares of the best static network."""

    @abc.abstractmethod
    def starts(self, family: Any, rng: np.random.Generator, count: int) -> list[np.ndarray]:
        """Promising shares for each segment, the most promising first."""

    @abc.abstractmethod
    def shares_of(self, family: Any, net: Network, times: np.ndarray) -> np.ndarray:
        """The shares that come closest to `net` at each time."""

    @abc.abstractmethod
    def eigenvalue_range(self, family: Any) -> tuple[float, float]:
        """Limits on the real part of any eigenvalue in the space."""

    def _static_network(self, family: Family) -> Network:
        shares = capped_softmax(np.log(np.maximum(self.static(family), 1e-300)), family.caps)
        return self.network(family, Steps(np.asarray(family.values(shares))[None], np.ones(1)), 1.0)

    def _subspace(self) -> "Space | None":
        """A smaller space whose best design should be a start here."""
        return None

    def _record(self) -> dict[str, Any]:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {"name": type(self).__name__, **fields}


def merged(waveform: Any) -> Any:
    """A waveform as NumPy arrays, with neighbouring segments of equal value joined."""
    if not isinstance(waveform, Steps):
        return type(waveform)(np.array(waveform.cos), np.array(waveform.sin))
    values, durations = np.asarray(waveform.values), np.asarray(waveform.durations)
    (first,) = np.nonzero(np.append(True, np.abs(np.diff(values, axis=0)).max(1) > 1e-14))
    return Steps(values[first], np.add.reduceat(durations, first))
