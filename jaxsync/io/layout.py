"""How a text table is laid out, judged by its first lines: separator, title and header."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

from .headers import named_roles, plain

SPACES = " "
CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AaPp][Mm])?(?: ?(?:Z|UTC|[+-]\d\d:?\d\d))?"
_STAMP = re.compile(rf"(?<!\S)(\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}} {CLOCK})(?!\S)")
_FIGURE = re.compile(r"[-+−]?[.,]?\d[\d.,:/ TZ+-]*([eE][-+]?\d+|[AaPp][Mm]|UTC)?")
_PREAMBLE = 50  # the most rows above a header


class Layout(NamedTuple):
    """`first` counts the rows above the data, and `widest` the most cells in any row seen."""

    separator: str
    header: list[str] | None
    first: int
    width: int
    widest: int


def quote_dates(text: str) -> str:
    """Keeps a date and its time of day in one cell where spaces separate the cells."""
    return _STAMP.sub(r'"\1"', text) if ":" in text else text


def _cells(line: str, separator: str) -> list[str]:
    """A line's cells, without the empty ones at its end."""
    line = line[:100_000]
    if separator == SPACES:
        line = quote_dates(line.replace("\t", " ").strip())
    cells = [
        c.strip() for c in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    ]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_figure(cell: str) -> bool:
    """Whether a cell looks like a number or a date."""
    return _FIGURE.fullmatch(cell) is not None


def _only_spaces_separate(line: str, mark: str) -> bool:
    """Whether a line's commas are decimal ones, or its tabs stand among spaces."""
    words = re.split(r"[ \t]+", line.strip())
    if mark == ",":
        commas = (re.fullmatch(r"[-+]?[\d.]+,\d+([eE][-+]?\d+)?", w) for w in words if "," in w)
        return len(words) > 2 and all(commas)
    return mark == "\t" and all(re.fullmatch(r"[-+.\deE]+", word) for word in words)


def find_separator(lines: Sequence[str]) -> str:
    data, scores = lines[len(lines) // 2 :], {}
    for mark in "\t;,|":
        split = [line for line in data if mark in re.sub(r'"[^"]*"', "", line)]
        spaced = all(_only_spaces_separate(line, mark) for line in split)
        if mark == "\t":
            spaced &= any(re.search(r"\S +\S", line) for line in data)
        if 2 * len(split) >= len(data) and not spaced:
            scores[mark] = sum(len(_cells(line, mark)) > 1 for line in lines)
    return max(scores, key=scores.__getitem__, default=SPACES)


def _commented_header(comments: Sequence[str], separator: str, width: int) -> list[str] | None:
    for comment in reversed(comments):
        for mark in (separator, ",", SPACES):
            cells = _cells(comment.rpartition(":")[2] or " ", mark)
            if len(cells) >= width and named_roles(cells):
                return cells
    return None


def find_layout(
    lines: Sequence[str], comments: Sequence[str], separator: str | None, names: Collection[str]
) -> Layout:
    """The layout of `lines`, which are neither blank nor comments.

    `names` are column names that the user has said the header holds.
    """
    separator = separator or find_separator(lines)
    rows = [_cells(line, separator) for line in lines]
    data = rows[len(rows) // 2 :]
    late, overall = Counter(map(len, data)), Counter(map(len, rows))
    width = max(late, key=lambda count: (late[count], overall[count], count))
    widest = max(max(line.count(separator) + 1 for line in lines), *map(len, rows))
    counts = Counter(k for row in data for k, cell in enumerate(row) if _is_figure(cell))
    numeric = {k for k, count in counts.items() if 2 * count >= len(data)}

    def recurs(row: list[str]) -> bool:
        words = {cell for cell in row if cell and not _is_figure(cell)}
        return any(words.intersection(other) for other in rows[rows.index(row) :] if other != row)

    for k, row in enumerate(rows[:_PREAMBLE]):
        known = set(names) <= set(map(plain, row)) if names else bool(named_roles(row))
        if known and not any(map(_is_figure, row)):
            # Among names alone, "u v" may as well be an edge.
            leads = all(len(above) != width for above in rows[:k]) and not recurs(row)
            if numeric or names or leads or {"source", "target"} <= set(map(plain, row)):
                unnamed = min(width, lines[k].count(separator) + 1) - len(row)
                header = row + [""] * (unnamed if separator != SPACES else 0)
                return Layout(separator, header, k + 1, len(header), widest)

    def is_data(row: list[str]) -> bool:
        if row == ["", *map(str, range(width - 1))]:  # how pandas heads unnamed columns
            return False
        if not numeric:
            return len(row) == width or (len(row) < width and recurs(row))
        figures = {k for k, cell in enumerate(row) if _is_figure(cell)}
        if len(row) == width:
            return bool(figures & numeric) or recurs(row)
        return 0 in figures or any(row[:2] == other[:2] or row[0] in other[:2] for other in data)

    first = next((k for k, row in enumerate(rows) if is_data(row)), 0)
    if first and len(rows[first - 1]) == width:
        return Layout(separator, rows[first - 1], first, width, widest)
    named = _commented_header(comments, separator, width)
    width = len(named) if named else width
    return Layout(separator, named, first, width, max(width, widest))
