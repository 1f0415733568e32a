"""Stacks of matrices and lists of graphs."""

import gzip
import io

import h5py
import networkx as nx
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import jaxsync as js

STACK = np.random.default_rng(0).uniform(1, 2, (4, 3, 3)) * (1 - np.eye(3))


def save(path, **arrays):
    if path.suffix == ".npy":
        np.save(path, *arrays.values())
    elif path.suffix == ".npz":
        np.savez(path, **arrays)
    else:
        scipy.io.savemat(path, arrays)
    return path


def weights(net):
    return np.asarray(net.waveform.values)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_array])
def test_a_struct_that_is_alone_in_its_file_gives_its_fields(tmp_path, form):
    path, matrix = tmp_path / "problem.mat", np.roll(np.diag([1.0, 2, 3]), 1, 0)
    struct = {"title": "a ring", "A": form(matrix), "id": 7, "aux": {"notes": "none"}}
    net = js.read_network(save(path, Problem=struct))
    np.testing.assert_array_equal(net.laplacian(0.0), np.diag(matrix.sum(1)) - matrix)
    assert js.read_network(save(path, B=np.ones((4, 4)), Problem=struct)).n == 4
    with pytest.raises(ValueError, match=r"fields title, A, id, aux.*'-struct'"):
        js.read_network(path, variable="Problem")


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat"])
@pytest.mark.parametrize("axis", [0, 2])
def test_the_shape_shows_the_time_axis_unless_it_is_a_cube(tmp_path, suffix, axis):
    path = tmp_path / f"stack{suffix}"
    net = js.read_network(save(path, A=np.moveaxis(STACK, 0, axis)))
    np.testing.assert_array_equal(weights(net), STACK)
    assert net.period == 4 and net.summary().notes["time axis"].startswith(str(axis))
    save(path, A=np.moveaxis(STACK[:3], 0, axis))
    with pytest.raises(ValueError, match=r"ambiguous.*time_axis=0 \(--time-axis 0\)"):
        js.read_network(path)
    np.testing.assert_array_equal(weights(js.read_network(path, time_axis=axis)), STACK[:3])


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_durations_labels_and_other_variables(tmp_path, suffix):
    path = save(tmp_path / f"a{suffix}", A=STACK, durations=[1, 2, 3, 4], labels=["a", "bb", "c"])
    net = js.read_network(path, time_unit=2)
    assert (net.period, net.labels) == (5, ("a", "bb", "c"))
    save(path, A=STACK, B=2 * STACK)
    with pytest.raises(ValueError, match=r"ambiguous.*--variable"):
        js.read_network(path)
    np.testing.assert_array_equal(weights(js.read_network(path, variable="B")), 2 * STACK)


def test_other_containers(tmp_path):
    cells = np.empty(4, object)
    cells[:] = [scipy.sparse.csc_array(matrix) for matrix in STACK]
    save(tmp_path / "cells.mat", A=cells)
    plain = save(tmp_path / "a.npy", A=STACK)
    (tmp_path / "a.npy.gz").write_bytes(gzip.compress(plain.read_bytes()))
    with h5py.File(tmp_path / "hdf5.mat", "w", userblock_size=512) as file:
        file["A"] = np.moveaxis(STACK, 0, 2).T
    with (tmp_path / "hdf5.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    for name in ("cells.mat", "a.npy.gz", "hdf5.mat"):
        np.testing.assert_array_equal(weights(js.read_network(tmp_path / name)), STACK)
    scipy.sparse.save_npz(tmp_path / "sparse.npz", cells[0])
    for source in (tmp_path / "sparse.npz", STACK[0]):
        np.testing.assert_array_equal(weights(js.read_network(source)), STACK[:1])


def test_an_array_of_rows_is_a_list():
    rows = np.array([[0, 5, 6], [20, 6, 7], [60, 5, 7], [80, 5, 6]])
    assert js.read_network(rows, "t i j").labels == (5, 6, 7)


def test_the_diagonal_is_dropped_and_counted():
    net = js.read_network(STACK + np.eye(3), window=20, time_unit=10)
    np.testing.assert_array_equal(weights(net), STACK)
    assert (net.period, net.summary().notes["self-loops"]) == (8, "12, dropped")


def test_graphs_are_matched_by_name():
    graphs = [nx.DiGraph([("a", "b", {"weight": 2})]), nx.DiGraph(), nx.Graph(["cb", "cc"])]
    net = js.read_network(graphs)
    assert (net.labels, net.period) == (("a", "b", "c"), 3)
    assert net.summary().notes["self-loops"] == "1, dropped"
    np.testing.assert_array_equal(weights(net)[0], [[0, 0, 0], [2, 0, 0], [0, 0, 0]])
    np.testing.assert_array_equal(weights(net)[2], [[0, 0, 0], [0, 0, 1], [0, 1, 0]])


@pytest.mark.parametrize(
    "array, keywords, message",
    [
        (np.ones((2, 3, 4)), {}, "shape"),
        (np.ones(4), {}, "shape"),
        (STACK, {"time_axis": 2}, "shape"),
        (STACK * 1j, {}, "real numbers"),
        (STACK * np.nan, {}, r"snapshot 0 has nan at \[0, 1\]"),
        (STACK.astype(object), {}, "pickle"),
        (STACK, {"directed": False}, "not symmetric"),
        (STACK, {"columns": "t i j"}, "does not apply"),
    ],
)
def test_bad_stacks_name_their_cause(tmp_path, array, keywords, message):
    with pytest.raises(ValueError, match=message):
        js.read_network(save(tmp_path / "a.npy", A=array), **keywords)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat"])
def test_a_file_cut_short_is_called_damaged(tmp_path, suffix):
    path = save(tmp_path / f"a{suffix}", A=STACK)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match="damaged"):
        js.read_network(path)


def test_a_huge_stack_is_refused_by_its_header(tmp_path):
    header = io.BytesIO()
    shape = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 1000, 1000)}
    np.lib.format.write_array_header_1_0(header, shape)
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with pytest.raises(ValueError, match=r"limit.*list of contacts"):
        js.read_network(tmp_path / "a.npy")
