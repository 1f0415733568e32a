"""Finds an adjacency matrix in the cells of a table, and tells it from a list of edges."""

import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .headers import named_roles
from .layout import SPACES, find_separator
from .options import WIDEST_LIST, check_cells, option
from .tables import FILLED, Text, trimmed
from .values import NUMBER, WHOLE, matches

ABSENT = "\x01"  # stands for the cells that a short row lacks
NOTHING = rf"[-–—.]?|{ABSENT}"
_MARGIN = 60  # the most rows around a matrix, such as its title
_PROSE = re.compile(r"(?i)the|of|for|my|matrix|adjacency|network|graph|weights?|.*:")


class Grid(NamedTuple):
    """The cell in row r and column c holds `texts[codes[r, c]]`. `lines` numbers the rows."""

    texts: pd.Series
    codes: np.ndarray
    lines: np.ndarray
    separator: str | None

    @staticmethod
    def of(rows: Sequence[Sequence[str]], lines: Any, separator: str | None) -> "Grid":
        cells = np.full((len(rows), max(map(len, rows))), ABSENT, object)
        for whole, row in zip(cells, rows, strict=True):
            whole[: len(row)] = row
        index: dict[str, int] = {}
        codes = np.fromiter((index.setdefault(c, len(index)) for c in cells.flat), np.int32)
        return Grid(trimmed(index), codes.reshape(cells.shape), np.asarray(lines), separator)

    def fits(self, pattern: str) -> np.ndarray:
        return matches(self.texts, pattern)[self.codes]

    def cells(self, *index: Any) -> Any:
        return self.texts.to_numpy()[self.codes[index]]


class Block(NamedTuple):
    """The rows and the columns of a grid that hold the weights, and any names beside them."""

    grid: Grid
    rows: np.ndarray
    columns: np.ndarray
    top: list[str] | None = None
    side: list[str] | None = None
    corner: str = ""

    def of(self, whole: np.ndarray) -> np.ndarray:
        return whole[np.ix_(self.rows, self.columns)]


class _Kinds(NamedTuple):
    """For each cell of a grid."""

    blank: np.ndarray
    zero: np.ndarray  # or blank
    weight: np.ndarray  # or blank
    whole: np.ndarray

    @staticmethod
    def of(grid: Grid) -> "_Kinds":
        blank = grid.fits(NOTHING)
        zero = grid.fits(r"[-+]?0*[.,]?0+([eE][-+]?\d+)?|0\.|(?i:false)")
        weight = grid.fits(rf"{NUMBER}|(?i:true|false)")
        return _Kinds(blank, blank | zero, blank | weight, grid.fits(rf"(?!-)(?:{WHOLE})"))


