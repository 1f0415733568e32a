"""The propagator over one period, where the linearised node is constant.

A system is a `Constant` node, a coupling and σ. The coupling is either one mode, which gives a
d×d propagator, or a whole network, which gives the (n − 1)d-square transverse one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import lax

from .._types import Array
from ..networks.timing import Modes
from ..networks.weighted import SparseNetwork
from ..numerics.loops import loop, one_kernel, repeat, select
from ..numerics.magnus import Magnus, MatrixTerm, PencilTerm
from ..numerics.march import Position, march, relative
from ..numerics.matrices import Scaled, epsilon, exponential, largest, matmul, norm, power
from ..numerics.planar import Planar, Traceless, combination
from .steady import Constant

_RESCALE_EVERY = 32


class System(NamedTuple):
    node: Constant
    net: Any
    sigma: Array

    @property
    def size(self) -> int:
        return self.node.dimension * (1 if isinstance(self.net, Modes) else self.net.n - 1)

    @property
    def is_planar(self) -> bool:
        """Whether the 2×2 formulas apply. They leave out the trace: see `half_trace`."""
        return isinstance(self.net, Modes) and self.size == 2 and not self.node.discrete

    def speed(self) -> Array:
        """A bound on the rate of change."""
        pull = jnp.abs(self.sigma) * self.net._strength() * norm(self.node.coupling)
        return norm(self.node.jacobian) + pull

    def generator(self, laplacian: Array) -> Array:
        identity = jnp.eye(len(laplacian))
        return jnp.kron(identity, self.node.jacobian) - self.sigma * jnp.kron(
            laplacian, self.node.coupling
        )

    def transverse(self) -> Callable[[Callable[[Array], Array]], Array]:
        """Turns the action of a Laplacian into the generator of the transverse system."""
        if isinstance(self.net, Modes):
            return lambda apply: self.generator(apply(jnp.ones((1, 1))))
        basis = transverse_basis(self.net)
        return lambda apply: self.generator(basis.T @ apply(basis))


def synchronous_direction(net: Any) -> Array:
    """The unit vector that the Laplacian always annihilates."""
    components = getattr(getattr(net, "network", net), "components", None)
    members = jnp.ones(net.n) if components is None else jnp.asarray(components == 0, float)
    return members / jnp.sqrt(members.sum())


def transverse_basis(net: Any) -> Array:
    """Orthonormal columns at right angles to the synchronous direction, from a reflection."""
    mirror = synchronous_direction(net) + jnp.eye(net.n)[0]
    return (jnp.eye(net.n) - mirror[:, None] * mirror[None] / mirror[0])[:, 1:]


def half_trace(system: System) -> Array:
    """The mean of half the generator's trace, for a planar system."""
    node, mode, sigma = system
    eigenvalue = mode.offset + mode.gain * mode.waveform.mean()
    (a, _), (b, _) = Planar.of(node.jacobian).split(), Planar.of(node.coupling).split()
    return a - sigma * eigenvalue * b


def pencil(system: System) -> tuple[Traceless, Traceless]:
    """The traceless generator of a planar system, per cycle, as base + waveform·direction."""
    node, mode, sigma = system
    (_, own), (_, other) = Planar.of(node.jacobian).split(), Planar.of(node.coupling).split()
    cycle = mode._cycle()
    base = combination((cycle, own), (-cycle * sigma * mode.offset, other))
    return base, combination((-cycle * sigma * mode.gain, other))


def _run(function: Callable[[Any], Any], state: Any, reverse: bool) -> Any:
    return function(state) if reverse else one_kernel(function, state)


