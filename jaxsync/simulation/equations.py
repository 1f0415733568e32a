"""The equations of the nonlinear network, and the checks on what a user gives for them."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._checks import (
    arrays_for,
    brief,
    check_memory,
    eagerly,
    is_traced,
    number,
    numbers,
    on_host,
    one_of,
    whole,
)
from .._types import Array
from ..models.model import Model, check_model
from ..models.probing import check_late_angles
from ..networks.delays import Delay, undelayed
from ..networks.gates import gate_moved
from ..networks.neighbours import tabulated
from ..networks.network import Network, check_network, check_whole_steps
from ..networks.timing import Clock
from ..numerics.angles import Angles, mask, wrapped
from ..numerics.loops import barrier
from ..numerics.matrices import epsilon
from ..numerics.recording import afresh, recorded
from ..numerics.steppers import check_solver

States = Float[Array, "n d"]


class Setup(NamedTuple):
    """`noise` is None for a floor at the level of rounding, and False for none. `mismatch` holds
    the offsets of parameters by name. Without a `history`, the nodes rest until time 0. A
    run has diverged once a variable passes the `bound`."""

    model: Model
    net: Any
    sigma: Array
    rtol: Array
    solver: Any
    max_steps: Array
    noise: Any = False
    mismatch: Any = None
    delay: Delay | None = None
    history: Any = None
    bound: Any = np.asarray(np.inf)

    @staticmethod
    def checked(
        model: Model,
        net: Network,
        sigma: Any,
        tol: Any,
        solver: Any,
        max_steps: Any,
        mismatch: Any = None,
        history: Any = None,
    ) -> "Setup":
        check_model(model)
        check_network(net)
        check_solver(solver)
        check_memory(200 * net.n * model.dimension, f"Running {net.n:,} nodes", "Use fewer.")
        timely = check_whole_steps(net) if model.discrete else True
        if history is not None:
            history = _history(history, model, net)
        model, net = gate_moved(model, net)
        (net, delay), rtol = undelayed(net), number("tol", tol, above=0)
        check_late_angles(model, delay is not None and not delay.both)
        sigma = number("sigma", sigma)
        # Traced values escape the checks, and then give NaN.
        timely = timely & net.clock().is_valid() & (delay is None or delay.time >= 0)
        return Setup(
            model,
            tabulated(net),
            on_host(sigma * arrays_for(timely).where(timely, 1, np.nan)),
            on_host(arrays_for(rtol).maximum(rtol, 16 * epsilon())),
            solver,
            np.asarray(float(whole("max_steps", max_steps, at_least=1))),
            False,
            _mismatch(mismatch, model, net.n),
            delay,
            history,
        )

    def _each(self, function: Callable[..., Array], nodes: Any, *states: Array) -> Array:
        """`function(model, *states)` for the model of each of these nodes."""
        own = self.model.parameters() if self.mismatch else {}

        def one(offsets: Any, *states: Array) -> Array:
            values = {name: own[name] + offset for name, offset in offsets.items()}
            return function(self.model.replace(**values) if values else self.model, *states)

        offsets = {name: jnp.asarray(x)[nodes] for name, x in (self.mismatch or {}).items()}
        return jax.vmap(one)(offsets, *states)

    def rates(self, clock: Clock, start: Array) -> Callable[..., States]:
        """`(t, x, late) -> x′`, from `start` until the next switch. `late` is x one delay ago."""
        operator, net, everyone = self.net.schedule(clock)(start), self.net, slice(None)
        in_transit, angles = self.delay is not None and not self.delay.both, self.model.angles

        def coupling(t: Array, own: States, other: States) -> States:
            def pair(targets: Any, sources: Any) -> Array:
                i, j = jnp.broadcast_arrays(targets, sources)
                ends = own[i.ravel()], other[j.ravel()]
                return self._each(Model.pair, i.ravel(), *ends).reshape(*i.shape, -1)

            if self.model.is_pairwise:
                return net.received(clock, start, t, pair)
            sent = self._each(Model.signal, everyone, other)
            # Fused with the difference below, a map's equal signals would round differently.
            sent = barrier(sent) if self.model.discrete else sent
            # L removes what all nodes share, and doing so first keeps tiny differences clean.
            total = -operator(t, sent - sent[:1])
            if not in_transit:
                return total
            change = sent - self._each(Model.signal, everyone, own)
            return total + net.inputs(clock, start, t)[:, None] * change

        def rates(t: Array, x: States, late: States | None = None) -> States:
            late = x if late is None else late
            free = self._each(lambda model, x: model.dynamics(t, x), everyone, x)
            gate = 1.0 if self.model.gate is None else self.model.gating(mean_state(x, angles))
            return free + self.sigma * gate * coupling(t, x if in_transit else late, late)

        return rates

    def before(self, t: Any) -> States:
        """The states that the `history` gives."""
        given = jnp.asarray(self.history(jnp.asarray(t).astype(float)), self.model.x0.dtype)
        states = self.model.packed(given.reshape(-1, self.model.x0.size))
        return jnp.broadcast_to(states, (self.net.n, self.model.dimension))


def _mismatch(mismatch: Any, model: Model, n: int) -> dict[str, Any] | None:
    if mismatch is None:
        return None
    if not isinstance(mismatch, Mapping):
        raise TypeError(
            f'mismatch must map names of parameters to offsets, as in {{"frequency": offsets}}, '
            f"but got {brief(mismatch)}."
        )
    checked = {}
    for name, given in mismatch.items():
        one_of("parameter", name, model.parameters())
        checked[name] = offsets = numbers(f"mismatch[{name!r}]", given)
        if offsets.shape != (n,):
            raise ValueError(
                f"mismatch[{name!r}] must hold one offset for each of the {n} nodes, but has "
                f"shape {offsets.shape}."
            )
    return checked


def _check_shape(name: str, shape: tuple[int, ...], model: Model, n: int) -> None:
    d = model.x0.size
    if shape not in [(n, d), (d,), *[(n,), ()] * (d == 1)]:
        raise ValueError(
            f"{name} must have shape ({n}, {d}), a state for each node, or ({d},), one for all, "
            f"but has shape {shape}."
        )


def _history(history: Any, model: Model, net: Network) -> Any:
    if "delay" not in net.parameters():
        raise ValueError("history needs a network with a delay; see jaxsync.networks.delayed.")
    with afresh():
        frozen = recorded(
            "history(t)", history, (np.zeros(()),), may_be_complex=bool(model.imaginary)
        )
    _check_shape("history(t)", jax.eval_shape(frozen, np.zeros(())).shape, model, net.n)
    if model.imaginary and not is_traced(frozen):
        with eagerly():
            checked_states(frozen(np.zeros(())), model, net.n, "history(t)")
    return frozen


def checked_states(initial: Any, model: Model, n: int, name: str = "initial") -> Any:
    """One row for each node, or one for all."""
    states = numbers(name, initial, allow_complex=jnp.iscomplexobj(model.x0))
    _check_shape(name, states.shape, model, n)
    states = states.reshape(-1, model.x0.size)
    packed = model.packed(states)
    if not is_traced(states) and (model.unpacked(packed) != states).any():
        raise ValueError(f"{name} has an imaginary part in a variable that the model keeps real.")
    return packed


def checked_times(times: Any, discrete: bool, t_end: float = np.inf) -> Any:
    points = numbers("times", times)
    if points.ndim != 1 or not points.size:
        raise ValueError(f"times must be a list of times, but has shape {points.shape}.")
    if is_traced(points):
        return points
    if points.min() < 0 or points.max() > t_end:
        raise ValueError(
            f"times must lie from 0{f' to t_end = {t_end:g}' if t_end < np.inf else ' on'}."
        )
    if (np.diff(points) <= 0).any():
        raise ValueError("times must increase.")
    if discrete and (points % 1).any():
        raise ValueError("A map has a state only at whole times, so times must be whole numbers.")
    return points


def _mean_offset(offsets: States, angles: Angles) -> Array:
    mean = offsets.mean(0, keepdims=True)
    if not angles:
        return mean
    turned = jnp.arctan2(jnp.sin(offsets).sum(0), jnp.cos(offsets).sum(0))
    return jnp.where(mask(angles, offsets.shape[1]), turned, mean)


def mean_state(x: States, angles: Angles) -> Float[Array, " d"]:
    """For an angle it is the circular mean."""
    return (x[:1] + _mean_offset(x - x[:1], angles))[0]


def sync_error(x: States, angles: Angles) -> Array:
    """The root-mean-square distance of the nodes from their mean. Angles go the short way round,
    from their circular mean."""
    offsets = wrapped(x - x[:1], angles)
    return jnp.sqrt((wrapped(offsets - _mean_offset(offsets, angles), angles) ** 2).sum(1).mean())


def order_parameter(x: States, angles: Angles) -> Float[Array, " angles"]:
    """For each angle θ, the length of the mean of exp(iθ)."""
    phases = x[:, np.array(angles, int)]
    return jnp.hypot(jnp.cos(phases).mean(0), jnp.sin(phases).mean(0))
