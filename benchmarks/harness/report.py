"""Results, and their Markdown."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

INSTALL = "pip install --only-binary heyoka '.[peers]'"


class Row(NamedTuple):
    """`ok` says that the answer is right."""

    name: str
    setting: str
    compile: float = math.nan
    warm: float = math.nan
    error: float = math.nan
    ok: bool = False


class Report(NamedTuple):
    """The first row is jaxsync's."""

    title: str
    rows: list[Row]
    note: str


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def figure(value: float) -> str:
    """Three significant digits, with no exponent."""
    return f"{float(f'{value:.3g}'):,.10g}"


def duration(seconds: float) -> str:
    if math.isnan(seconds):
        return ""
    unit, scale = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{figure(seconds * scale)} {unit}" if seconds else "0"


def verdict(ok: bool) -> str:
    return "ok" if ok else "**FAILED**"


def _comparison(row: Row, ours: Row) -> list[str]:
    if row is ours or math.isnan(row.warm):
        return ["", ""]
    warm, cold = row.warm / ours.warm, (row.compile + row.warm) / (ours.compile + ours.warm)
    return [f"{figure(warm)}×", f"{figure(cold)}×"]


def speed_table(reports: Sequence[Report], quick: bool) -> str:
    lines = []
    for title, rows, _ in reports:
        for row in rows:
            start = [title if row is rows[0] else "", row.name, row.setting]
            error = "" if math.isnan(row.error) else f"{row.error:.1e}"
            if quick:
                lines.append([*start, error, verdict(row.ok)])
            else:
                times = duration(row.compile), duration(row.warm)
                error = error if row.ok else f"{error} {verdict(False)}"
                lines.append([*start, *times, error, *_comparison(row, rows[0])])
    if quick:
        return table(["Job", "Program", "Setting", "Error", "Check"], lines)
    header = ["Job", "Program", "Setting", "Compile", "Warm", "Error"]
    legend = (
        "A ratio is the row's time over that of the job's first row, so above 1 jaxsync is ahead. "
        "Warm is the fastest of at least three repeats, and compile is what the first call in a "
        "fresh process took beyond that. jaxsync runs at its default settings. Each peer runs at "
        "the fastest setting that a search found to meet the job's error."
    )
    notes = "\n".join(f"- **{report.title}.** {report.note}" for report in reports)
    body = table([*header, "Ratio", "With compilation"], lines)
    return f"{body}\n\n{legend}\n\n{notes}"
