"""Steps one run of the nonlinear network. All here is pure, and can be differentiated."""

from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._checks import is_traced
from .._types import Array
from ..networks.timing import Clock
from ..numerics.angles import sized, wrapped
from ..numerics.loops import in_kernels, loop, one_kernel, select
from ..numerics.march import STRIDE, Control, Position, componentwise
from ..numerics.matrices import epsilon, norm
from ..numerics.past import Past, next_echo
from ..numerics.statistics import scatter
from ..states.orbit import escaped
from .equations import Setup, States

# Differences between nodes are followed to this relative accuracy, however small they become.
_SPREAD_TOLERANCE = 1e-4
_ECHOES = 4  # of the start, at which a step must end; a switch leaves one derivative more


class Run(NamedTuple):
    """`size` is that of the first states, and `past` is None if there is no delay."""

    at: Position
    past: Past | None
    size: Array

    @staticmethod
    def start(setup: Setup, states: States, room: int, begin: Any = 0.0) -> "Run":
        delay, degree = setup.delay, 0 if setup.model.discrete else 4
        past = (
            None if delay is None else Past.constant(states, degree, room, jnp.asarray(delay.time))
        )
        return Run(
            Position.start(jnp.asarray(states), jnp.asarray(begin)),
            past,
            lax.stop_gradient(jnp.abs(states).max()),
        )

    def is_alive(self, setup: Setup) -> Array:
        at, model = self.at, setup.model
        moving = model.discrete | (at.t + at.dt > at.t)
        inside = abs(sized(at.y, model.angles)).max() < setup.bound
        return ~escaped(at.y / (1 + self.size), model.initial_state()) & moving & inside

    def is_cramped(self) -> Any:
        return np.False_ if self.past is None else self.past.is_full()


def keys(seed: Array) -> Array:
    """For the kick and for the noise."""
    return jax.random.split(jax.random.key(seed))


def first_room(setup: Setup, steps_per_time: float) -> int:
    """For the steps in one delay."""
    if setup.delay is None or is_traced(setup.delay):
        return 1024
    needed = setup.delay.time * (1 if setup.model.discrete else steps_per_time) + 4
    return 2 ** int(np.clip(np.ceil(np.log2(needed)), 6, 20))


