"""Follows one uncoupled node, a piece at a time, and gives Df and Dh anywhere along a piece.

No coupling enters here, so even a chaotic orbit is the same to the last bit for every σ and every
network, and can be streamed again in place of being stored.
"""

import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from .._checks import arrays_for, is_traced, on_host
from .._types import Array
from ..numerics.angles import Angles, sized, wrapped
from ..numerics.codes import Code
from ..numerics.functions import compiled
from ..numerics.jumps import Crossing, Switching
from ..numerics.layers import CHANCE, jumps_along
from ..numerics.loops import across, barrier, in_kernels, one_kernel
from ..numerics.march import Control, Position, paired
from ..numerics.matrices import epsilon
from ..numerics.statistics import scatter
from ..numerics.steppers import is_implicit, stepper

PIECE = 16384  # steps in a piece, unless more are asked for and are cheap to hold
_STABLE = 2.5  # a step times the largest eigenvalue of Df
_TURN = 0.7  # the most radians in a step, since Dh may depend on an angle that f ignores
_ESCAPE = 1e30  # an orbit that has grown by this factor has diverged


class Node(Protocol):
    """What following an orbit needs of a model. `h` is a function, or has the zeros of Dh."""

    @property
    def discrete(self) -> bool: ...
    @property
    def dimension(self) -> int: ...
    @property
    def h(self) -> Any: ...
    @property
    def fixed_coupling(self) -> Any: ...
    @property
    def angles(self) -> Angles: ...
    def dynamics(self, t: Any, x: Array) -> Array: ...
    def jacobians(self, t: Any, x: Array) -> tuple[Array, Array]: ...
    def switching(self) -> Switching | None: ...
    def has_corners(self) -> bool: ...
    def may_be_steep(self) -> bool: ...
    def longest_step(self) -> Any: ...


def escaped(x: Array, start: Array) -> Array:
    return ~(jnp.abs(x).max() / (1 + jnp.abs(start).max()) < _ESCAPE)


class Piece(NamedTuple):
    """So many `steps` of an orbit, and its start. A row holds the time, the factor by which a
    tangent vector grew, and the state; those past the last step mean nothing. If the orbit cannot
    go on, `fault` is the `Code` that says why."""

    rows: Float[Array, "room 2+d"]
    steps: Array
    fault: Array

    @property
    def times(self) -> Array:
        return self.rows[:, 0]

    @property
    def states(self) -> Array:
        return self.rows[:, 2:]

    def first(self, steps: int) -> "Piece":
        """With room for just so many steps, and the last row repeated to fill it."""
        xp = arrays_for(self)
        taken = xp.minimum(self.steps, steps)
        return Piece(
            xp.asarray(self.rows)[xp.minimum(np.arange(steps + 1), taken)], taken, self.fault
        )

    def ends(self, index: Array) -> Any:
        """The rows before and after each of these steps, as columns."""
        rows, last = jnp.asarray(self.rows), self.steps.astype(np.uint32)
        both = barrier([jnp.minimum(index.astype(np.uint32) + k, last) for k in (0, 1)])
        return tuple(rows.at[k].get(mode="promise_in_bounds").T for k in both)

    def is_chaotic(self) -> Any:
        """Whether the vector grew steadily, and by more than shear can explain."""
        xp, taken = arrays_for(self), np.arange(len(self.rows)) <= self.steps
        growth = xp.cumsum(xp.log(xp.where(taken, self.rows[:, 1], 1)))
        return growth[-1] > 12 + (growth.max() - growth.min()) / 2


