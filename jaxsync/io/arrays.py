"""The named arrays in a .npy, .npz or .mat file. Their shapes are known before any is loaded, but
for those inside a MATLAB cell or struct."""

import io
import math
import zipfile
from collections.abc import Callable
from typing import IO, Any, NamedTuple

import numpy as np

from .options import MOST_ENTRIES, intact

_NOT_NUMERIC = ("char", "struct", "object", "function", "opaque", "unknown")


class Entry(NamedTuple):
    """`kind` is "numbers", "sparse", "cell" (a MATLAB cell array), "pickle" or "other"."""

    shape: tuple[int, ...]
    kind: str
    fetch: Callable[[], Any]
    itemsize: int = 8

    def load(self) -> Any:
        if self.kind == "pickle":
            raise ValueError(
                "The array holds Python objects, which only pickle can load, and pickle can run "
                "code. Save it as a plain array of numbers or text."
            )
        entries = math.prod(self.shape) * max(1, self.itemsize // 8)
        if self.kind != "sparse" and entries > MOST_ENTRIES:
            raise ValueError(
                f"An array of shape {self.shape} is beyond the limit of {MOST_ENTRIES:,} entries. "
                "Give a list of contacts instead, whose size follows the number of edges."
            )
        with intact():
            return self.fetch()


class Arrays(dict[str, Entry]):
    """A file's arrays by name."""


def _npy(opened: Callable[[], IO[bytes]]) -> Entry:
    def fetch() -> np.ndarray:
        with opened() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    with opened() as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    kind = "pickle" if dtype.hasobject else "numbers" if dtype.kind in "biufc" else "other"
    return Entry(shape, kind, fetch, dtype.itemsize)


def _npz(data: bytes) -> dict[str, Entry]:
    from scipy.sparse import load_npz

    archive = zipfile.ZipFile(io.BytesIO(data))

    def entry(name: str) -> Entry:
        return _npy(lambda: archive.open(name))

    names = [name for name in archive.namelist() if name.endswith(".npy") and "/." not in name]
    entries = {name.removesuffix(".npy"): entry(name) for name in names}
    if {"format", "shape", "data"} <= set(entries):  # as scipy.sparse.save_npz writes it
        largest = max((found.shape for found in entries.values()), key=math.prod)
        return {"matrix": Entry(largest, "numbers", lambda: load_npz(io.BytesIO(data)))}
    return entries


def _mat(data: bytes) -> dict[str, Entry]:
    from scipy.io import loadmat, whosmat

    def fetch(name: str) -> Any:
        return loadmat(io.BytesIO(data), variable_names=[name], spmatrix=False)[name]

    def entry(name: str, shape: tuple[int, ...], kind: str) -> Entry:
        kind = (
            "other" if kind in _NOT_NUMERIC else kind if kind in ("cell", "sparse") else "numbers"
        )
        return Entry(shape, kind, lambda: fetch(name))

    variables = whosmat(io.BytesIO(data))
    if [variable[1:] for variable in variables] == [((1, 1), "struct")]:
        struct = fetch(variables[0][0])
        return {name: _field(struct[name].item()) for name in struct.dtype.names or ()}
    return {variable[0]: entry(*variable) for variable in variables}


def _field(array: Any) -> Entry:
    kind = {"O": "cell", "U": "other", "V": "other"}.get(array.dtype.kind, "numbers")
    return Entry(array.shape, "sparse" if hasattr(array, "tocoo") else kind, lambda: array)


def _mat_hdf5(data: bytes) -> dict[str, Entry]:
    """MATLAB's version 7.3, which stores the axes in reverse."""
    import h5py

    def entry(array: Any) -> Entry:
        return Entry(array.shape[::-1], "numbers", lambda: array[()].T)

    file = h5py.File(io.BytesIO(data), "r")
    own = (name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink))
    return {
        name: entry(array)
        for name in own
        if isinstance(array := file[name], h5py.Dataset)
        and array.dtype.kind in "biuf"
        and array.attrs.get("MATLAB_class") != b"char"
        and not (array.external or array.is_virtual)
    }


def find_arrays(data: bytes) -> Arrays | None:
    """The arrays in a file's contents, or None if it is not a file of arrays."""
    with intact():
        if data.startswith(b"\x93NUMPY"):
            return Arrays(array=_npy(lambda: io.BytesIO(data)))
        if data.startswith(b"PK\x03\x04"):
            return Arrays(_npz(data))
        if data.startswith(b"MATLAB 7.3 MAT"):
            return Arrays(_mat_hdf5(data))
        if data.startswith(b"MATLAB 5.0 MAT") or data[124:128] in (b"\0\1IM", b"\1\0MI"):
            return Arrays(_mat(data))
    return None
