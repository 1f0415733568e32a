import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import jaxsync as js
from jaxsync.plot.canvas import is_geometric
from jaxsync.plot.figures import save_figure, sweep_figure


def grid(**axes):
    """A sweep in which Γ is the first coordinate less the sum of the others."""
    coordinates = {name: np.asarray(values, float) for name, values in axes.items()}
    first, *others = np.ix_(*coordinates.values())
    gamma, dims = first - sum(others), tuple(axes)
    variables = {"gamma": gamma, "error": 0 * gamma + 0.01, "ok": gamma == gamma}
    return xr.Dataset({name: (dims, v) for name, v in variables.items()}, coordinates)


def labelled(ax):
    handles, texts = ax.get_legend_handles_labels()
    return dict(zip(texts, handles, strict=True))


def test_map_sorts_its_cells_and_draws_the_zero_line(ax):
    data = grid(sigma=[3, 1, 2, 4, 2], omega=[2.5, 1.5, 3.5])
    assert js.plot.stability_map(data, ax) is ax
    mesh, contour = ax.collections
    np.testing.assert_allclose(mesh.get_array(), np.arange(1, 5) - np.c_[[1.5, 2.5, 3.5]])
    np.testing.assert_allclose(mesh.get_coordinates()[0, :, 0], np.arange(5) + 0.5)
    across, up = contour.get_paths()[0].vertices.T
    np.testing.assert_allclose(across, up)
    assert (up.min(), up.max()) == (1.5, 3.5)
    assert mesh.norm(0.0) == 0.5
    assert (ax.get_xscale(), ax.get_yscale()) == ("linear", "linear")


def test_map_of_one_sign_keeps_zero_in_the_middle(ax):
    js.plot.stability_map(grid(sigma=[1, 2], omega=np.geomspace(5, 500, 4)), ax)
    (mesh,) = ax.collections
    assert mesh.norm(0.0) == 0.5 and mesh.norm(mesh.get_array()).max() < 0.5
    assert ax.get_yscale() == "log"


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (np.geomspace(1, 2, 50), True),
        ([0.1, 0.2, 0.5, 1, 2, 5, 10], True),
        (np.linspace(0.01, 40, 50), False),
        ([0, 1, 10, 100], False),
        ([2.8, 2.9, 3.3], False),
    ],
)
def test_geometric_values_are_recognised(values, expected):
    assert is_geometric(np.array(values)) == expected


def test_map_tells_failed_from_unsure_and_from_superstable(ax):
    data = grid(sigma=[1, 2, 3], omega=[1, 2, 3])
    data.gamma[0, 1], data.ok[0, 1], data.ok[2, 0] = np.nan, False, False
    data.gamma[1, 1] = -np.inf
    js.plot.stability_map(data, ax)
    marks = labelled(ax)
    assert marks["failed (1)"].get_offsets().tolist() == [[1, 2]]
    assert marks["tolerance not met (1)"].get_offsets().tolist() == [[3, 1]]
    assert np.argwhere(ax.collections[0].get_array().mask).tolist() == [[1, 0]]


def test_a_huge_map_is_sampled_without_losing_a_failure():
    data = grid(sigma=np.arange(2000), omega=np.arange(2000))
    data.gamma[1234, 7] = np.nan
    ax = sweep_figure(data).axes[0]
    assert ax.collections[0].get_array().size < 500_000
    assert labelled(ax)["failed (1)"].get_offsets().tolist() == [[1234, 7]]


def test_curves_run_along_the_longer_dimension(ax):
    data = grid(activity=[0.2, 0.1], omega=[100, 1, 10])
    data.gamma[0, 0] = np.nan
    lines = labelled(js.plot.curves(data, ax))
    np.testing.assert_allclose(lines["$A$ = 0.1"].get_data(), [[1, 10, 100], [-0.9, -9.9, -99.9]])
    assert lines["failed"].get_xdata().tolist() == [100]
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(-0.89)
    assert ax.get_xscale() == "log"


