import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
import references as ref
import scipy.sparse
from references import assert_covers

import jaxsync as js
from jaxsync.states.orbit import Orbit

M, N = js.models, js.networks
GAMMA_S = -0.58547


CARTESIAN = js.Flow(ref.cartesian, [[1, 1.8], [-1.8, 1]], [0.5, 0.1], {"c2": 4.0})


@pytest.mark.parametrize(
    ("model", "truth", "digits"),
    [
        (M.Lorenz(), [0.9056, 0, -14.5723], 2e-4),
        (M.Rossler(c=5.7), [0.0714, 0, -5.3943], 2e-4),
        (M.Henon(), [0.41922, -1.62319], 1e-5),
        (M.Logistic(), [np.log(2)], 0),
        (M.Bernoulli(), [np.log(2)], 0),
        (M.Duffing(), [0.16, -0.36], 5e-3),
        (M.VanDerPol(), [0, np.log(8.6e-4) / 6.6632868593], 1e-3),
    ],
    ids=lambda value: type(value).__name__,
)
def test_published_spectra(model, truth, digits):
    found = js.lyapunov_spectrum(model)
    assert_covers(found, truth, digits)
    assert found.history.value.shape[0] == len(truth)
    np.testing.assert_allclose(found.history.value[:, -1], found.value, atol=1e-12)
    if (trace := {"Lorenz": -41 / 3, "Duffing": -0.2}.get(type(model).__name__)) is not None:
        assert found.value.sum() == pytest.approx(trace, abs=2e-4)


def test_orbits_at_rest():
    def linear(t, x, a):
        return a * x

    for a, x0 in ((0.7, 0.0), (-0.7, 0.0), (-0.7, 1.0)):
        assert js.lyapunov_spectrum(js.Flow(linear, 1.0, x0, a)).value[0] == pytest.approx(a)
    forced = js.Flow(lambda t, x, a: (jnp.cos(t) - 0.7) * x, 1.0, 0.0)
    assert_covers(js.lyapunov_spectrum(forced), [-0.7])


def test_a_map_that_shifts_out_its_bits_does_not_collapse():
    def skewed(t, x, _):
        return jnp.where(x < 0.5, 2 * x, 4 * x % 1)

    assert_covers(js.lyapunov_spectrum(js.Map(skewed, 1.0, 0.3)), [1.5 * np.log(2)])


def test_an_exponent_far_below_the_first_admits_its_rounding():
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])

    def henon(t, state, b):
        x, y = turn.T @ state
        return turn @ jnp.array([1 - 1.4 * x * x + y, b * x])

    for b in (1e-12, 1e-14):
        found = js.lyapunov_spectrum(js.Map(henon, np.eye(2), [0.1, 0.1], b))
        assert abs(found.value.sum() - np.log(b)) <= 3 * found.error.sum()
        assert found.ok[1] == (b > 1e-13)


def test_a_diverging_orbit_is_an_error():
    with pytest.raises(ValueError, match="diverges"):
        js.msf(M.Henon(a=2.5), 0.5)


def test_error_bars_cover_the_truth_as_often_as_they_claim():
    runs = [js.lyapunov_spectrum(M.Lorenz(), seed=seed, duration=1500) for seed in range(80)]
    scores = np.array([abs(run.value[0] - 0.9056) / run.error[0] for run in runs])
    assert 0.55 < (scores < 1).mean() < 0.85 and (scores < 2).mean() > 0.87
    runs = [js.lyapunov_spectrum(M.Henon(), seed=seed, tol=2e-3) for seed in range(200)]
    scores = np.array([abs(run.value[0] - 0.41922) / run.error[0] for run in runs])
    assert 0.57 < (scores < 1).mean() < 0.78 and (scores < 2).mean() > 0.89


def test_an_unmet_tolerance_is_reported():
    found = js.lyapunov_spectrum(M.Henon(), tol=1e-7, max_steps=100_000)
    assert not found.ok.any() and "tolerance" in found.status[0]
    assert found.value[0] == pytest.approx(0.41922, abs=4 * float(found.error[0]))
    assert found.error[0] < 3e-3


