"""Finds the synchronous state of a model, once, and whether the network has a part in it."""

import functools
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from .._checks import arrays_for, is_traced, on_host
from ..models.model import Model, check_model
from ..models.probing import acts_in_synchrony, check_late_angles, check_linearisable
from ..networks.delays import Delay
from ..networks.inputs import Input, common_input
from ..networks.network import Network
from ..networks.timing import Modes
from ..numerics.codes import Code
from ..numerics.functions import ByValue, held
from ..numerics.threads import attended
from ..solvers.estimate import Estimate, Options
from ..states.kinds import Constant, OrbitError, Pulled, State, Wandering, constant
from ..states.orbit import Orbit
from ..states.survey import coupling_ratio, in_turning_frame, survey
from .averages import Averaged
from .derivatives import differentiable

ORBIT_FAULTS = Code.DIVERGED, Code.SLIDES, Code.NO_JACOBIAN, Code.UNKNOWN_JUMP
UNIT_MODE = Modes(np.ones(1))


@functools.lru_cache(256)
def _surveyed(key: ByValue) -> tuple[State, State, Any]:
    """What the orbit settles on, the simplest state that stands for that, and any ratio h/f."""

    def find(inputs: Any) -> tuple[State, State, Any]:
        check_linearisable(inputs[0])
        state = survey(*inputs)
        return state, in_turning_frame(state), coupling_ratio(state)

    return attended("Following the orbit", find, key.tree)


def surveyed(model: Model, solver: Any) -> State:
    """What the orbit of a known model settles on, in its own variables."""
    return _surveyed(ByValue((model, solver)))[0]


def plain_state(model: Model) -> State:
    """The simplest description that needs no turning of the frame, which a delay would undo."""
    return _surveyed(ByValue((model, None)))[1]


def _common_exponent(state: State, options: Options) -> Estimate:
    job = Averaged.of(state, UNIT_MODE, options._replace(until_sign=False), 2e-4)
    return jax.tree.map(lambda x: x[0], differentiable(job, np.zeros(())))


_known_common_exponent = functools.lru_cache(256)(lambda key: _common_exponent(*key.tree))


def state_of(model: Model, options: Options) -> State:
    """The simplest exact description of the node's own state, found once for each model. That
    needs the model's values, so a traced model gets only what it declares about itself."""
    check_model(model)
    if (jacobians := model.constant_jacobians()) is not None:
        return constant(*jacobians, model.discrete)
    state: State = Wandering(model)
    if is_traced(model):
        ratio = model.coupling_ratio()
    else:
        _, state, ratio = _surveyed(ByValue((model, options.solver)))
    if ratio is None:
        return state
    if is_traced((model, options)):
        common = _common_exponent(state, options)
    elif (common := _known_common_exponent(ByValue((state, options)))).code in ORBIT_FAULTS:
        raise OrbitError(model, Code(int(common.code)))
    return Constant(np.ones((1, 1)), ratio * np.ones((1, 1)), True, common, np.ones(()))


def follows_coupling(model: Model) -> bool:
    """Whether Df and Dh in synchrony depend on σ, even with no delay."""
    return acts_in_synchrony(model)[0] and model.constant_jacobians() is None


def state_on(
    model: Model, net: Network, delay: Delay | None, options: Options
) -> tuple[State, Any]:
    """The state on a network, and whether the nodes' inputs allow one."""
    may_act, acts = acts_in_synchrony(model)
    if may_act and model.gate is not None:
        raise ValueError(
            "This node's g(x, x) is not 0, so a gate would move the synchronous state, and Γ "
            "cannot be found. Use simulate, or a coupling that vanishes in synchrony."
        )
    common, equal = None, np.True_
    late = delay is not None and not delay.both
    if late or may_act:
        reason = "A transmission delay acts even in synchrony" if late else "g(x, x) is not 0"
        needed = on_host(acts | (delay.time > 0) if delay and late else acts)
        common, equal = common_input(net, None if is_traced(needed) else reason)
        equal = equal | ~needed
    if delay is not None:
        return _delayed(model, common, delay, options), equal
    if follows_coupling(model):
        check_linearisable(model)
        return Pulled(model, np.ones(()), input=common), equal
    return state_of(model, options), equal


def _drive(sigma: Any, common: Input, t: Any) -> Any:
    return sigma * common.at(t, t)


def state_at(state: Pulled, sigma: Any, options: Options) -> State:
    """What a state with no delay comes to at one σ."""
    return state_of(state.model.driven(Partial(_drive, sigma, state.input)), options)


def _delayed(model: Model, common: Input | None, delay: Delay, options: Options) -> Pulled:
    """The uncoupled node gives only the units, and a first guess at the step."""
    check_delayable(model, options.solver)
    check_late_angles(model, not delay.both)
    unit, rates, regular = _at_start(held(model)) if is_traced(model) else _alone(ByValue(model))
    calm = regular and common is None
    return Pulled(model, unit, input=common, delay=delay, rates=rates, calm=calm)


def check_delayable(model: Model, solver: Any) -> None:
    if solver is not None:
        raise ValueError(
            "diffrax has no solver for delays, so Γ is found by jaxsync's own. Leave out solver."
        )
    if model.switching() is not None:
        raise ValueError(
            "With a delay, Γ cannot be found for a flow that may jump. Smooth the jump, as with "
            "tanh(x / 1e-2) for sign(x), or use simulate."
        )


def _rate(matrices: Any) -> Any:
    """About the largest eigenvalue of any of them, whatever the units of the variables."""
    xp = arrays_for(matrices)
    return xp.nan_to_num(abs(matrices * matrices.swapaxes(1, 2)).sum(2) ** 0.5, posinf=0).max()


def _rates(model: Model, own: Any, coupling: Any) -> tuple[Any, Any]:
    """Df says nothing of a forcing or of turning angles. Equal steps that missed those would miss
    them alike when doubled, so the pace of an adaptive solver counts too."""
    orbit = Orbit.plain(model, model.initial_state())
    piece, end = jax.tree.map(on_host, orbit.record(orbit.start(), np.inf, 1024))
    xp = arrays_for(piece, own)
    brisk = xp.where((piece.fault > 0) | model.discrete, 0, 1024 / (end.t + 1e-300))
    return xp.maximum(_rate(own), brisk), _rate(coupling)


def _at_start(model: Model) -> tuple[Any, Any, bool]:
    own, coupling = (on_host(m)[None] for m in model.jacobians(0, model.initial_state()))
    return np.ones(()), _rates(model, 2 * own, coupling), False


@functools.lru_cache(256)
def _alone(key: ByValue) -> tuple[Any, Any, bool]:
    """The unit, the rates, and whether the node is regular."""

    def find(model: Model) -> tuple[Any, Any, bool]:
        try:
            state = surveyed(model, None)
        except OrbitError as error:
            if error.code is Code.UNKNOWN_JUMP:
                raise
            return _at_start(model)  # since the coupling may yet hold it
        settled = (m[len(m) // 2 :] for m in state.samples())
        return state.unit, _rates(model, *settled), state.regular

    return attended("Following the orbit", find, key.tree)
