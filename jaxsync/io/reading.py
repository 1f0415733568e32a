"""Networks from the files and tables that researchers have."""

import dataclasses
import errno
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._checks import brief, number, one_of
from ..networks.edges import is_directed
from ..networks.network import Network
from ..networks.summary import DIRECTION
from .arrays import Arrays, find_arrays
from .columns import check_columns
from .contacts import from_list
from .exports import from_export, is_export
from .graphs import Graph, from_graph
from .grids import Block, block_in_frame, block_in_text
from .headers import names_sources
from .markup import from_xml, is_xml
from .matrices import from_block, is_matrix_market, matrix_market
from .notations import from_gml, from_pajek, is_gml, is_pajek
from .options import Findings, Options, option
from .stacks import from_arrays, from_snapshots, from_stack
from .tables import Table, Text, from_frame, from_text
from .unpacking import check_size, decode, unpack
from .workbooks import is_workbook, sheet_text

_AXES = {"0": 0, "first": 0, "1": 1, "2": 2, "-1": 2, "last": 2}
_GRAPH_SHARE = 0.2  # of the limit on size, since networkx needs many times a file's size
_DOUBTS = ("encoding", "node ids", "similar ids")  # findings that also merit a warning


def read_network(
    path: Any,
    columns: Any = None,
    window: float | None = None,
    time_unit: float | None = None,
    directed: bool | None = None,
    *,
    normalize: str | None = None,
    repeats: str = "once",
    time_axis: int | str | None = None,
    variable: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    transpose: bool | None = None,
) -> Network:
    """A network from a list of contacts or edges, a matrix or a stack of them, or a graph file.

    The record runs from the first row's start to the last row's end, keeps its gaps, and repeats.
    Self-loops are dropped. `net.summary()` says what was read and inferred, and whatever is
    ambiguous is an error that names the option which settles it.

    Args:
        path: a table in text or .xlsx; a Matrix Market, GraphML, GEXF, GML, Pajek, .npy, .npz or
            .mat file; any of those in .gz or .zip; a saved .nc; a DataFrame; an array; or a list
            of networkx graphs.
        columns: their order, as in "t i j", out of i (source), j (target), t or start, end,
            duration, w (weight) and _ (skip); or their names, as in "t=when i=who j=whom".
            For a graph file, its edges' attributes, as in "w=length". Or "matrix", for a small one.
        window: how long a row or a matrix lasts in the file's time, which for dates is seconds.
            By default the longest step that all the times share.
        time_unit: the file's time in one unit of model time. By default `window`.
        directed: whether a row is an edge from i to j only. By default, only if the list says so.
        normalize: "instant" or "mean", to rescale to the budget as `Network.normalized` does.
        repeats: while rows give one pair the same weight, they count "once", or "sum".
            Different weights always add up.
        time_axis: 0 for a stack of shape (time, n, n), or 2 for (n, n, time).
        variable: which array of a .npz or .mat file to read, which sheet, or which file of a .zip.
        dayfirst: whether 01/02/2024 is in February.
        decimal: the decimal mark, "." or ",".
        encoding: the text's encoding, such as "cp1250".
        transpose: whether a matrix has the sources in its rows, as networkx and igraph write it.

    >>> import pandas as pd
    >>> js.read_network(pd.DataFrame({"t": [0, 20, 80], "i": [*"aab"], "j": [*"bcc"]}))
    <network of 3 nodes: 4 snapshots, period 5>
    """
    if isinstance(columns, list | tuple):
        columns = " ".join(map(str, columns))
    options = Options(
        _typed("columns", columns, str),
        None if window is None else float(number("window", window, above=0)),
        None if time_unit is None else float(number("time_unit", time_unit, above=0)),
        _typed("directed", directed, bool),
        one_of("treatment of repeats", repeats, ("once", "sum")),
        None if time_axis is None else _AXES[one_of("time_axis", str(time_axis), _AXES)],
        _typed("variable", variable, str),
        _typed("dayfirst", dayfirst, bool),
        None if decimal is None else one_of("decimal mark", decimal, ".,"),
        _known_encoding(_typed("encoding", encoding, str)),
        _typed("transpose", transpose, bool),
    )
    if normalize is not None:
        one_of("normalization", normalize, ("instant", "mean"))

    notes: Findings = {}
    if isinstance(path, str | os.PathLike):
        path = Path(path).expanduser()
        _check_readable(path)
        if path.suffix.lower() == ".nc":
            net = _saved(path, options)
            return net if normalize is None else net.normalized(normalize)
    try:
        source = _contents(path, options, notes) if isinstance(path, Path) else path
        net = _network(source, options, notes)
    except ValueError as error:
        if not isinstance(path, Path):
            raise
        raise ValueError(f"Cannot read {path}. {error}") from None
    for what in filter(notes.__contains__, _DOUBTS):
        warnings.warn(f"Check the {what}: {notes[what]}.", stacklevel=2)
    if normalize is not None:
        net, notes["normalized"] = net.normalized(normalize), normalize
    return dataclasses.replace(net, notes=tuple(notes.items()))  # type: ignore[call-arg]


