import numpy as np
import pytest

import jaxsync as js
from jaxsync.plot.figures import msf_figure

MODEL = js.models.StuartLandau()
ZERO = 2.9245283019


def estimate(value, error, statistical=False):
    value = np.asarray(value, float)
    return js.Estimate(value, error + 0 * value, np.zeros(value.shape, int), "", None, statistical)


def stable(ax):
    return [(patch.get_x(), patch.get_x() + patch.get_width()) for patch in ax.patches]


@pytest.mark.parametrize("summarized", [False, True])
def test_the_default_curve_is_the_closed_form(ax, summarized):
    assert js.plot.msf(js.msf_summary(MODEL) if summarized else MODEL, ax=ax) is ax
    alpha, value = ax.lines[0].get_data()
    root = np.emath.sqrt(1 + 14.4 * alpha - 3.24 * alpha**2).real
    np.testing.assert_allclose(value, root - alpha - 1, atol=1e-9)
    np.testing.assert_allclose(stable(ax), [(ZERO, alpha[-1])], atol=1e-4)
    np.testing.assert_allclose(ax.lines[-1].get_xdata(), [ZERO])
    assert alpha[-1] == pytest.approx(2 * ZERO, rel=0.01)


def test_only_what_is_stable_beyond_its_error_is_shaded(ax):
    values = estimate([1, -1, 1, -0.1, 1, np.nan], 0.1, statistical=True)
    js.plot.msf(None, [2, 1, 0, 3, 4, 5], ax, estimate=values)
    np.testing.assert_allclose(stable(ax), [(0.6, 1.4)])
    assert set(ax.get_legend_handles_labels()[1]) == {"stable", "failed"}


def test_a_pole_neither_splits_the_stable_part_nor_flattens_the_curve(ax):
    alpha = np.linspace(0, 4, 401)
    value = np.log(abs(alpha - 2) + 1e-16)
    js.plot.msf(None, alpha, ax, estimate=estimate(value, np.where(alpha == 2, np.inf, 0)))
    np.testing.assert_allclose(stable(ax), [(1, 3)])
    assert ax.get_ylim()[0] > -6


def test_the_plane_has_the_real_part_across(ax):
    real, imag = np.linspace(-1, 3, 9), np.linspace(-1, 1, 5)
    js.plot.msf_plane(js.models.Linear(0.75), real, imag, ax)
    np.testing.assert_allclose(ax.collections[0].get_array(), np.tile(0.75 - real, (5, 1)))
    across, up = ax.collections[1].get_paths()[0].vertices.T
    np.testing.assert_allclose(across, 0.75)
    assert (up.min(), up.max()) == (-1, 1)


def test_the_whole_figure_takes_a_point_a_line_or_a_plane():
    assert msf_figure(2.0, estimate(-1, 0.1)).axes[0].lines[0].get_xydata().tolist() == [[2, -1]]
    line = msf_figure([0, 4], estimate([1, -1], 0), js.msf_summary(MODEL)).axes[0]
    np.testing.assert_allclose(line.lines[-1].get_xdata(), [ZERO])
    alpha = np.arange(3) + 1j * np.c_[[0, 1]]
    plane = msf_figure(alpha, estimate(alpha.imag, 0)).axes[0]
    np.testing.assert_array_equal(plane.collections[0].get_array(), alpha.imag)


def test_bad_input():
    with pytest.raises(TypeError, match="msf_plane"):
        js.plot.msf(MODEL, [1j, 2j])
    with pytest.raises(ValueError, match="give alpha"):
        js.plot.msf(MODEL, estimate=estimate([1], 0))
    with pytest.raises(ValueError, match=r"shape \(3, 2\)"):
        js.plot.msf_plane(MODEL, [0, 1], [0, 1, 2], estimate=estimate(np.ones((2, 3)), 0))
    with pytest.raises(TypeError, match=r"result of jaxsync\.msf"):
        js.plot.msf(MODEL, [1], estimate=[0.5])
    with pytest.raises(TypeError, match="model must be"):
        js.plot.msf("StuartLandau")
