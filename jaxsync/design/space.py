"""What all search spaces share: the limits on timing, and what a search asks of a space."""

import abc
import dataclasses
from typing import Any

import numpy as np

from .._checks import number, one_of, whole
from ..networks.network import Network
from ..networks.waveforms import Steps, Waveform
from .drafts import runs_of
from .family import Schedules
from .timing import Timing, capped_softmax, logits_of

MOST_SEGMENTS = 4096
LARGEST_SPACE = 300  # nodes, for the spaces whose cost grows with n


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
        budget: "instant" holds the budget at every instant, and "mean" over each period.
        peak: under a mean budget, the most that an instant may spend, as a multiple; by default 4.
    """

    n: Any = 11
    omega: Any = 1.0
    _: dataclasses.KW_ONLY
    max_weight: Any = None
    segments: Any = None
    min_dwell: Any = None
    harmonics: Any = None
    period_bounds: Any = None
    budget: str = "instant"
    peak: Any = None

    def __post_init__(self) -> None:
        self._set(n=whole("n", self.n, at_least=3))
        for name in ("omega", "max_weight", "min_dwell"):
            if (value := getattr(self, name)) is not None:
                self._set(**{name: float(number(name, value, above=0))})
        for name, most in (("segments", MOST_SEGMENTS), ("harmonics", 64)):
            if (value := getattr(self, name)) is not None:
                self._set(**{name: whole(name, value, at_least=1, at_most=most)})
        if one_of("budget", self.budget, ("instant", "mean")) == "mean":
            self._set(peak=float(number("peak", 4 if self.peak is None else self.peak)))
            if self.peak < 1:
                raise ValueError(
                    "Some instant must spend the budget for it to hold on average, so peak must be "
                    f"at least 1, but got {self.peak:g}."
                )
        elif self.peak is not None:
            raise ValueError('peak applies only to a budget on average: pass budget="mean".')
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

    def _check_cap(self) -> None:
        weights = self._weight_count()
        least = (self.n - 1) / weights
        if self.max_weight is not None and self.max_weight < least * (1 - 1e-12):
            raise ValueError(
                f"{weights} weights of at most {self.max_weight:g} cannot hold the budget of "
                f"{self.n - 1}. max_weight must be at least {least:.6g}."
            )

    @property
    def _peak(self) -> Any:
        """The most that an instant can spend, or None if that is the budget itself."""
        room = (self.max_weight or np.inf) * self._weight_count() / (self.n - 1)
        peak = min(self.peak or 1, room)
        return np.asarray(peak) if peak > 1 + 1e-6 else None

    def _timing(
        self, discrete: bool, even: bool, time_scale: float, wanted: int | None = None
    ) -> Timing:
        """As near to the `wanted` segments as the limits allow. With `even`, they are all alike."""
        dwell, peak = self.min_dwell or 0.0, self._peak
        count = min(wanted or self._usual_segments(), self.segments or MOST_SEGMENTS)
        count = 4 * self.harmonics + 8 if self.harmonics else count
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
                count = int(period // dwell) if period // dwell <= max(64, count) else count
            ends = np.round(np.arange(count + 1) * period / count)
            shares = np.ones(count) if self.harmonics else np.diff(ends)
            bounds = np.full(2, float(period))
            # At whole steps a harmonic that is a multiple of the period would add to the mean.
            highest = self.harmonics and min(self.harmonics, int(period) - 1 if peak else 64)
            return Timing(count, bounds, None, shares, highest, int(period), True, peak)
        longest = time_scale * self._longest_period(count // (1 + even)) * float(peak or 1)
        usual = 4 * time_scale, max(longest, count * dwell)
        low, high = (2 * np.pi / self.omega,) * 2 if self.omega else self.period_bounds or usual
        if dwell and not self.segments:
            # Leaving a little time to spare lets the lengths differ.
            count = min(count, max(2, 2 * int(high / dwell / 2.5)))
        bounds = np.array([min(max(low, count * dwell), high), high])
        shares = np.ones(count) if even or self.harmonics else None
        samples = 16 * (self.harmonics or 0) + 16
        least = np.asarray(dwell) if dwell else None
        return Timing(count, bounds, least, shares, self.harmonics, samples, False, peak)

    def _usual_segments(self) -> int:
        return 24

    def _simple_segments(self, for_basin: bool) -> int:
        """As many as the simple schedules need."""
        return self._usual_segments()

    def _longest_period(self, segments: int) -> float:
        """That is worth a try, in the node's time scale."""
        return 400

    def _weight_count(self) -> int:
        return self.n * (self.n - 1)

    @abc.abstractmethod
    def family(self, timing: Timing) -> Schedules:
        """How shares of the budget become Laplacians."""

    @abc.abstractmethod
    def network(self, family: Any, waveform: Waveform, period: float) -> Network:
        """The network for one of the family's waveforms."""

    @abc.abstractmethod
    def raw_network(self, family: Any, waveform: Waveform, period: Any) -> Network:
        """The same for values that may be traced, with shapes that do not depend on them."""

    @abc.abstractmethod
    def static(self, family: Any) -> np.ndarray:
        """The shares of the best static network."""

    @abc.abstractmethod
    def simple(self, family: Any, rng: np.random.Generator, turns: int) -> list[tuple[str, Any]]:
        """What anyone might try, by name, as the shares of at most so many equal `turns`."""

    @abc.abstractmethod
    def starts(self, family: Any, rng: np.random.Generator, count: int, turns: int) -> list[Any]:
        """About `count` promising drafts of at most so many segments."""

    @abc.abstractmethod
    def shares_of(self, family: Any, net: Network, times: np.ndarray) -> np.ndarray:
        """The parts of the budget that come closest to `net` at each time."""

    @abc.abstractmethod
    def eigenvalue_range(self, family: Any) -> tuple[float, float]:
        """Limits on the real part of any eigenvalue, at an instant that spends the budget."""

    def _eigenvalue_range(self, family: Schedules) -> tuple[float, float]:
        low, high = self.eigenvalue_range(family)
        return (low, high) if self._peak is None else (0.0, high * float(self._peak))

    def _static_network(self, family: Schedules, shares: np.ndarray) -> Network:
        if family.caps is not None:
            shares = np.asarray(capped_softmax(logits_of(shares), family.caps))
        period = float(family.timing.bounds.prod()) ** 0.5
        steps = Steps(np.asarray(family.values(shares))[None], np.full(1, period))
        return self.network(family, steps, period)

    def _subspaces(self) -> list["Space"]:
        """The spaces within this one whose best designs it must match."""
        return [] if self.peak is None else [dataclasses.replace(self, budget="instant", peak=None)]

    def _record(self) -> dict[str, Any]:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {"name": type(self).__name__, **fields}


def merged(waveform: Any) -> Any:
    """A waveform as NumPy arrays, with neighbouring segments of equal value joined."""
    if not isinstance(waveform, Steps):
        return type(waveform)(np.array(waveform.cos), np.array(waveform.sin))
    values = np.asarray(waveform.values)
    first, durations = runs_of(values, np.asarray(waveform.durations))
    return Steps(values[first], durations)
