"""Operators that change with time, and the simplest of them: a commuting network's modes."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._checks import arrays_for, number, on_host
from .._types import Array, Frozen
from ..numerics.functions import held
from ..numerics.matrices import epsilon
from .waveforms import Steps, Waveform

# (phase, x) -> L x, where the first axis of x runs over the nodes.
Operator = Callable[[Any, Array], Array]
# t -> ((t, x) -> L(t) x, which holds from that t until the next switch)
Schedule = Callable[[Array], Operator]
# (targets, sources) -> a vector for each pair of those nodes, which broadcast together.
Pair = Callable[[Any, Any], Array]


class Clock(NamedTuple):
    """When an operator changes. A cycle is made of segments, within which it does not jump.

    Attributes:
        cycle: the period, or 1 where there is none.
        shares, knots: the segments' lengths in any unit, and the phases from 0 to 1 between them.
        stepped, rough, harmonics: as for a `Waveform`.
        periodic: whether the operator repeats after a cycle. A static one does.
        static: whether it never changes. This is traced if a value decides it.
        longest_step: the longest step that cannot overlook a smooth change.
        slowest: the time that an average must span to have seen everything once.
        interval: if not None, the operator also jumps at each multiple of this.
    """

    cycle: Any
    shares: Any
    knots: Any
    stepped: bool
    rough: bool
    harmonics: int
    periodic: bool
    static: Any
    longest_step: Any
    slowest: Any
    interval: Any = None

    @staticmethod
    def of(waveform: Waveform, cycle: Any, static: Any = None) -> "Clock":
        """For a waveform that repeats every `cycle`, or never if that is None."""
        shares, periodic = on_host(waveform.shares()), cycle is not None
        stepped, rough, harmonics = waveform.stepped, waveform.rough, waveform.harmonics()
        static = stepped and len(shares) == 1 if static is None else static
        cycle, xp = on_host(cycle if periodic else 1.0), arrays_for(shares)
        ends = xp.cumsum(shares) if len(shares) > 1 else np.ones(1)
        step = waveform.longest_step()
        longest = held(cycle) * (
            arrays_for(step).minimum(step, 1 / 128) if rough and periodic else step
        )
        slowest = arrays_for(cycle, static).where(static, 0.0, cycle * periodic)
        knots = arrays_for(ends).append(0.0, ends / ends[-1])
        return Clock(
            cycle, shares, knots, stepped, rough, harmonics, periodic, static, longest, slowest
        )

    @property
    def durations(self) -> Any:
        return self.shares * (self.cycle / self.shares.sum())

    @property
    def switches(self) -> bool:
        """Whether there are times at which a step must end."""
        return len(self.shares) > 1 or self.interval is not None

    def is_valid(self) -> Any:
        """The constructors' checks on timing, for values that were traced and so escaped them."""
        valid = (self.cycle > 0) & (self.cycle < np.inf) & (self.shares.min() >= 0)
        return valid if self.interval is None else valid & (self.interval > 0)

    def segment(self, t: Any) -> Any:
        if len(self.shares) == 1:
            return np.asarray(0)
        turns, phase = count_turns(t, self.cycle)
        method = "compare_all" if len(self.knots) <= 64 else "scan"
        return jnp.searchsorted(self.knots[1:-1], phase - turns, side="right", method=method)

    def next_switch(self, t: Any, halved: Any = False) -> Any:
        """The first time after `t` at which a step must end; if `halved`, also midway to that."""
        until: Any = np.inf
        if len(self.shares) > 1:
            knots, segment = jnp.asarray(self.knots), self.segment(t)
            end, (turns, phase) = knots[segment + 1], count_turns(t, self.cycle)
            if halved is not False:
                middle = (knots[segment] + end) / 2
                end = jnp.where(halved & (phase - turns < middle), middle, end)
            until = (turns + end) * self.cycle
        if self.interval is None:
            return until
        interval = self.interval / (1 + halved)
        return jnp.minimum(until, (count_turns(t, interval)[0] + 1) * interval)


STILL = Clock.of(Steps(np.zeros(1), np.ones(1)), 1.0)


