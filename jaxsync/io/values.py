"""What a column's cells mean: numbers, times or nodes."""

import re
import unicodedata
import warnings
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from .layout import CLOCK
from .options import Findings, Options, option
from .tables import SPREADSHEET_ERROR, Column, Table

_MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_YEAR_FIRST = r"\d{4}[-/.]\d\d?[-/.]\d\d?(?:[ T].+)?"
_YEAR_LAST = r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?:,?( .+))?"
_IN_WORDS = rf"(?=.*\b\d{{4}}\b)(?=.*\b\d\d?\b).*\b{_MONTH}.*|\d\d?-{_MONTH}-\d\d(?: .+)?"
DATE = f"{_YEAR_FIRST}|{_YEAR_LAST}|{_IN_WORDS}|{CLOCK}"
NUMBER = r"[-+−]?(?:\d[\d.,\xa0\u202f]*|[.,]\d+)(?:[eE][-+]?\d+)?"
# Also as pandas and numpy.savetxt write whole numbers. "007" and "1e5" are names.
WHOLE = r"-?(?:0|[1-9][0-9]{0,30})(?:[.,]0+)?|-?[0-9](?:\.[0-9]+)?[eE][-+][0-9]{1,2}"
_MONTHS = r"(?:19|20)\d\d[-/](?:0[1-9]|1[0-2])"
_ENDLESS = (("-inf", "-Inf", "-INF", "-Infinity"), ("inf", "Inf", "INF", "Infinity"))
_MISSING = rf"(?i:na|n/a|nan|null|none|-?inf(?:inity)?|[-?.])|{SPREADSHEET_ERROR}"


def matches(texts: pd.Series, pattern: str) -> np.ndarray:
    fits = re.compile(pattern).fullmatch
    return np.array([fits(text) is not None for text in texts], bool)


def _floats(texts: pd.Series, decimal: str) -> np.ndarray:
    """Each text's value under one convention, or NaN. Thousands must come in threes."""
    point, group = re.escape(decimal), "[,' ’]" if decimal == "." else "[.' ’]"
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+"
    fits = re.compile(rf"[-+]?(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?").fullmatch
    tidy = str.maketrans(dict.fromkeys(".,' ’") | {decimal: "."})
    cells = (unicodedata.normalize("NFKC", text).replace("−", "-") for text in texts)
    return np.array([float(cell.translate(tidy)) if fits(cell) else np.nan for cell in cells])


def numbers(table: Table, column: Column, decimal: str | None) -> np.ndarray:
    """Each row's number. Whole numbers stay integers, since Unix nanoseconds overflow a float."""
    texts = column.texts
    if matches(texts, r"-?[0-9]{1,18}|[1-8][0-9]{18}").all():
        return texts.to_numpy().astype(np.int64)[column.codes]
    if column.objects is not None and not any(isinstance(v, str) for v in column.objects):
        decimal = "."
    values = _floats(texts, decimal or ".")
    # Semicolons are the separator of places where 1.234 is a thousand and more.
    if decimal is None and (table.separator == ";" or any("," in text for text in texts)):
        other = _floats(texts, ",")
        failures = np.isnan(values).sum(), np.isnan(other).sum()
        if failures == (0, 0) and (values != other).any():
            raise table.fault(
                column,
                values != other,
                "whose mark may set off decimals or thousands. Give the decimal mark: "
                f"{option('decimal', '.')} or {option('decimal', ',')}.",
            )
        values = other if failures[1] < failures[0] else values
    if not np.isfinite(values).all():
        raise table.fault(
            column,
            ~np.isfinite(values),
            "which is not a finite number like the others. Mend or remove the row, or check "
            f"{option('columns')} and {option('decimal')}.",
        )
    return values[column.codes]


