"""Periodic signals. One cycle is a phase from 0 to 1, and values may be arrays of any shape."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._checks import arrays_for, check_known, eagerly, is_traced, numbers, one_of
from .._types import Array, Frozen
from ..numerics.elementary import sine
from ..numerics.functions import held
from ..numerics.pulses import longest_step
from ..numerics.recording import afresh, recorded

_MOST_HARMONICS = 64


class Waveform(Frozen):
    """A signal made of segments, within each of which it is smooth unless it is `rough`."""

    stepped: ClassVar[bool] = False  # constant on each segment
    rough: ClassVar[bool] = False  # may jump anywhere, so it needs an adaptive solver
    pivot: ClassVar[float | None] = None  # a phase about which it is even

    def shares(self) -> Any:
        """The segments' lengths, in any unit."""
        return np.ones(1)

    @abc.abstractmethod
    def value(self, segment: Any, phase: Any) -> Array:
        """The signal at a phase that lies in the given segment."""

    def shape(self) -> tuple[int, ...]:
        return jax.eval_shape(self.value, 0, 0.0).shape

    def outline(self) -> Array:
        """Values among which every linear function of the signal has (nearly) its extremes."""
        count = 256 * self.harmonics()
        return jax.vmap(lambda phase: self.value(0, phase))(jnp.arange(count) / count)

    def harmonics(self) -> int:
        """How many oscillations a cycle may hold."""
        return 1

    def mean(self) -> Any:
        return self.outline().mean(0)

    def is_alternating(self) -> bool:
        """Whether half a cycle later the signal is its own negative."""
        return False

    def mapped(self, linear: Callable[[Any], Any]) -> "Waveform":
        """The signal after a linear function has been applied to each value."""
        return self.through(jax.tree_util.Partial(linear))

    def through(self, function: jax.tree_util.Partial) -> "Function":
        """The same for any function."""
        return Function(
            jax.tree_util.Partial(_compose, function, self), self.longest_step(), self.harmonics()
        )

    def longest_step(self) -> Any:
        """The longest change of phase that cannot pass over an event."""
        return np.asarray(np.inf if self.stepped else 1 / (4 * self.harmonics()))


def _compose(linear: Callable[[Any], Any], waveform: Waveform, phase: Array) -> Array:
    return linear(waveform.value(0, phase))


def _each(linear: Callable[[Any], Any], values: Any) -> Any:
    if isinstance(values, np.ndarray) and not is_traced(first := linear(values[0])):
        return np.array([first, *map(linear, values[1:])])
    return jax.vmap(linear)(jnp.asarray(values))


class Steps(Waveform):
    """`values[k]` held for a time in proportion to `durations[k]`."""

    values: Array
    durations: Array

    stepped: ClassVar[bool] = True

    def shares(self) -> Array:
        return self.durations

    def value(self, segment: Any, phase: Any) -> Array:
        return jnp.asarray(self.values)[segment]

    def shape(self) -> tuple[int, ...]:
        return self.values.shape[1:]

    def outline(self) -> Array:
        return self.values

    def mean(self) -> Array:
        return jnp.tensordot(self.durations, self.values, 1) / self.durations.sum()

    def mapped(self, linear: Callable[[Any], Any]) -> "Steps":
        return Steps(_each(linear, self.values), self.durations)


class Square(Waveform):
    """+1 for half a cycle, then −1."""

    stepped: ClassVar[bool] = True

    def shares(self) -> np.ndarray:
        return np.ones(2)

    def value(self, segment: Any, phase: Any) -> Array:
        return 1.0 - 2 * jnp.asarray(segment, float)

    def shape(self) -> tuple[int, ...]:
        return ()

    def outline(self) -> Array:
        return np.array([1.0, -1.0])

    def mean(self) -> Any:
        return 0.0

    def is_alternating(self) -> bool:
        return True


class Sine(Square):
    stepped: ClassVar[bool] = False
    pivot: ClassVar[float | None] = 0.25

    def shares(self) -> np.ndarray:
        return np.ones(1)

    def value(self, segment: Any, phase: Any) -> Array:
        return sine(phase)


class Triangle(Sine):
    """Straight lines through the sine's zeros and peaks."""

    def shares(self) -> np.ndarray:
        return np.ones(4)

    def value(self, segment: Any, phase: Any) -> Array:
        return jnp.abs(4 * ((phase - 0.25) % 1) - 2) - 1


class Fourier(Waveform):
    """Σₖ cos[k] cos 2πk·phase + sin[k] sin 2πk·phase, for k from 0."""

    cos: Array
    sin: Array

    def value(self, segment: Any, phase: Any) -> Array:
        turns = phase * jnp.arange(len(self.cos), dtype=float)
        turns = turns.reshape(-1, *[1] * (self.cos.ndim - 1))
        terms = sine(turns + 0.25) * self.cos + sine(turns) * self.sin
        return sum(terms[1:], terms[0]) if len(terms) <= 8 else terms.sum(0)  # a few are quicker so

    def harmonics(self) -> int:
        return max(1, len(self.cos) - 1)

    def mean(self) -> Array:
        return self.cos[0]

    def mapped(self, linear: Callable[[Any], Any]) -> "Fourier":
        return Fourier(_each(linear, self.cos), _each(linear, self.sin))


