"""The gradient of an average, as a mean over windows, with a standard error of its own.

The exact derivative of a long product divides by the angle between its forward and backward
vectors. On a chaotic orbit that angle passes through zero, so the derivative has Cauchy tails and
does not converge. The tails are symmetric, and are cut by restarting the backward vector when it
grows too large.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._checks import arrays_for, is_traced, on_host
from .._progress import report
from .._types import Array
from ..numerics.functions import compiled
from ..numerics.loops import in_kernels, persist, select
from ..numerics.matrices import epsilon
from ..numerics.statistics import taper
from ..variational.tables import Cursor, Table, Track
from ..variational.tangents import Tangents, Vectors
from .stages import Plan

_BLOCK = 64  # steps between the states that the backward pass keeps
_CUT = 60.0  # the most cancellation in the product of the two vectors
_WINDOWS = 12, 512  # the fewest and the most
_CLOSE = 3e-7  # the loosest tolerance of an orbit that is differentiated
_AIM, _WORST = 0.03, 0.1  # relative standard errors: to stop at, and to refuse beyond


class Question(NamedTuple):
    """`build(inputs)` gives the track and one lane, and the gradient is by the `moving` inputs.

    `own` marks those that move the orbit. If that is `chaotic`, it is held fixed, and so are the
    times of the network's cycles, whose effect is `period_slope`, by the log of the period.
    """

    build: Callable[[Any], tuple[Track, Tangents]]
    moving: Any
    own: Any
    parts: Any
    chaotic: Any
    period_slope: Any


@jax.custom_vjp
def _restarted(vectors: Vectors, cut: Array) -> Vectors:
    return vectors


_restarted.defvjp(
    lambda vectors, cut: (vectors, (vectors, cut)),
    lambda kept, back: (jnp.where(abs(back * kept[0]).sum() > kept[1], 0, back), None),
)


def _length(track: Track) -> int:
    """The steps in a window."""
    return min(track.stretch(), 16384)


def _block(inputs: Any) -> tuple[Vectors, Array]:
    scheme, tangents, switches, cut, coupling, vectors, steps = inputs

    def step(vectors: Vectors, table: Table) -> tuple[Vectors, Array]:
        table = table if coupling is None else table._replace(coupling=coupling)
        return scheme.legs(tangents, switches, table, 1, float)(0, _restarted(vectors, cut))

    return lax.scan(step, vectors, steps)


@compiled
def _window(plan: Plan, question: Question, piece: Any, vectors: Vectors) -> tuple[Any, ...]:
    """The gradient over one table, the weight that it deserves, and its last time and vectors."""
    piece = piece.first(_length(plan.track))
    begin, chaotic = piece.times[0], question.chaotic
    parts = eqxi.unvmap_max(question.parts.astype(int)).astype(float)

    def growth(moving: Any) -> tuple[Array, Any]:
        track, tangents = question.build(moving)
        clock, switches, own = tangents.clock(), tangents.switches(), piece
        if any(jax.tree.leaves(question.own)) and track.orbit.node.switching() is None:
            own = select(chaotic, piece, track.orbit.replayed(piece))
        # A new period shifts the network against the orbit, but only within this window.
        stretch = jnp.mean(clock.cycle / lax.stop_gradient(clock.cycle)) - 1
        track = track._replace(
            tempo=1 + chaotic * stretch, offset=track.offset + ~chaotic * begin * stretch
        )
        capacity, cursor = _length(track), Cursor(begin, jnp.zeros(()))
        table = track.tabulate(own, switches, parts, cursor, capacity)[0]
        steps, coupling = table.by_step(), table.coupling if table.coupling.ndim == 2 else None
        cut = jnp.where(chaotic | (not clock.periodic), _CUT, jnp.inf)
        shared = plan.scheme, tangents, switches, cut, coupling
        end, sizes = lax.scan(
            lambda v, steps: in_kernels(_block, (*shared, v, steps)),
            vectors,
            jax.tree.map(lambda x: x.reshape(-1, min(_BLOCK, capacity), *x.shape[1:]), steps),
        )
        edges = lax.stop_gradient(table.edges)
        weights = taper(((edges[:-1] + edges[1:]) / 2 - begin) / (edges[-1] - begin), 0.35)
        weight = weights @ jnp.diff(table.edges)
        rate = weights @ jnp.log(sizes.reshape(capacity, -1)) / weight
        # As a total, for which the product of the two vectors is 1, as the cut assumes.
        total = lax.stop_gradient(weight) * (rate + question.period_slope * stretch)
        return total, (weight, edges[-1], end)

    slopes, (weight, stop, end) = jax.jacrev(growth, has_aux=True)(question.moving)
    slopes = jax.tree.map(lambda slope: slope / weight, slopes)
    return slopes, weight, stop, end


class _Sums(NamedTuple):
    windows: Any
    weight: Any
    first: Any
    second: Any

    def within(self, share: float, floor: Any, moving: Any) -> Any:
        """For each input and exponent: whether the error is within a `share` of the gradient, or
        so small that doubling the input would move Γ by less than `floor`."""
        xp = arrays_for(self, moving)

        def check(first: Array, second: Array, value: Array) -> Array:
            mean = (abs(first / self.weight) ** 2).reshape(len(first), -1).sum(1)
            variance = (second.reshape(len(first), -1).sum(1) / self.weight - mean) / self.windows
            size = xp.abs(value).max(initial=0)
            return (variance <= share**2 * mean) | (
                variance * xp.where(size > 0, size, 1) ** 2 <= floor**2
            )

        return jax.tree.map(check, self.first, self.second, moving)


def is_chaotic(plan: Plan) -> Any:
    return plan.track.orbit.after_transient(plan.track.start).is_chaotic()


def over_windows(
    window: Callable[[Any], tuple[Any, Any, Any]],
    start: Any,
    moving: Any,
    exponents: int,
    tol: Any,
    most: Any,
) -> Any:
    """The mean of the gradients that `window(state)` gives, with their weights and the next state.

    It is a tree like `moving`, with a first axis for the exponents. NaN marks an input by which
    the windows do not agree. The first window is a transient, and does not count.
    """
    xp = arrays_for(start, moving, most)

    def one_window(carry: Any) -> Any:
        sums, (slopes, weight, state) = carry[0], window(carry[1])
        weight = xp.asarray(weight) * (sums.windows >= 0)
        slopes = jax.tree.map(lambda slope: xp.where(sums.windows < 0, 0, slope), slopes)
        first = jax.tree.map(lambda total, slope: total + weight * slope, sums.first, slopes)
        second = jax.tree.map(lambda total, s: total + weight * abs(s) ** 2, sums.second, slopes)
        if not is_traced(sums):
            report(1 - 0.97**sums.windows)
        return _Sums(sums.windows + 1, sums.weight + weight, first, second), state

    def going(carry: Any) -> Any:
        sums = carry[0]
        good = jax.tree.map(
            lambda ok, total: (ok | ~xp.isfinite(total).all()).all(),
            sums.within(_AIM, tol, moving),
            sums.second,
        )
        more = (sums.windows < most) & (
            (sums.windows < _WINDOWS[0]) | ~xp.array(jax.tree.leaves(good)).all()
        )
        return eqxi.unvmap_any(more) if is_traced(more) else more

    zeros = jax.tree.map(lambda x: xp.zeros((exponents, *x.shape), x.dtype), moving)
    sums = _Sums(xp.asarray(-1), xp.zeros(()), zeros, jax.tree.map(abs, zeros))
    with np.errstate(all="ignore"):
        sums = persist(going, one_window, (sums, start))[0]
        return jax.tree.map(
            lambda total, ok: (total.T / sums.weight * xp.where(ok, 1, np.nan)).T,
            sums.first,
            sums.within(_WORST, 5 * tol, moving),
        )


def gradient(plan: Plan, question: Question, tangents: Tangents) -> Any:
    """`over_windows`, along the orbit of a plan."""
    xp, orbit = arrays_for(plan, question), plan.track.orbit
    unsound = question.chaotic | (orbit.node.switching() is not None)
    moved = not orbit.node.discrete and any(jax.tree.leaves(question.own))
    cornered = moved and orbit.node.has_corners()
    if moved:  # the errors in the orbit's own derivative pile up over a window
        close = xp.minimum(orbit.rtol, max(_CLOSE, 64 * epsilon()))
        orbit = orbit._replace(rtol=xp.where(unsound, orbit.rtol, close))

    def window(state: Any) -> Any:
        at, vectors = state
        piece, onward = orbit.record(at, np.inf)
        slopes, weight, stop, vectors = _window(plan, question, piece, vectors)
        whole = not is_traced(stop) and float(stop) == float(onward.t)
        barred = unsound | (cornered and on_host(orbit.meets_corner(piece)))
        slopes = jax.tree.map(
            lambda s, own: xp.where(own & barred, np.nan, s), slopes, question.own
        )
        return slopes, weight, (onward if whole else orbit.record(at, stop)[1], vectors)

    start = plan.track.start, plan.blank(tangents, 1).tally.vectors[0, ..., None]
    most = xp.clip(plan.limit // _length(plan.track), 4, _WINDOWS[1])
    return over_windows(
        window, start, question.moving, tangents.exponents, plan.tolerance(0.0), most
    )