def _year_first(table: Table, column: Column, dayfirst: bool | None, notes: Findings) -> list[str]:
    """The texts, with dates such as 15/4/04 rewritten as 2004-04-15."""
    found = [re.fullmatch(_YEAR_LAST, text) for text in column.texts]
    first, second = (np.array([int(m[k]) if m else 0 for m in found]) for k in (1, 3))
    if dayfirst is None and (first != second).any():
        if max(first.max(), second.max()) <= 12:
            raise table.fault(
                column,
                first != second,
                "and no date shows whether the day or the month comes first. Give "
                f"{option('dayfirst', True)} or {option('dayfirst', False)}.",
            )
        dayfirst = bool((first > 12).sum() > (second > 12).sum())
        notes["dates"] = f"{'day' if dayfirst else 'month'} first, as some are above 12"
    days, months = (first, second) if dayfirst else (second, first)
    if (months > 12).any():
        raise table.fault(
            column,
            months > 12,
            f"which is no date if the {'day' if dayfirst else 'month'} comes first. Mend the row, "
            f"or give {option('dayfirst', not dayfirst)}.",
        )
    texts = column.texts.tolist()
    for k, match in enumerate(found):
        if match:
            year = int(match[4]) + (len(match[4]) == 2) * (2000 if int(match[4]) < 69 else 1900)
            texts[k] = f"{year:04}-{months[k]:02}-{days[k]:02}{match[5] or ''}"
    return texts


def _microseconds(table: Table, column: Column, options: Options, notes: Findings) -> np.ndarray:
    texts = pd.Series(_year_first(table, column, options.dayfirst, notes), dtype=object)
    clocks, zoned = matches(texts, CLOCK), matches(texts, r".*:.*(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)")
    for has, what in ((clocks, "day"), (zoned, "time zone")):
        if has.any() and not has.all():
            problem = f"but only some rows give a {what}. Write all times in the same way."
            raise table.fault(column, has != (has.mean() > 0.5), problem)
    texts = ("2000-01-01 " + texts if clocks.any() else texts).where(matches(column.texts, DATE))
    dates = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce").dt.as_unit("us")
    if dates.isna().any():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # what cannot be read is reported below, by its line
            rest = pd.to_datetime(texts[dates.isna()], format="mixed", utc=True, errors="coerce")
        dates = dates.fillna(rest.dt.as_unit("us"))
    if dates.isna().any():
        problem = "which is not a date like the others. Mend or remove the row."
        raise table.fault(column, dates.isna(), problem)
    return dates.astype(np.int64).to_numpy()[column.codes]


def holds_dates(column: Column) -> bool:
    return bool(matches(column.texts[:1000], DATE).mean() >= 0.5)


def kind_of(column: Column) -> str:
    """One of "date", "month", "unix" (numbers the size of Unix times), "number" and "text"."""
    texts = column.texts[:1000]
    if holds_dates(column):
        return "date"
    if matches(texts, _MONTHS).all():
        return "month"
    if matches(texts, NUMBER).mean() <= 0.5:
        return "text"
    sizes = pd.to_numeric(texts, errors="coerce").abs()
    unix = any(sizes.between(3e8 * unit, 4e9 * unit).all() for unit in (1, 1e3, 1e6, 1e9))
    return "unix" if unix else "number"


def _finite_times(
    table: Table, columns: list[Column], options: Options, notes: Findings
) -> tuple[list[np.ndarray], str]:
    if holds_dates(columns[0]):
        found = [_microseconds(table, column, options, notes) for column in columns]
        return [(values - found[0].min()) / 1e6 for values in found], " s"
    if all(
        matches(c.texts[:1], _MONTHS).all() and matches(c.texts, _MONTHS).all() for c in columns
    ):
        months = ([12.0 * int(t[:4]) + int(t[5:]) for t in c.texts] for c in columns)
        return [np.array(m)[c.codes] for m, c in zip(months, columns, strict=True)], " month"
    found = [numbers(table, column, options.decimal) for column in columns]
    exact = all(values.dtype.kind == "i" for values in found)
    return [(values - exact * found[0].min()).astype(float) for values in found], ""


