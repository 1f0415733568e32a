"""2×2 matrices held as separate entries, so that under `vmap` the batch is the vector axis."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp

from .._types import Array
from . import elementary
from .loops import barrier


class Planar(NamedTuple):
    """The matrix [[a, b], [c, d]]."""

    a: Array
    b: Array
    c: Array
    d: Array

    @staticmethod
    def of(matrix: Array) -> "Planar":
        return Planar(matrix[0, 0], matrix[0, 1], matrix[1, 0], matrix[1, 1])

    def __matmul__(self, other: "Planar") -> "Planar":
        a, b, c, d = self
        e, f, g, h = other
        return Planar(a * e + b * g, a * f + b * h, c * e + d * g, c * f + d * h)

    def dense(self) -> Array:
        return jnp.array([[self.a, self.b], [self.c, self.d]])

    def split(self) -> tuple[Array, "Traceless"]:
        """Half the trace, and the rest."""
        return (self.a + self.d) / 2, Traceless((self.a - self.d) / 2, self.b, self.c)


class Traceless(NamedTuple):
    """The matrix [[p, b], [c, −p]]. Its square is a multiple of the identity."""

    p: Array
    b: Array
    c: Array

    def dot(self, other: "Traceless") -> Array:
        """Half the trace of the product."""
        return self.p * other.p + (self.b * other.c + self.c * other.b) / 2

    def square(self) -> Array:
        """The square of either eigenvalue."""
        return self.p * self.p + self.b * self.c

    def commutator(self, other: "Traceless") -> "Traceless":
        (p, b, c), (q, e, f) = self, other
        return Traceless(b * f - c * e, 2 * (p * e - b * q), 2 * (c * q - p * f))

    def combined(self, even: Array, odd: Array) -> Planar:
        """even·I + odd·self."""
        return Planar(even + odd * self.p, odd * self.b, odd * self.c, even - odd * self.p)


def combination(*terms: tuple[Any, Traceless]) -> Traceless:
    """The sum of coefficient × matrix."""
    return Traceless._make(sum(k * matrix[i] for k, matrix in terms) for i in range(3))


def can_reverse(first: Traceless, second: Traceless) -> Array:
    """Whether `in_reverse` is right to a few roundings. It is not if the two all but share an
    eigenvector."""
    axis = first.commutator(second)
    a, b, c = (jnp.abs(m.p) + jnp.abs(m.b) + jnp.abs(m.c) for m in (first, second, axis))
    return a * b * c <= 32 * jnp.abs(axis.square())


def in_reverse(product: Planar, first: Traceless, second: Traceless) -> Planar:
    """A product of functions of two matrices, with its factors in the opposite order. That only
    turns round the part along their commutator."""
    axis, (mean, rest) = first.commutator(second), product.split()
    size = axis.square()
    turn = barrier(-2 * rest.dot(axis) / jnp.where(size == 0, 1, size))
    return combination((1, rest), (turn, axis)).combined(mean, jnp.ones(()))


def cosh_sinhc(z: Array, terms: int = 9) -> tuple[Array, Array]:
    """cosh √z and sinh √z / √z by their series, which nine terms make exact for |z| ≤ 1."""

    def series(offset: int) -> Array:
        return elementary.polynomial([1 / math.factorial(2 * k + offset) for k in range(terms)], z)

    return series(0), series(1)


def exponential(matrix: Traceless) -> tuple[Planar, Array]:
    """`(E, log)` with exp(matrix) = E·exp(log), in closed form and for any norm."""
    z = matrix.square()
    small, real = jnp.abs(z) <= 1, z > 1
    root = jnp.sqrt(jnp.where(small, 1, jnp.abs(z)))
    decay = jnp.exp(-2 * root)
    even, odd = cosh_sinhc(jnp.where(small, z, 0))
    even = jnp.where(small, even, jnp.where(real, (1 + decay) / 2, jnp.cos(root)))
    odd = jnp.where(small, odd, jnp.where(real, (1 - decay) / 2, jnp.sin(root)) / root)
    return matrix.combined(*barrier((even, odd))), jnp.where(real, root, 0)


def log_radius(matrix: Planar, log: Array, error: Any = 0.0) -> tuple[Array, Array]:
    """The log of the spectral radius of matrix·exp(log), whose determinant must be 1, and how far
    an `error` in each entry of `matrix` can move it.

    Where the eigenvalues meet, the bound grows from first order in `error` to its square root.
    """
    mean, rest = matrix.split()
    mean, z = jnp.abs(mean), rest.square()
    blur = error * (2 * jnp.abs(rest.p) + jnp.abs(rest.b) + jnp.abs(rest.c) + 2 * error)
    # The determinant gives z a second way, which is the better one for a very skewed matrix.
    unit = barrier(elementary.exp(-log))
    rounding = 4 * jnp.finfo(unit.dtype).eps * (1 + jnp.abs(log)) * unit**2
    skewed = 16 * (mean + unit) < jnp.abs(rest.p) + jnp.abs(rest.b) + jnp.abs(rest.c)
    z = jnp.where(skewed, mean**2 - unit**2, z)
    blur = jnp.where(skewed, error * (2 * mean + error) + rounding, blur)

    def radius(mean: Array, z: Array) -> Array:
        return jnp.where(z > 0, jnp.maximum(mean + jnp.sqrt(jnp.where(z > 0, z, 1)), unit), unit)

    size = radius(mean, z)
    most, least = radius(mean + error, z + blur), radius(mean - error, z - blur)
    growth = jnp.where(z > 0, jnp.maximum(log + elementary.log(size), 0), 0)
    return growth, jnp.maximum(most - size, size - least) / least
