"""GraphML and GEXF. networkx reads them, once what it would refuse or lose has been rewritten."""

import ast
import io
import math
import re
import warnings
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from . import spells
from .graphs import Edge, Graph, check_count, named
from .options import intact
from .spells import ALWAYS, Spell, moment
from .unpacking import check_xml

_GRAPHML = "http://graphml.graphdrawing.org/xmlns"
_GEXF = "http://www.gexf.net/1.2draft"
_ARROW = "jaxsync direction"


def is_xml(text: str) -> bool:
    return re.match(r"\s*<(\?xml|!|graphml|gexf)", text[:1000]) is not None


def from_xml(text: str) -> Graph:
    data = re.sub(r"^\s*(<\?xml[^>]*>)?", "", text, count=1).encode()  # it is decoded already
    check_xml(data)
    check_count(data.count(b"<edge") + data.count(b"<spell"), "edges and spells")
    with intact():
        root = ElementTree.fromstring(data)
    space, _, kind = root.tag.rpartition("}")
    if kind not in ("graphml", "gexf"):
        raise ValueError(f"This is XML of the kind {kind!r}, and neither GraphML nor GEXF.")
    for element in root.iter():
        element.tag = element.tag.removeprefix(f"{space}}}")
    if len(graphs := root.findall("graph")) != 1:
        raise ValueError(f"The file holds {len(graphs)} graphs. Give a file with one.")
    return (_graphml if kind == "graphml" else _gexf)(root, graphs[0])


def _parsed(root: Element, space: str, reader: str) -> Any:
    import networkx

    for element in root.iter():
        element.tag = element.tag if "}" in element.tag else f"{{{space}}}{element.tag}"
    with intact(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="networkx")  # about ports and types
        return getattr(networkx, reader)(io.BytesIO(ElementTree.tostring(root)))


def _graphml(root: Element, graph: Element) -> Graph:
    """All is moved to one directed graph, in which each edge says whether it has a direction."""
    if graph.find(".//hyperedge") is not None:
        raise ValueError("The file has hyperedges. Replace each by edges between pairs of nodes.")
    usual, ids = graph.get("edgedefault") == "directed", []
    nodes, edges = list(graph.iter("node")), list(graph.iter("edge"))
    for key in root.findall("key"):
        key.attrib |= {"attr.name": key.get("attr.name", key.get("id", "")), "attr.type": "string"}
    root.insert(0, Element("key", {"id": _ARROW, "attr.name": _ARROW, "attr.type": "string"}))
    for node in nodes:
        ids.append(node.get("id", ""))
        node.attrib.pop("yfiles.foldertype", None)
        node[:] = node.findall("data")
    for k, edge in enumerate(edges):
        directed = edge.attrib.pop("directed", str(usual)).lower() in ("true", "1")
        ElementTree.SubElement(edge, "data", key=_ARROW).text = str(directed)
        edge.set("id", str(k))
    graph[:], graph.attrib = [*nodes, *edges], {"edgedefault": "directed"}
    found = _parsed(root, _GRAPHML, "read_graphml")
    numbered = all(re.fullmatch(r"n\d+", node) for node in ids)
    counted = sorted(ids) in (sorted(map(str, range(k, k + len(ids)))) for k in (0, 1))
    names = {node: named(found.nodes[node]) if numbered or counted else None for node in ids}
    rows = ((u, v, found.graph["edge_default"] | own) for u, v, own in found.edges(data=True))
    return Graph("GraphML", names, [Edge(u, v, a.pop(_ARROW) == "True", a) for u, v, a in rows])


def _as_interval(element: Element) -> dict[str, str]:
    """An element's own time, whichever way it is written."""
    get = element.attrib.pop
    instant = get("timestamp", "None")
    return {end: get(end, get(f"{end}open", instant)) for end in ("start", "end")}


def _with_spells(element: Element) -> None:
    found = [_as_interval(s) for s in element.findall("spells/spell")]
    found += [_as_interval(s) for s in element.findall("slices/slice")]
    for name in ("intervals", "timestamps"):
        pairs = spells.timeset(element.attrib.pop(name, ""), name == "timestamps")
        found += [{"start": start, "end": end} for start, end in pairs]
    own, holder = _as_interval(element), Element("spells")
    holder.extend(Element("spell", spell) for spell in found or [own])
    element[:] = [holder, *element.findall("attvalues")[: element.tag == "edge"]]