def _grids(text: Text) -> Iterator[Grid]:
    """The text's cells under each likely separator. A long table yields only its first rows."""
    sample = [line[0] for line in itertools.islice(FILLED.finditer(text.body), 200)]
    late = sample[len(sample) // 2 :]
    usual = [m for m in "\t;|," if 10 * sum(m in line for line in late) >= 9 * len(late)][:1]
    for mark in text.separator or dict.fromkeys([*usual, find_separator(sample)] * bool(sample)):
        width = max((len(s.split(None if mark == SPACES else mark)) for s in sample), default=0)
        lines = (line[0].rstrip("\n") for line in re.finditer(r".*\n|.+", text.body))
        kept = ((k, s) for k, s in enumerate(lines, 1) if s.strip(" \xa0" + "\t" * (mark != "\t")))
        rows = list(itertools.islice(kept, 2 * width + _MARGIN))
        if len(rows) < 2 or width < 2:
            continue
        check_cells(len(rows) * width)
        spaced = (s.replace("\t", " ").strip() if mark == SPACES else s for _, s in rows)
        reader = csv.reader((f"{s}\n" for s in spaced), delimiter=mark, skipinitialspace=True)
        try:
            cells, places = zip(
                *((row, rows[reader.line_num - 1][0]) for row in reader), strict=True
            )
        except csv.Error:
            continue
        yield Grid.of(cells, places, mark)


def _cuts(grid: Grid, kinds: _Kinds, rows: Any, columns: Any, tight: bool) -> Iterator[Block]:
    """Each way to cut a square from these, that leaves only titles, notes and empty cells."""
    filled = ~kinds.blank
    count, words = filled.sum(1), (filled & ~kinds.weight).sum(1)
    title = (count == 0) | ((words > 0) & (count <= 2)) | (2 * words > count)
    note = np.array([n == 1 and " " in "".join(grid.cells(r)) for r, n in enumerate(count)])
    titles = min(int(np.argmin(np.append(title[rows], False))), _MARGIN)
    for first, top, side in itertools.product(range(titles + 1), (1, 0), (1, 0)):
        below = rows[first:][~note[rows[first:]]]  # since a title may stand further left
        own = columns[filled[np.ix_(below, columns)].any(0)] if tight else columns
        n = len(own) - side
        body, rest = rows[first + top : first + top + n], rows[first + top + n :]
        if n < 2 or len(body) < n or not (note | (count == 0))[rest].all():
            continue
        block = Block(grid, body, own[side:], side=list(grid.cells(body, own[0])) if side else None)
        if top:
            heads = list(grid.cells(rows[first], own))
            if side and heads[0] and heads[-1] == ABSENT:  # R gives the corner no cell
                heads = ["", *heads[:-1]]
            block = block._replace(top=heads[side:], corner=heads[0] * side)
        yield block


def _blocks(grid: Grid, kinds: _Kinds) -> list[Block]:
    """The likeliest first. Where 0 is left empty, an empty row or column may be a lone node, so
    those are dropped only if names or zeros show that none is lost."""
    filled = ~kinds.blank

    def loses_nothing(block: Block) -> bool:
        gaps, zeros = block.of(kinds.blank), block.of(kinds.zero & filled)
        spelled = zeros.any() and not gaps[~np.eye(len(gaps), dtype=bool)].any()
        return bool(block.top and block.side) or spelled or not gaps.any()

    def oddness(block: Block) -> tuple[Any, ...]:
        absent = block.of(kinds.zero)
        return not absent.diagonal().all(), (absent != absent.T).any(), -block.rows[-1]

    tight = _cuts(grid, kinds, np.flatnonzero(filled.any(1)), np.flatnonzero(filled.any(0)), True)
    rows, columns = map(np.arange, filled.shape)
    loose = list(_cuts(grid, kinds, rows, columns, False))
    loose += [] if filled[:, -1].any() else _cuts(grid, kinds, rows, columns[:-1], False)
    return [*filter(loses_nothing, tight), *sorted(loose, key=oddness)]


def _are_names(names: list[str] | None) -> bool:
    if names is None:
        return True
    texts = pd.Series(names, dtype=object)
    distinct = len(set(names)) == len(names) and not matches(texts, f"|{ABSENT}").any()
    return distinct and bool(matches(texts, WHOLE).all() or matches(texts, NUMBER).mean() < 0.5)


def _are_numbers(names: list[str] | None) -> bool:
    return names is not None and bool(matches(pd.Series(names, dtype=object), NUMBER).all())


def _names_agree(block: Block, kinds: _Kinds) -> bool:
    """Whether both sides name mostly the same nodes, as no list does."""
    if block.top is None or block.side is None:
        return False
    shared = len(set(block.top) & set(block.side))
    if 2 * shared <= len(block.top) or block.of(kinds.weight).mean() < 0.5:
        return False
    if not _are_numbers(block.top):
        return True
    if re.fullmatch(NUMBER, block.corner) or not (_are_names(block.top) and _are_names(block.side)):
        return False
    counted = block.top == [str(k + (block.top[0] == "1")) for k in range(len(block.top))]
    zeros = block.of(kinds.zero & ~kinds.blank).any() or not block.of(kinds.blank).diagonal().all()
    if block.corner or zeros or "0" in block.top or (counted and len(block.top) > 3):
        return True
    if block.of(kinds.blank).sum() > len(block.top) and len(block.top) > WIDEST_LIST:
        return True  # a bare matrix would have one node with a different weight to every other
    raise ValueError(
        f"The numbers on line {block.grid.lines[block.rows[0] - 1]} may be names or weights. Put a "
        "word such as 'node' in the first cell if they are names, and 0 if they are weights."
    )


def _is_matrix(block: Block, kinds: _Kinds, said: str | None) -> bool:
    """By its numbers alone. `said` is "matrix" or "list", if the user or the header has a say."""
    n, codes, zero = len(block.rows), block.of(block.grid.codes), block.of(kinds.zero)
    off = ~np.eye(n, dtype=bool)
    if not (_are_names(block.top) and _are_names(block.side)):
        return False
    if block.of(kinds.weight)[off].mean() < 0.9:
        return False
    codes = np.where(zero, -1, codes)
    symmetric, hollow = (codes == codes.T).all(), zero.diagonal().all()
    regular = symmetric or len(set(codes.diagonal())) == 1
    if _are_numbers(block.top) or _are_numbers(block.side):  # which a list has too
        if n < 3 or not regular or re.fullmatch(NUMBER, block.corner):
            return False
        said = said or "list"
    whole = np.asarray(block.of(kinds.whole).all(0))
    ends = [k for k in range(min(n - 1, 2)) if whole[k] and whole[k + 1]]
    if said == "matrix":
        return True
    if n > WIDEST_LIST or not ends:
        return regular or (said is None and n > 2)
    if n == 2:
        if not hollow or said == "list":
            return False
    elif not regular:
        return False
    elif (symmetric and n > 3) or all((codes[:, k] == codes[:, k + 1]).any() for k in ends):
        return bool(said is None or n > 3 or (hollow and symmetric))
    if said is None and not (n == 2 and set(block.grid.cells(*np.ix_(*block[1:3]))[off]) == {"1"}):
        raise ValueError(
            f"These {n} rows could be a matrix or a list of edges. Give "
            f'{option("columns", "matrix")}, or the order of a list\'s columns, as in "i j w".'
        )
    return said is None


def _check_not_ragged(grid: Grid, kinds: _Kinds) -> None:
    """Zeros along a diagonal, or the same names down and across, show a matrix even if it has lost
    or gained a row or a column."""
    filled = ~kinds.blank
    rows, words = np.flatnonzero((filled & kinds.weight).sum(1) >= 4), ~kinds.weight
    head = int(np.argmax(words.sum(1) > 2))
    names = set(grid.codes[head][words[head]])
    # A list may repeat its header, but that puts one name in each column.
    echoes = max(len(names & set(column)) for column in grid.codes[head + 1 :].T)
    numeric = echoes > max(2, len(names) / 2) and (kinds.weight[head + 1 :].mean(0) > 0.9).sum() > 2
    found: Any = numeric and (filled & kinds.weight)[head].sum() <= 1
    for top, side in itertools.product((0, 1), (0, 1)):
        zero, weight = (x[rows[top:], side:] for x in (kinds.zero & filled, kinds.weight))
        large = min(zero.shape) > (4 if np.ptp(zero.shape) <= 1 else WIDEST_LIST)
        found |= large and zero.diagonal().all() and weight.mean() > 0.75
    if found:
        raise ValueError(
            "This looks like a matrix, but it is not square. Give each node one row and one "
            "column, with any names in the first of each, and remove all else. For a matrix at "
            "each of many times, use .npy, .npz or .mat."
        )


def block_in(grid: Grid, said: str | None) -> Block | None:
    """The matrix in a grid, or None if that is a list."""
    kinds = _Kinds.of(grid)
    blocks = _blocks(grid, kinds)
    for block in blocks:
        if _names_agree(block, kinds):
            return block
    for block in blocks:
        words = [*([block.corner] * bool(block.side)), *(block.top or ())]
        if grid.separator == SPACES and any(map(_PROSE.fullmatch, words)):
            continue
        # A list's header is no title, and a row of weights is none either.
        above = [list(grid.cells(r)) for r in range(block.rows[0])]
        listed = any(named_roles(row) for row in above)
        if _is_matrix(block, kinds, said or ("list" if listed else None)):
            return block
    _check_not_ragged(grid, kinds)
    return None


def block_in_text(text: Text, said: str | None) -> Block | None:
    remarks = [comment[1].strip() for comment in text.comments[:200]]
    heads = [re.split(r"[\s,;|]+", remark) for remark in remarks]
    if said is None and any(named_roles(h) or h[0] in ("sym", "asym", "bip") for h in heads):
        said = "list"
    block = next(filter(None, (block_in(grid, said) for grid in _grids(text))), None)
    if block is None or block.top or block.side or not remarks:
        return block
    mark = block.grid.separator  # numpy.savetxt puts a header in a comment
    names = list(trimmed(remarks[-1].split(None if mark == SPACES else mark)))
    fits = len(names) == len(block.rows) and _are_names(names)
    return block._replace(top=names) if fits and not any(map(_PROSE.fullmatch, names)) else block


def block_in_frame(frame: pd.DataFrame, said: str | None) -> Block | None:
    """A default index or header names nothing."""
    height, width = frame.shape
    if not 0 <= width - height <= 1 or height < 2:
        return None
    check_cells(frame.size)
    rows = [["" if pd.isna(x) is True else str(x) for x in row] for row in frame.to_numpy(object)]
    header = [re.sub(r"^Unnamed: \d+$", "", str(name)) for name in frame.columns]
    if not isinstance(frame.index, pd.RangeIndex) and width == height:
        rows = [[str(name), *row] for name, row in zip(frame.index, rows, strict=True)]
        rows = [[str(frame.index.name or "node"), *header], *rows]
    elif not isinstance(frame.columns, pd.RangeIndex):
        rows = [header, *rows]
    return block_in(Grid.of(rows, np.arange(len(rows)) + height - len(rows), None), said)
