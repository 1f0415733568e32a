"""Chooses how to compute Γ from the structure of the node and the network, and computes it.

Everything here is pure, and takes one σ.
"""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._types import Array
from ..models.model import Model
from ..networks.network import Network
from ..networks.structure import mirror_symmetric, simplified
from ..networks.timing import Modes
from .averaging import Job, average
from .estimate import Code, Estimate, Options, graded, worst
from .floquet import cycle_exponent, floquet_exponent, magnus_steps, uses_magnus
from .linearisation import Cycle, Node, as_model
from .monodromy import System, uses_active_blocks
from .steady import Constant, eigenvalue_exponent, scalar_product

LARGEST_MONODROMY = 1500  # rows; past this, or past the work below, a tangent vector is used
_MOST_MONODROMY_FLOPS = 1e13


class Method(enum.Enum):
    EIGENVALUES = "eigenvalues of the constant linearisation"
    PRODUCTS = "scalar products over one period"
    MODES = "Floquet multipliers of each mode"
    TRANSVERSE = "Floquet multipliers of the transverse system"
    CYCLE = "Floquet multipliers on the limit cycle"
    MODE_TANGENTS = "a tangent vector for each mode, along one orbit"
    NETWORK_TANGENT = "a tangent vector of the whole network"


class Problem(NamedTuple):
    """`net` is `Modes` or a network, and `valid` says whether its timing suits the node.

    `idle` lists the components of h that are known to be zero.
    """

    node: Node
    net: Any
    options: Options
    valid: Any = True
    idle: tuple[int, ...] = ()

    @property
    def method(self) -> Method:
        node, net = self.node, self.net
        if not isinstance(net, Modes):
            small = isinstance(node, Constant) and net._is_periodic() and _fits(node, net)
            return Method.TRANSVERSE if small else Method.NETWORK_TANGENT
        if isinstance(node, Constant):
            if net.waveform is None:
                return Method.EIGENVALUES
            return Method.PRODUCTS if node.discrete and node.dimension == 1 else Method.MODES
        if isinstance(node, Cycle) and net.waveform is None:
            return Method.CYCLE
        return Method.MODE_TANGENTS

    @property
    def is_statistical(self) -> bool:
        return self.method in (Method.MODE_TANGENTS, Method.NETWORK_TANGENT)

    @property
    def is_light(self) -> bool:
        """Whether one solution is so little work that many should run under `vmap`."""
        if self.method is Method.TRANSVERSE:
            return System(self.node, self.net, 0).size <= 8  # type: ignore[arg-type]
        return self.method in (Method.EIGENVALUES, Method.PRODUCTS, Method.MODES)

    def description(self) -> str:
        node, text = self.node, self.method.value
        if isinstance(node, Constant) and node.common is not None:
            return f"{text}, plus the map's own exponent"
        if self.method is Method.CYCLE:
            return text
        if self.method in (Method.MODES, Method.TRANSVERSE) and not node.discrete:  # type: ignore[union-attr]
            waveform, solver = self.net._waveform(), self.options.solver
            if solver is not None or waveform.rough:
                return f"{text}, by {'Dopri8' if solver is None else type(solver).__name__}"
            return f"{text}, by {'exact exponentials' if waveform.stepped else 'Magnus steps'}"
        return text


def _fits(node: Constant, net: Network) -> bool:
    size = node.dimension * (net.n - 1)
    block = node.dimension * net.active if uses_active_blocks(net) else size  # type: ignore[attr-defined]
    segments = len(net._waveform().shares()) if net._waveform().stepped else 1000
    flops = segments * (25 * block**3 + 2 * block**2 * size + 100 * size**2)
    return size <= LARGEST_MONODROMY and flops <= _MOST_MONODROMY_FLOPS


