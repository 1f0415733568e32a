import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsync as js
from jaxsync.variational.generator import action, as_rows, from_rows, generator, links_of, real_form


def test_the_generator_is_the_jacobian_of_the_network_in_synchrony():
    model, x = js.models.Lorenz(h=jnp.tanh), np.array([1.0, -2.0, 0.5])
    pull = np.random.default_rng(0).normal(size=(4, 4))

    def network(states):
        free = jax.vmap(lambda x: model.dynamics(0.0, x))(states)
        return free - pull @ jnp.tanh(states)

    truth = jax.jacfwd(network)(np.tile(x, (4, 1))).reshape(12, 12)
    np.testing.assert_allclose(generator(*model.jacobians(0.0, x), pull), truth, atol=1e-14)


@pytest.mark.parametrize("d", [3, 9])
def test_its_action_on_rows_is_that_of_the_matrix(d):
    """Few variables are held apart, and many in one array."""
    rng = np.random.default_rng(d)
    own, coupling = rng.normal(size=(2, d, d))
    coupling[1], pull, vectors = 0, rng.normal(size=(4, 4)), rng.normal(size=(d, 4))
    rows = action(own, coupling, lambda y: pull @ y, as_rows(vectors), links_of(coupling))
    truth = generator(own, coupling, pull) @ vectors.T.ravel()
    np.testing.assert_allclose(from_rows(rows, d).T.ravel(), truth, atol=1e-13)


def test_a_complex_alpha_has_the_same_growth_in_its_real_form():
    own, coupling = np.random.default_rng(0).normal(size=(2, 3, 3))
    real = np.linalg.eigvals(generator(own, coupling, real_form(np.array(0.7 + 2j))))
    assert real.real.max() == pytest.approx(
        np.linalg.eigvals(own - (0.7 + 2j) * coupling).real.max()
    )
