"""The sixth-order Magnus method for y′ = B(t) y, as a diffrax solver.

It samples B at the three Gauss nodes of a step and exponentiates a combination of them and their
commutators (Blanes, Casas, Oteo and Ros, Phys. Rep. 470, 151, 2009), so it is exact wherever B is
constant. The state is a matrix of solutions.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp

from .._types import Array
from .loops import barrier
from .matrices import exponential, matmul
from .planar import Planar, Traceless, combination, cosh_sinhc


class _Linear(diffrax.AbstractTerm):
    def contr(self, t0: Any, t1: Any, **kwargs: Any) -> Any:
        return t1 - t0

    def prod(self, vf: Any, control: Any) -> Any:
        return jax.tree.map(lambda x: control * x, vf)


class MatrixTerm(_Linear):
    """B(t) = matrix(t), of any size."""

    matrix: Callable[[Array], Array]

    def vf(self, t: Any, y: Array, args: Any) -> Array:
        return matmul(self.matrix(t), y)


class PencilTerm(_Linear):
    """B(t) = base + wave(t)·direction, for traceless 2×2 matrices.

    The commutators are then fixed, and a step is a polynomial in the entries. In place of the
    exponential it has a series of order 11, so the step times the eigenvalues of B must be small.
    """

    base: Traceless
    direction: Traceless
    wave: Callable[[Array], Array]

    def vf(self, t: Any, y: Planar, args: Any) -> Planar:
        p, b, c = combination((1, self.base), (self.wave(t), self.direction))
        return Planar(p, b, c, -p) @ y


def _moments(function: Callable[[Array], Array], t0: Any, h: Any) -> tuple[Array, Array, Array]:
    """The value, slope and curvature over a step, as the first three terms of a Taylor series."""
    offset = math.sqrt(0.15)
    left, middle, right = (function(t0 + c * h) for c in (0.5 - offset, 0.5, 0.5 + offset))
    return middle, (right - left) / (2 * offset), (right - 2 * middle + left) * (10 / 3)


def _matrix_step(term: MatrixTerm, t0: Any, h: Any) -> Array:
    def commutator(x: Array, y: Array) -> Array:
        return matmul(x, y) - matmul(y, x)

    a1, a2, a3 = (h * moment for moment in _moments(term.matrix, t0, h))
    first = commutator(a1, a2)
    second = commutator(a1, 2 * a3 + first) / 60
    step = exponential(a1 + a3 / 12 + commutator(first - 20 * a1 - a3, a2 - second) / 240)
    return step.matrix * jnp.exp(step.log)


def _pencil_step(term: PencilTerm, fixed: Any, t0: Any, h: Any) -> Planar:
    bracket, with_base, with_direction, (bb, bd, dd) = fixed
    u, v, w = _moments(term.wave, t0, h)
    # Three brackets deep, [B, [B, X]] = 4 B² X for X = `bracket`, and B² is a scalar.
    deep = h**4 * v / 180
    exponent = combination(
        (h, term.base),
        (h * (u + w / 12), term.direction),
        (deep * bb + 2 * deep * u * bd + deep * u * u * dd - h * h * v / 12, bracket),
        (h**3 * w / 360, with_base),
        (h**3 * (u * w / 360 - v * v / 240), with_direction),
    )
    # Without the barriers XLA repeats all of this work for each of the four entries.
    exponent = barrier(exponent)
    return exponent.combined(*barrier(cosh_sinhc(exponent.square(), terms=6)))


class Magnus(diffrax.AbstractSolver):
    """Solves a `MatrixTerm` or a `PencilTerm` with fixed steps."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Any] = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 6

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        term = getattr(terms, "term", terms)  # `diffeqsolve` wraps the term that it is given
        if isinstance(term, MatrixTerm):
            return None
        base, direction = term.base, term.direction
        bracket = base.commutator(direction)
        products = base.square(), base.dot(direction), direction.square()
        return bracket, base.commutator(bracket), direction.commutator(bracket), products

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[Any, None, Any, Any, Any]:
        term = getattr(terms, "term", terms)
        if isinstance(term, MatrixTerm):
            y1 = matmul(_matrix_step(term, t0, t1 - t0), y0)
        else:
            y1 = _pencil_step(term, solver_state, t0, t1 - t0) @ y0
        return y1, None, {"y0": y0, "y1": y1}, solver_state, diffrax.RESULTS.successful

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)
