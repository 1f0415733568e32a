"""One start's descent, as a pure function of its state."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from .._checks import brief, is_key
from .._types import Array
from ..numerics.loops import select
from .surrogates import log_amplification

INFEASIBLE = 1e6  # added to the score of a design that misses the margin or the cap
POLISH = 0.7  # when each walker returns to its best point, to go on in short steps


class Family(eqx.Module):
    """What a search varies. Its points are trees of unconstrained numbers."""

    @abc.abstractmethod
    def schedule(self, point: Any) -> Any:
        """What the surrogates read."""

    @abc.abstractmethod
    def loosened(self, point: Any, rng: np.random.Generator, widely: bool = True) -> Any:
        """A point nearby, in which the parts that this one leaves unused can grow."""

    @abc.abstractmethod
    def paced(self, change: Any) -> Any:
        """A step of Adam, with each part at its own rate."""

    def confined(self, point: Any) -> Any:
        """Kept from drifting so far that it could not come back."""
        return point

    def tidied(self, points: Any) -> Any:
        """Stacked points, with what is all but zero set to zero."""
        return points


class Goal(NamedTuple):
    """Over a `Family`, the worst Γ of the surrogates and `sigmas`; or, given a `margin`, the least
    scale on those at which that is below −margin. `rate` is a difference in Γ that matters."""

    family: Any
    surrogates: tuple[Any, ...]
    sigmas: Array
    margin: Array | None
    log_cap: Array | None
    rate: Array

    @property
    def noisy(self) -> bool:
        return any(surrogate.noisy for surrogate in self.surrogates)

    def memory(self, point: Any, seed: Array) -> Any:
        schedule, key = self.family.schedule(point), jax.random.key(seed)
        return [
            jax.vmap(lambda _, s=s: s.start(key, schedule))(self.sigmas) for s in self.surrogates
        ]

    def evaluate(
        self, point: Any, scale: Array, memory: Any, sharpness: Array
    ) -> tuple[Array, Any]:
        """The loss; and Γ, by how much the amplification is too large, and the new memory."""
        schedule, sigmas = self.family.schedule(point), self.sigmas * scale
        readings = [
            jax.vmap(lambda sigma, own, s=s: s.read(schedule, sigma, own, sharpness))(sigmas, kept)
            for s, kept in zip(self.surrogates, memory, strict=True)
        ]
        smooth, exact = (jnp.concatenate([r[i].ravel() for r in readings]) for i in range(2))
        softness = self.rate * 0.003**sharpness
        loss, excess = softness * jax.nn.logsumexp(smooth / softness), jnp.zeros(())
        if self.log_cap is not None:
            stride = 1 if schedule[0].shape[-1] == 1 else -(-len(schedule[1]) // 6)
            peaks = [
                jax.vmap(lambda sigma, s=s: log_amplification(s, schedule, sigma, 2, stride))(
                    sigmas
                )
                for s in self.surrogates
            ]
            # This coarse look can miss a little of the peak, so it aims under the cap.
            excess = jnp.array(peaks).max() - self.log_cap + 0.04
            loss += (
                5 * (self.rate + lax.stop_gradient(jnp.abs(loss))) * jnp.maximum(excess + 0.02, 0)
            )
        return loss, (exact.max(), jnp.maximum(excess, 0), [r.memory for r in readings])

    def candidate(self, gamma: Array, excess: Array, point: Any, scale: Array) -> "Candidate":
        """A lower score is better."""
        score = gamma = jnp.clip(jnp.nan_to_num(gamma, nan=INFEASIBLE), -INFEASIBLE, INFEASIBLE)
        if self.margin is not None:
            slack = self.rate / 10 * self.noisy
            score = jnp.where(gamma <= slack - self.margin, scale, INFEASIBLE + self.margin + gamma)
        score, gamma = (jnp.where(excess > 0, 3 * INFEASIBLE + excess, x) for x in (score, gamma))
        return Candidate(score, gamma, point, scale)


class Candidate(NamedTuple):
    """`gamma` is the surrogates' Γ, or a huge number if the amplification is too large."""

    score: Array
    gamma: Array
    point: Any
    scale: Array


class Walker(NamedTuple):
    """While it is `fresh`, its `optimiser_state` and `memory` only hold their places."""

    point: Any
    scale: Array
    highest_scale: Array
    optimiser_state: Any
    memory: Any
    best: Candidate
    fresh: Any


def assess(goal: Goal, point: Any, scale: Array, seed: Array) -> Candidate:
    """The score of one point. A sampled surrogate is given time to settle."""

    def read(memory: Any, sharpness: Array) -> tuple[Any, tuple[Array, Array]]:
        gamma, excess, memory = goal.evaluate(point, scale, memory, sharpness)[1]
        return memory, (gamma, excess)

    # A sharpness of −2.8 makes the running mean forget all that went before.
    passes = jnp.array([0.0, -2.8, -0.8, 0.0] if goal.noisy else [1.0])
    gamma, excess = lax.scan(read, goal.memory(point, seed), passes)[1]
    return goal.candidate(gamma[-1], excess[-1], point, scale)


