"""The arithmetic in one point of the Floquet sweep, against what the CPU could do."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxprs_in_params

import jaxsync as js
from jaxsync.analysis.problem import pose
from jaxsync.numerics.magnus import pencil_step
from jaxsync.numerics.planar import Planar, Traceless
from jaxsync.solvers.estimate import Options
from jaxsync.solvers.floquet import magnus_steps, refine
from jaxsync.variational.periodic import Periodic

from ..harness.machine import CORES, cpu_info, vector_unit
from ..harness.timing import seconds

_ARITHMETIC = ("add", "sub", "mul", "div", "integer_pow", "square")
_BATCH = 7


def _batched_operations(jaxpr: Any) -> int:
    own = sum(
        equation.primitive.name in _ARITHMETIC and equation.outvars[0].aval.shape == (_BATCH,)
        for equation in jaxpr.eqns
    )
    inner = (j for equation in jaxpr.eqns for j in jaxprs_in_params(equation.params))
    return own + sum(map(_batched_operations, inner))


def per_step() -> int:
    """The operations of one Magnus step, without those that a whole batch shares."""

    def count(steps: int) -> int:
        def run(base: Any, direction: Any, y: Any, t: Any) -> Any:
            step = pencil_step(base, direction, jnp.sin)(t * jnp.ones(1), t)
            return [step(0) @ y for _ in range(steps)]

        entry = jnp.ones(_BATCH)
        matrix, y = Traceless(*[entry] * 3), Planar(*[entry] * 4)
        traced = jax.make_jaxpr(jax.vmap(run, (0, 0, 0, None)))(matrix, matrix, y, 0.1)
        return _batched_operations(traced.jaxpr)

    return count(2) - count(1)


def mean_steps(points: np.ndarray) -> float:
    """The steps that a point needs on its own, over all the runs that its error estimate takes."""
    model, options = js.models.StuartLandau(), Options()

    def steps(point: Any) -> Any:
        omega, activity, sigma = point
        problem = pose(model, js.networks.two_group(11, activity, omega), options)
        system = Periodic(problem.state, problem.net.single(0), sigma)
        pairs = (refine(system, options, any_phase=True)[1].level + 1) // 2
        return jnp.ceil(magnus_steps(system, options) / 2) * 3 * (2**pairs - 1)  # of half a period

    return float(jax.lax.map(steps, points.T).mean())


def peak() -> tuple[float, str]:
    """Operations per second, and their source. A CPU may run above its nominal clock."""
    matrix = np.ones((1500, 1500))
    product = 2 * len(matrix) ** 3 / min(seconds(lambda: matrix @ matrix) for _ in range(5))
    lanes, clock = vector_unit()[1], float(cpu_info("cpu MHz") or 0) * 1e6
    nominal = CORES * clock * lanes * 4
    formula = f"{CORES} cores × {clock / 1e9:.2f} GHz × {lanes} lanes × 2 fused multiply-adds"
    return max((product, "measured on a matrix product"), (nominal, formula))


def efficiency(points: np.ndarray, seconds_per_point: float) -> str:
    steps, operations, (most, source) = mean_steps(points), per_step(), peak()
    rate = steps * operations / seconds_per_point
    return (
        f"A point takes jaxsync {seconds_per_point * 1e6:.2f} µs and needs {steps:.0f} Magnus "
        f"steps of {operations} operations, {steps * operations:,.0f} in all, not counting set-up "
        f"or steps spent waiting for its batch. That is {rate / 1e9:.1f} GFLOP/s, or "
        f"{rate / most:.0%} of this CPU's peak of {most / 1e9:.0f} GFLOP/s ({source})."
    )
