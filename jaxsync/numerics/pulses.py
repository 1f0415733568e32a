"""Finds the briefest event in a function of time, which an adaptive solver might step over."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._checks import on_host
from .._types import Array
from .functions import compiled, held
from .matrices import epsilon
from .programs import drives

_SAMPLES, _ZOOMED, _ZOOM = 2**16, 2**10, 16
_SPACINGS = 0.87 * 2.0 ** np.arange(-38, 11, 8)  # for a function with no period


def _narrowest(values: Array, floor: Array, scales: int) -> tuple[Array, Array]:
    """The half-width of the narrowest bump that is taller than `floor`, and its place, in samples.

    A bump's height above its two sides stops growing once those are farther apart than it is wide.
    """
    margin = 2**scales
    middle = values[margin:-margin]

    def tallest(width: Array) -> Array:
        left, right = (
            middle - lax.dynamic_slice_in_dim(values, margin + k, len(middle))
            for k in (-width, width)
        )
        return jnp.maximum(jnp.minimum(left, right), -jnp.maximum(left, right))

    widths = 2 ** jnp.arange(scales + 1)
    heights = lax.cummax(lax.map(lambda width: tallest(width).max(), widths))
    found = (heights[:-2] > floor) & (2 * heights[:-2] > heights[2:])
    width = widths[found.argmax()]
    return jnp.where(found.any(), width, jnp.inf), margin + tallest(width).argmax()


@compiled
def _briefest(function: Callable[[Array, Array], Any], x: Array, spacings: Array) -> Array:
    def sampled(start: Array, spacing: Array, count: int) -> Array:
        times = start + spacing * jnp.arange(count)
        return jnp.nan_to_num(jax.vmap(lambda t: drives(function, t, x), out_axes=1)(times))

    # Over a brief time a signal may change by no more than its rounding, which is that of its size
    # at other times. One that grows without end must not drown all its events in that.
    sizes = jnp.abs(jax.vmap(lambda step: sampled(0 * step, 64 * step, 1024))(spacings)).max(2)
    sizes = jnp.minimum(sizes.max(0), 1e6 * jnp.sort(sizes, 0)[len(sizes) // 2])

    def width(spacing: Array, inputs: tuple[Array, Array]) -> Array:
        """What is only one sample wide is looked at more closely."""
        (index, values), start = inputs, -1024 * spacing
        rounding = 64 * epsilon() * jnp.maximum(sizes[index], jnp.abs(values).max())
        floor = max(1e-5, 1e4 * epsilon()) * jnp.ptp(values) + rounding
        found, place = _narrowest(values, floor, 10)

        def closer(carry: Any) -> Any:
            _, centre, spacing = carry
            start = centre - _ZOOMED / 2 * spacing / _ZOOM
            found, place = _narrowest(sampled(start, spacing / _ZOOM, _ZOOMED)[index], floor, 8)
            return found, start + place * spacing / _ZOOM, spacing / _ZOOM

        found, _, fine = lax.while_loop(
            lambda c: (c[0] == 1) & (c[2] > spacing * max(1e-4, 1e6 * epsilon())),
            closer,
            (found, start + place * spacing, spacing),
        )
        return jnp.where(found > 1, found * fine, jnp.inf)

    def at(spacing: Array) -> Array:
        values = sampled(-1024 * spacing, spacing, _SAMPLES)
        return lax.map(functools.partial(width, spacing), (jnp.arange(len(values)), values)).min()

    return lax.map(at, spacings).min()


def longest_step(function: Callable[[Array, Array], Any], x: Array, period: Any = None) -> Any:
    """A step that cannot pass over an event in `function(t, x)`, which must be a tree. An event is
    found if it recurs, and takes up more than about a ten-thousandth of the time."""
    if not jax.eval_shape(lambda x: drives(function, 0.0, x), x).size:
        return np.asarray(np.inf)
    spacings = _SPACINGS if period is None else period * np.array([1.0, 37.3]) / (_SAMPLES - 2100)
    return on_host(_briefest(*held((function, x, spacings)))) / 2
