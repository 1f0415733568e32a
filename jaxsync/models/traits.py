"""What the traced programs of a model show, found once and kept."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from .._checks import is_traced
from ..numerics import programs, pulses
from ..numerics.functions import ByValue, depends
from ..numerics.recording import signature, traced_on


class Traits(NamedTuple):
    """These hold whatever the values of the parameters."""

    jumps: bool
    corners: bool
    steep: bool
    autonomous: bool


def of(model: Any) -> Traits:
    return _of(signature(model)[0])


@functools.lru_cache(256)
def _of(kinds: Any) -> Traits:
    found = []

    def look(model: Any) -> None:
        x = model.initial_state()
        jumps = not model.discrete and model.levels(0.0, x)[1].size > 0
        corners = programs.has_corners(model.equations, 0.0, x)
        steep = not model.discrete and programs.may_be_steep(model.equations, 0.0, x)
        autonomous = not depends(lambda t: model.dynamics(t, x), 0.0)
        found.append(Traits(jumps, corners, steep, autonomous))

    traced_on(kinds, look)
    return found[0]


def longest_step(model: Any) -> Any:
    return _longest_step(model) if is_traced(model) else _known_longest_step(ByValue(model))


def _longest_step(model: Any) -> Any:
    if model.discrete:
        return np.asarray(np.inf)
    equations = jax.tree_util.Partial(type(model).equations, model)
    return pulses.longest_step(equations, model.initial_state())


@functools.lru_cache(256)
def _known_longest_step(key: ByValue) -> Any:
    with jax.core.eval_context():
        return _longest_step(key.tree)
