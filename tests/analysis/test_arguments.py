"""Every argument that is accepted works, or is refused in words."""

import inspect

import diffrax
import jax
import numpy as np
import pytest
from references import assert_covers

import jaxsync as js
from jaxsync.numerics.steppers import check_solver

M, N = js.models, js.networks


def test_each_diffrax_solver_is_accepted_or_refused_in_words():
    accepted = set()
    for name, kind in vars(diffrax).items():
        concrete = inspect.isclass(kind) and not name.startswith(("Abstract", "Half", "Kvaerno"))
        if concrete and issubclass(kind, diffrax.AbstractSolver):
            try:
                check_solver(kind())
                accepted.add(name)
            except ValueError as refusal:
                assert f"solver {name} cannot" in str(refusal) and "Try" in str(refusal)
    assert {"Euler", "ImplicitEuler", "Heun", "Dopri8"} <= accepted
    assert not accepted & {"LeapfrogMidpoint", "KenCarp4", "SemiImplicitEuler", "ShARK"}


def test_a_solver_of_first_order_gives_an_honest_error():
    node = js.Flow(lambda t, x, _: (jax.numpy.cos(t) - 0.7) * x, 1.0, 0.0)
    assert_covers(js.msf(node, 0.5, solver=diffrax.Euler(), tol=1e-2), -1.2)


@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey])
def test_a_jax_key_is_the_seed_that_it_was_made_from(make, landau):
    def values(seed):
        run = js.simulate(landau, N.two_group(), 2.9, 1.0, seed)
        return js.msf(M.Logistic(), 0.0, seed=seed).value, *np.ravel(run.sync_error)

    assert values(make(3)) == values(3) != values(make(4))


@pytest.mark.parametrize(
    ("model", "net"),
    [
        (M.VanDerPol(), N.two_group(omega=0)),
        (M.StuartLandau(), N.two_group()),
        (M.StuartLandau(), N.two_group(waveform=[1, 0, -1, 0.5, -0.5])),
        (M.Rossler(), N.two_group()),
        (M.Logistic(r=2.5, h=1.0), N.two_group(omega=np.pi / 6)),
    ],
)
def test_max_steps_binds_on_every_path(model, net):
    assert "step limit" in js.exponent(model, net, 0.5, max_steps=3).status
