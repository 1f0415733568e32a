"""Puts a state and a network to the averaging solver: many cells at once, or one with a gradient."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jax.tree_util import Partial

from .._checks import arrays_for, is_traced
from .._types import Array
from ..networks.timing import Modes
from ..numerics.functions import ByValue, depends
from ..numerics.loops import with_gradient
from ..numerics.matrices import norm
from ..numerics.threads import attended
from ..solvers.averaging import Average, average
from ..solvers.estimate import Estimate, Options
from ..solvers.slopes import Question, gradient, is_chaotic
from ..solvers.stages import Plan
from ..solvers.steps import Scheme
from ..states.kinds import Constant, State
from ..variational.generator import Links, links_of
from ..variational.tables import Track
from ..variational.tangents import Frame, ModeTangents, NetworkTangents, Tangents

_STRETCH = np.array([1.05, 1 / 1.05])  # of the period, for the difference that gives its slope


class Averaged(NamedTuple):
    """`net` is `Modes`, a network, or None for the node's own spectrum. `tol` is the default."""

    state: State
    net: Any
    options: Options
    tol: Any
    links: Links

    @staticmethod
    def of(state: State, net: Any, options: Options, tol: float) -> "Averaged":
        return Averaged(state, net, options, np.asarray(tol), links_of(state.node.h))

    def tangents(self, sigma: Array) -> Tangents:
        if self.net is None:
            return Frame(0 * sigma, self.state.node.dimension)
        if isinstance(self.net, Modes):
            return ModeTangents.of([(self.net, sigma)])
        return NetworkTangents(sigma, self.net)

    def longest_step(self, tangents: Tangents) -> Any:
        """For each lane. A constant state has no time scale but that of the whole system, and this
        is rounded so that neighbouring σ share it."""
        if not isinstance(self.state, Constant):
            return np.full(len(tangents.sigma), 1e6)
        own, coupling = (norm(m) for m in (self.state.jacobian, self.state.h))
        xp, speed = arrays_for(self, tangents), own + tangents.reach() * coupling
        return 2 ** xp.round(-xp.log2(xp.nan_to_num(speed) + 1e-6))

    def plan(self, tangents: Tangents) -> Plan:
        options, longest = self.options, self.longest_step(tangents).min()
        track = Track.along(
            self.state, options.solver, options.tolerance(self.tol), options.seed, longest
        )
        scheme = Scheme(track.discrete, self.links, options.solver, track.orbit.rtol)
        limit = np.clip(
            4e9 // (track.dimension * tangents.parts), 2e5, 2e8 if track.discrete else 1e8
        )
        return Plan(track, scheme, options, self.tol, options.limit(np.asarray(limit)))


def joined(estimates: Sequence[Estimate]) -> Estimate:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *estimates)


def together(jobs: Sequence[tuple[Averaged, np.ndarray]], packed: bool) -> list[Estimate]:
    """For each job at each of its σ. All have the same state and options, and known values."""
    if not isinstance(jobs[0][0].net, Modes):
        return [_one_network(job, sigma) for job, sigma in jobs]
    kinds: dict[ByValue, list[int]] = {}
    for index, (job, _) in enumerate(jobs):
        modes = job.net
        cycle = modes.cycle if ModeTangents.shares_clock(modes) else None
        kinds.setdefault(ByValue((modes.waveform, cycle)), []).append(index)
    groups = [
        ModeTangents.of([(jobs[i][0].net, jobs[i][1]) for i in own]) for own in kinds.values()
    ]
    order = [index for own in kinds.values() for index in own]
    sizes = np.array([len(jobs[i][1]) for i in order])
    lanes = np.repeat([len(jobs[i][0].net.offset) for i in order], sizes)[:, None]
    cells = lanes.cumsum(0) - lanes + np.minimum(np.arange(lanes.max()), lanes - 1)
    whole = average(jobs[0][0].plan(groups[0])._replace(packed=packed), groups, cells).estimate
    places = dict(zip(order, map(slice, sizes.cumsum() - sizes, sizes.cumsum()), strict=True))
    return [jax.tree.map(lambda x, i=i: x[places[i], 0], whole) for i in range(len(jobs))]


