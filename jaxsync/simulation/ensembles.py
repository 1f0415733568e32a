"""Drives runs from the host, in brief calls, so that they show progress and can be stopped."""

import dataclasses
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._progress import report
from .._types import Array
from ..networks.network import check_dense
from ..networks.noise import NoisyNetwork
from ..numerics.codes import Code
from ..numerics.functions import compiled
from ..numerics.march import STRIDE
from .equations import Setup, order_parameter, sync_error
from .stepping import Run, Stepper, first_room, keys

_PATIENCE = 200_000  # steps over which a run must get on, if its nodes can stick to a surface
_SECONDS = 0.1  # that one compiled call should take


class Record(NamedTuple):
    """For each run and time: the states (of no nodes, unless kept), the synchronization error, and
    the order parameter of each angle."""

    states: Any
    errors: Any
    orders: Any


def _resume(
    setup: Setup, run: Run, times: Array, seed: Array, limits: Any, keep_state: bool
) -> tuple[Run, Array, Record, Array]:
    """Go on through `times` for about so many steps. Returns the run, whether it is alive, its
    record, and which entries of that are final."""
    (steps, longest), net, angles = limits, setup.net, setup.model.angles
    if isinstance(net, NoisyNetwork):
        own_seed = net.seed + seed * jnp.uint32(2654435761)
        net = dataclasses.replace(net, seed=own_seed)
    stepper = Stepper.of(setup._replace(net=net), longest)
    pause = jnp.minimum(run.at.steps + steps, setup.max_steps)

    def record(run: Run, stop: Any) -> tuple[Run, Any]:
        run = stepper.until(run, stop, pause, seed)
        x = stepper.seen(run, stop)
        final = (run.at.t >= stop) | ~run.is_alive(setup) | (run.at.steps >= setup.max_steps)
        seen = Record(x if keep_state else x[:0], sync_error(x, angles), order_parameter(x, angles))
        return run, (seen, final)

    run, (seen, final) = lax.scan(record, run, times)
    return run, run.is_alive(setup), seen, final


@compiled
def _resume_all(setup: Setup, runs: tuple[Any, ...], limits: Any, keep_state: bool) -> Any:
    def one(run: tuple[Any, ...]) -> Any:
        return _resume(setup, *run, limits, keep_state)  # type: ignore[call-arg]

    if len(runs[1]) > 1:
        return jax.vmap(one)(runs)
    return jax.tree.map(lambda x: x[None], one(jax.tree.map(lambda x: x[0], runs)))


@compiled
def _kicked(
    setup: Setup, initial: Any, kicks: Array, seeds: Array, begins: Array, room: int
) -> Run:
    def one(states: Array, kick: Array, seed: Array, begin: Array) -> Run:
        if kick is not None:
            states += kick * jax.random.normal(keys(seed)[0], (setup.net.n, setup.model.dimension))
        return Run.start(setup, states, room, begin)

    initial = setup.before(0.0) if initial is None else initial
    return jax.vmap(one, (0 if initial.ndim == 3 else None, 0, 0, 0))(initial, kicks, seeds, begins)


def _check_room(setup: Setup, runs: int, room: int) -> None:
    size = runs * room * 5 * setup.net.n * setup.model.dimension * (setup.delay is not None)
    check_dense(size, "The past over one delay", "Raise tol, or ask for fewer runs at a time.")


def kicked(setup: Setup, initial: Any, kicks: Any, seeds: Array, begins: Any = 0.0) -> Run:
    """One run for each seed, from the times `begins`. `initial` may have a first axis for the runs,
    and with `kicks`, one row for all nodes. If it is None, they set out from their history."""
    _check_room(setup, len(seeds), room := first_room(setup, 16))
    return jax.device_get(
        _kicked(setup, initial, kicks, seeds, begins + np.zeros(len(seeds)), room)
    )


def follow(
    setup: Setup, runs: Any, times: np.ndarray, seeds: Array, keep_state: bool
) -> tuple[Run, Record, np.ndarray]:
    """The runs after these times, their record, and a `Code` for each. `times` may have a row for
    each run."""
    model, shape = setup.model, (len(seeds), times.shape[-1])
    times, last = np.broadcast_to(times, shape), times[..., -1]
    sizes = (setup.net.n * keep_state, model.dimension), (), (len(model.angles),)
    record, done = Record(*(np.empty(shape + size) for size in sizes)), np.zeros(len(seeds), int)
    # A call looks at the whole state once for each of these times, even those it does not reach.
    ahead = np.arange(np.clip(2**20 // runs.at.y.size, 1, min(shape[1], 1024)))
    steps = STRIDE * (16 if runs.at.y.size <= 512 and setup.solver is None else 1)
    longest, stuck = model.longest_step(), np.zeros(len(seeds), bool)
    may_stick, mark = model.switching() is not None, runs.at
    while done.min() < shape[1]:
        places, begin = np.minimum(done[:, None] + ahead, shape[1] - 1), time.monotonic()
        inputs = (
            (runs, np.take_along_axis(times, places, 1), seeds),
            (np.asarray(steps), longest),
        )
        runs, alive, seen, final = jax.device_get(_resume_all(setup, *inputs, keep_state))
        for whole, part in zip(record, seen, strict=True):
            whole[np.nonzero(final)[0], places[final]] = part[final]
        at, done = runs.at, done + final.sum(1)
        if np.any(runs.is_cramped()):
            _check_room(setup, len(seeds), 2 * runs.past.room)
            runs = runs._replace(past=runs.past.doubled())
        if may_stick and (at.steps - mark.steps).max() > _PATIENCE:
            # A sliding run takes steps about as short as its tolerance, and would never get there.
            taken, gone = at.steps - mark.steps, at.t - mark.t
            hopeless = taken * (last - at.t) > setup.max_steps * gone
            stuck |= (taken > _PATIENCE) & hopeless & (gone < 3000 * setup.rtol * taken)
            mark = at._replace(steps=np.where(stuck, int(setup.max_steps), at.steps))
            runs = runs._replace(at=mark)
        steps = min(2**30, 4 * steps) if time.monotonic() - begin < _SECONDS else steps
        report(float(np.where(alive, at.t / np.maximum(last, 1e-300), 1).min()))
    code = np.where(at.t >= last, Code.CONVERGED, Code.STEP_LIMIT)
    code = np.where(stuck, Code.SLIDES, code)
    return runs, record, np.where(alive, code, Code.DIVERGED).astype(np.int8)


def ensemble(
    setup: Setup,
    initial: Any,
    times: np.ndarray,
    kicks: Any,
    seeds: Array,
    keep_state: bool,
) -> tuple[Record, np.ndarray]:
    """`follow`, for runs that are `kicked` at time 0."""
    return follow(setup, kicked(setup, initial, kicks, seeds), times, seeds, keep_state)[1:]
