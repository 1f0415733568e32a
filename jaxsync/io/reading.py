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
from .arrays import Arrays, find_arrays
from .columns import check_columns
from .contacts import from_list
from .exports import from_export, is_export
from .options import Findings, Options, option
from .stacks import from_arrays, from_snapshots, from_stack
from .tables import Table, from_frame, from_text
from .unpacking import decode, unpack

_AXES = {"0": 0, "first": 0, "1": 1, "2": 2, "-1": 2, "last": 2}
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
) -> Network:
    """A network from a list of contacts or edges, a stack of matrices, or a list of graphs.

    The record runs from the first row's start to the last row's end, keeps its gaps, and repeats.
    Self-loops are dropped. `net.summary()` says what was read and inferred, and whatever is
    ambiguous is an error that names the option which settles it.

    Args:
        path: a text table, .npy, .npz or .mat file, plain or in .gz or .zip; a saved .nc; a
            DataFrame; an array; or a list of networkx graphs.
        columns: their order, as in "t i j", out of i (source), j (target), t or start, end,
            duration, w (weight) and _ (skip); or their names, as in "t=when i=who j=whom".
        window: how long a row or a matrix lasts in the file's time, which for dates is seconds.
            By default the longest step that all the times share.
        time_unit: the file's time in one unit of model time. By default `window`.
        directed: whether a row is an edge from i to j only. By default, only if the list says so.
        normalize: "instant" or "mean", to rescale to the budget as `Network.normalized` does.
        repeats: while rows give one pair the same weight, they count "once", or "sum".
            Different weights always add up.
        time_axis: 0 for a stack of shape (time, n, n), or 2 for (n, n, time).
        variable: which array of a .npz or .mat file to read, or which file of a .zip.
        dayfirst: whether 01/02/2024 is in February.
        decimal: the decimal mark, "." or ",".
        encoding: the text's encoding, such as "cp1250".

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
    )
    if normalize is not None:
        one_of("normalization", normalize, ("instant", "mean"))
    names = [] if columns is None else check_columns(columns)

    notes: Findings = {}
    if isinstance(path, str | os.PathLike):
        path = Path(path).expanduser()
        _check_readable(path)
        if path.suffix.lower() == ".nc":
            net = _saved(path, options)
            return net if normalize is None else net.normalized(normalize)
    try:
        source = _contents(path, names, options, notes) if isinstance(path, Path) else path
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

    options.refuse("a saved network", "columns", "window", "time_unit", "directed", "time_axis")
    result = load(path)
    net = result if isinstance(result, Network) else getattr(result, "network", None)
    if not isinstance(net, Network):
        raise ValueError(f"{path} holds neither a network nor a design. Open it with jaxsync.load.")
    return net


def _contents(path: Path, names: list[str], options: Options, notes: Findings) -> Any:
    """A file's table, or its arrays by name."""
    data = unpack(path, options.variable, notes)
    arrays = find_arrays(data)
    if arrays is not None:
        return arrays
    if path.suffix.lower() in (".npy", ".npz"):
        raise ValueError("The file is damaged, or was not written by NumPy. Save it again.")
    text = decode(data, options.encoding, notes)
    del data
    return from_text(text, names, notes)


def _network(source: Any, options: Options, notes: Findings) -> Network:
    if isinstance(source, pd.DataFrame):
        source = from_frame(source)
    if isinstance(source, Table):
        options.refuse("a list of edges", "time_axis")
        if not is_export(source):
            return from_list(source, options, notes)
        net = from_export(source, options, notes)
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
        notes.setdefault("direction", "A[i, j] is the edge from j to i")
    return net
