"""The format of exported networks: its version, its labels, and how its table is read."""

import ast
import re
import unicodedata
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._version import __version__
from ..networks.build import from_edges, unless_counted
from ..networks.edges import EdgeList
from ..networks.network import Network
from ..networks.waveforms import check_durations
from . import values
from .headers import plain
from .options import Findings, Options
from .tables import Table

FORMAT_VERSION = 1
STAMP = {"format_version": FORMAT_VERSION, "jaxsync_version": __version__}
HEADER = ("snapshot", "start", "duration", "source", "target", "weight", *STAMP)

_WORD = re.compile(r"[^\W\d_]\w*(?:[ -]\w+)*")
# Words that a spreadsheet or pandas would turn into a date, a truth value or a missing one.
_CONVERTED = re.compile(
    r"(jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz]).*\d.*"
    r"|na|nan|nat|null|none|inf|infinity|true|false|wahr|falsch|vrai|faux",
    re.IGNORECASE,
)
_NO_LITERAL = (ValueError, SyntaxError, TypeError, MemoryError, RecursionError)


def check_version(found: Any, writer: Any, notes: Findings) -> None:
    if not re.fullmatch(r"[1-9]\d{0,8}(\.0*)?", str(found)):
        raise ValueError(f"The file is damaged: its format version is {found!r}.")
    if float(found) > FORMAT_VERSION:
        raise ValueError(
            f"The file has format version {float(found):g}, from jaxsync {writer}, which is newer "
            f"than the version {FORMAT_VERSION} that jaxsync {__version__} reads. Upgrade jaxsync."
        )
    notes["exported by"] = f"jaxsync {writer}, format {float(found):g}"


def _builtin(label: Any) -> Any:
    if isinstance(label, tuple):
        return tuple(map(_builtin, label))
    return label.item() if isinstance(label, np.generic) else label


def _cell(label: Any) -> str:
    if type(label) is int and abs(label) < 10**11:  # spreadsheets round longer ones
        return str(label)
    if not isinstance(label, str):
        return ascii([label])
    if unicodedata.normalize("NFC", label) != label:
        return ascii(label)
    return label if _WORD.fullmatch(label) and not _CONVERTED.fullmatch(label) else repr(label)


def label_of(cell: str) -> Any:
    """The label that `label_cells` wrote as `cell`."""
    if re.fullmatch(r"0|-?[1-9][0-9]{0,30}", cell):
        return int(cell)
    if not cell.startswith(("'", '"', "[")):
        return cell
    try:
        label = ast.literal_eval(cell)
        (label,) = label if cell[0] == "[" else [label]
        hash(label)
    except _NO_LITERAL:
        return cell
    return label


def label_cells(labels: Sequence[Any]) -> list[str]:
    """Labels as cells that a spreadsheet leaves alone, and that keep their type.

    Words and short integers stand as they are, other text is a Python literal in quotes, and
    anything else is a literal in square brackets.
    """
    labels = [_builtin(label) for label in labels]
    odd = {k for k, label in enumerate(labels) if label_of(_cell(label)) != label}
    cells = [_cell(str(label) if k in odd else label) for k, label in enumerate(labels)]
    if len(set(cells)) < len(cells):
        raise ValueError("Two nodes have labels that read the same as text. Rename one of them.")
    if odd:
        warnings.warn(
            f"Labels such as {labels[min(odd)]!r} are not numbers, text or tuples of these, so "
            "they are written as text.",
            stacklevel=3,
        )
    return cells


def encoding_for(texts: Sequence[str]) -> str:
    """Excel takes a file for UTF-8 only if it starts with a byte-order mark."""
    return "utf-8" if "".join(texts).isascii() else "utf-8-sig"


def is_export(table: Table) -> bool:
    return set(map(plain, STAMP)) <= set(map(plain, table.header or ()))


def from_export(table: Table, options: Options, notes: Findings) -> Network:
    """The network in a table that `write_network` wrote."""
    found = dict(zip(map(plain, table.header or ()), table.columns, strict=True))
    version, writer = (found[plain(name)] for name in STAMP)
    if (odd := ~values.matches(version.texts, values.NUMBER)).any():
        raise table.fault(version, odd, "which is not a format version. Mend or remove the row.")
    check_version(version.texts[0], writer.texts[0], notes)
    options.refuse(
        "an exported network, which records its own layout", "columns", "window", "transpose"
    )
    needed = ("snapshot", "duration", "source", "target", "weight")
    if missing := [name for name in needed if name not in found]:
        raise ValueError(f"The exported table has lost its column {missing[0]!r}.")
    ends = found["source"], found["target"]
    for column in ends:
        if (column.texts == "").any():
            raise table.fault(column, column.texts == "", "")
    decimal = options.decimal or ("." if table.separator == "," else None)
    weights = values.numbers(table, found["weight"], decimal)
    lengths = values.durations(table, found["duration"], decimal)
    numbered = values.numbers(table, found["snapshot"], decimal)
    _, first, snapshots = np.unique(numbered, return_index=True, return_inverse=True)
    if (uneven := lengths != lengths[first][snapshots]).any():
        row = np.argmax(uneven)
        raise ValueError(
            f"On {table.where(row)}, the duration differs from that of the same snapshot on "
            f"{table.where(first[snapshots[row]])}. Make them equal."
        )

    index: dict[Any, int] = {}
    sources, targets = (
        np.array([index.setdefault(label_of(t), len(index)) for t in column.texts])[column.codes]
        for column in ends
    )
    listed = list(dict.fromkeys(sources[sources == targets].tolist()))
    labels = list(index)
    if len(listed) < max(2, len(labels)):
        lost = min(set(range(len(labels))) - set(listed), default=0)
        raise ValueError(
            f"An exported table ends with a row from each node to itself, but {labels[lost]!r} "
            "has none, so the file is cut short or was edited. Export it again, or add that row."
        )
    rank = np.argsort(listed)
    edges = EdgeList(snapshots, rank[targets], rank[sources], weights)
    durations = check_durations(lengths[first] / (options.time_unit or 1.0), len(first))
    return from_edges(len(labels), edges, durations, unless_counted([labels[k] for k in listed]))
