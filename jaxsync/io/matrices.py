"""A network from a matrix in a table, or in the Matrix Market format."""

import io
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from ..networks.network import Network
from . import values
from .grids import ABSENT, NOTHING, Block
from .headers import names_sources, plain
from .layout import SPACES
from .options import MOST_ENTRIES, Findings, Options, check_edge_count, intact, option
from .stacks import from_stack
from .tables import Column, Table

_TOTALS = ("total", "totals", "sum", "all", "grandtotal")


def _weights(block: Block, options: Options, notes: Findings) -> np.ndarray:
    grid, n = block.grid, len(block.rows)
    codes, used = pd.factorize(block.of(grid.codes).ravel())
    texts = grid.texts.iloc[used].reset_index(drop=True)
    empty, absent = (values.matches(texts, p)[codes].reshape(n, n) for p in (NOTHING, ABSENT))
    truths = texts.str.lower().map({"true": "1", "false": "0"})
    texts = truths.where(truths.notna(), texts).astype(object)
    known, off = values.matches(texts, values.NUMBER), ~np.eye(n, dtype=bool)
    unit = "row" if grid.separator is None else "line"
    if (bad := ~known[codes].reshape(n, n) & ~empty & off).any():
        r, c = np.argwhere(bad)[0]
        raise ValueError(
            f"On {unit} {grid.lines[block.rows[r]]}, column {block.columns[c] + 1} of the matrix "
            f"holds {texts[codes[r * n + c]][:60]!r}. Give a finite number, or 0 for no edge."
        )
    table = Table([], None, grid.lines[block.rows].repeat(n), grid.separator)
    column = Column("of the matrix", texts.where(known, "0"), codes)
    weights = values.numbers(table, column, options.decimal).reshape(n, n).astype(float)
    halved = any(empty[half].all() for half in (np.triu(off), np.tril(off)))
    spelled = grid.separator == SPACES or (off & ~empty & (weights == 0)).any()
    if (absent & off).any() and spelled and not (halved and not absent[np.tril(off)].any()):
        line = grid.lines[block.rows[(absent & off).any(1).argmax()]]
        raise ValueError(f"Line {line} of the matrix has fewer than its {n} weights. Mend the row.")
    if (empty & off).any():
        notes["empty cells"] = f"{(empty & off).sum():,}, read as 0"
    if halved and weights[off].any() and options.directed is None:
        warnings.warn(
            "Only one triangle of the matrix is filled, so each edge runs one way. Give "
            f"{option('directed', False)} to mirror it, or {option('directed', True)} to confirm.",
            stacklevel=5,
        )
    if halved and options.directed is False:
        weights = weights + weights.T * off
    return weights


def _is_default(names: list[str]) -> bool:
    """As pandas, R and MATLAB number what has no name."""
    found = [re.fullmatch(r"(V|X|Var|Column ?|\[,?|[A-Za-z]\w*_|)(\d+),?\]?", s) for s in names]
    counts = [int(m[2]) for m in found if m and found[0] and m[1] == found[0][1]]
    return counts in (list(range(len(names))), list(range(1, len(names) + 1)))


def _names(block: Block) -> tuple[list[str] | None, list[int]]:
    """The nodes in the order of the rows, and the column of each."""
    top, side, order = block.top, block.side, list(range(len(block.rows)))
    for names in filter(None, (top, side)):
        if len(set(names)) < len(names) or {"", ABSENT} & set(names):
            odd = next(s for s in names if names.count(s) > 1 or s in ("", ABSENT)).strip(ABSENT)
            raise ValueError(f"Each node of the matrix needs a name of its own, unlike {odd!r}.")
    if top is None or side is None:
        return side or top, order
    # R rewrites the names of columns, as in X101 and Ann.Lee.
    for key in (str, values.whole_or_text, lambda name: re.sub(r"^x(?=\d)", "", plain(name))):
        places = {key(name): k for k, name in enumerate(top)}
        if len(places) == len(top) and set(places) == set(map(key, side)):
            return side, [places[key(name)] for name in side]
    if not set(top) & set(side) and (_is_default(top) or _is_default(side)):
        return (side if _is_default(top) else top), order
    row, column = (next(s for s in a if s not in b) for a, b in ((side, top), (top, side)))
    raise ValueError(
        f"The matrix has a row {row!r} and a column {column!r}, and neither is on the other side. "
        "Give each node one row and one column."
    )


def from_block(block: Block, options: Options, notes: Findings) -> Network:
    """The network in a matrix with names on no side, on one, or on both."""
    options.refuse("a single matrix", "time_axis")
    if options.columns is not None:
        raise ValueError(
            f"This is a matrix of {len(block.rows)} nodes, and not a list of edges. Leave out "
            f"{option('columns')}."
        )
    names, order = _names(block)
    weights = _weights(block, options, notes)[:, order]
    summed = np.allclose(weights[:-1, :-1].sum(0), weights[-1, :-1], rtol=1e-3)
    if names and plain(names[-1]) in _TOTALS and summed:
        notes["totals"] = f"the row and the column {names[-1]!r} are left out"
        names, weights = names[:-1], weights[:-1, :-1]
    sides = [what for what, given in (("rows", block.side), ("columns", block.top)) if given]
    notes["layout"] = f"a matrix, with names for its {' and '.join(sides)}" if sides else "a matrix"
    if (above := block.rows[0] - bool(block.top)) > 0:
        notes["rows above"] = f"{above} skipped"
    if options.transpose is None and names_sources(block.corner):
        options = options._replace(transpose=True)
    labels = names and values.labels_of(names)
    return from_stack(weights[None], options._replace(time_axis=0), notes, None, labels)


def is_matrix_market(text: str) -> bool:
    return re.match(r"(?i)\s*%+MatrixMarket\s", text) is not None


def matrix_market(text: str, notes: Findings) -> Any:
    """The matrix, dense or sparse."""
    from scipy.io import mminfo, mmread

    banner = re.sub(r"(?i)\s*%+MatrixMarket", "%%MatrixMarket", text.replace("\xa0", " "), count=1)
    data = f"{banner.rstrip()}\n".encode()
    with intact():
        rows, columns, entries, layout, field, symmetry = mminfo(io.BytesIO(data))
    if rows != columns or field == "complex":
        raise ValueError(
            f"The matrix must be square and real, but is {field}, with shape ({rows}, {columns})."
        )
    if layout == "array" and rows * columns > MOST_ENTRIES:
        raise ValueError(f"A dense matrix may have {MOST_ENTRIES:,} entries. Save it as sparse.")
    if layout != "array":
        check_edge_count(entries * (1 + (symmetry != "general")), "Leave out the tiny weights.")
    # The library reads as much of a number as it can, and would take 1,5 for 1.
    body = re.sub(r"(?m)^%.*", "", banner)
    if odd := re.search(r"[^-+.\deE\s]" if field in ("real", "double") else r"[^-+\d\s]", body):
        line = body.count("\n", 0, odd.start()) + 1
        raise ValueError(f"On line {line}, {odd[0]!r} is no part of a finite {field} entry.")
    notes["layout"] = f"Matrix Market, {symmetry}"
    with intact():
        return mmread(io.BytesIO(data), spmatrix=False)
