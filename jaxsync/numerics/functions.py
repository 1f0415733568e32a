"""Users' functions: checked once, and held so that they pass through JAX's transformations."""

import dataclasses
import hashlib
from collections.abc import Callable, Iterator
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params
from jax.tree_util import Partial

from .._checks import brief, is_traced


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


def fingerprint(function: Callable[..., Any], *inputs: Any) -> str:
    """A digest of what a function computes, constants included, for one version of JAX."""
    text = jax.jit(lambda *x: function(*x)).lower(*inputs).as_text()
    return hashlib.sha256(text.encode()).hexdigest()[:16]
