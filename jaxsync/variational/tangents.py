"""Linear systems that never repeat, whose growth must be averaged along the orbit.

Each holds many independent *lanes*, which advance together on the last axis of every array.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._checks import arrays_for
from .._types import Array
from ..networks.timing import STILL, Clock, Modes
from ..numerics.loops import barrier
from .generator import Rows, as_rows, from_rows

# From the edges of some steps, and then the number of one: the pull at its start, middle and end.
Pulls = Callable[[Array], Callable[[Array], Sequence[Any]]]
Vectors = Float[Array, "d parts lanes"]

NARROW = 24  # lanes, which cost little more than one


@dataclasses.dataclass(frozen=True)
class Tangents(abc.ABC):
    """`sigma` has one entry for each lane."""

    sigma: Array

    mixes: ClassVar[bool] = False  # whether one vector has to hold modes that grow differently

    @property
    @abc.abstractmethod
    def parts(self) -> int:
        """How many numbers a lane holds for each of the node's variables."""

    @abc.abstractmethod
    def pulls(self, clock: Clock, dtype: Any) -> Pulls:
        """Does what it can before any loop begins, and returns the rest."""

    @abc.abstractmethod
    def leg(self, discrete: bool) -> int:
        """How many steps may pass before the vectors must be settled."""

    @abc.abstractmethod
    def reach(self) -> Any:
        """A bound on the size of each lane's pull."""

    @property
    def exponents(self) -> int:
        """How many each lane has."""
        return 1

    def clock(self) -> Clock:
        """Its switches are the same in all lanes."""
        return STILL

    def switches(self) -> Clock | None:
        """The clock, if it has any. Kernels are handed this, since they cannot sum its shares."""
        return clock if (clock := self.clock()).switches else None

    def mates(self) -> np.ndarray:
        """For each lane, another that should have the same exponent, or else itself."""
        return np.arange(len(self.sigma))

    def widths(self, lanes: int, packed: bool) -> tuple[int, int]:
        """How many of so many `lanes` are best advanced together: in bulk, and of the rest."""
        return 1, 1

    def take(self, lanes: Any) -> Self:
        return dataclasses.replace(self, sigma=self.sigma[lanes])

    def split(self, vectors: Vectors) -> Rows:
        return as_rows(vectors)

    def join(self, rows: Rows, dimension: int) -> Vectors:
        return from_rows(rows, dimension)

    def transverse(self, vectors: Float[Array, "... parts lanes"]) -> Array:
        """Without any part that lies along synchrony."""
        return vectors

    def settle(self, vectors: Vectors) -> tuple[Vectors, Float[Array, "exponents lanes"]]:
        """The vectors at unit length, and their lengths."""
        unit, size = _unit(self.transverse(vectors).reshape(-1, vectors.shape[-1]))
        return unit.reshape(vectors.shape), size[None]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ModeTangents(Tangents):
    """A lane is one mode at one σ. `modes` has one entry for each lane, and its waveform's values,
    if they differ between modes, are picked by `column`. Lanes may differ in their cycle, unless
    the waveform has segments."""

    modes: Modes
    column: Array

    @staticmethod
    def of(cells: Sequence[tuple[Modes, Any]]) -> "ModeTangents":
        """Each mode at each σ, for several pairs of modes and σ with the same waveform."""
        xp, first = arrays_for(cells), cells[0][0]

        def lanes(entry: Callable[[Modes, Any], Any]) -> Any:
            shaped = (xp.broadcast_to(entry(m, s), (len(s), len(m.offset))) for m, s in cells)
            return xp.concatenate([part.ravel() for part in shaped])

        modes = Modes(lanes(lambda m, _: m.offset))
        if first.waveform is not None:
            alike = len(cells) == 1 or all(m.cycle == first.cycle for m, _ in cells)
            cycle = first.cycle if alike else lanes(lambda m, _: m.cycle)
            gain = lanes(lambda m, _: m.gain)
            modes = Modes(modes.offset, gain, first.waveform, cycle, mirrored=first.mirrored)
        column = lanes(lambda m, _: np.arange(len(m.offset)))
        return ModeTangents(lanes(lambda _, s: s[:, None]), modes, column)

    @staticmethod
    def shares_clock(modes: Modes) -> bool:
        """Whether lanes with this waveform must all have the same cycle."""
        waveform = modes.waveform
        return (
            waveform is None or waveform.stepped or len(waveform.shares()) > 1 or waveform.shape()
        )

    @property
    def parts(self) -> int:
        return 1 + (jnp.iscomplexobj(self.sigma) or jnp.iscomplexobj(self.modes.offset))

    def leg(self, discrete: bool) -> int:
        return 16 if discrete else 32

    def clock(self) -> Clock:
        return self.modes.clock()

    def mates(self) -> np.ndarray:
        return np.arange(len(self.sigma)) ^ self.modes.mirrored

    def widths(self, lanes: int, packed: bool) -> tuple[int, int]:
        wide = 128 if lanes > 4 * NARROW else NARROW
        return (wide, NARROW) if packed or lanes > 2 else (lanes, lanes)

    def take(self, lanes: Any) -> Self:
        modes = self.modes
        each = self.sigma, self.column, modes.offset, modes.gain, modes.cycle
        sigma, column, offset, gain, cycle = (x[lanes] if np.ndim(x) else x for x in each)
        return type(self)(sigma, Modes(offset, gain, modes.waveform, cycle), column)

    def _own(self, values: Any) -> Array:
        return values[..., self.column] if self.modes.waveform.shape() else values

    def reach(self) -> Any:
        modes: Any = self.modes
        size = abs(modes.offset)
        if modes.waveform is not None:
            size = size + abs(modes.gain) * self._own(abs(modes.waveform.outline()).max(0))
        return size * abs(self.sigma)

    def pulls(self, clock: Clock, dtype: Any) -> Pulls:
        modes, steady = self.modes, self.sigma * self.modes.offset
        a, b = steady.real.astype(dtype), steady.imag.astype(dtype)
        if self.parts == 2:
            return lambda _: lambda _: [lambda y: (a * y[0] - b * y[1], a * y[1] + b * y[0])] * 3
        if modes.waveform is None:
            return lambda _: lambda _: [lambda y: a * y] * 3
        gain, rate = (self.sigma * modes.gain).astype(dtype), jnp.atleast_1d(1 / clock.cycle)

        def stepped(times: Array, k: Array) -> Any:
            wave = self._own(modes.waveform.value(clock.segment(times[k]), 0.0))
            alpha = a + gain * barrier(wave.astype(dtype))
            return [lambda y: alpha * y] * 3

        def smooth(times: Array) -> Any:
            middles = jnp.stack([times[:-1], (times[:-1] + times[1:]) / 2], 1).ravel()
            # Whole turns are dropped first, so that the phases can do with single precision.
            start, since = times[0] * rate, jnp.append(middles, times[-1]) - times[0]
            start, since = barrier(((start - jnp.floor(start)).astype(dtype), since.astype(dtype)))
            value = jax.vmap(jax.vmap(lambda phase: modes.waveform.value(0, phase)))
            waves = value(start + since[:, None] * rate.astype(dtype)).astype(dtype)
            waves = self._own(waves.reshape(len(since), -1))
            if len(rate) > 1:
                table = barrier(a + gain * waves)
                return lambda k: [lambda y, i=i: table[2 * k + i] * y for i in range(3)]
            # XLA would not vectorise so short a sum by itself, so it is left to each use.
            wave = barrier(waves)
            return lambda k: [lambda y, i=i: a * y + wave[2 * k + i] * (gain * y) for i in range(3)]

        return (lambda times: functools.partial(stepped, times)) if clock.stepped else smooth

    def split(self, vectors: Vectors) -> Rows:
        parts = [as_rows(vectors[:, k]) for k in range(self.parts)]
        return parts[0] if self.parts == 1 else list(zip(*parts, strict=True))

    def join(self, rows: Rows, dimension: int) -> Vectors:
        parts = [rows] if self.parts == 1 else zip(*rows, strict=True)
        return jnp.stack([from_rows(part, dimension) for part in parts], 1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NetworkTangents(Tangents):
    """A lane is a perturbation of the whole network at one σ."""

    net: Any

    mixes: ClassVar[bool] = True

    @property
    def parts(self) -> int:
        return self.net.n

    def leg(self, discrete: bool) -> int:
        return 1 if discrete else 8  # before the synchronous part, made of rounding, can matter

    def clock(self) -> Clock:
        return self.net.clock()

    def widths(self, lanes: int, packed: bool) -> tuple[int, int]:
        return (NARROW, NARROW) if lanes > 3 and self.parts <= 64 else (1, 1)

    def reach(self) -> Any:
        return abs(self.sigma) * self.net.strength()

    def pulls(self, clock: Clock, dtype: Any) -> Pulls:
        schedule = self.net.schedule(clock)

        def step(times: Array, k: Array) -> Any:
            operator, h = schedule(times[k]), times[k + 1] - times[k]
            stages = (times[k] + share * h for share in (0, 0.5, 1))
            return [lambda y, t=t: self.sigma * operator(t, y) for t in stages]

        return lambda times: functools.partial(step, times)

    def transverse(self, vectors: Array) -> Array:
        direction = jnp.asarray(self.net.synchronous())[:, None]
        return vectors - direction * (direction * vectors).sum(-2, keepdims=True)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Frame(Tangents):
    """One lane of `count` orthonormal vectors with no coupling, for the Lyapunov spectrum."""

    count: int = dataclasses.field(metadata={"static": True})

    @property
    def parts(self) -> int:
        return self.count

    @property
    def exponents(self) -> int:
        return self.count

    def leg(self, discrete: bool) -> int:
        return 1 if discrete else 4  # before the last vector can be lost in the first

    def reach(self) -> Any:
        return self.sigma

    def pulls(self, clock: Clock, dtype: Any) -> Pulls:
        return lambda _: lambda _: [None] * 3

    def settle(self, vectors: Vectors) -> tuple[Vectors, Array]:
        if len(vectors) > 6:
            q, r = jnp.linalg.qr(vectors[..., 0])
            return q[..., None], jnp.abs(jnp.diagonal(r))[:, None]
        done: list[tuple[Array, Array]] = []  # each column, and that over its square
        for column in vectors.swapaxes(0, 1):
            for previous, inverse in done:
                column = column - previous * sum(inverse * column)
            square = sum(column * column)
            done.append((column, column / jnp.where(square > 0, square, 1)))
        unit, size = _unit(barrier(jnp.hstack([column for column, _ in done])))
        return unit[..., None], size[:, None]


def tangents_of(net: Any, sigma: Array) -> Tangents:
    """For `Modes`, for a network, or for a count of the node's own exponents."""
    if isinstance(net, int):
        return Frame(0 * sigma, net)
    return (
        ModeTangents.of([(net, sigma)]) if isinstance(net, Modes) else NetworkTangents(sigma, net)
    )


def _unit(v: Array) -> tuple[Array, Array]:
    """Each column at length 1, and its length. One that has vanished is given a new direction."""
    few = len(v) <= 16
    peak = jax.lax.stop_gradient(sum(abs(row) for row in v) if few else jnp.abs(v).max(0))
    gone = peak == 0
    fresh = np.cos(np.arange(len(v)) ** 2 + 1.0)[:, None].astype(v.dtype)
    v = jnp.where(gone, fresh, v * barrier(1 / jnp.where(gone, 1, peak)))
    size = barrier(jnp.sqrt(sum(row * row for row in v) if few else (v * v).sum(0)))
    return v * (1 / size), peak * size
