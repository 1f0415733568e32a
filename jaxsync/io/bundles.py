"""Each kind of result as a Dataset of numbers and text, and back.

A sweep or a simulation is its own Dataset. Anything else is a JSON attribute, `record`, in which
each array is replaced by `{"variable": NAME}`.
"""

import dataclasses
import importlib
import json
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr

from .._checks import brief, is_traced
from ..analysis.cycle import LimitCycle
from ..networks.network import Network
from ..networks.records import from_record, to_record

NEWER_EVIDENCE = ("baseline", "recovery")
# The only classes that a file can name, each with its module. They are stored field by field.
_CLASSES = {
    "Estimate": "solvers.estimate",
    "History": "solvers.estimate",
    "MsfSummary": "analysis.thresholds",
    "Floquet": "analysis.multipliers",
    "Summary": "networks.summary",
    "Verification": "design.result",
    "Claim": "paper.claims",
    "Reproduction": "paper.claims",
}


def _packed(kind: str, record: dict[str, Any]) -> xr.Dataset:
    variables: dict[str, Any] = {}

    def plain(value: Any, name: str) -> Any:
        if isinstance(value, dict):
            return {key: plain(item, f"{name}_{key}".lstrip("_")) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item, name) for item in value]
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            if value.ndim == 0 and (kind != "result" or isinstance(value, np.generic)):
                return value.item()
            variables[name] = ([f"{name}_{axis}" for axis in range(value.ndim)], np.asarray(value))
            return {"variable": name}
        if not isinstance(value, str | int | float | None):
            raise TypeError(
                f"Cannot save {brief(value)}: node labels must be text, numbers or tuples of those."
            )
        return value

    text = json.dumps(plain(record, ""))
    return xr.Dataset(variables, attrs={"kind": kind, "record": text})


def _unpacked(dataset: xr.Dataset) -> dict[str, Any]:
    def restored(item: dict[str, Any]) -> Any:
        return dataset[item["variable"]].values if list(item) == ["variable"] else item

    return json.loads(dataset.attrs["record"], object_hook=restored)


def _is_listed(value: Any) -> bool:
    return type(value).__module__ == f"jaxsync.{_CLASSES.get(type(value).__name__)}"


def _marked(value: Any) -> Any:
    """With a mark on whatever JSON would not bring back."""
    if _is_listed(value):
        names = getattr(value, "_fields", None) or [f.name for f in dataclasses.fields(value)]
        return {"class": type(value).__name__} | {k: _marked(getattr(value, k)) for k in names}
    if isinstance(value, dict):
        return {"class": "dict", "items": [list(map(_marked, pair)) for pair in value.items()]}
    if isinstance(value, tuple):
        return {"class": "tuple", "items": list(map(_marked, value))}
    if isinstance(value, Path):
        return {"class": "path", "items": str(value)}
    return list(map(_marked, value)) if isinstance(value, list) else value


def _rebuilt(value: Any) -> Any:
    if not isinstance(value, dict):
        return list(map(_rebuilt, value)) if isinstance(value, list) else value
    name, fields = value["class"], {k: _rebuilt(v) for k, v in value.items() if k != "class"}
    if name not in _CLASSES:
        plain: Any = {"dict": dict, "tuple": tuple, "path": Path}[name]
        return plain(fields["items"])
    result = getattr(importlib.import_module(f"jaxsync.{_CLASSES[name]}"), name)(**fields)
    return jax.device_put(result) if name in ("Estimate", "Floquet") else result


def _design(result: Any) -> xr.Dataset:
    record = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    evidence = dataclasses.asdict(result.verification)
    evidence = {k: v for k, v in evidence.items() if v is not None or k not in NEWER_EVIDENCE}
    evidence["kicks"] = list(evidence["kicks"].items())
    dataset = _packed(
        "design", record | {"network": to_record(result.network), "verification": evidence}
    )
    # Repeated outside the record, for those who open the file with xarray alone.
    return dataset.assign_attrs(
        gamma=result.gamma,
        sigma=result.sigma,
        seed=result.settings["seed"],
        model=json.dumps(result.settings["models"]),
        settings=json.dumps(result.settings),
    )


def as_dataset(result: Any) -> xr.Dataset:
    if isinstance(result, xr.Dataset):
        return result
    if isinstance(result, xr.DataArray):
        return result.to_dataset(name=result.name or "value").assign_attrs(kind="array")
    if isinstance(result, LimitCycle):
        return result.to_dataset()
    if isinstance(result, Network) and not is_traced(result):
        record = to_record(result)
        from_record(record)  # refuses now what could not be loaded later
        return _packed("network", record)
    if _is_listed(result) and not is_traced(result):
        return _packed("result", _marked(result))
    from ..design.result import Design

    if not isinstance(result, Design):
        raise TypeError(
            "save takes a network, or what a function of jaxsync has returned outside jit, "
            f"but got {brief(result)}."
        )
    return _design(result)


def record_in(dataset: xr.Dataset) -> dict[str, Any]:
    """Empty for a Dataset that stands for itself."""
    packed = dataset.attrs.get("kind") in ("network", "design", "result")
    return _unpacked(dataset) if packed and "record" in dataset.attrs else {}


def from_dataset(dataset: xr.Dataset) -> Any:
    kind, record = dataset.attrs.get("kind"), record_in(dataset)
    if kind == "array" and len(dataset) == 1:
        return next(iter(dataset.values()))
    if not record:
        return dataset
    if kind != "design":
        return from_record(record) if kind == "network" else _rebuilt(record)
    from ..design.result import Design, Verification

    evidence = record["verification"] | {"kicks": dict(record["verification"]["kicks"])}
    sigma = tuple(record["sigma"]) if isinstance(record["sigma"], list) else record["sigma"]
    rebuilt: dict[str, Any] = {
        "network": from_record(record["network"]),
        "verification": Verification(**evidence),
    }
    return Design(**{**record, **rebuilt, "sigma": sigma})
