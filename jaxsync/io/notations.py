"""GML and Pajek. networkx reads them, once what it would refuse or misread has been rewritten."""

import math
import re
from typing import Any

from . import spells
from .graphs import Edge, Graph, check_count, named
from .options import intact
from .spells import ALWAYS, Spell

_REAL = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_TIMES = re.compile(r"\[([\d\s,*-]+)\]\s*$")


def is_gml(text: str) -> bool:
    preamble = r'(?:\s+|#[^\n]*+|(?!graph\b)[A-Za-z]\w*+[ \t]+(?:"[^"]*+"|[\d.]++))*+'
    return re.match(rf"{preamble}graph\s*\[", text[:100_000]) is not None


def from_gml(text: str) -> Graph:
    import networkx

    check_count(text.count("edge"), "edges")
    # It takes 1e-05 for a 1 and a key, refuses parallel edges unless told, and wants ASCII.
    changes = r'("[^"]*")|(?<=\s)([-+]?\d+)(?=[eE][-+]?\d)|\bmultigraph\s+\d|(\bgraph\s*\[)'

    def changed(found: re.Match[str]) -> str:
        quoted, digits, opening = found.groups("")
        return (
            " ".join(quoted.split("\n"))
            + (digits and f"{digits}.")
            + (opening and f"{opening} multigraph 1 ")
        )

    text = re.sub(changes, changed, re.sub(r"(?m)^\s*#.*", "", text))
    with intact():
        graph = networkx.parse_gml(text.encode("ascii", "xmlcharrefreplace").decode(), label=None)
    names = {node: named(own, ("label", "name")) for node, own in graph.nodes(data=True)}
    edges = [Edge(u, v, graph.is_directed(), own) for u, v, own in graph.edges(data=True)]
    return Graph("GML", names, edges)


def is_pajek(text: str) -> bool:
    return re.match(r"(?i)(?:\s+|%[^\n]*+)*+\*(network|vertices)\b", text[:100_000]) is not None


def _times(line: str) -> list[Spell]:
    """[2-4,7-*] holds the steps 2, 3 and 4, and all from 7 on."""
    if not (found := _TIMES.search(line)):
        return ALWAYS
    pairs = [part.split("-") for part in found[1].replace("*", "inf").split(",")]
    return [(spells.moment(p[0], -math.inf), spells.moment(p[-1], math.inf) + 1) for p in pairs]


def _as_pairs(kind: str, lines: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """Lists of neighbours, and a matrix, as one line for each edge."""
    if kind == "matrix":
        cells = ((k, i, enumerate(line.split(), 1)) for i, (k, line) in enumerate(lines, 1))
        return [(k, f"{i} {j} {w}") for k, i, row in cells for j, w in row if w.strip("0.")]
    if kind.endswith("list"):
        rows = ((k, line.split()) for k, line in lines)
        return [(k, f"{words[0]} {other}") for k, words in rows for other in words[1:]]
    return lines


def _sections(text: str) -> list[tuple[str, str, list[tuple[int, str]]]]:
    """Each heading's kind, the rest of it, and its numbered lines, up to any partition."""
    found: list[Any] = []
    for k, line in enumerate(map(str.strip, text.split("\n")), 1):
        if heading := re.match(r"\*(\w+)(.*)", line):
            if heading[1].lower() in ("partition", "vector", "permutation", "cluster"):
                break
            found.append((heading[1].lower(), heading[2], []))
        elif line and line[0] != "%":
            found[-1][2].append((k, line))
    return [section for section in found if section[0] != "network"]


def from_pajek(text: str) -> Graph:
    """networkx gets one section at a time, since it takes all that follows for the first."""
    import networkx

    (kind, sizes, listed), *sections = _sections(text) or [("", "", [])]
    if kind != "vertices" or not re.fullmatch(r"(\s+\d{1,15})+", sizes):
        raise ValueError("A Pajek file must start with *Vertices and their number.")
    check_count(n := int(sizes.split()[0]), "nodes")
    names: dict[str, Any] = dict.fromkeys(map(str, range(1, n + 1)))
    alive: dict[str, list[Spell]] = {}
    edges: list[Edge] = []
    for k, line in listed:
        found = re.match(r'(\d+)(?:\s+(?:"(.*?)"(?!\S)|([^\s\[]\S*)))?', line)
        if not found or found[1] not in names:
            raise ValueError(f"Line {k} must start with the number of a vertex, from 1 to {n}.")
        names[found[1]], alive[found[1]] = found[2] or found[3], _times(line)
    for kind, _, lines in sections:
        if kind not in ("arcs", "edges", "arcslist", "edgeslist", "matrix"):
            raise ValueError(f"The section *{kind} cannot be read. Give a file with one network.")
        if kind == "matrix" and {len(line.split()) for _, line in lines} | {len(lines)} != {n}:
            raise ValueError(f"The *Matrix must have {n} rows of {n} weights.")
        rows = _as_pairs(kind, lines)
        check_count(len(edges) + len(rows), "edges")
        plain = ["*Arcs"]
        for place, (k, line) in enumerate(rows):
            if not (
                found := re.match(
                    rf"(\d+)\s+(\d+)(?:\s+({_REAL})(?!\S)|\s*$|\s+(?=\[|[a-z]+\s))", line
                )
            ):
                raise ValueError(f"Line {k} must hold the numbers of two vertices, and any weight.")
            plain.append(f"{found[1]} {found[2]} {found[3] or 1} row {place}")
        for u, v, own in networkx.parse_pajek(["*Vertices 0", *plain]).edges(data=True):
            times = _times(rows[int(own["row"])][1]), alive.get(u, ALWAYS), alive.get(v, ALWAYS)
            for start, end in spells.shared(*times):
                timed = {"start": start, "end": end} if [(start, end)] != ALWAYS else {}
                arrow = not kind.startswith("edges")
                edges.append(Edge(u, v, arrow, {"weight": own["weight"]} | timed))
    return Graph("Pajek", names, edges)
