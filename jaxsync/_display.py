"""How results look in a terminal and a notebook."""

import html
import math
from collections.abc import Sequence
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
        cell = '<td style="text-align:left;padding-right:1em">{}</td>'.format
        body = "".join(f"<tr>{''.join(cell(html.escape(c)) for c in row)}</tr>" for row in rows)
        return f"<b>{html.escape(title)}</b><table>{body}</table>"


def contents(result: Tabular) -> tuple[str, Rows]:
    """The title and the rows that a result prints."""
    return result._table()
