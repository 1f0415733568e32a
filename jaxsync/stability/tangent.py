"""Tangent vectors carried along the synchronous orbit, for any node on any network.

The orbit of a flow is integrated on its own from one *anchor* to the next, a dozen steps on, and
the tangent integration restarts from each. The orbit therefore does not depend on the coupling,
even when it is chaotic: estimates vary smoothly with σ and the schedule, and have gradients.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._types import Array
from ..models.model import Model
from ..models.orbit import escaped, follow, iterate, with_tangent
from ..networks.timing import Modes
from ..numerics.march import Position, componentwise, march, relative
from ..numerics.matrices import Scaled
from .monodromy import synchronous_direction

VANISHED = 1e-30  # a vector that shrinks by more than this in one step of a map has become zero
_ANCHOR_STEPS = 20_000


Rows = tuple[Array, ...]


class Run(NamedTuple):
    """`at.y` is the state and the tangent vectors; `anchor` is the orbit at the next anchor."""

    at: Position
    anchor: Position


class Tangents(eqx.Module):
    """ξ′ = Df ξ − σ (L ⊗ Dh) ξ, held as a matrix with d rows.

    For `Modes` each column is an independent mode (two, if complex). For a network each column is
    a node. With no `net` the columns are a frame that is kept orthonormal: the Lyapunov spectrum.
    """

    model: Model
    net: Any
    sigma: Any
    solver: Any
    rtol: Array
    spacing: Array
    idle: tuple[int, ...]  # the components of h that are known to be zero

    @property
    def count(self) -> int:
        """How many exponents there are."""
        if self.net is None:
            return self.model.dimension
        return len(self.net.offset) if isinstance(self.net, Modes) else 1

    @property
    def columns(self) -> int:
        if isinstance(self.net, Modes):
            return self.count * (1 if self.net.imaginary is None else 2)
        return self.count if self.net is None else self.net.n

    @property
    def is_whole(self) -> bool:
        """Whether one vector spans a whole network."""
        return self.net is not None and not isinstance(self.net, Modes)

    def start(self, x: Array, key: Array) -> Run:
        shape = (x.size, self.columns)
        v: Array
        if isinstance(self.net, Modes):  # the same for each mode, so that they vary together
            v = jnp.repeat(jax.random.normal(key, (x.size, shape[1] // self.count)), self.count, 1)
        else:
            v = jax.random.normal(key, shape)
        v = _orthonormal(v)[0] if self.net is None else self._normalized(v)[0]
        return Run(Position.start((x, v)), Position.start(with_tangent(x)))

    def shaken(self, run: Run, amount: Array) -> Run:
        x, v = run.at.y
        moved = Scaled(v, amount).shaken(amount * jnp.abs(v).max(), run.at.steps).matrix
        return run._replace(at=run.at._replace(y=(x, moved)))

    def is_alive(self, run: Run) -> Array:
        """False once the orbit has diverged, or its steps have shrunk to nothing."""
        moving = (run.at.t + run.at.dt > run.at.t) & (run.anchor.t >= run.at.t)
        return ~escaped(self.model, run.at.y[0]) & (self.model.discrete | moving)

    def stepper(
        self, reverse: bool, through_anchors: bool
    ) -> Callable[[Run, Array], tuple[Run, Array]]:
        """`stride(run, stop)`, which advances a few steps and returns the logarithmic growth.

        With `through_anchors`, derivatives of the orbit itself are carried along.
        """
        piece = (lambda t: (None, jnp.inf)) if self.net is None else self.net._schedule()
        longest = jnp.inf if self.net is None else lax.stop_gradient(self.net._longest_step())

        def field(operator: Any, t: Array, x: Array, rows: Rows) -> tuple[Array, Rows]:
            if len(rows) == len(x):
                rate, jacobians = self.model._rate(t, x), self.model._jacobians(t, x)
                own, output = (tuple(_combined(w, rows) for w in m) for m in jacobians)
            else:
                rate, *images = self.model._tangents(t, x, rows[0])
                own, output = ((image,) for image in images)
            if operator is None:
                return rate, own
            return rate, tuple(
                a
                if len(a) == 1 and i in self.idle
                else a - self.sigma * self._transverse(operator(t, b.T).T)
                for i, (a, b) in enumerate(zip(own, output, strict=True))
            )

        def map_stride(run: Run, stop: Array) -> tuple[Run, Array]:
            t, (x, v) = run.at.t, run.at.y
            image: Array = jnp.concatenate(field(piece(t)[0], t, x, _rows(v))[1])
            image, size = _orthonormal(image) if self.net is None else self._normalized(image)
            v = jnp.where(jnp.tile(size > VANISHED, self.columns // self.count), image, v)
            at = Position(t + 1, (iterate(self.model, t, x), v), run.at.dt, run.at.steps + 1)
            return Run(at, run.anchor), jnp.log(jnp.maximum(size, VANISHED))

        def flow_stride(run: Run, stop: Array) -> tuple[Run, Array]:
            (x, v), arrived = run.at.y, run.at.t >= run.anchor.t
            fresh = (
                x + lax.stop_gradient(run.anchor.y[0] - x) if through_anchors else run.anchor.y[0]
            )
            x = x if self.net is None else jnp.where(arrived, fresh, x)
            anchor = self._next_anchor(run.anchor, arrived)
            operator, until = piece(run.at.t)
            stop = jnp.minimum(stop, anchor.t)
            at = march(
                lambda t, y: (*field(operator, t, *y[:2]), jnp.zeros_like(y[2])),
                run.at._replace(y=(x, _rows(v), jnp.ones(self.count if self.net is None else 0))),
                jnp.where(until <= stop, until, stop),
                solver=self.solver,
                rtol=self.rtol,
                measure=self._error,
                settle=_reorthonormalized if self.net is None else None,
                longest=longest,
                reverse=reverse,
            )
            x, rows, size = at.y
            v = jnp.concatenate(rows)
            if self.net is not None:
                v, size = self._normalized(v)
            return Run(at._replace(y=(x, v)), anchor), jnp.log(size)

        return map_stride if self.model.discrete else flow_stride

    def _next_anchor(self, anchor: Position, arrived: Array) -> Position:
        arrays, rest = eqx.partition((self.model, self.rtol, self.spacing, anchor), eqx.is_array)
        model, rtol, spacing, anchor = eqx.combine(lax.stop_gradient(arrays), rest)
        stop = anchor.t + jnp.where(arrived, spacing, 0.0)
        if self.net is None:  # with no coupling, the orbit has nothing to be kept apart from
            return anchor._replace(t=stop)
        anchor, _ = follow(model, anchor, stop, self.solver, rtol, _ANCHOR_STEPS)
        return anchor._replace(y=(jnp.where(anchor.t < stop, jnp.nan, anchor.y[0]), anchor.y[1]))

    def _error(self, error: Any, y0: Any, y1: Any) -> Array:
        def peaks(rows: Rows) -> Array:
            return functools.reduce(jnp.maximum, map(jnp.abs, rows)).reshape(-1, self.count)

        size = peaks(y0[1] + y1[1])
        tangents = relative(peaks(error[1]), size, size, axis=0)
        return jnp.maximum(componentwise(error[0], y0[0], y1[0]), tangents)

    def _transverse(self, v: Array) -> Array:
        if isinstance(self.net, Modes):
            return v
        direction = synchronous_direction(self.net)
        return v - (v * direction).sum(1, keepdims=True) * direction

    def _normalized(self, v: Array) -> tuple[Array, Array]:
        v, size = _unit(self._transverse(v).reshape(-1, self.count))
        return v.reshape(-1, self.columns), size


def _rows(v: Array) -> Rows:
    """A few rows are held apart, which lets XLA vectorise along them."""
    return tuple(v[i : i + 1] for i in range(len(v))) if len(v) <= 8 else (v,)


def _combined(weights: Array, rows: Rows) -> Array:
    return functools.reduce(jnp.add, (w * row for w, row in zip(weights, rows, strict=True)))


def _unit(v: Array) -> tuple[Array, Array]:
    """Each column at length 1, and its length."""
    square = sum(row * row for row in v) if len(v) <= 8 else (v * v).sum(0)
    size = jnp.sqrt(jnp.where(square == 0, 1, square))
    return v / size, jnp.where(square == 0, 0, size)


def _orthonormal(v: Array) -> tuple[Array, Array]:
    """The Q of a QR factorisation, and the magnitudes on the diagonal of R."""
    if len(v) > 6:
        q, r = jnp.linalg.qr(v)
        return q, jnp.abs(jnp.diagonal(r))
    done: list[tuple[Array, Array]] = []
    for column in v.T:
        for previous, _ in done:
            column = column - previous * sum(previous * column)
        done.append(_unit(column))
    return jnp.stack([q for q, _ in done], 1), jnp.stack([size for _, size in done])


def _reorthonormalized(y: tuple[Array, Rows, Array]) -> tuple[Array, Rows, Array]:
    """After every step, so that the error control sees the most contracting direction too."""
    q, size = _orthonormal(jnp.concatenate(y[1]))
    return y[0], _rows(q), y[2] * size
