"""Puts a delayed state and a network to the solver for delays."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.tree_util import Partial

from .._checks import is_traced
from .._types import Array
from ..solvers.estimate import Estimate, Options
from ..solvers.lagged_runs import Task
from ..solvers.lagged_slopes import lagged_gradient
from ..solvers.lagging import Lagging, lagged_average
from ..states.kinds import Pulled
from ..variational.generator import Links
from ..variational.lagged import Lagged
from ..variational.tangents import tangents_of
from .derivatives import attentively, warned_if_nan, with_slopes

_NO_GRADIENT = (
    "There is no sound gradient by some of the inputs, so it is NaN: they move an orbit that is "
    "chaotic or has corners, or the timing of a map or against a second clock; or the delay is 0; "
    "or the gradient's noise did not fall below a tenth of it. Compare Γ at well separated values."
)


class Delayed(NamedTuple):
    """`net` is `Modes` or a network, and `tol` the default. A `vanishing` delay may be 0."""

    state: Pulled
    net: Any
    options: Options
    tol: Any
    vanishing: bool
    links: Links

    def task(self, sigma: Array) -> Task:
        tangents = tangents_of(self.net, sigma)
        system = Lagged(
            self.state, tangents, self.net.clock(), self.options.seed, self.vanishing, self.links
        )
        return Task(system, self.options, self.tol)

    def at_each(self, sigma: np.ndarray, packed: bool) -> Estimate:
        return lagged_average(self.task(sigma), len(sigma), packed).estimate

    def at(self, sigma: Array) -> Estimate:
        """At one σ. Any of the values may be traced."""
        return with_slopes(_solve, _slopes, (self, sigma))


def _in_turn(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Under `vmap`, one cell after another. Cells that take different steps would have their whole
    past copied at each."""

    def each(inputs: Any) -> Any:
        if not is_traced(inputs):
            return function(inputs)
        arrays, rest = eqx.partition(inputs, eqx.is_array)
        return sequential_vmap(lambda arrays: function(eqx.combine(arrays, rest)))(arrays)

    return each


@_in_turn
def _solve(inputs: tuple[Delayed, Array]) -> Lagging:
    return jax.tree.map(lambda x: x[0], lagged_average(inputs[0].task(inputs[1][None]), 1))


def _task(rest: Any, lane: Array, moving: Any) -> Task:
    job, sigma = eqx.combine(moving, rest)
    return job.task(sigma[None]).take(lane[None])


def _system(rest: Any, lane: Array, moving: Any) -> Lagged:
    return _task(rest, lane, moving).system


@_in_turn
def _gradient(inputs: Any) -> Any:
    moving, rest, found = inputs
    task, build = _task(rest, found.lane, moving), Partial(_system, rest, found.lane)
    return jax.tree.map(lambda x: x[0], lagged_gradient(task, build, moving, found.level))


def _slopes(moving: Any, fixed: tuple[Any, Lagging]) -> Any:
    return warned_if_nan(attentively((moving, *fixed), "Differentiating", _gradient), _NO_GRADIENT)
