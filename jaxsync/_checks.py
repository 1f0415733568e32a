"""Argument checks. Known values become read-only NumPy arrays; traced values pass through."""

import contextlib
import difflib
import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer


def is_traced(tree: Any) -> bool:
    """Whether any leaf is unknown because a caller's `jit`, `vmap` or `grad` is tracing it."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def arrays_for(*trees: Any) -> Any:
    """`jax.numpy` if anything is traced, and otherwise NumPy, which keeps known values known."""
    return jnp if is_traced(trees) else np


def on_host(value: Any) -> Any:
    """As an array; in NumPy if it is known, so that arithmetic on it compiles nothing."""
    return arrays_for(value).asarray(value)


def eagerly(*trees: Any) -> Any:
    """A context in which JAX computes at once, even under a caller's `jit`, if these are known."""
    return contextlib.nullcontext() if is_traced(trees) else jax.core.eval_context()


def check_known(what: str, *trees: Any, cure: str = "call it outside jit, vmap and grad") -> None:
    if is_traced(trees):
        raise TypeError(f"{what} needs known values, not traced ones; {cure}.")


def numbers(name: str, value: Any, *, allow_complex: bool = False) -> Any:
    """`value` as an array of finite floats."""
    traced = is_traced(value)
    try:
        array: Any = jnp.asarray(value) if traced else np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} is ragged; give rows of equal length.") from None
    if array.dtype.kind not in "biuf" + "c" * allow_complex:
        kind = "numbers" if allow_complex else "real numbers"
        raise TypeError(f"{name} must hold {kind}, but got {brief(value)}.")
    array = array.astype(complex if array.dtype.kind == "c" else float)
    if traced:
        return array
    bad = ~np.isfinite(array)
    if bad.any():
        where = f" at index {tuple(np.argwhere(bad)[0].tolist())}" if array.ndim else ""
        raise ValueError(f"{name} must be finite, but got {array[bad].flat[0]}{where}.")
    array.flags.writeable = False
    return array


def number(
    name: str, value: Any, *, at_least: float | None = None, above: float | None = None
) -> Any:
    """`value` as one finite float, within the given limit."""
    array = numbers(name, value)
    if array.ndim:
        raise ValueError(
            f"{name} must be one number, but got shape {array.shape}. "
            "To run over many values, use jaxsync.sweep."
        )
    if not is_traced(array):
        if at_least is not None and array < at_least:
            raise ValueError(f"{name} must be at least {at_least:g}, but got {array:g}.")
        if above is not None and array <= above:
            raise ValueError(f"{name} must be greater than {above:g}, but got {array:g}.")
    return array


def whole(name: str, value: Any, *, at_least: int = 0, at_most: int | None = None) -> int:
    """`value` as a Python integer, within the given limits."""
    if is_traced(value):
        raise TypeError(f"{name} sets an array's size, so it cannot be traced; make it static.")
    known = value if isinstance(value, int) else number(name, value)
    if known != int(known):
        raise ValueError(f"{name} must be a whole number, but got {known:g}.")
    if known < at_least or (at_most is not None and known > at_most):
        limit = f"at least {at_least}" if at_most is None else f"from {at_least} to {at_most}"
        raise ValueError(f"{name} must be {limit}, but got {int(known)}.")
    return int(known)


def check_memory(size: float, what: str, cure: str) -> None:
    """Refuses work that would take more bytes than the machine, or this job's share of it, has."""
    limits = [np.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    if size > min(limits):
        raise ValueError(
            f"{what} would take about {size / 1e9:,.0f} GB of memory, and there are "
            f"{min(limits) / 1e9:,.0f}. {cure}"
        )


def is_key(value: Any) -> bool:
    """Whether this is a JAX key of either kind, or an array of the new kind."""
    if not isinstance(value, jax.Array):
        return False
    raw = value.dtype == np.uint32 and value.shape == (2,)
    return raw or jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def seed_of(value: Any) -> Any:
    """A whole number or a JAX key as an integer array, so that a new one compiles nothing.
    The key made from a number gives that number."""
    if is_key(value):
        with eagerly(value):
            words = on_host(jax.random.key_data(value))
        if words.ndim > 1:
            raise ValueError(f"seed must be one key, but there are {len(words)}.")
        return on_host((words[:-1] * np.uint32(2654435761)).sum(dtype=np.uint32) ^ words[-1])
    if is_traced(value):
        return jnp.asarray(value).astype(jnp.uint32)
    return np.asarray(whole("seed", value, at_most=2**32 - 1), np.uint32)


def one_of(what: str, name: Any, known: Iterable[str]) -> str:
    """`name` if it is known; otherwise an error that suggests the nearest known name."""
    known = list(known)
    if isinstance(name, str) and name in known:
        return name
    near = difflib.get_close_matches(str(name), known, n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    raise ValueError(f"Unknown {what} {name!r}.{hint} Choose from: {', '.join(known) or 'none'}.")


def brief(value: Any) -> str:
    """A value's repr, short enough for a message."""
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else f"a {type(value).__name__}"


def warn_if_float32() -> None:
    """Called by each entry point."""
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        warnings.warn(
            "JAX is running in float32, so results have about 7 digits at best and tight "
            "tolerances will not be met. Unset JAX_ENABLE_X64, or set it to 1, for float64.",
            stacklevel=3,
        )
