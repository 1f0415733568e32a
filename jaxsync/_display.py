"""How results look in a terminal and a notebook, and how long work shows its progress."""

import contextlib
import html
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

Rows = Sequence[Sequence[str]]


def with_error(value: Any, error: Any) -> str:
    """`value ± error`, with the digits that the error supports."""
    value, error = float(value), float(error)
    if not math.isfinite(value):
        return str(value)
    if not math.isfinite(error):
        return f"{value:.4g} ± inf"
    decimals = min(10, max(0, 1 - math.floor(math.log10(error)))) if error > 0 else 10
    return f"{round(value, decimals) + 0.0:.{decimals}f} ± {error:.1e}"


def table(title: str, rows: Rows) -> str:
    """Left-aligned columns under a title. A row's last cell does not widen its column."""
    columns = max(map(len, rows), default=0)
    widths = [max((len(r[i]) for r in rows if i < len(r) - 1), default=0) for i in range(columns)]
    lines = ("  ".join(cell.ljust(w) for cell, w in zip(r, widths, strict=False)) for r in rows)
    return "\n".join([title, *(f"  {line}".rstrip() for line in lines)])


class Tabular:
    """A result that prints as a short table."""

    def _table(self) -> tuple[str, Rows]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return table(*self._table())

    def _repr_html_(self) -> str:
        title, rows = self._table()
        cell = '<td style="text-align:left">{}</td>'.format
        body = "".join(f"<tr>{''.join(cell(html.escape(c)) for c in row)}</tr>" for row in rows)
        return f"<b>{html.escape(title)}</b><table>{body}</table>"


@contextlib.contextmanager
def progress_bar(label: str, total: float, show: bool | None) -> Iterator[Callable[..., None]]:
    """Yields `advance(amount, note="")`. By default the bar shows only on a terminal."""
    if not (sys.stderr.isatty() if show is None else show):
        yield lambda amount, note="": None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=total)
        yield lambda amount, note="": bar.update(
            task, advance=amount, description=f"{label} {note}".rstrip()
        )
