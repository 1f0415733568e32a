import dataclasses
import json

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxsync as js

PAIR = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, 0]])


def test_the_empty_share_and_the_budget_go_by_time():
    summary = js.networks.switching([PAIR, 0 * PAIR, PAIR[::-1, ::-1]], [1, 6, 1]).summary()
    assert (summary.nodes, summary.snapshots, summary.period) == (3, 3, 8)
    assert (summary.empty_share, summary.budget) == (0.75, 0.5)
    assert summary.connected and not summary.directed
    assert "75.0% of the time" in repr(summary)


def test_a_snapshot_that_lasts_no_time_connects_nothing():
    assert js.networks.switching([PAIR, PAIR[::-1, ::-1]], [1, 0]).summary().pieces == 2


def test_two_drivers_of_one_node_are_connected_but_not_rooted():
    summary = js.networks.static([[0, 1, 1], [0, 0, 0], [0, 0, 0]]).summary()
    assert (summary.connected, summary.directed, summary.roots) == (True, True, 2)
    assert "no node reaches all others" in repr(summary)


def test_a_sparse_network_without_edges():
    summary = js.networks.static(scipy.sparse.coo_array((20_000, 20_000))).summary()
    assert (summary.empty_share, summary.pieces) == (1, 20_000)


def test_a_million_nodes_in_two_groups():
    summary = js.networks.two_group(n=10**6).summary()
    assert (summary.snapshots, summary.budget, summary.connected) == (None, 10**6 - 1, True)


@pytest.mark.parametrize("basis", [None, js.networks.commuting.helmert(4)])
@pytest.mark.parametrize(
    "eigenvalues, pieces", [([[3, 0, 0]], 3), ([[0, 0, 3]], 1), ([[3, 0, 0], [0, 3, 0]], 2)]
)
def test_eigenvalues_that_stay_zero_can_split_the_union(eigenvalues, pieces, basis):
    assert js.networks.spectral(eigenvalues, 1.0, basis).summary().pieces == pieces


def test_functions_of_time():
    smooth = js.networks.varying(lambda t: PAIR * jnp.sin(t) ** 2, period=np.pi).summary()
    assert (smooth.empty_share, smooth.budget, smooth.pieces) == (0, pytest.approx(1), 2)
    blinking = js.networks.varying(lambda t: PAIR * (jnp.sin(t) > 0)).summary()
    assert blinking.empty_share == pytest.approx(0.5, abs=0.05)


def test_notes_and_noise_reach_the_table_and_json():
    net = dataclasses.replace(js.networks.static(PAIR), notes=(("self-loops", "2, dropped"),))
    summary = js.networks.noisy(net, 0.1).summary()
    record = json.loads(json.dumps(summary.as_dict(), allow_nan=False))
    assert (record["period"], record["connected"]) == (None, False)
    assert list(record["notes"]) == ["self-loops", "noise"]
    assert "2, dropped" in repr(summary)
