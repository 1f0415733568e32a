"""Linear systems that repeat, or nearly do, so that one period of them says everything."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._types import Array
from ..networks.timing import Clock, Modes
from ..networks.weighted import SparseNetwork
from ..numerics.loops import barrier
from ..numerics.matrices import largest, norm
from ..numerics.planar import Planar, Traceless, combination
from ..numerics.steppers import Field
from ..states.kinds import Constant, Cycle
from .generator import generator, real_form

# A function from a time to (t, x) -> (x′, the generator), and the time until which that holds.
Motion = Callable[[Array], tuple[Field, Any]]


class Periodic(NamedTuple):
    """A constant state on a periodic network. That is either one mode, which gives a d×d system,
    or a whole network, which gives the (n − 1)d-square transverse one."""

    state: Constant
    net: Any
    sigma: Any
    known_pencil: Any = None

    @property
    def lanes(self) -> tuple[int, ...]:
        return ()

    @property
    def size(self) -> int:
        return self.state.dimension * (1 if isinstance(self.net, Modes) else self.net.n - 1)

    @property
    def discrete(self) -> bool:
        return self.state.discrete

    @property
    def clock(self) -> Clock:
        return self.net.clock()

    @property
    def has_formulas(self) -> bool:
        """Whether Magnus steps or exponentials apply, so that no adaptive solver is needed."""
        return self.discrete or not self.clock.rough

    @property
    def is_planar(self) -> bool:
        """Whether the 2×2 formulas apply. They leave out the trace: see `half_trace`."""
        return isinstance(self.net, Modes) and self.size == 2 and not self.discrete

    @property
    def is_sparse(self) -> bool:
        """Whether most nodes have no edge at any one time, so that `contact` pays."""
        return isinstance(self.net, SparseNetwork) and self.net.active <= 0.7 * self.net.n

    def span(self, level: Any = 1) -> Any:
        return jnp.round(self.clock.cycle) if self.discrete else self.clock.cycle

    def speed(self) -> Array:
        """A bound on the rate of change."""
        pull = jnp.abs(self.sigma) * self.net.strength() * norm(self.state.h)
        return norm(self.state.jacobian) + pull

    def blur(self, rounding: float, segment: Any = None, phase: Any = None) -> Array:
        """The error in the entries of the generator; of one mode, at the time given."""
        pull = jnp.abs(self.sigma) * largest(self.state.h)
        size = 1.0 if segment is None else jnp.abs(self.net.eigenvalues(segment, phase))
        unknown = getattr(self.net, "blur", 0.0)
        return rounding * (largest(self.state.jacobian) + pull * size) + unknown * pull

    def silenced(self, condition: Any) -> "Periodic":
        """With a generator of zero where `condition` holds."""
        own, sigma = (jnp.where(condition, 0.0, x) for x in (self.state.jacobian, self.sigma))
        return Periodic(Constant(own, self.state.h, self.discrete), self.net, sigma)

    def matrix(self, segment: Any, phase: Any) -> Array:
        """The generator."""
        if isinstance(self.net, Modes):
            laplacian = self.net.eigenvalues(segment, phase)
        else:
            basis = self.basis()
            laplacian = basis.T @ self.net.operator(segment)(phase, basis)
        return generator(self.state.jacobian, self.state.h, self.sigma * laplacian)

    @property
    def is_rough(self) -> bool:
        """Whether the generator may jump at times that are not known."""
        return self.clock.rough

    def switching(self) -> None:
        return None

    def motion(self, level: Any) -> tuple[Array, Motion]:
        """The state that is integrated along with the solutions, here none, and its motion."""
        clock = self.clock

        def piece(t: Array) -> tuple[Field, Any]:
            segment = clock.segment(t)
            return lambda t, x: (x, self.matrix(segment, t / clock.cycle)), clock.next_switch(t)

        return np.zeros(0), piece

    def synchronous(self) -> Array:
        return jnp.asarray(self.net.synchronous())

    def basis(self) -> Array:
        """Orthonormal columns at right angles to the synchronous direction, from a reflection."""
        mirror = self.synchronous() + jnp.eye(self.net.n)[0]
        return (jnp.eye(self.net.n) - mirror[:, None] * mirror[None] / mirror[0])[:, 1:]

    def contact(self, segment: Array) -> tuple[Array, Array, Array, Array]:
        """A few nodes, first those with an edge in a sparse snapshot, and how many those are; the
        generator of all the few, and a lone node's."""
        n, (targets, sources, weights) = self.net.n, self.net.window(segment)
        touched = jnp.zeros(n, bool).at[jnp.append(targets, sources)].max(jnp.tile(weights != 0, 2))
        nodes, own = jnp.argsort(~touched)[: self.net.active], self.state.jacobian
        laplacian = self.net.operator(segment)(0.0, jax.nn.one_hot(nodes, n, axis=0))[nodes]
        return nodes, touched.sum(), generator(own, self.state.h, self.sigma * laplacian), own

    @property
    def wave(self) -> Any:
        """The waveform that `pencil` refers to."""
        return self.net.waveform

    def half_trace(self) -> Array:
        """The mean of half the generator's trace, for a planar system."""
        pull = self.sigma * (self.net.offset + self.net.gain * self.wave.mean())
        own, other = (Planar.of(m).split()[0] for m in (self.state.jacobian, self.state.h))
        return generator(own, other, pull)

    def pencil(self) -> tuple[Traceless, Traceless]:
        """The traceless generator of a planar system, per cycle, as base + wave·direction."""
        if self.known_pencil is not None:
            return self.known_pencil
        mode, cycle = self.net, self.net.cycle
        own, other = (Planar.of(m).split()[1] for m in (self.state.jacobian, self.state.h))
        base = jax.tree.map(
            lambda a, b: cycle * generator(a, b, self.sigma * mode.offset), own, other
        )
        return base, combination((-cycle * self.sigma * mode.gain, other))

    def with_pencil(self) -> "Periodic":
        """Which XLA would otherwise work out anew for each of its many uses."""
        return self._replace(known_pencil=barrier(self.pencil())) if self.is_planar else self


