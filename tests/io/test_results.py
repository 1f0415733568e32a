import gc
import json
from pathlib import Path

import h5py
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxsync as js

N, STORED = js.networks, Path(__file__).parents[1] / "stored"


@pytest.mark.parametrize(
    "build",
    [
        lambda: N.two_group(6, 0.1, 2.0, m=2, waveform=N.fourier([1, 0.5])),
        lambda: N.spectral([[1.5, 0.5], [0.2, 1.8]], 3.0, durations=[1, 2]),
        lambda: N.static(nx.grid_2d_graph(8, 8)),
        lambda: N.noisy(N.static(nx.path_graph(["007", "é", 3])), 0.1, seed=5),
        lambda: N.varying(lambda t: jnp.ones((3, 3)) * jnp.sin(t) ** 2, np.pi),
    ],
)
def test_networks_come_back_the_same(build, tmp_path):
    net, times = build(), np.linspace(0, 5, 7)
    js.save(net, tmp_path / "net.nc")
    loaded = js.load(tmp_path / "net.nc")
    assert (repr(loaded), loaded.labels) == (repr(net), net.labels)
    np.testing.assert_array_equal(loaded.adjacency(times), net.adjacency(times))


def test_code_is_never_stored(tmp_path):
    with pytest.raises(ValueError, match="files hold no code"):
        js.save(N.two_group(waveform=lambda angle: jnp.sign(angle - 1)), tmp_path / "net.nc")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("kind", ["sweep", "simulation", "design"])
def test_files_of_format_1_open_and_are_written_again_whole(kind, tmp_path):
    result = js.load(STORED / f"{kind}-format-1.nc")
    js.save(result, tmp_path / "again.nc")
    again, plain = js.load(tmp_path / "again.nc"), xr.load_dataset(tmp_path / "again.nc")
    assert plain.attrs["jaxsync_format"] == 1 and plain.attrs["seed"] == 0
    assert "StuartLandau" in plain.attrs["model"] and "seed" in json.loads(plain.attrs["settings"])
    if kind == "design":
        assert repr(again) == repr(result) and again.verification == result.verification
        found = js.exponent(
            js.models.StuartLandau(), js.read_network(tmp_path / "again.nc"), again.sigma
        )
        assert found.value == pytest.approx(result.gamma) and result.gamma < -0.294
        return
    assert again.identical(result) and result.ok.all()
    if kind == "sweep":
        np.testing.assert_allclose(result.gamma, [-0.1373378076, -0.0854886955], atol=1e-8)
    else:
        assert result.state.shape == (5, 11, 2) and result.sync_error[-1] < result.sync_error[0]


def test_attributes_that_xarray_would_act_on_survive(tmp_path):
    result = js.load(STORED / "simulation-format-1.nc")
    result["time"].attrs["units"] = "seconds since 2020-01-01"
    result["state"].attrs |= {"scale_factor": 2.0, "missing_value": result.state.values[0, 0, 0]}
    result["made"] = np.datetime64("2024-05-01", "ns")
    js.save(result, tmp_path / "run.nc")
    xr.testing.assert_identical(js.load(tmp_path / "run.nc"), result)


def test_a_design_and_a_learned_gate_of_format_2_open():
    evidence = js.load(STORED / "design-format-2.nc").verification
    assert evidence.baseline["name"] == "rotating edges" and evidence.recovery["runs"] == 256
    net = js.load(STORED / "gate-format-2.nc")
    assert net.gate([3.0]) == pytest.approx(4 / (1 + np.exp(1 - 2 * np.tanh(1.5))))


def test_a_saved_network_of_format_1_opens():
    assert repr(js.load(STORED / "network-format-1.nc")) == repr(
        N.noisy(N.two_group(dwell=10), 0.01)
    )


