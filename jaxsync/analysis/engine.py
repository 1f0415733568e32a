"""Solves problems: one σ as a pure function, or any number of them in batches over the cores."""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._checks import arrays_for, is_traced
from .._progress import progress_bar, report
from .._types import Array
from ..networks.timing import Modes
from ..numerics.codes import Code
from ..numerics.functions import compiled, held
from ..numerics.loops import joined, with_gradient
from ..numerics.threads import attended, in_threads
from ..solvers import torus
from ..solvers.closed_forms import eigenvalue_exponent, scalar_product
from ..solvers.estimate import Estimate, Options, graded, worst
from ..solvers.floquet import floquet_exponent, is_adaptive, magnus_steps, uses_magnus
from ..states.cycles import traced_cycle
from ..states.kinds import OrbitError
from ..variational.periodic import along
from .averages import together
from .derivatives import differentiable, slopes
from .problem import MOST_BATCHES, Method, Problem

_SOLVERS: dict[Method, Callable[[Any, Options], tuple[Any, ...]]] = {
    Method.EIGENVALUES: lambda system, _: (*eigenvalue_exponent(system), 0),
    Method.PRODUCTS: lambda system, options: scalar_product(system, options.limit(1e9)),
    Method.MODES: floquet_exponent,
    Method.TRANSVERSE: floquet_exponent,
    Method.CYCLE: floquet_exponent,
    Method.TORUS: torus.torus_exponent,
}


def each_mode(function: Callable[[Modes], Any], modes: Modes, vectorize: bool = True) -> Any:
    count = len(modes.offset)
    if count == 1:
        return jax.tree.map(lambda x: jnp.asarray(x)[None], function(modes.single(0)))
    # Two modes would make a poor vector axis for a caller's own `vmap`.
    width = min(count, 256) if vectorize and count > 2 else None
    return lax.map(lambda i: function(modes.single(i)), jnp.arange(count), batch_size=width)


def _direct(problem: Problem, sigma: Array) -> tuple[Array, tuple[Array, Array]]:
    """Γ, its error and its failure code, by any method but an average."""
    options, method = problem.options, problem.method

    def one(net: Any) -> tuple[Any, ...]:
        return _SOLVERS[method](along(problem.state, net, sigma), options)

    if method is Method.TRANSVERSE:
        value, error, failure = one(problem.net)
        return value, (error, failure)
    value, error, failure = each_mode(one, problem.net, method is not Method.TORUS)
    value, error = worst(value, error)
    return value, (error, failure.max())


def _on_torus(problem: Problem, sigma: Array) -> tuple[Array, tuple[Array, Array]]:
    """A fraction has no derivative by the periods, so the gradient is that of an average."""

    def compute(inputs: Any) -> Any:
        (state, net, options, *_), sigma = inputs
        return _direct_compiled(Problem(state, net, options), sigma)

    def jacobian(moving: Any, fixed: Any) -> Any:
        return jax.tree.map(lambda x: x[0], slopes(moving, (fixed[0], None)))

    return with_gradient(compute, jacobian, (problem.averaged(), sigma))


_direct_compiled = compiled(_direct)


@compiled
def _if_cycle(problem: Problem, sigma: Array) -> tuple[Array, Array]:
    cycle = traced_cycle(problem.state.node, problem.options.solver)  # type: ignore[arg-type]
    value, (error, failure) = _direct(problem._replace(state=cycle), sigma)
    return value, jnp.where(failure == 0, error, jnp.inf)


def _sharpened(average: Estimate, value: Array, error: Array) -> Estimate:
    """With the better of the two values, and the gradient of the average."""
    better = jnp.isfinite(value) & (error < average.error)
    moved = average.value + lax.stop_gradient(jnp.where(better, value - average.value, 0))
    return dataclasses.replace(average, value=moved, error=jnp.where(better, error, average.error))


def _finished(problem: Problem, estimate: Estimate, sigma: Array, fault: Any) -> Estimate:
    """With the state's common exponent, the reason for any bad input, and the method's name."""
    xp, common = arrays_for(problem, estimate), problem.state.common
    value, error, code, history = estimate.value, estimate.error, estimate.code, estimate.history
    if common is not None:
        if history is None:
            history = jax.tree.map(lambda x: x + np.zeros((*value.shape, 1)), common.history)
            history = history._replace(value=history.value + value[..., None])
        else:
            history = history._replace(value=history.value + common.value)
        value, error = value + common.value, xp.hypot(error, common.error)
        # Rounding in the product matters only if it shows beside the statistical error.
        slight = (code == int(Code.TOLERANCE_NOT_MET)) & (error < 1.01 * common.error)
        code = xp.maximum(xp.where(slight, 0, code), common.code)
    code = xp.where(xp.isfinite(sigma), code, int(Code.NOT_FINITE))
    code = xp.where(fault > 0, fault, code).astype(np.int8)
    statistical = estimate.statistical or common is not None
    return Estimate(value, error, code, problem.description(), history, statistical)