def test_rossler_msf_and_its_summary():
    model = M.Rossler()
    assert_covers(js.msf(model, np.ones(32)), -0.366, 5e-4)
    summary = js.msf_summary(model, alpha_max=8)
    assert_covers(summary.zeros, [0.185, 4.612], 0.005)
    assert len(summary.intervals) == 1 and summary.undecided == []
    assert abs(summary.curvature.value + 0.45) < 3 * summary.curvature.error < 0.4


@pytest.mark.parametrize("dwell", [1, 10, 1000])
def test_map_products_equal_the_averaged_msf(dwell):
    model, net = M.Optoelectronic(), N.two_group(99, 0.15, dwell=dwell)
    found = js.exponent(model, net, 1.0)
    assert_covers(found, GAMMA_S + np.log(1.5 * 2.1) / 2, 3e-5)
    assert found.value == pytest.approx(float(js.averaged_msf(model, net, 1.0)), abs=1e-12)


def test_a_map_under_a_sampled_sine_and_a_network_that_does_not_commute():
    model, steps = M.Bernoulli(), np.arange(12)
    expected = np.log(2 * np.abs(1 - 0.6 * (1 + 0.3 * np.sin(np.pi * steps / 6)))).mean()
    assert js.exponent(model, N.two_group(omega=np.pi / 6), 0.6).value == pytest.approx(expected)
    stack, node = ref.random_stack(0), (np.array([[2.0]]), np.array([[2.0]]))
    expected = ref.switching_exponent(stack, [1, 5, 2], 0.6, node, discrete=True)
    assert js.exponent(model, N.switching(stack, [1, 5, 2]), 0.6).value == pytest.approx(expected)


def test_henon_coupled_through_itself_has_a_closed_form():
    alpha = np.array([0.2, 0.5 + 0.3j, 1.7])
    assert_covers(js.msf(M.Henon(), alpha), 0.41922 + np.log(np.abs(1 - alpha)))
    assert js.msf(M.Henon(), np.ones(3, complex)).value[0] == -np.inf


@pytest.mark.parametrize(
    "net",
    [
        N.two_group(),
        N.two_group(dwell=2.5),
        N.two_group(omega=np.pi),
        N.switching(ref.random_stack(0), 0.5),
    ],
)
def test_a_map_refuses_a_network_that_breaks_its_steps(net):
    with pytest.raises(ValueError, match="whole"):
        js.exponent(M.Bernoulli(), net, 1.0)


@pytest.mark.parametrize(
    ("net", "sigma", "method"),
    [
        (N.two_group(), 2.9, "near returns"),
        (N.static(np.roll(np.eye(5), 1, 0)), 4.0, "limit cycle"),
        (N.switching(ref.random_stack(1, 3, 4), [0.3, 1, 0.6]), 3.5, "whole network"),
    ],
)
def test_cartesian_stuart_landau_agrees_with_the_built_in(landau, net, sigma, method):
    found, exact = js.exponent(CARTESIAN, net, sigma), js.exponent(landau, net, sigma)
    assert method in found.method and found.ok
    assert abs(found.value - exact.value) <= found.error + exact.error


def test_an_aperiodic_network(landau):
    """Not told the period, the average must still find the Floquet exponent."""
    first, second = ref.random_stack(6, 2, 3)
    weights = lambda t: first + jnp.sin(t) ** 2 * second  # noqa: E731
    exact = js.exponent(landau, N.varying(weights, np.pi), 2.0)
    assert_covers(js.exponent(landau, N.varying(weights), 2.0), exact.value)


def test_noise_on_a_pair_has_a_closed_form():
    net = N.noisy(N.static([[0, 0.5], [0.5, 0]]), 0.1)
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    expected = (
        np.log(2 * np.abs(1 - 0.4 * (1 + 0.1 * np.sqrt(2) * nodes))) @ weights / weights.sum()
    )
    assert_covers(js.exponent(M.Bernoulli(), net, 0.4, tol=2e-4), expected)


