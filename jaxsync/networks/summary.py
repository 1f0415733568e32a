"""What a network holds, at a glance."""

import dataclasses
import math
from typing import Any

import numpy as np

from .._checks import is_traced
from .._display import Rows, Tabular
from .commuting import SpectralNetwork, TwoGroupNetwork
from .network import Network, check_network
from .noise import NoisyNetwork
from .structure import components
from .weighted import DenseNetwork, EdgeList, SparseNetwork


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
        union = "connected" if self.connected else f"not connected: {self.pieces:,} pieces"
        if self.connected and self.roots > 1:
            union += f", but no node reaches all others: {self.roots:,} groups have no input"
        snapshots = "none: weights vary" if self.snapshots is None else f"{self.snapshots:,}"
        share = self.budget / (self.nodes - 1)
        return "Directed network" if self.directed else "Undirected network", [
            ("nodes", f"{self.nodes:,}"),
            ("snapshots", snapshots),
            ("period", f"{self.period:,.10g}" if math.isfinite(self.period) else "none"),
            ("empty share", f"{self.empty_share:.1%} of the time"),
            ("budget spent", f"{self.budget:,.7g} on average, {share:.3g} times n − 1"),
            ("union", union),
            *self.notes.items(),
        ]


def is_directed(edges: EdgeList) -> bool:
    """Whether some edge has no reverse of the same weight, to rounding."""
    forward = np.lexsort((edges.sources, edges.targets, edges.snapshots))
    backward = np.lexsort((edges.targets, edges.sources, edges.snapshots))
    return not (
        np.array_equal(edges.targets[forward], edges.sources[backward])
        and np.array_equal(edges.sources[forward], edges.targets[backward])
        and np.allclose(edges.weights[forward], edges.weights[backward], rtol=1e-12, atol=0)
    )


def _pieces(n: int, targets: np.ndarray, sources: np.ndarray) -> int:
    return components(n, np.append(targets, sources), np.append(sources, targets))[1]


def _commuting_pieces(net: TwoGroupNetwork | SpectralNetwork) -> int:
    """The union can only fall apart along a mode whose eigenvalue is always zero."""
    values = np.asarray(net.waveform.outline())
    if net._is_static():
        values = np.asarray(net.waveform.value(0, 0.0))[None]
    elif net.waveform.stepped:
        values = values[np.asarray(net.waveform.shares()) > 0]
    if values.ndim == 1:
        values = np.array([values.min(), values.max()])
    spectra = np.array([net._spectrum(value) for value in values])
    used = np.abs(spectra).max(0) > 1e-12
    if used.all():
        return 1
    if net.basis is None:
        # Helmert mode k joins the nodes 0 … k + 1.
        return net.n - 1 - int(np.flatnonzero(used)[-1])
    basis, union = np.asarray(net.basis), np.zeros((net.n, net.n), bool)
    for spectrum in spectra:
        union |= np.abs((basis * spectrum) @ basis.T) > 1e-12
    return _pieces(net.n, *np.nonzero(union))


def _edges_in_force(net: DenseNetwork | SparseNetwork) -> tuple[EdgeList, float]:
    """The edges that last some time, and the empty share. A function of time is sampled."""
    waveform = net._waveform()
    if isinstance(net, DenseNetwork) and not waveform.stepped:
        stack = np.asarray(net._outline()) * (1 - np.eye(net.n))
        present = np.abs(stack) > 1e-14 * np.abs(stack).max()
        empty = 1 - present.any((1, 2)).mean() if waveform.rough else not present.any()
        times, targets, sources = np.nonzero(present)
        return EdgeList(times, targets, sources, stack[present]), float(empty)
    edges, shares = net.edges(), np.asarray(waveform.shares())
    kept = (edges.weights != 0) & (shares[edges.snapshots] > 0)
    edges = EdgeList(*(column[kept] for column in edges))
    idle = np.bincount(edges.snapshots, minlength=len(shares)) == 0
    return edges, float(shares[idle].sum() / shares.sum())


def summarize(net: Network) -> Summary:
    """Nodes, snapshots, the empty share, the budget spent, connectivity and the reader's notes.

    >>> js.networks.two_group(n=1_000_000).summary().connected
    True
    """
    check_network(net)
    if is_traced(net):
        raise TypeError("A summary needs known values; ask for it outside jit, vmap and grad.")
    if isinstance(net, NoisyNetwork):
        plain = summarize(net.network)
        noise = f"std {float(net.std):g} on each weight, left out of the rows above"
        return dataclasses.replace(plain, period=math.inf, notes=plain.notes | {"noise": noise})
    if isinstance(net, TwoGroupNetwork | SpectralNetwork):
        empty, directed = 0.0, False
        pieces = roots = _commuting_pieces(net)
    else:
        assert isinstance(net, DenseNetwork | SparseNetwork)
        edges, empty = _edges_in_force(net)
        directed, pieces = is_directed(edges), _pieces(net.n, edges.targets, edges.sources)
        roots = components(net.n, edges.targets, edges.sources)[1]
    waveform = net._waveform()
    snapshots = 1 if net._is_static() else len(waveform.shares()) if waveform.stepped else None
    notes = dict(getattr(net, "notes", ()))
    return Summary(
        net.n, snapshots, net.period, empty, float(net.budget), directed, pieces, roots, notes
    )
