"""Properties that must hold for every network. Shapes are fixed, so that each compiles once."""

import numpy as np
import pytest
import references as ref
from hypothesis import given
from hypothesis import strategies as st

import jaxsync as js

N, LANDAU = js.networks, js.models.StuartLandau()
seeds, sigmas = st.integers(0, 10**6), st.floats(0.1, 8)
durations = st.lists(st.floats(0.05, 2), min_size=3, max_size=3).map(np.array)


def assert_same(first, second):
    assert abs(first.value - second.value) <= first.error + second.error < 1e-5


@given(st.integers(1, 5), st.floats(-1, 1), st.floats(0, 100), st.floats(-1e3, 1e3))
def test_the_budget_is_kept(m, activity, omega, t):
    net = N.two_group(7, activity, omega if omega > 1e-6 else 0, m)
    assert net.adjacency(t).sum() == pytest.approx(6, abs=1e-13)


@given(seeds, durations, sigmas, st.permutations(range(5)))
def test_relabelling_the_nodes_changes_nothing(seed, times, sigma, order):
    stack = ref.random_stack(seed)
    nets = N.switching(stack, times), N.switching(stack[:, order][:, :, order], times)
    assert_same(*(js.exponent(LANDAU, net, sigma) for net in nets))


@given(seeds, durations, sigmas, st.floats(0.01, 0.99))
def test_shifting_time_changes_nothing(seed, times, sigma, share):
    stack, cut = (
        ref.random_stack(seed),
        [(1 - share) * times[1], times[2], times[0], share * times[1]],
    )
    nets = N.switching(stack, times), N.switching(stack[[1, 2, 0, 1]], cut)
    assert_same(*(js.exponent(LANDAU, net, sigma) for net in nets))


@given(seeds, durations, sigmas, st.floats(0.01, 100))
def test_scaling_the_weights_is_scaling_sigma(seed, times, sigma, scale):
    stack = ref.random_stack(seed)
    scaled = js.exponent(LANDAU, N.switching(scale * stack, times), sigma / scale)
    assert_same(scaled, js.exponent(LANDAU, N.switching(stack, times), sigma))


@given(seeds, durations, sigmas)
def test_gamma_respects_the_trace_bound_and_matches_scipy(seed, times, sigma):
    stack = ref.random_stack(seed)
    found = js.exponent(LANDAU, N.switching(stack, times), sigma)
    assert found.error < 1e-5 and found.value + found.error >= -1 - sigma
    assert abs(found.value - ref.switching_exponent(stack, times, sigma)) <= found.error + 1e-10


@given(seed=seeds, times=durations, suffix=st.sampled_from([".nc", ".csv", ".npz", ".mat"]))
def test_what_is_written_reads_back_the_same(tmp_path, seed, times, suffix):
    net, path = N.switching(ref.random_stack(seed), times), tmp_path / f"net{suffix}"
    (js.save if suffix == ".nc" else js.write_network)(net, path)
    for found, expected in zip(js.read_network(path).snapshots(), net.snapshots(), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-14)