def times(
    table: Table, columns: list[Column], options: Options, notes: Findings
) -> tuple[list[np.ndarray], str]:
    """The times in each column, and any unit. An interval's open end is infinite.

    Dates and large integers are counted from the earliest one, which keeps them exact.
    """
    if len(columns) == 1:
        return _finite_times(table, columns, options, notes)
    pairs = [(c, c.texts.isin(words)) for c, words in zip(columns, _ENDLESS, strict=True)]
    known = next((text for column, open_ in pairs for text in column.texts[~open_]), "0")
    closed = [column._replace(texts=column.texts.mask(open_, known)) for column, open_ in pairs]
    found, unit = _finite_times(table, closed, options, notes)
    for values, (column, open_), end in zip(found, pairs, (-np.inf, np.inf), strict=True):
        values[open_.to_numpy()[column.codes]] = end
    return found, unit


def durations(table: Table, column: Column, decimal: str | None) -> np.ndarray:
    values = numbers(table, column, decimal).astype(float)
    if (values < 0).any():
        negative = np.bincount(column.codes, values < 0) > 0
        raise table.fault(column, negative, "but a duration cannot be negative. Mend the row.")
    return values


def _whole(text: str) -> int | None:
    text = unicodedata.normalize("NFKC", text) if text.isdecimal() else text
    value = Decimal(text.replace(",", ".")) if re.fullmatch(WHOLE, text) else None
    return int(value) if value is not None and value == int(value) else None


def whole_or_text(text: str) -> int | str:
    return text if (whole := _whole(text)) is None else whole


def labels_of(names: list[str]) -> list[Any]:
    """Integers if all are different whole numbers, and otherwise the text."""
    wholes = list(map(_whole, names))
    return names if None in wholes or len(set(wholes)) < len(wholes) else wholes


def _ids(table: Table, ends: list[Column], notes: Findings) -> list[list[Any]]:
    """The label of each distinct cell: integers if all ids are whole numbers, and else text."""
    wholes = [[_whole(text) for text in column.texts] for column in ends]
    words = {
        text
        for column, found in zip(ends, wholes, strict=True)
        for text, whole in zip(column.texts, found, strict=True)
        if whole is None
    }
    if not words:
        return wholes
    numeric = {whole for found in wholes for whole in found if whole is not None}
    keys: dict[str, str] = {}
    for word in sorted(words):
        other = keys.setdefault(unicodedata.normalize("NFKC", word).casefold().rstrip("."), word)
        if other != word:
            notes["similar ids"] = f"{other!r} and {word!r} are different nodes"
    for column in ends if len(numeric) > len(words) else ():
        if all(re.fullmatch(_MISSING, word) for word in words) and column.texts.isin(words).any():
            problem = "which marks a missing value among numbered nodes. Mend or remove the row."
            raise table.fault(column, column.texts.isin(words), problem)
        if (odd := column.texts.isin(words).to_numpy()[column.codes]).any():
            row = np.argmax(odd)
            text = column.texts[column.codes[row]]
            notes["node ids"] = f"text, since some are not numbers: {text!r} on {table.where(row)}"
    return [column.texts.tolist() for column in ends]


def nodes(table: Table, ends: list[Column], notes: Findings) -> tuple[list[Any], list[np.ndarray]]:
    """The labels in sorted order, and each row's node in each of the two columns."""
    for column in ends:
        if (bad := ~matches(column.texts, ".+")).any():
            raise table.fault(column, bad, "which spans lines. Look for a stray quotation mark.")
    if ends[0].objects is None:
        ids = _ids(table, ends, notes)
    else:
        ids = [
            [int(v) if isinstance(v, float) and v.is_integer() else v for v in column.objects or ()]
            for column in ends
        ]
    distinct = {*ids[0], *ids[1]}
    try:
        labels = sorted(distinct)
    except TypeError:
        labels = sorted(distinct, key=repr)
    if twice := [a for a in labels if not isinstance(a, str) and str(a) in distinct]:
        raise ValueError(
            f"The node {twice[0]!r} appears both as a number and as text. Give both node columns "
            "one type, as with astype(str)."
        )
    index = {label: k for k, label in enumerate(labels)}
    return labels, [
        np.array([index[label] for label in found])[column.codes]
        for found, column in zip(ids, ends, strict=True)
    ]
