"""Networks from stacks of adjacency matrices and from lists of graphs."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..networks.build import from_edges, switching, unless_counted
from ..networks.edges import EdgeList
from ..networks.network import Network
from ..networks.waveforms import check_durations
from .arrays import Entry
from .contacts import from_list
from .exports import STAMP, check_version, label_of
from .options import (
    MOST_EDGES,
    WIDEST_LIST,
    Findings,
    Options,
    check_edge_count,
    count_loops,
    option,
)
from .tables import from_frame

_COMPANIONS = ("durations", "labels", "exact_labels", "time_axis", *STAMP)


def _time_first(stack: np.ndarray, time_axis: int | None, notes: Findings) -> np.ndarray:
    if stack.ndim == 2:
        stack, time_axis = stack[None], 0
    fits = [
        axis
        for axis in ((0, 2) if time_axis is None else (time_axis,))
        if stack.ndim == 3 and stack.size and len({*np.delete(stack.shape, axis)}) == 1
    ]
    if len(fits) == 2:
        raise ValueError(
            f"The time axis of a stack of shape {stack.shape} is ambiguous. Give "
            f"{option('time_axis', 0)} for (time, n, n), or {option('time_axis', 2)} for "
            "(n, n, time), as in MATLAB and teneto."
        )
    if not fits or stack.shape[1 if fits[0] != 1 else 0] < 2:
        given = (
            "" if not time_axis or stack.ndim != 3 else f", with {option('time_axis', time_axis)}"
        )
        raise ValueError(
            "A stack must have shape (time, n, n), (n, n, time) or (n, n), with at least 2 nodes, "
            f"but has shape {stack.shape}{given}."
        )
    if time_axis is None:
        notes["time axis"] = f"{fits[0]} (inferred from the shape {stack.shape})"
    return np.moveaxis(stack, fits[0], 0)


def _durations(stored: Any, count: int, options: Options) -> Any:
    if stored is None:
        window = options.window or 1.0
        return check_durations(window / (options.time_unit or window), count)
    options.refuse("a file that holds its own durations", "window")
    return check_durations(np.squeeze(stored), count) / (options.time_unit or 1.0)


def _turned(matrix: Any, options: Options, notes: Findings) -> Any:
    if not options.transpose:
        return matrix
    if hasattr(matrix, "has_edge"):
        options.refuse("a graph, whose edges have their own direction", "transpose")
    notes["transposed"] = "yes: the rows were the sources"
    plain = hasattr(matrix, "tocoo") or isinstance(matrix, pd.DataFrame)
    return matrix.T if plain else np.swapaxes(matrix, -1, -2)


def from_stack(
    stack: np.ndarray,
    options: Options,
    notes: Findings,
    durations: Any = None,
    labels: Sequence[Any] | None = None,
) -> Network:
    """The network in a stack of matrices, a single matrix, or a list with a row for each edge."""
    narrow = stack.ndim == 2 and 2 <= stack.shape[1] <= WIDEST_LIST
    if narrow and (options.columns is not None or stack.shape[1] < stack.shape[0]):
        return from_list(from_frame(pd.DataFrame(stack)), options, notes)
    options.refuse("a stack of matrices", "columns")
    if stack.dtype.names:
        raise ValueError(
            f"The array is a struct with the fields {', '.join(stack.dtype.names)}. Save the "
            "network as an array of its own; in MATLAB, with save(file, '-struct', name)."
        )
    if stack.dtype.kind not in "biuf":
        raise ValueError(f"Weights must be real numbers, but the array holds {stack.dtype}.")
    stack = _time_first(stack, options.time_axis, notes)
    stack, (count, n, _) = _turned(stack, options, notes), stack.shape
    check_edge_count(int(np.count_nonzero(stack)), "Set tiny weights to 0, or keep fewer times.")
    snapshots, targets, sources = np.nonzero(stack)
    weights = stack[snapshots, targets, sources].astype(float)
    loops = targets == sources
    if (bad := ~np.isfinite(weights) & ~loops).any():
        k = np.argmax(bad)
        raise ValueError(
            f"Weights must be finite, but snapshot {snapshots[k]} has {weights[k]} at "
            f"[{targets[k]}, {sources[k]}], counting from 0. Use 0 for an absent edge."
        )
    if labels is not None and not len(labels) == len(set(labels)) == n:
        raise ValueError(f"The file's labels must be {n} different names, one for each node.")
    count_loops(int(loops.sum()), notes)
    edges = EdgeList(snapshots, targets, sources, weights)
    return from_edges(n, edges, _durations(durations, count, options), labels)


def from_snapshots(
    snapshots: Sequence[Any], options: Options, notes: Findings, durations: Any = None
) -> Network:
    """The network in a list of networkx graphs or of matrices, dense or sparse."""
    options.refuse("a matrix or a graph", "columns", "time_axis")
    if not len(snapshots):
        raise ValueError("The list of snapshots is empty.")
    loops = 0
    for snapshot in snapshots:
        if hasattr(snapshot, "has_edge"):
            loops += sum(snapshot.has_edge(node, node) for node in snapshot)
        elif np.ndim(snapshot) != 2:
            raise TypeError(
                "A list must hold one graph or square matrix for each snapshot. Put rows of "
                "contacts in a pandas DataFrame."
            )
        elif np.shape(snapshot)[0] > MOST_EDGES:
            raise ValueError(f"A matrix may have {MOST_EDGES:,} nodes. Leave out unused ids.")
        else:
            matrix = snapshot if hasattr(snapshot, "tocoo") else np.asarray(snapshot)
            loops += int(np.count_nonzero(matrix.diagonal()))
    count_loops(loops, notes)
    turned = [_turned(snapshot, options, notes) for snapshot in snapshots]
    return switching(turned, _durations(durations, len(snapshots), options))


def _chosen(entries: dict[str, Entry], variable: str | None) -> str:
    """The name of the array that holds the network."""
    if variable in entries:
        return variable
    names = [name for name in entries if name not in _COMPANIONS]
    shaped = [
        name
        for name in names
        if entries[name].kind in ("numbers", "sparse")
        and sum(k > 1 for k in entries[name].shape) > 1
    ]
    likely = shaped or [name for name in names if entries[name].kind == "cell"] or names
    if len(likely) == 1 and variable is None:
        return likely[0]
    if not likely:
        raise ValueError(
            "The file holds no plain array. From MATLAB, save sparse matrices and cells with -v7."
        )
    held = ", ".join(f"{name} {entries[name].shape}" for name in names[:10])
    problem = "which is the network is ambiguous" if variable is None else f"no {variable!r}"
    raise ValueError(
        f"The file holds {held}, and {problem}. Name one, as in {option('variable', likely[0])}."
    )


def _items(entry: Entry) -> list[Any]:
    """A vector's items as Python values, out of the arrays in which MATLAB wraps each."""
    items = (np.ravel(item).tolist() for item in np.ravel(entry.load()))
    return [item[0] if item else "" for item in items]


