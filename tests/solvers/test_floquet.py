import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import references as ref
import scipy.sparse
from scipy.linalg import expm

import jaxsync as js

N = js.networks
J, H = ref.stuart_landau()


@pytest.mark.parametrize(
    ("omega", "activity", "sigma", "gamma"),
    [
        (0.001, 0.15, 2.9, -0.1406172259),
        (0.15, 0.15, 2.9, -0.1405416431),
        (1, 0.15, 2.9, -0.1373378076),
        (5, 0.15, 2.9, -0.0854886955),
        (100, 0.15, 2.9, 0.0374249079),
        (1, 0.2, 2.9, -0.2879540965),
        (0.15, 0.2, 3.3, -1.3961099025),
        (2, 0.5, 2.9, -1.5966651011),
        (0.01, 0.4, 1, 1.2524398330),
        (0.001, 0.2, 1000, -1001),
        (10_000, 0.2, 1000, -1001),
    ],
)
def test_known_values_are_covered_by_the_error(landau, omega, activity, sigma, gamma):
    found = js.exponent(landau, N.two_group(11, activity, omega), sigma)
    assert found.ok and found.error <= 1e-8
    assert abs(found.value - gamma) <= found.error + 5e-11


def test_unequal_groups_and_a_million_nodes(landau):
    assert js.exponent(landau, N.two_group(10, 0.1, m=3), 2.9).value == pytest.approx(
        -0.0039500685, abs=1e-8
    )
    assert js.exponent(landau, N.two_group(1_000_001), 2.9).value == pytest.approx(
        -0.1373378076, abs=1e-8
    )


def test_errors_cover_the_truth_on_random_systems():
    rng = np.random.default_rng(1)
    for _ in range(25):
        c1, c2, activity = rng.uniform(-3, 3), rng.uniform(-5, 5), rng.uniform(0, 0.5)
        omega, sigma, tol = 10 ** rng.uniform([-0.3, -1, -10], [3, 1, -4])
        jacobian, coupling = ref.stuart_landau(c1, c2)
        found = js.exponent(
            js.models.StuartLandau(c1, c2), N.two_group(11, activity, omega), sigma, tol=tol
        )
        matrix = lambda t: jacobian - sigma * (1 + 2 * activity * np.sin(omega * t)) * coupling  # noqa: B023, E731
        assert (
            abs(found.value - ref.floquet_exponent(matrix, 2 * np.pi / omega, 24))
            <= found.error + 2e-12
        )
        assert found.error <= tol


@pytest.mark.parametrize("waveform", ["sine", "triangle"])
def test_half_a_period_is_enough_unless_the_matrices_share_an_eigenvector(waveform):
    wave = {"sine": np.sin, "triangle": lambda x: 2 / np.pi * np.arcsin(np.sin(x))}[waveform]
    h, net = np.array([[1.0, 0.5], [0.0, -0.3]]), N.two_group(11, 0.4, 0.7, waveform=waveform)
    for corner in (0.0, 1e-12, 1e-6, 0.02, -0.02, 2.0):
        own = np.array([[0.1, 3.0], [corner, -0.2]])
        matrix = lambda t: own - (1 + 0.8 * wave(0.7 * t)) * h  # noqa: B023, E731
        found = js.exponent(js.models.Linear(own, h), net, 1.0)
        ref.assert_covers(found, ref.floquet_exponent(matrix, 2 * np.pi / 0.7), 1e-11)


def test_rounding_that_is_amplified_as_two_directions_take_turns_is_in_the_error():
    own = [[1.1560213293593171, 0.6755571173148464], [-0.04360415474160787, 0.7105063501054972]]
    h = [[0.49795469632573663, -2.7562186208395225], [-0.6552374235538757, 0.7725838562704228]]
    net = N.two_group(11, 0.7521927947507213, 0.053070729831612935)
    found = js.exponent(js.models.Linear(own, h), net, 1.95184031325733)
    assert abs(found.value - 2.6941373150) <= found.error < 1e-4  # from Taylor steps in 45 digits


