"""Text or a DataFrame as a table of trimmed cells that remembers where each row came from."""

import io
import itertools
import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .layout import SPACES, Layout, find_layout, quote_dates
from .options import MOST_LINES, Findings, option

SPREADSHEET_ERROR = r"#(?:N/A|NV|[A-Z/0]+[!?])"
# A spreadsheet that saves a comment may put it in quotation marks.
_COMMENT = re.compile(rf'^[ \t]*(?!{SPREADSHEET_ERROR})(?:[#%]+|"[#%] |//|```)(.*)', re.MULTILINE)
FILLED = re.compile(r'^[ \t\xa0,;|"]*[^\s,;|"].*', re.MULTILINE)
_SAMPLE = 200
_MOST_COLUMNS = 200


class Column(NamedTuple):
    """Row k holds `texts[codes[k]]`, so work on the texts is done once for each distinct cell.

    `objects` are the values behind the texts, where they came from Python.
    """

    name: str
    texts: pd.Series
    codes: np.ndarray
    objects: list[Any] | None = None

    def rows(self, kept: np.ndarray) -> "Column":
        codes, used = pd.factorize(self.codes[kept])
        return Column(self.name, self.texts.iloc[used].reset_index(drop=True), codes)

    def holds(self, text: str) -> np.ndarray:
        return (self.texts == text).to_numpy()[self.codes]


class Table(NamedTuple):
    """`places` names each row: by its line in a file, or by its index in a DataFrame."""

    columns: list[Column]
    header: list[str] | None
    places: Any
    separator: str | None = None
    comments: Sequence[str] = ()
    unit: str | None = None

    def where(self, row: Any) -> str:
        return f"{self.unit or ('row' if self.separator is None else 'line')} {self.places[row]}"

    def fault(self, column: Column, bad: Any, problem: str) -> ValueError:
        """The error for the first row whose cell is one of the `bad` texts."""
        rows = np.flatnonzero(np.asarray(bad)[column.codes])
        text = column.texts.iloc[column.codes[rows[0]]]
        found = f"holds {text[:60]!r}, {problem}" if text else "is empty. Fill or remove the row."
        more = f" In all, {len(rows):,} rows are affected." if len(rows) > 1 else ""
        return ValueError(f"On {self.where(rows[0])}, column {column.name} {found}{more}")


class Text(NamedTuple):
    """`body` has its comments emptied. The `separator` is given only if the file declares it."""

    body: str
    comments: list[re.Match[str]]
    separator: str | None

    @staticmethod
    def of(text: str, separator: str | None = None) -> "Text":
        _check_shape(text.count("\n"), 0)
        comments = []
        if any(mark in text for mark in ("#", "%", "//", "```")):
            comments = list(_COMMENT.finditer(text))
            text = _COMMENT.sub("", text)
        if declared := re.match(r'"?sep=([\t;,|])"?(?=\n)', text):
            separator, text = declared[1], text[declared.end() :]
        return Text(text, comments, separator)


def trimmed(values: Any) -> pd.Series:
    return pd.Series([unicodedata.normalize("NFC", v.strip()) for v in values], dtype=object)


def _check_shape(rows: int, columns: int) -> None:
    if rows > MOST_LINES:
        raise ValueError(
            f"The list has {rows:,} lines, and the limit is {MOST_LINES:,}. Keep a shorter stretch "
            "of time, or join runs of contacts into rows with a start and an end."
        )
    if columns > _MOST_COLUMNS:
        raise ValueError(
            f"The table has {columns:,} columns, and a list of edges may have {_MOST_COLUMNS}. "
            "A matrix must be square."
        )


def from_frame(frame: pd.DataFrame) -> Table:
    _check_shape(*frame.shape)
    if any(name is not None for name in frame.index.names):
        free = [name for name in frame.index.names if name not in frame.columns]
        frame = frame.reset_index(free)
    frame = frame.dropna(how="all")
    if frame.empty:
        raise ValueError("The table has no rows.")
    named = any(isinstance(name, str) for name in frame.columns)
    header = [re.sub(r"^Unnamed: \d+$", "", str(name)) for name in frame.columns]
    columns = []
    for k, (_, series) in enumerate(frame.items()):
        if series.dtype.kind == "m":
            series = series.dt.total_seconds()
        elif series.dtype.kind == "b":
            series = series.astype(float)
        try:
            codes, distinct = pd.factorize(series, use_na_sentinel=False)
        except TypeError:  # unhashable cells, as in a column of lists
            codes, distinct = pd.factorize(series.astype(str), use_na_sentinel=False)
        objects = [value.item() if isinstance(value, np.number) else value for value in distinct]
        texts = trimmed("" if pd.isna(value) is True else str(value) for value in objects)
        columns.append(Column(repr(header[k]) if named else str(k + 1), texts, codes, objects))
    return Table(columns, header if named else None, frame.index)