def test_a_long_curve_keeps_a_spike(ax):
    data = grid(sigma=np.linspace(0, 1, 1_000_003))
    data.gamma[777_777] = -5
    drawn = js.plot.curves(data, ax).lines[0].get_ydata()
    assert len(drawn) < 10_000 and (drawn.min(), drawn[-1]) == (-5, 1)


@pytest.mark.parametrize(
    ("shape", "panels"),
    [((1, 1), 1), ((5,), 1), ((5, 1, 2), 1), ((8, 7), 2), ((2, 4, 5), 3), ((4, 5, 2, 2), 5)],
)
def test_any_shape_makes_a_figure(shape, panels):
    data = grid(**{name: np.arange(size) for name, size in zip("abcd", shape, strict=False)})
    assert len(sweep_figure(data).axes) == panels


def test_a_single_value_is_written_out():
    ax = sweep_figure(grid(sigma=[0.25]).isel(sigma=0)).axes[0]
    assert "0.250" in ax.get_xticklabels()[0].get_text() and "0.25" in ax.get_title()


def test_panels_name_their_slices_and_share_a_scale():
    figure = sweep_figure(grid(a=np.arange(12), n=np.arange(11)[::-1], b=np.arange(13)))
    assert figure.get_suptitle() == "6 of 11 slices over $n$"
    for ax, n in zip(figure.axes[:6], range(0, 11, 2), strict=True):
        assert ax.get_title() == f"$n$ = {n}" and ax.collections[0].get_array()[0, 0] == -n
        assert ax.collections[0].get_clim() == (-22, 11)


@pytest.mark.parametrize(
    ("function", "data", "error", "cure"),
    [
        ("stability_map", grid(a=[1, 2]), ValueError, "Use curves"),
        ("stability_map", grid(a=[1, 2], b=[1, 2], c=[1, 2]), ValueError, "sweep.sel"),
        ("stability_map", np.eye(2), TypeError, "jaxsync.sweep"),
        ("curves", grid(a=range(20), b=range(20)), ValueError, "stability_map"),
        ("curves", xr.Dataset(), ValueError, "no variable gamma"),
        ("curves", grid(a=[]), ValueError, "empty"),
    ],
)
def test_bad_sweeps(function, data, error, cure):
    with pytest.raises(error, match=cure):
        getattr(js.plot, function)(data)


def test_bad_axes():
    with pytest.raises(TypeError, match="one matplotlib Axes"):
        js.plot.curves(grid(a=[1, 2]), Figure())


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(target, **options):
        target.write_text("half")
        raise OSError("No space left on device")

    figure, path = Figure((1, 1)), tmp_path / "a.PNG"
    old = save_figure(figure, path).read_bytes()
    assert old.startswith(b"\x89PNG")
    with pytest.raises(ValueError, match=r"\.png, \.pdf or \.svg"):
        save_figure(figure, tmp_path / "a.nc")
    figure.text(0, 0, r"$\nonsense$")
    with pytest.raises(ValueError, match="nonsense"):
        save_figure(figure, path)
    monkeypatch.setattr(figure, "savefig", full)
    with pytest.raises(OSError, match="No space"):
        save_figure(figure, path)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == old


def test_a_curve_shows_a_sign_that_is_tiny_beside_the_other():
    def scale(gamma):
        return js.plot.curves(
            xr.Dataset({"gamma": ("sigma", gamma)}, {"sigma": [1, 2]})
        ).get_yscale()

    assert (scale([0.05, -1e-5]), scale([0.05, -0.01])) == ("symlog", "linear")


def test_whole_figures_need_no_pyplot_and_change_no_settings(tmp_path):
    script = """
import sys, matplotlib, xarray
before = repr(dict.items(matplotlib.rcParams))
from jaxsync.plot.figures import save_figure, sweep_figure
save_figure(sweep_figure(xarray.Dataset({"gamma": ("sigma", [1.0, -1.0])})), sys.argv[1])
assert "matplotlib.pyplot" not in sys.modules
assert before == repr(dict.items(matplotlib.rcParams))
"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "a.png"], check=True)
