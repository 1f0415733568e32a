"""From the nodes and edges of a graph file to a network, by way of a list."""

import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..networks.network import Network
from . import values
from .columns import assign, check_columns, roles_in
from .contacts import from_columns
from .headers import plain
from .options import MOST_LINES, Findings, Options, option
from .tables import Column, from_frame

_DECORATION = ("id", "key", "label", "name", "color", "colour", "edgeid", "networkxkey")


class Edge(NamedTuple):
    source: Any
    target: Any
    directed: bool
    attributes: dict[str, Any]


class Graph(NamedTuple):
    """`names` maps each node's id, in the file's order, to its name or None."""

    kind: str
    names: dict[Any, Any]
    edges: list[Edge]


def check_count(count: int, what: str) -> None:
    if count > MOST_LINES:
        raise ValueError(f"The file has {count:,} {what}, and the limit is {MOST_LINES:,}.")


def named(attributes: dict[str, Any], keys: Iterable[str] = ("name", "label")) -> Any:
    found = {plain(key): value for key, value in attributes.items() if value not in ("", None)}
    return next((found[key] for key in keys if key in found), None)


def _labels(graph: Graph, notes: Findings) -> list[Any]:
    names = [str(node if name is None else name) for node, name in graph.names.items()]
    if len(set(names)) < len(names):
        notes["labels"] = "the file's ids, since two nodes have the same name"
        names = list(map(str, graph.names))
    return values.labels_of(names)


def _attributes(edges: list[Edge]) -> pd.DataFrame:
    """Those that are single values, as text."""
    rows = (edge.attributes.items() for edge in edges)
    plain_values = str | int | float
    found = [{k: str(v) for k, v in row if isinstance(v, plain_values) and v != ""} for row in rows]
    frame = pd.DataFrame(found, dtype=object)
    return frame.drop(columns=[c for c in frame if plain(c) in ("source", "target")])


def _columns(frame: pd.DataFrame, options: Options, notes: Findings) -> tuple[Any, Any]:
    """The table of the attributes, and its columns for any times and weights."""
    frame = pd.concat([pd.DataFrame({"source": 0, "target": 0}, frame.index), frame], axis=1)
    table = from_frame(frame.set_axis(frame.index + 1))._replace(unit="edge", separator=",")
    names = [plain(name) for name in frame]
    if options.columns is None:
        roles = roles_in(table) | {"i": 0, "j": 1}
        if "w" not in roles and "value" in names:
            roles["w"] = names.index("value")
        spec = " ".join(f"{role}={names[k]}" for role, k in roles.items())
    else:
        check_columns(spec := f"i=source j=target {options.columns}")
    columns = assign(table, spec, {})
    used = {role: c.name for role, c in columns.items() if role not in "ij"}
    notes["attributes"] = ", ".join(f"{name} as {role}" for role, name in used.items()) or "none"
    pairs = zip(table.columns[2:], names[2:], strict=True)
    unused = [c for c, name in pairs if c.name not in used.values() and name not in _DECORATION]
    if unused:
        notes["attributes ignored"] = ", ".join(column.name for column in unused)
    counted = [c for c in unused if values.kind_of(c) != "text"]
    if counted and "w" not in columns and options.columns is None:
        warnings.warn(
            f"The edges have no weight, so each counts as 1. To use their {counted[0].name}, give "
            f"{option('columns', 'w=' + plain(counted[0].name))}.",
            stacklevel=6,
        )
    gaps = {"w": "1"} | ({"t": "-inf", "end": "inf"} if "end" in columns else {})
    for role in gaps.keys() & columns.keys():
        texts = columns[role].texts
        columns[role] = Column(
            columns[role].name, texts.where(texts != "", gaps[role]), columns[role].codes
        )
    return table, columns


def from_graph(graph: Graph, options: Options, notes: Findings) -> Network:
    """Parallel edges add up. Beside directed edges, an undirected one runs both ways."""
    options.refuse(f"a {graph.kind} file", "time_axis", "transpose")
    notes["layout"], edges = graph.kind, graph.edges
    if len(graph.names) < 2 or not edges:
        raise ValueError(
            f"A network needs 2 nodes and an edge, but the file has {len(graph.names)} nodes and "
            f"{len(edges)} edges."
        )
    arrows = any(edge.directed for edge in edges)
    if directed := arrows and options.directed is not False:
        back = (e._replace(source=e.target, target=e.source) for e in edges if not e.directed)
        edges = [*edges, *back]
        notes["direction"] = "source → target, as the file declares"
    table, columns = _columns(_attributes(edges), options, notes)
    if "t" not in columns and directed == arrows:
        options = options._replace(repeats="sum")
    index = {node: k for k, node in enumerate(graph.names)}
    if stray := [node for edge in edges for node in edge[:2] if node not in index]:
        raise ValueError(f"An edge has the node {stray[0]!r}, which the file does not list.")
    ends = np.array([(index[edge.source], index[edge.target]) for edge in edges]).T
    settled = options._replace(directed=directed, decimal=options.decimal or ".")
    return from_columns(table, columns, _labels(graph, notes), ends, directed, settled, notes)
