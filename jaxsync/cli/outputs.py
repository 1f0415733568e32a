"""Where results go, and how they are printed."""

import itertools
import json
import math
from pathlib import Path
from typing import Any

from .._files import check_writable
from .flags import OutputFlags

_FIGURES = (".png", ".pdf", ".svg")
EXPORTS = (".csv", ".npz", ".mat")


def plan(
    flags: OutputFlags, stem: str, *, figure: bool = True, exports: tuple[str, ...] = (".csv",)
) -> dict[str, Path]:
    """The files to write, by role. They are checked now, before any long work."""

    def beside(out: Path) -> dict[str, Path]:
        suffix = out.suffix.lower()
        role = (
            "figure" if suffix in _FIGURES and figure else "export" if suffix in exports else "data"
        )
        if role == "data" and suffix in (*_FIGURES, *EXPORTS, ".json", ".xlsx", ".xls", ".tsv"):
            offered = ", ".join([".nc", *exports, *_FIGURES * figure])
            raise ValueError(f"Here --out can end in {offered}, but not in {suffix}.")
        files = {"data": out.with_suffix(".nc")} | (
            {"figure": out.with_suffix(".png")} if figure else {}
        )
        return files | ({role: out} if suffix else {})

    if flags.out is None:
        names = (Path(f"{stem}-{k}" if k > 1 else stem) for k in itertools.count(1))
        files = next(f for f in map(beside, names) if not any(p.exists() for p in f.values()))
    elif Path(flags.out).expanduser().is_dir() or not Path(flags.out).name:
        raise ValueError(
            f"--out {flags.out} is a folder. Give a file name, such as {Path(flags.out) / stem}.nc."
        )
    else:
        files = beside(Path(flags.out).expanduser())
    for path in files.values():
        check_writable(path)
        if path.exists() and not flags.overwrite:
            raise ValueError(f"{path} exists already. Choose another --out, or pass --overwrite.")
    return files


def write(flags: OutputFlags, files: dict[str, Path], result: Any, draw: Any = None) -> None:
    """The data first, so that it is safe whatever happens to the figure."""
    from ..io.results import save

    for role, path in files.items():
        # Another run may have taken the name while this one worked.
        names = (path.with_stem(f"{path.stem}-{k}") if k > 1 else path for k in itertools.count(1))
        files[role] = path = path if flags.overwrite else next(p for p in names if not p.exists())
        if role == "data" or path.suffix.lower() == ".csv":
            save(result, path)
        elif role == "figure":
            from ..plot.figures import save_figure

            save_figure(draw(result), path)
        else:
            from ..io.writing import write_network

            write_network(result, path)


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path | complex) else value


def report(
    flags: OutputFlags, record: dict[str, Any], text: list[Any], files: dict[str, Path]
) -> None:
    if flags.json:
        print(json.dumps(_strict(record | {"files": files})))
        return
    wrote = [f"Wrote {', '.join(map(str, files.values()))}"] if files else []
    print(*text, *wrote, sep="\n")


def estimate_record(estimate: Any, key: str = "gamma") -> dict[str, Any]:
    fields = {name: getattr(estimate, name) for name in ("error", "ok", "status", "method")}
    return {key: estimate.value, **fields}


def as_dataset(estimate: Any, model: Any, net: Any, options: Any, **coordinates: Any) -> Any:
    import numpy as np
    import xarray as xr

    from ..analysis.provenance import attributes, solver_record

    dims = [name for name, axis in coordinates.items() if np.ndim(axis)]
    arrays = {"gamma": estimate.value, "error": estimate.error, "ok": estimate.ok}
    settings = options | {"solver": solver_record(options["solver"])}
    attrs = attributes("sweep", model, net, **settings) | {"method": estimate.method}
    return xr.Dataset({k: (dims, np.asarray(v)) for k, v in arrays.items()}, coordinates, attrs)