class Orbit(NamedTuple):
    """The orbit from `point` that `seed` picks, in steps no longer than `longest`."""

    node: Node
    point: Any
    solver: Any
    rtol: Any
    longest: Any
    seed: Any

    @staticmethod
    def plain(
        node: Node, point: Any, solver: Any = None, seed: int = 0, rtol: Any = 1e-7
    ) -> "Orbit":
        xp, longest = arrays_for(node, rtol), node.longest_step()
        settings = xp.maximum(rtol, 100 * epsilon()), xp.minimum(longest, 1e12), np.uint32(seed)
        return Orbit(node, point, solver, *map(on_host, settings))

    def start(self, nudge: float = 0.0) -> Position:
        """The tangent vector is there for the step control. The error in the state alone depends
        on the origin and the units of its variables, and can pass steps that are far too long."""
        index = np.arange(self.node.dimension)
        x = self.point * (1 - nudge * scatter(self.seed, index))
        return Position.start((x, np.cos(index + 1.0)))

    def _iterate(self, t: Array, x: Array) -> Array:
        """One step of a map, with its last bits stirred. A map that shifts bits out, as the
        Bernoulli and tent maps do, otherwise lands on exactly 0."""
        stir = max(1e-12, 16 * epsilon()) * scatter(self.seed, t)
        return wrapped(self.node.dynamics(t, x * (1 - stir)), self.node.angles)

    def _field(self, t: Array, y: tuple[Array, Array]) -> tuple[Array, Array]:
        return jax.jvp(functools.partial(self.node.dynamics, t), (y[0],), (y[1],))

    def _error(self, error: Any, *ends: Any) -> Array:
        return paired(error, *((sized(x, self.node.angles), vector) for x, vector in ends))

    def _turning_step(self, at: Position) -> Array:
        speeds = self.node.dynamics(at.t, at.y[0])[np.array(self.node.angles)]
        return _TURN / abs(speeds).max()

    def _stable_step(self, at: Position, probe: Any) -> tuple[Any, Any]:
        """A step of the power method on Df, and the longest step at which tangent vectors can
        follow by the classical Runge-Kutta method, which is less stable than the orbit's. That
        comes from the steps before, so that this one need not wait for it."""
        if self.solver is not None:
            return probe, self.longest
        image = barrier(self._field(at.t, (at.y[0], probe[0]))[1] + 1e-30 * at.y[1])
        size = abs(image).sum()
        step = _STABLE * lax.rsqrt(size * probe[1])
        return (image * (1 / size), size, jnp.fmin(step, self.longest)), probe[2]

    def _step(self, t: Array, h: Array, x: Array) -> Array:
        if self.node.discrete:
            return self._iterate(t, x)
        return stepper(self.solver, self.rtol)[0](self.node.dynamics, t, h, x, None)[0]

    @property
    def room(self) -> int:
        """The most steps in a piece."""
        return PIECE * (4 if self.node.dimension <= 6 else 1)

    def record(self, at: Position, stop: Any, steps: Any = PIECE) -> tuple[Piece, Position]:
        """The next piece, which ends at `stop` or after `steps` steps."""
        xp = arrays_for(stop)
        return _record(self, at, xp.asarray(stop, float), np.asarray(steps))

    def after_transient(self, at: Position) -> Piece:
        """The piece after the next."""
        if not is_traced((self, at)):
            return self.record(self.record(at, np.inf)[1], np.inf)[0]
        both = lax.scan(lambda at, _: self.record(at, np.inf)[::-1], at, length=2)[1]
        return jax.tree.map(lambda x: x[1], both)

    def replayed(self, piece: Piece) -> Piece:
        """The same piece, with the derivatives of its times and states by the node's parameters.

        These may change the frequency, and the steps then stretch with the orbit. If it slid
        through them, their small errors would count once for each step that it had slid.
        """

        def run(inputs: tuple[Orbit, Piece, Array]) -> Array:
            orbit, piece, times = inputs

            def step(x: Array, inputs: Any) -> tuple[Array, Array]:
                t, h, known = inputs
                after = orbit._step(t, h, x)
                return (known + (after - lax.stop_gradient(after)),) * 2

            steps = times[:-1], jnp.diff(times), piece.states[1:]
            return lax.scan(step, piece.states[0], steps)[1]

        times, states = piece.times, in_kernels(run, (self, piece, piece.times))
        if not self.node.discrete:
            gain = self._gain(piece, states - lax.stop_gradient(states))
            times = times - gain * (times - times[0])
            states = in_kernels(run, (self, piece, times))
        return piece._replace(
            rows=jnp.asarray(piece.rows).at[:, 0].set(times).at[1:, 2:].set(states)
        )

    def _gain(self, piece: Piece, moves: Array) -> Array:
        """The share by which an orbit runs faster, if small `moves` are added to its states."""
        times, states = piece.times[1:], piece.states[1:]
        ahead = (times - piece.times[0])[:, None] * jax.vmap(self.node.dynamics)(times, states)
        early, late = (jnp.ptp(half, axis=0).max() for half in jnp.split(states, 2))
        swings = late > early / 2 + 1e-3 * abs(sized(states, self.node.angles)).max()
        weights = jnp.where(swings, ahead / jnp.where(swings, (ahead * ahead).sum(), 1), 0)
        return (lax.stop_gradient(weights) * moves).sum()

    def meets_corner(self, piece: Piece) -> Array:
        """Whether Df or Dh jumps along a piece. A parameter moves the time of that jump, which the
        derivative of a step knows nothing of."""
        return _meets_corner(self.node, piece)

    def jacobians(self, ends: tuple[Array, Array], times: Array) -> tuple[Array, Array]:
        """Df and Dh at `times`, whose axes come last."""
        found = across(self.node.jacobians, times.ravel(), self.between(ends, times))
        return tuple(matrix.reshape(*matrix.shape[:2], *times.shape) for matrix in found)

    def between(self, ends: tuple[Array, Array], times: Array) -> Array:
        """The states at `times`, as columns. Each column of the times lies between the same columns
        of a piece's `ends`."""
        (begin, x), (end, y) = ((rows[0], rows[2:]) for rows in ends)

        def rates(t: Array, x: Array) -> Any:
            slope = self.node.dynamics(t, x)
            return slope, jax.jvp(self.node.dynamics, (t, x), (jnp.ones_like(t), slope))[1]

        if self.node.discrete:
            states = [x]
        elif is_implicit(self.solver):  # whose steps are too long for slopes to be trusted
            states = [jax.vmap(self._step, (0, 0, 1), 1)(begin, t - begin, x) for t in times]
        else:
            (v, a), (w, b) = barrier((across(rates, begin, x), across(rates, end, y)))
            states = [_quintic((x, v, a), (y, w, b), t - begin, end - t) for t in times]
        return barrier(jnp.hstack(states))

    def states(self, piece: Piece, index: Array, times: Array) -> Array:
        """At some times, each of which lies in the step of that `index`."""
        begin, x = piece.times[index], piece.states[index]
        return x if self.node.discrete else jax.vmap(self._step)(begin, times - begin, x)

    def saltations(self, ends: tuple[Array, Array]) -> Array:
        """What each of some steps adds to the identity, by crossing a surface on which f jumps."""

        def one(before: Array, after: Array) -> Array:
            crossing = Crossing.between(self.node, (before[0], before[2:]), (after[0], after[2:]))  # type: ignore[arg-type]
            return crossing.change[:, None] * crossing.normal

        return jax.vmap(one, -1, -1)(*ends)

    def _fault(self, at: Position, stalled: Array) -> Array:
        """An orbit stalls just short of where f or Df is not finite, so this looks ahead."""
        (x, vector), rate = at.y, functools.partial(self.node.dynamics, at.t)
        reach = 1e-6 * abs(x).max() / (jnp.abs(rate(x)).max() + 1e-30) + 1e3 * epsilon() * at.t
        reach = 0 if self.node.discrete else reach
        image, slope = jax.jvp(rate, (x + reach * rate(x),), (jnp.ones_like(x),))
        lost = ~jnp.isfinite(vector if self.node.discrete else slope).all()
        cause = jnp.where(lost, int(Code.NO_JACOBIAN), int(Code.DIVERGED))
        cause = jnp.where(jnp.isnan(image).any(), int(Code.NOT_FINITE), cause)
        fault = jnp.where(stalled | (lost & self.node.discrete), cause, 0)
        gone = escaped(x, self.point) | jnp.isinf(image).any()
        return jnp.where(at.fault > 0, at.fault, jnp.where(gone, int(Code.DIVERGED), fault))


