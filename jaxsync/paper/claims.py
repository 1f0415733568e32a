"""What the paper states, beside what was computed."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._display import Rows, Tabular


@dataclasses.dataclass(frozen=True)
class Claim:
    """One statement of the paper, put to a test.

    Attributes:
        statement: what the paper claims.
        computed: what was found, in words.
        value: the main number in `computed`.
        criterion: what had to be true for the claim to hold.
        note: what a reader should know besides.
    """

    figure: int
    statement: str
    computed: str
    value: float
    holds: bool
    criterion: str
    note: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "value", float(self.value))
        object.__setattr__(self, "holds", bool(self.holds) and not np.isnan(self.value))

    @property
    def verdict(self) -> str:
        return "holds" if self.holds else "FAILS"

    def as_dict(self) -> dict[str, Any]:
        """Plain data for JSON, in which a value that is not finite is None."""
        value = self.value if np.isfinite(self.value) else None
        return dataclasses.asdict(self) | {"value": value, "verdict": self.verdict}


@dataclasses.dataclass(frozen=True, repr=False)
class Reproduction(Tabular):
    """The claims that were tested, the files that were written, and the time that it took."""

    claims: list[Claim]
    files: list[Path]
    seconds: float

    @property
    def ok(self) -> bool:
        """Whether every claim holds."""
        return all(claim.holds for claim in self.claims)

    def __iter__(self) -> Iterator[Claim]:
        return iter(self.claims)

    def __len__(self) -> int:
        return len(self.claims)

    def as_dict(self) -> dict[str, Any]:
        """Plain data for JSON."""
        return {
            "ok": self.ok,
            "claims": [claim.as_dict() for claim in self.claims],
            "files": [str(path) for path in self.files],
            "seconds": self.seconds,
        }

    def _table(self) -> tuple[str, Rows]:
        rows: list[tuple[str, ...]] = [("Fig.", "verdict", "the paper's claim", "computed")]
        for claim in self.claims:
            rows.append((str(claim.figure), claim.verdict, claim.statement, claim.computed))
            rows += [("", "", f"  needed: {claim.criterion}")] * (not claim.holds)
            rows += [("", "", f"  note: {claim.note}")] * bool(claim.note)
        held = sum(claim.holds for claim in self.claims)
        return f"Zhang and Strogatz (2021): {held} of {len(self.claims)} claims hold", rows
