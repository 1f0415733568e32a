"""The entry points for Γ, the master stability function and the Lyapunov spectrum."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._checks import is_traced, numbers, warn_if_float32
from ..models.model import Model, check_model
from ..networks.neighbours import tabulated
from ..networks.network import Network, check_network, check_whole_steps
from ..numerics.matrices import Scaled, epsilon, largest
from ..numerics.threads import in_threads
from .averaging import Job, average
from .estimate import Code, Estimate, Options, graded
from .linearisation import Cycle, DivergenceError, Node, as_model, linearise
from .methods import Method, Problem, idle_outputs, solve_many, solve_msf, structure_for
from .steady import Constant

_MSF_BLOCK = 128  # values of α that advance together, and still fit in the fastest cache


def pose(model: Model, net: Network, options: Options) -> Problem:
    """Check a model and a network, and reduce them to what Γ depends on."""
    check_model(model)
    check_network(net)
    valid = check_whole_steps(net) if model.discrete else True
    node = linearise(model, options)
    valid = valid if is_traced(valid) else np.asarray(valid)
    problem = Problem(node, structure_for(node, net), options, valid, idle_outputs(node))
    if problem.method is not Method.NETWORK_TANGENT:
        return problem
    return problem._replace(net=tabulated(problem.net))


def _checked(estimate: Estimate, model: Model) -> Estimate:
    diverged = estimate.statistical and not is_traced(estimate)
    if diverged and np.all(np.asarray(estimate.code) == Code.DIVERGED):
        raise DivergenceError(model)
    return estimate


def _values(name: str, value: Any, allow_complex: bool = False) -> Any:
    array = numbers(name, value, allow_complex=allow_complex)
    if array.size == 0:
        raise ValueError(f"{name} is empty; give at least one value.")
    return array


def exponent(
    model: Model,
    net: Network,
    sigma: Any,
    *,
    tol: Any = None,
    solver: Any = None,
    seed: Any = 0,
    duration: Any = None,
    max_steps: int | None = None,
) -> Estimate:
    """Γ, the largest Lyapunov exponent transverse to synchrony. Negative means stable.

    The method follows from the model and the network, and the result names it. The function works
    under `jit`, `vmap` and `grad`.

    Args:
        sigma: the coupling strength; one number or an array.
        tol: the absolute error to aim for. By default 1e-8 where Floquet theory applies, and from
            1e-6 to 1e-3 (as a standard error) for averages along an orbit.
        solver: any diffrax solver, in place of the default. Stiff nodes want an implicit one.
        seed: picks the orbit and the first tangent vector of an average.
        duration: average over this time, after a transient, and not until `tol` is met.
        max_steps: the most steps to spend on one value.

    >>> net = js.networks.two_group(n=11, activity=0.15, omega=1.0)
    >>> gamma = js.exponent(js.models.StuartLandau(), net, sigma=2.9)
    >>> round(float(gamma.value), 7), gamma.status
    (-0.1373378, 'stable')
    """
    warn_if_float32()
    sigma = _values("sigma", sigma)
    problem = pose(model, net, Options(tol, solver, seed, duration, max_steps))
    return _checked(solve_many(problem, sigma), model)


def msf(
    model: Model,
    alpha: Any,
    *,
    tol: Any = None,
    solver: Any = None,
    seed: Any = 0,
    duration: Any = None,
    max_steps: int | None = None,
) -> Estimate:
    """The master stability function Λ(α): the largest exponent of ξ′ = (Df − α Dh) ξ.

    `alpha` is real or complex, of any shape, and all its values share one orbit. The keywords are
    those of `exponent`.

    >>> js.msf(js.models.StuartLandau(), [2.9, 4.0]).value.round(6)
    Array([ 0.038477, -2.4     ], dtype=float64)
    """
    warn_if_float32()
    check_model(model)
    alpha = _values("alpha", alpha, allow_complex=True)
    options = Options(tol, solver, seed, duration, max_steps)
    node = linearise(model, options)
    traced, idle = is_traced((model, alpha, options)), idle_outputs(node)
    if traced or isinstance(node, Constant) or alpha.size < 64:
        # A gradient through values that advance together would cost one pass for each.
        estimate = solve_msf(node, alpha, options, not (traced and isinstance(node, Model)), idle)
    else:
        # Each block computes the same orbit for itself.
        blocks = 2 * -(-alpha.size // (2 * _MSF_BLOCK))
        flat = np.pad(alpha.ravel(), (0, -alpha.size % blocks), mode="edge").reshape(blocks, -1)
        parts = in_threads(lambda part: solve_msf(node, part, options, True, idle), flat)

        def joined(*parts: np.ndarray) -> jax.Array:
            whole = np.concatenate(parts)[: alpha.size]
            return jnp.asarray(whole.reshape(alpha.shape + whole.shape[1:]))

        estimate = jax.tree.map(joined, *parts)
    return dataclasses.replace(_checked(estimate, model), name="msf")


@eqx.filter_jit
def _spectrum(node: Node, options: Options) -> Estimate:
    if isinstance(node, Constant) and node.common is not None:
        return dataclasses.replace(jax.tree.map(lambda x: x[None], node.common), method=_QR)
    if isinstance(node, Constant):

        def exponents(shake: Any) -> jax.Array:
            values = jnp.linalg.eigvals(
                Scaled(node.jacobian, jnp.zeros(())).shaken(shake, 0).matrix
            )
            return -jnp.sort(-(jnp.log(jnp.abs(values)) if node.discrete else values.real))

        value, slack = exponents(0.0), 16 * epsilon() * largest(node.jacobian)
        error = slack + sum(jnp.abs(exponents(sign * slack) - value) for sign in (1, -1))
        error = jax.lax.stop_gradient(jnp.where(value == -jnp.inf, 0.0, error))
        estimate = graded(value, error, options.tolerance())
        return dataclasses.replace(estimate, method="eigenvalues of the constant linearisation")
    model = as_model(node)
    tol, period = (1e-6, node.periods[1]) if isinstance(node, Cycle) else (1e-3, 0.0)
    tol = 2e-4 if model.discrete else tol
    estimate = average(Job(model, None, 0.0, options, tol, period), False)
    order = jnp.argsort(-estimate.value)
    return dataclasses.replace(jax.tree.map(lambda x: x[order], estimate), method=_QR)


_QR = "an orthonormal frame carried along the orbit"


def lyapunov_spectrum(
    model: Model,
    *,
    tol: Any = None,
    solver: Any = None,
    seed: Any = 0,
    duration: Any = None,
    max_steps: int | None = None,
) -> Estimate:
    """The d Lyapunov exponents of one uncoupled node, largest first.

    A forced node has no extra exponent for time. The keywords are those of `exponent`.

    >>> js.lyapunov_spectrum(js.models.Henon()).value.round(2)
    Array([ 0.42, -1.62], dtype=float64)
    """
    warn_if_float32()
    check_model(model)
    options = Options(tol, solver, seed, duration, max_steps)
    estimate = _checked(_spectrum(linearise(model, options), options), model)
    return dataclasses.replace(estimate, name="Lyapunov exponents")