def _typed(name: str, value: Any, kind: type) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if value is not None and not isinstance(value, kind):
        wanted = "True or False" if kind is bool else "text"
        raise TypeError(f"{name} must be {wanted}, but got {brief(value)}.")
    return value


def _known_encoding(encoding: str | None) -> str | None:
    try:
        "a".encode(encoding or "utf-8")
    except LookupError:
        raise ValueError(
            f"Unknown encoding {encoding!r}. Give a name such as {option('encoding', 'cp1252')}."
        ) from None
    return encoding


def _check_readable(path: Path) -> None:
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, "There is no such network file", str(path))
    if not path.is_file():
        raise ValueError(f"Cannot read {path}: it is a folder, a pipe or a device. Give a file.")
    if not os.access(path, os.R_OK):
        raise ValueError(f"Cannot read {path}: permission is denied.")


def _saved(path: Path, options: Options) -> Network:
    from .results import load

    options.refuse(
        "a saved network", "columns", "window", "time_unit", "directed", "time_axis", "transpose"
    )
    result = load(path)
    net = result if isinstance(result, Network) else getattr(result, "network", None)
    if not isinstance(net, Network):
        raise ValueError(f"{path} holds neither a network nor a design. Open it with jaxsync.load.")
    return net


def _contents(path: Path, options: Options, notes: Findings) -> Any:
    """A file's arrays, its graph, or its text. The contents tell which, and not the name."""
    data = unpack(path, options.variable, notes)
    if is_workbook(data):
        return Text.of(sheet_text(data, options.variable, notes), "\t")
    if (arrays := find_arrays(data)) is not None:
        return arrays
    if path.suffix.lower() in (".npy", ".npz"):
        raise ValueError("The file is damaged, or was not written by NumPy. Save it again.")
    text = decode(data, options.encoding, notes)
    del data
    if is_matrix_market(text):
        return [matrix_market(text, notes)]
    for fits, read in ((is_xml, from_xml), (is_gml, from_gml), (is_pajek, from_pajek)):
        if fits(text):
            check_size(len(text), _GRAPH_SHARE)
            return read(text)
    return Text.of(text)


def _is_labelled_matrix(frame: pd.DataFrame) -> bool:
    same = frame.index.is_unique and set(frame.index) == set(frame.columns)
    numeric = all(dtype.kind in "biuf" for dtype in frame.dtypes) and frame.notna().all(axis=None)
    named = not isinstance(frame.index, pd.RangeIndex) and not names_sources(str(frame.index.name))
    return bool(same and numeric and named)


def _table(source: Text | pd.DataFrame, options: Options, notes: Findings) -> Any:
    """The matrix in it, or else the list."""
    said = options.columns and ("matrix" if options.columns == "matrix" else "list")
    names = check_columns(options.columns or "") if said == "list" else []
    text = isinstance(source, Text)
    if block := (block_in_text if text else block_in_frame)(source, said):  # type: ignore[operator]
        return block
    if said == "matrix":
        raise ValueError(
            "This is no matrix, which has a row and a column of numbers for each node."
        )
    return from_text(source, names, notes) if text else from_frame(source)


def _network(source: Any, options: Options, notes: Findings) -> Network:
    if isinstance(source, pd.DataFrame) and options.columns is None and _is_labelled_matrix(source):
        source = [source]
    if isinstance(source, Text | pd.DataFrame):
        source = _table(source, options, notes)
    if options.columns == "matrix":
        options = options._replace(columns=None)
    if isinstance(source, Graph):
        return from_graph(source, options, notes)
    if isinstance(source, Table):
        options.refuse("a list of edges", "time_axis")
        if not is_export(source):
            return from_list(source, options, notes)
        net = from_export(source, options, notes)
    elif isinstance(source, Block):
        net = from_block(source, options, notes)
    elif isinstance(source, Arrays):
        net = from_arrays(source, options, notes)
    elif hasattr(source, "has_edge") or hasattr(source, "tocoo"):
        net = from_snapshots([source], options, notes)
    elif isinstance(source, list | tuple):
        net = from_snapshots(source, options, notes)
    elif hasattr(source, "__array__"):
        net = from_stack(np.asarray(source), options, notes)
    else:
        raise TypeError(
            "path must be a file name, a DataFrame, an array or a list of networkx graphs, "
            f"but got {brief(source)}."
        )
    if options.directed is not True and is_directed(net.edges()):  # type: ignore[attr-defined]
        if options.directed is False:
            raise ValueError(
                f"The weights are not symmetric, which contradicts {option('directed', False)}. "
                "Leave it out, or make them symmetric."
            )
        notes.setdefault("direction", DIRECTION)
    return net
