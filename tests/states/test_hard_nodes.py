"""Nodes on which a plausible wrong number is easy to get."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import assert_covers
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxsync as js
from jaxsync.numerics.programs import levels
from jaxsync.numerics.pulses import longest_step

M, N = js.models, js.networks
PAIR, FIRST = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, 0])


def hopf(t, x, _):
    return (1 - x @ x) * x + jnp.array([-x[1], x[0]])


def relay(t, x, args):
    return jnp.array([x[1], args["push"] * jnp.sign(x[1]) - args["drag"] * x[1] - x[0]])


RELAY = js.Flow(relay, FIRST, [1.0, 0.5], {"push": 1.0, "drag": 0.2})


@pytest.mark.parametrize(
    ("f", "surface"),
    [
        (lambda x: jnp.sign(x - 0.3), 0.3),
        (lambda x: jnp.where(x * x > 0.25, 1.0, x), 0.5),
        (lambda x: jax.lax.cond(x > 0, lambda x: jnp.floor(2.5 * x), jnp.sin, x), 0.4),
        (jax.jit(lambda x: x % 0.7), 0.7),
        (lambda x: jnp.round(x), 0.5),
        (lambda x: jnp.arange(3.0)[(x + 0.4).astype(int)], 0.6),
        (lambda x: 1.0 * jnp.argmax(jnp.array([x, 0.9 - x])), 0.45),
        (lambda x: jnp.arctan2(x - 0.2, -1.0), 0.2),
    ],
)
def test_surfaces_are_found_in_the_traced_function(f, surface):
    at = jax.jit(lambda x: levels(lambda t, x: f(x[0]), 0.0, jnp.array([x])))
    (near, before), (_, after), (far, same) = (at(surface + d) for d in (-1e-9, 1e-9, -0.05))
    assert (before != after).any() and (before == same).all()
    assert np.abs(near[near != 0]).min() < 1e-8 and np.abs(far[far != 0]).min() > 0.01


def test_smooth_nodes_have_no_surfaces_and_a_loop_that_may_hide_one_warns():
    def f(t, x, _):
        return jax.nn.softplus(x) + jnp.interp(x, jnp.arange(3.0), jnp.ones(3)) - abs(x)

    assert js.Flow(f, 1.0, 0.5).switching() is None
    with pytest.warns(UserWarning, match="inside a JAX loop"):
        js.Flow(
            lambda t, x, _: jax.lax.fori_loop(0, 2, lambda _, x: jnp.sign(x), x), 1, 1
        ).switching()


def test_a_relay_cycle_gets_its_saltation_matrix():
    """Between its two switches the node is linear, and its speed through them has a closed form."""
    frequency, alpha = np.sqrt(0.99), np.array([0, 0.5, 2])
    amplitude = 1 / np.tanh(0.05 * np.pi / frequency)
    jump, free = np.diag([1, (amplitude + 1) / (amplitude - 1)]), np.array([[0, 1], [-1, -0.2]])
    halves = [jump @ expm((free - a * FIRST) * np.pi / frequency) for a in alpha]
    expected = np.log(np.abs(np.linalg.eigvals(halves)).max(1)) * frequency / np.pi
    found = js.msf(RELAY, alpha)
    assert "limit cycle" in found.method and abs(expected[0]) < 1e-12
    assert_covers(found, expected)
    assert_covers(js.lyapunov_spectrum(RELAY), [0, -0.1])


def test_a_surface_that_a_slow_variable_crosses():
    def f(t, x, _):
        radial, decay = 1 - x[0] ** 2 - x[1] ** 2, jnp.where(x[2] > 1, -1.0, -0.2)
        slow = 1 - x[2] + 1e-3 * (x[0] + x[1])  # which is above 1 for half of the time
        return jnp.array([x[0] * radial - x[1], x[1] * radial + x[0], slow, decay * x[3]])

    found = js.msf(js.Flow(f, np.diag([1.0, 1, 1, 0]), [0.6, 0.8, 1.2, 0]), 3.0)
    assert abs(found.value + 0.6) <= found.error < 1e-8


def test_a_node_that_comes_to_rest_between_jumps_in_time():
    node = js.Flow(lambda t, x, _: jnp.where(t % 100 < 1, 2.0, 1.0) - x, 1.0, 0.5)
    assert_covers(js.msf(node, 0.5), -1.5)


def test_a_chaotic_circuit_with_a_comparator():
    def f(t, x, _):
        return jnp.array([x[1], x[2], jnp.where(x[0] > 0, 1.0, -1.0) - 0.6 * x[2] - x[1] - x[0]])

    # From 150,000 exact flights between the switches, to 2e-4.
    assert_covers(js.msf(js.Flow(f, np.eye(3), [0.1, 0.1, 0]), 0.0), 0.1397, 4e-4)


def test_sticking_is_named_and_spoils_no_other_cell():
    sticking = RELAY.replace(push=-0.3, drag=0.0)
    with pytest.raises(ValueError, match=r"sticks.*smooth the jump"):
        js.lyapunov_spectrum(sticking)
    grid = js.sweep(RELAY, N.static(PAIR), sigma=[0.25], push=[-0.3, 1.0])
    assert grid.ok.values.tolist() == [[False, True]] and "sticks" in grid.attrs["failures"]
    assert "sticks" in js.simulate(sticking, N.static(PAIR), 0.1, 1000.0).attrs["failures"]


@pytest.mark.parametrize(
    ("f", "h", "x0", "message"),
    [
        (lambda t, x, _: 1 / (1 + jnp.exp(-1000 * (x - 0.9))) - x, 1.0, 0.5, "Jacobian"),
        (lambda t, x, _: jnp.sign(x) - x, 1.0, 0.0, "Jacobian"),
        (lambda t, x, _: jnp.maximum(x, 0) - 2 * x, 1.0, 0.0, "Jacobian"),
        (lambda t, x, _: jnp.sqrt(x) - 2, 1.0, 1.0, "NaN|Jacobian"),
        (hopf, jnp.sign, [1.0, 0.5], "h jumps"),
    ],
)
def test_what_has_no_linearisation_is_refused(f, h, x0, message):
    with pytest.raises(ValueError, match=message):
        js.msf(js.Flow(f, h, x0), 0.5)


def narrow(t):
    return jnp.exp(-0.5 * ((t % 10 - 5) / 0.02) ** 2) / (0.02 * np.sqrt(2 * np.pi))


@pytest.mark.parametrize(
    ("signal", "least", "most"),
    [
        (lambda t: jnp.sin(t) + 1e-3 * narrow(t), 0.005, 0.04),
        (lambda t: jnp.cos(1e8 * t) ** 1000, 1e-10, 1e-9),
        (lambda t: jnp.tanh(3 * jnp.sin(t)), 0.3, 3),
        (lambda t: jax.random.normal(jax.random.key(jnp.floor(t).astype(int))), 0.2, 1),
        (lambda t: jnp.sin(t) ** 2, np.inf, np.inf),
    ],
)
def test_the_longest_step_follows_the_briefest_event(signal, least, most):
    function = jax.tree_util.Partial(lambda t, x: signal(t) * x)
    assert least <= longest_step(function, np.ones(1)) <= most


@pytest.mark.parametrize(
    "forcing",
    [
        lambda t: jnp.tanh(3 * jnp.cos(t)),
        lambda t: jnp.hypot(jnp.sin(t), jnp.cos(t)),
        lambda t: jnp.tanh(1 - jnp.cos(t) ** 2),
    ],
)
def test_rounding_is_not_taken_for_a_pulse(forcing):
    assert js.Flow(lambda t, x, args: forcing(t) - x, [[1.0]], [0.0]).longest_step() > 0.05


def test_pulses_are_not_stepped_over_at_rest():
    node = js.Flow(lambda t, x, _: (narrow(t) - 0.05) * x, 1.0, 0.0)
    assert_covers(js.msf(node, 0.0), 0.05)
    drift = js.Flow(lambda t, x, _: narrow(t) + 0 * x, 1.0, 0.0)
    run = js.simulate(drift, N.static(PAIR), 0.0, 1000.0, kick=0, times=2)
    np.testing.assert_allclose(run.state[-1], 100, rtol=1e-6)


@pytest.mark.parametrize("period", [None, 10.0])
def test_a_network_that_is_on_for_a_moment(period):
    net = N.varying(lambda t: 50 * PAIR * (abs(t % 10 - 5.3) < 0.01), period)
    assert_covers(js.exponent(M.Linear(0.1), net, 1.0), -0.1)
    assert net.summary().connected and net.budget == pytest.approx(0.2, rel=1e-6 if period else 0.2)


def test_a_conserved_total_and_a_symmetry():
    def epidemic(t, x, _):
        s, i, r = x
        return jnp.array([0.1 * r - 3 * s * i, 3 * s * i - i, i - 0.1 * r])

    found = js.lyapunov_spectrum(js.Flow(epidemic, np.eye(3), [0.99, 0.01, 0]))
    assert_covers(found, [0, -31 / 220, -31 / 220])
    # x·y is conserved, so this settles at (√6, √6), where the other rate is −2√6.
    curved = js.Flow(lambda t, x, _: (x[::-1] - x) * x, np.eye(2), [2.0, 3.0])
    assert_covers(js.lyapunov_spectrum(curved), [0, -2 * np.sqrt(6)], 1e-11)
    phases = js.Flow(lambda t, x, _: np.array([0.8, 1.2]) + jnp.sin(x[::-1] - x) / 2, FIRST, [0, 1])
    assert_covers(js.lyapunov_spectrum(phases), [0, -np.sqrt(0.84)])


def test_a_double_pendulum_keeps_its_energy():
    def energy(x):
        d = x[0] - x[1]
        kinetic = (x[2] ** 2 + 2 * x[3] * (x[3] - x[2] * jnp.cos(d))) / (2 + 2 * jnp.sin(d) ** 2)
        return kinetic - 9.81 * (2 * jnp.cos(x[0]) + jnp.cos(x[1]))

    def f(t, x, _):
        return jnp.roll(jax.grad(energy)(x), 2) * np.array([1, 1, -1, -1])

    found = js.lyapunov_spectrum(js.Flow(f, np.eye(4), [2.0, 2, 0, 0]), tol=2e-2)
    assert_covers(found, [1.33, 0, 0, -1.33])


@pytest.mark.parametrize("x0", [(1.0, 0.0), (0.01, 0.01)])
def test_in_resonance_the_phase_of_x0_counts(x0):
    def rate(t, y):
        x = np.array([np.cos(t + phase), np.sin(t + phase)])
        own = np.array([[0, -1], [1, 0]]) - 2 * np.outer(x, x)
        return ((own - on * FIRST) @ y.reshape(2, 2)).ravel()

    phase, y = np.arctan2(*x0[::-1]), np.eye(2).ravel()
    for k in range(4):
        on, span = k % 2 == 0, np.pi / 2 * np.array([k, k + 1])
        y = solve_ivp(rate, span, y, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    expected = np.log(np.abs(np.linalg.eigvals(y.reshape(2, 2))).max()) / (2 * np.pi)
    node, net = js.Flow(hopf, FIRST, x0), N.switching([PAIR, 0 * PAIR], np.pi / 2)
    unknown = N.varying(lambda t: PAIR * (t % np.pi < np.pi / 2))
    for found in (js.exponent(node, net, 0.5), js.exponent(node, unknown, 0.5, tol=1e-2)):
        assert_covers(found, expected)
        assert "phase of x0" in found.method


def test_a_superstable_orbit_gives_no_finite_value():
    cycle = js.lyapunov_spectrum(M.Logistic(r=1 + np.sqrt(5)))
    assert np.isnan(cycle.value) and "superstable" in cycle.status[0]
    through_zero = js.Map(lambda t, x, _: 1 - 1.7548776662466927 * x * x, 1.0, 0.1)
    assert not np.isfinite(js.msf(through_zero, 0.0).value)
    newton = js.Map(lambda t, x, _: x / 2 + 1 / x, 1.0, 1.0)
    assert js.lyapunov_spectrum(newton).value == -np.inf
    assert_covers(js.lyapunov_spectrum(M.Logistic(r=3.236)), np.log(4 + 6.472 - 3.236**2) / 2)
