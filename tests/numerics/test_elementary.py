import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsync.numerics import elementary
from jaxsync.numerics.planar import Planar, Traceless, can_reverse, in_reverse

EPS = np.finfo(float).eps


def test_exp_and_log_are_right_to_rounding_over_their_whole_range():
    x = np.append(np.linspace(-708, 708, 100_001), np.linspace(-1e-3, 1e-3, 1001))
    np.testing.assert_allclose(jax.jit(elementary.exp)(x), np.exp(x), rtol=2 * EPS)
    np.testing.assert_allclose(jax.jit(elementary.log)(np.exp(x)), np.log(np.exp(x)), rtol=3 * EPS)


def test_their_special_values_and_derivatives():
    odd = jnp.array([0.0, np.inf, -np.inf, np.nan, -1000.0])
    np.testing.assert_array_equal(elementary.exp(odd), [1, np.inf, 0, np.nan, 0])
    np.testing.assert_array_equal(elementary.log(odd), [-np.inf, np.inf, np.nan, np.nan, np.nan])
    assert jax.grad(lambda x: elementary.log(1 + elementary.exp(x)))(0.0) == pytest.approx(0.5)


def test_a_binary_unit_is_exact():
    sizes = jnp.array([1e-300, 0.5, 1.0, 3.0, 1e300])
    factor, log = elementary.binary_unit(sizes)
    np.testing.assert_array_equal(sizes * factor, np.frexp(sizes)[0])
    np.testing.assert_allclose(log, -np.log(factor), rtol=EPS)


@pytest.mark.parametrize("seed", range(4))
def test_a_product_is_reversed_without_its_factors(seed):
    rng = np.random.default_rng(seed)
    first, second = (Traceless(*rng.normal(size=3)) for _ in range(2))
    a, b = (np.array([[m.p, m.b], [m.c, -m.p]]) for m in (first, second))
    factors = [np.eye(2) + x * a + y * b for x, y in rng.normal(size=(5, 2))]
    found = in_reverse(Planar.of(np.linalg.multi_dot(factors)), first, second).dense()
    np.testing.assert_allclose(found, np.linalg.multi_dot(factors[::-1]), atol=1e-11)
    assert not can_reverse(Traceless(1.0, 2.0, 0.0), Traceless(3.0, 1.0, 1e-9))
