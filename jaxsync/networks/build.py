"""Networks from a user's matrices, graphs, edge lists and functions."""

import dataclasses
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from .._checks import is_traced, number, numbers
from .._types import Array
from ..numerics.matrices import epsilon
from .edges import EdgeList
from .network import Network
from .waveforms import Steps, as_series, check_durations, of_time
from .weighted import DenseNetwork, SparseNetwork


def _is_graph(value: Any) -> bool:
    networkx = sys.modules.get("networkx")
    return networkx is not None and isinstance(value, networkx.Graph)


def _check_square(shape: tuple[int, ...]) -> int:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] < 2:
        raise ValueError(
            f"An adjacency matrix must be square, with at least 2 nodes, but has shape {shape}."
        )
    return shape[0]


def _entries(adjacency: Any, index: dict[Any, int]) -> tuple[int, Any, Any, Any]:
    """One snapshot's size, targets, sources and weights."""
    if _is_graph(adjacency):
        rows = [(index[v], index[u], w) for u, v, w in adjacency.edges(data="weight", default=1)]
        if not adjacency.is_directed():
            rows += [(j, i, w) for i, j, w in rows]
        targets, sources, weights = zip(*rows, strict=True) if rows else ((), (), ())
        n = _check_square((len(index),) * 2)
        return n, np.array(targets, int), np.array(sources, int), numbers("adjacency", weights)
    if hasattr(adjacency, "tocoo"):
        n, matrix = _check_square(adjacency.shape), adjacency.tocoo()
        return n, matrix.row, matrix.col, numbers("adjacency", matrix.data)
    matrix = numbers("adjacency", adjacency)
    n, ends = _check_square(matrix.shape), np.nonzero(matrix)
    return n, ends[0], ends[1], matrix[ends]


def from_edges(
    n: int, edges: EdgeList, durations: Any, labels: Sequence[Any] | None = None
) -> DenseNetwork | SparseNetwork:
    """A switching network from edges in any order. Repeats add up, and loops are dropped."""
    count = len(durations)
    snapshots, targets, sources = (np.asarray(column, np.int64) for column in edges[:3])
    order = np.lexsort((sources, targets, snapshots))
    order = order[targets[order] != sources[order]]
    keys = np.stack([snapshots, targets, sources])[:, order]
    first = np.ones(len(order), bool)
    first[1:] = (keys[:, 1:] != keys[:, :-1]).any(0)
    weights = np.bincount(first.cumsum() - 1, np.asarray(edges.weights, float)[order])
    snapshots, targets, sources = keys[:, first][:, weights != 0]
    weights = weights[weights != 0]
    names = None if labels is None or list(labels) == list(range(n)) else tuple(labels)
    # Dense matrices are faster, and are used where they take little more memory.
    entries = count * n * n
    if entries <= min(max(8 * len(weights), 2**20 if n <= 32 else 0), 2**27):
        stack = np.zeros((count, n, n))
        stack[snapshots, targets, sources] = weights
        return DenseNetwork(n, Steps(stack, durations), durations.sum(), names)
    if not len(weights):
        snapshots, targets, sources, weights = np.zeros((4, 1), int)  # one weightless loop
    offsets = np.searchsorted(snapshots, np.arange(count + 1))
    touched = np.unique(np.concatenate([snapshots * n + targets, snapshots * n + sources])) // n
    width, active = int(np.diff(offsets).max()), int(np.bincount(touched).max())
    ends = targets.astype(np.int32), sources.astype(np.int32)
    return SparseNetwork(n, width, active, offsets, *ends, weights.astype(float), durations, names)


def switching(adjacencies: Any, durations: Any) -> Network:
    """A network that holds each snapshot for its duration, and then repeats.

    Args:
        adjacencies: arrays, scipy.sparse matrices or networkx graphs. Weights are taken as given,
            and the diagonal has no effect. Graphs are matched by their nodes' names.
        durations: one for each snapshot, or one number for all.

    >>> left, right = [[0, 1, 0], [1, 0, 0], [0, 0, 0]], [[0, 0, 0], [0, 0, 1], [0, 1, 0]]
    >>> js.networks.switching([left, right], [1.0, 2.0])
    <network of 3 nodes: 2 snapshots, period 3>
    """
    if _is_graph(adjacencies) or getattr(adjacencies, "ndim", 3) != 3 or not len(adjacencies):
        raise ValueError(
            "adjacencies must be a list of one or more square matrices or graphs. "
            "For a single one, use static."
        )
    durations = check_durations(durations, len(adjacencies))
    if is_traced(adjacencies):
        stack = numbers("adjacency", adjacencies)
        return DenseNetwork(
            _check_square(stack.shape[1:]), Steps(stack, durations), durations.sum()
        )
    if isinstance(adjacencies, jax.Array):
        adjacencies = np.asarray(adjacencies)
    labels = list(dict.fromkeys(node for graph in filter(_is_graph, adjacencies) for node in graph))
    if set(labels) == set(range(len(labels))):
        labels = list(range(len(labels)))
    index = {label: i for i, label in enumerate(labels)}
    sizes, *columns = zip(*(_entries(adjacency, index) for adjacency in adjacencies), strict=True)
    if len(set(sizes)) > 1:
        raise ValueError(
            f"Every snapshot must have the same nodes, but sizes are {sorted(set(sizes))}."
        )
    snapshots = np.repeat(np.arange(len(sizes)), [len(weights) for weights in columns[2]])
    edges = EdgeList(snapshots, *map(np.concatenate, columns))
    return from_edges(sizes[0], edges, durations, labels or None)


def static(adjacency: Any) -> Network:
    """A network that never changes, from an array, a scipy.sparse matrix or a networkx graph.

    `adjacency[i, j]` is the edge from j to i, and so is a graph's edge (j, i).

    >>> js.networks.static(np.roll(np.eye(5), 1, axis=0))
    <network of 5 nodes: 5 weights, static>
    """
    return switching([adjacency], 1.0)


def _of_phase(function: Callable[[Array], Array], period: Array, phase: Array) -> Array:
    # A whole time must arrive whole, or a map would switch a step late.
    t = period * (phase % 1)
    whole = jnp.round(t)
    close = jnp.abs(t - whole) <= 8 * epsilon() * period * (1 + jnp.abs(phase))
    return function(t + jax.lax.stop_gradient(jnp.where(close, whole % period - t, 0.0)))


def varying(adjacency: Callable[[Array], Any], period: Any = None) -> Network:
    """A network whose adjacency matrix is a function of time, written with `jax.numpy`.

    Give the `period` if there is one: Γ is then far more accurate. For sudden changes,
    `switching` is faster and more accurate.

    >>> pair = jnp.array([[0.0, 1.0], [1.0, 0.0]])
    >>> js.networks.varying(lambda t: pair * jnp.sin(t) ** 2, period=np.pi)
    <network of 2 nodes: weights that vary smoothly, period 3.14159>
    """
    period = None if period is None else number("period", period, above=0)
    waveform = of_time("adjacency(t)", adjacency, period)
    n = _check_square(waveform.shape())
    if not is_traced(waveform):
        with jax.core.eval_context():
            numbers("adjacency(0)", waveform.value(0, 0.0))
    if period is None:
        return DenseNetwork(n, waveform, None)
    wrapped = Partial(_of_phase, waveform.function, period)
    return DenseNetwork(n, as_series(dataclasses.replace(waveform, function=wrapped)), period)
