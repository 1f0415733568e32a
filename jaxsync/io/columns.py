"""Which column of a list is which. It is inferred only where the evidence leaves one reading."""

import re
import warnings

import numpy as np
import pandas as pd

from .._checks import one_of
from .headers import HINTS, ROLES, named_roles, plain, words_in
from .layout import CLOCK
from .options import Findings, option
from .tables import Column, Table
from .values import holds_dates, kind_of, matches

Roles = dict[str, int]

_WORDS = {"i": "i", "source": "i", "j": "j", "target": "j", "t": "t", "time": "t", "start": "t"}
_WORDS |= {"end": "end", "duration": "duration", "w": "w", "weight": "w"}
_SKIPS = ("_", "-")
_BOOKKEEPING = ("", "id", "index", "key", "label", "edge", "edgeid")
_FEWEST_ROWS = 10  # below which the pattern of shared ids could be chance
_LEGEND = "i and j are the nodes, t the time, w the weight, and _ skips a column"


def _split(columns: str) -> list[tuple[str | None, str]]:
    """The role of each word of `columns`, and the header name that it is tied to, if any."""
    parts = [word.partition("=") for word in re.findall(r"[^\s,;]+", columns)]
    return [
        (None if word in _SKIPS else _WORDS[one_of("column", word.lower(), _WORDS)], plain(name))
        for word, _, name in parts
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


def _inferred(table: Table) -> tuple[Roles, str]:
    """The roles of columns that have no known names, and the evidence for them."""
    width, kinds = len(table.columns), [kind_of(column) for column in table.columns]
    kinds = ["text" if kind == "month" and width == 2 else kind for kind in kinds]
    if table.comments and re.match(r"(a?sym|bip)\b", table.comments[0]) and width <= 4:
        return dict(zip(("i", "j", "w", "t"), range(width), strict=False)), "as KONECT writes them"
    if width == 2 and "date" not in kinds:
        return {"i": 0, "j": 1}, "as there are only two"
    indexed = table.header is not None and not table.header[0]
    if width > 2 and not indexed and set(kinds[3:]) <= {"text", "date", "month"}:
        ids = ("number", "text")
        for t, i, j in ((0, 1, 2), (2, 0, 1)):
            dated = kinds[t] in ("date", "month", "unix") and (
                kinds[t] == "unix" or "date" not in kinds[3:]
            )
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
        + f" For a matrix, give {option('columns', 'matrix')}."
        * (len(table.places) == width)
    )


def _times_by_hint(table: Table, roles: Roles) -> Roles:
    """With a start and an end whose names only suggest it, where there is one candidate each."""
    header = table.header or []
    free = {k: words_in(name) for k, name in enumerate(header) if k not in roles.values()}
    free = {k: w for k, w in free.items() if not w & HINTS["length"]}
    kinds = {k: kind_of(table.columns[k]) for k in free}
    free = {k: w for k, w in free.items() if kinds[k] != "text"}
    ends = [k for k, w in free.items() if w & HINTS["end"]]
    if "t" not in roles:
        hinted = [k for k, w in free.items() if w & HINTS["t"] and k not in ends]
        dated = [k for k in free if kinds[k] in ("date", "month") and k not in ends]
        counted = [k for k, w in free.items() if len(w) == 1 and w & HINTS["calendar"]]
        starts = hinted or (dated + counted if set(dated) != set(counted) else dated)
        roles = roles | ({"t": starts[0]} if len(starts) == 1 else {})
    if "t" not in roles or {"end", "duration"} & set(roles):
        return roles
    # Without an onset, an offset may be that of a time zone.
    ends = [k for k in ends if "offset" not in free[k] or "onset" in words_in(header[roles["t"]])]
    ends = [
        k for k in ends if free[k] <= {*HINTS["end"], *HINTS["t"], *words_in(header[roles["t"]])}
    ]
    return roles | ({"end": ends[0]} if len(ends) == 1 else {})


