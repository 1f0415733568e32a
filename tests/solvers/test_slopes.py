"""Gradients of averages, against differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import references as ref

import jaxsync as js

M, N = js.models, js.networks


def test_a_chaotic_gradient_by_the_activity_and_sigma_but_not_the_frequency():
    def gamma(omega, activity, sigma):
        net = N.two_group(11, activity, omega)
        return js.exponent(M.Rossler(), net, sigma, max_steps=3_000_000).value

    with pytest.warns(UserWarning, match="sweep omega"):
        by_omega, by_activity, by_sigma = jax.grad(gamma, (0, 1, 2))(0.7, 0.3, 1.0)
    assert np.isnan(by_omega)
    assert by_activity == pytest.approx(0.393, rel=0.1)  # from differences of long runs
    assert by_sigma == pytest.approx(-0.146, rel=0.1)


@pytest.mark.parametrize(("sigma", "slope"), [(0.5, -0.457), (1.5, 0.351), (3.0, 1.803)])
def test_a_chaotic_gradient_by_sigma_is_that_of_very_long_runs(sigma, slope):
    """The slopes, and −0.146 at σ = 1, are differences over ±0.01 or less on one RK4 orbit of 1e7
    time units or more, good to 0.002. Γ is too rough for a wider difference."""
    net = N.two_group(11, 0.3, 0.7)
    found = jax.grad(lambda sigma: js.exponent(M.Rossler(), net, sigma).value)(sigma)
    assert found == pytest.approx(slope, rel=0.1)


def test_a_chaotic_gradient_by_durations():
    pair = np.array([[0.0, 1], [1, 0]])

    def gamma(durations):
        return js.exponent(M.Rossler(), N.switching([pair, 0 * pair], durations), 0.5).value

    point = np.array([0.4, 0.6])
    with pytest.warns(UserWarning, match="changes the network's period"):
        slopes = jax.grad(gamma)(point)
    differences = [(gamma(point + d) - gamma(point - d)) / 0.16 for d in 0.08 * np.eye(2)]
    np.testing.assert_allclose(slopes, differences, rtol=0.1)


def test_the_gradient_by_a_nodes_own_parameter_is_nan_only_if_it_is_chaotic():
    slope = jax.jit(jax.grad(lambda r: js.msf(M.Logistic(r), 0.5, duration=2000).value))
    assert slope(3.2) == pytest.approx((1 - 3.2) / (4 + 2 * 3.2 - 3.2**2), rel=1e-6)
    assert np.isnan(slope(3.9))
    with pytest.warns(UserWarning, match="no sound gradient"):
        assert np.isnan(jax.grad(lambda a: js.msf(M.Henon(a), 0.5).value)(1.4))


def test_the_gradient_by_a_parameter_that_changes_the_frequency_of_a_cycle():
    """The drag has an `abs`, and yet Df does not jump, until a spring with a corner is added."""

    def f(t, x, args):
        spring = x[0] + args["stop"] * jnp.maximum(x[0] - 0.5, 0)
        return jnp.array([x[1], (args["gain"] - abs(x[1])) * x[1] - spring])

    def gamma(gain, stop):
        return js.msf(
            js.Flow(f, np.diag([1.0, 0]), [1.0, 0], {"gain": gain, "stop": stop}), 0.7
        ).value

    difference = float(gamma(1.001, 0.0) - gamma(0.999, 0.0)) / 0.002
    assert jax.grad(gamma)(1.0, 0.0) == pytest.approx(difference, rel=0.01)
    with pytest.warns(UserWarning, match="has a corner"):
        assert np.isnan(jax.grad(gamma)(1.0, 0.5))


def test_traced_cells_and_their_gradients_have_a_closed_form():
    alpha = np.array([0.2, 0.5, 1.7])
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda a: js.msf(M.Henon(), a).value)))
    values, slopes = both(alpha)
    np.testing.assert_allclose(values, 0.41922 + np.log(np.abs(1 - alpha)), atol=3.5e-3)
    np.testing.assert_allclose(slopes, 1 / (alpha - 1), rtol=1e-6)


def test_gradients_on_a_cycle_are_those_of_the_rotating_frame(landau):
    def slopes(model):
        def gamma(p):
            return js.exponent(model, N.two_group(11, p[1], p[0]), p[2]).value

        return jax.grad(gamma)(jnp.array([1.1, 0.15, 2.9]))

    cartesian = js.Flow(ref.cartesian, [[1, 1.8], [-1.8, 1]], [0.5, 0.1], {"c2": 4.0})
    np.testing.assert_allclose(
        slopes(cartesian), slopes(landau), rtol=1e-3, atol=1e-5, equal_nan=False
    )
