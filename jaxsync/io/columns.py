"""Which column of a list is which. It is inferred only where the evidence leaves one reading."""

import re

import numpy as np
import pandas as pd

from .._checks import one_of
from .headers import ROLES, named_roles, plain
from .layout import CLOCK
from .options import Findings, option
from .tables import NOT_A_LIST, Column, Table
from .values import NUMBER, holds_dates, matches

Roles = dict[str, int]

_WORDS = {"i": "i", "source": "i", "j": "j", "target": "j", "t": "t", "time": "t", "start": "t"}
_WORDS |= {"end": "end", "duration": "duration", "w": "w", "weight": "w"}
_SKIPS = ("_", "-")
_BOOKKEEPING = ("", "id", "index", "key", "label", "edge", "edgeid")
_FEWEST_ROWS = 10  # below which the pattern of shared ids could be chance
_LEGEND = "i and j are the nodes, t the time, w the weight, and _ skips a column"


def _split(columns: str) -> list[tuple[str | None, str]]:
    """The role of each word of `columns`, and the header name that it is tied to, if any."""
    words = [word.partition("=") for word in re.findall(r"[^\s,;]+", columns)]
    return [
        (None if word in _SKIPS else _WORDS[one_of("column", word.lower(), _WORDS)], plain(name))
        for word, _, name in words
    ]


def check_columns(columns: str) -> list[str]:
    """Raises unless `columns` describes a list. Returns the header names that it mentions."""
    words = _split(columns)
    roles, names = [role for role, _ in words if role], [name for _, name in words if name]
    lengths = {"end", "duration"} & set(roles)
    if len(set(roles)) < len(roles) or not {"i", "j"} <= set(roles):
        problem = "must name i and j, and no role twice"
    elif len(lengths) > ("t" in roles):
        problem = "may have an end or a duration, but only one, and only beside a start t"
    elif names and len(names) < len(words):
        problem = 'must go all by position or all by name, as in "t=when i=who j=whom"'
    else:
        return names
    raise ValueError(f"{option('columns', columns)} {problem}; {_LEGEND}.")


def _given(table: Table, columns: str) -> Roles:
    words, header = _split(columns), [plain(name) for name in table.header or ()]
    if words[0][1]:
        if missing := [name for _, name in words if name not in header]:
            raise ValueError(
                f"{option('columns', columns)} names the column {missing[0]!r}, but the header "
                f"has {', '.join(table.header or ['no such name'])}."
            )
        return {role: header.index(name) for role, name in words if role}
    if len(words) > len(table.columns):
        raise ValueError(
            f"{option('columns', columns)} names {len(words)} columns, but {table.where(0)} "
            f"has {len(table.columns)}."
        )
    index = header[:1] == [""] and len(words) < len(header) and words[0][0] is not None
    roles = {role: k + index for k, (role, _) in enumerate(words) if role}
    named = named_roles(header)
    if named and any(named.get(role) in (roles["i"], roles["j"]) for role in ROLES):
        raise ValueError(
            f"{option('columns', columns)} goes by position, and contradicts the header "
            f"({', '.join(table.header or ())}). Leave it out, or go by name, as in "
            f'"i={header[named["i"]]} j={header[named["j"]]}".'
        )
    return roles


def _kind(column: Column) -> str:
    """One of "date", "unix" (numbers the size of Unix times), "number" and "text"."""
    if holds_dates(column):
        return "date"
    if matches(column.texts[:1000], NUMBER).mean() <= 0.5:
        return "text"
    values = pd.to_numeric(column.texts[:1000], errors="coerce").abs()
    unix = any(values.between(3e8 * unit, 4e9 * unit).all() for unit in (1, 1e3, 1e6, 1e9))
    return "unix" if unix else "number"


def _only_last_two_share_ids(first: Column, second: Column, third: Column) -> bool:
    """Whether the last two columns draw on one set of ids, without pairing an id with itself."""
    times, sources, targets = (set(column.texts) for column in (first, second, third))
    loops = second.texts.to_numpy()[second.codes] == third.texts.to_numpy()[third.codes]
    return (
        len(loops) >= _FEWEST_ROWS
        and loops.mean() <= 0.001
        and len(sources & targets) >= max(2, len(sources) / 2, len(targets) / 2)
        and len(times & (sources | targets)) <= 0.1 * len(times)
    )


def _is_matrix(table: Table) -> bool:
    size = len(table.columns)
    diagonal = (column.texts[column.codes[k]] for k, column in enumerate(table.columns))
    return len(table.places) == size and all(re.fullmatch(r"0[.0e+]*", d) for d in diagonal)


