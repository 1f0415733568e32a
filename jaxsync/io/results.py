"""Stored results: one NetCDF-4 file each, holding only numbers and text.

The attributes `jaxsync_format` (the format's version), `jaxsync_version` and `kind` mark a file.

Version 2 adds networks with a delay or a gate, a design's `baseline` and `recovery`, the kinds
"result" and "array", attributes that NetCDF cannot hold, and complex variables, which get a last
dimension for their two parts. A file that has none of these is written as version 1, so that older
programs can read it.
"""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from .._checks import brief
from .._files import atomic, check_writable
from .._version import __version__
from ..networks.network import Network
from .bundles import NEWER_EVIDENCE, as_dataset, from_dataset, record_in

FORMAT_VERSION = 2
_MARKS = ("jaxsync_format", "jaxsync_checksum")
# Attributes by which xarray would change a variable's numbers as it reads them.
_CODING = {"units", "calendar", "_FillValue", "missing_value", "scale_factor", "add_offset"}
_PARTS = "real_and_imaginary"
_IN_JSON = "jaxsync_json"  # the attribute that holds those which NetCDF cannot


def _holders(dataset: xr.Dataset) -> list[Any]:
    """All that has attributes."""
    return [dataset, *dataset.variables.values()]


def _is_storable(value: Any) -> bool:
    if isinstance(value, list | tuple) and len({isinstance(x, str) for x in value}) != 1:
        return False
    items = value if isinstance(value, list | tuple) else [value]
    numeric = (np.ndim(x) <= (x is value) and np.asarray(x).dtype.kind in "iufSU" for x in items)
    return all(numeric)


def _with_plain_attributes(dataset: xr.Dataset) -> xr.Dataset:
    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufU":
            return value.tolist()
        raise TypeError(
            f"Cannot save the attribute {brief(value)}. Make it text, numbers, or a list or a "
            "dictionary of those."
        )

    dataset = dataset.copy()
    for holder in _holders(dataset):
        if odd := {key: value for key, value in holder.attrs.items() if not _is_storable(value)}:
            kept = {key: value for key, value in holder.attrs.items() if key not in odd}
            holder.attrs = kept | {_IN_JSON: json.dumps(odd, default=plain)}
    return dataset


def _in_parts(dataset: xr.Dataset) -> xr.Dataset:
    """NetCDF has no complex numbers."""

    def split(v: xr.Variable) -> xr.Variable:
        return xr.Variable((*v.dims, _PARTS), np.stack([v.values.real, v.values.imag], -1), v.attrs)

    return dataset.assign(
        {k: split(v) for k, v in dataset.variables.items() if v.dtype.kind == "c"}
    )


def _whole(dataset: xr.Dataset) -> xr.Dataset:
    def joined(v: xr.Variable) -> xr.Variable:
        return xr.Variable(v.dims[:-1], v.values[..., 0] + 1j * v.values[..., 1], v.attrs)

    return dataset.assign({k: joined(v) for k, v in dataset.variables.items() if _PARTS in v.dims})


def _version(dataset: xr.Dataset) -> int:
    record, holders = record_in(dataset), _holders(dataset)
    keys = {*record, *record.get("network", ()), *record.get("verification", ())}
    keys |= {key for holder in holders for key in holder.attrs if key == _IN_JSON}
    newer = keys & {"delay_kind", "gate", "class", _IN_JSON, *NEWER_EVIDENCE}
    return 2 if _PARTS in dataset.dims or newer or dataset.attrs.get("kind") == "array" else 1


def _checksum(dataset: xr.Dataset) -> str:
    """HDF5 checks its own structure, but not the numbers or long texts in it."""
    digest = hashlib.sha256()
    for name in sorted(map(str, dataset.variables)):
        values = dataset[name].values
        if values.dtype.kind in "biuf":
            native = np.ascontiguousarray(values, values.dtype.newbyteorder("="))
            digest.update(native.reshape(-1).view(np.uint8).data)
    for key in ("record", "model", "network", "settings"):
        digest.update(str(dataset.attrs.get(key)).encode())
    return digest.hexdigest()


def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Write any result, or a network, as NetCDF, replacing any such file whole. A limit cycle is
    stored, and comes back, as its Dataset.

    A name that ends in .csv gives a tidy table instead, for other programs; for a network or a
    design, that of `write_network`.

    >>> js.save(js.networks.two_group(), "network.nc")
    >>> js.load("network.nc").n
    11
    """
    if (path := check_writable(path)).suffix.lower() == ".csv":
        from .tidy import write_table
        from .writing import write_network

        exported = isinstance(result, Network) or hasattr(result, "verification")
        return (write_network if exported else write_table)(result, path)
    dataset = _with_plain_attributes(_in_parts(as_dataset(result)))
    marks: dict[str, Any] = {
        "jaxsync_format": _version(dataset),
        "jaxsync_checksum": _checksum(dataset),
    }
    if verbatim := [k for k, v in dataset.variables.items() if _CODING & v.attrs.keys()]:
        marks["jaxsync_verbatim"] = json.dumps(verbatim)
    attrs = {"kind": "dataset", "jaxsync_version": __version__} | dataset.attrs | marks
    # Built in memory, since HDF5 does not recover from a disk that fills as it writes.
    contents = dataset.drop_encoding().assign_attrs(attrs).to_netcdf(engine="h5netcdf")
    with atomic(path) as temporary:
        temporary.write_bytes(contents)


def _decoded(raw: xr.Dataset, verbatim: list[str]) -> xr.Dataset:
    """The attributes that a user gave to the `verbatim` variables stay attributes."""
    kept = {}
    for name in verbatim:
        attrs = raw.variables[name].attrs
        own = [key for key in _CODING & attrs.keys() if not np.all(attrs[key] != attrs[key])]
        kept[name] = {key: attrs.pop(key) for key in own}
    dataset = xr.decode_cf(raw).load().drop_encoding()
    for name, attrs in kept.items():
        dataset.variables[name].attrs.update(attrs)
    return dataset


def _opened(path: Path) -> xr.Dataset:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        with h5py.File(path) as file:  # h5netcdf would print a traceback if these are damaged
            list(file.attrs)
        raw = xr.load_dataset(path, engine="h5netcdf", phony_dims="sort", decode_cf=False)
        return _decoded(raw, json.loads(raw.attrs.pop("jaxsync_verbatim", "[]")))
    except PermissionError:
        raise
    except Exception as error:  # HDF5 reports damage through many kinds of exception
        raise ValueError(
            f"{path} is damaged, or is not a NetCDF file written by jaxsync.save. "
            "To read a network from a table or a stack, use read_network; a .csv opens in pandas."
        ) from error


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote. No code in the file is run."""
    dataset = _opened(Path(path))
    version, checksum = (dataset.attrs.pop(mark, None) for mark in _MARKS)
    if not isinstance(version, int | np.integer):
        raise ValueError(
            f"{path} was not written by jaxsync.save. Open it with xarray.open_dataset."
        )
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, from a newer jaxsync "
            f"({dataset.attrs.get('jaxsync_version')}); "
            f"this one reads up to {FORMAT_VERSION}. Upgrade it."
        )
    if checksum != _checksum(dataset):
        raise ValueError(
            f"{path} is damaged, or was edited by another program: its checksum does not match. "
            "xarray.open_dataset shows what it holds now."
        )
    for holder in _holders(dataset):
        holder.attrs.update(json.loads(holder.attrs.pop(_IN_JSON, "{}")))
    return from_dataset(_whole(dataset))
