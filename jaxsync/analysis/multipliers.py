"""The monodromy matrix and its multipliers, for those who want more than Γ."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from .._checks import is_traced, number, warn_if_float32
from .._display import Rows, Tabular, with_error
from .._types import Array
from ..models.model import Model, check_model
from ..networks.delays import without_delay
from ..networks.gates import gate_moved
from ..networks.network import Network, check_network, check_whole_steps
from ..networks.timing import Modes
from ..numerics.planar import Planar
from ..numerics.threads import attended
from ..solvers.estimate import Estimate, Options, graded, worst
from ..solvers.floquet import refine
from ..states.kinds import Constant
from ..variational.periodic import Periodic
from .engine import each_mode
from .problem import LARGEST_MONODROMY, pose


class Floquet(Tabular, eqx.Module):
    """The propagator over one period, for each distinct mode or for the whole transverse system.

    Over a long period the true matrix is far outside the range of floats, so it is held as
    `matrix * exp(log_scale)`. Multipliers much smaller than the largest of their block are lost to
    rounding, except for 2×2 modes, where Liouville's formula gives them.

    Attributes:
        gamma: Γ, with its error.
        period: the time that the matrix spans; 1 for a static network.
        log_multipliers: complex logarithms of the multipliers, largest first.
        basis: for a whole network, the transverse basis: perturbations are kron(basis, I) @ y.
    """

    gamma: Estimate
    period: Array
    matrix: Float[Array, "blocks k k"]
    log_scale: Float[Array, " blocks"]
    log_multipliers: Complex[Array, "blocks k"]
    basis: Float[Array, "n n-1"] | None

    @property
    def monodromy(self) -> Float[Array, "blocks k k"]:
        """The matrix at its true size, which may overflow or underflow."""
        return self.matrix * jnp.exp(self.log_scale)[:, None, None]

    @property
    def multipliers(self) -> Complex[Array, "blocks k"]:
        """The eigenvalues of `monodromy`."""
        return jnp.exp(self.log_multipliers)

    def __repr__(self) -> str:
        return "Floquet(traced)" if is_traced(self) else Tabular.__repr__(self)

    def _table(self) -> tuple[str, Rows]:
        blocks, size, _ = self.matrix.shape
        return f"Floquet analysis over a period of {float(self.period):.6g}", [
            ("gamma", f"{with_error(self.gamma.value, self.gamma.error)}, {self.gamma.status}"),
            ("monodromy", f"{blocks} of size {size}×{size}"),
            (
                "leading multipliers",
                ", ".join(f"{m:.6g}" for m in np.array(self.multipliers)[:4, 0]),
            ),
        ]


def _block(system: Periodic, options: Options) -> tuple[Array, ...]:
    value, (error, failure, _, product) = refine(system, options)
    matrix, log, cycle = product.dense(), product.log, system.clock.cycle
    values = jnp.linalg.eigvals(jnp.nan_to_num(matrix))
    logs = jnp.log(values[jnp.argsort(-jnp.abs(values))]) + log
    if isinstance(product.matrix, Planar):
        shift = system.half_trace() * cycle
        top = value * cycle + 1j * logs[0].imag
        log, logs = log + shift, jnp.array([top, 2 * shift - top])
    unless_failed = jnp.where(failure > 0, jnp.nan, 1.0)
    return value, error, failure, matrix * unless_failed, log, logs * unless_failed


@eqx.filter_jit
def _floquet(node: Constant, net: Any, sigma: Array, options: Options) -> Floquet:
    if isinstance(net, Modes):
        blocks, basis = (
            each_mode(lambda mode: _block(Periodic(node, mode, sigma), options), net),
            None,
        )
    else:
        blocks = jax.tree.map(lambda x: x[None], _block(Periodic(node, net, sigma), options))
        basis = Periodic(node, net, sigma).basis()
    value, error, failure, *rest = blocks
    value, error = worst(value, error)
    gamma = graded(value, error, options.is_met(value, error), failure.max())
    gamma = Estimate(gamma.value, gamma.error, gamma.code, "Floquet multipliers")
    matrix, log_scale, log_multipliers = rest
    if node.scale is not None:
        scale = jnp.tile(node.scale, matrix.shape[-1] // node.dimension)
        matrix = matrix * scale[:, None] / scale
    return Floquet(gamma, jnp.asarray(net.clock().cycle), matrix, log_scale, log_multipliers, basis)


def floquet(
    model: Model, net: Network, sigma: Any, *, tol: Any = None, solver: Any = None
) -> Floquet:
    """The monodromy matrix and multipliers, for a constant linearisation and a periodic network.

    Stuart-Landau is taken in its rotating frame, with the state (amplitude, phase). For
    derivatives, use `exponent`.

    >>> result = js.floquet(js.models.StuartLandau(), js.networks.two_group(), sigma=2.9)
    >>> result.monodromy.shape, round(float(abs(result.multipliers[0, 0])), 5)
    ((2, 2, 2), 0.42193)
    """
    warn_if_float32()
    check_model(model)
    check_network(net)
    model, net = gate_moved(model, net)
    net = without_delay(net, "so no finite monodromy matrix. Use exponent.")
    node, _, options, _ = pose(model, net, Options.checked(tol, solver))
    if not isinstance(node, Constant) or node.common is not None or not net.clock().periodic:
        raise ValueError(
            "Floquet theory needs a periodic network and a node whose linearisation is constant "
            "(Stuart-Landau, or an equilibrium). Use exponent, which works for every case."
        )
    if model.discrete:
        check_whole_steps(net)
    modes = net.modes()
    if modes is None and node.dimension * (net.n - 1) > LARGEST_MONODROMY:
        raise ValueError(
            f"The monodromy matrix would have {node.dimension * (net.n - 1):,} rows, and the limit "
            f"is {LARGEST_MONODROMY:,}. Use exponent, which needs no such matrix."
        )
    if Periodic(node, net, sigma).is_sparse:  # whose matrix would come in another basis
        net = dataclasses.replace(net, active=net.n)  # type: ignore[call-arg]
    inputs = node, net if modes is None else modes, number("sigma", sigma), options
    if is_traced(inputs):
        return _floquet(*inputs)
    return jax.device_put(
        attended("Computing the monodromy", lambda inputs: _floquet(*inputs), inputs)
    )