def _quintic(first: Any, last: Any, after: Array, before: Array) -> Array:
    """The curve that matches a state and two derivatives at each end of a step."""
    (x, v, a), (y, w, b) = first, last
    s = barrier(after / jnp.where(after + before > 0, after + before, 1))
    early = (1 - s) ** 3 * after * ((1 + 3 * s) * v + after / 2 * a)
    late = (10 - 15 * s + 6 * s * s) * (y - x) + before * ((3 * s - 4) * w + before / 2 * b)
    return x + early + s**3 * late


@compiled
def _record(*inputs: Any) -> tuple[Piece, Position]:
    return one_kernel(lambda _: _follow(*inputs), None)


def _follow(orbit: Orbit, at: Position, stop: Array, steps: Array) -> tuple[Piece, Position]:
    control = Control(orbit.solver, orbit.rtol, orbit._error, orbit.longest, orbit.node.switching())
    discrete, limit = orbit.node.discrete, at.steps + 8 * steps + 1000

    def moving(at: Position) -> Array:
        """A step of a few roundings of the time may leave the state where it is."""
        return (at.t + at.dt / 16 > at.t) | discrete | (control.switching is not None and at.dt > 0)

    def step(carry: Any) -> Any:
        before, slope, probe, count, rows = carry
        if discrete:
            y = orbit._iterate(before.t, before.y[0]), orbit._field(before.t, before.y)[1]
            at = before._replace(t=before.t + 1, y=y, steps=before.steps + 1)
        else:
            probe, longest = orbit._stable_step(before, probe)
            if orbit.node.angles:
                longest = jnp.fmin(longest, orbit._turning_step(before))
            at, slope = control._replace(longest=longest).attempt(orbit._field, before, stop, slope)
        size = barrier(abs(at.y[1]).sum() + 1e-30)
        slope = None if slope is None else (slope[0], slope[1] * (1 / size))
        row = jnp.concatenate([at.t[None], size[None], at.y[0]])
        rows = lax.dynamic_update_index_in_dim(
            rows, row, count + 1, 0, allow_negative_indices=False
        )
        return (
            at._replace(y=(at.y[0], at.y[1] * (1 / size))),
            slope,
            probe,
            count + (at.t > before.t),
            rows,
        )

    def going(carry: Any) -> Array:
        at, _, _, count, _ = carry
        return at.goes_on(stop, limit) & (count < steps) & moving(at)

    at = at._replace(y=(wrapped(at.y[0], orbit.node.angles), at.y[1]))
    first = jnp.concatenate([at.t[None], jnp.ones(1), at.y[0]])
    rows = lax.dynamic_update_index_in_dim(jnp.zeros((orbit.room + 1, len(first))), first, 0, 0)
    slope = None if discrete else control.first_slope(orbit._field, at)
    carry = at, slope, (at.y[1], jnp.zeros(()), orbit.longest), jnp.zeros((), int), rows
    at, _, _, count, rows = lax.while_loop(going, step, carry)
    return Piece(rows, count, orbit._fault(at, ~moving(at) | (at.steps >= limit))), at


@compiled
def _meets_corner(node: Node, piece: Piece) -> Array:
    piece, vector = piece.first(len(piece.rows) - 1), jnp.cos(jnp.arange(node.dimension) + 1.0)

    def slopes(t: Array, x: Array) -> Array:
        own = jax.jvp(lambda x: node.dynamics(t, x), (x,), (vector,))[1]
        return jnp.append(own, node.jacobians(t, x)[1] @ vector)

    return jumps_along(slopes, None, piece.times, piece.states) > CHANCE


_jacobians_at = compiled(lambda node, t, x: jax.vmap(node.jacobians)(t, x))


def jacobians_at(node: Node, times: Array, states: Array) -> tuple[np.ndarray, np.ndarray]:
    return jax.device_get(_jacobians_at(node, times, states))


def jacobians_along(node: Node, point: Array) -> tuple[np.ndarray, np.ndarray]:
    """Df and Dh at the first few thousand steps of an orbit."""
    orbit = Orbit.plain(node, point)
    piece = jax.device_get(orbit.record(orbit.start(), np.inf, 8192)[0]).first(8192)
    return jacobians_at(node, piece.times[1:], piece.states[1:])
