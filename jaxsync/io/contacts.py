"""From the rows of a list to snapshots. A snapshot ends wherever a row starts or ends."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from ..networks.build import from_edges
from ..networks.edges import EdgeList
from ..networks.network import Network
from . import values
from .columns import assign, says_directed
from .options import Findings, Options, check_edge_count, count_loops, option
from .spells import with_timesets
from .tables import Column, Table

_ROUNDING = 4 * np.finfo(float).eps


class _Spans(NamedTuple):
    """Edges, each present from the snapshot `first` until just before `last`."""

    sources: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    first: np.ndarray
    last: np.ndarray

    def rows(self, index: np.ndarray) -> "_Spans":
        return _Spans(*(column[index] for column in self))


def _decimals(times: np.ndarray) -> int | None:
    """How many decimals the times were written with, if clearly fewer than a float holds."""
    for digits in range(16):
        scaled = times * 10.0**digits
        slack = _ROUNDING * np.abs(scaled).max()
        if digits == 0 and slack < 1e3 and (scaled == np.round(scaled)).all():
            return 0
        if slack > 0.01 or np.abs(scaled - np.round(scaled)).max() <= slack:
            return None if slack > 0.01 else digits
    return None


def _resolution(times: np.ndarray, digits: int | None, slack: float) -> float | None:
    """The longest step that leads from the first time, 0, to all others, if there is one."""
    gaps = np.diff(np.unique(times))
    gaps = gaps[gaps > slack]
    if not len(gaps):
        return 1.0
    if digits is not None:
        step = np.gcd.reduce(np.round(times * 10.0**digits).astype(np.int64)) / 10.0**digits
        # Rounded fractions such as 0.333333 share only their last digit, which is no time step.
        return step if digits <= 3 or gaps.min() < 1000 * step else None
    step = times.max() / np.round(gaps / gaps.min()).sum()
    fits = np.abs(times - step * np.round(times / step)).max() <= max(slack, 1e-9 * step)
    return step if fits and step > 1000 * slack else None


def _timeline(
    table: Table, columns: dict[str, Column], options: Options, notes: Findings
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's first snapshot, the one after its last, and the snapshots' durations."""
    timed = [columns[role] for role in ("t", "end") if role in columns]
    found, unit = values.times(table, timed, options, notes)
    if "duration" in columns:
        found.append(found[0] + values.durations(table, columns["duration"], options.decimal))
    times = np.stack(found)
    if (backward := times[-1] < times[0]).any():
        raise ValueError(
            f"On {table.where(np.argmax(backward))}, the contact ends before it starts. Mend the "
            f"row, or check {option('columns')}."
        )
    early, late = np.isinf(times[0]), np.isinf(times[-1])
    times[0, early] = min(times[np.isfinite(times)], default=0) if early.any() else 0
    times[-1, late] = times[0, late]
    digits, slack = _decimals(times), _ROUNDING * np.abs(times).max()
    times = times - times.min()
    if digits is not None:
        times = np.round(times, digits)
        slack = _ROUNDING * times.max()
    step = _resolution(times.ravel(), digits, slack)
    if step is not None:
        times = step * np.round(times / step)
    starts, ends = times[0], np.where(late, times.max(), times[-1])
    instants = ends - starts <= slack
    window = options.window or step
    time_unit = options.time_unit or window
    if time_unit is None or (window is None and instants.any()):
        cure = (
            f"how long a row lasts with {option('window')}"
            if instants.any()
            else f"how much of the file's time is one unit of model time with {option('time_unit')}"
        )
        raise ValueError(f"The times share no step that could be their resolution. Say {cure}.")
    if window is not None and instants.any():
        if window <= 8 * slack:
            raise ValueError(
                f"A row lasts {window:g}, which is lost in the rounding of times that reach "
                f"{times.max():g}. Give a longer {option('window')}."
            )
        ends = np.where(instants, starts + window, ends)
        origin = "as given" if options.window else "the resolution of the times"
        notes["window"] = f"{window:.10g}{unit} ({origin})"
        if len(times) == 2:
            notes["window"] += f", for the {instants.sum():,} rows that end as they start"
    ends = np.where(late, ends.max(), ends)
    notes["time unit"] = f"{time_unit:.10g}{unit} in the file"

    marks, index = np.unique(np.append(starts, ends), return_inverse=True)
    apart = np.append(True, np.diff(marks) > max(slack, _ROUNDING * marks[-1]))
    first, last = np.split((np.cumsum(apart) - 1)[index], 2)
    durations = np.diff(marks[apart]) / time_unit
    if window is not None:
        slots = durations * (time_unit / window)
        whole = np.round(slots)
        if (np.abs(slots - whole) * window <= 4 * max(slack, _ROUNDING * marks[-1])).all():
            durations = whole * (window / time_unit)
            notes["slots"] = f"{int(whole.sum()):,}; a run of empty ones is one snapshot"
    return first, last, durations