def solve(problem: Problem, sigma: Array) -> Estimate:
    """Γ at one σ. This is pure, and can be traced and differentiated."""
    if problem.method is Method.PULLED:
        return solve(problem.at(sigma), sigma)
    net, xp = problem.net, arrays_for(problem.fault, problem.net)
    fault = xp.where(net.clock().is_valid(), problem.fault, int(Code.INVALID_NETWORK))
    valid = fault == 0
    if isinstance(net, Modes) and net.cycle is not None:
        problem = problem._replace(
            net=dataclasses.replace(net, cycle=xp.where(valid, net.cycle, 1.0))
        )
    sigma = sigma * xp.where(valid, 1.0, np.nan)  # which ends every loop at once
    if problem.method is Method.DELAYED:
        estimate = problem.delayed().at(sigma)
    elif problem.is_averaged:
        estimate = jax.tree.map(lambda x: x[0], differentiable(problem.averaged(), sigma))
        if problem.may_be_cycle:
            estimate = _sharpened(estimate, *_if_cycle(*held((problem, sigma))))
    else:
        on_torus = problem.method is Method.TORUS
        value, (error, failure) = (_on_torus if on_torus else _direct)(problem, sigma)
        met = problem.options.is_met(value, error, problem.tolerance)
        estimate = graded(value, error, met, failure)
    return _finished(problem, estimate, sigma, fault)


def has_forecast(problem: Problem) -> bool:
    """Whether the steps that `solve` takes vary, and can be foreseen."""
    if problem.method not in (Method.MODES, Method.TRANSVERSE):
        return False
    whole = along(problem.state, problem.net, 0.0)
    return uses_magnus(whole, problem.options) or is_adaptive(whole, problem.options)


def forecast(problem: Problem, sigma: Array) -> Array:
    """A number that grows with those steps."""
    whole, options = along(problem.state, problem.net, sigma), problem.options
    if not uses_magnus(whole, options):
        return whole.span() * whole.speed()
    if problem.method is Method.TRANSVERSE:
        return magnus_steps(whole, options)
    return each_mode(
        lambda mode: magnus_steps(whole._replace(net=mode).with_pencil(), options), problem.net
    ).max()


@compiled
def _solve_each(problem: Problem, sigma: Array) -> Estimate:
    if sigma.ndim == 0:
        return solve(problem, sigma)
    width = sigma.size if problem.is_averaged else min(sigma.size, problem.batch)
    flat = jnp.pad(sigma, (0, -sigma.size % width), mode="edge")
    each = lax.map(lambda s: solve(problem, s), flat, batch_size=width if width > 1 else None)
    return jax.tree.map(lambda x: x[: sigma.size], each)


def _one_by_one(problem: Problem, sigma: np.ndarray) -> Estimate:
    """Each σ has a state of its own, and one that fails spoils no other."""
    rows = []
    for value in sigma:
        try:
            found = solve_cells([(problem.at(np.asarray(value)), np.array([value]))], False)[0]
            rows.append((found.value, found.error, found.code))
        except OrbitError as fault:
            rows.append((np.full(1, np.nan), np.full(1, np.nan), np.full(1, fault.code, np.int8)))
        report(len(rows) / len(sigma))
    values, errors, codes = map(np.asarray, joined(rows))
    return Estimate(values, errors, codes, problem.description(), None, True)


def solve_cells(cells: Sequence[tuple[Problem, np.ndarray]], packed: bool = True) -> list[Estimate]:
    """Each problem at each of its σ, on the host. All have the same model and options.

    Averages run together along one orbit. The rest run in blocks of a fixed size, so that a new
    number of them compiles nothing.
    """
    jobs = [(problem.averaged(), sigma) for problem, sigma in cells if problem.shares_orbit]
    averaged, results = iter(together(jobs, packed) if jobs else ()), []
    for index, (problem, sigma) in enumerate(cells):
        if problem.method is Method.PULLED:
            results.append(_one_by_one(problem, sigma))
            continue
        if problem.is_averaged:
            found = (
                next(averaged) if problem.shares_orbit else problem.delayed().at_each(sigma, packed)
            )
            results.append(_finished(problem, found, sigma, problem.fault))
            continue
        width = problem.batch * (MOST_BATCHES if len(sigma) > 4 * problem.batch > 1000 else 1)
        blocks, parts = np.pad(sigma, (0, -len(sigma) % width), mode="edge").reshape(-1, width), []
        for block in blocks:
            parts.append(jax.device_get(_solve_each(problem, block)))
            report((index + len(parts) / len(blocks)) / len(cells))
        results.append(jax.tree.map(operator.itemgetter(slice(len(sigma))), joined(parts)))
    return results


def evaluate(problem: Problem, sigma: Array, label: str = "Computing") -> Estimate:
    """Γ at an array of σ. Known values give NumPy arrays, and are spread over the cores."""
    if is_traced((problem, sigma)):
        if sigma.ndim == 0:  # without `jit`, a plain `jax.grad` of an average runs on the host
            return (solve if problem.is_averaged else _solve_each)(problem, sigma)
        flat = _solve_each(problem, sigma.reshape(-1))
    elif sigma.ndim == 0 and not problem.is_averaged:
        return attended(label, lambda s: _solve_each(problem, s), sigma)
    else:
        size, packed = problem.share(sigma.size), sigma.size > problem.batch
        parts = np.split(np.ravel(sigma), range(size, sigma.size, size))
        with progress_bar(label, len(parts)) as advance:
            flat = joined(
                in_threads(lambda s: solve_cells([(problem, s)], packed)[0], parts, advance)
            )
    return jax.tree.map(lambda x: x.reshape(sigma.shape + x.shape[1:]), flat)
