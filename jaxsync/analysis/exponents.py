"""The entry points for Γ, the master stability function and the Lyapunov spectrum."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._checks import arrays_for, is_traced, numbers, warn_if_float32, whole
from ..models.model import Model, check_model
from ..networks.network import Network
from ..networks.structure import separation
from ..numerics.codes import Code
from ..numerics.functions import held
from ..numerics.matrices import Scaled, epsilon, largest
from ..solvers.estimate import Estimate, Options, graded
from ..states.kinds import Constant, OrbitError
from .averages import Averaged
from .derivatives import differentiable
from .engine import evaluate
from .problem import Method, alone, master, pose, scaling
from .synchrony import ORBIT_FAULTS


def published(estimate: Estimate, model: Model, remarks: str = "", **labels: Any) -> Estimate:
    """As JAX arrays, with these labels; or an error, if the orbit failed for every value."""
    if estimate.statistical and not is_traced(estimate):
        codes = np.unique(estimate.code)
        if len(codes) == 1 and codes[0] in ORBIT_FAULTS:
            raise OrbitError(model, Code(int(codes[0])))
    labels["method"] = labels.get("method", estimate.method) + remarks
    return dataclasses.replace(jax.device_put(estimate), **labels)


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
    until: str = "tol",
) -> Estimate:
    """Γ, the largest Lyapunov exponent transverse to synchrony. Negative means stable.

    The method follows from the model and the network, and the result names it. The function works
    under `jit`, `vmap` and `grad`.

    Args:
        sigma: the coupling strength; one number or an array.
        tol: the absolute error to aim for. By default 1e-8 where Floquet theory applies, and from
            1e-6 to 1e-3 (as a standard error) for averages along an orbit, scaled for a node whose
            time scale is far from 1.
        solver: any diffrax solver, in place of the default. Stiff nodes want an implicit one.
        seed: picks the orbit and the first tangent vector of an average.
        duration: average over this time, after a transient, and not until `tol` is met.
        max_steps: the most steps to spend on one value.
        until: "sign" stops each value as soon as it is four errors from 0, and calls that `ok`.

    >>> net = js.networks.two_group(n=11, activity=0.15, omega=1.0)
    >>> gamma = js.exponent(js.models.StuartLandau(), net, sigma=2.9)
    >>> round(float(gamma.value), 7), gamma.status
    (-0.1373378, 'stable')
    """
    warn_if_float32()
    sigma = _values("sigma", sigma)
    problem = pose(model, net, Options.checked(tol, solver, seed, duration, max_steps, until))
    if problem.method is Method.PULLED and sigma.ndim == 0:
        problem = problem.at(sigma)
    found = evaluate(problem, sigma, "Computing gamma")
    apart = separation(net) if net.clock().stepped else ""  # where that costs little
    return published(found, model, problem.remarks() + (apart and f"; the network is {apart}"))


def msf(
    model: Model,
    alpha: Any,
    *,
    tol: Any = None,
    solver: Any = None,
    seed: Any = 0,
    duration: Any = None,
    max_steps: int | None = None,
    until: str = "tol",
) -> Estimate:
    """The master stability function Λ(α): the largest exponent of ξ′ = (Df − α Dh) ξ.

    `alpha` is real or complex, of any shape, and all its values share one orbit. The keywords are
    those of `exponent`.

    >>> js.msf(js.models.StuartLandau(), [2.9, 4.0]).value.round(6)
    Array([ 0.038477, -2.4     ], dtype=float64)
    """
    warn_if_float32()
    alpha = _values("alpha", alpha, allow_complex=True)
    options = Options.checked(tol, solver, seed, duration, max_steps, until)
    problem = master(model, options)
    return published(
        evaluate(problem, alpha, "Computing the MSF"), model, problem.remarks(), name="msf"
    )


@eqx.filter_jit
def _constant_spectrum(state: Constant, options: Options) -> Estimate:
    def exponents(shake: Any) -> jax.Array:
        values = jnp.linalg.eigvals(Scaled(state.jacobian, jnp.zeros(())).shaken(shake, 0).matrix)
        return -jnp.sort(-(jnp.log(jnp.abs(values)) if state.discrete else values.real))

    value, slack = exponents(0.0), 16 * epsilon() * largest(state.jacobian)
    error = slack + sum(jnp.abs(exponents(sign * slack) - value) for sign in (1, -1))
    error = jax.lax.stop_gradient(jnp.where(value == -jnp.inf, 0.0, error))
    return graded(value, error, options.is_met(value, error))


def _with_rounding(spectrum: Estimate, options: Options, default: float) -> Estimate:
    """One step of a map can shrink a direction so far that the first one's rounding shows."""
    value, xp = held(spectrum.value), arrays_for(spectrum)
    finite = xp.where(xp.isfinite(value), value, 0)
    lost = epsilon() * xp.exp(xp.minimum(finite[0] - finite, 50))
    spoiled = (lost > options.tolerance(default, finite)) & spectrum.ok
    code = xp.where(spoiled, int(Code.TOLERANCE_NOT_MET), spectrum.code).astype(np.int8)
    return dataclasses.replace(
        spectrum, error=xp.hypot(spectrum.error, lost * xp.isfinite(value)), code=code
    )


def lyapunov_spectrum(
    model: Model,
    *,
    k: int | None = None,
    tol: Any = None,
    solver: Any = None,
    seed: Any = 0,
    duration: Any = None,
    max_steps: int | None = None,
) -> Estimate:
    """The d Lyapunov exponents of one uncoupled node, largest first.

    With `k`, only the first k are computed, at a cost that follows k. A forced node has no extra
    exponent for time, and a complex variable has two. For a map, −inf marks a direction that one
    step shrinks to nothing, or below the rounding of the others. The other keywords are those of
    `exponent`.

    >>> js.lyapunov_spectrum(js.models.Henon()).value.round(2)
    Array([ 0.42, -1.62], dtype=float64)
    """
    warn_if_float32()
    check_model(model)
    k = model.dimension if k is None else whole("k", k, at_least=1, at_most=model.dimension)
    state, _, options, _ = alone(model, Options.checked(tol, solver, seed, duration, max_steps))
    method, default = "an orthonormal frame carried along the orbit", 1e-8
    if state.common is not None:
        estimate = jax.tree.map(lambda x: x[None], state.common)
    elif isinstance(state, Constant):
        estimate = jax.tree.map(lambda x: x[:k], _constant_spectrum(state, options))
        method = Method.EIGENVALUES.value
    else:
        default = 1e-6 if state.regular else 2e-4 if model.discrete else 1e-3
        found = differentiable(Averaged.of(state, k, options, default), np.zeros(()))
        order = arrays_for(found).argsort(-found.value)
        estimate = jax.tree.map(lambda x: arrays_for(order).asarray(x)[order], found)
        if model.discrete:
            estimate = _with_rounding(estimate, options, default)
    return published(
        estimate, model, scaling(options, default), method=method, name="Lyapunov exponents"
    )