def test_colliding_multipliers_are_admitted(landau):
    sigma = (14.4 + np.sqrt(14.4**2 + 4 * 3.24)) / 6.48
    for found in (js.msf(landau, sigma), js.exponent(landau, N.two_group(activity=1e-300), sigma)):
        assert not found.ok and "tolerance" in found.status
        assert abs(found.value + 1 + sigma) <= found.error + 1e-7 < 1e-4


def test_too_many_steps_is_a_failure_with_a_reason(landau):
    found = js.exponent(landau, N.two_group(omega=1e-12), 2.9)
    assert np.isnan(found.value) and not found.ok and "step limit" in found.status


def test_growth_that_rounding_decides_is_not_passed_off_as_accurate():
    """Each component in turn shrinks far below the other's rounding error, and then recovers."""
    node = js.models.Linear(np.diag([-1.0, 1.0]), h=np.diag([-1.0, 1.0]))
    for waveform in ("sine", "square"):
        found = js.exponent(node, N.two_group(activity=0.4, omega=0.001, waveform=waveform), 1.0)
        assert abs(found.value) <= found.error and not found.ok


@pytest.mark.parametrize("solver", [diffrax.Dopri8(), diffrax.Ralston()])
def test_any_diffrax_solver_agrees_with_magnus(landau, solver):
    tol = 1e-8 if isinstance(solver, diffrax.Dopri8) else 1e-5
    found = js.exponent(landau, N.two_group(), 2.9, solver=solver, tol=tol)
    assert found.ok and abs(found.value + 0.1373378076) <= found.error + 5e-11


@pytest.mark.parametrize(
    ("waveform", "function"),
    [
        ("triangle", lambda a: 2 / np.pi * np.arcsin(np.sin(a))),
        (
            N.fourier([1, 0.3], [0, 0, 0.5], 0.1),
            lambda a: 0.1 + np.sin(a) + 0.3 * np.sin(2 * a) + 0.5 * np.cos(3 * a),
        ),
        (lambda a: jnp.exp(jnp.sin(a)) - 1, lambda a: np.exp(np.sin(a)) - 1),
    ],
)
def test_smooth_waveforms(landau, waveform, function):
    each = (
        ref.floquet_exponent(lambda t, s=s: J - 2.9 * (1 + s * function(t)) * H, 2 * np.pi)
        for s in (0.3, -0.3)
    )
    assert js.exponent(landau, N.two_group(waveform=waveform), 2.9).value == pytest.approx(
        max(each), abs=1e-8
    )


def test_a_square_wave_in_every_form(landau):
    net = N.two_group(waveform="square")
    stack, durations = net.snapshots()
    expected = ref.switching_exponent(stack, durations, 2.9)
    rows = np.repeat([[1.3, 0.7], [0.7, 1.3]], 5, axis=1)
    jumping = N.two_group(waveform=lambda angle: jnp.sign(jnp.sin(angle + 0.3)))
    for form in (net, N.spectral(rows, 1.0), N.switching(stack, durations), jumping):
        found = js.exponent(landau, form, 2.9)
        assert found.ok and abs(found.value - expected) <= found.error + 1e-13


def test_three_dimensional_nodes():
    jacobian, coupling = np.random.default_rng(2).normal(size=(2, 3, 3))
    found = js.exponent(js.models.Linear(jacobian, coupling), N.two_group(activity=0.4), 1.5)
    expected = ref.floquet_exponent(
        lambda t: jacobian - 1.5 * (1 + 0.8 * np.sin(t)) * coupling, 2 * np.pi
    )
    assert found.ok and abs(found.value - expected) <= found.error + 1e-12


