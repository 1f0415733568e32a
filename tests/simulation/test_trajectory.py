"""The differentiable simulator, with mismatch and delays, and basin stability."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.integrate import solve_ivp

import jaxsync as js

M, N = js.models, js.networks
PAIR = N.static([[0, 1], [1, 0]])


def test_gradients_by_everything_match_differences():
    start = np.array([1.0, 0.0]) + 0.2 * np.random.default_rng(0).normal(size=(3, 2))
    edges = np.array([np.roll(np.eye(3), 1, 0), 1 - np.eye(3)])

    def spread(p):
        net = N.switching(edges * p[0], jnp.array([p[1], 0.4]))
        offsets = {"c1": p[5] * np.arange(3)}
        states = js.trajectory(
            M.StuartLandau(c2=p[3]),
            net,
            p[2],
            start * p[4],
            [1.0, 2.5],
            tol=1e-10,
            mismatch=offsets,
        )
        return states.var(1).sum()

    p = np.array([0.5, 0.33, 0.9, 4.0, 1.0, 0.1])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(spread)))(
        p + 1e-5 * np.vstack([np.eye(6), -np.eye(6)])
    )
    np.testing.assert_allclose(slopes.mean(0), (values[:6] - values[6:]) / 2e-5, rtol=1e-4)


def test_the_memory_of_a_gradient_does_not_grow_with_the_time():
    def memory(t_end):
        def last(sigma):
            return js.trajectory(M.Kuramoto(), PAIR, sigma, [0.0, 1.0], [t_end])[-1].sum()

        return jax.jit(jax.grad(last)).lower(0.1).compile().memory_analysis().temp_size_in_bytes

    assert memory(1.0) == memory(1e6) < 1e6


def by_steps(t, delay):
    """The solution of y′ = −y(t − delay) that is 1 until time 0."""
    terms = range(int(t / delay) + 2)
    return sum((-(t - (k - 1) * delay)) ** k / math.factorial(k) for k in terms)


def test_a_delay_follows_the_method_of_steps_to_the_tolerance():
    net, truth = N.delayed(PAIR, 0.7, "both"), by_steps(9.0, 0.7)

    def gap(tol, net=net):
        return jnp.diff(
            js.trajectory(M.Linear(0.0), net, 0.5, [0.0, 1.0], [9.0], tol=tol)[0, :, 0]
        )[0]

    for tol in (1e-5, 1e-8, 1e-11):
        assert abs(gap(tol) - truth) < 10 * tol
    slope = jax.grad(lambda delay: gap(1e-9, net.replace(delay=delay)))(0.7)
    assert slope == pytest.approx(
        (by_steps(9.0, 0.70001) - by_steps(9.0, 0.69999)) / 2e-5, rel=1e-4
    )


def test_the_gradient_by_a_delay_whose_echoes_fall_on_switches():
    net = N.switching(np.multiply.outer([1, 0.2], 1 - np.eye(2)), [1.0, 0.7])

    @jax.jit
    @jax.value_and_grad
    def gap(delay):
        late = N.delayed(net, delay, "both")
        return js.trajectory(M.Linear(-0.1), late, 0.4, [1.0, -1.0], [6.0])[0, 0, 0]

    for delay in (0.7, 1.0):
        difference = float(gap(delay + 1e-4)[0] - gap(delay - 1e-4)[0]) / 2e-4
        assert gap(delay)[1] == pytest.approx(difference, rel=1e-3)


def test_a_history_and_a_transmission_delay_with_unequal_inputs():
    weights, model = np.array([[0, 1, 2], [1, 0, 0], [0, 0.5, 0]]), M.Kuramoto(lag=0.2)
    offsets = np.array([0.0, 0.3, -0.2])

    def history(t):
        return jnp.array([0.0, 1.0, 2.0]) + jnp.sin(3 * t)

    def field(t, x, past):
        return 1 + offsets + 0.8 * (weights * np.sin(past(t - 40)[None] - x[:, None] - 0.2)).sum(1)

    past = lambda t: np.array([0.0, 1.0, 2.0]) + np.sin(3 * t)  # noqa: E731
    for begin in (0, 40):
        settings = {"rtol": 1e-11, "atol": 1e-12, "dense_output": True, "args": [past]}
        past = solve_ivp(field, (begin, begin + 40), past(begin), "DOP853", **settings).sol
    options = {"history": history, "mismatch": {"frequency": offsets}, "tol": 1e-10}
    run = js.simulate(model, N.delayed(N.static(weights), 40.0), 0.8, 80.0, times=2, **options)
    np.testing.assert_allclose(run.state[-1, :, 0], past(80), atol=1e-6)
    assert run.order_parameter[-1] == pytest.approx(abs(np.exp(1j * past(80)).mean()), abs=1e-6)


def test_a_delayed_map_is_iterated_exactly():
    weights, states = np.array([[0, 0.2], [0.1, 0]]), [np.array([0.3, 0.6])] * 4
    for _ in range(12):
        now, late = (3.9 * x * (1 - x) for x in (states[-1], states[-4]))
        states.append(now + weights @ late - weights.sum(1) * now)
    found = js.trajectory(M.Logistic(3.9), N.delayed(N.static(weights), 3), 1.0, states[0], [12])
    np.testing.assert_allclose(found[0, :, 0], states[-1], atol=1e-11)


def test_a_pairwise_coupling_is_the_same_on_every_kind_of_network():
    hub = scipy.sparse.coo_array((np.ones(59), (np.zeros(59, int), np.arange(1, 60))), (60, 60))
    node = js.Map(lambda t, x, _: x, js.pairwise(lambda own, other: own * other**2), [0.0])
    start = np.linspace(0, 1, 60)
    for net in (
        N.static(hub),
        N.static(hub.T),
        N.static(np.ones((60, 60))),
        N.two_group(60, dwell=1),
    ):
        truth = start + start * (net.adjacency(0.0) @ start**2)
        np.testing.assert_allclose(
            js.trajectory(node, net, 1.0, start, [1])[0, :, 0], truth, atol=1e-13
        )


def test_the_error_of_angles_goes_the_short_way_round():
    run = js.simulate(M.Kuramoto(), PAIR, 1.0, 1.0, initial=[3.1, -3.1 + 4 * np.pi], times=2)
    assert run.sync_error[0] == pytest.approx(np.pi - 3.1)
    assert run.sync_error[1] == pytest.approx(np.arctan(np.tan(np.pi - 3.1) * np.exp(-2)), rel=1e-6)


def test_the_angles_of_a_map_are_not_parted_at_the_cut():
    turning = js.Map(lambda t, x, _: x + 1, 1.0, [0.0], angles=[0])
    run = js.simulate(turning, PAIR, 0.2, 4, initial=[2.1, 2.2])
    np.testing.assert_allclose(run.sync_error, 0.05 * 0.6 ** np.arange(5))
    with pytest.raises(ValueError, match="pairwise"):
        js.simulate(turning, N.delayed(PAIR, 1), 0.2, 4)


def test_a_flow_that_jumps_has_no_gradient_and_one_that_diverges_says_so():
    relay = js.Flow(lambda t, x, _: 2 + jnp.sign(x), 1.0, [0.0])
    with pytest.warns(UserWarning, match="across a jump"):
        jax.eval_shape(jax.grad(lambda x: js.trajectory(relay, PAIR, 0.0, x, [2.0]).sum()), -1.0)
    with pytest.warns(UserWarning, match="diverges"):
        states = js.trajectory(js.Map(lambda t, x, _: x * x, 1.0, [1.0]), PAIR, 0.0, 2.0, [1, 50])
    assert states[0, 0, 0] == 4 and np.isnan(states[1]).all()


def test_basin_stability_has_a_closed_form_for_two_phases():
    """They fall in step if they start less than π/3 apart."""
    g = js.pairwise(lambda own, other: jnp.sin(3 * (other - own)))
    node = js.Flow(lambda t, x, _: 1 + 0 * x, g, [0.0], angles=[0])
    share = js.basin_stability(node, PAIR, 1.0, t_end=20, runs=1500)
    assert share.ok and abs(share.value - 1 / 3) < 3 * share.error < 0.04
    kicked = js.basin_stability(node, PAIR, 1.0, kick=0.5, t_end=20, runs=1500)
    assert abs(kicked.value - math.erf(np.pi / 3)) < 3 * kicked.error
    sure = js.basin_stability(node, PAIR, 1.0, kick=1e-3, t_end=2e4, runs=64, max_steps=10**4)
    assert sure.ok and sure.value == 1 and sure.error > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mismatch": {"frequency": [1, 2, 3]}}, "one offset for each of the 2 nodes"),
        ({"mismatch": {"frequncy": [1, 2]}}, "Did you mean 'frequency'"),
        ({"mismatch": [1, 2]}, "must map names"),
        ({"history": lambda t: t}, "needs a network with a delay"),
        ({"initial": [1j, 0]}, "real numbers"),
    ],
)
def test_bad_requests_are_refused_before_any_compiling(options, message, compilations):
    with pytest.raises((ValueError, TypeError), match=message):
        js.simulate(M.Kuramoto(), PAIR, 1.0, 1.0, **options)
    assert not compilations
