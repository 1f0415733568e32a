"""What a network holds, at a glance."""

import dataclasses
import math
from typing import Any, NamedTuple

from .._display import Rows, Tabular

DIRECTION = "A[i, j] is the edge from j to i, so a row of a matrix holds one node's inputs"


class Union(NamedTuple):
    """The fields of a `Summary` that follow from the edges."""

    empty_share: float
    directed: bool
    pieces: int
    roots: int

    def separation(self) -> str:
        """In words, what keeps the nodes from all hearing of one; nothing if they do."""
        if self.pieces > 1:
            return f"not connected: {self.pieces:,} pieces"
        apart = f"connected, but no node reaches all others: {self.roots:,} groups have no input"
        return apart * (self.roots > 1)


@dataclasses.dataclass(frozen=True, repr=False)
class Summary(Tabular):
    """What `Network.summary` returns. The union holds every edge that is ever present.

    Attributes:
        nodes: n.
        snapshots: how many there are in a period, or None if the weights vary smoothly.
        period: infinite for a network that is static or never repeats.
        empty_share: the share of the time with no edge at all.
        budget: the time average of Σ Aᵢⱼ, to compare with n − 1.
        directed: whether A ever differs from its transpose.
        pieces: how many pieces the union has, if direction is ignored.
        roots: how many groups of nodes no other node drives. The coupling can bring about
            synchrony only if there is one.
        connected: whether the union is in one piece.
        notes: what the reader found, inferred and left out.
    """

    nodes: int
    snapshots: int | None
    period: float
    empty_share: float
    budget: float
    directed: bool
    pieces: int
    roots: int
    notes: dict[str, str]

    @property
    def connected(self) -> bool:
        return self.pieces == 1

    def as_dict(self) -> dict[str, Any]:
        """Plain values for JSON, in which an infinite period is None."""
        period = self.period if math.isfinite(self.period) else None
        return dataclasses.asdict(self) | {"period": period, "connected": self.connected}

    def _table(self) -> tuple[str, Rows]:
        union = Union(0, self.directed, self.pieces, self.roots).separation() or "connected"
        snapshots = "none: weights vary" if self.snapshots is None else f"{self.snapshots:,}"
        share = self.budget / (self.nodes - 1)
        return "Directed network" if self.directed else "Undirected network", [
            ("nodes", f"{self.nodes:,}"),
            ("snapshots", snapshots),
            ("period", f"{self.period:,.10g}" if math.isfinite(self.period) else "none"),
            ("empty share", f"{self.empty_share:.1%} of the time"),
            ("budget spent", f"{self.budget:,.7g} on average, {share:.3g} times n − 1"),
            ("union", union),
            *[("direction", DIRECTION)] * (self.directed and "direction" not in self.notes),
            *self.notes.items(),
        ]