def by_magnus(system: System, steps: Array, reverse: bool = False) -> Scaled:
    """For a smooth flow: equal Magnus steps, with time rescaled to one period."""
    net = system.net
    if system.is_planar:
        term: Any = PencilTerm(*pencil(system), lambda phase: net.waveform.value(0, phase))
    else:
        generator, operator = system.transverse(), net._operator(0)
        term = MatrixTerm(lambda phase: net._cycle() * generator(lambda x: operator(phase, x)))
    start = Scaled.identity(system.size, split=system.is_planar)
    solver = Magnus()
    fixed = solver.init(term, 0.0, 1.0, start.matrix, None)

    def block(index: Array, product: Scaled) -> Scaled:
        first = index * _RESCALE_EVERY

        def step(i: Array, y: Any) -> Any:
            t = first + i
            return solver.step(term, t / steps, (t + 1) / steps, y, None, fixed, False)[0]

        count = jnp.minimum(_RESCALE_EVERY, steps - first)
        if reverse:
            masked = jax.checkpoint(lambda i, y: lax.cond(i < count, step, lambda _, y: y, i, y))
            y = lax.fori_loop(0, _RESCALE_EVERY, masked, product.matrix)
        else:
            y = repeat(count, step, product.matrix)
        # A part that underflows would vanish from every run alike, and so escape the comparison.
        return Scaled.of(y, product.log).shaken(epsilon() / 4, first + steps)

    blocks = -(-steps // _RESCALE_EVERY)
    return _run(lambda product: repeat(blocks, block, product, reverse=reverse), start, reverse)


def _planar_segments(system: System, noise: Any, reverse: bool) -> Scaled:
    base, direction = pencil(system)
    shares = jnp.diff(system.net._clock().knots)

    def factor(k: Array) -> Scaled:
        wave = system.net.waveform.value(k, 0.0)
        exponent = combination((shares[k], base), (shares[k] * wave, direction))
        step = exponential(exponent)
        if reverse:
            return step
        return Scaled.of(*step).shaken(noise * (1 + largest(exponent)), k)

    start, order = Scaled.identity(2, split=True), jnp.arange(len(shares))
    if reverse:
        return lax.scan(lambda p, step: (step @ p, None), start, jax.vmap(factor)(order))[0]
    return one_kernel(lambda p: repeat(len(shares), lambda k, p: factor(k) @ p, p), start)


def _propagator(generator: Array, duration: Array, discrete: bool) -> tuple[Scaled, Array]:
    """Over a time in which nothing changes; and about how many roundings that amounts to."""
    if discrete:
        count = lax.stop_gradient(duration)
        return power(generator, count), 1 + count
    return exponential(generator * duration), 1 + lax.stop_gradient(norm(generator) * duration)


def _active_block(system: System, k: Array, duration: Array, product: Scaled, noise: Any) -> Scaled:
    """One sparse snapshot: nodes with no edge evolve alone, so only a small block is coupled.

    Over a long record the nodes' perturbations come to differ by hundreds of orders of magnitude,
    and a small one may take the lead later. Each is therefore kept to its own relative accuracy.
    """
    node, net, _ = system
    n, d, count = net.n, node.dimension, net.active
    targets, sources, weights = net.window(k)
    touched = jnp.zeros(n, bool).at[jnp.append(targets, sources)].max(jnp.tile(weights != 0, 2))
    nodes = jnp.argsort(~touched)[:count]
    laplacian = net._operator(k)(0.0, jax.nn.one_hot(nodes, n, axis=0))[nodes]
    coupled, roundings = _propagator(system.generator(laplacian), duration, node.discrete)
    alone, _ = _propagator(node.jacobian, duration, node.discrete)
    log = jnp.maximum(coupled.log, alone.log)
    rows = product.matrix.reshape(n, d, -1)
    factor, inputs = coupled.matrix * jnp.exp(coupled.log - log), rows[nodes].reshape(count * d, -1)
    block = factor @ inputs
    if noise is not None:
        pattern = Scaled(jnp.zeros_like(block), log).shaken(noise * roundings, k).matrix
        block += pattern * (jnp.abs(factor) @ jnp.abs(inputs))
    rows = jax.vmap(matmul, (None, 0))(alone.matrix * jnp.exp(alone.log - log), rows)
    rows = rows.at[nodes].set(block.reshape(count, d, -1), unique_indices=True).reshape(n, -1)
    # The common motion is removed by way of the quietest node. The mean would drown the small ones.
    members = synchronous_direction(net) > 0
    quietest = jnp.argmin(jnp.where(members, jnp.abs(rows).max(1), jnp.inf))
    rows -= members[:, None] * rows[quietest]
    return Scaled.of(rows.reshape(n * d, -1), product.log + log)


def _balanced(product: Scaled, net: Any, d: int) -> Scaled:
    """The transverse propagator relative to the quietest node, with each node in its own unit.

    Where what grows begins and ends on different nodes, the leading multiplier is far smaller than
    the largest entry, and an orthonormal basis would bury it in rounding.
    """
    sizes = jnp.abs(lax.stop_gradient(product.matrix)).reshape(net.n, d, net.n, d)
    rows, columns = sizes.max((1, 2, 3)), sizes.max((0, 1, 3))
    quietest = jnp.argmin(jnp.where(synchronous_direction(net) > 0, rows, jnp.inf))
    tiny = jnp.finfo(rows.dtype).tiny ** 0.5
    unit = jnp.repeat(jnp.sqrt((rows + tiny) / (columns + tiny)), d)
    matrix = jnp.roll(product.matrix * unit[None] / unit[:, None], -d * quietest, (0, 1))
    return Scaled.of(matrix[d:, d:], product.log)


def uses_active_blocks(net: Any) -> bool:
    return isinstance(net, SparseNetwork) and net.active <= 0.7 * net.n


def by_segments(system: System, noise: Any, reverse: bool = False) -> Scaled:
    """For constant segments, or a map: exact but for rounding, which `noise` imitates."""
    if system.is_planar:
        return _planar_segments(system, noise, reverse)
    node, net, _ = system
    clock, generator, blocks = net._clock(), system.transverse(), uses_active_blocks(net)
    times = clock.knots * clock.cycle
    durations = jnp.diff(jnp.round(times) if node.discrete else times)
    stepped = net._waveform().stepped

    def step(k: Array, product: Scaled) -> Scaled:
        if blocks:
            return _active_block(system, k, durations[k], product, None if reverse else noise)
        operator = net._operator(k if stepped else 0)
        matrix = generator(lambda x: operator(k / clock.cycle, x))
        factor, roundings = (
            _propagator(matrix, durations[k], node.discrete)
            if stepped
            else (Scaled.of(matrix), jnp.ones(()))
        )
        product = Scaled(matmul(factor.matrix, product.matrix), factor.log + product.log)
        # Shaken before it is rescaled, so that any cancellation in the product shows.
        return Scaled.of(*(product if reverse else product.shaken(noise * roundings, k)))

    count = len(durations) if stepped else jnp.round(lax.stop_gradient(clock.cycle))
    if not blocks:
        return repeat(count, step, Scaled.identity(system.size), reverse=reverse)
    basis = jnp.kron(transverse_basis(net), jnp.eye(node.dimension))
    product = repeat(count, step, Scaled.identity(len(basis)), reverse=reverse)
    plain = Scaled.of(basis.T @ product.matrix @ basis, product.log)
    skewed = jnp.abs(jnp.trace(plain.matrix)) < 1e-4
    return select(skewed, _balanced(product, net, node.dimension), plain)


def by_solver(
    system: System, solver: Any, rtol: Array, limit: Any, reverse: bool = False
) -> Scaled:
    """For any flow: adaptive steps of a diffrax solver. NaN if `limit` steps are not enough."""
    net = system.net
    piece, generator, cycle = net._schedule(), system.transverse(), net._cycle()

    def stride(carry: tuple[Position, Array]) -> tuple[Position, Array]:
        operator, until = piece(carry[0].t)
        at = march(
            lambda t, y: matmul(generator(lambda x: operator(t, x)), y),
            carry[0],
            jnp.where(until < cycle, until, cycle),
            solver=diffrax.Dopri8() if solver is None else solver,
            rtol=rtol,
            measure=relative,
            longest=lax.stop_gradient(net._longest_step()),
            reverse=reverse,
        )
        product = Scaled.of(at.y, carry[1]).shaken(epsilon() / 4, at.steps)
        return at._replace(y=product.matrix), product.log

    def run(carry: tuple[Position, Array]) -> tuple[Position, Array]:
        return loop(
            lambda c: (c[0].t < cycle) & (c[0].steps < limit), stride, carry, reverse=reverse
        )

    at, log = _run(run, (Position.start(jnp.eye(system.size)), jnp.zeros(())), reverse)
    return Scaled(at.y, jnp.where(at.t < cycle, jnp.nan, log))