class Function(Waveform):
    """Any function of the phase. A `step` cannot pass over an event in it, and it has so much
    `detail` that its outline shows them all."""

    function: Callable[[Array], Array]
    step: Any
    detail: int = eqx.field(static=True)

    rough: ClassVar[bool] = True

    def longest_step(self) -> Any:
        return self.step

    def harmonics(self) -> int:
        return self.detail

    def value(self, segment: Any, phase: Any) -> Array:
        return jnp.asarray(self.function(jnp.asarray(phase).astype(float)), float)

    def mean(self) -> Any:
        check_known("The mean of a function of time", self)
        from scipy.integrate import quad_vec

        value = jax.jit(lambda phase: self.value(0, phase))
        with jax.core.eval_context():
            points = np.arange(0, 1, np.clip(8 * self.step, 1e-4, 1 / 32))[1:]
            settings: Any = {"epsrel": 1e-11, "points": points, "limit": 10_000 + len(points)}
            return quad_vec(lambda s: np.asarray(value(s)), 0, 1, **settings)[0]


def as_series(waveform: Function) -> Waveform:
    """A periodic function as a short Fourier series if one matches it to rounding, else itself."""
    size = math.prod(waveform.shape())
    count = min(8192, 2**23 // size)
    if is_traced(waveform) or count < max(4 * _MOST_HARMONICS, 1 / waveform.step):
        return waveform
    with jax.core.eval_context():
        sample = jax.vmap(lambda phase: waveform.value(0, phase))
        values = numbers("the function's values", sample(np.arange(count) / count))
        spectrum = np.fft.rfft(values, axis=0)[: _MOST_HARMONICS + 1] * (2 / count)
        spectrum[0] /= 2
        floor = 2e-15 * np.abs(values).max()
        needed = np.abs(spectrum).reshape(len(spectrum), -1).max(1) > floor
        spectrum = spectrum[: 1 + np.flatnonzero(needed).max(initial=0)]
        series = Fourier(spectrum.real.copy(), -spectrum.imag)
        phases = np.append(np.arange(count), np.arange(count) + 0.381966) / count
        waves = np.exp(2j * np.pi * np.outer(phases, np.arange(len(spectrum))))
        mismatch = np.abs(np.tensordot(waves, spectrum, 1).real - np.asarray(sample(phases))).max()
    return series if mismatch <= 50 * floor else waveform


def check_durations(durations: Any, count: int) -> Any:
    """One duration for each of `count` segments. A single number serves them all."""
    durations = numbers("durations", durations)
    if durations.ndim == 0:
        durations = durations * np.ones(count)
    if durations.shape != (count,):
        raise ValueError(
            f"durations must hold one number for each of the {count} segments, "
            f"but has shape {durations.shape}."
        )
    if not is_traced(durations) and (durations.min() < 0 or durations.sum() == 0):
        raise ValueError(
            f"durations must not be negative, nor all zero, but the least is {durations.min():g}."
        )
    return durations


def samples(values: Any, durations: Any = 1.0) -> Steps:
    """A waveform that holds each value in turn, for a share of the period set by `durations`.

    >>> net = js.networks.two_group(waveform=js.networks.samples([1, -0.5], durations=[1, 2]))
    >>> len(net.snapshots()[0])
    2
    """
    values = numbers("waveform", values)
    if values.ndim != 1 or values.size == 0:
        raise ValueError(f"A waveform's samples must form a list, but have shape {values.shape}.")
    return Steps(values, check_durations(durations, len(values)))


def fourier(sin: Any = (), cos: Any = (), mean: Any = 0.0) -> Fourier:
    """The waveform mean + Σₖ sin[k−1] sin kωt + cos[k−1] cos kωt, for k from 1.

    >>> net = js.networks.two_group(waveform=js.networks.fourier(sin=[1, 0, 1 / 3]))
    """
    sin, cos, mean = numbers("sin", sin), numbers("cos", cos), numbers("mean", mean)
    if sin.ndim != 1 or cos.ndim != 1 or mean.ndim:
        raise ValueError("sin and cos must be lists of coefficients, and mean must be one number.")
    count, xp = max(len(sin), len(cos)), arrays_for(sin, cos, mean)
    return Fourier(
        xp.concatenate([mean[None], cos, np.zeros(count - len(cos))]),
        xp.concatenate([np.zeros(1), sin, np.zeros(count - len(sin))]),
    )


NAMED: dict[str, type[Waveform]] = {"sine": Sine, "square": Square, "triangle": Triangle}


def _of_angle(function: Callable[[Array], Array], phase: Array) -> Array:
    return jnp.reshape(function(2 * jnp.pi * (phase % 1)), ())


def of_time(name: str, function: Any, period: Any, shape: Any = None) -> Function:
    """A user's function, frozen. Its step is a share of the period, if there is one."""
    with afresh():
        frozen = recorded(name, function, (np.zeros(()),), shape=shape)
    with eagerly(frozen, period):
        step = longest_step(jax.tree_util.Partial(_without_state, frozen), np.zeros(0), period)
    step = step if period is None else step / held(period)
    most = max(1, min(256, 2**14 // math.prod(jax.eval_shape(frozen, np.zeros(())).shape)))
    needed = most if is_traced(step) or period is None else math.ceil(1 / (256 * step))
    return Function(
        frozen, step, 1 if not is_traced(step) and step == np.inf else min(needed, most)
    )


def _without_state(function: Callable[[Array], Array], t: Array, _: Array) -> Array:
    return function(t)


def as_waveform(waveform: Any) -> Waveform:
    """A name, samples, a function of the angle ωt, or a waveform, as a waveform."""
    if isinstance(waveform, Waveform):
        return waveform
    if isinstance(waveform, str):
        return NAMED[one_of("waveform", waveform, NAMED)]()
    if callable(waveform):
        given = of_time("waveform(angle)", waveform, 2 * np.pi, ())
        wrapped = jax.tree_util.Partial(_of_angle, given.function)
        return as_series(dataclasses.replace(given, function=wrapped))
    return samples(waveform)
