"""Jobs made of many independent cells, each with an exact answer."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .report import Row
from .tuning import Grade, Peer, Run, Setting, race
from .workers import Each

_BLOCK = 32


class Grid(NamedTuple):
    """Each axis is (start, stop, count). `sample`, if given, is how many cells to draw."""

    ranges: tuple[tuple[float, float, int], ...]
    sample: int | None = None

    @property
    def axes(self) -> list[np.ndarray]:
        return [np.linspace(*each) for each in self.ranges]

    @property
    def size(self) -> int:
        return int(np.prod([count for *_, count in self.ranges]))

    def chosen(self) -> np.ndarray:
        """One cell at random from each of `sample` equal runs, to give slow cells their share."""
        if self.sample is None:
            return np.arange(self.size)
        edges = np.linspace(0, self.size, self.sample + 1).astype(int)
        return np.random.default_rng(0).integers(edges[:-1], edges[1:])

    def points(self) -> np.ndarray:
        """One row for each axis."""
        full = np.reshape(np.meshgrid(*self.axes, indexing="ij"), (len(self.ranges), -1))
        return full[:, self.chosen()]


@functools.cache
def _share(grid: Grid, core: int, cores: int) -> tuple[np.ndarray, np.ndarray]:
    """Cells are dealt out in blocks, which keeps their order and balances the cores."""
    points = grid.points()
    block = _BLOCK if grid.sample is None else 1
    index = np.flatnonzero(np.arange(points.shape[1]) // block % cores == core)
    return index, np.ascontiguousarray(points[:, index])


def _solve_share(
    core: int, cores: int, grid: Grid, solve: Callable[..., Any], setting: Setting
) -> np.ndarray:
    return solve(*_share(grid, core, cores)[1], **setting)


@dataclasses.dataclass(frozen=True)
class Cells:
    """`reference` covers the whole grid, and no cell may be further than `limit` from it."""

    grid: Grid
    reference: np.ndarray
    limit: float

    def run(self, each: Each, solve: Callable[..., Any], setting: Setting) -> np.ndarray:
        parts = each(_solve_share, self.grid, solve, setting)
        values = np.empty(sum(map(len, parts)))
        for core, part in enumerate(parts):
            values[_share(self.grid, core, len(parts))[0]] = part
        return values

    def grade(self, run: Run) -> Grade:
        error = float(np.abs(run() - self.reference[self.grid.chosen()]).max())
        return Grade(error, error <= self.limit)

    def sampled(self, count: int) -> "Cells":
        grid = self.grid._replace(sample=count if count < self.grid.size else None)
        return dataclasses.replace(self, grid=grid)

    def race(self, peer: Peer, quick: bool) -> Row:
        """The warm time of a sample is scaled up to the whole grid."""
        row, count = race(peer, self, quick), self.grid.sample
        if count is None or np.isnan(row.error):
            return row
        setting = f"{row.setting}; sample of {count:,}"
        return row._replace(setting=setting, warm=row.warm * self.grid.size / count)