def _overlaps(spans: _Spans, by_weight: bool) -> tuple[_Spans, np.ndarray]:
    """The spans in order, and for each the snapshot until which earlier ones hold its edge."""
    keys = [spans.weights] * by_weight + [spans.sources, spans.targets]
    order = np.lexsort((spans.first, *keys))
    changes = np.logical_or.reduce([np.diff(key[order], prepend=np.nan) != 0 for key in keys])
    spans = spans.rows(order)
    # The offsets keep one running maximum from reaching into the next edge's rows.
    offsets = np.cumsum(changes) * (spans.last.max(initial=0) + 1)
    reach = np.maximum.accumulate(np.append(0, spans.last + offsets))[:-1] - offsets
    return spans, reach


def _without_repeats(spans: _Spans, options: Options, directed: bool, notes: Findings) -> _Spans:
    spans, reach = _overlaps(spans, by_weight=False)
    repeated = int((reach > spans.first).sum())
    notes["repeated rows"] = f"{repeated:,}"
    if not repeated:
        return spans
    if options.repeats == "sum":
        notes["repeated rows"] += ", added up"
        return spans
    spans, reach = _overlaps(spans, by_weight=True)
    spans = spans._replace(first=np.maximum(spans.first, reach))
    spans = spans.rows(spans.first < spans.last)
    spans, reach = _overlaps(spans, by_weight=False)
    unequal = int((reach > spans.first).sum())
    notes["repeated rows"] += ", counted once"
    if unequal:
        notes["repeated rows"] += f", except {unequal:,} with another weight, which add up"
    if unequal and options.directed is None and not directed:
        warnings.warn(
            f"{unequal:,} rows give a pair of nodes a second, different weight, and were added to "
            f"the first. If the list is directed, give {option('directed', True)}; "
            f"{option('directed', False)} confirms that it is not.",
            stacklevel=6,
        )
    return spans


def _edges(spans: _Spans, directed: bool) -> EdgeList:
    lengths = spans.last - spans.first
    check_edge_count(
        int(lengths.sum()) * (2 - directed),
        f"Round the times to a coarser step, shorten {option('window')}, or keep fewer rows.",
    )
    snapshots = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - spans.last, lengths)
    sources, targets, weights = (np.repeat(column, lengths) for column in spans[:3])
    if directed:
        return EdgeList(snapshots, targets, sources, weights)
    ends = np.append(targets, sources), np.append(sources, targets)
    return EdgeList(np.tile(snapshots, 2), *ends, np.tile(weights, 2))


def from_list(table: Table, options: Options, notes: Findings) -> Network:
    """The network in a list of contacts or edges."""
    options.refuse("a list of edges", "transpose")
    notes["rows"] = f"{len(table.places):,}"
    table = with_timesets(table) if options.columns is None else table
    directed = says_directed(table) if options.directed is None else options.directed
    columns = assign(table, options.columns, notes)
    labels, ends = values.nodes(table, [columns["i"], columns["j"]], notes)
    if options.directed is None:
        unsaid = f"none is declared; {option('directed', True)} reads i → j"
        notes["direction"] = "i → j, as the list declares" if directed else unsaid
    return from_columns(table, columns, labels, ends, directed, options, notes)


def from_columns(
    table: Table,
    columns: dict[str, Column],
    labels: list[Any],
    ends: Any,
    directed: bool,
    options: Options,
    notes: Findings,
) -> Network:
    """For rows whose nodes are known: `ends` holds the place of each source and each target."""
    (sources, targets), count = ends, len(table.places)
    weights = np.ones(count)
    if "w" in columns:
        weights = values.numbers(table, columns["w"], options.decimal).astype(float)
    if "t" in columns:
        first, last, durations = _timeline(table, columns, options, notes)
    else:
        first, last, durations = np.zeros(count, int), np.ones(count, int), np.ones(1)
    if len(labels) < 2:
        raise ValueError(f"A network needs 2 nodes or more, but the only one is {labels[0]!r}.")
    if not directed:
        sources, targets = np.minimum(sources, targets), np.maximum(sources, targets)
    loops = sources == targets
    count_loops(int((loops & (weights != 0)).sum()), notes)
    spans = _Spans(sources, targets, weights, first, last).rows(~loops & (weights != 0))
    spans = _without_repeats(spans, options, directed, notes)
    return from_edges(len(labels), _edges(spans, directed), durations, labels)