def _labels(entries: dict[str, Entry], notes: Findings) -> list[Any] | None:
    if "exact_labels" in entries:
        try:
            return [label_of(cell) for cell in json.loads(_items(entries["exact_labels"])[0])]
        except (ValueError, TypeError, IndexError):
            raise ValueError("The file is damaged: its labels cannot be read.") from None
    if "labels" not in entries:
        return None
    if entries["labels"].kind == "pickle":
        notes["labels"] = "ignored, as only pickle could load them"
        return None
    return [v.strip() if isinstance(v, str) else v for v in _items(entries["labels"])]


def from_arrays(entries: dict[str, Entry], options: Options, notes: Findings) -> Network:
    """The network in a .npy, .npz or .mat file, with any `durations` and `labels` beside it."""
    if set(STAMP) <= set(entries):
        version, writer = ("".join(map(str, _items(entries[name]))) for name in STAMP)
        check_version(version, writer, notes)
        if missing := sorted({"adjacency", *_COMPANIONS} - set(entries)):
            raise ValueError(f"The file is damaged: it has lost its array {missing[0]!r}.")
        axis = 0 if _items(entries["time_axis"]) == ["first"] else 2
        if options.time_axis != axis:
            options.refuse("an exported network, which records its own layout", "time_axis")
        options = options._replace(time_axis=axis, variable=options.variable or "adjacency")
    name = _chosen(entries, options.variable)
    if len(entries) > 1 and "exported by" not in notes:
        unused = ", ".join(other for other in entries if other not in (name, *_COMPANIONS))
        notes["variable"] = f"{name}; ignored: {unused}" if unused else name
    array = entries[name].load()
    durations = entries["durations"].load() if "durations" in entries else None
    if hasattr(array, "tocoo"):
        return from_snapshots([array], options, notes, durations)
    if entries[name].kind == "cell":
        return from_snapshots(array.ravel(), options, notes, durations)
    labels = _labels(entries, notes)
    return from_stack(array, options, notes, durations, unless_counted(labels))