def test_mathieu_changes_stability_where_the_tables_say():
    """y'' + (a - 2 cos 2t) y = 0, as the mode of a linear node."""
    net = N.two_group(activity=1.0, omega=2.0)
    for edge, side in ((-0.45513860, -1), (-0.11024882, 1), (1.85910807, -1)):
        nodes = (
            js.models.Linear([[0, 1], [1 - edge - step, 0]], [[0, 0], [1, 0]])
            for step in side * np.array([1e-6, -1e-6])
        )
        unstable, neutral = (js.exponent(node, net, 1.0, tol=1e-10).value for node in nodes)
        assert unstable > 1e-4 and abs(neutral) < 1e-10


def test_slow_and_fast_limits(landau):
    slow = js.averaged_msf(landau, N.two_group(), 2.9)
    assert slow.ok and slow.value == pytest.approx(-0.1406172293, abs=1e-9)
    assert js.exponent(landau, N.two_group(omega=1e-3), 2.9).value == pytest.approx(
        float(slow), abs=2e-8
    )
    assert js.exponent(landau, N.two_group(omega=1e4), 2.9).value == pytest.approx(
        0.0384768630, abs=2e-7
    )
    assert js.exponent(landau, N.two_group(omega=0), 2.9).value == pytest.approx(
        0.0384768630, abs=1e-10
    )
    cornered = js.averaged_msf(landau, N.two_group(activity=0.5), 2.9)
    midpoints = 2.9 * (1 + np.sin(2 * np.pi * (np.arange(2_000_000) + 0.5) / 2e6))
    assert cornered.value == pytest.approx(ref.stuart_landau_msf(midpoints).mean(), abs=1e-8)


def test_msf_in_closed_form(landau):
    alpha = np.linspace(0, 8, 12).reshape(3, 4)
    np.testing.assert_allclose(
        js.msf(landau, alpha).value, ref.stuart_landau_msf(alpha), atol=1e-13
    )
    np.testing.assert_allclose(
        js.msf(landau, alpha + 2j).value, ref.stuart_landau_msf(alpha + 2j), atol=1e-13
    )
    assert js.msf(landau, alpha).status[0, 0] == "undecided"


def test_monodromy_and_multipliers(landau):
    result = js.floquet(landau, N.two_group(waveform="square", omega=4.0), 2.9)
    expected = expm((J - 2.9 * 0.7 * H) * np.pi / 4) @ expm((J - 2.9 * 1.3 * H) * np.pi / 4)
    np.testing.assert_allclose(result.monodromy[0], expected, rtol=1e-10)
    np.testing.assert_allclose(
        result.multipliers[0], sorted(np.linalg.eigvals(expected), key=abs)[::-1], rtol=1e-8
    )
    slow = js.floquet(landau, N.two_group(waveform="square", omega=1e-3), 2.9)
    # The sum of the two is imposed by Liouville's formula, so each is checked for itself.
    top = ref.stuart_landau_msf([2.9 * 0.7, 2.9 * 1.3]).mean()
    rates = slow.log_multipliers[0].real / slow.period
    np.testing.assert_allclose(rates, [top, -7.8 - top], atol=1e-3)
    assert rates.sum() == pytest.approx(-7.8)
    with pytest.raises(ValueError, match="Use exponent"):
        js.floquet(landau, N.noisy(N.two_group(), 0.1), 2.9)


def test_gradients_under_jit_and_vmap(landau):
    def gamma(point):
        return js.exponent(landau, N.two_group(11, point[1], point[0]), point[2]).value

    points = jnp.array([[1, 0.15, 2.9], [1e-3, 0.15, 2.9], [1, 0, 2.9], [-1, 0.15, 2.9]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(gamma)))(points)
    np.testing.assert_allclose(values[:3], [-0.1373378076, -0.1406172259, 0.0384768630], atol=1e-8)
    np.testing.assert_allclose(slopes[0], [0.006403, -2.463357, -1.770619], atol=1e-6)
    np.testing.assert_allclose(slopes[2], [0, 0, -1.557576], atol=1e-6)
    assert np.isnan(values[3]) and np.isnan(slopes[3, 2])


