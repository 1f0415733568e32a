"""Whatever numbers an optimiser comes up with, the network must keep the limits of its space."""

import equinox as eqx
import networkx as nx
import numpy as np
import pytest

import jaxsync as js
from jaxsync.design.family import Point
from jaxsync.design.search import point_near
from jaxsync.design.space import merged
from jaxsync.design.starts import best_connected

D, N = js.design, 6
BASIS = np.linalg.qr(
    np.column_stack([np.ones(N), np.random.default_rng(0).normal(size=(N, N - 1))])
)[0]
SPACES = [
    D.TwoGroup(N, max_activity=0.1, min_dwell=0.4),
    D.TwoGroup(N, nonnegative=False, harmonics=3),
    D.Spectral(N, max_weight=0.4, segments=5),
    D.Spectral(N, basis=BASIS, harmonics=2),
    D.Spectral(N, None, nonnegative=False, max_weight=0.5, period_bounds=(2, 3)),
    D.Edges(graph=nx.cycle_graph(N), max_weight=1.0, harmonics=4),
    D.Edges(N, directed=True, max_weight=0.7, min_dwell=0.5),
]
decode = eqx.filter_jit(lambda family, point: (family.waveform(point), family.timing.period(point)))


def network(space, family, point):
    waveform, period = decode(family, point)
    return space.network(family, merged(waveform), float(period))


@pytest.mark.parametrize("space", SPACES, ids=lambda space: type(space).__name__)
def test_every_point_keeps_the_limits(space):
    family, rng = space.family(space._timing(False, False, 0.1)), np.random.default_rng(0)
    count, directions = family.timing.segments, len(space.static(family))
    point = Point(
        6 * rng.normal(size=(count, directions)), 3 * rng.normal(size=count), np.array(9.0)
    )
    net = network(space, family, point)
    stack = np.asarray(net.adjacency(rng.uniform(0, 7, 2000)))
    np.testing.assert_allclose(stack.sum((1, 2)), N - 1, atol=1e-12)
    assert stack.min() >= (-1e-14 if getattr(space, "nonnegative", True) else -np.inf)
    assert np.abs(stack).max() <= (space.max_weight or np.inf) + 1e-14
    eigenvalues = np.linalg.eigvals(stack.sum(2)[:, :, None] * np.eye(N) - stack).real
    assert eigenvalues.min() > -1e-7
    assert net.period == pytest.approx(2 * np.pi if space.omega else 3, rel=1e-3)
    assert space.omega or net.period <= 3 + 1e-14
    if space.harmonics:
        assert (
            np.abs(np.fft.rfft(net.snapshots(64)[0], axis=0)[space.harmonics + 1 :]).max() < 1e-12
        )
    else:
        durations = net.snapshots()[1]
        assert durations.min() >= (space.min_dwell or 0) - 1e-14 and len(durations) <= (
            space.segments or 99
        )
    if getattr(space, "max_activity", None):
        assert np.sort(eigenvalues)[:, -1].max() <= 1 + 0.1 * 5 / 2 + 1e-14
    if getattr(space, "graph", None):
        assert not stack[:, nx.to_numpy_array(nx.cycle_graph(N)) == 0].any()


@pytest.mark.parametrize("space", [D.TwoGroup(N), D.Spectral(N), D.Edges(N)])
def test_a_warm_start_in_the_space_is_reproduced_exactly(space):
    net = js.networks.two_group(N, 0.1, waveform=js.networks.samples([1, -0.5, 0.2], [1, 2.3, 0.7]))
    family, times = space.family(space._timing(False, False, 0.1)), np.linspace(0.01, 6.2, 50)
    found = network(space, family, point_near(space, family, net))
    np.testing.assert_allclose(found.adjacency(times), net.adjacency(times), atol=1e-12)


def test_the_best_static_weights_on_a_path_are_a_parabola():
    shares, k = (
        best_connected(N, np.column_stack([np.arange(1, N), np.arange(N - 1)]), None),
        np.arange(1, N),
    )
    np.testing.assert_allclose(shares, k * (N - k) / (k * (N - k)).sum(), atol=2e-3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: D.Edges(graph=nx.Graph([(0, 1), (2, 3)])), "disconnected"),
        (lambda: D.Edges(graph=nx.DiGraph([(0, 1), (2, 1)]), directed=True), "disconnected"),
        (lambda: D.Edges(graph=nx.DiGraph([(0, 1), (1, 2)])), "directed=True"),
        (lambda: D.Edges(n=5, graph=nx.path_graph(4)), "graph has 4 nodes"),
        (lambda: D.Edges(graph=nx.path_graph(4), max_weight=0.4), "at least 0.5"),
        (lambda: D.Spectral(max_weight=0.05), "cannot hold the budget"),
        (lambda: D.TwoGroup(min_dwell=4), "do not fit"),
        (lambda: D.TwoGroup(harmonics=2, segments=4), "no segments"),
        (lambda: D.TwoGroup(period_bounds=(1, 2)), "omega=None"),
        (lambda: D.TwoGroup(omega=0), "greater than 0"),
        (lambda: D.Edges(n=1000), "at most 300"),
        (lambda: js.optimize(js.models.StuartLandau(), D.TwoGroup(), -1), "positive"),
    ],
)
def test_limits_that_cannot_be_met_are_refused_at_once(build, message):
    with pytest.raises(ValueError, match=message):
        build()
