"""The names that people give to the columns of a list."""

import re
from collections.abc import Sequence

_STEMS = ("node", "id", "nodeid", "vertex", "user", "person", "actor", "agent", "ind", "animal")
_ENDS = [("source", "target"), ("from", "to"), ("src", "dst"), ("src", "dest"), ("src", "tgt")]
_PAIRS = [
    *((a + tail, b + tail) for a, b in _ENDS for tail in ("", "id", "node", "nodeid")),
    *[("i", "j"), ("u", "v"), ("v", "w"), ("source", "destination"), ("origin", "destination")],
    *[("sender", "receiver"), ("sender", "recipient"), ("caller", "callee"), ("ego", "alter")],
    *((stem + a, stem + b) for stem in _STEMS for a, b in ("12", "ab", "ij")),
]
# Where a header has several names for one role, the earliest here is taken.
ROLES = {
    "t": (
        *("t", "start", "starttime", "tstart", "begin", "onset", "time", "timestamp", "ts"),
        *("unixtime", "unixts", "datetime", "date", "timestep", "step", "snapshot", "slot"),
    ),
    "end": ("end", "endtime", "tend", "stop", "finish", "terminus"),
    "duration": ("duration", "dt"),
    "w": ("weight", "w", "weights", "strength"),
}


def plain(name: str) -> str:
    """A column's name without case, spaces, punctuation or a unit in brackets."""
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", name.casefold())


def named_roles(header: Sequence[str]) -> dict[str, int]:
    """The position of each role that the header names. Without both nodes it names none."""
    names = [plain(name) for name in header]
    pair = next((pair for pair in _PAIRS if set(pair) <= set(names)), None)
    if pair is None:
        return {}
    roles = {"i": names.index(pair[0]), "j": names.index(pair[1])}
    for role, known in ROLES.items():
        if found := [name for name in known if name in names and name not in pair]:
            roles[role] = names.index(found[0])
    return roles
