"""The pieces of a known orbit, recorded ahead of the lanes that follow them."""

import itertools
from collections.abc import Generator
from typing import Any

from ..numerics.march import Position
from ..numerics.threads import ahead
from ..variational.tables import Piece
from ..variational.tangents import Tangents
from .stages import Plan

# A piece and the position after it, under the place where it starts and the time that it aims for.
_Item = tuple[tuple[float, ...], tuple[Piece, Position]]
_AHEAD = 2**22  # numbers


def _place(at: Position, stop: Any) -> tuple[float, ...]:
    return float(at.t), float(at.steps), float(stop)


class Pieces:
    """Expects stage to follow stage, and starts afresh wherever they do not."""

    def __init__(self, plan: Plan, tangents: Tangents) -> None:
        self.plan, self.tangents = plan, tangents
        self.latest: _Item | None = None
        self.coming: Generator[_Item, None, None] = self._from(0, plan.track.start)  # which is lazy

    def _from(self, stage: int, at: Position) -> Generator[_Item, None, None]:
        plan = self.plan
        for k in itertools.count(stage) if plan.options.duration is None else [stage]:
            for stop in (plan.end(k) - plan.audited(k, self.tangents), plan.end(k)):
                while float(at.t) < stop:
                    piece, onward = plan.record(at, stop)
                    yield _place(at, stop), (piece, at := onward)
                    if piece.fault:
                        return

    def record(self, stage: int, at: Position, stop: Any) -> tuple[Piece, Position]:
        """`Plan.record`. The latest piece is kept, since a twin and its run both want it."""
        if self.latest is not None and self.latest[0] != _place(at, stop):
            self.latest = next(self.coming, None)
        if self.latest is None or self.latest[0] != _place(at, stop):
            self.close()
            size = self.plan.track.orbit.room * (2 + self.plan.track.dimension)
            self.coming = ahead(self._from(stage, at), max(2, _AHEAD // size))
            self.latest = next(self.coming)
        return self.latest[1]

    def close(self) -> None:
        self.coming.close()
