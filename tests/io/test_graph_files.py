"""GraphML, GEXF, GML and Pajek, as networkx, igraph, Gephi and Pajek write them."""

import gzip

import networkx as nx
import numpy as np
import pytest

import jaxsync as js
from jaxsync.io import unpacking

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def weights(net, times, target=1, source=0):
    return np.asarray(net.adjacency(np.array(times, float)))[:, target, source].tolist()


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiDiGraph])
@pytest.mark.parametrize("write", [nx.write_graphml, nx.write_gexf, nx.write_gml, nx.write_pajek])
@pytest.mark.parametrize("names", [["Zoë", "O'Neil", "a b", "lone"], [30, 7, 0, 5]])
def test_direction_weights_labels_and_lone_nodes_are_kept(read, tmp_path, write, kind, names):
    graph, (a, b, c, _) = kind(), names
    graph.add_nodes_from(names)
    graph.add_weighted_edges_from([(a, b, 1e-5), (b, c, 2.5), (b, c, 2.5), (c, b, 3.0)])
    graph.add_edge(c, a)
    write(graph, tmp_path / "graph")
    net = read(gzip.compress((tmp_path / "graph").read_bytes()))
    assert net.labels == tuple(names)
    np.testing.assert_array_equal(net.adjacency(), nx.to_numpy_array(graph).T)


def graphml(body, keys="", start=""):
    graph = f'<graph edgedefault="undirected">{body}</graph>'
    return f'<?xml version="1.0"?>{start}<graphml>{keys}{graph}</graphml>'


NODES = '<node id="n0"><data key="v">x</data></node><node id="n1"><data key="v">y</data></node>'
KEYS = '<key id="v" for="node" attr.name="name" attr.type="string"/>'


def test_graphml_with_defaults_groups_and_mixed_edges(read):
    keys = KEYS + '<key id="w" for="edge" attr.name="Weight"><default>2</default></key>'
    group = '<node id="n2"><graph><node id="n3"/><edge source="n3" target="n2"/></graph></node>'
    arc = '<edge source="n0" target="n1" directed="true"><data key="w">5</data></edge>'
    net = read(graphml(NODES + group + arc, keys, '<!DOCTYPE graphml SYSTEM "absent.dtd">'))
    assert net.labels == ("x", "y", "n2", "n3")
    expected = [[0, 0, 0, 0], [5, 0, 0, 0], [0, 0, 0, 2], [0, 0, 2, 0]]
    np.testing.assert_array_equal(net.adjacency(), expected)


def test_other_attributes_are_times_or_are_offered_as_weights(read):
    def with_key(name):
        edges = (
            f'<edge source="n0" target="n1"><data key="k">{k}</data></edge>' for k in (2, 4, 8)
        )
        return graphml(NODES + "".join(edges), KEYS + f'<key id="k" attr.name="{name}"/>')

    assert weights(read(with_key("time")), [0.5, 1.5, 2.5, 3.5]) == [1, 1, 0, 1]
    with pytest.warns(UserWarning, match='columns="w=fibercount"'):
        assert weights(read(with_key("fiber_count")), [0]) == [3]
    assert weights(read(with_key("fiber_count"), columns="w=fiber_count"), [0]) == [14]


def gexf(edges, graph='timeformat="double"', node=""):
    weight = '<attribute id="weight" title="Weight" type="double"/>'
    return (
        f'<gexf xmlns="http://www.gexf.net/1.3" version="1.3"><graph mode="dynamic" {graph}>'
        f'<attributes class="edge" mode="dynamic">{weight}</attributes>'
        f'<nodes><node id="0" label="a"/><node id="1" label="b" {node}/><node id="2" label="c"/>'
        f'</nodes><edges><edge source="0" target="1" {edges}</edge>'
        '<edge source="0" target="2" start="0" end="6"/></edges></graph></gexf>'
    )


VALUES = '<attvalues><attvalue for="weight" value="2" start="1" endopen="2"/>'
VALUES += '<attvalue for="weight" value="3" start="2" end="4"/></attvalues>'


@pytest.mark.parametrize(
    "text, expected",
    [
        (gexf(">"), [1, 1, 1, 1, 1, 1]),
        (gexf('start="4" weight="2">', ""), [0, 0, 0, 0, 2, 2]),
        (gexf('><spells><spell end="2"/><spell start="5"/></spells>'), [1, 1, 0, 0, 0, 1]),
        (gexf('><spells><spell timestamp="1"/></spells>'), [0, 1, 0, 0, 0, 0]),
        (gexf('intervals="&lt;[1, 2]; [3, 5]&gt;">'), [0, 1, 0, 1, 1, 0]),
        (gexf(">" + VALUES), [0, 2, 3, 3, 0, 0]),
        (gexf('weight="7" start="0" end="5">' + VALUES), [7, 2, 3, 3, 7, 0]),
        (gexf(">" + VALUES, node='end="3"'), [0, 2, 3, 0, 0, 0]),
        (gexf('start="1" end="2">', 'start="0" end="7"'), [0, 1, 0, 0, 0, 0, 0]),
    ],
    ids=range(9),
)
def test_gexf_with_spells_and_dynamic_weights(read, text, expected):
    net = read(text, window=1)
    assert net.labels == ("a", "b", "c") and float(net.clock().cycle) == len(expected)
    assert weights(net, np.arange(len(expected)) + 0.5) == expected


