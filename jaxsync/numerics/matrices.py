"""Matrix products, exponentials and spectral radii that neither overflow nor underflow."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._checks import arrays_for
from .._types import Array
from . import planar
from .elementary import binary_unit, exp
from .loops import barrier, repeat, select
from .planar import Planar, Traceless


def epsilon() -> float:
    """The spacing of floats at 1, in the precision that JAX is using."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def _scatter(index: Any) -> Array:
    """Whole numbers spread evenly over [0, 1), in no simple order."""
    multiple = index * 0.6180339887498949
    return multiple - jnp.floor(multiple)


def matmul(left: Any, right: Any) -> Any:
    """`left @ right`, on the first two axes. Tiny arrays are quicker inline than in a library."""
    if isinstance(left, Planar):
        return left @ right
    if left.shape[1] > 4:
        return jnp.einsum("ij...,jk...->ik...", left, right)
    return sum(left[:, k, None] * right[None, k] for k in range(left.shape[1]))


def times_columns(matrix: Array, x: Array) -> Array:
    """`matrix @ x` for a small matrix. A few columns are summed inline, which can join a kernel."""
    if x.shape[1] > 4:
        return matrix @ x
    return jnp.stack([(matrix * column).sum(1) for column in x.T], 1)


def jacobian(function: Callable[[Array], Array], x: Array) -> Array:
    """A small one is built column by column, which leaves XLA nothing to transpose."""
    if len(x) > 4:
        return jax.jacfwd(function)(x)
    linear = jax.linearize(function, x)[1]
    return jnp.stack([linear(column) for column in np.eye(len(x), dtype=x.dtype)], 1)


def largest(matrix: Any) -> Array:
    """The largest magnitude of an entry; of each matrix, if several lie on a third axis."""
    sizes = (jnp.abs(x).max((0, 1)[: jnp.ndim(x)]) for x in jax.tree.leaves(matrix))
    return functools.reduce(jnp.maximum, sizes)


def norm(matrix: Any) -> Array:
    """An upper bound on the 2-norm, which is the same for the transpose."""
    size = abs(matrix)
    return arrays_for(size).maximum(size.sum(0).max(), size.sum(1).max())


def balancing(matrix: np.ndarray) -> np.ndarray | None:
    """Units for the variables, in powers of 2, that bring a known matrix's entries closer together;
    or None, if its largest entry is not far above the rates that it stands for anyway."""
    size, scale = np.abs(matrix), np.ones(len(matrix))
    rate = np.sqrt(size * size.T).max()
    if not size.max() > 300 * rate > 0:
        return None
    for _ in range(20):
        for i in range(len(size)):
            outward, inward = (
                (size[:, i] / scale).max() * scale[i],
                (size[i] * scale).max() / scale[i],
            )
            scale[i] *= 2 ** np.round(np.log2((inward + rate) / (outward + rate)) / 2)
    return scale


class Scaled(NamedTuple):
    """`matrix · exp(log)`, where `matrix` is an array or a `Planar`."""

    matrix: Any
    log: Array

    @staticmethod
    def of(matrix: Any, log: Any = 0.0) -> "Scaled":
        """Move the size of `matrix` into the logarithm."""
        size = lax.stop_gradient(largest(matrix))
        inverse = 1 / jnp.where(size > 0, size, 1)
        return Scaled(jax.tree.map(lambda x: x * inverse, matrix), log + jnp.log(size))

    def halved(self) -> "Scaled":
        """As `of`, to within a factor of 2, and far quicker. The matrix must not be 0."""
        factor, log = barrier(binary_unit(lax.stop_gradient(largest(self.matrix))))
        return Scaled(jax.tree.map(lambda x: x * factor, self.matrix), self.log + log)

    @staticmethod
    def identity(size: int, *, split: bool = False) -> "Scaled":
        return Scaled(Planar.of(jnp.eye(2)) if split else jnp.eye(size), jnp.zeros(()))

    def __matmul__(self, other: "Scaled") -> "Scaled":
        return Scaled.of(matmul(self.matrix, other.matrix), self.log + other.log)

    def dense(self) -> Array:
        return self.matrix.dense() if isinstance(self.matrix, Planar) else self.matrix

    def shaken(self, amount: Any, salt: Any) -> "Scaled":
        """Each entry moved by about `amount`, to find out how much rounding matters."""
        sign = amount * (2 * _scatter(salt) - 1.2)
        if isinstance(self.matrix, Planar):  # one pattern of so few entries could miss every time
            sign = amount
            pattern: Any = Planar(*(2 * _scatter(k * (salt + k)) - 1 for k in (1, 3, 7, 12)))
        else:
            index = jnp.arange(self.matrix.size, dtype=float).reshape(self.matrix.shape)
            index -= 1009 * jnp.floor((index + 0.5) / 1009)  # since % takes one number at a time
            pattern = 2 * _scatter((index + 1) ** 2) - 1
        return Scaled(jax.tree.map(lambda x, r: x + sign * r, self.matrix, pattern), self.log)