class OnCycle(NamedTuple):
    """One mode along a limit cycle, over one period of that. The mode's own cycle, if it has one,
    is a share `phase` of the way round when that period begins. Many phases share the orbit and
    its steps, on a last axis of the generator."""

    state: Cycle
    net: Modes
    sigma: Array
    phase: Any = 0.0

    @property
    def discrete(self) -> bool:
        return False

    @property
    def has_formulas(self) -> bool:
        return False

    @property
    def is_planar(self) -> bool:
        return False

    @property
    def size(self) -> int:
        complex_alpha = jnp.iscomplexobj(self.sigma) or jnp.iscomplexobj(self.net.offset)
        return self.state.model.dimension * (1 + complex_alpha)

    @property
    def clock(self) -> Clock:
        return self.net.clock()

    @property
    def lanes(self) -> tuple[int, ...]:
        return jnp.shape(self.phase)

    def span(self, level: Any = 1) -> Array:
        """Level 0 takes the coarser solution of the cycle, so that its error shows."""
        return jnp.asarray(self.state.periods)[jnp.minimum(level, 1)]

    def speed(self) -> Array:
        own, coupling = map(norm, self.state.model.jacobians(0.0, self.state.points[1]))
        return own + jnp.abs(self.sigma) * self.net.strength() * coupling

    def blur(self, rounding: float) -> Array:
        return (rounding + self.net.blur / (self.net.strength() + rounding)) * self.speed()

    def silenced(self, condition: Any) -> "OnCycle":
        return self._replace(sigma=jnp.where(condition, 0.0, self.sigma))

    @property
    def is_rough(self) -> bool:
        return self.clock.rough or self.state.model.has_corners()

    def switching(self) -> Any:
        return self.state.model.switching()

    def motion(self, level: Any) -> tuple[Array, Motion]:
        clock, model = self.clock, self.state.model
        head_start = self.phase * clock.cycle

        def piece(t: Array) -> tuple[Field, Any]:
            segment = clock.segment(t + head_start)

            def rates(t: Array, x: Array) -> tuple[Array, Array]:
                (own, coupling), phase = model.jacobians(t, x), t / clock.cycle + self.phase
                if self.lanes:
                    values = jax.vmap(self.net.eigenvalues)(
                        jnp.broadcast_to(segment, self.lanes), phase
                    )
                    own, coupling, pull = (
                        own[..., None],
                        coupling[..., None],
                        barrier(self.sigma * values),
                    )
                else:
                    pull = real_form(self.sigma * self.net.eigenvalues(segment, phase))
                return model.dynamics(t, x), generator(own, coupling, pull)

            return rates, jnp.min(clock.next_switch(t + head_start) - head_start)

        return jnp.asarray(self.state.points)[jnp.minimum(level, 1)], piece


def along(state: Any, net: Any, sigma: Any) -> Any:
    """The system for a state that is constant or a cycle."""
    return (Periodic if isinstance(state, Constant) else OnCycle)(state, net, sigma)