def _spells(pairs: Any) -> list[Spell]:
    found = [(moment(start, -math.inf), moment(end, math.inf)) for start, end in pairs]
    if backward := [spell for spell in found if spell[0] > spell[1]]:
        raise ValueError(f"A spell starts at {backward[0][0]:g}, after its end. Mend it.")
    return found


def _rewrite_gexf(graph: Element) -> dict[str, str]:
    """Every time and value becomes text, every edge directed, and every attribute dynamic. Returns
    the attributes' defaults."""
    declared = graph.findall("attributes[@class='edge']/attribute")
    titles = {"weight": "weight"} | {a.get("id", ""): a.get("title", "") for a in declared}
    titles = {
        key: "weight" if title.lower() == "weight" else title for key, title in titles.items()
    }
    defaults = {titles[a.get("id", "")]: a.findtext("default", "") for a in declared}
    attributes, nodes, edges = Element("attributes"), Element("nodes"), Element("edges")
    attributes.attrib = {"class": "edge", "mode": "dynamic"}
    for key, title in titles.items():
        attributes.append(Element("attribute", id=f"_{key}", title=f"_{title}", type="string"))
    nodes.extend(list(graph.iter("node")))
    edges.extend(list(graph.iter("edge")))
    for k, edge in enumerate(edges):
        edge.attrib |= {"label": edge.attrib.pop("type", graph.get("defaultedgetype", ""))}
        edge.set("id", str(k))
        for value in edge.iter("attvalue"):
            value.attrib |= _as_interval(value) | {"for": f"_{value.get('for', value.get('id'))}"}
        if edge.get("weight", "").startswith("["):  # as networkx writes weights that change
            holder = edge.find("attvalues")
            holder = ElementTree.SubElement(edge, "attvalues") if holder is None else holder
            with intact():
                for row in ast.literal_eval(edge.attrib.pop("weight")):
                    parts = dict(zip(("value", "start", "end"), map(str, row), strict=True))
                    holder.append(Element("attvalue", parts | {"for": "_weight"}))
    for element in (*nodes, *edges):
        _with_spells(element)
    graph[:] = [attributes, nodes, edges]
    graph.attrib = {"defaultedgetype": "directed", "mode": "dynamic", "timeformat": "string"}
    return {title: value for title, value in defaults.items() if value}


def _gexf(root: Element, graph: Element) -> Graph:
    """An edge is there while it and both its nodes are, with the weight of that time."""
    (record,) = _spells([_as_interval(graph).values()])
    defaults, root[:] = _rewrite_gexf(graph), [graph]
    found, edges = _parsed(root, _GEXF, "read_gexf"), []
    alive = {node: _spells(own["spells"]) for node, own in found.nodes(data=True) if own}
    for u, v, own in found.edges(data=True):
        times, fixed = _spells(own["spells"]), own.get("weight", defaults.get("weight"))
        pieces = [(w, _spells([ends])) for w, *ends in own.get("_weight", ())]
        covered = [spell for _, (spell,) in pieces]
        lasting = all(start < end for start, end in covered)
        if lasting and (not pieces or fixed is not None or times != ALWAYS):
            pieces.append((1 if fixed is None else fixed, spells.between(covered)))
        rest = defaults | {k[1:]: x[0][0] for k, x in own.items() if k[0] == "_" and len(x) == 1}
        rest.pop("weight", None)
        for weight, when in pieces:
            present = when, times, alive.get(u, ALWAYS), alive.get(v, ALWAYS), [record]
            for start, end in spells.shared(*present):
                timed = {"start": start, "end": end} if [(start, end)] != ALWAYS else {}
                weighted = {"weight": weight} if weight != 1 or fixed is not None else {}
                edges.append(Edge(u, v, own["label"] == "directed", rest | timed | weighted))
    if any(map(math.isfinite, record)) and edges:  # a loop makes the record last as it says
        edges.append(Edge(u, u, False, {"start": record[0], "end": record[1], "weight": 0}))
    return Graph("GEXF", {node: found.nodes[node]["label"] for node in alive}, edges)
