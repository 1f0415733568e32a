import dataclasses

import jax
import networkx as nx
import numpy as np
import optax
import pytest
import references as ref
from scipy.special import lambertw

import jaxsync as js
from jaxsync.design import basins, schedules, search
from jaxsync.design.transit import Filter

D, M = js.design, js.models


def by_scipy(design, node=None, sigma=None):
    return ref.switching_exponent(*design.network.snapshots(), sigma or design.sigma, node)


@pytest.mark.parametrize(
    ("space", "target"),
    [
        (D.TwoGroup(), -1.66),
        (D.TwoGroup(omega=5.0, nonnegative=False), -3.899),
    ],
)
def test_known_designs_are_reached(landau, space, target):
    design = js.optimize(landau, space, 2.9, seed=11)
    evidence = design.verification
    assert design.gamma <= target and design.gamma == pytest.approx(by_scipy(design), abs=1e-6)
    assert evidence.agrees and evidence.constraints["budget_error"] < 1e-13
    assert evidence.static == pytest.approx(0.0384768630) and design.gamma < evidence.sine < 0
    assert evidence.bound == pytest.approx(-3.9) and design.optimal == (target < -3)
    assert evidence.recovery["share"] == 1 and design.gamma <= evidence.baseline["gamma"]
    assert len(design.network.snapshots()[1]) <= 6 and design.beats_static


def test_the_same_seed_gives_the_same_design_and_spectral_is_no_worse(landau):
    quick = {"sigma": 2.9, "seed": 3, "steps": 30, "starts": 2, "kick": 0}
    first, second = (js.optimize(landau, D.TwoGroup(4), **quick) for _ in range(2))
    np.testing.assert_array_equal(first.network.snapshots()[0], second.network.snapshots()[0])
    assert js.optimize(landau, D.Spectral(4), **quick).gamma <= first.gamma + 1e-12


def test_the_least_budget_recovers_at_every_switch_unless_the_linear_optimum_is_asked_for(landau):
    bare = js.minimize_budget(landau, D.TwoGroup(omega=None, period_bounds=(20, 50)), kick=0)
    assert bare.sigma <= 2.16 and -0.0101 < bare.gamma <= -0.01
    assert bare.verification.amplification > 1e6 and "runs fail" in bare.verdict
    design = js.minimize_budget(landau, D.TwoGroup())
    stack, durations = map(np.asarray, design.network.snapshots())
    assert 2.2 < design.sigma <= 2.4
    starts = 1 + 1e-3 * np.random.default_rng(0).normal(size=(20, 11, 2)) @ [1, 1j]
    for k in range(len(durations)):
        turned = np.roll(stack, -k, 0), np.roll(durations, -k)
        assert ref.recovered_share(*turned, design.sigma, starts, 150) >= 0.85


def test_a_mean_budget_needs_about_a_peak_less_and_no_specks(landau, tmp_path):
    space, quick = {"n": 4, "omega": None, "segments": 8}, {"steps": 100, "starts": 2, "kick": 0}
    design = js.minimize_budget(landau, D.Edges(**space, budget="mean", peak=3), **quick)
    stack, durations = map(np.asarray, design.network.snapshots())
    spent = stack.sum((1, 2)) / 3
    # One edge with the whole budget has the eigenvalue 3, and is unstable below α = 2.92.
    assert design.sigma < 1.1 * 2.92 / 9 and -0.0101 < by_scipy(design) <= -0.01
    assert spent.max() <= 3 + 1e-12 and np.average(spent, weights=durations) == pytest.approx(1)
    assert not ((stack > 0) & (stack < 0.01)).any() and design.verification.agrees
    assert design.verification.bound == pytest.approx(-1 - design.sigma)
    js.save(design, tmp_path / "design.nc")
    assert js.load(tmp_path / "design.nc").verification == design.verification


def test_a_design_for_the_basin_of_a_ring_leaves_no_waves():
    """On the static ring a fifth of the runs end as waves, whatever σ is."""
    model, ring = M.Kuramoto(), nx.cycle_graph(8)
    options = {"kick": "attractor", "t_end": 100.0, "steps": 10}
    design = js.optimize(model, D.Edges(graph=ring, omega=None, segments=8), 3.0, **options)
    assert design.verification.recovery["share"] >= 0.95
    assert js.basin_stability(model, design.network, 3.0, t_end=100, runs=256, seed=5).value >= 0.93
    assert js.basin_stability(model, js.networks.static(ring), 3.0, t_end=100, runs=256).value < 0.9


def test_a_simple_schedule_wins_if_the_search_for_a_basin_finds_only_worse(monkeypatch):
    def feeble(planner, *_):
        return dataclasses.replace(planner.judge.linear(planner.static()), gamma=-0.01)

    monkeypatch.setattr(schedules.SchedulePlanner, "leader", feeble)
    monkeypatch.setattr(schedules.SchedulePlanner, "subspaces", lambda _: [])
    monkeypatch.setattr(basins.Widening, "_descended", lambda *_: [])
    monkeypatch.setattr(basins.Widening, "_conclude", lambda *_: None)
    space = D.Edges(graph=nx.cycle_graph(8), omega=None, segments=8)
    design = js.optimize(M.Kuramoto(), space, 3.0, kick="attractor", t_end=100.0)
    assert design.gamma == pytest.approx(design.verification.baseline["gamma"])
    assert design.verification.recovery["share"] >= 0.95


