"""Sorts a model by what its linearisation allows: constant, periodic, or neither."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._checks import is_traced
from .._types import Array
from ..models.model import Flow, Map, Model
from ..models.survey import Kind, Orbit, coupling_ratio, survey
from ..networks.timing import Modes
from .averaging import Job, average
from .estimate import Code, Estimate, Options
from .steady import Constant

_COMMON_TOLERANCE = 2e-4


class DivergenceError(ValueError):
    def __init__(self, model: Model) -> None:
        super().__init__(
            f"The orbit of {model!r} diverges, so there is no synchronous state to analyse. "
            "Choose x0 in the basin of an attractor, or change the parameters."
        )


class Cycle(NamedTuple):
    """A stable limit cycle: a point on it and its period, solved coarsely and finely."""

    model: Model
    points: Array
    periods: Array


Node = Constant | Cycle | Model


class _ByValue:
    """A key that is equal for trees of equal values."""

    def __init__(self, tree: Any) -> None:
        leaves, structure = jax.tree.flatten(tree)
        values = ((x.shape, np.asarray(x).tobytes()) if eqx.is_array(x) else x for x in leaves)
        self.tree, self.key = tree, (structure, *values, jnp.result_type(float))

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByValue) and self.key == other.key


@functools.lru_cache(256)
def _surveyed(key: _ByValue) -> tuple[Orbit, Any]:
    model, solver = key.tree
    orbit = survey(model, solver)
    return orbit, coupling_ratio(model) if orbit.kind is Kind.OTHER else None


@eqx.filter_jit
def _common_exponent(model: Model, options: Options) -> Estimate:
    return average(Job(model, Modes(jnp.zeros(1)), 0.0, options, _COMMON_TOLERANCE), True)


@functools.lru_cache(256)
def _known_common_exponent(key: _ByValue) -> Estimate:
    return jax.device_get(_common_exponent(*key.tree))


def is_statistical(node: Node) -> bool:
    """Whether even the master stability function is an average along an orbit."""
    return isinstance(node, Model) or (isinstance(node, Constant) and node.common is not None)


def linearise(model: Model, options: Options) -> Node:
    """The simplest exact description. Finding one needs the model's values, so a traced model
    gets only what it declares about itself."""
    if (jacobians := model._constant_jacobians()) is not None:
        return Constant(*jacobians, model.discrete)
    ratio = model._coupling_ratio()
    if not is_traced(model):
        with jax.core.eval_context():
            orbit, ratio = _surveyed(_ByValue((model, options.solver)))
            if orbit.kind is Kind.EQUILIBRIUM:
                return Constant(*model._jacobians(0.0, jnp.asarray(orbit.points)), model.discrete)
        if orbit.kind is Kind.DIVERGENT:
            raise DivergenceError(model)
        if orbit.kind is Kind.CYCLE:
            return Cycle(model, orbit.points, orbit.periods)
    if ratio is None:
        return model
    if is_traced((model, options)):
        common = _common_exponent(model, options)
    else:
        with jax.core.eval_context():
            common = _known_common_exponent(_ByValue((model, options)))
        if common.code == Code.DIVERGED:
            raise DivergenceError(model)
    return Constant(np.ones((1, 1)), ratio * np.ones((1, 1)), True, common)


def _linear(t: Array, x: Array, jacobian: Array) -> Array:
    return (jacobian * x).sum(1)


def as_model(node: Node) -> Model:
    """A model that starts on the node's orbit, for the methods that follow tangent vectors."""
    if isinstance(node, Constant):
        kind = Map if node.discrete else Flow
        return kind(_linear, node.coupling, np.zeros(node.dimension), jnp.asarray(node.jacobian))
    if isinstance(node, Cycle):
        return eqx.tree_at(lambda m: m.x0, node.model, node.points[1].reshape(node.model.x0.shape))
    return node
