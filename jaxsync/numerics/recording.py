"""A user's function, frozen as the program that it traced when it was given."""

import contextlib
import dataclasses
import hashlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Primitive, primitives

from .._checks import brief, is_key, is_traced
from .._types import Frozen
from .programs import inner_programs

_recording = jax.make_user_context(0)
_recordings = itertools.count(1)
_PLAIN_PRIMITIVES = {
    primitive
    for name, primitive in (*vars(jax.lax).items(), *vars(primitives).items())
    if isinstance(primitive, Primitive) and not name.startswith(("custom_", "linear_"))
}


def afresh() -> Any:
    """A context in which JAX traces even what it has traced before, such as a jitted function
    whose globals have changed since."""
    return _recording(next(_recordings))


def signature(tree: Any) -> tuple[Any, list[Any]]:
    """All that a trace depends on, and the arrays that it leaves open."""
    leaves, structure = jax.tree.flatten(tree)
    kinds = (
        jax.ShapeDtypeStruct(x.shape, jax.dtypes.canonicalize_dtype(x.dtype))
        if eqx.is_array(x)
        else _Constant(x)
        for x in leaves
    )
    return (structure, *kinds), list(filter(eqx.is_array, leaves))


@dataclasses.dataclass(frozen=True)
class _Constant:
    """Any Python value, as a key."""

    value: Any = dataclasses.field(hash=False)


def _constants(program: Any) -> Iterator[np.ndarray]:
    """Every known number in a program. Its arrays are replaced by copies on the way."""
    consts = getattr(program, "consts", [])
    consts[:] = [np.array(c) if isinstance(c, np.ndarray) else c for c in consts]
    known = (c for c in consts if not is_traced(c))
    yield from (np.asarray(jax.random.key_data(c) if is_key(c) else c) for c in known)
    for equation in getattr(program, "jaxpr", program).eqns:
        yield from (np.asarray(v.val) for v in equation.invars if isinstance(v, Literal))
        for inner in inner_programs(equation):
            yield from _constants(inner)


def _has_own_rules(program: Any) -> bool:
    """Whether its derivatives, or what it computes, follow from code that it does not show."""
    return any(
        e.primitive not in _PLAIN_PRIMITIVES or any(map(_has_own_rules, inner_programs(e)))
        for e in getattr(program, "jaxpr", program).eqns
    )


def traced_on(kinds: Any, function: Callable[[Any], Any]) -> Any:
    """The program of `function` on a tree with this `signature`."""
    structure, *each = kinds

    def call(*arrays: Any) -> Any:
        given = iter(arrays)
        leaves = [k.value if isinstance(k, _Constant) else next(given) for k in each]
        return function(jax.tree.unflatten(structure, leaves))

    return jax.make_jaxpr(call)(*(k for k in each if not isinstance(k, _Constant)))


def _trace(kinds: Any) -> tuple[Any, str]:
    """The program of a function on its inputs, and a digest of it."""
    program = traced_on(kinds, lambda pair: jnp.asarray(pair[0](*pair[1])))
    digest = hashlib.sha256(str(program).encode())
    for constant in _constants(program):
        digest.update(constant.tobytes())
    return program, digest.hexdigest()


@dataclasses.dataclass(frozen=True)
class _Programs:
    """The `first` program of a function, and any others that inputs of other kinds have needed."""

    digest: str
    first: Any = dataclasses.field(compare=False)
    float64: bool = dataclasses.field(compare=False)
    known: dict[Any, Any] = dataclasses.field(compare=False)

    def get(self, kinds: Any) -> Any:
        if kinds not in self.known:
            with afresh():
                self.check()
                self.known[kinds] = _trace(kinds)[0]
        return self.known[kinds]

    def check(self) -> None:
        with jax.enable_x64(self.float64):
            if _trace(self.first)[1] != self.digest:
                raise ValueError(
                    "A function of this model or network reads a variable that has changed since "
                    "it was given, and now it must be traced again. Build the model or network "
                    "anew, or put the variable in args."
                )

    def __reduce__(self) -> Any:
        """Programs cannot be pickled, so another process traces its own."""
        with afresh():
            self.check()
        return _programs, (self.first, self.float64)


