"""Operators that change with time, and the simplest of them: a commuting network's modes."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._checks import is_traced, number
from .._types import Array
from ..numerics.matrices import epsilon
from .waveforms import Waveform

# (phase, x) -> L x, where the first axis of x runs over the nodes.
Operator = Callable[[Any, Array], Array]
# t -> ((t, x) -> L(t) x, the time until which that holds)
Schedule = Callable[[Array], tuple[Operator, Array]]


class Clock(NamedTuple):
    """A cycle's length, and the phases from 0 to 1 at which its segments begin and end."""

    cycle: Array
    knots: Array

    def locate(self, t: Array) -> tuple[Array, Array]:
        """The segment that holds time `t`, and the time at which it ends.

        A time within rounding of a switch counts as after it.
        """
        phase = t / self.cycle
        phase = phase + 8 * epsilon() * jnp.maximum(jnp.abs(phase), 1)
        turns = jax.lax.stop_gradient(jnp.floor(phase))
        method = "compare_all" if len(self.knots) <= 64 else "scan"
        segment = jnp.searchsorted(self.knots[1:-1], phase - turns, side="right", method=method)
        return segment, (turns + self.knots[segment + 1]) * self.cycle


class Timed(eqx.Module):
    """A linear operator that changes with time."""

    def _waveform(self) -> Waveform:
        """The signal that sets the segments and the smoothness."""
        raise NotImplementedError

    def _cycle(self) -> Any:
        """The period where there is one, and 1 where there is none."""
        raise NotImplementedError

    def _operator(self, segment: Any) -> Operator:
        raise NotImplementedError

    def _strength(self) -> Array:
        """A bound on the size of the eigenvalues."""
        raise NotImplementedError

    def _is_periodic(self) -> bool:
        """Whether the operator repeats after `_cycle()`. A static one does."""
        return True

    def _is_static(self) -> Any:
        """True for an operator known not to change. It is traced if a value decides."""
        return self._waveform().stepped and len(self._waveform().shares()) == 1

    def _clock(self) -> Clock:
        ends = jnp.cumsum(self._waveform().shares())
        return Clock(jnp.asarray(self._cycle()), jnp.append(0.0, ends / ends[-1]))

    def _schedule(self) -> Schedule:
        clock, waveform = self._clock(), self._waveform()

        def piece(t: Array) -> tuple[Operator, Array]:
            segment, until = clock.locate(t)
            if len(clock.knots) == 2:
                segment, until = np.asarray(0), jnp.asarray(jnp.inf)
            operator = self._operator(segment)
            if waveform.stepped:
                return lambda _, x: operator(0.0, x), until
            return lambda t, x: operator(t / clock.cycle, x), until

        return piece

    def _longest_step(self) -> Any:
        """The longest step with which an adaptive solver cannot overlook a change."""
        waveform = self._waveform()
        if waveform.stepped or not self._is_periodic():
            return jnp.inf
        return self._cycle() / (128 if waveform.rough else 4 * waveform.harmonics())

    def _is_valid(self) -> Array:
        """The constructors' checks on timing, for values that were traced and so escaped them."""
        cycle = self._cycle()
        return (cycle > 0) & jnp.isfinite(cycle) & (jnp.min(self._waveform().shares()) >= 0)

    def _with(self, **fields: Any) -> Self:
        changed = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(changed, name, value)
        return changed


class Modes(Timed):
    """A commuting network in its eigenbasis: λᵢ(t) = offsetᵢ + gainᵢ · waveform(t / cycle).

    The waveform's value is one number or one per mode. A static network has no waveform, and may
    have imaginary parts. `blur` is the error in the eigenvalues.
    """

    offset: Float[Array, " modes"]
    gain: Any = None
    waveform: Any = None
    cycle: Any = None
    imaginary: Any = None
    blur: Any = 0.0

    def eigenvalues(self, segment: Any, phase: Any) -> Float[Array, " modes"]:
        if self.waveform is None:
            return jnp.asarray(self.offset)
        return self.offset + self.gain * self.waveform.value(segment, phase)

    def single(self, index: Any) -> "Modes":
        """One mode, whose fields are scalars."""
        waveform = self.waveform
        if waveform is not None and jax.eval_shape(waveform.value, 0, 0.0).ndim:
            waveform = waveform.mapped(lambda values: values[index])
        offset, gain, imaginary = jax.tree.map(
            lambda x: jnp.asarray(x)[index], (self.offset, self.gain, self.imaginary)
        )
        return self._with(offset=offset, gain=gain, imaginary=imaginary, waveform=waveform)

    def _waveform(self) -> Waveform:
        return STILL if self.waveform is None else self.waveform

    def _replace(self, **parameters: Any) -> "Modes":
        return self._with(cycle=period_of(parameters["omega"]))

    def _cycle(self) -> Any:
        return 1.0 if self.cycle is None else self.cycle

    def _operator(self, segment: Any) -> Operator:
        if self.imaginary is None:
            return lambda phase, x: self.eigenvalues(segment, phase).reshape(-1, 1) * x
        # Real parts fill the first half of x, and imaginary parts the second.
        same = jnp.tile(self.offset, 2)[:, None]
        other = jnp.concatenate([-self.imaginary, self.imaginary])[:, None]
        return lambda _, x: same * x + other * jnp.roll(x, len(self.offset), 0)

    def _strength(self) -> Array:
        size = jnp.abs(self.offset).max()
        if self.waveform is not None:
            size += jnp.abs(self.gain).max() * jnp.abs(self.waveform.outline()).max()
        return size if self.imaginary is None else size + jnp.abs(self.imaginary).max()


class _Still(Waveform):
    stepped = True


STILL = _Still()


def cycle_of(omega: Any) -> Any:
    """2π/ω, or 1 for the static network at ω = 0."""
    xp = jnp if is_traced(omega) else np
    return xp.where(omega == 0, 1.0, 2 * np.pi / xp.where(omega == 0, 1.0, omega))


def period_of(omega: Any) -> Any:
    """2π/ω for a network that cannot stand still."""
    return 2 * np.pi / number("omega", omega, above=0)
