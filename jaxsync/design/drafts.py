"""A schedule in plain numbers, which can be cut, merged and tidied on the host."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

SPECK = 0.02  # of a segment's largest share, or of the peak


def runs_of(values: np.ndarray, durations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each run of equal rows begins, and how long it lasts. Empty segments do not count."""
    (kept,) = np.nonzero(durations > 0)
    (first,) = np.nonzero(np.append(True, abs(np.diff(values[kept], axis=0)).max(1) > 1e-13))
    return kept[first], np.add.reduceat(durations[kept], first)


class Draft(NamedTuple):
    """For each segment: how it shares out what it spends, that as a multiple of the budget, and
    how long it lasts."""

    shares: np.ndarray
    levels: np.ndarray
    durations: np.ndarray

    @staticmethod
    def of(amounts: np.ndarray, durations: Any = 1.0) -> "Draft":
        """From the part of the budget that each direction holds in each segment."""
        amounts = np.atleast_2d(amounts)
        levels = amounts.sum(1)
        shares = np.where(levels[:, None] > 0, amounts, 1.0)
        draft = Draft(shares / shares.sum(1, keepdims=True), levels, durations + 0 * levels)
        return draft.merged()

    @property
    def period(self) -> float:
        return float(self.durations.sum())

    @property
    def amounts(self) -> np.ndarray:
        return self.shares * self.levels[:, None]

    def lasting(self, period: float) -> "Draft":
        return self._replace(durations=self.durations * (period / self.period))

    def take(self, index: Any) -> "Draft":
        return Draft(*(column[index] for column in self))

    def merged(self) -> "Draft":
        """With no empty segment, and no two equal ones in a row."""
        first, durations = runs_of(self.amounts, self.durations)
        return self.take(first)._replace(durations=durations)

    def sampled(self, lengths: np.ndarray) -> "Draft":
        """At the middles of segments with these relative lengths."""
        durations = lengths * (self.period / lengths.sum())
        index = np.searchsorted(self.durations.cumsum()[:-1], durations.cumsum() - durations / 2)
        return self.take(index)._replace(durations=durations)

    def spread(self, count: int, shortest: float) -> "Draft":
        """The same in `count` segments. Where pieces would be too short, the rest are empty."""
        pieces = np.ones(len(self.durations), int)
        while pieces.sum() < count and (lengths := self.durations / (pieces + 1)).max() >= shortest:
            pieces[lengths.argmax()] += 1
        index = np.resize(np.arange(len(pieces)).repeat(pieces), count)
        durations = (self.durations / pieces)[index] * (np.arange(count) < pieces.sum())
        return self.take(index)._replace(durations=durations)

    def repeated(self, times: int) -> "Draft":
        return self.take(np.tile(np.arange(len(self.durations)), times))

    def folded(self) -> list["Draft"]:
        """Its first half, third and so on, in case the rest only repeats that."""
        count = len(self.levels)
        parts = (
            self.take(np.arange(count // k)) for k in range(2, count // 2 + 1) if count % k == 0
        )
        return [part for part in parts if part.levels.any()]

    def in_bursts(self, peak: float, rests: int) -> "Draft":
        """The same turns at the `peak`, with so many rests between them that the budget holds."""
        turns = self.take(self.levels > 0)
        groups = np.array_split(np.arange(len(turns.levels)), min(rests, len(turns.levels)))
        index = np.concatenate([np.append(group, group[-1]) for group in groups])
        resting = np.cumsum([len(group) + 1 for group in groups]) - 1
        shares, levels, durations = turns.take(index)
        levels[:], levels[resting] = peak, 0
        durations[resting] = [(peak - 1) * turns.durations[group].sum() for group in groups]
        return Draft(shares, levels, durations)

    def coarser(self, cyclic: bool) -> Iterator["Draft"]:
        """Itself, and then with ever fewer segments. Each time the two neighbours whose merging
        changes least become their time average, which keeps every limit."""
        amounts, durations = self.amounts, self.durations.copy()
        yield self
        while len(durations) > 1:
            following = np.roll(durations, -1)
            gaps = ((amounts - np.roll(amounts, -1, 0)) ** 2).sum(1)
            costs = gaps * durations * following / (durations + following)
            i = int(costs[: None if cyclic else -1].argmin())
            pair = [i, (i + 1) % len(durations)]
            amounts[i] = np.average(amounts[pair], 0, durations[pair])
            durations[i] = durations[pair].sum()
            amounts, durations = (np.delete(x, pair[1], 0) for x in (amounts, durations))
            yield Draft.of(amounts, durations)

    def without_specks(self, speck: float, peak: float) -> "Draft":
        """Small shares go to the others, and a level near 0 or near the `peak` becomes that."""
        shares = self.shares * (self.shares >= speck * self.shares.max(1, keepdims=True))
        levels, near = self.levels, min(speck, (1 - 1 / peak) / 3, 1 / peak / 3) * peak
        levels = np.where(levels > peak - near, peak, levels * (levels >= near))
        return Draft.of(shares * (levels / shares.sum(1))[:, None], self.durations)

    def has_specks(self, speck: float) -> bool:
        shares = self.shares[self.levels > 0]
        sizes = np.append(shares / shares.max(1, keepdims=True), self.levels)
        return bool(((sizes > 1e-13) & (sizes < speck)).any())