def test_a_large_sparse_network():
    n = 10_000
    hub = scipy.sparse.coo_array((np.ones(n - 1), (np.arange(1, n), np.zeros(n - 1, int))), (n, n))
    found = js.exponent(
        M.Bernoulli(), N.switching([hub + hub.T * 1e-4, hub], [1, 1]), 0.3, duration=600
    )
    assert "whole network" in found.method
    assert found.value == pytest.approx(np.log(1.4), abs=3 * float(found.error))
    assert found.error < 0.01


def test_a_stiff_cycle_by_an_implicit_solver():
    model = M.VanDerPol(mu=100.0)
    explicit, implicit = js.msf(model, 1.0), js.msf(model, 1.0, solver=diffrax.Kvaerno5())
    assert explicit.ok and implicit.ok and "limit cycle" in implicit.method
    assert abs(explicit.value - implicit.value) <= explicit.error + implicit.error
    assert js.msf(model, 0.0).status == "undecided"


def test_an_implicit_solver_takes_steps_as_long_as_its_accuracy_allows():
    orbit = Orbit.plain(M.VanDerPol(), np.array([2.0, 0]), diffrax.Kvaerno5(), rtol=1e-6)
    assert orbit.record(orbit.start(), np.inf, 200)[1].t > 15


def test_a_mode_that_sinks_below_the_integrators_error_is_noticed(landau):
    basis = np.linalg.qr(
        np.random.default_rng(0).normal(size=(5, 5)) * [0, 1, 1, 1, 1] + np.eye(5)[0]
    )[0]
    slow = N.two_group(5, omega=0.05, waveform="square", basis=basis)
    exact = js.exponent(landau, slow, 2.9)
    found = js.exponent(landau, N.noisy(slow, 0.0), 2.9, max_steps=300_000)
    assert not found.ok and found.error == np.inf and abs(found.value - exact.value) > 1e-3
    for commuting in (
        N.switching(*slow.snapshots()),
        N.varying(N.two_group(omega=0.05).adjacency, 40 * np.pi),
    ):
        assert "each mode" in js.exponent(landau, commuting, 2.9).method


def test_the_origin_of_the_variables_does_not_matter():
    adler = js.Flow(lambda t, x, _: 1 - 0.9 * jnp.sin(x), 1.0, 0.0)
    assert_covers(js.msf(adler, 0.5), -0.5)
    rossler = M.Rossler(c=5.7)
    shifted = js.Flow(
        lambda t, x, _: rossler.f(t, x - 1e4, rossler.args), np.eye(3), rossler.x0 + 1e4
    )
    assert_covers(js.msf(shifted, 0.0), 0.0714)


def test_the_first_exponents_of_a_large_node_need_no_table_of_its_jacobian(monkeypatch):
    """A Lorenz system drives six variables that decay at the rates 1 to 6."""

    lorenz = M.Lorenz()

    def rate(t, x, _):
        return jnp.append(lorenz.dynamics(t, x[:3]), x[0] - jnp.arange(1.0, 7) * x[3:])

    monkeypatch.delattr(Orbit, "jacobians")
    found = js.lyapunov_spectrum(js.Flow(rate, np.eye(9), np.ones(9)), k=3, tol=4e-3)
    assert_covers(found, [0.9056, 0, -1], 2e-4)


def test_segments_shorter_than_the_steps_do_not_hide_their_bias():
    """With h = I the coupling only shifts the exponent of the same orbit."""
    node, pair = M.Rossler(h=np.eye(3)), 1 - np.eye(2)
    net = N.switching([pair, 0 * pair], [0.02, 0.02])
    found = js.exponent(node, net, np.array([0.0, 20.0]), duration=5000)
    assert abs(found.value[1] - found.value[0] + 20) < 2 * found.error[1] < 0.04
