"""The command that maps Γ over a grid."""

import contextlib
import math
from typing import Any

from .._display import table
from . import outputs
from .flags import (
    FILE,
    MODEL,
    NETWORK,
    OUTPUT,
    FileFlags,
    ModelFlags,
    ModelParameters,
    NetworkFlags,
    OutputFlags,
    Values,
)
from .startup import importing
from .system import System

_MOST_IN_JSON = 10_000
_FOR_THE_OUTPUT = "h5netcdf", "pandas", "xarray", "jaxsync.io.results", "jaxsync.plot.figures"


def sweep(
    *,
    sigma: Values = None,
    tol: float | None = None,
    until: str = "tol",
    store: str | None = None,
    scheduler: str | None = None,
    device: str | None = None,
    node: ModelFlags = MODEL,
    net: NetworkFlags = NETWORK,
    file: FileFlags = FILE,
    output: OutputFlags = OUTPUT,
    **parameters: ModelParameters,
) -> int:
    """Map gamma over a grid, and write the data and a figure.

    Any numeric flag takes a list 1,2,5 or a range START:STOP:COUNT, with :log for geometric steps.
    With none, the map is over omega and activity.

    For example:

    ```
    jaxsync sweep
    jaxsync sweep --omega 0.15:40:1000:log --activity 0:0.2:5 --out fig3b.nc
    jaxsync sweep --model node.py:node --sigma 0:3:64 --omega 0.2:9:64 --until sign
    jaxsync sweep --model Rossler --omega 0 --sigma 0:1:48 --delay 0:6:25 --until sign
    jaxsync sweep --sigma 2:4:2000 --c2 2:6:5000 --store progress --out big.nc
    ```

    Args:
        sigma: The coupling strength. [default: 2.9, or 1 for a map]
        tol: The absolute error to aim for.
        until: With sign, each cell stops once its sign is sure, which makes a map sooner.
        store: A folder that keeps finished chunks; the same command then resumes.
        scheduler: The address of a Dask scheduler on which to run.
        device: cpu or gpu.
    """
    import numpy as np

    from .._checks import check_memory
    from ..batch.executors import connect
    from ..batch.grid import with_values
    from ..batch.sweep import sweep as solve

    system = System.of(sweep, node, net, file, parameters)
    settings = {"sigma": system.sigma(sigma)} | system.settings
    if not any(map(np.ndim, settings.values())):
        named = {*system.settings, *["sigma"] * (sigma is not None)}
        settings |= {
            k: v for k, v in _usual_axes(system, settings["sigma"]).items() if k not in named
        }
    cells = math.prod(np.size(axis) for axis in settings.values())
    check_memory(100 * cells, f"Writing and drawing {cells:,} points", "Use fewer values.")
    files = outputs.plan(output, "sweep")
    cluster = contextlib.nullcontext() if scheduler is None else connect(scheduler)
    with cluster as client, importing(*_FOR_THE_OUTPUT):
        where: dict[str, Any] = {"store": store, "client": client, "device": device}
        try:
            grid = solve(
                system.model,
                system.net,
                tol=tol,
                until=until,
                **system.options,
                **where,
                **settings,
            )
        except KeyboardInterrupt:
            cure = "Repeat the command to resume." if store else "With --store, a sweep can resume."
            raise KeyboardInterrupt(cure) from None
    from ..plot.figures import sweep_figure

    outputs.write(output, files, grid, sweep_figure)
    gamma, error, ok = grid.gamma.values, grid.error.values, grid.ok.values
    known, stable = gamma[~np.isnan(gamma)], (gamma + 2 * error < 0).mean()
    low, high = (known.min(), known.max()) if known.size else (np.nan, np.nan)
    record = {
        "shape": dict(grid.gamma.sizes),
        "gamma_min": low,
        "gamma_max": high,
        "stable_share": stable,
    }
    record |= {"not_ok": int((~ok).sum()), "failures": grid.attrs["failures"]}
    if gamma.size <= _MOST_IN_JSON:
        record |= {
            "gamma": gamma,
            "error": error,
            "ok": ok,
            "coords": {k: c.values for k, c in grid.coords.items()},
        }
    spans = {str(k): c.values for k, c in grid.coords.items()}
    rows = [
        (k, f"{c.size:,} values from {c.min():g} to {c.max():g}" if c.ndim else f"{c:g}")
        for k, c in spans.items()
    ]
    rows += [
        ("gamma", f"from {low:.6g} to {high:.6g}; stable in {stable:.1%} of the cells"),
        ("error", f"{np.fmax.reduce(error, axis=None):.1e} at most"),
        ("not ok", grid.attrs["failures"]),
    ]
    first = {name: np.ravel(value)[0] for name, value in settings.items() if name != "sigma"}
    system.model, system.net = with_values(system.model, system.net, first)
    record |= system.record()
    record["parameters"] = {k: v for k, v in record["parameters"].items() if k not in grid.dims}
    heading = system.heading()
    text = [*heading[:-1], f"From {heading[-1]}", table(f"Sweep of {gamma.size:,} cells", rows)]
    outputs.report(output, record, text, files)
    return int(not known.size)


def _usual_axes(system: System, sigma: float) -> dict[str, Any]:
    import numpy as np

    from ..analysis.problem import pose
    from ..solvers.estimate import Options

    problem = pose(system.model, system.net, Options.checked(**system.options))
    count, names = (
        240 if problem.is_light else 48 if problem.batch > 16 else 12,
        system.net.parameters(),
    )
    if "activity" not in names:
        return {"sigma": np.geomspace(sigma / 10, sigma * 4, count)}
    activity = {"activity": np.linspace(0, 0.2, count // 2 + 1)}
    if system.model.discrete or "dwell" in system.settings:
        return {"sigma": np.linspace(0.8 * sigma, 1.2 * sigma, count)} | activity
    return {"omega": np.geomspace(0.15, 40, count)} | activity