def _parse(body: str, layout: Layout, skipped: int) -> pd.DataFrame:
    """One row for every line of `body`, blank ones included, and a spare column."""
    spaces = layout.separator == SPACES
    if spaces:
        body = quote_dates(re.sub(r"[ \t]# .*", "", body) if "#" in body else body)
    heading = layout.separator.join(map(str, range(layout.widest + 1)))
    try:
        return pd.read_csv(
            io.BytesIO(f"{heading}\n{body}".encode()),
            sep=r"\s+" if spaces else layout.separator,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        if found := re.search(r"in line (\d+), saw (\d+)", str(error)):
            raise _too_wide(int(found[1]) - 1 + skipped, layout.width) from None
        if found := re.search(r"inside string starting at row (\d+)", str(error)):
            line = int(found[1]) + skipped
            raise ValueError(f"On line {line}, a quotation mark is never closed.") from None
        raise ValueError(f"The text is not a table ({error}).") from None


def _too_wide(line: int, width: int) -> ValueError:
    return ValueError(
        f"On line {line} there are more than the {width} cells of the rest of the table. Mend the "
        "row, put quotation marks around a cell that holds the separator, or start the line with #."
    )


def _check_no_id_is_a_comment(table: Table, comments: list[re.Match[str]]) -> None:
    marked = {text for column in table.columns[1:3] for text in column.texts if text[:1] == "#"}
    for comment in comments if marked else ():
        start = comment[0].strip().replace("\t", table.separator or "").split(table.separator)[0]
        if start in marked and len(start) > 1:
            line = comment.string.count("\n", 0, comment.start()) + 1
            raise ValueError(
                f"On line {line}, {start!r} may be a node or the start of a comment. Put quotation "
                "marks around names that start with #."
            )


def from_text(source: Text, names: Collection[str], notes: Findings) -> Table:
    """The list in a text. `names` are column names that its header is known to hold."""
    text, comments, separator = source
    sample = list(itertools.islice(FILLED.finditer(text), _SAMPLE))
    if not sample:
        raise ValueError("The file has no rows: it is empty, or holds only comments.")
    remarks = [comment[1].strip() for comment in comments[:_SAMPLE]]
    layout = find_layout([line[0] for line in sample], remarks, separator, names)
    _check_shape(0, layout.widest)
    if layout.first == len(sample):
        raise ValueError("The file has a header, but no rows.")
    start = sample[layout.first].start()
    skipped = text.count("\n", 0, start)
    frame = _parse(text[start:], layout, skipped)

    columns, heights = [], np.ones(len(frame), np.int64)
    for _, series in frame.items():
        codes, cells = pd.factorize(series.to_numpy())
        heights += np.array([cell.count("\n") for cell in cells])[codes]
        columns.append(Column("", trimmed(cells), codes.astype(np.int32)))
    del frame
    lines = skipped + 1 + np.cumsum(heights) - heights
    kept = ~np.logical_and.reduce([column.holds("") for column in columns])
    header, width = layout.header, layout.width
    if header is not None:
        kept &= ~np.logical_and.reduce([c.holds(h) for c, h in zip(columns, header, strict=False)])
    if not kept.any():
        raise ValueError("The file has a header, but no rows.")
    columns, lines = [column.rows(kept) for column in columns], lines[kept]
    numbered = all(text == str(k + 1) for k, text in enumerate(columns[0].texts))
    numbered &= len(columns[0].texts) == len(lines)
    if header and numbered and layout.separator in " \t" and not columns[width].holds("").any():
        header, width = ["", *header], width + 1  # R gives its row numbers no heading
    spill = ~np.logical_and.reduce([column.holds("") for column in columns[width:]])
    if spill.any():
        raise _too_wide(lines[np.argmax(spill)], width)
    if width < 2:
        raise ValueError(
            f"On line {lines[0]} there is one cell, but an edge needs two nodes. Separate cells by "
            f"commas, semicolons, tabs, bars or spaces, or check {option('encoding')}."
        )

    titles = layout.first - (header is not None)
    if titles > 0:
        notes["title lines"] = f"{titles} skipped, starting {sample[0][0].strip()[:40]!r}"
    if comments:
        notes["comment lines"] = f"{len(comments):,} skipped"
    labelled = [
        column._replace(name=repr(header[k]) if header and header[k] else str(k + 1))
        for k, column in enumerate(columns[:width])
    ]
    table = Table(labelled, header, lines, layout.separator, remarks)
    _check_no_id_is_a_comment(table, comments)
    return table