def _matrix_function(function: Callable[[Array, Any], Scaled]) -> Callable[[Array, Any], Scaled]:
    """Give a power series in a matrix a reverse-mode rule that stores nothing.

    The adjoint of its derivative at X is its derivative at Xᵀ, which forward mode provides.
    """
    wrapped = jax.custom_vjp(function)

    def backward(inputs: tuple[Array, Any], cotangent: Scaled) -> tuple[Array, None]:
        matrix, setting = inputs
        _, slope = jax.jvp(lambda x: function(x, setting).matrix, (matrix.T,), (cotangent.matrix,))
        return slope, None

    wrapped.defvjp(lambda *inputs: (function(*inputs), inputs), backward)
    return wrapped


@_matrix_function
def _dense_exponential(matrix: Array, reach: Any) -> Scaled:
    size = lax.stop_gradient(norm(matrix))
    halvings = jnp.clip(jnp.ceil(jnp.log2(jnp.nan_to_num(size / reach))), 0, 100).astype(int)
    x = matrix * jnp.ldexp(1.0, -halvings)
    x2 = matmul(x, x)
    x3, x4 = matmul(x2, x), matmul(x2, x2)
    total = x4 / math.factorial(12)
    for start in (8, 4, 0):
        for k, term in enumerate((jnp.eye(len(x)), x, x2, x3)):
            total = total + term / math.factorial(start + k)
        total = matmul(total, x4) if start else total
    return repeat(
        eqxi.unvmap_max(halvings), lambda i, e: select(i < halvings, e @ e, e), Scaled.of(total)
    )


def exponential(matrix: Any, reach: float = 1 / 3) -> Scaled:
    """exp(matrix). An array is halved until its norm is within `reach` of a Taylor series of
    degree 12, which at the default is exact to rounding, and the result is squared back."""
    if isinstance(matrix, Traceless):
        return Scaled(*planar.exponential(matrix))
    return _dense_exponential(matrix, reach)


@_matrix_function
def power(matrix: Array, count: Array) -> Scaled:
    """`matrix` to the power of a whole number held in a float, by repeated squaring."""

    def step(bit: Array, pair: tuple[Scaled, Scaled]) -> tuple[Scaled, Scaled]:
        result, base = pair
        odd = jnp.floor(jnp.ldexp(count, -bit)) % 2 == 1
        return select(odd, base @ result, result), base @ base

    bits = eqxi.unvmap_max(jnp.frexp(count)[1])
    return repeat(bits, step, (Scaled.identity(len(matrix)), Scaled.of(matrix)))[0]


def propagator(generator: Array, duration: Array, discrete: bool) -> tuple[Scaled, Array]:
    """Over a time in which nothing changes; and about how many roundings that amounts to."""
    if discrete:
        count = lax.stop_gradient(duration)
        return power(generator, count), 1 + count
    return exponential(generator * duration), 1 + lax.stop_gradient(norm(generator) * duration)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def leading_eigenvalue(matrix: Array, measure: Callable[[Array], Array]) -> Array:
    """The eigenvalue with the largest `measure`. Its derivative needs only its own eigenvectors,
    so it stays finite when the others are repeated or defective."""
    # LAPACK may not return on entries that are not finite.
    values = jnp.linalg.eigvals(jnp.nan_to_num(matrix, posinf=0, neginf=0))
    return jnp.where(jnp.isfinite(matrix).all(), values[jnp.argmax(measure(values))], jnp.nan)


@leading_eigenvalue.defjvp
def _(measure: Callable[[Array], Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    (matrix,), (change,) = primals, tangents
    value = leading_eigenvalue(matrix, measure)
    nearby = value + 64 * epsilon() * (largest(matrix) + epsilon()) * (1 + 1j)
    factors = jax.scipy.linalg.lu_factor(matrix - nearby * jnp.eye(len(matrix)))

    def inverse_iteration(vector: Array, transpose: int) -> Array:
        for _ in range(2):
            vector = jax.scipy.linalg.lu_solve(factors, vector, trans=transpose)
            vector = vector / jnp.abs(vector).max()
        return vector

    right = inverse_iteration(jnp.cos(jnp.arange(len(matrix)) ** 2 + 0.5) + 0j, 0)
    left = inverse_iteration(right.conj(), 1)
    return value, (left[:, None] * right[None] / (left @ right) * change).sum()


def log_radius(product: Scaled) -> Array:
    """The log of the spectral radius. A `Planar` product must have determinant 1."""
    if isinstance(product.matrix, Planar):
        return planar.log_radius(*product)[0]
    return product.log + jnp.log(jnp.abs(leading_eigenvalue(product.matrix, jnp.abs)))


def distance(product: Scaled, twin: Scaled) -> Array:
    """The largest difference between the entries of two matrices, on the scale of the first."""
    ratio = barrier(exp(jnp.minimum(twin.log - product.log, 30)))
    return largest(jax.tree.map(lambda x, y: x - ratio * y, product.matrix, twin.matrix))
