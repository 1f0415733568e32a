"""Exports: what a round trip keeps, and what other tools see."""

import csv
import types
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.io

import jaxsync as js
from jaxsync.io import exports, writing
from jaxsync.networks.build import from_edges
from jaxsync.networks.edges import EdgeList

STORED = Path(__file__).parents[1] / "stored"
SUFFIXES = [".csv", ".npz", ".mat"]
TEXTS = ["007", "7", "1e5", "=A1", "NA", "a,b", "3/4", "+1", "-x", "@x", "SEPT2", "TRUE", "", " a "]
TEXTS += ["#x", "it's", '"q"', "'q'", "[1]", "a\nb", "a;b\t", "Zoë", "Zoe\u0308", "😀", "source"]
LABELS = (*TEXTS, 7, -3, 2**70, 1.5, (0, "a"), None)


def example(labels=("Zoë", "007", 7, "=A1")):
    """Directed, with empty snapshots at both ends, and nodes after the third isolated."""
    edges = EdgeList([1, 1, 2, 2], [1, 2, 0, 1], [0, 1, 2, 0], [1 / 3, 1e-300, -2.5, 1.234])
    return from_edges(len(labels), edges, np.array([0.1, np.pi, 1e-9, 0.0, 2.0]), labels)


def assert_same(found, net):
    assert (found.n, repr(found.labels)) == (net.n, repr(net.labels))
    np.testing.assert_array_equal(found.clock().shares, net.clock().shares)
    np.testing.assert_array_equal(found.edges(), net.edges())


def round_trip(net, path, **keywords):
    js.write_network(net, path, **keywords)
    return js.read_network(path)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("labels", [LABELS, (30, 1, 20), range(1, 6), range(40, 0, -1)])
def test_a_round_trip_is_exact(tmp_path, suffix, labels):
    assert_same(round_trip(example(labels), tmp_path / f"a{suffix}"), example(labels))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_static_and_empty_networks_and_designs(tmp_path, suffix):
    for adjacency in (np.zeros((2, 2)), np.roll(np.eye(3), 1, 0)):
        net = js.networks.static(adjacency)
        assert_same(round_trip(types.SimpleNamespace(network=net), tmp_path / f"a{suffix}"), net)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_files_of_format_1_still_open(suffix):
    assert_same(js.read_network(STORED / f"network-format-1{suffix}"), example())


def test_a_changed_period_is_exported(tmp_path):
    net = example().replace(omega=2.0)
    assert round_trip(net, tmp_path / "a.csv").period == pytest.approx(np.pi, rel=1e-15)


def test_a_round_trip_keeps_the_exponent(tmp_path):
    model, net = js.models.StuartLandau(), js.networks.two_group(waveform="square")
    expected = float(js.exponent(model, net, 2.9).value)
    for suffix in SUFFIXES:
        found = js.exponent(model, round_trip(net, tmp_path / f"a{suffix}"), 2.9).value
        assert found == pytest.approx(expected, abs=1e-9)


def test_a_smooth_network_is_sampled_finely_and_says_so(tmp_path):
    with pytest.warns(UserWarning, match="sampled in 1,024 steps"):
        net = round_trip(js.networks.two_group(), tmp_path / "a.npz")
    gamma = js.exponent(js.models.StuartLandau(), net, 2.9).value
    assert gamma == pytest.approx(-0.1373378076, abs=2e-6)


def test_text_labels_stay_text_in_a_spreadsheet(tmp_path):
    js.write_network(example(TEXTS), tmp_path / "a.csv")
    with (tmp_path / "a.csv").open(encoding="utf-8-sig", newline="") as file:
        cells = {row["source"] for row in csv.DictReader(file)}
    assert {cell for cell in cells if cell[0] not in "'\""} == {"Zoë", "source"}


def test_other_tools_need_no_options(tmp_path):
    net = example()
    for suffix in SUFFIXES:
        js.write_network(net, tmp_path / f"a{suffix}")
    table = pd.read_csv(tmp_path / "a.csv")
    assert tuple(table.columns) == exports.HEADER and table.notna().all(axis=None)
    assert table.loc[1, ["start", "source", "target"]].tolist() == [0.1, "Zoë", "'007'"]
    assert js.read_network(table).labels == net.labels
    stack = np.asarray(net.waveform.values)
    with np.load(tmp_path / "a.npz", allow_pickle=False) as file:
        np.testing.assert_array_equal(dict(file)["adjacency"], stack)
        assert file["jaxsync_version"] == js.__version__
    matlab = scipy.io.loadmat(tmp_path / "a.mat")
    np.testing.assert_array_equal(matlab["adjacency"], np.moveaxis(stack, 0, 2))


def test_a_table_saved_again_with_decimal_commas(tmp_path):
    js.write_network(example(), tmp_path / "a.csv")
    table = pd.read_csv(tmp_path / "a.csv")
    table.to_csv(tmp_path / "b.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    assert_same(js.read_network(tmp_path / "b.csv"), example())


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_newer_format_asks_for_an_upgrade(tmp_path, suffix, monkeypatch):
    monkeypatch.setitem(exports.STAMP, "format_version", 2)
    with pytest.raises(ValueError, match=r"format version 2.*Upgrade"):
        round_trip(example(), tmp_path / f"a{suffix}")


def test_a_table_cut_short_is_refused(tmp_path):
    js.write_network(example(), path := tmp_path / "a.csv")
    path.write_bytes(b"".join(path.read_bytes().splitlines(keepends=True)[:4]))
    with pytest.raises(ValueError, match="cut short"):
        js.read_network(path)


def test_labels_that_are_not_literals_become_text_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="written as text"):
        assert round_trip(example([Path("a"), 1, 2]), tmp_path / "a.csv").labels == ("a", 1, 2)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    (path := tmp_path / "a.csv").write_text("old")
    monkeypatch.setattr(writing, "MOST_BYTES", 10)
    with pytest.raises(ValueError, match="limit"):
        js.write_network(example(), path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_what_cannot_be_exported_is_refused(tmp_path):
    for net, name, message in [
        (example(), "a.xlsx", r"\.csv, \.npz or \.mat"),
        (example(), "absent/a.csv", "does not exist"),
        (js.networks.noisy(example(), 0.1), "a.csv", "never repeats"),
        (js.networks.varying(lambda t: t * jnp.ones((2, 2))), "a.csv", "never repeats"),
        (js.networks.two_group(n=10**6), "a.csv", "limit"),
        (example(range(10**4)), "a.mat", r"limit.*\.csv"),
    ]:
        with pytest.raises(ValueError, match=message):
            js.write_network(net, tmp_path / name)
    with pytest.raises(TypeError, match="must be a network"):
        js.write_network(np.eye(3), tmp_path / "a.csv")
    assert not list(tmp_path.iterdir())
