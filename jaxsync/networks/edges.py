"""Lists of edges, and what they say about who can reach whom."""

from typing import NamedTuple

import numpy as np


class EdgeList(NamedTuple):
    """Every edge of every snapshot, in the order of the snapshots."""

    snapshots: np.ndarray
    targets: np.ndarray
    sources: np.ndarray
    weights: np.ndarray

    @staticmethod
    def of(stack: np.ndarray) -> "EdgeList":
        snapshots, targets, sources = np.nonzero(stack)
        return EdgeList(snapshots, targets, sources, stack[snapshots, targets, sources])


def components(n: int, targets: np.ndarray, sources: np.ndarray) -> tuple[np.ndarray, int]:
    """Each node's strongly connected component, and how many of those no other one drives.

    Component 0 is one of the undriven. Only with exactly one can the network bring about synchrony.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(targets)), (targets, sources)), shape=(n, n))
    count, labels = connected_components(graph, connection="strong")
    driven = labels[targets][labels[targets] != labels[sources]]
    roots = np.setdiff1d(np.arange(count), driven)
    return (labels - roots[0]) % count, len(roots)


def is_directed(edges: EdgeList) -> bool:
    """Whether some edge has no reverse of the same weight, to rounding."""
    forward = np.lexsort((edges.sources, edges.targets, edges.snapshots))
    backward = np.lexsort((edges.targets, edges.sources, edges.snapshots))
    return not (
        np.array_equal(edges.targets[forward], edges.sources[backward])
        and np.array_equal(edges.sources[forward], edges.targets[backward])
        and np.allclose(edges.weights[forward], edges.weights[backward], rtol=1e-12, atol=0)
    )


def count_pieces(n: int, targets: np.ndarray, sources: np.ndarray) -> int:
    """How many pieces the graph has, if direction is ignored."""
    return components(n, np.append(targets, sources), np.append(sources, targets))[1]
