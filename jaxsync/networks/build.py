"""Networks from a user's matrices, graphs, edge lists and functions."""

import dataclasses
import sys
import warnings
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


def _names(adjacency: Any) -> list[Any]:
    """The nodes of a graph, or of a DataFrame that names them on either side."""
    if _is_graph(adjacency):
        return list(adjacency)
    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(adjacency, pandas.DataFrame):
        return []
    sides = [side.tolist() for side in adjacency.axes if side.is_unique]
    return next(filter(unless_counted, sides), [])


def _columns_by_row(frame: Any) -> np.ndarray:
    """Where the column of each row's node is, if both sides name the same nodes."""
    rows, columns = ([str(name) for name in side] for side in frame.axes)
    places = {name: k for k, name in enumerate(columns)}
    if set(rows) == set(columns) and len(places) == len(rows):
        return np.array([places[name] for name in rows])
    if all(unless_counted(side.tolist()) for side in frame.axes):
        warnings.warn(
            "The DataFrame's rows and columns have different names, so they are matched by their "
            "order. Give both sides the same names.",
            stacklevel=5,
        )
    return np.arange(len(rows))


def unless_counted(labels: Sequence[Any] | None) -> Sequence[Any] | None:
    """None for 0 … n − 1, where those only stand in for names."""
    return None if labels is None or list(labels) == list(range(len(labels))) else labels


def _warn_if_laplacian(n: int, edges: EdgeList) -> None:
    loops = edges.targets == edges.sources
    if not loops.any() or not (edges.weights[loops] > 0).all() or edges.weights[~loops].sum() >= 0:
        return
    rows = np.unique(edges.snapshots * n + edges.targets, return_inverse=True)[1]
    balanced = np.abs(np.bincount(rows, edges.weights)).max() <= 1e-3 * edges.weights.max()
    if balanced or (edges.weights[~loops] <= 0).all():
        warnings.warn(
            "This matrix looks like a Laplacian, but is read as an adjacency matrix, with negative "
            "weights. For a Laplacian L, give −L: the diagonal has no effect. If the weights are "
            "meant to be negative, set the diagonal to 0.",
            stacklevel=5,
        )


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
    n, places = _check_square(matrix.shape), np.arange(len(matrix))
    if names := _names(adjacency):
        matrix, places = matrix[:, _columns_by_row(adjacency)], np.array([index[x] for x in names])
    ends = np.nonzero(matrix)
    return len(index) if names else n, places[ends[0]], places[ends[1]], matrix[ends]


def from_edges(
    n: int, edges: EdgeList, durations: Any, labels: Sequence[Any] | None = None
) -> DenseNetwork | SparseNetwork:
    """A switching network from edges in any order. Repeats add up, and loops are dropped."""
    _warn_if_laplacian(n, EdgeList(*map(np.asarray, edges)))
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
    names = None if labels is None else tuple(labels)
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
        adjacencies: arrays, DataFrames, scipy.sparse matrices or networkx graphs. Weights are taken
            as given, and the diagonal has no effect. Nodes that have names are matched by them.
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
    labels = list(dict.fromkeys(node for snapshot in adjacencies for node in _names(snapshot)))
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
    return from_edges(sizes[0], edges, durations, unless_counted(labels))


def static(adjacency: Any) -> Network:
    """A network that never changes, from an array, a DataFrame, a sparse matrix or a graph.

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
