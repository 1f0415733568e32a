"""Compiling, comparing and naming functions."""

import functools
import hashlib
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import find_top_trace
from jax.interpreters.partial_eval import dce_jaxpr

from .._checks import is_traced
from .keeping import recalled, uncommitted

Result = TypeVar("Result")

OLD_CPU_COMPILER = jax.__version_info__[:2] == (0, 10)
_COMPILER_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}  # if the CPU has it
if OLD_CPU_COMPILER:  # whose older emitters compile a third faster
    _COMPILER_OPTIONS["xla_cpu_use_fusion_emitters"] = False


def compiled(function: Callable[..., Result]) -> Callable[..., Result]:
    """`jax.jit` over the arrays among the arguments, with all else static. The results must be
    arrays. A call costs a fifth of `equinox.filter_jit`'s, which matters for brief programs."""

    def jitted(body: Callable[[Any], Result], **options: Any) -> Callable[..., Result]:
        def call(arrays: list[Any], static: tuple[Any, ...], structure: Any) -> Result:
            leaves = [s if a is None else a for a, (s, _) in zip(arrays, static, strict=True)]
            return body(jax.tree.unflatten(structure, leaves))

        call.__name__ = function.__name__
        return jax.jit(call, static_argnums=(1, 2), **options)

    nested = jitted(lambda arguments: function(*arguments))
    # Only the outermost call can choose its compiler, or do without derivatives.
    alone = jitted(functools.partial(recalled, function), compiler_options=_COMPILER_OPTIONS)

    @functools.wraps(function)
    def split(*arguments: Any) -> Result:
        leaves, structure = jax.tree.flatten(arguments)
        arrays = [x if isinstance(x, np.ndarray | np.generic | jax.Array) else None for x in leaves]
        static = (
            (x, type(x)) if a is None else (None, None) for x, a in zip(leaves, arrays, strict=True)
        )
        if type(find_top_trace(())).__name__ != "EvalTrace":
            return nested(arrays, tuple(static), structure)
        return alone(uncommitted(arrays), tuple(static), structure)

    return split


def held(tree: Any) -> Any:
    """`tree`, with no derivatives by its arrays."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _unsound(value: Any, cause: str) -> Any:
    return value


@_unsound.defjvp
def _(cause: str, primals: Any, tangents: Any) -> tuple[Any, Any]:
    warnings.warn(
        f"{cause}, and steps do not carry a gradient across a jump, so it is NaN. Smooth the jump, "
        "as with tanh(x / 1e-2) for sign(x).",
        stacklevel=2,
    )
    return primals[0], tangents[0] * np.nan


def without_gradient(tree: Any, cause: str) -> Any:
    """`tree`, whose derivatives are NaN, with a warning that names the jump."""
    moving = lambda x: is_traced(x) and eqx.is_inexact_array(x)  # noqa: E731
    return jax.tree.map(lambda x: _unsound(x, cause) if moving(x) else x, tree)


def typical(tree: Any) -> Any:
    """`tree`, with known values that are in no way special in place of the traced ones."""

    def known(x: Any) -> Any:
        if not is_traced(x):
            return x
        return (0.83 + 0.1 * np.cos(np.arange(x.size) ** 2.0)).reshape(x.shape).astype(x.dtype)

    return jax.tree.map(known, tree)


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
