"""Adaptive steps of any diffrax solver, a few at a time.

`diffeqsolve` runs a whole interval with one error norm. Here the caller regains control every few
steps, to rescale a solution before it underflows or to change the network at a switching time,
and an interval's end enters the last step's length, so that derivatives with respect to it are
right. Nothing calls back to the host.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._types import Array
from .loops import barrier, select

Field = Callable[[Any, Any], Any]

# An accepted step changes a solution by a factor of about e³ at most, so this many stay in range.
STRIDE = 16


class Position(NamedTuple):
    """The time, the state, the next step to try, and how many have been tried."""

    t: Array
    y: Any
    dt: Array
    steps: Array

    @staticmethod
    def start(y: Any, t: Any = 0.0) -> "Position":
        return Position(jnp.asarray(t, float), y, jnp.asarray(1e-6, float), jnp.zeros((), int))


def check_solver(solver: Any) -> None:
    if solver is not None and not isinstance(solver, diffrax.AbstractSolver):
        raise TypeError(
            f"solver must be a diffrax solver such as diffrax.Kvaerno5(), but got {solver!r}."
        )


def relative(error: Array, y0: Array, y1: Array, axis: int | None = None) -> Array:
    """The largest error, each column measured against its own size if `axis` is 0."""
    size = jnp.maximum(jnp.abs(y0), jnp.abs(y1)).max(axis)
    return (jnp.abs(error).max(axis) / jnp.maximum(size, jnp.finfo(size.dtype).tiny)).max()


def componentwise(error: Array, y0: Array, y1: Array) -> Array:
    """The largest error against the size of its own component, with a floor for those near 0."""
    size = jnp.maximum(jnp.abs(y0), jnp.abs(y1))
    return (jnp.abs(error) / (size + 1e-2 * size.max() + jnp.finfo(size.dtype).tiny ** 0.5)).max()


def _unrolled_tsit5(field: Field, t: Array, h: Array, y: Any, slope: Any) -> tuple[Any, Any, Any]:
    """The default step. diffrax loops over the stages, which compiles sooner but runs slower."""
    tableau = diffrax.Tsit5.tableau

    def weighted(weights: Any, slopes: list[Any]) -> Any:
        used = [(float(w), k) for w, k in zip(weights, slopes, strict=True) if w]
        return jax.tree.map(
            lambda *ks: h * sum(w * k for (w, _), k in zip(used, ks, strict=True)),
            *(k for _, k in used),
        )

    slopes = [barrier(field(t, y)) if slope is None else slope]
    for c, row in zip(tableau.c, tableau.a_lower, strict=True):
        stage = barrier(jax.tree.map(jnp.add, y, weighted(row, slopes)))
        slopes.append(barrier(field(t + float(c) * h, stage)))
    return stage, weighted(tableau.b_error, slopes), slopes[-1]  # the last stage is the solution


def _stepper(solver: Any, rtol: Any) -> tuple[Callable[..., tuple[Any, Any, Any]], float]:
    """`step(field, t, h, y, slope) -> (y1, error, slope)`, and the power of h in that error."""
    if solver is None:
        return _unrolled_tsit5, 5
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        chord = diffrax.VeryChord(rtol=rtol, atol=rtol / 100)
        solver = eqx.tree_at(lambda s: s.root_finder, solver, chord)
    if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        solver = diffrax.HalfSolver(solver)

    def step(field: Field, t: Array, h: Array, y: Any, slope: None) -> tuple[Any, Any, None]:
        term = diffrax.ODETerm(lambda t, y, _: field(t, y))
        state = solver.init(term, t, t + h, y, None)
        y1, error, _, _, result = solver.step(term, t, t + h, y, None, state, False)
        solved = result == diffrax.RESULTS.successful
        return y1, jax.tree.map(lambda e: jnp.where(solved, e, jnp.inf), error), None

    return step, solver.error_order(diffrax.ODETerm(lambda t, y, _: y))


def march(
    field: Field,
    position: Position,
    stop: Any,
    *,
    solver: Any,
    rtol: Any,
    measure: Callable[[Any, Any, Any], Array],
    settle: Callable[[Any], Any] | None = None,
    longest: Any = jnp.inf,
    steps: int = STRIDE,
    reverse: bool = False,
) -> Position:
    """Advance y′ = field(t, y) until `stop`, or until `steps` steps have been tried.

    A step is kept if `measure(error, y0, y1)` is within `rtol`, and `settle` is then applied.
    """
    step, order = _stepper(solver, rtol)

    def attempt(at: Position, slope: Any = None) -> tuple[Position, Any]:
        dt = jnp.minimum(at.dt, longest)
        last = at.t + dt >= stop
        t1 = jnp.where(last, stop, at.t + dt)
        y1, error, onward = step(field, at.t, t1 - at.t, at.y, slope)
        excess = measure(*lax.stop_gradient((error, at.y, y1))) / rtol
        keep = excess <= 1
        factor = jnp.where(excess < jnp.inf, jnp.clip(0.85 * excess ** (-1 / order), 0.2, 5), 0.2)
        proposal = jnp.where(last, t1 - at.t, dt) * factor
        # A step that was cut short to land on `stop` says little about the next one.
        proposal = jnp.where(keep & last, jnp.maximum(proposal, dt), proposal)
        t, y = select(keep, (t1, y1 if settle is None else settle(y1)), (at.t, at.y))
        slope = None if slope is None else select(keep, onward, slope)
        return Position(t, y, lax.stop_gradient(proposal), at.steps + 1), slope

    if reverse:

        @jax.checkpoint
        def masked(at: Position, _: None) -> tuple[Position, None]:
            return lax.cond(at.t < stop, lambda at: attempt(at)[0], lambda at: at, at), None

        return lax.scan(masked, position, length=steps)[0]
    limit = position.steps + steps
    reuse = solver is None and settle is None and steps > 1
    return lax.while_loop(
        lambda carry: (carry[0].t < stop) & (carry[0].steps < limit),
        lambda carry: attempt(*carry),
        (position, field(position.t, position.y) if reuse else None),
    )[0]
