"""Where a curve that is known only to within an error passes through zero."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

Curve = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Crossing(NamedTuple):
    """`falling` means that the curve is negative just after `position`."""

    position: float
    error: float
    falling: bool


class Samples:
    """The values of a curve that have been computed so far, in order."""

    def __init__(self, curve: Curve, statistical: bool, points: int = 2) -> None:
        """The errors are bounds, or `statistical`. So many `points` cost about as much as one."""
        self.curve, self.statistical, self.points = curve, statistical, points
        self.x, self.value, self.error = np.zeros((3, 0))

    def add(self, points: np.ndarray) -> None:
        self.take_in(points, *self.curve(points))

    def take_in(self, *columns: np.ndarray) -> None:
        rows = np.hstack([columns, [self.x, self.value, self.error]])
        self.x, self.value, self.error = rows[:, np.unique(rows[0], return_index=True)[1]]

    def signs(self) -> np.ndarray:
        """−1 or +1, and 0 where the sign is undecided or the computation failed."""
        decided = np.abs(self.value) > (3 if self.statistical else 1) * self.error
        return np.where(decided, np.sign(self.value), 0)

    def look_into_dips(self, rounds: int, before: float = np.inf) -> None:
        """Zoom in on each turning point that might pass through zero between the samples."""
        for _ in range(rounds):
            size, signs = np.abs(self.value), self.signs()
            left, middle, right = size[:-2], size[1:-1], size[2:]
            same = (signs[:-2] == signs[2:]) & (signs[:-2] != 0) & (signs[1:-1] != -signs[2:])
            with np.errstate(invalid="ignore"):
                depth = np.maximum(left, right) - middle
                dips = same & (middle < left) & (middle <= right) & (depth > 4 * self.error[1:-1])
                # A map's logarithmic pole looks shallow until one is almost on it.
                dips &= (middle < 8 * depth) & (self.x[:-2] < before)
            found = np.flatnonzero(dips)[:4]
            if not len(found):
                return
            count = max(min(self.points, 32), 4)
            self.add(np.concatenate([self._between(i, i + 2, count) for i in found]))

    def _between(self, i: int, j: int, points: int) -> np.ndarray:
        return np.linspace(self.x[i], self.x[j], points + 2)[1:-1]

    def brackets(self) -> Iterator[tuple[int, int]]:
        """Neighbouring decided samples of opposite sign."""
        signs = self.signs()
        decided = np.flatnonzero(signs).tolist()
        return ((i, j) for i, j in itertools.pairwise(decided) if signs[i] != signs[j])

    def doubts(self) -> list[tuple[float, float]]:
        """The stretches of undecided samples that no crossing explains, with their neighbours."""
        signs, edges = self.signs(), np.concatenate([[0.0], self.x, [np.inf]])
        decided = [-1, *np.flatnonzero(signs), len(signs)]
        return [
            (float(edges[i + 1]), float(edges[j + 1]))
            for i, j in itertools.pairwise(decided)
            if j > i + 1 and (i < 0 or j == len(signs) or signs[i] == signs[j])
        ]

    def redo(self, stretches: list[tuple[float, float]], curve: Curve) -> None:
        """Sample these stretches afresh, on a more accurate curve that serves from now on."""
        stale = np.any([(low <= self.x) & (self.x <= high) for low, high in stretches], 0)
        self.x, self.value, self.error = (a[~stale] for a in (self.x, self.value, self.error))
        self.curve = curve
        self.add(np.concatenate([np.linspace(*ends, max(self.points, 8)) for ends in stretches]))

    def part(self, i: int, j: int) -> "Samples":
        """A copy of the samples from one index to another."""
        local = Samples(self.curve, self.statistical, self.points)
        local.take_in(*(a[i : j + 1] for a in (self.x, self.value, self.error)))
        return local

    def crossing(self) -> Crossing:
        """Narrow the first bracket until the curve's own error is all that is left."""
        before = np.inf
        for attempt in range(60):
            i, j = next(self.brackets(), (0, len(self.x) - 1))
            (low, high), (a, b) = self.x[[i, j]], self.value[[i, j]]
            # Away from zero a value may be known only roughly, so the best error counts.
            width, noise, straight = (
                high - low,
                np.nanmin(self.error[i : j + 1]),
                np.isfinite(a - b),
            )
            guess = low + width * (a / (a - b) if straight else 0.5)
            blur = width * noise / abs(a - b) if straight else 0.0
            close = width <= 48 * blur and j > i + 1 if self.statistical else width <= 16 * blur
            if (attempt > 0 and (close or j > i + 2)) or width <= 1e-11 * high:
                break
            if self.points > 2:
                self.add(self._between(i, j, self.points))
                continue
            # Each value is costly, so bracket the best guess, and halve if that has gained little.
            curved = self._curved(guess)
            centre, reach = curved, abs(curved - guess) / 3
            if not low < curved < high:
                centre, reach = guess, width / 10
            reach = max(reach, 3 * blur, 4e-12 * high)
            pair = np.clip([centre - reach, centre + reach], low + width / 1e6, high - width / 1e6)
            self.add(np.append(pair, (low + high) / 2) if width > before / 2 else pair)
            before = width
        if not self.statistical or not np.isfinite(self.value[i : j + 1]).all():
            return Crossing(float(guess), float(max(guess - low, high - guess)), bool(a > 0))
        return self._fitted(i, j)

    def _curved(self, guess: float) -> float:
        """The zero by inverse interpolation in the three samples nearest to a `guess`, or NaN."""
        if len(self.x) < 3:
            return np.nan
        near = np.argsort(abs(self.x - guess))[:3]
        a, b, c = self.value[near], np.roll(self.value[near], 1), np.roll(self.value[near], 2)
        with np.errstate(all="ignore"):
            return float(guess + (self.x[near] - guess) @ (b * c / ((a - b) * (a - c))))

    def _fitted(self, i: int, j: int) -> Crossing:
        """The zero of a line through a bracket. Its samples share the noise of one orbit, which
        moves the line as a whole, so having more of them does not lower the error."""
        x, value, error = (a[i : j + 1] for a in (self.x, self.value, self.error))
        x, value, error = (a[np.isfinite(error)] for a in (x, value, error + 1e-300))
        slope, start = np.polyfit(x - x[0], value, 1, w=error.min() / error)
        bent = np.average(
            (value - start - slope * (x - x[0])) ** 2, weights=(error.min() / error) ** 2
        )
        zero = np.clip(x[0] - start / slope, x[0], x[-1])
        noise = np.hypot(np.interp(zero, x, error), np.sqrt(bent))
        return Crossing(float(zero), float(noise / abs(slope)), bool(value[0] > 0))
