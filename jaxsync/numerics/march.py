"""Adaptive steps of any diffrax solver, a few at a time.

`diffeqsolve` runs a whole interval with one error norm. Here the caller regains control every few
steps, to rescale a solution before it underflows or to change the network at a switching time,
and an interval's end enters the last step's length, so that derivatives with respect to it are
right. Nothing calls back to the host.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._checks import arrays_for
from .._types import Array
from .jumps import Switching, differ, hop, vagueness, waits
from .loops import barrier, loop, one_kernel, select
from .matrices import Scaled, epsilon, largest, matmul
from .steppers import Field, stepper

# An accepted step changes a solution by a factor of about e³ at most, so this many stay in range.
STRIDE = 16


class Position(NamedTuple):
    """The time, the state, the next step to try, how many have been tried, and the `Code` of
    any failure."""

    t: Array
    y: Any
    dt: Array
    steps: Array
    fault: Any = np.zeros((), int)

    @staticmethod
    def start(y: Any, t: Any = 0.0) -> "Position":
        xp = arrays_for(y, t)
        return Position(xp.asarray(t, float), y, xp.asarray(1e-6, float), xp.zeros((), int))

    def goes_on(self, stop: Any, limit: Any) -> Array:
        return (self.t < stop) & (self.steps < limit) & (self.fault == 0) & (self.dt > 0)


def relative(error: Array, y0: Array, y1: Array) -> Array:
    """The largest error against the largest entry of its own matrix."""
    size = largest(jnp.maximum(jnp.abs(y0), jnp.abs(y1)))
    return (largest(error) / jnp.maximum(size, jnp.finfo(size.dtype).tiny)).max()


def componentwise(error: Array, y0: Array, y1: Array) -> Array:
    """The largest error against the size of its own component, with a floor for those near 0."""
    size = jnp.maximum(jnp.abs(y0), jnp.abs(y1))
    floor = 1e-2 * size.max(initial=0) + jnp.finfo(size.dtype).tiny ** 0.5
    return (jnp.abs(error) / (size + floor)).max(initial=0)


def paired(error: Any, y0: Any, y1: Any) -> Array:
    """The error of a state and of its tangent vectors, which move even if it is at rest."""
    return jnp.maximum(componentwise(error[0], y0[0], y1[0]), relative(error[1], y0[1], y1[1]))


def _step_factor(excess: Array, order: float) -> Array:
    """Roughly 0.85 / excess^(1/order), from 0.2, as for NaN, up to 5. Each step waits for this, so
    it is worked out on the bits of the floats, which are nearly their logarithms."""
    whole = np.dtype(f"int{8 * excess.dtype.itemsize}")
    one, safe, least, most = np.array([1, 0.85, 0.2, 5], excess.dtype).view(whole)
    above = lax.bitcast_convert_type(jnp.abs(excess), whole) - one
    bits = safe - jnp.clip(above >> 7, -one >> 9, one >> 9) * round(128 / order)
    return lax.bitcast_convert_type(jnp.clip(bits, least, most), excess.dtype)


class Control(NamedTuple):
    """A step is kept if `measure(error, y0, y1)` is within `rtol`. If y is the state of a node that
    may jump, with its tangent vectors, that node is `switching`."""

    solver: Any
    rtol: Any
    measure: Callable[[Any, Any, Any], Array]
    longest: Any = jnp.inf
    switching: Switching | None = None

    def attempt(self, field: Field, at: Position, stop: Any, slope: Any) -> tuple[Position, Any]:
        """Try one step toward `stop`. The default solver can pass on its last `slope`."""
        if self.switching is None:
            return self._smooth(field, at, stop, slope)
        node, t, x = self.switching, at.t, at.y[0]
        wait, natural = waits(node, t, x)[0].min(), jnp.minimum(at.dt, self.longest)
        # A hop must move the time and the state by more than their rounding.
        rounding = 8 * vagueness(node, t, x)
        tiny = jnp.fmin(rounding, epsilon() ** 0.5 * natural) + 1e-3 * self.rtol * natural
        tiny += 8 * epsilon() * (jnp.abs(t) + 1e-15)
        wait, natural, tiny = lax.stop_gradient((wait, natural, tiny))

        def across() -> Position:
            after, y, fault = hop(node, t, 2 * tiny, at.y, field(t, at.y))
            return Position(after, y, jnp.maximum(at.dt, 4 * tiny), at.steps + 1, fault)

        def toward() -> Position:
            share = 1 - 0.2 * jnp.minimum(wait / natural, 1)
            goal = lax.stop_gradient(t) + share * wait - tiny / 2
            after = self._smooth(field, at, jnp.minimum(stop, goal), None)[0]
            again = at._replace(dt=lax.stop_gradient(after.t - t) / 2, steps=after.steps)
            return select(differ(node, (t, x), (after.t, after.y[0])), again, after)

        return lax.cond(jnp.minimum(wait, natural) <= tiny, across, toward), None

    def _smooth(self, field: Field, at: Position, stop: Any, slope: Any) -> tuple[Position, Any]:
        step, order = stepper(self.solver, self.rtol)
        dt = jnp.minimum(at.dt, self.longest)
        last = at.t + dt >= stop
        t1 = jnp.where(last, stop, at.t + dt)
        y1, error, onward = step(field, at.t, t1 - at.t, at.y, slope)
        excess = barrier(self.measure(*lax.stop_gradient((error, at.y, y1))) * (1 / self.rtol))
        keep = excess <= 1
        factor = _step_factor(excess, order)
        proposal = jnp.where(last, t1 - at.t, dt) * factor
        # A step that was cut short to land on `stop` says little about the next one.
        proposal = jnp.where(keep & last, jnp.maximum(proposal, dt), proposal)
        t, y = select(keep, (t1, y1), (at.t, at.y))
        slope = None if slope is None else select(keep, onward, slope)
        return Position(t, y, lax.stop_gradient(proposal), at.steps + 1, at.fault), slope

    def first_slope(self, field: Field, at: Position) -> Any:
        return field(at.t, at.y) if self.solver is None and self.switching is None else None

    def march(
        self,
        field: Field,
        position: Position,
        stop: Any,
        steps: int = STRIDE,
        reverse: bool = False,
    ) -> Position:
        """Advance y′ = field(t, y) until `stop`, or until `steps` steps have been tried."""
        if reverse:

            @jax.checkpoint
            def masked(at: Position, _: None) -> tuple[Position, None]:
                onward = lambda at: self.attempt(field, at, stop, None)[0]  # noqa: E731
                return lax.cond(at.t < stop, onward, lambda at: at, at), None

            return lax.scan(masked, position, length=steps)[0]
        limit = position.steps + steps
        return lax.while_loop(
            lambda carry: carry[0].goes_on(stop, limit),
            lambda carry: self.attempt(field, carry[0], stop, carry[1]),
            (position, self.first_slope(field, position) if steps > 1 else None),
        )[0]


def propagate(
    motion: Callable[[Array], tuple[Field, Any]],
    start: tuple[Array, Array],
    span: Any,
    control: Control,
    limit: Any,
    reverse: bool = False,
) -> tuple[Array, Scaled]:
    """Carry a state x and a matrix Y with Y′ = B Y through `span`. NaN if it takes `limit` steps.

    `motion(t)` gives a function `(t, x) -> (x′, B)`, and the time until which that holds.
    """

    def stride(carry: tuple[Position, Array]) -> tuple[Position, Array]:
        rates, until = motion(carry[0].t)

        def field(t: Array, y: tuple[Array, Array]) -> tuple[Array, Array]:
            rate, matrix = rates(t, y[0])
            return rate, matmul(matrix, y[1])

        at = control.march(field, carry[0], jnp.where(until < span, until, span), reverse=reverse)
        product = Scaled.of(at.y[1], carry[1]).shaken(epsilon() / 4, at.steps)
        return at._replace(y=(at.y[0], product.matrix)), product.log

    def run(carry: Any) -> Any:
        return loop(lambda c: c[0].goes_on(span, limit), stride, carry, reverse=reverse)

    first = jax.tree.map(jnp.asarray, (Position.start(start), np.zeros(start[1].shape[2:])))
    at, log = run(first) if reverse else one_kernel(run, first)
    return at.y[0], Scaled(at.y[1], jnp.where((at.t < span) | (at.steps > limit), jnp.nan, log))