def _inferred(table: Table) -> tuple[Roles, str]:
    """The roles of columns that have no known names, and the evidence for them."""
    width, kinds = len(table.columns), [_kind(column) for column in table.columns]
    if table.comments and re.match(r"(a?sym|bip)\b", table.comments[0]) and width <= 4:
        return dict(zip(("i", "j", "w", "t"), range(width), strict=False)), "as KONECT writes them"
    if _is_matrix(table):
        raise ValueError(
            f"This looks like a matrix, and not a list of edges. {NOT_A_LIST} If it is a list, "
            f"give {option('columns')}."
        )
    if width == 2 and "date" not in kinds:
        return {"i": 0, "j": 1}, "as there are only two"
    indexed = table.header is not None and not table.header[0]
    if width > 2 and not indexed and set(kinds[3:]) <= {"text", "date"}:
        ids = ("number", "text")
        for t, i, j in ((0, 1, 2), (2, 0, 1)):
            dated = kinds[t] in ("date", "unix") and (kinds[t] == "unix" or "date" not in kinds[3:])
            if dated and kinds[i] == kinds[j] and kinds[i] in ids:
                return {"t": t, "i": i, "j": j}, f"as column {t + 1} holds dates or Unix times"
        shared = kinds[0] == "number" and kinds[1] == kinds[2] and "date" not in kinds
        named = width == 3 and kinds[1] == "text"
        if shared and (named or _only_last_two_share_ids(*table.columns[:3])):
            return {"t": 0, "i": 1, "j": 2}, "as only columns 2 and 3 hold the same kind of id"
    row = " ".join(column.texts[column.codes[0]] for column in table.columns[:8])
    heading = f" under the header {' '.join(table.header)!r}" if table.header else ""
    others = '"i j t" or "i j w"' if width <= 3 else '"i j w t" or "i j start end"'
    raise ValueError(
        f"The order of the columns is ambiguous: {table.where(0)} reads {row!r}{heading}. "
        f"Give it, as in {option('columns', 't i j')}, {others}; {_LEGEND}."
    )


def _named(table: Table, header: list[str]) -> Roles:
    """The roles that the header names, unless a column that it leaves open could matter."""
    roles, names = named_roles(header), [plain(name) for name in header]
    if "t" not in roles:
        roles = {role: k for role, k in roles.items() if role not in ("end", "duration")}
    elif "end" in roles:
        roles.pop("duration", None)
    spec = ["_"] * len(names)
    for role, k in roles.items():
        spec[k] = role
    for k, column in enumerate(table.columns if roles else ()):
        twin = spec[k] == "_" and any(names[k] == names[used] for used in roles.values())
        unknown = "t" not in roles and spec[k] == "_" and names[k] not in _BOOKKEEPING
        if twin or (unknown and _kind(column) != "text"):
            raise ValueError(
                f"The column {column.name} is ambiguous: it may hold times or weights. Give "
                f"{option('columns', ' '.join(spec))} to skip it, or put t or w in its place."
            )
    return roles


def _with_day(table: Table, time: Column) -> Column:
    """A time of day joined to the date in another column."""
    names = [plain(name) for name in table.header or ()]
    days = [c for c in table.columns if holds_dates(c) and not matches(c.texts, ".*:.*").any()]
    if not days or not matches(time.texts[:1], CLOCK).all():
        return time
    day = table.columns[names.index("date")] if "date" in names else days[0]
    joined = day.texts.to_numpy()[day.codes] + " " + time.texts.to_numpy()[time.codes]
    codes, texts = pd.factorize(joined)
    return Column(f"{day.name} with {time.name}", pd.Series(texts, dtype=object), codes)


def assign(table: Table, columns: str | None, notes: Findings) -> dict[str, Column]:
    """The column of each role: i and j, and any of t, end, duration and w."""
    if columns is not None:
        roles, reason = _given(table, columns), "as given"
    elif table.header and (roles := _named(table, table.header)):
        reason = "from the header"
    else:
        roles, evidence = _inferred(table)
        reason = f"inferred, {evidence}"
    found = {role: table.columns[k] for role, k in roles.items()}
    found |= {role: _with_day(table, found[role]) for role in ("t", "end") if role in found}
    by_position = {k: role for role, k in roles.items()}
    spec = " ".join(by_position.get(k, "_") for k in range(len(table.columns)))
    notes["columns"] = f"{spec} ({reason})"
    if table.header is None and table.separator and set(map(_kind, found.values())) == {"text"}:
        notes["header"] = f"none; {table.where(0)} is read as an edge unless it starts with #"
    used = " ".join(column.name for column in found.values())
    unused = [c.name for k, c in enumerate(table.columns) if k not in by_position]
    if table.header and (unused := [name for name in unused if name not in used]):
        notes["columns ignored"] = ", ".join(unused)
    return found


def says_directed(table: Table) -> bool:
    """Whether a comment, as in KONECT and SNAP, or Gephi's Type column declares direction."""
    if table.comments and re.match(r"bip\b", table.comments[0]):
        raise ValueError(
            "The first comment says that the list is bipartite, so one id means two nodes. Give "
            "the two sides different ids, and change 'bip' to 'sym'."
        )
    for name, column in zip(table.header or (), table.columns, strict=False):
        if plain(name) in ("type", "directed"):
            words = "directed" if plain(name) == "type" else "true|yes|1|1.0"
            arrows = matches(column.texts, f"(?i:{words})")
            if arrows.any() and not arrows.all():
                problem = f"unlike other rows. Choose one reading with {option('directed')}."
                raise table.fault(column, np.logical_not(arrows), problem)
            if arrows.all():
                return True
    declares = r"(?i)asym\b|directed(?!\s*[:=]\s*(false|no|0))\b"
    return any(re.match(declares, comment) for comment in table.comments)
