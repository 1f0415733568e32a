"""The model that is analysed is the model that was given."""

import functools
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsync as js


def rate_of(node):
    return float(js.msf(node, 0.0).value)


class Reader(eqx.Module):
    read: object = eqx.field(static=True)

    def __call__(self, t, x, args):
        return self.read(t, x, args)


@pytest.mark.parametrize("holder", [list, np.array])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, functools.partial, Reader])
def test_a_later_change_reaches_only_later_models(holder, wrap):
    rates = holder([-1.0])
    f = wrap(lambda t, x, _: jnp.asarray(rates)[0] * x)
    old = js.Flow(f, 1.0, 0.0)
    rates[0] = -2.0
    assert (rate_of(js.Flow(f, 1.0, 0.0)), rate_of(old)) == (-2, -1)


def test_networks_and_arrays_in_args_are_frozen_too():
    weights, index = np.array([[0.0, 1], [1, 0]]), np.array([0])
    net = js.networks.varying(lambda t: weights * jnp.cos(t))
    node = js.Flow(lambda t, x, i: jnp.array([-1.0, -2.0])[i] * x, 1.0, [0.0], index)
    weights *= 3
    index[0] = 1
    assert net.adjacency(0.0)[0, 1] == 1 and rate_of(node) == -1


def test_a_model_that_must_be_traced_again_checks_that_nothing_has_changed():
    rates = [-1.0]
    node = js.Flow(lambda t, x, args: rates[0] * args["k"] * x, 1.0, 0.0, {"k": 1})
    assert rate_of(node.replace(k=2.5)) == -2.5
    node = js.Flow(node.f.function, 1.0, 0.0, {"k": 2})
    rates[0] = -3.0
    with pytest.raises(ValueError, match="has changed since"):
        rate_of(node.replace(k=2.5))


def test_replace_when_f_closes_over_a_tracer():
    def rate(b):
        node = js.Flow(lambda t, x, args: (args["a"] + b * b) * x, 1.0, 0.0, {"a": -1.0})
        return node.replace(a=-3.0).dynamics(0.0, jnp.ones(1))[0]

    assert jax.jit(jax.value_and_grad(rate))(0.5) == (-2.75, 1.0)


def test_the_weights_of_a_module_stay_within_reach():
    class Scaling(eqx.Module):
        rate: jax.Array

        def __call__(self, t, x, args):
            return self.rate * x

    node = js.Flow(Scaling(jnp.array(-1.0)), 1.0, 0.0)
    assert rate_of(eqx.tree_at(lambda m: m.f.rate, node, jnp.array(-4.0))) == -4
    assert eqx.filter_grad(lambda m: m.dynamics(0.0, jnp.full(1, 3.0))[0])(node).f.rate == 3


def test_a_model_survives_pickling():
    node = pickle.loads(pickle.dumps(js.models.Rossler(c=5.0)))
    np.testing.assert_allclose(node.dynamics(0.0, np.array([1.0, 2, 3])), [-5, 1.4, -11.8])


def test_a_cycle_passed_through_jit_keeps_its_accuracy():
    traced = jax.jit(lambda model: js.msf(model, 0.5))
    found, expected = traced(js.models.VanDerPol()), js.msf(js.models.VanDerPol(), 0.5)
    assert found.ok and abs(found.value - expected.value) <= found.error + expected.error < 1e-8
    at_rest = traced(js.models.VanDerPol(mu=-1.0, x0=(0.5, 0)))
    assert at_rest.ok and abs(at_rest.value + 0.75) <= 3 * at_rest.error
