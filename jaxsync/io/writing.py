"""Exports a network's schedule for other tools."""

import json
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._checks import whole
from .._files import atomic, check_writable
from ..networks.delays import without_delay
from ..networks.edges import EdgeList
from ..networks.gates import GatedNetwork
from ..networks.network import Network, check_network
from ..networks.noise import NoisyNetwork
from ..networks.weighted import DenseNetwork, SparseNetwork
from .exports import HEADER, STAMP, encoding_for, label_cells
from .options import MOST_BYTES, MOST_EDGES, MOST_ENTRIES, MOST_LINES

_SAMPLES = 1024
_SAMPLES_PER_HARMONIC = 256


def write_network(net: Any, path: str | os.PathLike[str], *, samples: int | None = None) -> None:
    """Exports one period of a network, or of a design's network, for `read_network` and others.

    The suffix chooses the format: .csv has a row for each direction of each edge of each snapshot,
    .npz a stack of shape (time, n, n), and .mat one of shape (n, n, time). A piecewise-constant
    network comes back exactly.

    Args:
        samples: into how many equal steps a smooth network is cut, each with the weights of its
            middle. The error in Γ falls as 1/samples². Without it, 1,024 or more are taken, with
            a warning. `jaxsync.save` stores a smooth network exactly.
    """
    if not isinstance(net, Network):
        net = getattr(net, "network", net)
    check_network(net)
    cure = "these formats hold none. Export net.network, or use jaxsync.save."
    if isinstance(net := without_delay(net, cure), GatedNetwork):
        raise ValueError(f"This network has a gate, and {cure}")
    path = check_writable(Path(path).expanduser())
    suffix = path.suffix.lower()
    if suffix not in (".csv", ".npz", ".mat"):
        raise ValueError(
            f"Cannot write {path}: its name must end in .csv, .npz or .mat. For .nc, use "
            "jaxsync.save."
        )
    if not net.clock().periodic:
        cure = (
            "Export its noiseless part, net.network, or store it whole with jaxsync.save."
            if isinstance(net, NoisyNetwork)
            else "Sample it with jaxsync.networks.switching(net.adjacency(times), durations)."
        )
        raise ValueError(f"This network never repeats, so it has no period to export. {cure}")
    clock = net.clock()
    smooth = not (clock.stepped or clock.static)
    count = max(_SAMPLES, _SAMPLES_PER_HARMONIC * clock.harmonics)
    count = count if samples is None else whole("samples", samples, at_least=1)
    edges, durations = _schedule(net, count if smooth else None, suffix)
    labels = range(net.n) if net.labels is None else net.labels
    cells = label_cells(labels)
    with atomic(path) as temporary:
        if suffix == ".csv":
            _write_table(temporary, edges, durations, cells)
        else:
            _write_stack(temporary, edges, durations, labels, cells)
        _check(temporary.stat().st_size, MOST_BYTES, "bytes", "Export it as .npz.")
    if smooth and samples is None:
        warnings.warn(
            f"This network varies smoothly, so it was sampled in {count:,} steps, and the Γ of the "
            "file is close to the network's but not equal. Choose the number with samples=, or "
            "store the network exactly with jaxsync.save.",
            stacklevel=2,
        )


def _check(size: int, limit: int, what: str, cure: str) -> None:
    """Nothing is written that could not be read back."""
    if size > limit:
        raise ValueError(f"The export would hold {size:,} {what}; the limit is {limit:,}. {cure}")


def _schedule(net: Network, samples: int | None, suffix: str) -> tuple[EdgeList, np.ndarray]:
    """The edges and durations of one period, if the format can hold them."""
    shares = np.asarray(net.clock().shares)
    count = samples or (1 if net.clock().static else len(shares))
    weighted = isinstance(net, DenseNetwork | SparseNetwork)
    cure = ("Give fewer samples=, or store" if samples else "Store") + " it with jaxsync.save."
    most_edges = MOST_LINES - net.n - count - 1 if suffix == ".csv" else MOST_EDGES
    if isinstance(net, DenseNetwork | SparseNetwork) and samples is None:
        edges, durations = net.edges(), shares * (float(net.clock().cycle) / shares.sum())
        cure = f"{cure[:-1]}, or export the edges as .csv." if suffix != ".csv" else cure
    else:
        _check(count * net.n * (net.n - 1), most_edges, "weights", cure)
        stack, durations = map(np.asarray, net.snapshots(count))
        if not weighted:
            # Weights made from eigenvalues are symmetric, and absent, only to rounding.
            stack = (stack + stack.transpose(0, 2, 1)) / 2
            stack[np.abs(stack) < 4 * np.finfo(float).eps * np.abs(stack).max()] = 0
        edges = EdgeList.of(stack)
    _check(len(edges.weights), most_edges, "weights", cure)
    if suffix != ".csv":
        _check(count * net.n**2, MOST_ENTRIES, "entries", cure)
    if not np.isfinite(edges.weights).all():
        raise ValueError("Some of the network's weights are not finite, so it cannot be exported.")
    return EdgeList(*(column[edges.weights != 0] for column in edges)), durations


def _write_table(path: Path, edges: EdgeList, durations: np.ndarray, cells: list[str]) -> None:
    """Loops of weight 0 stand for the empty snapshots and, at the end, list the nodes in order."""
    n, count = len(cells), len(durations)
    empty = np.setdiff1d(np.arange(count), edges.snapshots)
    blanks = EdgeList(empty, 0 * empty, 0 * empty, np.zeros(len(empty)))
    nodes = EdgeList(np.full(n, count - 1), np.arange(n), np.arange(n), np.zeros(n))
    rows = EdgeList(*map(np.concatenate, zip(edges, blanks, nodes, strict=True)))
    order = np.argsort(rows.snapshots, kind="stable")
    snapshots, targets, sources, weights = (column[order] for column in rows)
    starts, names = np.append(0.0, np.cumsum(durations)), np.array(cells, object)
    timing = snapshots, starts[snapshots], durations[snapshots]
    columns = *timing, names[sources], names[targets], weights.astype(float), *STAMP.values()
    table = pd.DataFrame(dict(zip(HEADER, columns, strict=True)))
    table.to_csv(path, index=False, encoding=encoding_for(cells), lineterminator="\n")


def _write_stack(
    path: Path, edges: EdgeList, durations: np.ndarray, labels: Sequence[Any], cells: list[str]
) -> None:
    from scipy.io import savemat

    stack = np.zeros((len(durations), len(cells), len(cells)))
    stack[edges.snapshots, edges.targets, edges.sources] = edges.weights
    numbered = all(type(label) is int and abs(label) < 2**63 for label in labels)
    names = np.array(labels if numbered else [str(label) for label in labels])
    arrays: dict[str, Any] = {"durations": durations, "exact_labels": json.dumps(cells), **STAMP}
    with path.open("wb") as file:
        if path.suffix.lower() == ".mat":
            arrays |= {"adjacency": np.moveaxis(stack, 0, 2), "time_axis": "last"}
            arrays["labels"] = names if numbered else names.astype(object)
            savemat(file, arrays, do_compression=True)
        else:
            np.savez_compressed(file, adjacency=stack, time_axis="first", labels=names, **arrays)