def check_gradient(function, point, mode=jax.grad):
    function, direction = jax.jit(function), np.random.default_rng(0).normal(size=np.shape(point))
    difference = (function(point + 1e-6 * direction) - function(point - 1e-6 * direction)) / 2e-6
    assert np.vdot(jax.jit(mode(function))(point), direction) == pytest.approx(
        float(difference), rel=1e-5
    )


def test_gradients_with_respect_to_schedules(landau):
    rows = np.random.default_rng(3).uniform(0.5, 1.5, (6, 4))
    check_gradient(lambda r: js.exponent(landau, N.spectral(r, 2.0), 2.9).value, rows, jax.jacfwd)
    stack = ref.random_stack(4)
    switching = lambda x: N.switching(x[3:].reshape(stack.shape), x[:3])  # noqa: E731
    check_gradient(
        lambda x: js.exponent(landau, switching(x), 2.9).value, np.append([0.3, 1, 0.6], stack)
    )


@pytest.mark.parametrize(
    ("net", "sigma", "gamma"),
    [
        (N.static(np.roll(np.eye(5), 1, 0)), 4, 4.2135035571),
        (N.switching(ref.rotating_edge(), 2.27), 0.35, -0.0142238524),
        (N.switching(ref.rotating_edge(11, 10, True), 1), 0.5, -0.4875502403),
        (N.static(np.eye(30, k=-1)), 4, -2.4),  # one Jordan block
        (N.switching([np.eye(30, k=-1), np.eye(30, k=-1)], [1, 2]), 4, -2.4),
        (N.static(np.kron(np.eye(2), [[0, 1], [1, 0]])), 2, 0),  # two separate pairs
    ],
)
def test_other_networks(landau, net, sigma, gamma):
    found = js.exponent(landau, net, sigma)
    assert found.ok and abs(found.value - gamma) <= found.error + 5e-11


def test_sparse_contacts_match_dense_exponentials(landau):
    rng, n = np.random.default_rng(5), 40
    stack = np.zeros((120, n, n))
    for snapshot in stack[::2]:
        snapshot[tuple(rng.choice(n, (2, 3), replace=False))] = 3.0
    stack, durations = stack + stack.transpose(0, 2, 1), rng.uniform(0.2, 2, 120)
    found = js.exponent(
        landau, N.switching([scipy.sparse.csr_array(a) for a in stack], durations), 0.4
    )
    assert (
        found.ok
        and abs(found.value - ref.switching_exponent(stack, durations, 0.4)) <= found.error + 1e-13
    )


def test_a_smooth_network_that_does_not_commute(landau):
    first, second = ref.random_stack(6, 2, 3)
    found = js.exponent(landau, N.varying(lambda t: first + jnp.sin(t) ** 2 * second, np.pi), 2.0)
    matrix = lambda t: ref.generator(J, H, 2.0, first + np.sin(t) ** 2 * second)  # noqa: E731
    assert (
        found.ok and abs(found.value - ref.floquet_exponent(matrix, np.pi)) <= found.error + 1e-12
    )


def test_contacts_whose_growth_moves_between_distant_nodes(landau):
    """One pair grows by e^120, and then another by e^150, which rounding must not have seeded."""
    stack, durations = np.zeros((3, 40, 40)), [80, 100, 1]
    stack[0, 0, 1] = stack[1, 2, 3] = stack[2, 1, 2] = 1
    stack += stack.transpose(0, 2, 1)
    few = stack[:, :4, :4]
    laplacians = few.sum(2)[:, :, None] * np.eye(4) - few
    generators = np.kron(np.eye(4), J) - 0.5 * np.kron(laplacians, H)
    first, second, third = (expm(g * t) for g, t in zip(generators, durations, strict=True))
    expected = np.log(abs(np.trace(third @ second @ first))) / 181  # one multiplier dwarfs the rest
    found = js.exponent(landau, N.switching(stack, durations), 0.5)
    assert found.value == pytest.approx(expected, abs=1e-8)
