"""What made a result, as text that can be stored beside it and compared."""

import hashlib
import json
from typing import Any

import jax
import numpy as np

from .._version import __version__
from ..models.model import Flow, Map, Model
from ..networks.build import unless_counted
from ..networks.gates import GatedNetwork
from ..networks.network import Network
from ..networks.records import to_record
from ..numerics.codes import NO_THRESHOLD, REASONS, Code
from ..numerics.functions import fingerprint
from ..numerics.recording import original


def _plain(value: Any) -> Any:
    """Small arrays in full, and large ones by their digest."""
    if not isinstance(value, np.ndarray | np.generic | jax.Array):
        return repr(value)
    array = np.ascontiguousarray(value).reshape(np.shape(value))
    if array.size <= 256 and array.dtype.kind != "c":
        return array.tolist()
    return {"shape": array.shape, "sha256": hashlib.sha256(array.tobytes()).hexdigest()}


def as_text(record: Any) -> str:
    return json.dumps(record, default=_plain, ensure_ascii=False)


def _name(function: Any) -> str:
    function = original(function)
    return getattr(function, "__name__", type(function).__name__)


def model_record(model: Model) -> dict[str, Any]:
    record: dict[str, Any] = {
        "name": type(model).__name__,
        "parameters": model.parameters(),
        "x0": model.x0,
    }
    h = model.h.function if model.is_pairwise else model.h
    record["h"] = _name(h) if callable(h) else h
    record |= {"pairwise": True} if model.is_pairwise else {}
    record |= {"angles": model.angles} if model.angles else {}
    module = getattr(original(h), "__module__", "") or ""
    own = type(model) in (Flow, Map) or not type(model).__module__.startswith("jaxsync.")
    simple = len(jax.tree.leaves(model.args)) == len(record["parameters"])
    if own or not simple or (callable(model.h) and not module.startswith("jaxsync.")):
        x = model.initial_state()
        record |= {"f": _name(model.f), "fingerprint": fingerprint(model.equations, 0.0, x)}
        record |= {"g": fingerprint(model.pair, x, x)} if model.is_pairwise else {}
    return record


def solver_record(solver: Any) -> str | None:
    inner = getattr(solver, "solver", None)
    wrapped = "" if inner is None else f"({solver_record(inner)})"
    return None if solver is None else type(solver).__name__ + wrapped


def attributes(
    kind: str, model: Model, net: Network | None, seed: Any, **settings: Any
) -> dict[str, Any]:
    """The attributes of a sweep or a simulation."""
    network = {} if net is None else to_record(net)
    network.pop("notes", None)
    if isinstance(net, GatedNetwork):
        gating = model.gated(net.gate).gating
        network["gate"]["fingerprint"] = fingerprint(gating, model.initial_state())
    inner = network
    while "network" in inner:
        inner = inner["network"]
    if "labels" in inner:
        inner["labels"] = unless_counted(inner["labels"])
    if network.get("labels") is not None:
        network["labels"] = np.array([str(label) for label in network["labels"]])
    precision = "float64" if jax.config.jax_enable_x64 else "float32"  # type: ignore[attr-defined]
    return {
        "kind": kind,
        "jaxsync_version": __version__,
        "model": as_text(model_record(model)),
        "network": as_text(network),
        "settings": as_text(settings | {"seed": seed, "precision": precision}),
        "seed": int(np.ravel(seed)[0]),
    }


def status_attributes() -> dict[str, Any]:
    """Explains a variable of `Code`s, in the manner of the CF conventions."""
    codes = [code for code in Code if code not in NO_THRESHOLD]
    return {
        "flag_values": np.array(codes, np.int8),
        "flag_meanings": " ".join(code.name.lower() for code in codes),
    }


def failures(codes: np.ndarray) -> str:
    """Why some of `codes` are not ok, in words."""
    counts = np.bincount(codes[codes > 0], minlength=len(Code))
    return "; ".join(f"{counts[c]:,} where {REASONS[c]}" for c in Code if counts[c]) or "none"
