"""Steps the nonlinear network, and records it at given times. Everything here is pure."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from .._types import Array
from ..models.model import Model
from ..models.orbit import escaped
from ..networks.network import Network
from ..networks.noise import NoisyNetwork
from ..networks.timing import Operator
from ..numerics.loops import one_kernel
from ..numerics.march import STRIDE, Position, componentwise, march
from ..numerics.matrices import epsilon, norm
from ..stability.estimate import Code

# Differences between nodes are followed to this relative accuracy, however small they become.
_SPREAD_TOLERANCE = 1e-4


class Setup(NamedTuple):
    """`noise` is None for the default floor, and `initial` is one state or one for each node."""

    model: Model
    net: Network
    sigma: Array
    initial: Array
    noise: Array | None
    rtol: Array
    solver: Any
    max_steps: Array


def sync_error(x: Float[Array, "n d"]) -> Array:
    """The root-mean-square distance of the nodes from their mean."""
    offsets = x - x[:1]
    return jnp.sqrt(((offsets - offsets.mean(0, keepdims=True)) ** 2).sum(1).mean())


def _field(setup: Setup, operator: Operator, t: Array, x: Array) -> Array:
    outputs = jax.vmap(setup.model._output)(x)
    # L removes what all nodes share, and doing so first keeps tiny differences clean.
    coupling = operator(t, outputs - outputs[:1])
    return jax.vmap(setup.model._rate, (None, 0))(t, x) - setup.sigma * coupling


def run(
    setup: Setup, times: Array, kick: Array, seed: Array, keep_state: bool
) -> tuple[Array | None, Array, Array]:
    """The states and the synchronization error at `times`, and a `Code`."""
    model, net = setup.model, setup.net
    if isinstance(net, NoisyNetwork):
        net = net._with(seed=net.seed + seed * jnp.uint32(2654435761))
    piece, (kick_key, noise_key) = net._schedule(), jax.random.split(jax.random.key(seed))
    shape = net.n, model.dimension

    longest = net._longest_step()
    if setup.noise is not None:
        # Noise is added between steps, which is right only if little decays within one.
        own, coupling = map(norm, model._jacobians(0.0, setup.initial[0]))
        speed = own + jnp.abs(setup.sigma) * net._strength() * coupling
        longest = jnp.minimum(longest, jnp.where(setup.noise > 0, 0.04 / speed, jnp.inf))

    def measure(error: Array, x0: Array, x1: Array) -> Array:
        spread = jnp.maximum(jnp.abs(x0 - x0[:1]).max(), jnp.abs(x1 - x1[:1]).max())
        allowed = _SPREAD_TOLERANCE * spread + 16 * epsilon() * jnp.abs(x0).max() + 1e-37
        transverse = jnp.abs(error - error[:1]).max() / allowed
        return jnp.maximum(componentwise(error, x0, x1), setup.rtol * transverse)

    def stride(at: Position, stop: Array) -> Position:
        operator, until = piece(at.t)
        if model.discrete:
            after = Position(at.t + 1, _field(setup, operator, at.t, at.y), at.dt, at.steps + 1)
        else:
            after = one_kernel(
                lambda at: march(
                    lambda t, x: _field(setup, operator, t, x),
                    at,
                    jnp.minimum(until, stop),
                    solver=setup.solver,
                    rtol=setup.rtol,
                    measure=measure,
                    longest=longest,
                    steps=STRIDE if setup.noise is None else 1,
                ),
                at,
            )
        if setup.noise is None:
            size: Any = epsilon() * jnp.abs(after.y).max()
        else:
            size = setup.noise * jnp.sqrt(after.t - at.t)
        key = jax.random.fold_in(noise_key, after.steps.astype(jnp.uint32))
        return after._replace(y=after.y + size * jax.random.normal(key, shape))

    def alive(at: Position) -> Array:
        return ~escaped(model, at.y / (1 + jnp.abs(setup.initial).max())) & (
            model.discrete | (at.t + at.dt > at.t)
        )

    def record(at: Position, stop: Any) -> tuple[Position, tuple[Array | None, Array]]:
        at = lax.while_loop(
            lambda at: (at.t < stop) & (at.steps < setup.max_steps) & alive(at),
            lambda at: stride(at, stop),
            at,
        )
        x = jnp.where((at.t >= stop) & alive(at), at.y, jnp.nan)
        return at, (x if keep_state else None, sync_error(x))

    start = Position.start(setup.initial + kick * jax.random.normal(kick_key, shape))
    at, (states, errors) = lax.scan(record, start, times)
    code = jnp.where(at.t >= times[-1], int(Code.CONVERGED), int(Code.STEP_LIMIT))
    return states, errors, jnp.where(alive(at), code, int(Code.DIVERGED)).astype(jnp.int8)
