"""Keeps traced programs on disk, so that a later process need not trace them again.

A program is found by all that its trace can depend on. Whatever cannot be told in full, such as a
closure, a class of the user's or a custom derivative, is traced each time. A file holds StableHLO
and JSON; its folder must be one that no other user can write to.
"""

import contextlib
import dataclasses
import functools
import hashlib
import importlib
import inspect
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._checks import is_key
from .._files import atomic
from .recording import Recorded

_PACKAGE = __name__.partition(".")[0]
_SEQUENCES = {"tuple": tuple, "list": list}
folder: Path | None = None  # nothing is kept unless this is set


class _Opaque(Exception):
    """A value whose effect on a trace is not known from its description."""


def _name(thing: Any) -> str:
    if not (thing.__module__ or "").startswith(f"{_PACKAGE}.") or "<locals>" in thing.__qualname__:
        raise _Opaque
    return f"{thing.__module__}:{thing.__qualname__}"


def _described(value: Any, array: Callable[[Any], Any]) -> Any:
    """As JSON, with `array(x)` in place of each array."""

    def each(values: Any) -> list[Any]:
        return [_described(x, array) for x in values]

    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if eqx.is_array(value):
        return ["array", array(value)]
    if kind in _SEQUENCES.values():
        return [kind.__name__, each(value)]
    if kind in (dict, frozenset):
        return [kind.__name__, each(value.items() if kind is dict else sorted(value))]
    if kind is Recorded and (digest := value.digest_in_full()) is not None:
        return ["program", digest, each(jax.tree.leaves(value.function))]
    if kind is jax.tree_util.Partial:
        return ["partial", each([value.func, value.args, value.keywords])]
    if inspect.isfunction(value) and not (value.__closure__ or value.__defaults__):
        return [_name(value), value.__code__.co_firstlineno]
    if isinstance(value, tuple):
        return [_name(kind), each(value)]
    if dataclasses.is_dataclass(value):
        fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}
        return [_name(kind), dict(zip(fields, each(fields.values()), strict=True))]
    raise _Opaque


def _restored(description: Any, arrays: Any) -> Any:
    """The reverse of `_described`, for sequences and our own records of numbered arrays."""
    if not isinstance(description, list):
        return description
    name, parts = description
    if name == "array":
        return arrays[parts]
    if name in _SEQUENCES:
        return _SEQUENCES[name](_restored(part, arrays) for part in parts)
    if not name.startswith(f"{_PACKAGE}."):
        raise _Opaque
    module, _, title = name.partition(":")
    kind: Any = getattr(importlib.import_module(module), title)
    if isinstance(parts, list):
        return kind._make(_restored(part, arrays) for part in parts)
    record = object.__new__(kind)
    record.__dict__.update({field: _restored(part, arrays) for field, part in parts.items()})
    return record


@functools.cache
def _sources() -> str:
    """Changes with any edit of the package, or of the libraries that trace it."""
    stats = (file.stat() for file in sorted(Path(__file__).parents[1].rglob("*.py")))
    versions = jax.__version__, eqx.__version__, np.__version__
    return repr((__file__, versions, [(s.st_size, s.st_mtime_ns, s.st_ctime_ns) for s in stats]))


def _key(function: Callable[..., Any], arguments: Any) -> str:
    settings = {k: v for k, v in jax.config.values.items() if "log" not in k and "cache" not in k}
    inputs = _described((function, arguments), lambda x: repr(jax.typeof(x)))
    return hashlib.sha256(json.dumps([_sources(), repr(settings), inputs]).encode()).hexdigest()


def _traced(function: Callable[..., Any], arguments: Any) -> bytes:
    """A line that describes the results, and then the program."""
    (arrays, rest), results = eqx.partition(arguments, eqx.is_array), []
    leaves, structure = jax.tree.flatten(arrays)

    def flat(*leaves: Any) -> list[Any]:
        found, outputs = function(*eqx.combine(jax.tree.unflatten(structure, leaves), rest)), []
        found = jax.tree.map(jax.numpy.asarray, found)
        results.append(_described(found, lambda x: outputs.append(x) or len(outputs) - 1))  # type: ignore[func-returns-value]
        return outputs

    flat.__name__ = function.__name__
    program = jax.export.export(jax.jit(flat))(*map(jax.typeof, leaves))
    return json.dumps(results[0]).encode() + b"\n" + bytes(program.serialize())


def _seal(key: str, contents: bytes) -> bytes:
    return hashlib.sha256(key.encode() + contents).digest()


def _contents(place: Path, function: Callable[..., Any], arguments: Any) -> bytes:
    key = _key(function, arguments)
    path = place / f"traced-{key}-cache"
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:32] == _seal(key, stored[32:]):
            return stored[32:]
    contents = _traced(function, arguments)
    _key(function, arguments)  # which fails if a user's function has had to be traced again
    with contextlib.suppress(OSError), atomic(path) as temporary:
        temporary.write_bytes(_seal(key, contents) + contents)
    return contents


def _is_keeping() -> bool:
    return folder is not None and jax.default_backend() == "cpu"


def uncommitted(arrays: list[Any]) -> list[Any]:
    """A kept program's results are committed to their device, and `jit` would compile anew for each
    mix of those and other arrays."""
    if not _is_keeping():
        return arrays
    return [
        np.asarray(x) if isinstance(x, jax.Array) and not is_key(x) and x.committed else x
        for x in arrays
    ]


def recalled(function: Callable[..., Any], arguments: Any) -> Any:
    """`function(*arguments)` under `jit`, from the folder if it can be. It has no derivatives."""
    if folder is not None and _is_keeping():
        # JAX refuses to export calls to the host and to some libraries.
        with contextlib.suppress(_Opaque, NotImplementedError, ValueError):
            results, _, program = _contents(folder, function, arguments).partition(b"\n")
            arrays = filter(eqx.is_array, jax.tree.leaves(arguments))
            outputs = jax.export.deserialize(bytearray(program)).call(*arrays)
            return _restored(json.loads(results), outputs)
    return function(*arguments)