def _programs(first: Any, float64: bool) -> _Programs:
    with jax.enable_x64(float64):
        program, digest = _trace(first)
    return _Programs(digest, first, float64, {first: program})


class Recorded(Frozen):
    """Stands for a function, whatever happens later to the variables that it reads.

    If the function is a tree, its arrays remain leaves. So do the traced values that it closes
    over, which are `captured`, so that derivatives reach them.
    """

    function: Any
    captured: list[Any]
    programs: _Programs = eqx.field(static=True)

    def __call__(self, *inputs: Any) -> Any:
        kinds, arrays = signature((self.function, inputs))
        program, captured = self.programs.get(kinds), iter(self.captured)
        consts = [next(captured) if is_traced(c) else c for c in program.consts]
        return jnp.asarray(jax.core.eval_jaxpr(program.jaxpr, consts, *arrays)[0])

    def digest_in_full(self) -> str | None:
        """Of all that it has computed; None if it has several programs, or rules of its own."""
        program, *others = self.programs.known.values()
        return None if others or self.captured or _has_own_rules(program) else self.programs.digest

    def __getattr__(self, name: str) -> Any:
        """The fields of a function that is a module."""
        if name.startswith("__") or "function" not in self.__dict__:
            raise AttributeError(name)
        return getattr(self.function, name)


@dataclasses.dataclass(frozen=True)
class _Plain(_Constant):
    """A function that is not a tree."""

    def __hash__(self) -> int:
        return 0

    def __call__(self, *inputs: Any) -> Any:
        return self.value(*inputs)


def recorded(
    name: str,
    function: Any,
    inputs: tuple[Any, ...],
    extras: tuple[Any, ...] = (),
    shape: tuple[int, ...] | None = None,
    hint: str = "",
    may_be_complex: bool = False,
) -> Recorded:
    """`function`, traced on `inputs` and `extras`, with its output checked. A failure
    gets the `hint`."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, but got {brief(function)}.")
    if not isinstance(function, Recorded | jax.tree_util.Partial | eqx.Module):
        function = jax.tree_util.Partial(_Plain(function))
    function = jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, function)
    kinds = signature((function, (*inputs, *extras)))[0]
    with _explained(name, inputs, hint):
        programs = _programs(kinds, jnp.result_type(float).itemsize == 8)
    program = programs.get(kinds)
    (output,) = program.out_avals
    if output.dtype.kind == "c" and not (may_be_complex or any(map(np.iscomplexobj, inputs))):
        raise TypeError(f"{name} returns complex numbers. That needs a complex state, x0.")
    if shape is not None and output.shape != shape and not output.size == 1 == sum(shape or (1,)):
        raise ValueError(f"{name} must return shape {shape}, but returns shape {output.shape}.")
    return Recorded(function, list(filter(is_traced, program.consts)), programs)


@contextlib.contextmanager
def _explained(name: str, inputs: tuple[Any, ...], hint: str) -> Iterator[None]:
    try:
        yield
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"{name} cannot be traced by JAX. Write it with jax.numpy in place of numpy or math, "
            f"and with jnp.where in place of `if`. JAX said: {str(error).splitlines()[0]}"
        ) from error
    except (TypeError, ValueError, IndexError, KeyError, AttributeError) as error:
        shapes = ", ".join(str(jnp.shape(x)) for x in inputs)
        raise (TypeError if isinstance(error, TypeError) else ValueError)(
            f"{name} failed on inputs of shape {shapes}; check its signature and the shapes that "
            f"it expects.{hint} It raised {type(error).__name__}: {error}"
        ) from error


def original(function: Any) -> Any:
    """The user's own function, from what `recorded` made of it."""
    function = function.function if isinstance(function, Recorded) else function
    inner = getattr(function, "func", function)
    return inner.value if isinstance(inner, _Plain) else inner