def test_a_learned_gate_spends_its_budget_and_is_saved(tmp_path):
    """With Λ(α) = ln|1 − α| + ln 2, all of σ = 0.3 is best spent at the peak, where α = 0.9."""
    model = M.Logistic()
    design = js.optimize(model, D.Feedback(4, peak=3), 0.3, steps=100, starts=2, kick=0)
    evidence = design.verification
    assert design.gamma == pytest.approx(np.log(2) + np.log(0.1) / 3, abs=0.02)
    assert design.gamma < 0 < evidence.static and evidence.agrees
    assert evidence.constraints["mean_gate"] == pytest.approx(1, abs=0.01)
    js.save(design, tmp_path / "design.nc")
    net = js.load(tmp_path / "design.nc").network
    values = jax.vmap(net.gate)(np.sin(np.pi / 2 * (np.arange(9999) + 0.5) / 9999)[:, None] ** 2)
    assert values.min() >= 0 and values.max() <= 3 and values.mean() == pytest.approx(1, abs=0.01)
    assert js.exponent(model, net, 0.3).value == design.gamma


def test_edges_on_a_graph_for_the_worst_of_several_cases(landau):
    graph = nx.relabel_nodes(nx.cycle_graph(5), dict(enumerate("abcde")))
    models, sigmas = [landau, M.StuartLandau(c2=3.0)], [1.2, 1.5]
    noisy = optax.chain(optax.add_noise(1e-12, 0.5, jax.random.key(0)), optax.rmsprop(0.05))
    options = {"steps": 60, "starts": 2, "max_amplification": 8.0, "optimizer": noisy, "kick": 0}
    design = js.optimize(models, D.Edges(graph=graph, segments=5), sigmas, **options)
    each = [by_scipy(design, ref.stuart_landau(c2=c2), sigma) for c2 in (4, 3) for sigma in sigmas]
    np.testing.assert_allclose(design.cases[:, 2], each, atol=1e-8)
    assert (
        design.gamma == pytest.approx(max(each)) and design.gamma < 0 < design.verification.static
    )
    assert design.network.labels == tuple("abcde") and design.verification.amplification <= 8
    assert design.verification.constraints["weight_off_graph"] == 0


def test_a_map_gets_the_square_wave_which_is_provably_optimal():
    design = js.optimize(
        M.Bernoulli(), D.TwoGroup(omega=np.pi / 10, max_activity=0.15), 0.5, kick=0
    )
    stack, durations = map(np.asarray, design.network.snapshots())
    np.testing.assert_allclose(np.abs(11 * stack[:, 10, 0] - 1), 0.3)
    np.testing.assert_allclose(durations, np.round(durations))
    assert (
        design.gamma == pytest.approx(np.log(0.7 * 1.3) / 2)
        and "globally optimal" in design.verdict
    )
    assert design.verification.amplification == pytest.approx(1.3**10)


def test_where_nothing_beats_the_static_network_it_says_so():
    design = js.optimize(M.Linear(np.eye(2)), D.TwoGroup(4), 2.0, steps=30, starts=2)
    assert design.gamma == pytest.approx(-1) and design.optimal
    assert not design.beats_static and "nothing found beats the static network" in repr(design)


def test_a_chaotic_node_is_judged_on_an_orbit_that_the_search_never_saw():
    model = M.Henon()
    design = js.optimize(
        model, D.TwoGroup(5, np.pi / 2, max_activity=0.2), 0.35, steps=40, starts=2, kick=0
    )
    assert design.gamma == pytest.approx(
        0.41922 + np.log(0.51 * 0.79) / 2, abs=4 * design.error + 1e-3
    )
    assert design.gamma == js.exponent(model, design.network, 0.35).value
    assert design.verification.agrees and design.beats_static and design.error <= 1e-3


def test_an_interruption_or_a_time_limit_keeps_the_best_so_far(landau, monkeypatch):
    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    warm = js.networks.two_group(4, 0.1, waveform="square")
    options = {"sigma": 2.9, "steps": 10**6, "starts": 2, "warm_start": warm}
    limited = js.optimize(landau, D.TwoGroup(4), time_limit=1e-3, **options)
    monkeypatch.setattr(search, "_walk_together", interrupt)
    interrupted = js.optimize(landau, D.TwoGroup(4), **options)
    assert (limited.stopped, interrupted.stopped) == ("time limit", "interrupted")
    assert interrupted.gamma < limited.gamma <= js.exponent(landau, warm, 2.9).value + 1e-9


def test_an_interruption_after_the_search_of_a_space_within_keeps_its_best(landau, monkeypatch):
    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    monkeypatch.setattr(schedules, "shortened", interrupt)
    design = js.optimize(landau, D.Spectral(4), 2.9, steps=30, starts=2, kick=0)
    assert design.stopped == "interrupted" and design.gamma < -0.5 < design.verification.static


def test_the_filter_of_a_delay_has_its_characteristic_root():
    for delay, discrete, truth in (
        (0.5, False, 0.3456),
        (3, True, abs(np.roots([1, 0, 0, 0, 4])[0])),
    ):
        own, coupling = Filter.of(delay, 8.0, discrete).joined(np.zeros((1, 1)), np.ones((1, 1)))
        roots = np.linalg.eigvals(own - 4 * coupling)
        assert (abs(roots) if discrete else roots.real).max() == pytest.approx(truth, abs=1e-4)


def test_a_design_with_a_delay_beats_a_static_network_that_the_delay_unsettles(tmp_path):
    """Static consensus fails past σ × delay = π/2, and a schedule can hold out longer."""
    space = D.TwoGroup(3, omega=None, segments=4)
    design = js.optimize(M.Kuramoto(), space, 1.7, delay=1.0, steps=40, starts=2)
    evidence = design.verification
    assert evidence.static == pytest.approx(lambertw(-1.7).real, abs=1e-4)
    assert evidence.agrees and design.gamma < 0 < evidence.static and evidence.kicks[1e-3] == 1
    js.save(design, tmp_path / "design.nc")
    assert js.load(tmp_path / "design.nc").network.delay == 1