def count_turns(t: Any, cycle: Any) -> tuple[Array, Array]:
    """t / cycle, rounded down and in full. A time within rounding of a switch is after it."""
    phase = t / cycle
    phase = phase + 8 * epsilon() * jnp.maximum(jnp.abs(phase), 1)
    return jax.lax.stop_gradient(jnp.floor(phase)), phase


class Timed(Frozen):
    """A linear operator that changes with time."""

    @abc.abstractmethod
    def clock(self) -> Clock:
        """When it changes."""

    @abc.abstractmethod
    def operator(self, segment: Any) -> Operator:
        """Its action within one segment of the clock, as a function `(phase, x)`."""

    @abc.abstractmethod
    def strength(self) -> Any:
        """A bound on the size of its eigenvalues."""

    def schedule(self, clock: Clock) -> Schedule:
        """Given its own `clock`: from a time to the action `(t, x)` until the next switch."""

        def piece(t: Array) -> Operator:
            operator = self.operator(clock.segment(t))
            return lambda t, x: operator(0.0 if clock.stepped else t / clock.cycle, x)

        return piece

    def received(self, clock: Clock, start: Any, t: Any, pair: Pair) -> Array:
        """Σⱼ Aᵢⱼ(t) pair(i, j), in the segment of `start`. A sparse kind gives its own."""
        n = self.n  # type: ignore[attr-defined]
        return over_all_pairs(-self.schedule(clock)(start)(t, jnp.eye(n)), pair)

    def inputs(self, clock: Clock, start: Any, t: Any) -> Array:
        """Each node's total input."""
        return self.received(clock, start, t, lambda i, j: jnp.ones((*jnp.shape(i + j), 1)))[:, 0]


def over_all_pairs(weights: Array, pair: Pair) -> Array:
    nodes = np.arange(len(weights))
    terms = weights[..., None] * pair(nodes[:, None], nodes[None])
    return jnp.where(np.eye(len(nodes), dtype=bool)[..., None], 0, terms).sum(1)


class Modes(Timed):
    """A commuting network in its eigenbasis: λᵢ(t) = offsetᵢ + gainᵢ · waveform(t / cycle).

    The waveform's value is one number or one per mode. A static network has no waveform, and its
    offsets may be complex. `blur` is the error in the eigenvalues. Two modes are `mirrored` if one
    is the other half a period later, and the node is not expected to tell the difference.
    """

    offset: Float[Array, " modes"]
    gain: Any = None
    waveform: Any = None
    cycle: Any = None
    blur: Any = 0.0
    mirrored: bool = eqx.field(static=True, default=False)

    def eigenvalues(self, segment: Any, phase: Any) -> Float[Array, " modes"]:
        if self.waveform is None:
            return jnp.asarray(self.offset)
        return self.offset + self.gain * self.waveform.value(segment, phase)

    def single(self, index: Any) -> "Modes":
        """One mode, whose fields are scalars."""
        waveform = self.waveform
        if waveform is not None and waveform.shape():
            waveform = waveform.mapped(lambda values: values[index])
        offset, gain = jax.tree.map(lambda x: jnp.asarray(x)[index], (self.offset, self.gain))
        return dataclasses.replace(self, offset=offset, gain=gain, waveform=waveform)

    def clock(self) -> Clock:
        return STILL if self.waveform is None else Clock.of(self.waveform, self.cycle)

    def operator(self, segment: Any) -> Operator:
        return lambda phase, x: self.eigenvalues(segment, phase).reshape(-1, 1) * x

    def strength(self) -> Any:
        return self.reach().max()

    def reach(self) -> Any:
        """A bound on the size of each eigenvalue."""
        if self.waveform is None:
            return abs(self.offset)
        return abs(self.offset) + abs(self.gain) * abs(self.waveform.outline()).max(0)

    def with_values(self, **parameters: Any) -> "Modes":
        return dataclasses.replace(self, cycle=period_of(parameters["omega"]))


def cycle_of(omega: Any) -> Any:
    """2π/ω, or 1 for the static network at ω = 0."""
    xp = arrays_for(omega)
    return xp.where(omega == 0, 1.0, 2 * np.pi / xp.where(omega == 0, 1.0, omega))


def period_of(omega: Any) -> Any:
    """2π/ω for a network that cannot stand still."""
    return 2 * np.pi / number("omega", omega, above=0)