def _is_typed_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def plain_state(state: Any) -> Any:
    """An optimiser's state with any random keys as their data, which NumPy can hold."""
    return jax.tree.map(
        lambda x: jax.random.key_data(x) if is_key(x) and _is_typed_key(x) else x, state
    )


def change_by(optimiser: Any, state: Any, point: Any, loss: Any, value: Array, slope: Any) -> Any:
    def typed(kind: Any, leaf: Any) -> Array:
        return jax.random.wrap_key_data(leaf) if _is_typed_key(kind) else leaf

    state = jax.tree.map(typed, jax.eval_shape(optimiser.init, point), state)
    update = optax.with_extra_args_support(optimiser).update
    change, state = update(slope, state, point, value=value, grad=slope, value_fn=loss)
    return change, plain_state(state)


def check_optimiser(optimiser: Any) -> None:
    """Tries it on a small problem, before any time is spent on the real one."""
    if optimiser is None:
        return
    if not all(callable(getattr(optimiser, name, None)) for name in ("init", "update")):
        raise TypeError(
            f"optimizer must come from optax, such as optax.adam(0.1), but got {brief(optimiser)}."
        )

    def step(point: Any) -> Any:
        loss = lambda point: point[0].sum()  # noqa: E731
        change, _ = change_by(
            optimiser, plain_state(optimiser.init(point)), point, loss, loss(point), point
        )
        return optax.apply_updates(point, change)

    try:
        jax.eval_shape(step, (jnp.ones((3, 2)), jnp.ones(3), jnp.ones(())))
    except Exception as error:
        raise ValueError(
            "This optimizer cannot work from one set of weights, some of them scalars, with their "
            f"gradient and loss. Use another, such as optax.adam(0.1). It said: {error}"
        ) from error


def _first_states(goal: Goal, optimiser: Any, point: Any, seed: Any) -> tuple[Any, Any]:
    """All walkers see the same stretches of orbit, so that luck does not decide between them."""
    return plain_state(optimiser.init(point)), goal.memory(point, seed)


def set_out(goal: Goal, optimiser: Any, starts: Candidate, points: Any) -> Walker:
    """Walkers at stacked `points`, each with its start to beat. This compiles nothing."""
    highest = starts.scale * np.where(starts.score < INFEASIBLE, 1.2, 1.05)
    first = jax.vmap(lambda point: _first_states(goal, optimiser, point, np.uint32(0)))
    shapes = jax.eval_shape(first, points)
    state, memory = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
    highest, fresh = highest.astype(starts.scale.dtype), np.ones(len(highest), bool)
    return Walker(points, starts.scale, highest, state, memory, starts, fresh)


def walk(
    goal: Goal, optimiser: Any, anneal: bool, walker: Walker, progress: Array, seed: Array
) -> tuple[Walker, Array]:
    """One step for each entry of `progress`, which runs from 0 to 1 over the whole descent."""

    def step(walker: Walker, progress: Any) -> tuple[Walker, Array]:
        point, scale = walker.point, walker.scale
        first, second = jnp.minimum(progress / POLISH, 1), (progress - POLISH) / (1 - POLISH)
        pace = jnp.where(second < 0, 0.01 + jnp.cos(first * jnp.pi / 2) ** 2, 0.08 * 0.01**second)

        def evaluate(point: Any) -> tuple[Array, Any]:
            return goal.evaluate(point, scale, walker.memory, first)

        (loss, (gamma, excess, memory)), slope = eqx.filter_value_and_grad(evaluate, has_aux=True)(
            point
        )
        slope = jax.tree.map(lambda g: jnp.where(jnp.isfinite(g), g, 0), slope)
        change, state = change_by(
            optimiser, walker.optimiser_state, point, lambda p: evaluate(p)[0], loss, slope
        )
        if anneal:
            change = jax.tree.map(lambda x: pace * x, goal.family.paced(change))
        here = goal.candidate(gamma, excess, point, scale)
        # The best of many noisy scores is only the luckiest, so then the latest is kept.
        better = (
            (here.score < 3 * INFEASIBLE) if goal.noisy else here.score < walker.best.score - 1e-12
        )
        best = select(better, here, walker.best)
        if goal.margin is not None:
            # Continuation: σ sinks while the margin is met, and rises while it is not.
            hurry = 1 + jnp.clip(-2 * (gamma + goal.margin) / goal.rate, 0, 4) * (not goal.noisy)
            scale *= jnp.exp(jnp.where(gamma <= -goal.margin, -0.006 * hurry, 0.006) * pace)
            scale = jnp.minimum(scale, walker.highest_scale)
        point = goal.family.confined(optax.apply_updates(point, change))
        return Walker(
            point, scale, walker.highest_scale, state, memory, best, np.False_
        ), best.score

    kept = walker.optimiser_state, walker.memory
    state, memory = select(walker.fresh, _first_states(goal, optimiser, walker.point, seed), kept)
    return lax.scan(step, walker._replace(optimiser_state=state, memory=memory), progress)
