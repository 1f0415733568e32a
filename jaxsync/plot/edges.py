"""A network's edges as lists, which stay small where its matrices would not."""

from typing import Any

import numpy as np

from ..networks.edges import EdgeList
from ..networks.network import Network
from ..networks.noise import NoisyNetwork


def span(net: Network) -> float | None:
    """The time that shows all a network does, noise aside; None if there is no such time."""
    base = net.network if isinstance(net, NoisyNetwork) else net
    if not base.clock().periodic:
        return None
    if np.isfinite(base.period):
        return float(base.period)
    return 20 * float(net.interval) if isinstance(net, NoisyNetwork) else 1.0


def switches(net: Network) -> np.ndarray | None:
    """The borders of the segments of a periodic, piecewise-constant network."""
    if not net.clock().periodic:
        return None
    if net.clock().static:
        return np.array([0.0, 1.0])
    if not net.clock().stepped:
        return None
    ends = np.cumsum(np.asarray(net.clock().shares, float))
    return np.append(0.0, ends / ends[-1]) * net.period


def listed(net: Any) -> EdgeList | None:
    """The edges of every segment, if the network keeps such a list."""
    if not hasattr(net, "edges") or switches(net) is None:
        return None
    edges = net.edges()
    return chosen(edges, edges.weights != 0)


def chosen(edges: EdgeList, which: np.ndarray) -> EdgeList:
    return EdgeList(*(column[which] for column in edges))


def sampled(net: Network, times: np.ndarray) -> EdgeList:
    """The edges at each of `times`, whose indices take the place of the snapshots'."""
    edges, borders = listed(net), switches(net)
    if edges is None or borders is None:
        weights = np.asarray(net.adjacency(times))
        present = np.abs(weights) > 16 * np.finfo(weights.dtype).eps * np.abs(weights).max()
        return EdgeList._make((*np.nonzero(present), weights[present]))
    # A time within rounding of a switch counts as after it.
    phases = (times + 1e-13 * np.maximum(np.abs(times), borders[-1])) % borders[-1]
    segments = np.searchsorted(borders[1:-1], phases, side="right")
    starts, ends = np.searchsorted(edges.snapshots, [segments, segments + 1])
    rows = np.concatenate([np.arange(a, b) for a, b in zip(starts, ends, strict=True)])
    return chosen(edges, rows)._replace(snapshots=np.arange(len(times)).repeat(ends - starts))


def mutual(edges: EdgeList, n: int) -> np.ndarray:
    """Which edges have one of the same weight that runs the other way at the same time."""
    if not len(edges.weights):
        return np.zeros(0, bool)
    time, target, source = (column.astype(np.int64) for column in edges[:3])
    own, reverse = (time * n + target) * n + source, (time * n + source) * n + target
    order = np.argsort(own)
    partner = order[np.searchsorted(own[order], reverse).clip(max=len(own) - 1)]
    alike = np.abs(edges.weights[partner] - edges.weights) <= 1e-6 * np.abs(edges.weights).max()
    return (own[partner] == reverse) & alike


def names(net: Network) -> Any:
    return range(net.n) if net.labels is None else net.labels