def structure_for(node: Node, net: Network) -> Any:
    """The least that must be known of a network to find Γ for this node."""
    structure = simplified(net)
    shift_invariant = isinstance(node, Constant) and not node.discrete
    if shift_invariant and mirror_symmetric(net) and structure.waveform is not None:
        return structure._with(offset=structure.offset[:1], gain=structure.gain[:1])
    return structure


def each_mode(function: Callable[[Modes], Any], modes: Modes, vectorize: bool = True) -> Any:
    count = len(modes.offset)
    if count == 1:
        return jax.tree.map(lambda x: jnp.asarray(x)[None], function(modes.single(0)))
    # Two modes would make a poor vector axis for a caller's own `vmap`.
    width = min(count, 256) if vectorize and count > 2 else None
    return lax.map(lambda i: function(modes.single(i)), jnp.arange(count), batch_size=width)


def _alpha(mode: Modes, sigma: Array) -> Array:
    return sigma * (mode.offset if mode.imaginary is None else mode.offset + 1j * mode.imaginary)


def _exact(problem: Problem, sigma: Array, only_worst: bool) -> Estimate:
    node: Any = problem.node
    net, options, method = problem.net, problem.options, problem.method
    tol = options.tolerance()

    def one(mode: Any) -> tuple[Any, ...]:
        if method is Method.EIGENVALUES:
            return *eigenvalue_exponent(node, _alpha(mode, sigma), mode.blur * jnp.abs(sigma)), 0
        if method is Method.PRODUCTS:
            return *scalar_product(node, mode, sigma), 0
        if method is Method.CYCLE:
            return cycle_exponent(node, _alpha(mode, sigma), options.solver)
        return floquet_exponent(System(node, mode, sigma), options, tol)

    if method is Method.TRANSVERSE:
        value, error, failure = one(net)
        return graded(value, error, tol, failure)
    value, error, failure = each_mode(one, net, method is not Method.CYCLE)
    if only_worst:
        (value, error), failure = worst(value, error), failure.max()
    return graded(value, error, tol, failure)


def _statistical(problem: Problem, sigma: Array, only_worst: bool) -> Estimate:
    node, net, options, _, idle = problem
    model, modes = as_model(node), isinstance(net, Modes)
    regular = isinstance(node, Constant | Cycle) and net._is_periodic()
    tol = 1e-3
    if regular and (modes or model.dimension * net.n <= 200):
        tol = 1e-6 if modes else 1e-4
    base = getattr(net, "network", net)
    period = jnp.where(base._is_static() | (not base._is_periodic()), 0.0, base._cycle())
    period = jnp.maximum(period, getattr(net, "interval", 0.0))
    pace = None
    if isinstance(node, Constant):
        # Rounded, so that the averaging window stays put under a small change of σ.
        pace = 2 ** jnp.round(-jnp.log2(System(node, net, sigma).speed() + 1e-6))
    job = Job(model, net, sigma, options, tol, period, pace, idle, not isinstance(node, Model))
    implicit = isinstance(options.solver, diffrax.AbstractImplicitSolver)
    if not (modes and implicit and net.waveform is None):
        return average(job, only_worst)

    # An implicit step factorises a matrix of all that it advances, so the modes go one by one.
    def one(mode: Modes) -> Estimate:
        offset, imaginary = jax.tree.map(lambda x: x[None], (mode.offset, mode.imaginary))
        return average(job._replace(net=Modes(offset, imaginary=imaginary)), True)

    each = each_mode(one, net, vectorize=False)
    if not only_worst:
        return each
    top = jax.tree.map(lambda x: x[jnp.argmax(each.value)], each)
    return dataclasses.replace(top, error=worst(each.value, each.error)[1])