class Stepper(NamedTuple):
    """`longest` is the longest step."""

    setup: Setup
    clock: Clock
    longest: Any

    @staticmethod
    def of(setup: Setup, longest: Any) -> "Stepper":
        """Given the model's own longest step."""
        model, clock = setup.model, setup.net.clock()
        longest = jnp.minimum(clock.longest_step, longest)
        if setup.noise is not None and setup.noise is not False:
            # Noise is added between steps, which is right only if little decays within one.
            own, coupling = map(norm, model.jacobians(0.0, model.initial_state()))
            speed = own + jnp.abs(setup.sigma) * setup.net.strength() * coupling
            longest = jnp.minimum(longest, jnp.where(setup.noise > 0, 0.04 / speed, jnp.inf))
        if setup.delay is not None:
            longest = jnp.minimum(
                longest, jnp.where(setup.delay.time > 0, setup.delay.time, np.inf)
            )
        return Stepper(setup, clock, lax.stop_gradient(longest))

    def _error(self, error: Array, x0: Array, x1: Array) -> Array:
        angles = self.setup.model.angles
        spread = jnp.maximum(*(abs(wrapped(x - x[:1], angles)).max() for x in (x0, x1)))
        allowed = _SPREAD_TOLERANCE * spread + 16 * epsilon() * jnp.abs(x0).max() + 1e-37
        transverse = jnp.abs(error - error[:1]).max() / allowed
        own = componentwise(error, sized(x0, angles), sized(x1, angles))
        return jnp.maximum(own, lax.stop_gradient(self.setup.rtol) * transverse)

    def _stride(self, at: Position, field: Any, stop: Array, steps: int) -> Position:
        setup = self.setup
        if setup.model.discrete:
            y, angles = field(at.t, at.y), setup.model.angles
            # Neighbours stay on the same side of the cut, where a linear h would part them.
            y = wrapped(y[:1], angles) + wrapped(y - y[:1], angles) if angles else y
            return Position(at.t + 1, y, at.dt, at.steps + 1, at.fault)
        control = Control(setup.solver, setup.rtol, self._error, self.longest)
        stop = jnp.minimum(self.clock.next_switch(at.t), stop)
        if steps == 1:
            return control.attempt(field, at, stop, None)[0]
        return control.march(field, at, stop, steps)

    def _one_step(self, at: Position, stop: Array) -> Position:
        return self._stride(at, self.setup.rates(self.clock, at.t), stop, 1)

    def _delayed(self, run: Run, stop: Array, wanted: Array) -> Run:
        """One step, which joins the past as the quartic that meets the equation at three points."""
        (at, past, _), setup = run, self.setup
        assert past is not None and setup.delay is not None
        delay, rates = setup.delay.time, setup.rates(self.clock, at.t)

        rounding = 16 * epsilon() * (at.t + delay) * (not setup.model.discrete)

        def field(t: Array, x: States) -> States:
            late = past.at(t - delay, 2 * rounding * jnp.where(t > at.t, -1, 1))
            if setup.history is not None:
                early = at.t < delay * (1 - 4 * epsilon())
                late = jnp.where(early, setup.before(jnp.minimum(t - delay, 0)), late)
            # At 0 there is no past to differentiate, and the slope must not pass for 0.
            return rates(t, x, jnp.where(delay > 0, late, x + _unknown_slope(delay)))

        if not setup.model.discrete:
            echo = next_echo(at.t, delay, lambda t: jnp.where(t < 0, 0, np.inf), _ECHOES)
            if self.clock.switches:
                echo = jnp.minimum(
                    echo, next_echo(at.t, delay, self.clock.next_switch, _ECHOES - 1)
                )
            # An echo yields to a true end nearby, which must keep its own derivative.
            nearest = jnp.minimum(stop, self.clock.next_switch(at.t))
            stop = jnp.where(echo < nearest - rounding, echo, stop)
        after = select(wanted, self._stride(at, field, stop, 1), at)
        h = after.t - at.t
        terms = (at.y,) if setup.model.discrete else _quartic(field, at.t, h, at.y, after.y)
        return run._replace(at=after, past=past.extended(at.t, h, terms, delay, h > 0))

    def _shaken(self, at: Position, since: Array, seed: Array) -> Position:
        count = at.steps.astype(jnp.uint32)
        if self.setup.noise is None:  # which needs no good random numbers, and they compile slowly
            index = count * np.uint32(at.y.size) + np.arange(at.y.size, dtype=np.uint32)
            size = 4 * epsilon() * jnp.abs(at.y).max() * (at.t > since)
            return at._replace(y=at.y + size * (scatter(seed, index) - 0.5).reshape(at.y.shape))
        draws = jax.random.normal(jax.random.fold_in(keys(seed)[1], count), at.y.shape)
        return at._replace(y=at.y + self.setup.noise * jnp.sqrt(at.t - since) * draws)

    def until(
        self, run: Run, stop: Any, pause: Any, seed: Any = None, reverse: bool = False
    ) -> Run:
        """On to the time `stop`, unless the run fails, or `pause` steps have been taken."""
        setup = self.setup
        steps = STRIDE if setup.noise is None or setup.noise is False else 1

        def going(run: Run) -> Array:
            return (
                (run.at.t < stop) & (run.at.steps < pause) & run.is_alive(setup) & ~run.is_cramped()
            )

        def onward(run: Run) -> Run:
            if run.past is not None:
                after = self._delayed(run, stop, going(run))
            elif reverse:
                after = run._replace(
                    at=in_kernels(lambda x: x[0]._one_step(*x[1:]), (self, run.at, stop))
                )
            else:
                field = setup.rates(self.clock, run.at.t)  # whose set-up may not fit in a kernel
                at = one_kernel(lambda at: self._stride(at, field, stop, steps), run.at)
                after = run._replace(at=at)
            if setup.noise is False:
                return after
            return after._replace(at=self._shaken(after.at, run.at.t, seed))

        # Under `vmap`, a run with a past waits by itself. JAX would copy that past at every step.
        anyone = going if run.past is None else lambda run: eqxi.unvmap_any(going(run))
        return loop(anyone, onward, run, reverse=reverse)

    def seen(self, run: Run, time: Any) -> States:
        """The states at a `time` that the run was to reach; NaN if it did not."""
        return jnp.where((run.at.t >= time) & run.is_alive(self.setup), run.at.y, np.nan)


@jax.custom_jvp
def _unknown_slope(delay: Array) -> Array:
    return 0 * delay


_unknown_slope.defjvps(lambda change, _, delay: jnp.where(delay > 0, 0, np.nan) * change)


def _quartic(field: Any, t: Array, h: Array, x0: States, x1: States) -> tuple[States, ...]:
    """The cubic through both ends, and the multiple of s²(1 − s)² that mends its slope at s = ¼."""
    first, last, rise = h * field(t, x0), h * field(t + h, x1), x1 - x0
    second, third = 3 * rise - 2 * first - last, first + last - 2 * rise
    inner = h * field(t + h / 4, x0 + first / 4 + second / 16 + third / 64)
    bump = (inner - (first + second / 2 + third * (3 / 16))) * (16 / 3)
    return x0, first, second + bump, third - 2 * bump, bump