def _one_network(job: Averaged, sigma: np.ndarray) -> Estimate:
    steps, parts, places = job.longest_step(job.tangents(sigma)), [], []
    for step in np.unique(steps):
        places.append(np.flatnonzero(steps == step))
        tangents = job.tangents(sigma[places[-1]])
        parts.append(
            average(job.plan(tangents), [tangents], np.arange(len(places[-1]))[:, None]).estimate
        )
    order = np.argsort(np.concatenate(places))
    return jax.tree.map(lambda x: x[order, 0], joined(parts))


def _known(inputs: Any, label: str, function: Any) -> Any:
    """`function(inputs)`; if those are known, on the host, with progress, and open to Ctrl-C."""
    if is_traced(inputs):
        return eqx.filter_jit(function)(inputs)
    return attended(label, function, jax.device_get(inputs))


def _solve(inputs: tuple[Averaged, Array], tempo: Any = 1.0) -> Average:
    job, sigma = inputs
    tangents = job.tangents(sigma[None])
    plan = job.plan(tangents)
    plan = plan._replace(track=plan.track._replace(tempo=plan.track.tempo * tempo))
    return jax.tree.map(
        lambda x: x[0], average(plan, [tangents], np.arange(len(tangents.sigma))[None])
    )


def differentiable(job: Averaged, sigma: Array) -> Estimate:
    """The exponents of one cell, whose values may be traced."""

    def compute(inputs: Any) -> tuple[Array, Average]:
        found = _known(inputs, "Averaging", _solve)
        return found.estimate.value, found

    if not is_traced((job, sigma)):
        return compute((job, sigma))[1].estimate
    value, found = with_gradient(compute, slopes, (job, sigma))
    return dataclasses.replace(found.estimate, value=value)


def _lane(rest: Any, track: Track, lane: Array, moving: Any) -> tuple[Track, Tangents]:
    job, sigma = eqx.combine(moving, rest)
    track = track._replace(orbit=track.orbit._replace(node=job.state.node))
    return track, job.tangents(sigma[None]).take(lane[None])


def _moves(moving: Any, rest: Any, field: str) -> bool:
    """Whether a field of the network's clock depends on the moving inputs."""
    net = eqx.combine(moving, rest)[0].net
    return net is not None and depends(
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
    own = jax.tree.map(lambda _: False, moving)
    if not job.state.regular:  # everything in the model moves the orbit, but for h
        model = moving[0].state.model
        marks = dataclasses.replace(moving[0].state, model=jax.tree.map(lambda _: True, model))
        marks = eqx.tree_at(
            lambda s: s.model.h, marks, own[0].state.model.h, is_leaf=lambda x: x is None
        )
        own = own[0]._replace(state=marks), own[1]
    build = Partial(_lane, rest, plan.track, found.lane)
    return gradient(
        plan, Question(build, moving, own, found.parts, chaotic, period_slope), tangents
    )


def slopes(moving: Any, fixed: tuple[Any, Average | None]) -> Any:
    """The `jacobian` of `with_gradient` for the inputs `(job, sigma)`, given their average or None."""
    (rest, found), timing = (
        fixed,
        [_moves(moving, fixed[0], field) for field in ("cycle", "shares")],
    )
    if timing[0] and not eqx.combine(moving, rest)[0].state.regular:
        warnings.warn(
            "If this node is chaotic, a derivative that changes the network's period cannot be "
            "taken along one orbit. By the frequency it is NaN: sweep omega instead. By durations, "
            "the period's share comes from a difference over ±5%.",
            stacklevel=2,
        )
    result = _known((moving, rest, found, timing), "Differentiating", _gradient)
    if (
        not is_traced(result)
        and not timing[0]
        and any(np.isnan(x).any() for x in jax.tree.leaves(result))
    ):
        warnings.warn(
            "There is no sound gradient by some of the inputs, so it is NaN: they are a chaotic "
            "node's own parameters, or the gradient's noise did not fall below a tenth of it. "
            "Compare Γ at well separated values instead, or raise max_steps.",
            stacklevel=2,
        )
    return result
