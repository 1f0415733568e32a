"""What theory says of any node. The equations are one program, so that each test compiles once."""

import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from references import assert_covers
from scipy.linalg import expm

import jaxsync as js

seeds, few = st.integers(0, 10**6), settings(max_examples=5)
FIRST = np.diag([1.0, 0, 0])


def forced(t, z, p):
    """A damped, driven node, in the coordinates z = frame · x and with time sped up."""
    x = p["inverse"] @ z
    rate = p["weights"] @ jnp.tanh(x) - p["damping"] * x + p["drive"] * jnp.sin(p["speed"] * t)
    return p["speed"] * (p["frame"] @ rate)


def random_node(seed, frame=None, speed=1.0):
    rng, frame = np.random.default_rng(seed), np.eye(3) if frame is None else frame
    args = {
        "weights": 1.5 * rng.normal(size=(3, 3)) * (1 - np.eye(3)),
        "damping": rng.uniform(0.2, 0.7),
        "drive": rng.normal(size=3),
        "frame": frame,
        "inverse": np.linalg.inv(frame),
        "speed": speed,
    }
    return js.Flow(forced, frame @ FIRST @ args["inverse"], frame @ rng.normal(size=3), args)


def assert_alike(first, second, factor=1.0):
    assert first.ok.all() and second.ok.all()
    assert np.all(second.error <= 4e-3 * factor * np.maximum(abs(first.value), 1))
    allowed = 4 * np.hypot(first.error, second.error / factor)
    assert np.all(np.abs(first.value - second.value / factor) <= allowed)


@few
@given(seeds, st.integers(-12, 12), st.lists(st.integers(-9, 9), min_size=3, max_size=3))
def test_units_of_time_scale_gamma_and_other_coordinates_do_nothing(seed, power, powers):
    mixing = np.eye(3) + np.random.default_rng(seed).uniform(-0.3, 0.3, (3, 3))
    speed, frame = (
        10.0**power if abs(power) > 2 else 1.0,
        np.diag(10.0 ** np.array(powers)) @ mixing,
    )
    found = js.msf(random_node(seed, frame, speed), 0.3 * speed)
    assert_alike(js.msf(random_node(seed), 0.3), found, speed)
    assert ("own time scale" in found.method) == (speed != 1)


@few
@given(seeds)
def test_the_spectrum_sums_to_the_divergence_and_begins_with_the_msf_at_zero(seed):
    node = random_node(seed)
    spectrum, top = js.lyapunov_spectrum(node), js.msf(node, 0.0)
    miss = spectrum.value.sum() + 3 * node.args["damping"]
    assert spectrum.ok.all() and abs(miss) <= min(spectrum.error.sum(), 3e-4)
    assert abs(spectrum.value[0] - top.value) <= 4 * np.hypot(spectrum.error[0], top.error) < 6e-3


def test_errors_cover_the_misses_of_random_nodes_as_often_as_they_claim():
    def skew_tent(t, x, peak):
        return jnp.where(x < peak, x / peak, (1 - x) / (1 - peak))

    peaks, node = np.random.default_rng(0).uniform(0.1, 0.4, 100), js.Map(skew_tent, 1.0, 0.3, 0.3)
    runs = [js.msf(node.replace(args=p), 0.0, seed=k, tol=2e-3) for k, p in enumerate(peaks)]
    truth = -peaks * np.log(peaks) - (1 - peaks) * np.log(1 - peaks)
    scores = np.array([abs(r.value - t) / r.error for r, t in zip(runs, truth, strict=True)])
    assert 0.54 < (scores < 1).mean() < 0.82 and (scores < 2).mean() > 0.89


def test_a_cycle_in_si_units_keeps_its_floquet_accuracy():
    units, plain = np.array([1e9, 1e-6]), js.models.VanDerPol()
    node = js.Flow(
        lambda t, x, _: 1e7 * units * plain.dynamics(t, x / units), plain.h, units * [2, 0]
    )
    found, expected = js.msf(node, 5e6), js.msf(plain, 0.5)
    assert_covers(found, 1e7 * expected.value, 1e7 * expected.error)
    assert "limit cycle, to a tolerance of 0.1" in found.method


def test_an_equilibrium_in_si_units_gives_its_monodromy_in_those_units():
    matrix = np.array([[-1e3, 2e15], [-3e-9, -2e3]])
    node, net = js.models.Linear(matrix), js.networks.static([[0, 1], [1, 0]])
    assert_covers(js.lyapunov_spectrum(node), [-1500, -1500])
    found = js.floquet(node, js.networks.switching([net.adjacency()] * 2, 5e-4), 0.0)
    expected = expm(1e-3 * matrix * [[1, 1e-12], [1e12, 1]])
    np.testing.assert_allclose(found.monodromy[0] * np.array([[1, 1e-12], [1e12, 1]]), expected)
