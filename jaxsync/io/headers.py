"""The names that people give to the columns of a list."""

import re
from collections.abc import Sequence

_STEMS = ("node", "id", "nodeid", "vertex", "user", "person", "actor", "agent", "ind", "animal")
_ENDS = [("source", "target"), ("from", "to"), ("src", "dst"), ("src", "dest"), ("src", "tgt")]
_ARROWS = [*_ENDS, ("pre", "post"), ("presynaptic", "postsynaptic"), ("tail", "head")]
_ARROWS += [("sending", "receiving"), ("regulator", "target"), ("actor", "recipient")]
_TAILS = ("", "id", "node", "name", "label", "neuron", "cell", "rootid", "ptrootid", "bus")
_THINGS = ("neuron", "cell", "gene", "protein", "region", "area", "individual", "name", "bus")
_PAIRS = [
    *((a + tail, b + tail) for a, b in _ENDS for tail in ("", "id", "node", "nodeid")),
    *[("i", "j"), ("u", "v"), ("v", "w"), ("source", "destination"), ("origin", "destination")],
    *[("sender", "receiver"), ("sender", "recipient"), ("caller", "callee"), ("ego", "alter")],
    *((stem + a, stem + b) for stem in _STEMS for a, b in ("12", "ab", "ij")),
    *((a + tail, b + tail) for a, b in _ARROWS for tail in _TAILS),
    *((head + a, head + b) for a, b in _ARROWS for head in ("node", "id", "neuron")),
    *((stem + a, stem + b) for stem in _THINGS for a, b in ("12", "ab")),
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
# Words within a longer name, such as contact_time, and units by which a record is counted.
HINTS = {
    "t": {"start", "begin", "onset", "time", "timestamp", "datetime", "date"},
    "end": {"end", "stop", "finish", "until", "offset"},
    "length": {"total", "mean", "avg", "average", "travel", "duration", "spent", "zone", "lag"},
    "calendar": {"year", "quarter", "month", "week", "day", "hour", "wave", "round", "frame"},
}


def words_in(name: str) -> set[str]:
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)}


def names_sources(corner: str) -> bool:
    """Whether the first cell of a matrix, such as from\\to, says that its rows are the sources."""
    first = plain(re.split(r"[\\/]", corner)[0])
    return first in {start + tail for start, _ in _ARROWS for tail in _TAILS}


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
