"""Users' functions: checked once, and held so that they pass through JAX's transformations."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr
from jax.tree_util import Partial

from .._checks import brief, is_traced

Result = TypeVar("Result")


@dataclasses.dataclass(frozen=True)
class _Keyed:
    """A function that counts as a new one, for every cache, once a global that it reads changes."""

    function: Callable[..., Any] = dataclasses.field(hash=False)
    digest: str

    def __call__(self, *inputs: Any) -> Any:
        return self.function(*inputs)


def _literals(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield from (value.val for value in equation.invars if isinstance(value, Literal))
        for inner in jaxprs_in_params(equation.params):
            yield from _literals(inner)


def _call_closure(closure: Callable[..., Any], count: int, *inputs: Any) -> Any:
    return closure(*inputs[:count])


def traceable(
    name: str,
    function: Any,
    inputs: tuple[Any, ...],
    extras: tuple[Any, ...] = (),
    shape: tuple[int, ...] | None = None,
) -> Callable[..., Any]:
    """`function` as a tree, after tracing it on `inputs` and `extras` to check its output.

    Traced values that it closes over become leaves, so that derivatives reach them.
    """
    if not callable(function):
        raise TypeError(f"{name} must be a function, but got {brief(function)}.")
    arrays, static = eqx.partition(extras, eqx.is_array)

    def call(inputs: Any, arrays: Any) -> Any:
        return jnp.asarray(function(*inputs, *eqx.combine(arrays, static)))

    try:
        jaxpr, output = jax.make_jaxpr(call, return_shape=True)(inputs, arrays)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"{name} cannot be traced by JAX. Write it with jax.numpy in place of numpy or math, "
            f"and with jnp.where in place of `if`. JAX said: {str(error).splitlines()[0]}"
        ) from error
    except (TypeError, ValueError, IndexError, KeyError, AttributeError) as error:
        shapes = ", ".join(str(jnp.shape(x)) for x in inputs)
        raise (TypeError if isinstance(error, TypeError) else ValueError)(
            f"{name} failed on inputs of shape {shapes}; check its signature and the shapes that "
            f"it expects. It raised {type(error).__name__}: {error}"
        ) from error
    if output.dtype.kind == "c":
        raise TypeError(
            f"{name} returns complex numbers; split them into real and imaginary parts."
        )
    if shape is not None and output.shape != shape and not output.size == 1 == sum(shape or (1,)):
        raise ValueError(f"{name} must return shape {shape}, but returns shape {output.shape}.")
    if isinstance(function, Partial | eqx.Module):
        return cast(Callable[..., Any], function)
    if is_traced(jaxpr.consts):
        closure = eqx.filter_closure_convert(lambda *x: call(x, arrays), *inputs)
        return Partial(lambda c, *x: _call_closure(c, len(inputs), *x), closure)
    digest = hashlib.sha256(str(jaxpr).encode())
    for constant in (*jaxpr.consts, *_literals(jaxpr.jaxpr)):
        digest.update(np.asarray(constant).tobytes())
    return Partial(_Keyed(function, digest.hexdigest()))


def original(function: Any) -> Any:
    """The user's own function, from what `traceable` made of it."""
    inner = getattr(function, "func", function)
    return inner.function if isinstance(inner, _Keyed) else inner


def compiled(function: Callable[..., Result]) -> Callable[..., Result]:
    """`jax.jit` over the arrays among the arguments, with all else static. The results must be
    arrays. A call costs a fifth of `equinox.filter_jit`'s, which matters for brief programs."""

    def call(arrays: list[Any], static: tuple[Any, ...], structure: Any) -> Result:
        leaves = [s if a is None else a for a, (s, _) in zip(arrays, static, strict=True)]
        return function(*jax.tree.unflatten(structure, leaves))

    call.__name__ = function.__name__
    jitted = jax.jit(call, static_argnums=(1, 2))

    @functools.wraps(function)
    def split(*arguments: Any) -> Result:
        leaves, structure = jax.tree.flatten(arguments)
        arrays = [x if isinstance(x, np.ndarray | np.generic | jax.Array) else None for x in leaves]
        static = (
            (x, type(x)) if a is None else (None, None) for x, a in zip(leaves, arrays, strict=True)
        )
        return jitted(arrays, tuple(static), structure)

    return split


def depends(function: Callable[[Any], Any], argument: Any) -> bool:
    """Whether the result of `function` is computed from `argument` at all."""
    jaxpr = jax.make_jaxpr(function)(argument).jaxpr
    return any(dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1])


class ByValue:
    """A key that is equal for trees of equal values."""

    def __init__(self, tree: Any) -> None:
        leaves, structure = jax.tree.flatten(tree)
        values = ((x.shape, np.asarray(x).tobytes()) if eqx.is_array(x) else x for x in leaves)
        self.tree, self.key = tree, (structure, *values, jnp.result_type(float))

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByValue) and self.key == other.key


def fingerprint(function: Callable[..., Any], *inputs: Any) -> str:
    """A digest of what a function computes, constants included, for one version of JAX."""
    text = jax.jit(lambda *x: function(*x)).lower(*inputs).as_text()
    return hashlib.sha256(text.encode()).hexdigest()[:16]
