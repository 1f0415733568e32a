"""Averages in batches: right, honest about the step, and the same however they are split."""

import diffrax
import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxsync as js
from jaxsync.analysis.problem import pose
from jaxsync.numerics import loops
from jaxsync.solvers.estimate import Options
from jaxsync.solvers.steps import Batch, advance
from jaxsync.variational.tables import Cursor

M, N = js.models, js.networks
SIGMA, OMEGA = np.linspace(0.1, 3, 24), np.array([0, 0.3, 0.7, 2, 5, 9])


@pytest.mark.parametrize("waveform", ["sine", "square"])
def test_values_do_not_depend_on_the_rest_of_the_grid(waveform):
    net, options = N.two_group(waveform=waveform), {"tol": 4e-3, "seed": 3}
    whole = js.sweep(M.Rossler(), net, sigma=SIGMA, omega=OMEGA, **options)
    part = js.sweep(M.Rossler(), net, omega=OMEGA[[3, 0]], sigma=SIGMA[::5], **options)
    assert whole.ok.all()
    for name in ("gamma", "error"):
        np.testing.assert_allclose(
            *(g[name].sel(part.coords).T.transpose(*part.dims) for g in (whole, part)), atol=1e-6
        )


def test_stopping_at_the_sign_is_sooner_and_gives_the_same_signs():
    alpha = np.linspace(0, 6, 100)
    quick, full = js.msf(M.Rossler(), alpha, until="sign"), js.msf(M.Rossler(), alpha)
    clear = np.abs(full.value) > 0.005
    assert quick.ok.all() and np.all(np.sign(quick.value)[clear] == np.sign(full.value)[clear])
    assert quick.history.time[:, -1].sum() < full.history.time[:, -1].sum() / 5
    assert np.mean(np.abs(quick.value - full.value) < 2 * np.hypot(quick.error, full.error)) > 0.8
    with pytest.raises(ValueError, match="Did you mean 'sign'"):
        js.msf(M.Rossler(), 1.0, until="signs")


def test_floquet_exponents_stop_at_the_sign_too(landau):
    axes = {"sigma": np.linspace(2.5, 3.3, 30), "omega": np.geomspace(0.2, 40, 30)}
    quick, full = (js.sweep(landau, N.two_group(), **axes, until=u) for u in ("sign", "tol"))
    assert quick.ok.all() and (abs(quick.gamma - full.gamma) <= quick.error + full.error).all()
    assert quick.error.median() > 10 * full.error.median()


@pytest.mark.parametrize("tol", [1e-2, 1e-3, 1e-5])
def test_the_error_covers_the_bias_of_the_step(tol):
    """With h the identity the MSF is a straight line, and all its values have the same noise."""
    alpha = np.array([0, 3, 10, 30, 100.0])
    found = js.msf(js.Flow(lambda t, x, _: (jax.numpy.cos(t) + 0.2) * x, 1.0, 0.0), alpha, tol=tol)
    assert found.ok.all() and np.all(np.abs(found.value - (0.2 - alpha)) <= 2 * found.error)


def test_mirrored_modes_are_pooled_unless_the_node_hides_a_clock():
    def clocked(t, x, _):
        """Beside a chaotic flow, a unit circle that turns in step with the network."""
        radial = 1 - x[3] ** 2 - x[4] ** 2
        circle = jax.numpy.array([radial * x[3] - x[4], radial * x[4] + x[3], 0.0])
        return jax.numpy.append(M.Rossler(c=5.7).dynamics(t, x[:3]), circle)

    def damping(x):
        return jax.numpy.eye(6)[5] * x[5] * (x[4] - 1)

    # The last variable grows at the mean of σ (1 ± 0.3 sin t) (1 − sin t), which is σ (1 ± 0.15).
    node = js.Flow(clocked, damping, [1, 1, 0, 1, 0, 0])
    assert js.exponent(node, N.two_group(), 0.5).value == pytest.approx(0.575, abs=3e-3)
    options = {"sigma": np.linspace(1.9, 2.1, 3), "duration": 2e4}
    pooled, apart = (
        js.exponent(M.Rossler(c=10.5), N.two_group(waveform=w), **options)
        for w in ("sine", N.fourier(sin=[1]))
    )
    assert pooled.error.sum() < 0.9 * apart.error.sum()
    assert np.all(abs(pooled.value - apart.value) < 3 * apart.error)


