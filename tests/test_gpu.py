"""The kernels in which work spends its time lower for CUDA, and never call back to the host."""

import importlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsync as js

M, N = js.models, js.networks
LANDAU, GROUPS, SIGMA = M.StuartLandau(), N.two_group(), np.linspace(1, 2, 4)
RING = N.static(np.roll(np.eye(5), 1, 0))
CONTACTS = js.read_network(pd.DataFrame({"time": range(39), "i": range(39), "j": range(1, 40)}))


def circuit(t, x, _):
    return jnp.array([x[1], x[2], jnp.sign(x[0]) - 0.6 * x[2] - x[1] - x[0]])


def sweep(model, net):
    return lambda: js.sweep(model, net, SIGMA)


KERNELS = {
    "Floquet cells": ("batch.kernel._solved", sweep(LANDAU, GROUPS)),
    "their forecast": ("batch.kernel._forecasts", sweep(LANDAU, GROUPS)),
    "map products": ("batch.kernel._solved", sweep(M.Optoelectronic(), N.two_group(dwell=3))),
    "contacts": ("analysis.engine._solve_each", lambda: js.exponent(LANDAU, CONTACTS, 1.0)),
    "a cycle on a sine": ("analysis.engine._solve_each", sweep(M.VanDerPol(), GROUPS)),
    "modes": ("solvers.stages.advance", sweep(M.Rossler(), GROUPS)),
    "a frame": ("solvers.stages.advance", lambda: js.lyapunov_spectrum(M.Rossler())),
    "jumps": ("states.orbit._record", lambda: js.msf(js.Flow(circuit, np.eye(3), np.ones(3)), 0.0)),
    "a delay": ("solvers.lagged_runs._advance", sweep(M.Rossler(), N.delayed(RING, 0.3))),
    "simulations": (
        "simulation.ensembles._resume_all",
        lambda: js.simulate(LANDAU, GROUPS, 2.9, t_end=1.0),
    ),
    "a descent": (
        "design.search._walk_together",
        lambda: js.optimize(LANDAU, js.design.TwoGroup(n=11), sigma=2.9),
    ),
}


class Reached(BaseException):
    pass


def assert_lowers(function, *arguments):
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def flat(*leaves):
        return jax.tree.leaves(function(*eqx.combine(jax.tree.unflatten(structure, leaves), rest)))

    text = jax.jit(flat).trace(*leaves).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    return text


@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_lowers_for_cuda(name, monkeypatch):
    place, call = KERNELS[name]
    module, attribute = f"jaxsync.{place}".rsplit(".", 1)
    kernel = getattr(importlib.import_module(module), attribute)

    def stop(*arguments):
        raise Reached(*arguments)

    with monkeypatch.context() as patch, pytest.raises(Reached) as reached:
        patch.setattr(importlib.import_module(module), attribute, stop)
        call()
    text = assert_lowers(kernel, *reached.value.args)
    assert name != "Floquet cells" or "custom_call" not in text


def test_a_gradient_lowers_for_cuda():
    gradient = jax.grad(lambda x: js.exponent(LANDAU, N.two_group(11, x[0], x[1]), x[2]).value)
    assert "custom_call" not in assert_lowers(gradient, np.ones(3))


def test_a_call_to_the_host_does_not_lower():
    def loop(x):
        return jax.lax.while_loop(lambda x: x < 9, lambda x: jax.pure_callback(np.exp, x, x), x)

    with pytest.raises(ValueError, match="cuda"):
        assert_lowers(loop, np.ones(()))
