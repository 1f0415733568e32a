import diffrax
import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxsync as js
from jaxsync.states.kinds import Constant, Cycle, Wandering
from jaxsync.states.orbit import Orbit
from jaxsync.states.survey import survey

M = js.models


def test_a_limit_cycle_is_found_with_its_period():
    state = survey(M.VanDerPol(), None)
    assert isinstance(state, Cycle)
    assert state.periods[1] == pytest.approx(6.6632868593, abs=1e-9)


def test_orbits_are_told_apart():
    assert isinstance(survey(M.Rossler(), None), Wandering)
    assert isinstance(survey(M.Rossler(a=-0.2), None), Constant)
    with pytest.raises(ValueError, match="diverges"):
        survey(M.Rossler(a=0.6), None)
    once, twice = (survey(M.Rossler(c=c), None).periods[1] for c in (2.5, 3.5))
    assert twice / once == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("solver", [None, diffrax.Kvaerno5()])
def test_jacobians_between_the_steps_are_those_of_the_true_orbit(solver):
    model = M.Duffing()
    orbit = Orbit.plain(model, model.initial_state(), solver)
    piece, times = orbit.record(orbit.start(), 10.0)[0], np.linspace(0, 9.99, 200)
    index = np.searchsorted(piece.times[: piece.steps], times, "right") - 1
    own, _ = jax.jit(orbit.jacobians)(piece.ends(index), times[None])

    def rate(t, x):
        return x[1], 0.3 * np.cos(t) + x[0] - x[0] ** 3 - 0.2 * x[1]

    x = solve_ivp(rate, (0, 10), model.x0, "DOP853", times, rtol=1e-12, atol=1e-14).y[0]
    np.testing.assert_allclose(own[1, 0, 0], 1 - 3 * x**2, atol=3e-5)