def test_a_run_too_short_to_show_its_noise_claims_nothing():
    found = js.msf(M.Rossler(), 1.0, duration=3.0)
    assert not found.ok and found.error == np.inf


def test_many_variables_and_any_solver_follow_the_same_exponent():
    def f(t, x, _):
        return jax.numpy.append(M.Rossler(c=5.7).dynamics(t, x[:3]), x[0] - x[3:])

    large = js.Flow(f, np.eye(10), [1, 1, *[0] * 8])
    for found in (
        js.msf(large, 0.5j, tol=3e-3),
        js.msf(M.Rossler(c=5.7), 0.0, tol=3e-3, solver=diffrax.Dopri8()),
    ):
        assert found.ok and abs(found.value - 0.0714) <= 3.5 * found.error


@pytest.mark.parametrize("waveform", ["sine", "square"])
def test_a_cycle_on_a_periodic_network_meets_its_tolerance(waveform):
    model, net = M.VanDerPol(h=np.diag([0, 1.0])), N.two_group(waveform=waveform)
    grid = js.sweep(model, net, sigma=[0.5, 1.3, 1.5], omega=[0.5, 1, 4])
    assert grid.ok.all() and grid.error.max() <= 1e-6

    def rate(t, y, side):
        x, v, angle, _ = y
        wave = np.sin(4 * t) if waveform == "sine" else side
        jacobian = np.array([[0, 1], [-2 * x * v - 1, 1 - x * x - 0.5 * (1 + 0.3 * wave)]])
        along, across = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        return v, (1 - x * x) * v - x, across @ jacobian @ along, along @ jacobian @ along

    y, growth = np.array([2.0, 0, 0, 0]), []
    for k in range(800):
        span, side = np.array([k, k + 1]) * np.pi / 4, (-1) ** k
        y = solve_ivp(rate, span, y * [1, 1, 1, 0], "DOP853", args=[side], rtol=1e-9, atol=1e-10).y[
            :, -1
        ]
        growth.append(y[3] * 4 / np.pi)
    s = np.linspace(0, 1, 702)[1:-1]
    expected = np.average(growth[100:], weights=np.exp(-1 / (s * (1 - s))))
    assert grid.gamma.sel(sigma=0.5, omega=4).item() == pytest.approx(expected, abs=2e-6)


@pytest.mark.parametrize("sigma", [15.0, 70.0])
def test_a_cycle_under_strong_and_slow_coupling(sigma):
    """At the second, the decay over one cycle differs between phases by more than floats hold."""
    found = js.exponent(M.VanDerPol(h=np.eye(2)), N.two_group(11, 0.5, 0.05), sigma)
    assert found.ok and abs(found.value + sigma) <= found.error < 1e-6


def one_piece(net):
    job = pose(M.Rossler(), net, Options()).averaged()
    tangents = job.tangents(np.ones(32)).take(np.arange(24))
    plan, one = job.plan(tangents), np.ones(())

    def run(y, tangents):
        piece = plan.track.orbit.record(plan.track.start._replace(y=y), np.inf)[0]
        batch = Batch(tangents, 24, np.int32(1), tangents.switches(), one, None)
        inputs = batch, plan.blank(tangents, 24), Cursor(0 * one, 0 * one), (one, plan.limit)
        return advance(plan.scheme, plan.track, piece, *inputs)[0].tally.growth

    return jax.jit(lambda y: run(y, tangents)), plan.track.start.y


SNAPSHOTS = N.switching(np.random.default_rng(0).random((3, 4, 4)), 0.7)


@pytest.mark.parametrize("net", [N.two_group(), N.two_group(waveform=[1, 0, -1]), SNAPSHOTS])
def test_an_average_is_one_kernel_and_exports_for_cuda(net, monkeypatch):
    run, start = one_piece(net)
    verdicts, judge = [], loops._can_inline
    monkeypatch.setattr(loops, "_can_inline", lambda j: verdicts.append(judge(j)) or verdicts[-1])
    text = jax.export.export(run, platforms=["cuda"])(start).mlir_module()
    assert "stablehlo.while" in text and "custom_call" not in text
    assert all(verdicts) and bool(verdicts) == loops.OLD_CPU_COMPILER