def solve(problem: Problem, sigma: Array, only_worst: bool = True) -> Estimate:
    """Γ, or without `only_worst` the exponent of each mode."""
    node, net = problem.node, problem.net
    valid = problem.valid & net._is_valid()
    if isinstance(net, Modes) and net.cycle is not None:
        problem = problem._replace(net=net._with(cycle=jnp.where(valid, net.cycle, 1.0)))
    sigma = sigma * jnp.where(valid, 1.0, jnp.nan)  # which ends every loop at once
    estimate = (_statistical if problem.is_statistical else _exact)(problem, sigma, only_worst)
    value, error, code = estimate.value, estimate.error, estimate.code
    history, statistical = estimate.history, estimate.statistical
    if isinstance(node, Constant) and (common := node.common) is not None:
        if history is None:
            history = jax.tree.map(lambda x: x + jnp.zeros((*value.shape, 1)), common.history)
            history = history._replace(value=history.value + value[..., None])
        else:
            history = history._replace(value=history.value + common.value)
        error = jnp.hypot(error, common.error)
        # Rounding in the product matters only if it shows beside the statistical error.
        slight = (code == int(Code.TOLERANCE_NOT_MET)) & (error < 1.01 * common.error)
        code = jnp.maximum(jnp.where(slight, 0, code), common.code).astype(jnp.int8)
        value, statistical = value + common.value, True
    code = jnp.where(jnp.isfinite(sigma), code, int(Code.NOT_FINITE))
    code = jnp.where(valid, code, int(Code.INVALID_NETWORK)).astype(jnp.int8)
    return Estimate(value, error, code, problem.description(), history, statistical)


def forecast(problem: Problem, sigma: Array) -> Array | None:
    """A number that grows with the steps that `solve` will take, where that varies."""
    if problem.method not in (Method.MODES, Method.TRANSVERSE):
        return None
    node: Any = problem.node
    whole = System(node, problem.net, sigma)
    if not uses_magnus(whole, problem.options):
        adaptive = problem.options.solver is not None or problem.net._waveform().rough
        return problem.net._cycle() * whole.speed() if adaptive else None
    tol = problem.options.tolerance()
    if problem.method is Method.TRANSVERSE:
        return magnus_steps(whole, tol)
    return each_mode(lambda mode: magnus_steps(System(node, mode, sigma), tol), problem.net).max()


@eqx.filter_jit
def solve_many(problem: Problem, sigma: Array) -> Estimate:
    """`solve` for an array of σ."""
    if sigma.ndim == 0:
        return solve(problem, sigma)
    width = min(sigma.size, 256) if problem.is_light else None
    flat = sigma.reshape(-1)
    flat = jnp.pad(flat, (0, -flat.size % (width or 1)), mode="edge")
    each = lax.map(lambda s: solve(problem, s), flat, batch_size=width)
    return jax.tree.map(lambda x: x[: sigma.size].reshape(sigma.shape + x.shape[1:]), each)


def idle_outputs(node: Node) -> tuple[int, ...]:
    """For `Problem.idle`. Only the methods that follow tangent vectors gain from it."""
    if isinstance(node, Constant):
        return ()
    return (node.model if isinstance(node, Cycle) else node)._idle_outputs()


@eqx.filter_jit
def solve_msf(
    node: Node, alpha: Array, options: Options, shared: bool, idle: tuple[int, ...]
) -> Estimate:
    """Λ for an array of α, which with `shared` advance together in blocks along the orbit."""

    def block(alpha: Array) -> Estimate:
        modes = Modes(alpha.real, imaginary=alpha.imag if np.iscomplexobj(alpha) else None)
        return solve(Problem(node, modes, options, idle=idle), jnp.ones(()), only_worst=not shared)

    blocks = -(-alpha.size // 512) if shared else alpha.size
    flat = jnp.pad(alpha.reshape(-1), (0, -alpha.size % blocks), mode="edge")
    each = lax.map(block, flat.reshape(blocks, -1))
    rank = 2 if shared else 1
    return jax.tree.map(
        lambda x: x.reshape(-1, *x.shape[rank:])[: alpha.size].reshape(
            alpha.shape + x.shape[rank:]
        ),
        each,
    )
