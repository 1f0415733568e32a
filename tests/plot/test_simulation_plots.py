import numpy as np
import pytest
import xarray as xr

import jaxsync as js
from jaxsync.plot.figures import simulation_figure


@pytest.fixture
def runs():
    state = np.random.default_rng(0).normal(size=(3, 5, 4, 2))
    state[2, 3:] = np.nan
    dims = ("seed", "time", "node", "component")
    error = np.sqrt(((state - state.mean(2, keepdims=True)) ** 2).sum(3).mean(2))
    coordinates = {"seed": [7, 8, 9], "time": np.arange(5.0), "node": list("wxyz")}
    return xr.Dataset({"state": (dims, state), "sync_error": (dims[:2], error)}, coordinates)


def test_spacetime_shows_one_component_by_node(runs, ax):
    assert js.plot.spacetime(runs.sel(seed=9), 1, ax) is ax
    drawn = ax.collections[0].get_array().filled(np.nan)
    np.testing.assert_array_equal(drawn, runs.state[2, :, :, 1].T)
    assert ax.yaxis.get_major_formatter()(2, 0) == "y"


@pytest.mark.parametrize("saved", ["sync_error", "state"])
def test_every_seed_is_drawn(runs, ax, saved):
    *lines, failure = js.plot.sync_error(runs[[saved]], ax).lines
    np.testing.assert_allclose([line.get_ydata() for line in lines], runs.sync_error)
    assert failure.get_xdata().tolist() == [3] and ax.get_yscale() == "log"


@pytest.mark.filterwarnings("error")
def test_exact_synchrony_is_stated(runs, ax):
    js.plot.sync_error(0 * runs.sel(seed=7), ax).figure.draw_without_rendering()
    assert "exactly" in ax.texts[0].get_text()


def test_the_whole_figure_follows_what_was_saved(runs):
    above, below, _ = simulation_figure(runs).axes
    assert (above.get_title(), below.get_title()) == ("seed 7", "all 3 seeds")
    assert len(simulation_figure(runs[["sync_error"]].sel(seed=7)).axes) == 1


def test_bad_input(runs):
    with pytest.raises(ValueError, match=r"sel\(seed=7\)"):
        js.plot.spacetime(runs)
    with pytest.raises(ValueError, match="from 0 to 1"):
        js.plot.spacetime(runs.sel(seed=7), 2)
    with pytest.raises(ValueError, match="in save"):
        js.plot.spacetime(runs[["sync_error"]])
    with pytest.raises(ValueError, match=r"jaxsync\.simulate"):
        js.plot.sync_error(xr.Dataset({"gamma": 1.0}))


def test_a_divergence_does_not_take_up_the_colour_scale(runs, ax):
    runs.state[2, 2] *= 1e12
    low, high = js.plot.spacetime(runs.sel(seed=9), 0, ax).collections[0].get_clim()
    assert (low, high) == (runs.state[2, :2, :, 0].min(), runs.state[2, :2, :, 0].max())
