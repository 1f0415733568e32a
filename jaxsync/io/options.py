"""The reader's options and limits, and how messages name them."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

MOST_BYTES = 1_000_000_000  # in a file, once unpacked
MOST_LINES = 10_000_000  # in a list
MOST_CELLS = 30_000_000  # in a sheet, or in a matrix that is written as text
MOST_ENTRIES = 250_000_000  # in a dense stack: 2 GB, which is also what a .mat variable holds
MOST_EDGES = 20_000_000  # over all snapshots, with the two directions counted apart

WIDEST_LIST = 6  # columns, up to which a bare table may be a list and not a matrix

# What a reader found, inferred and left out. They become rows of the summary.
Findings = dict[str, str]


class Options(NamedTuple):
    """The checked keywords of `read_network`."""

    columns: str | None
    window: float | None
    time_unit: float | None
    directed: bool | None
    repeats: str
    time_axis: int | None
    variable: str | None
    dayfirst: bool | None
    decimal: str | None
    encoding: str | None
    transpose: bool | None

    def refuse(self, what: str, *names: str) -> None:
        """Raises if one of these options was given, since it would have no effect."""
        for name in names:
            if getattr(self, name) is not None:
                raise ValueError(f"{option(name)} does not apply to {what}. Leave it out.")


def option(name: str, value: Any = ...) -> str:
    """A keyword as Python and the command line spell it."""
    flag = name.replace("_", "-")
    if value is ...:
        return f"{name}= (--{flag})"
    if isinstance(value, bool):
        return f"{name}={value} (--{'' if value else 'no-'}{flag})"
    shown = f'"{value}"' if isinstance(value, str) else value
    return f"{name}={shown} (--{flag} {shown})"


@contextlib.contextmanager
def intact() -> Iterator[None]:
    """The libraries answer a damaged file with errors of every type."""
    try:
        yield
    except Exception as error:
        cause = " ".join(str(error).split())[:200]
        raise ValueError(
            f"The file is damaged or cut short ({cause}). Fetch or save it again."
        ) from None


def count_loops(count: int, notes: Findings) -> None:
    notes["self-loops"] = f"{count:,}" + ", dropped" * bool(count)


def check_cells(count: int) -> None:
    if count > MOST_CELLS:
        raise ValueError(
            f"The table has more than the limit of {MOST_CELLS:,} cells. Save a list as .csv, and "
            "a matrix as .mtx or .npy."
        )


def check_edge_count(count: int, cure: str) -> None:
    if count > MOST_EDGES:
        raise ValueError(
            f"The snapshots would hold {count:,} edges in all, and the limit is {MOST_EDGES:,}. "
            + cure
        )
