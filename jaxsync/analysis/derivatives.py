"""One cell of an average, whose values may be traced, and its gradient."""

import dataclasses
import re
import warnings
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jax.tree_util import Partial

from .._checks import arrays_for, is_traced
from .._types import Array
from ..numerics.functions import depends
from ..numerics.loops import with_gradient
from ..numerics.threads import attended
from ..solvers.averaging import Average, average
from ..solvers.estimate import Estimate
from ..solvers.slopes import Question, gradient, is_chaotic
from ..variational.tables import Track
from ..variational.tangents import Tangents
from .averages import Averaged

_STRETCH = np.array([1.05, 1 / 1.05])  # of the period, for the difference that gives its slope
_MOVES_ORBIT = re.compile(r"\.state\.model\.(f|x0|args|drive)\b")

_NO_PERIOD = (
    "If this node is chaotic, a derivative that changes the network's period cannot be taken along "
    "one orbit. By the frequency it is NaN: sweep omega instead. By durations, the period's share "
    "comes from a difference over ±5%."
)
_NO_GRADIENT = (
    "There is no sound gradient by some of the inputs, so it is NaN: they are the parameters of a "
    "node that is chaotic, jumps or has a corner, or the gradient's noise did not fall below a "
    "tenth of it. Compare Γ at well separated values instead, or raise max_steps."
)


def attentively(inputs: Any, label: str, function: Any) -> Any:
    """`function(inputs)`; if those are known, on the host, with progress, and open to Ctrl-C."""
    if is_traced(inputs):
        return eqx.filter_jit(function)(inputs)
    return attended(label, function, jax.device_get(inputs))


def _solve(inputs: tuple[Averaged, Array], tempo: Any = 1.0) -> Average:
    job, sigma = inputs
    tangents = job.tangents(sigma[None])
    plan = job.plan(tangents)
    track = plan.track._replace(tempo=plan.track.tempo * tempo, lean=job.is_lean)
    plan = plan._replace(track=track)
    return jax.tree.map(
        lambda x: x[0], average(plan, [tangents], np.arange(len(tangents.sigma))[None])
    )


def with_slopes(solve: Any, jacobian: Any, inputs: Any) -> Estimate:
    """The `estimate` of `solve(inputs)`, with a `jacobian` as for `with_gradient`."""

    def compute(inputs: Any) -> tuple[Array, Any]:
        found = attentively(inputs, "Averaging", solve)
        return found.estimate.value, found

    value, found = (
        with_gradient(compute, jacobian, inputs) if is_traced(inputs) else compute(inputs)
    )
    return dataclasses.replace(found.estimate, value=value)


def warned_if_nan(slopes: Any, message: str) -> Any:
    if not is_traced(slopes) and any(np.isnan(x).any() for x in jax.tree.leaves(slopes)):
        warnings.warn(message, stacklevel=3)
    return slopes


def differentiable(job: Averaged, sigma: Array) -> Estimate:
    """The exponents of one cell, whose values may be traced."""
    return with_slopes(_solve, slopes, (job, sigma))


def _lane(rest: Any, track: Track, lane: Array, moving: Any) -> tuple[Track, Tangents]:
    job, sigma = eqx.combine(moving, rest)
    track = track._replace(orbit=track.orbit._replace(node=job.state.node))
    return track, job.tangents(sigma[None]).take(lane[None])


def _moves(moving: Any, rest: Any, field: str) -> bool:
    """Whether a field of the network's clock depends on the moving inputs."""
    net = eqx.combine(moving, rest)[0].net
    return not isinstance(net, int) and depends(
        lambda m: getattr(eqx.combine(m, rest)[0].net.clock(), field), moving
    )


def _gradient(inputs: Any) -> Any:
    moving, rest, found, (period_moves, shares_move) = inputs
    job, sigma = eqx.combine(moving, rest)
    xp, tangents = arrays_for(inputs), job.tangents(sigma[None])
    plan, found = job.plan(tangents), _solve((job, sigma)) if found is None else found
    chaotic = xp.asarray(not job.state.regular and is_chaotic(plan))
    period_slope = xp.where(chaotic & period_moves, np.nan, 0.0)
    if period_moves and shares_move and not job.state.regular:
        value = lambda tempo: _solve((job, sigma), tempo).estimate.value[0]  # noqa: E731
        fast, slow = lax.map(value, _STRETCH) if is_traced(inputs) else map(value, _STRETCH)
        period_slope = xp.where(chaotic, (slow - fast) / np.log(_STRETCH[0] / _STRETCH[1]), 0.0)
    # All of a wandering state moves its orbit, but for h.
    own = jax.tree.map_with_path(
        lambda path, _: (
            not job.state.regular and bool(_MOVES_ORBIT.search(jax.tree_util.keystr(path)))
        ),
        moving,
    )
    # Only the value is corrected for its step, which shows in a gradient that has no noise.
    parts = found.parts * xp.where(chaotic | plan.track.discrete, 1, 2)
    build = Partial(_lane, rest, plan.track, found.lane)
    return gradient(plan, Question(build, moving, own, parts, chaotic, period_slope), tangents)


def slopes(moving: Any, fixed: tuple[Any, Average | None]) -> Any:
    """The `jacobian` of `with_gradient` for `(job, sigma)`, given their average or None."""
    rest, found = fixed
    timing = [_moves(moving, rest, field) for field in ("cycle", "shares")]
    warned = timing[0] and not eqx.combine(moving, rest)[0].state.regular
    if warned:
        warnings.warn(_NO_PERIOD, stacklevel=2)
    result = attentively((moving, rest, found, timing), "Differentiating", _gradient)
    return result if warned else warned_if_nan(result, _NO_GRADIENT)
