import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from jaxsync.numerics.magnus import matrix_step, pencil_step
from jaxsync.numerics.march import _step_factor
from jaxsync.numerics.matrices import Scaled, exponential, log_radius, power
from jaxsync.numerics.planar import Planar, Traceless
from jaxsync.numerics.statistics import BINS, Window, binned, coarsened
from jaxsync.numerics.steppers import ERROR, STAGES

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(2, 3, 3))
P, Q = np.array([[0.3, 1.0], [-2.0, -0.3]]), np.array([[-1.0, 0.4], [0.7, 1.0]])


def totals(places, amounts):
    blank = jnp.zeros((BINS + 1, *amounts.shape[1:]))
    return np.asarray(jax.lax.scan(lambda t, x: (binned(t, *x), None), blank, (places, amounts))[0])


def test_the_default_solver_is_tsit5():
    tableau = diffrax.Tsit5.tableau
    np.testing.assert_array_equal(np.concatenate(STAGES), np.concatenate(tableau.a_lower))
    np.testing.assert_array_equal(ERROR, tableau.b_error)


def true_size(product):
    return np.asarray(product.dense()) * np.exp(product.log)


def traceless(matrix):
    return Planar.of(jnp.asarray(matrix)).split()[1]


@pytest.mark.parametrize("kind", ["matrix", "pencil"])
def test_magnus_is_of_order_six(kind):
    base, direction = (A, B) if kind == "matrix" else (P, Q)
    d = len(base)
    if kind == "matrix":
        step = matrix_step(lambda t: base + jnp.sin(3 * t) * direction)
    else:
        step = pencil_step(traceless(base), traceless(direction), lambda t: jnp.sin(3 * t))
    field = lambda t, y: ((base + np.sin(3 * t) * direction) @ y.reshape(d, d)).ravel()  # noqa: E731
    exact = solve_ivp(field, (0, 1), np.eye(d).ravel(), "DOP853", rtol=1e-13, atol=1e-15).y[:, -1]
    dense = jax.jit(lambda t, h: Scaled(step(jnp.array([t]), h)(0), 0.0).dense())
    products = (np.linalg.multi_dot([dense(k / n, 1 / n) for k in range(n)][::-1]) for n in (8, 16))
    errors = [np.abs(product.ravel() - exact).max() for product in products]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(6, abs=0.3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("order", [1, 2, 5, 9])
def test_the_next_step_follows_the_error(dtype, order):
    excess = np.append(np.geomspace(1e-30, 1e30, 2001), [0, np.inf, np.nan, -np.nan]).astype(dtype)
    with np.errstate(divide="ignore"):
        ideal = np.nan_to_num(np.clip(0.85 * excess.astype(float) ** (-1 / order), 0.2, 5), nan=0.2)
    factor = _step_factor(jnp.asarray(excess), order)
    np.testing.assert_allclose(factor, ideal, rtol=0.13)
    assert factor.dtype == dtype and (factor[excess > 1] < 0.86).all()


def test_magnus_is_exact_in_one_step_on_a_constant_segment():
    y = matrix_step(lambda t: jnp.asarray(A))(np.zeros(1), 7.0)(0)
    np.testing.assert_allclose(y, expm(7 * A), rtol=1e-12)


def test_exponentials_match_scipy_and_never_overflow():
    dense, planar = jax.jit(exponential), jax.jit(exponential)
    for scale in (0, 1e-9, 0.4, 3, 40):
        np.testing.assert_allclose(true_size(dense(scale * A)), expm(scale * A), rtol=1e-11)
        for matrix in (scale * P, scale * Q):
            np.testing.assert_allclose(
                true_size(planar(traceless(matrix))), expm(matrix), rtol=1e-11
            )
    huge = log_radius(dense(1e9 * (A + A.T)))
    assert huge == pytest.approx(1e9 * np.linalg.eigvalsh(A + A.T)[-1], rel=1e-12)
    assert planar(Traceless(*jnp.array([1e9, 0, 0]))).log == 1e9


def test_powers_and_their_gradients():
    for count in (0, 1, 6, 37):
        found = true_size(jax.jit(power)(A, float(count)))
        np.testing.assert_allclose(found, np.linalg.matrix_power(A, count), rtol=1e-11)
    slope = jax.jit(jax.grad(lambda m: log_radius(power(m, 5.0))))(jnp.asarray(A))
    radius = lambda m: 5 * np.log(np.abs(np.linalg.eigvals(m)).max())  # noqa: E731
    assert np.vdot(slope, B) == pytest.approx((radius(A + 1e-6 * B) - radius(A - 1e-6 * B)) / 2e-6)


def test_the_radius_has_a_gradient_beside_a_jordan_block():
    matrix = jnp.array([[2.0, 0, 0], [0, 1, 1], [0, 0, 1]])
    slope = jax.jit(jax.grad(lambda m: log_radius(Scaled(m, 0.0))))(matrix)
    np.testing.assert_allclose(slope, np.diag([0.5, 0, 0]), atol=1e-12)


@pytest.mark.parametrize(("first", "last", "edge"), [(16, 80, 1 / 8), (2, 128, 1 / 32)])
def test_standard_errors_are_calibrated_on_random_walks(first, last, edge):
    places = (np.arange(10 * last) + 0.5) / 10
    growth = totals(places, RNG.normal(size=(len(places), 2000))).T
    running, error = Window.between(first, last, edge).read(growth, totals(places, 0 * places + 1))
    scores = np.abs(running[:, -1] / error)
    assert (scores < 1).mean() == pytest.approx(0.67, abs=0.04)
    assert (scores < 2).mean() == pytest.approx(0.94, abs=0.025)


def test_a_slow_transient_counts_as_error():
    rates = 1 / np.linspace(1, 3, BINS + 1)
    running, error = Window.between(6, BINS, 1 / 8).read(rates, np.ones(BINS + 1))
    assert 3 * running[-1] > error > running[-1] > 0.4


def test_coarsened_bins_are_those_of_twice_the_spacing():
    places, amounts = RNG.uniform(0, BINS, 500), RNG.normal(size=500)
    np.testing.assert_allclose(
        coarsened(totals(places, amounts)), totals(places / 2, amounts), atol=1e-13
    )