def test_newer_and_damaged_files_get_a_clear_message(tmp_path):
    good, path = (STORED / "sweep-format-1.nc").read_bytes(), tmp_path / "file.nc"
    value = js.load(STORED / "sweep-format-1.nc").gamma.values[0].tobytes()
    for data in (b"", b"text", good[: len(good) // 2], good.replace(value, bytes(8))):
        path.write_bytes(data)
        with pytest.raises(ValueError, match=r"file\.nc is damaged"):
            js.load(path)
    path.write_bytes(good)
    with h5py.File(path, "r+") as file:
        file.attrs["jaxsync_format"] = 3
    with pytest.raises(ValueError, match="newer jaxsync"):
        js.load(path)


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_damaged_attributes_print_no_traceback(tmp_path):
    js.save(N.two_group(5), path := tmp_path / "net.nc")
    data = bytearray(path.read_bytes())
    data[data.index(b"OHDR") + 40] ^= 255  # in the header of the root group
    path.write_bytes(data)
    with pytest.raises(ValueError, match="is damaged"):
        js.load(path)
    gc.collect()


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(path, data):
        path.write_text("half")
        raise OSError("No space left on device")

    js.save(N.two_group(5), tmp_path / "net.nc")
    monkeypatch.setattr(Path, "write_bytes", full)
    with pytest.raises(OSError, match="No space"):
        js.save(N.two_group(7), tmp_path / "net.nc")
    assert js.load(tmp_path / "net.nc").n == 5 and len(list(tmp_path.iterdir())) == 1


def test_files_of_format_2_open_and_are_written_again_whole(tmp_path):
    net, run = (js.load(STORED / f"{kind}-format-2.nc") for kind in ("network", "simulation"))
    assert repr(net) == repr(N.delayed(N.noisy(N.two_group(dwell=10), 0.01), 3, "both"))
    np.testing.assert_allclose(run.state[:, 0, 0], np.exp(1j * run.time), atol=1e-7)
    for result in (net, run):
        js.save(result, tmp_path / "again.nc")
        assert repr(js.load(tmp_path / "again.nc")) == repr(result)
        assert xr.load_dataset(tmp_path / "again.nc").attrs["jaxsync_format"] == 2


def test_every_other_result_comes_back_the_same(tmp_path):
    node, net = js.models.StuartLandau(), N.two_group()
    claim = js.paper.Claim(2, "it holds", "1.5", np.nan, True, "below 2")
    for result in (
        js.msf(node, [2.9, 4.0]),
        js.lyapunov_spectrum(js.models.Henon(), duration=1000),
        js.msf_summary(node),
        js.floquet(node, net, 2.9),
        net.summary(),
        js.load(STORED / "design-format-2.nc").verification,
        js.load(STORED / "sweep-format-1.nc").gamma.assign_attrs(units="1/s"),
        js.paper.Reproduction([claim], [Path("fig2.png")], 1.5),
    ):
        js.save(result, tmp_path / "result.nc")
        again = js.load(tmp_path / "result.nc")
        assert type(again) is type(result) and repr(again) == repr(result)
        fields = (jax.tree.leaves(getattr(r, "__dict__", r)) for r in (again, result))
        if not isinstance(result, xr.DataArray | js.paper.Reproduction):
            np.testing.assert_equal(*(list(map(np.asarray, each)) for each in fields))
    assert js.load(STORED / "estimate-format-2.nc").value.tolist() == pytest.approx(
        [0.038476863, -2.4]
    )


def test_attributes_that_netcdf_lacks_survive(tmp_path):
    result = js.load(STORED / "sweep-format-1.nc")
    own = {"checked": True, "by": None, "setup": {"runs": [1, "two"]}, "kind": "design", "tags": []}
    result = result.assign_attrs(own).assign(gamma=result.gamma.assign_attrs(own))
    js.save(result, tmp_path / "sweep.nc")
    xr.testing.assert_identical(js.load(tmp_path / "sweep.nc"), result)
    with pytest.raises(TypeError, match="Cannot save the attribute"):
        js.save(result.assign_attrs(code=len), tmp_path / "sweep.nc")


def test_tidy_tables(tmp_path):
    def table(result):
        js.save(result, tmp_path / "table.csv")
        return pd.read_csv(tmp_path / "table.csv", comment="#")

    sweep = js.load(STORED / "sweep-format-1.nc")
    found = table(sweep)
    assert found.gamma.tolist() == pytest.approx(sweep.gamma.values, 1e-13) and set(
        found.sigma
    ) == {2.9}
    assert set(found.status) == {"converged"} and set(found.table_version) == {1}
    run = js.load(STORED / "simulation-format-2.nc")
    found = table(run.isel(node=[0, 1]).assign_coords(node=["=1+1", "#é"]))
    assert found.node.tolist()[:2] == ["'=1+1'", "'#é'"]
    states = found.state_real + 1j * found.state_imag
    np.testing.assert_allclose(states, run.state[:, :2].values.ravel(), 1e-13)
    assert table(js.load(STORED / "estimate-format-2.nc")).status.tolist() == ["unstable", "stable"]
