import numpy as np
import pytest

import jaxsync as js

PAIR = np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0.0]])
ZERO_DRIVES_TWO = np.array([[0, 0, 0], [0, 0, 0], [1, 0, 0.0]])


def rows(ax):
    return [text.get_text() for text in ax.get_yticklabels()]


def test_two_groups_follow_their_sines(ax):
    assert js.plot.schedule(js.networks.two_group(10, 0.1, omega=2, m=3), ax) is ax
    for line, gain in zip(ax.lines, (0.3, -0.15), strict=False):
        time, value = line.get_data()
        np.testing.assert_allclose(value, 1 + gain * np.sin(2 * time))
    assert time[-1] == pytest.approx(np.pi)
    assert ax.lines[1].get_label() == r"$\lambda_{5}$ to $\lambda_{10}$"


def test_equal_schedules_are_drawn_once_with_exact_switches(ax):
    net = js.networks.spectral([[2, 0.5, 0.5], [0, 1.5, 1.5]], np.pi / 2, durations=[1, 3])
    lines, texts = js.plot.schedule(net, ax).get_legend_handles_labels()
    assert texts == [r"$\lambda_{2}$", r"$\lambda_{3}$, $\lambda_{4}$"]
    np.testing.assert_allclose(lines[0].get_data(), [[0, 1, 1, 4], [2, 2, 0, 0]])


def test_directed_weights(ax):
    js.plot.schedule(js.networks.switching([PAIR, -2 * ZERO_DRIVES_TWO], [1, 3]), ax)
    mesh = ax.collections[0]
    assert rows(ax) == ["0→1", "0→2", "1→0"]
    assert mesh.get_array().tolist() == [[1, 0], [0, -2], [1, 0]]
    assert mesh.get_coordinates()[0, :, 0].tolist() == [0, 1, 4] and mesh.norm(0) == 0.5


def test_a_brief_contact_in_a_long_record_stays_visible(ax):
    stack = np.zeros((6000, 3, 3))
    stack[3005] = 2 * PAIR
    table = js.plot.schedule(js.networks.switching(stack, 1), ax).collections[0].get_array()
    assert rows(ax) == ["0–1"] and table.shape == (1, 600)
    assert table[0, 300] == table.sum() == 2


def test_only_the_strongest_of_very_many_edges(ax):
    weights = np.arange(1600.0).reshape(40, 40) * (1 - np.eye(40))
    table = js.plot.schedule(js.networks.static(weights), ax).collections[0].get_array()
    np.testing.assert_array_equal(np.sort(table, None), np.sort(weights, None)[-1000:])
    assert "1,000 of 1,560" in ax.get_ylabel()


def test_an_aperiodic_network_needs_its_times(ax):
    net = js.networks.varying(lambda t: PAIR * t)
    with pytest.raises(ValueError, match="t_end"):
        js.plot.schedule(net)
    with pytest.raises(ValueError, match="times="):
        js.plot.snapshots(net)
    table = js.plot.schedule(net, ax, t_end=4).collections[0].get_array()
    np.testing.assert_allclose(table[0], np.arange(0.005, 4, 0.01))


def test_drawings_show_weight_sign_and_direction(ax):
    net = js.networks.switching([PAIR, -2 * ZERO_DRIVES_TWO], [1, 3])
    assert js.plot.snapshots(net, ax=ax) is ax
    lines, heads, nodes = ax.collections
    places = nodes.get_offsets().reshape(2, 3, 2)
    mutual, driven = lines.get_segments()
    np.testing.assert_allclose(mutual, places[0, [0, 1]])
    np.testing.assert_allclose(driven, places[1, [0, 2]], atol=0.04)
    assert lines.get_linewidths()[1] == 2 * lines.get_linewidths()[0]
    assert [dashes is None for _, dashes in lines.get_linestyles()] == [True, False]
    (head,) = heads.get_paths()
    assert np.linalg.norm(head.vertices[:3] - places[1, 2], axis=1).argmin() == 0


@pytest.mark.parametrize(("time", "edges"), [(0.3, 1), (0.1 + 0.2, 1), (0.29, 0), (-0.1, 0)])
def test_a_drawing_at_a_switch_shows_what_follows(ax, time, edges):
    js.plot.snapshots(js.networks.switching([PAIR, 0 * PAIR], [0.1, 0.2]), time, ax)
    assert len(ax.collections) - 1 == edges


def test_no_edges_and_bad_input(ax):
    empty = js.networks.static(np.zeros((3, 3)))
    assert js.plot.schedule(empty, ax).texts[0].get_text() == "no edges"
    with pytest.raises(ValueError, match="1 to 12 times"):
        js.plot.snapshots(empty, np.arange(50))
    with pytest.raises(TypeError, match=r"networks\.static"):
        js.plot.schedule(PAIR)
