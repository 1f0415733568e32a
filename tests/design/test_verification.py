"""The second opinion on a design can disagree with the first."""

import inspect
import re

import jax.numpy as jnp
import numpy as np
import optax
import pytest
import references as ref

import jaxsync as js
from jaxsync.design.recomputation import agree, recomputed

M, N = js.models, js.networks
GROUPS, STEPS = N.two_group(5, waveform="square"), N.two_group(5, dwell=2)


def faulty(model):
    """The same equations, with a tenth too much coupling in every linear system."""

    class Faulty(type(model)):
        def jacobians(self, t, x):
            own, coupling = super().jacobians(t, x)
            return own, 1.1 * coupling

        def constant_jacobians(self):
            pair = super().constant_jacobians()
            return pair and (pair[0], 1.1 * pair[1])

    changed = object.__new__(Faulty)
    changed.__dict__.update(model.__dict__)
    return changed


def relay(t, x, _):
    return jnp.array([x[1], jnp.sign(x[1]) - 0.2 * x[1] - x[0]])


@pytest.mark.parametrize(
    ("model", "net", "sigma"),
    [
        (M.StuartLandau(), N.switching(ref.random_stack(0), [0.3, 1, 0.6]), 3.0),
        (js.Flow(relay, np.diag([1.0, 0]), [1, 0.5]), N.two_group(5, omega=0), 0.3),
        (M.Rossler(h=lambda x: x * np.array([1, 0, 0])), GROUPS, 0.6),
        (M.Henon(), STEPS, 0.3),
        (M.Logistic(), STEPS, 0.3),
    ],
    ids=["constant", "cycle", "chaotic flow", "map", "1-D map"],
)
def test_a_fault_in_the_linear_system_is_caught(model, net, sigma):
    wrong = js.exponent(faulty(model), net, sigma, tol=2e-3)
    check = recomputed(faulty(model), net, sigma, None, 0.2, 2e-3)
    assert wrong.ok and not agree(wrong, *check, 1.0)
    assert agree(js.exponent(model, net, sigma, tol=2e-3), *check, 1.0)


def test_the_second_opinion_uses_nothing_of_the_first():
    imported = set(re.findall(r"from \.\.(\w+)", inspect.getsource(inspect.getmodule(recomputed))))
    assert "models" in imported and not imported & {"states", "variational", "solvers", "analysis"}


@pytest.mark.parametrize(
    ("optimizer", "error"), [(optax.lookahead(optax.adam(0.1), 5, 0.5), ValueError), (1, TypeError)]
)
def test_an_optimiser_that_cannot_serve_is_refused_at_once(landau, optimizer, error):
    with pytest.raises(error, match="optimizer"):
        js.optimize(landau, js.design.TwoGroup(), 2.9, optimizer=optimizer)
