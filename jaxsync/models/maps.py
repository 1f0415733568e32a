"""The catalogue's nodes in discrete time."""

from typing import Any

import jax.numpy as jnp

from .._types import Array
from ..numerics.recording import original
from .flows import Named, named
from .model import Map


def _intensity(x: Array) -> Array:
    return jnp.sin(x + jnp.pi / 4) ** 2


def _optoelectronic(t: Array, x: Array, p: Any) -> Array:
    return p["beta"] * _intensity(x)


class Optoelectronic(Named, Map):
    """x → beta · F(x) with h = F = sin²(x + π/4), so that Λ(α) = ln|α − beta| + Γₛ."""

    def __init__(self, beta: Any = 2.8, x0: Any = (1.0,)) -> None:
        super().__init__(_optoelectronic, _intensity, x0, named(beta=beta))

    def coupling_ratio(self) -> Array:
        return 1 / self.beta


def _logistic(x: Array, p: Any) -> Array:
    return p["r"] * x * (1 - x)


def _circle(x: Array, p: Any) -> Array:
    return (x + p["shift"] - p["k"] / (2 * jnp.pi) * jnp.sin(2 * jnp.pi * x)) % 1


def _bernoulli(x: Array, p: Any) -> Array:
    return p["slope"] * x % 1


_TIMELESS = {
    rule: lambda t, x, p, rule=rule: rule(x, p) for rule in (_logistic, _circle, _bernoulli)
}


class _SelfCoupled(Named, Map):
    """A 1-D map with h = f unless another is given, so that Λ(α) = ln|1 − α| + Λ(0)."""

    def __init__(self, rule: Any, h: Any, x0: Any, **parameters: Any) -> None:
        super().__init__(_TIMELESS[rule], rule if h is None else h, x0, named(**parameters))

    def coupling_ratio(self) -> Any:
        return 1.0 if any(original(self.h) is rule for rule in _TIMELESS) else None


class Logistic(_SelfCoupled):
    """x → r x (1 − x), with h = f by default."""

    def __init__(self, r: Any = 4.0, h: Any = None, x0: Any = (0.3,)) -> None:
        super().__init__(_logistic, h, x0, r=r)


class Circle(_SelfCoupled):
    """x → x + shift − k sin(2πx) / 2π mod 1, with h = f by default."""

    def __init__(self, shift: Any = 0.3, k: Any = 5.0, h: Any = None, x0: Any = (0.3,)) -> None:
        super().__init__(_circle, h, x0, shift=shift, k=k)


class Bernoulli(_SelfCoupled):
    """x → slope · x mod 1, with h = f by default."""

    def __init__(self, slope: Any = 2.0, h: Any = None, x0: Any = (0.3,)) -> None:
        super().__init__(_bernoulli, h, x0, slope=slope)


def _henon(t: Array, state: Array, p: Any) -> Array:
    x, y = state
    return jnp.array([1 - p["a"] * x * x + y, p["b"] * x])


class Henon(Named, Map):
    """x → 1 − a x² + y, y → b x, with h = f by default."""

    def __init__(self, a: Any = 1.4, b: Any = 0.3, h: Any = None, x0: Any = (0.1, 0.1)) -> None:
        super().__init__(_henon, _henon_output if h is None else h, x0, named(a=a, b=b))


def _henon_output(state: Array, p: Any) -> Array:
    return _henon(jnp.zeros((), int), state, p)
