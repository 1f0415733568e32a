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

    def __init__(self, curve: Curve, margin: float, sketch: Curve | None = None) -> None:
        """A value has a sign only if it is `margin` errors away from zero. `sketch` is a cheaper,
        rougher version of the curve, which serves a scan wherever it settles the sign."""
        self.curve, self.margin, self.sketch = curve, margin, sketch
        self.x, self.value, self.error = np.zeros((3, 0))

    def scan(self, points: np.ndarray) -> None:
        if self.sketch is not None:
            self.add(points, self.sketch)
            points = self.x[(self.signs() == 0) & np.isin(self.x, points)]
        if len(points):
            self.add(points)

    def add(self, points: np.ndarray, curve: Curve | None = None) -> None:
        """Newer values replace older ones."""
        rows = np.hstack(
            [[points, *(curve or self.curve)(points)], [self.x, self.value, self.error]]
        )
        self.x, self.value, self.error = rows[:, np.unique(rows[0], return_index=True)[1]]

    def signs(self) -> np.ndarray:
        """−1 or +1, and 0 where the sign is undecided or the computation failed."""
        decided = np.abs(self.value) > self.margin * self.error
        return np.where(decided, np.sign(self.value), 0)

    def look_into_dips(self, rounds: int, points: int, before: float = np.inf) -> None:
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
            self.scan(np.concatenate([self._between(i, i + 2, points) for i in found]))

    def _between(self, i: int, j: int, points: int) -> np.ndarray:
        return np.linspace(self.x[i], self.x[j], points + 2)[1:-1]

    def brackets(self) -> Iterator[tuple[int, int]]:
        """Neighbouring decided samples of opposite sign."""
        signs = self.signs()
        decided = np.flatnonzero(signs).tolist()
        return ((i, j) for i, j in itertools.pairwise(decided) if signs[i] != signs[j])

    def crossing(self, i: int, j: int, points: int) -> Crossing:
        """Narrow a bracket until the curve's own error is all that is left."""
        local = Samples(self.curve, self.margin)
        local.x, local.value, local.error = (a[i : j + 1] for a in (self.x, self.value, self.error))
        for attempt in range(60):
            i, j = next(local.brackets(), (0, len(local.x) - 1))
            (low, high), (a, b) = local.x[[i, j]], local.value[[i, j]]
            width, noise = high - low, local.error[[i, j]].max()
            straight = np.isfinite(a - b)
            guess = low + width * (a / (a - b) if straight else 0.5)
            blur = width * noise / abs(a - b) if straight else 0.0
            settled = attempt > 0 and (width <= 16 * self.margin * blur or j > i + 2)
            if settled or width <= 1e-11 * high:
                break
            if points > 2:
                local.add(np.linspace(low, high, points))
                continue
            # Each value is costly, so bracket the straight-line guess, and halve now and then.
            reach = max(width * 0.1 ** (1 + attempt), 3 * self.margin * blur, 4e-12 * high)
            pair = np.clip([guess - reach, guess + reach], low + width / 1e6, high - width / 1e6)
            local.add(np.append(pair, (low + high) / 2) if attempt % 2 else pair)
        # Noise moves the line as a whole. A deterministic error gives no more than the bracket.
        inside = local.value[i + 1 : j]
        line = a + (b - a) * (local.x[i + 1 : j] - low) / width
        bent = np.nanmax(np.abs(inside - line), initial=0) * width / abs(a - b) if straight else 0
        error = max(blur, bent) if self.margin > 1 else max(guess - low, high - guess)
        return Crossing(float(guess), float(error), bool(a > 0))
