"""An orbit at chosen times: its states, or a table of Df and Dh that a search reads many times."""

from typing import Any

import jax
import numpy as np

from .._progress import report
from ..numerics.functions import compiled
from ..numerics.march import Position
from .kinds import Cycle, State
from .orbit import PIECE, Orbit, Piece

_BLOCK = 1024

_states = compiled(Orbit.states)
_jacobians = compiled(lambda orbit, piece, k, t: orbit.jacobians(piece.ends(k), t[None]))
_saltations = compiled(lambda orbit, piece: orbit.saltations(piece.ends(np.arange(PIECE))))


def states_at(orbit: Orbit, at: Position, times: np.ndarray) -> np.ndarray:
    """At some times from that of `at` on, in any order; NaN from where the orbit fails."""
    states, waiting = np.full((len(times), orbit.node.dimension), np.nan), np.argsort(times)
    while len(waiting):
        report()
        piece, at = jax.device_get(orbit.record(at, times.max()))
        if piece.fault:
            break
        ready, waiting = np.split(waiting, [np.searchsorted(times[waiting], at.t, "right")])
        for own in np.split(ready, range(_BLOCK, len(ready), _BLOCK)) if len(ready) else ():
            padded = np.resize(times[own], _BLOCK)
            index = np.searchsorted(piece.times[: piece.steps + 1], padded, "right") - 1
            states[own] = np.asarray(_states(orbit, piece, index, padded))[: len(own)]
    return states


def _impulses(orbit: Orbit, piece: Piece) -> np.ndarray:
    """For each step, the logarithm of its saltation matrix."""
    jumps = np.moveaxis(np.asarray(_saltations(orbit, piece)), -1, 0)
    trace = np.trace(jumps, axis1=1, axis2=2)[:, None, None]
    return jumps * np.divide(np.log1p(trace), trace, out=np.ones_like(trace), where=trace != 0)


def evenly_sampled(
    state: State, solver: Any, seed: int, count: int, with_states: bool = False
) -> Any:
    """Df and Dh at `count` evenly spaced times after a transient, the spacing, and any states.

    On a cycle they span whole periods, and so can be read round and round. A jump
    counts as an impulse in the nearest Df.
    """
    orbit = Orbit.plain(state.node, state.point(), solver, seed)

    def after(at: Position) -> tuple[Piece, Position]:
        piece, at = jax.device_get(orbit.record(at, np.inf))
        return piece.first(PIECE), at

    piece, at = after(orbit.start(1e-7))
    interval = 1.0 if orbit.node.discrete else np.diff(piece.times[PIECE // 2 :]).mean() / 1.5
    if isinstance(state, Cycle):
        period = float(state.periods[1])
        interval = period * max(1, round(count * interval / period)) / count
    times, parts = at.t + interval * np.arange(count), []
    origin, impulses = at.t, np.zeros((count, *[orbit.node.dimension] * 2))
    while len(times):
        if piece.times[-1] <= times[0]:
            piece, at = after(at)
            if orbit.node.switching() is not None:
                nearest = np.round((piece.times[1:] - origin) / interval).astype(int)
                kept = (piece.times[1:] - origin < count * interval) & (piece.fault == 0)
                np.add.at(impulses, nearest[kept] % count, _impulses(orbit, piece)[kept])
        inside = times[:PIECE][(times[:PIECE] < at.t) | (piece.fault > 0)]
        padded = np.resize(inside, PIECE)
        index = np.searchsorted(piece.times, padded, "right") - 1
        found = jax.device_get(_jacobians(orbit, piece, index, padded))
        parts.append([np.moveaxis(stack[:, :, 0], -1, 0)[: len(inside)] for stack in found])
        if with_states:
            parts[-1].append(np.asarray(_states(orbit, piece, index, padded))[: len(inside)])
        times = times[len(inside) :]
    own, coupling, *states = map(np.concatenate, zip(*parts, strict=True))
    return own + impulses / interval, coupling, np.asarray(interval, float), *states
