"""Finds layers in which a function changes so steeply that steps pass over them.

A tangent vector feels a change in f only through the slope at the points of a step. Simpson's rule
on those slopes must therefore give back the change itself, and what it lacks has been overlooked.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .._checks import arrays_for
from .._types import Array
from .jumps import Switching, differ

CHANCE = 2  # steps may seem to jump, since they share a point that is spoilt by rounding
_JUMP = 1e-3  # of a range


def overlooked(linear: Callable[[Any, Any], Any], a: Any, b: Any) -> Any:
    """Between two points. `linear(x, dx)` gives a function's value, and its slope along `dx`."""
    chord, middle = jax.tree.map(jnp.subtract, b, a), jax.tree.map(lambda a, b: (a + b) / 2, a, b)
    (first, early), (_, mean), (last, late) = (linear(x, chord) for x in (a, middle, b))
    return jax.tree.map(
        lambda first, last, *slopes: abs(
            last - first - (slopes[0] + 4 * slopes[1] + slopes[2]) / 6
        ),
        *(first, last, early, mean, late),
    )


def in_layers(
    function: Callable[[Array, Array], Array],
    known: Switching | None,
    times: Array,
    states: Array,
    halvings: int,
    least: float = 0.0,
) -> tuple[Array, Array]:
    """For each step of an orbit, what is overlooked in its worse half at each of so many
    `halvings`; and the range of each entry of `function`. Jumps that are `known` do not count,
    and halving stops once no more than the share `least` of any range is overlooked.

    A layer is there at every scale, unlike the rounding near a 0/0 such as u / (1 − exp(−u)).
    """
    values = jax.vmap(function)(times, states)
    spread = jnp.ptp(values, axis=0) + jnp.finfo(values.dtype).eps ** 0.5 * jnp.abs(values).max()

    def one_step(t: Array, a: Array, b: Array) -> Array:
        def linear(x: Array, dx: Array) -> Any:
            return jax.jvp(lambda x: function(t, x), (x,), (dx,))

        def in_half(half: Array) -> Array:
            change = jnp.abs(function(t, half[1]) - function(t, half[0]))
            return jnp.nan_to_num(jnp.minimum(overlooked(linear, *half), change), posinf=0)

        def halve(carry: Any) -> Any:
            count, ends, found = carry
            halves = jnp.array([[ends[0], ends.mean(0)], [ends.mean(0), ends[1]]])
            each = jax.vmap(in_half)(halves)
            worse = (each / spread).sum(1).argmax()
            return count + 1, halves[worse], jnp.minimum(each[worse], found)

        def suspect(carry: Any) -> Array:
            return (carry[0] < halvings) & (carry[2] > least * spread).any()

        found = lax.while_loop(suspect, halve, (0, jnp.stack([a, b]), spread))[2]
        return found if known is None else found * ~differ(known, (t, a), (t, b))

    return jax.vmap(one_step)(times[:-1], states[:-1], states[1:]), spread


def jumps_along(
    function: Callable[[Array, Array], Array], known: Switching | None, times: Array, states: Array
) -> Array:
    """In how many steps a thousandth of an entry's range is crossed in a ten-thousandth of the
    step or so."""
    missed, spread = in_layers(function, known, times, states, 12, _JUMP)
    return jnp.any(missed > _JUMP * spread, 1).sum()


def relative_total(missed: Any, path: Any) -> Any:
    """What has been `missed` of each variable's rate against the `path` that it went, summed over
    the first axis. That does not depend on their units, unless one hardly moves."""
    xp = arrays_for(missed, path)
    return xp.nan_to_num((missed / (path + 1e-5 * path.max(0) + 1e-37)).sum(0), posinf=1e30)
