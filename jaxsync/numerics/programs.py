"""Looks inside a traced function of time and state, for where it jumps and what drives it."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from .._checks import is_key
from .._types import Array

_TIME, _STATE = 1, 2
_COMPARISONS = {"lt", "le", "gt", "ge", "lt_to", "le_to"}
_ROUNDINGS = {"floor": 0.0, "convert_element_type": 0.0, "ceil": 0.0, "round": 0.5}
_SWITCHES = {*_COMPARISONS, *_ROUNDINGS, "sign", "rem", "argmax", "argmin", "atan2"}
_CORNERS = {"abs", "max", "min", "clamp", "reduce_max", "reduce_min", "sort"}
_LOOPS = {"while", "scan"}
_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "cond"}
_CONTINUOUS = {"_interp", "hypot", "sinc"}  # functions of jax.numpy that switch, but do not jump
_HARMONIC = {
    *"add sub mul neg sin cos convert_element_type broadcast_in_dim concatenate stack".split(),  # noqa: SIM905
    *"reshape squeeze slice reduce_sum dot_general square split unstack transpose".split(),  # noqa: SIM905
    *("real", "imag", "complex", "conj"),
}


def inner_programs(equation: Any) -> list[Any]:
    each = (p for v in equation.params.values() for p in (v if isinstance(v, tuple) else [v]))
    return [p for p in each if hasattr(getattr(p, "jaxpr", p), "eqns")]


class _Operation(NamedTuple):
    """`sources` says of each input whether it depends on the time, on the state, or on both."""

    equation: Any
    inputs: list[Any]
    sources: list[int]
    outputs: list[Any]


def _operations(program: Any, inputs: list[Any], sources: list[int]) -> Iterator[_Operation]:
    """All that depend on the inputs, with those inside calls and in every branch."""
    jaxpr = getattr(program, "jaxpr", program)
    origin, moving = dict(zip(jaxpr.invars, sources, strict=True)), []
    for equation in jaxpr.eqns:
        own = [0 if isinstance(v, Literal) else origin.get(v, 0) for v in equation.invars]
        if any(own):
            origin |= dict.fromkeys(equation.outvars, max(own) | min(filter(None, own)))
            moving.append((equation, own))
    wanted = [v for equation, _ in moving for v in (*equation.invars, *equation.outvars)]
    exposed = jaxpr.replace(outvars=wanted, debug_info=jaxpr.debug_info.with_unknown_names())
    values = iter(jax.core.eval_jaxpr(exposed, getattr(program, "consts", []), *inputs))
    for equation, own in moving:
        given, made = (
            [jnp.asarray(next(values)) for _ in side] for side in (own, equation.outvars)
        )
        if equation.primitive.name in _CALLS and equation.params.get("name") not in _CONTINUOUS:
            first = equation.primitive.name == "cond"
            for inner in inner_programs(equation):
                yield from _operations(inner, given[first:], own[first:])
        else:
            yield _Operation(equation, given, own, made)


def _of(function: Callable[[Array, Array], Any], t: Any, x: Array) -> Iterator[_Operation]:
    t = jnp.asarray(t).astype(float)
    return _operations(jax.make_jaxpr(function)(t, x), [t, x], [_TIME, _STATE])


def _is_real(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jnp.floating)


def _switches(equation: Any) -> bool:
    name = equation.primitive.name
    if name == "convert_element_type" and equation.params["new_dtype"].kind not in "iu":
        return False
    return name in _SWITCHES and _is_real(equation.invars[0].aval)


def _hides_switch(program: Any) -> bool:
    equations = getattr(program, "jaxpr", program).eqns
    return any(_switches(e) or any(map(_hides_switch, inner_programs(e))) for e in equations)


def _level(operation: _Operation) -> tuple[list[Array], Array]:
    """Values that pass through 0 where the operation jumps, and one that changes only there."""
    name, (a, *rest) = operation.equation.primitive.name, operation.inputs
    if name in ("argmax", "argmin"):
        axes, best = operation.equation.params["axes"], jnp.max if name == "argmax" else jnp.min
        return [a - best(a, axes, keepdims=True)], operation.outputs[0]
    if name in _COMPARISONS:
        return [a - rest[0]], operation.outputs[0]
    if name == "sign":
        return [a], a > 0
    if name == "atan2":
        return [jnp.where(rest[0] < 0, a, 1.0)], a > 0
    a = a / rest[0] if name == "rem" else a + _ROUNDINGS[name]
    whole = jnp.floor(a)
    return [a - whole, a - whole - 1], whole


def levels(function: Callable[[Array, Array], Any], t: Any, x: Array) -> tuple[Array, Array]:
    """Values that pass through 0 on each surface where `function` may jump, and the sides: values
    that change just there. A search or a loop with a whole result has a side, but no level."""
    values: list[Array] = [jnp.ones(1)]
    sides: list[Array] = [jnp.zeros(0)]
    for operation in _of(function, t, x):
        equation, name = operation.equation, operation.equation.primitive.name
        if _switches(equation):
            own, side = _level(operation)
            values, sides = values + own, [*sides, side]
        elif name in _LOOPS and any(map(_is_real, operation.outputs)):
            body = equation.params["jaxpr" if name == "scan" else "body_jaxpr"]
            if max(operation.sources) >= _STATE and _hides_switch(body):
                warnings.warn(
                    "This model compares or rounds numbers inside a JAX loop. If that makes it "
                    "jump, its exponents are wrong; write the loop in Python.",
                    stacklevel=1,
                )
        elif name not in ("eq", "ne", "is_finite", "select_n", "sort", "convert_element_type"):
            real = any(_is_real(v) for v, s in zip(*operation[1:3], strict=True) if s)
            sides += [v for v in operation.outputs if real and v.dtype.kind in "iu"]
    flat = (jnp.concatenate([jnp.ravel(v).astype(float) for v in each]) for each in (values, sides))
    return next(flat), jnp.nan_to_num(jax.lax.stop_gradient(next(flat)))


def has_corners(function: Callable[[Array, Array], Any], t: Any, x: Array) -> bool:
    """Whether the slope of `function` may jump where no level tells of it."""
    return any(
        e.params.get("name") == "_interp"
        or (e.primitive.name in _CORNERS and not jnp.iscomplexobj(given[0]))
        for e, given, *_ in _of(function, t, x)
    )


def may_be_steep(function: Callable[[Array, Array], Any], t: Any, x: Array) -> bool:
    """Whether `function` is more than sums and products of the state and its sines, between any
    jumps, and so could hide a thin layer."""
    return any(
        max(sources) >= _STATE
        and not (_is_harmonic(e, sources) or _switches(e) or e.primitive.name == "select_n")
        for e, _, sources, _ in _of(function, t, x)
    )


def _is_harmonic(equation: Any, sources: list[int]) -> bool:
    name = equation.primitive.name
    mild = name == "div" and not sources[1]
    mild |= name == "integer_pow" and 0 < equation.params["y"] <= 4
    return mild or name in _HARMONIC


def drives(function: Callable[[Array, Array], Any], t: Any, x: Array) -> Array:
    """The signals in `function` that depend on time alone, each before it is added to another.
    There are none if all are sums and products of a few sines, in which nothing can hide."""
    signals: dict[int, Any] = {}
    harmonic = True
    for equation, inputs, sources, outputs in _of(function, t, x):
        name, timed = equation.primitive.name, max(sources) == _TIME
        if timed:
            harmonic &= _is_harmonic(equation, sources)
            last = outputs
        if not timed or name in ("add", "sub", "concatenate", "stack"):
            signals |= {id(v): v for v, s in zip(inputs, sources, strict=True) if s == _TIME}
    if harmonic:
        return jnp.zeros(0)
    found = (v.ravel() for v in (*signals.values(), *last) if not is_key(v))
    return jnp.stack([(v.real * jnp.cos(jnp.arange(v.size) ** 2.0)).sum() for v in found])
