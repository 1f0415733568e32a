"""A sheet of an .xlsx workbook as text, from which a matrix or a list is then read."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from typing import Any

from .options import Findings, check_cells, intact, option
from .unpacking import check_size, check_xml

# A formula whose result was never stored would pass for an empty cell.
_UNCOMPUTED = re.compile(rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[ >][^<]*</f>(<v ?/>|<v></v>)?</c>')


def is_workbook(data: bytes) -> bool:
    if not data.startswith(b"PK\x03\x04"):
        return False
    with intact():
        return "[Content_Types].xml" in zipfile.ZipFile(io.BytesIO(data)).namelist()


def _check_parts(archive: zipfile.ZipFile) -> None:
    check_size(sum(part.file_size for part in archive.infolist()))
    for part in archive.infolist():
        with intact():
            contents = archive.read(part)
        check_xml(contents)


def _text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    return "" if value is None else " ".join(str(value).splitlines())


def _rows(sheet: Any) -> list[list[str]]:
    sheet.reset_dimensions()  # which some writers get wrong
    rows, width, lines = [], 0, sheet.iter_rows(values_only=True)
    while True:
        with intact():
            if (row := next(lines, None)) is None:
                break
        cells = list(map(_text, row))
        while cells and not cells[-1]:
            cells.pop()
        rows.append(cells)
        if cells:
            check_cells(len(rows) * (width := max(width, len(cells))))
    while rows and not rows[-1]:
        rows.pop()
    return [row + [""] * (width - len(row)) for row in rows]


def sheet_text(data: bytes, wanted: str | None, notes: Findings) -> str:
    """With tabs between the cells, and one line for each row."""
    import openpyxl

    _check_parts(archive := zipfile.ZipFile(io.BytesIO(data)))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it cannot keep
        with intact():
            book = openpyxl.load_workbook(
                io.BytesIO(data), read_only=True, data_only=True, keep_links=False
            )
        named = [sheet for sheet in book.worksheets if sheet.title == wanted]
        shown = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        filled = [(sheet, rows) for sheet in named or shown if (rows := _rows(sheet))]
    filled = [(sheet, rows) for sheet, rows in filled if len(rows[0]) > 1] or filled  # not notes
    titles = [sheet.title for sheet, _ in filled]
    if not filled:
        raise ValueError("The sheet has no rows.")
    if len(filled) > 1 or (wanted is not None and not named and "read from" not in notes):
        raise ValueError(
            f"The workbook has the sheets {', '.join(map(repr, titles))}. Name the one that holds "
            f"the network, as in {option('variable', titles[0])}."
        )
    sheet, rows = filled[0]
    if formula := _UNCOMPUTED.search(archive.read(sheet._worksheet_path)):
        raise ValueError(
            f"Cell {formula[1].decode()} holds a formula with no stored result. Open the workbook "
            "in a spreadsheet program, and save it again."
        )
    if len(book.worksheets) > 1:
        notes["sheet"] = titles[0]
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
    return text.getvalue()
