"""Smooth functions that change in layers far thinner than a step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import assert_covers

import jaxsync as js
from jaxsync.numerics.layers import jumps_along

M, N = js.models, js.networks
PAIR = N.static([[0, 1], [1, 0]])
LATE = N.delayed(PAIR, 0.3, "both")


def circuit(comparator):
    def f(t, x, args):
        push = 2 * comparator(x[0] / args["width"])
        return jnp.array([x[1], x[2], push - 0.6 * x[2] - x[1] - 1.2 * x[0]])

    return js.Flow(f, np.diag([1.0, 0, 0]), [0.5, 0.1, 0.0], {"width": 1.0})


SMOOTH = circuit(jnp.tanh)


@pytest.mark.parametrize("width", [1e-4, 1e-7])
def test_a_thin_layer_acts_as_the_jump_that_it_stands_for(width):
    """The value is from small differences between two nonlinear nodes, good to 1e-3."""
    assert_covers(js.msf(SMOOTH.replace(width=width), 0.7), -0.0157, 1e-3)


@pytest.mark.parametrize("net", [PAIR, LATE])
def test_a_hidden_jump_in_f_is_refused(net):
    with pytest.raises(ValueError, match="write the jumps of f with where"):
        js.exponent(circuit(lambda x: x / abs(x)), net, 0.35)


def test_a_layer_in_h_is_refused_only_if_no_step_can_see_it():
    def coupling(x, args):
        return jnp.array([jnp.tanh(x[0] / args["width"]), 0])

    def f(t, x, _):
        return jnp.array([x[1], (1 - x[0] ** 2) * x[1] - x[0]])

    node = js.Flow(f, coupling, [2.0, 0.0], {"width": 0.02})
    assert js.msf(node, 0.5).ok
    with pytest.raises(ValueError, match="smooth h"):
        js.msf(node.replace(width=1e-6), 0.5)


@pytest.mark.parametrize("speed", [40.0, 600.0])
def test_a_hidden_jump_is_found_however_many_steps_lie_between_two(speed):
    def f(t, x, args):
        pull, turn = 1 - x[2] ** 2 - x[3] ** 2, args["speed"] * jnp.array([-x[3], x[2]])
        return jnp.hstack([x[1], (1 - x[0] ** 2) * x[1] - x[0], pull * x[2:] + turn])

    def h(x, _):
        return jnp.array([x[0] / abs(x[0]), 0, 0, 0])

    with pytest.raises(ValueError, match="h jumps along the orbit"):
        js.msf(js.Flow(f, h, [2.0, 0, 1, 0], {"speed": speed}), 0.5, duration=200)


def test_a_traced_node_counts_a_hidden_jump_as_error():
    found = jax.jit(lambda width: js.msf(SMOOTH.replace(width=width), 0.7, duration=2000))(1e-16)
    assert not found.ok and found.error > abs(found.value + 0.0157)


def test_with_a_delay_a_layer_is_resolved_or_owned_up_to():
    """The value is from the nonlinear network, in steps of a tenth of the width, good to 1e-3."""
    assert_covers(js.exponent(SMOOTH.replace(width=1e-2), LATE, 0.2, tol=3e-3), 0.0654, 1e-3)
    thinner = js.exponent(SMOOTH.replace(width=1e-5), LATE, 0.2, tol=3e-3, max_steps=3_000_000)
    assert not thinner.ok and thinner.error > abs(thinner.value - 0.066)


def test_with_a_delay_a_corner_on_a_locked_orbit_leaves_no_bias():
    """The value is from the nonlinear network, in steps of 1e-5."""

    def f(t, x, _):
        return jnp.array([x[1], jnp.cos(np.pi * t) - 0.4 * x[1] - x[0] - 3 * jnp.maximum(x[0], 0)])

    node = js.Flow(f, np.diag([1.0, 0]), [0.1, 0.0])
    assert_covers(js.exponent(node, N.delayed(PAIR, 2.0), 0.2, tol=3e-5), 0.0552075)


def test_rounding_near_a_removable_singularity_is_not_taken_for_a_jump():
    """In single precision, with the rate function of Hodgkin and Huxley."""
    times = np.arange(1025, dtype=np.float32)
    rate = lambda _, u: u / (1 - jnp.exp(-u))  # noqa: E731
    found = jax.jit(jumps_along, static_argnums=(0, 1))
    assert not found(rate, None, times, 3 * np.cos(times / 9)[:, None])
    assert found(lambda _, u: u + u / abs(u) / 50, None, times, 3 * np.cos(times / 9)[:, None])