def test_gexf_from_networkx_with_dates_and_weights_in_time(read, tmp_path):
    graph = nx.Graph(mode="dynamic")
    graph.add_edge("a", "b", spells=[("2024-01-01", "2024-01-02"), ("2024-01-04", "2024-01-05")])
    nx.write_gexf(graph, tmp_path / "a.gexf")
    assert weights(js.read_network(tmp_path / "a.gexf"), [0.5, 1.5, 3.5]) == [1, 0, 1]
    nx.write_gexf(nx.Graph([(0, 1, {"weight": [(2.0, 0, 1), (3.0, 1, 2)]})]), tmp_path / "a.gexf")
    assert weights(js.read_network(tmp_path / "a.gexf"), [0.5, 1.5]) == [2, 3]


def test_gml_from_igraph(read):
    nodes = 'node [ id 0 name "é 1e5" ] node [ id 1 name "graph [" ]'
    edges = "edge [ source 0 target 1 value 1e-05 ] edge [ source 0 target 1 value 2 ]"
    net = read(f'Creator "igraph"\nVersion 1\ngraph\n[\n directed 1\n{nodes}\n{edges}\n]\n')
    assert net.labels == ("é 1e5", "graph [")
    np.testing.assert_array_equal(net.adjacency(), [[0, 0], [2.00001, 0]])


def test_pajek_with_every_kind_of_section(read):
    text = '% a study\n*Vertices 4\n1 "a"\n2 "b" 0.1 0.2\n*Arcs\n1 2 0.5 c Blue\n*Edges\n2 3\n'
    text += "*Arcslist\n3 1 4\n*Matrix\n0 0 0 1.5\n" + "0 0 0 0\n" * 3 + "*Vector x\n*Vertices 4\n"
    expected = [[0, 0.5, 0, 1.5], [0, 0, 1, 0], [1, 1, 0, 1], [0, 0, 0, 0]]
    assert read(text).labels == ("a", "b", "3", "4")
    np.testing.assert_array_equal(read(text).adjacency().T, expected)
    timed = read("*Vertices 2\n*Edges\n1 2 3 [1-2,4]\n")
    assert weights(timed, [0.5, 1.5, 2.5, 3.5]) == [3, 3, 0, 3] and timed.period == 4


BOMB = '<!DOCTYPE g [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;"><!ENTITY c SYSTEM "other.xml">]>'


@pytest.mark.parametrize(
    "contents, message",
    [
        (graphml('<node id="&b;"/>', start=BOMB), "DOCTYPE"),
        (graphml('<node id="&b;"/>', start=f"<!-- c -->{BOMB}").encode("utf-16"), "DOCTYPE"),
        (graphml(NODES, KEYS)[:-20], "cut short"),
        (graphml(NODES + '<edge source="n0" target="n9"/>', KEYS), "node 'n9'"),
        (graphml(NODES, KEYS + "<graph/>"), "2 graphs"),
        (graphml("<hyperedge/>"), "hyperedges"),
        ('<?xml version="1.0"?><html/>', "neither GraphML nor GEXF"),
        (gexf('start="3" end="1">'), "after its end"),
        (gexf('start="soon">'), "'soon'"),
        ('graph [ node [ id 0 ] node [ id 1 ] edge [ source 0 target 1 weight "x" ] ]', "edge 1"),
        ("graph [ node [ id 0 ", "cut short"),
        ("*Vertices 2\n*Edges\n1 2 1,5\n", "Line 3"),
        ("*Vertices 2\n*Edges\n1 3\n", "node '3'"),
        ("*Vertices 99999999999\n", "limit"),
    ],
    ids=range(14),
)
def test_a_faulty_graph_file_names_its_fault(read, contents, message):
    with pytest.raises(ValueError, match=message):
        read(contents)


def test_the_limit_on_size_holds_after_unpacking(read, monkeypatch):
    monkeypatch.setattr(unpacking, "MOST_BYTES", 10_000)
    with pytest.raises(ValueError, match="larger than the limit"):
        read(gzip.compress(graphml(" " * 3000).encode()))
