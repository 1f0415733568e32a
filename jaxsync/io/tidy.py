"""Results as tidy tables: a row for each point, and a column for each coordinate and quantity."""

import csv
import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._checks import brief
from .._files import atomic
from .._version import __version__
from ..analysis.cycle import LimitCycle
from ..analysis.thresholds import MsfSummary
from ..solvers.estimate import Estimate
from .exports import encoding_for, label_cells

FORMAT_VERSION = 1
_ROWS = 500_000  # that are held as text at once


def _dataset(result: Any) -> xr.Dataset:
    if isinstance(result, Estimate):
        dims = [
            f"index_{k}" if np.ndim(result.value) > 1 else "index"
            for k in range(np.ndim(result.value))
        ]
        parts = {
            result.name.replace(" ", "_"): result.value,
            "error": result.error,
            "ok": result.ok,
        }
        parts["status"] = result.status
        return xr.Dataset({name: (dims, np.asarray(part)) for name, part in parts.items()})
    if isinstance(result, MsfSummary):
        curve = {"msf": ("alpha", result.value), "error": ("alpha", result.error)}
        return xr.Dataset(curve, {"alpha": result.alpha})
    if isinstance(result, LimitCycle):
        return result.to_dataset()[["state", "period", "period_error"]]
    if isinstance(result, xr.DataArray):
        return result.to_dataset(name=result.name or "value")
    if not isinstance(result, xr.Dataset) or not len(result):
        raise TypeError(
            f"A table takes a sweep, a simulation, an estimate or a cycle, not {brief(result)}. "
            "Save it as .nc, or export a network with write_network."
        )
    return result


def _safe(texts: Any) -> np.ndarray:
    """Text that a spreadsheet will take neither for a formula nor for a number or a date."""
    codes, distinct = pd.factorize(np.ravel(texts), use_na_sentinel=False)
    return np.array(label_cells(list(distinct)), object)[codes].reshape(np.shape(texts))


def _columns(dataset: xr.Dataset, dims: list[Any]) -> dict[str, xr.Variable]:
    """A quantity with a further dimension, or with two parts, gets a column for each."""
    found: dict[str, xr.Variable] = {}
    for name in dict.fromkeys([*dims, *dataset.coords, *dataset.data_vars]):
        variable = dataset[name].variable.to_base_variable()
        extra = [dim for dim in variable.dims if dim not in dims]
        if extra and name in dataset.coords:
            continue
        if "flag_meanings" in variable.attrs:
            flags = variable.attrs["flag_values"], variable.attrs["flag_meanings"].split()
            words = pd.Series(flags[1], flags[0]).reindex(np.arange(128)).to_numpy(object)
            variable = variable.copy(data=words[variable.values.ravel()].reshape(variable.shape))
        elif variable.dtype.kind in "OU" and name != "status":
            variable = xr.Variable(variable.dims, _safe(variable.values))
        for index in np.ndindex(*(dataset.sizes[dim] for dim in extra)):
            places = dict(zip(extra, index, strict=True))
            title = "_".join([str(name), *(str(dataset[d].values[k]) for d, k in places.items())])
            part = variable.isel(places)
            halves = (
                {f"{title}_real": part.real, f"{title}_imag": part.imag}
                if part.dtype.kind == "c"
                else {title: part}
            )
            found |= halves
    return found


def write_table(result: Any, path: Path) -> None:
    dataset = _dataset(result)
    dims = list(max(dataset.data_vars.values(), key=lambda variable: variable.size).dims)
    sizes = {dim: dataset.sizes[dim] for dim in dims}
    columns = {k: v.set_dims(sizes).values for k, v in _columns(dataset, dims).items()}
    stamp = {"table_version": FORMAT_VERSION, "jaxsync_version": __version__}
    texts = [
        *columns,
        *(str(x) for c in dataset.coords.values() if c.dtype.kind in "OU" for x in c.values.flat),
    ]
    encoding = encoding_for(texts)
    with atomic(path) as temporary, temporary.open("w", encoding=encoding, newline="") as file:
        for start in range(0, max(math.prod(sizes.values()), 1), _ROWS):
            part = {name: values.flat[start : start + _ROWS] for name, values in columns.items()}
            table = pd.DataFrame(part | stamp)
            header = _safe(table.columns).tolist() if start == 0 else False
            quoting: Any = csv.QUOTE_ALL if "#" in "".join(texts) else csv.QUOTE_MINIMAL
            table.to_csv(file, index=False, header=header, lineterminator="\n", quoting=quoting)
