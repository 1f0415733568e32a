"""Delays, against characteristic roots, closed forms and the nonlinear network."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import lambertw

import jaxsync as js
from jaxsync.analysis.problem import pose
from jaxsync.solvers.estimate import Options

M, N = js.models, js.networks
PAIR = N.static([[0, 1], [1, 0]])
TRIANGLE = np.roll(np.eye(3), 1, 0)


def root(a, b, delay):
    """The rightmost root of z = a + b exp(−z delay)."""
    return (a + lambertw(b * delay * np.exp(-a * delay)) / delay).real


def assert_right(found, truth, most):
    value, error = (np.asarray(x) for x in (getattr(found, "gamma", found), found.error))
    assert np.all(found.ok) and np.all(error <= most)
    assert np.all(abs(value - truth) <= 3 * error + 1e-11)


@pytest.mark.parametrize("kind", ["both", "transmission"])
def test_a_sweep_gives_the_characteristic_roots(kind):
    sigma, delay = np.linspace(0.2, 2, 5)[:, None], np.array([0, 0.15, 0.5, 3.0])
    grid = js.sweep(M.Linear(-0.1), N.delayed(PAIR, 1, kind), sigma=sigma[:, 0], delay=delay)
    a, b = (-0.1, -2 * sigma) if kind == "both" else (-0.1 - sigma, -sigma)
    truth = np.hstack([a + b + 0 * sigma, root(a, b, delay[1:])])
    assert_right(grid, truth, 1e-5 * np.maximum(1, abs(truth)) * (1 if kind == "both" else 100))


def test_a_directed_network_and_snapshots_that_do_not_commute():
    truth = root(-0.1, -0.6 * (1 - np.exp(2j * np.pi / 3)), 0.8)
    assert_right(
        js.exponent(M.Linear(-0.1), N.delayed(N.static(TRIANGLE), 0.8, "both"), 0.6), truth, 1e-5
    )
    edges = [np.roll([[0, 1, 0], [1, 0, 0], [0, 0, 0]], k, (0, 1)) for k in range(2)]
    net = N.delayed(N.switching(edges, [0.7, 0.4]), 0.45, "both")
    found = js.exponent(M.Linear(0.1), net, 0.5)
    run = js.simulate(M.Linear(0.1), net, 0.5, 88.0, times=[44, 88], noise=0.0)
    assert_right(found, np.diff(np.log(run.sync_error))[0] / 44, 1e-5)


def test_the_steps_have_order_four_across_switches():
    net = N.delayed(N.two_group(5, 0.3, 2.0, waveform="square"), 0.77, "both")
    task = pose(M.Linear(0.1), net, Options()).delayed().task(np.array([1.2]))

    @jax.jit
    def end(h):
        step = task.system.stepper(h, False)
        at = task.system.start(256)
        return jax.lax.while_loop(lambda at: at.t < 6, lambda at: step(at, 6.0), at).y[1][0][0, 0]

    errors = [abs(end(0.77 / m) - end(0.77 / 200)) for m in (4, 8, 16, 32)]
    assert 3.5 < -np.polyfit(np.arange(4), np.log2(errors), 1)[0] < 4.8


def test_the_gradient_by_the_delay_and_sigma_has_a_closed_form():
    def gamma(delay, sigma):
        return js.exponent(M.Linear(-0.1), N.delayed(PAIR, delay, "both"), sigma).value

    steps = 1e-6 * np.eye(2)
    truth = [(root(-0.1, -2 * (1 + b), 0.5 + a) - root(-0.1, -2.0, 0.5)) / 1e-6 for a, b in steps]
    np.testing.assert_allclose(jax.grad(gamma, (0, 1))(0.5, 1.0), truth, rtol=1e-3)
    assert jax.grad(gamma, (0, 1))(0.5, 0.0)[1] == pytest.approx(-2 * np.exp(0.05), rel=1e-3)
    traced = jax.jit(jax.vmap(gamma, (0, None)))(np.array([0.5, 0.0, -1.0]), 1.0)
    np.testing.assert_allclose(traced, [root(-0.1, -2.0, 0.5), -2.1, np.nan], atol=2e-5)


def in_turn(delay, first, second, sigma):
    net = N.switching(np.multiply.outer([1, 0.2], 1 - np.eye(2)), jnp.stack([first, second]))
    return js.exponent(M.Linear(-0.1), N.delayed(net, delay, "both"), sigma)


@pytest.mark.parametrize(("dwell", "sigma"), [(0.5, 0.5), (0.25, 1.31), (0.1, 1.0)])
def test_segments_shorter_than_a_step_do_not_hide_the_bias(dwell, sigma):
    """If the delay holds whole periods, only the mean of the coupling counts."""
    assert_right(in_turn(1.0, dwell, dwell, sigma), root(-0.1, -1.2 * sigma, 1.0), 1e-5)


def test_the_gradient_by_the_delay_and_the_durations_of_a_switching_network():
    """The values are from a collocation of the monodromy operator. In the second case the echo of
    one switch falls on the next."""
    slopes = jax.grad(lambda *inputs: in_turn(*inputs, 0.4).value, (0, 1, 2))
    np.testing.assert_allclose(slopes(0.37, 1.0, 0.7), [-1.09783, -0.33675, 0.36332], rtol=2e-3)
    np.testing.assert_allclose(slopes(1.0, 1.0, 0.7), [1.58526, 0.29132, -0.53754], rtol=2e-3)


def test_a_map_has_no_gradient_by_its_delay():
    def gamma(delay, sigma):
        return js.exponent(M.Logistic(2.8), N.delayed(PAIR, delay, "both"), sigma).value

    with pytest.warns(UserWarning, match="no sound gradient"):
        by_delay, by_sigma = jax.grad(gamma, (0, 1))(2.0, 0.1)
    radius = lambda sigma: abs(np.roots([1, 0.8, 0, -1.6 * sigma])).max()  # noqa: E731
    assert np.isnan(by_delay)
    assert by_sigma == pytest.approx(np.log(radius(0.100001) / radius(0.1)) / 1e-6, rel=0.01)


def test_phases_lock_at_the_frequency_that_the_delay_sets():
    sigma, delay = 0.3, 2.5
    locked = brentq(lambda w: w - 1 + sigma * np.sin(w * delay), 0, 2)
    gain = sigma * np.cos(locked * delay)
    found = js.exponent(M.Kuramoto(), N.delayed(PAIR, delay), sigma)
    assert_right(found, root(-gain, -gain, delay), 1e-3)


def test_a_delay_turns_the_coupling_of_stuart_landau_oscillators():
    """In the rotating frame the delayed signal lags by c2 × delay, and a whole turn undoes that."""
    model, delay = M.StuartLandau(c1=0.0, c2=4.0), np.pi / 2
    found = js.exponent(model, N.delayed(PAIR, delay, "both"), 0.1)
    assert_right(found, root(0.0, -0.2, delay), 1e-5)


def test_a_forcing_that_fits_into_the_delay_is_not_aliased():
    """The forcing drops out of the mode, since the delay holds whole periods of it."""
    forced = js.Flow(lambda t, x, _: (0.2 * jnp.cos(2 * np.pi * t) - 0.1) * x, 1.0, [0.0])
    assert_right(
        js.exponent(forced, N.delayed(PAIR, 4.0, "both"), 0.01), root(-0.1, -0.02, 4), 1e-3
    )


def test_inputs_that_change_late_are_seen():
    with pytest.raises(ValueError, match="same total input"):
        net = N.varying(lambda t: jnp.array([[0, 1.0 + (t > 400)], [1, 0]]))
        js.exponent(M.Kuramoto(lag=0.3), net, 0.2)
    net = N.varying(lambda t: (1 - np.eye(2)) * (1 + (t > 400)))
    assert pose(M.Linear(), N.delayed(net, 0.5), Options()).state.input.at(500.0, 500.0) == 2


def test_a_superstable_map_is_not_said_to_diverge():
    assert "superstable" in js.exponent(M.Logistic(2.0), N.delayed(PAIR, 1, "both"), 0.1).status


def test_a_map_gives_the_roots_of_a_polynomial():
    net = N.delayed(N.static(TRIANGLE + TRIANGLE.T), 20)
    roots = np.roots([1, -0.2 * 1.5, *[0] * 19, 0.8 * 1.5 / 2])
    assert_right(js.exponent(M.Bernoulli(1.5), net, 0.4), np.log(abs(roots).max()), 1e-3)


def test_a_chaotic_flow_agrees_with_jitcdde():
    """The values are means over 64 runs of JiTCDDE 1.8.3, of 2,000 time units at 1e-5."""
    found = js.exponent(M.Rossler(), N.delayed(PAIR, 0.6), np.array([0.02, 0.05, 0.09]))
    truth = np.array([0.0867, 0.0517, 0.0148])
    assert found.ok.all() and np.all(abs(found.value - truth) < 3 * np.hypot(found.error, 7e-4))


def test_the_solver_for_delays_is_our_own():
    with pytest.raises(ValueError, match="Leave out solver"):
        js.exponent(M.Linear(), N.delayed(PAIR, 1, "both"), 1, solver=diffrax.Tsit5())


def test_unequal_inputs_are_named():
    star = N.static([[0, 1, 1], [1, 0, 0], [1, 0, 0]])
    with pytest.raises(ValueError, match=r"same total input.*median is 1, but it is 2 for node 0"):
        js.exponent(M.Rossler(), N.delayed(star, 1.0), 1.0)
    assert js.exponent(M.Linear(0.0), N.delayed(star, 0.0), 1.0).value == pytest.approx(-1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: N.delayed(PAIR, -1), "delay must be at least 0"),
        (lambda: N.delayed(PAIR, 1, "transmision"), "Did you mean 'transmission'"),
        (lambda: N.delayed(N.delayed(PAIR, 1), 1), "has a delay already"),
        (lambda: js.exponent(M.Logistic(), N.delayed(PAIR, 1.5), 0.1), "whole steps"),
        (lambda: js.simulate(M.Logistic(), N.delayed(PAIR, 1.5), 0.1, 9), "whole steps"),
        (lambda: js.sweep(M.Logistic(), N.delayed(PAIR, 1), 0.1, delay=[1, 1.5, 2]), "whole steps"),
        (lambda: js.sweep(M.Linear(), N.delayed(PAIR, 1), 0.1, delay=[1, -1]), "at least 0"),
        (lambda: js.floquet(M.Linear(), N.delayed(PAIR, 1), 1), "has a delay"),
        (lambda: js.averaged_msf(M.Linear(), N.delayed(PAIR, 1), 1), "has a delay"),
        (lambda: js.write_network(N.delayed(PAIR, 1), "unused.csv"), "has a delay"),
        (
            lambda: js.exponent(
                js.Flow(lambda t, x, _: -jnp.sign(x), 1.0, 1.0), N.delayed(PAIR, 1, "both"), 1
            ),
            "may jump",
        ),
    ],
)
def test_bad_delays_are_refused_before_any_compiling(call, message, compilations):
    with pytest.raises(ValueError, match=message):
        call()
    assert not compilations
