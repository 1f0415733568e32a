"""Stretches of time, as Gephi and Pajek write them. An infinite end is an open one."""

import math
import re
import warnings
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from .headers import plain
from .tables import Column, Table, trimmed

Spell = tuple[float, float]
ALWAYS: list[Spell] = [(-math.inf, math.inf)]
_GROUP = re.compile(r"[\[(]([^\])]*)[\])]")


def moment(text: str | None, default: float) -> float:
    """A number, or a date in seconds."""
    if text is None or text.strip() in ("", "None"):
        return default
    try:
        value = float(text)
    except ValueError:
        value = pd.to_datetime(text.strip(), format="ISO8601", utc=True, errors="coerce")
        value = math.nan if pd.isna(value) else value.timestamp()
    if math.isnan(value):
        raise ValueError(f"The time {text[:60]!r} is neither a number nor a date.")
    return value


def shared(*timetables: Iterable[Spell]) -> list[Spell]:
    """The times that all have. Two intervals that only touch share nothing."""
    found = ALWAYS
    for spells in map(list, timetables):
        pairs = ((a, b, c, d) for a, b in found for c, d in spells)
        found = [
            (low, high)
            for a, b, c, d in pairs
            if (low := max(a, c)) < (high := min(b, d)) or (low == high and (a == b or c == d))
        ]
    return found


def between(spells: Sequence[Spell]) -> list[Spell]:
    """The times that none of them covers."""
    gaps, reach = [], -math.inf
    for start, end in [*sorted(spells), (math.inf, math.inf)]:
        gaps += [(reach, start)] * (reach < start)
        reach = max(reach, end)
    return gaps


def timeset(text: str, instants: bool) -> list[tuple[str, str]]:
    """`<[1, 2]; [4, 5]>` holds intervals, or else `<[1, 2, 5]>` holds instants."""
    groups = [[part.strip() for part in group.split(",")] for group in _GROUP.findall(text)]
    if instants:
        return [(part, part) for group in groups for part in group if part]
    if any(len(group) != 2 for group in groups):
        raise ValueError(f"An interval needs a start and an end, unlike those of {text[:60]!r}.")
    return [(start, end) for start, end in groups]


def with_timesets(table: Table) -> Table:
    """With a row for each spell in Gephi's column of times, whose start and end replace it."""
    names = [plain(name) for name in table.header or ()]
    place = next((k for k, name in enumerate(names) if name in ("timeset", "timeinterval")), None)
    if place is None or not (column := table.columns[place]).texts.str.match(r"<?[\[(]").any():
        return table
    if (odd := ~column.texts.str.fullmatch(r"|<empty>|<?[\[(].*[\])]>?").to_numpy(bool)).any():
        raise table.fault(column, odd, "which is not a set of times such as <[1.0, 2.0]>.")
    groups = [_GROUP.findall(text) for text in column.texts]
    instants = any(group.count(",") != 1 for each in groups for group in each)
    if not instants and max(map(len, groups)) == 1:
        warnings.warn(
            f"Each pair of times in column {column.name} is read as a start and an end. If they "
            "are two instants, give each a row of its own, under the heading time.",
            stacklevel=6,
        )
    spells = [timeset(text, instants) or [("-inf", "inf")] for text in column.texts]
    rows = np.repeat(np.arange(len(column.codes)), np.array(list(map(len, spells)))[column.codes])
    ends = zip(*(spell for code in column.codes for spell in spells[code]), strict=True)
    found = (pd.factorize(np.array(texts, object)) for texts in ends)
    timed = [Column(column.name, trimmed(texts), codes) for codes, texts in found]
    kept = [c._replace(codes=c.codes[rows]) for c in table.columns if c is not column]
    header = [name for k, name in enumerate(table.header or ()) if k != place]
    return table._replace(
        columns=[*kept, *timed], header=[*header, "start", "end"], places=table.places[rows]
    )