def roles_in(table: Table) -> Roles:
    """The roles that the header names."""
    if not (roles := named_roles(table.header or ())):
        return roles
    roles = _times_by_hint(table, roles)
    if "t" not in roles:
        return {role: k for role, k in roles.items() if role not in ("end", "duration")}
    return {role: k for role, k in roles.items() if role != "duration" or "end" not in roles}


def _warn_of_lost_times(table: Table, roles: Roles) -> None:
    timely = {*HINTS["t"], *HINTS["calendar"], "timeset"}
    for k, (name, column) in enumerate(zip(table.header or (), table.columns, strict=False)):
        if k in roles.values() or not words_in(name) & timely:
            continue
        if "t" not in roles:
            problem = "may hold times, but not as numbers or dates, so the network is static"
        elif words_in(name) <= HINTS["calendar"] and _starts_again(
            table.columns[roles["t"]], column
        ):
            problem = "is left out, though the times start again for each of its values"
        else:
            continue
        warnings.warn(
            f"The column {column.name} {problem}. Give the whole time in one column, or confirm "
            f"this reading with {option('columns')}.",
            stacklevel=6,
        )


def _starts_again(time: Column, day: Column) -> bool:
    values = pd.to_numeric(time.texts, errors="coerce").to_numpy(float)[time.codes]
    spans = pd.Series(values).groupby(day.codes).agg(["min", "max"]).sort_values("min").to_numpy()
    return bool((spans[1:, 0] < spans[:-1, 1]).any() or (spans[1:, 0] == spans[:-1, 0]).any())


def _check_first_row(table: Table) -> None:
    """Among names alone, a header that we do not know would pass for an edge between new nodes."""
    ends = [column.texts.to_numpy()[column.codes[:100_000]] for column in table.columns[:2]]
    first, rest = [end[0] for end in ends], pd.Series(np.append(ends[0][1:], ends[1][1:]))
    if (
        len(rest) < 4
        or rest.isin(first).any()
        or not all(re.fullmatch(r"\D{2,}\d?", s) for s in first)
    ):
        return

    def style(name: str) -> tuple[bool, ...]:
        return name.isupper(), name.islower(), "_" in name, name[-1:].isdigit()

    unlike = not set(map(style, first)) & set(map(style, rest.unique()))
    joined = rest.duplicated(keep=False).to_numpy().reshape(2, -1).any(0).all()
    question = (
        f"Is {table.where(0)}, {' '.join(first)!r}, a header? Neither name occurs again. If it is, "
        f"give {option('columns', f'i={plain(first[0])} j={plain(first[1])}')}; if it is an edge, "
        f"{option('columns', 'i j')}."
    )
    if unlike or (joined and all(name.islower() and len(name) > 2 for name in first)):
        raise ValueError(question)
    if joined:
        warnings.warn(f"{question} It was read as an edge.", stacklevel=6)


def _named(table: Table, header: list[str]) -> Roles:
    """The roles that the header names, unless a column that it leaves open could matter."""
    roles, names = roles_in(table), [plain(name) for name in header]
    spec = ["_"] * len(names)
    for role, k in roles.items():
        spec[k] = role
    for k, column in enumerate(table.columns if roles else ()):
        twin = spec[k] == "_" and any(names[k] == names[used] for used in roles.values())
        unknown = "t" not in roles and spec[k] == "_" and names[k] not in _BOOKKEEPING
        if twin or (unknown and kind_of(column) != "text"):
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
        _warn_of_lost_times(table, roles)
    else:
        roles, evidence = _inferred(table)
        reason = f"inferred, {evidence}"
    found = {role: table.columns[k] for role, k in roles.items()}
    found |= {role: _with_day(table, found[role]) for role in ("t", "end") if role in found}
    by_position = {k: role for role, k in roles.items()}
    spec = " ".join(by_position.get(k, "_") for k in range(len(table.columns)))
    notes["columns"] = f"{spec} ({reason})"
    if table.header is None and table.separator and set(map(kind_of, found.values())) == {"text"}:
        if columns is None:
            _check_first_row(table)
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
