"""The commands that analyse a given system."""

import contextlib
import dataclasses
import itertools
import os
import sys
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from .._display import table
from . import outputs
from .flags import (
    FileFlags,
    ModelFlags,
    ModelParameters,
    NetworkFlags,
    OutputFlags,
    Values,
    single,
    values,
)

Flag = Annotated[bool, Parameter(show_default=False)]
_MODEL, _NETWORK, _FILE, _OUTPUT = ModelFlags(), NetworkFlags(), FileFlags(), OutputFlags()
_MOST_IN_JSON = 10_000


@dataclasses.dataclass
class _System:
    """`settings` holds the numbers and ranges given for the model and the network."""

    model: Any
    net: Any
    settings: dict[str, Any]
    options: dict[str, Any]
    from_file: bool

    @staticmethod
    def of(
        command: Any, node: ModelFlags, net: NetworkFlags, file: FileFlags, extra: Any
    ) -> "_System":
        from . import inputs

        model, own = inputs.load_model(node, extra, command)
        options = {"solver": inputs.load_solver(node.solver), "seed": node.seed}
        network, settings = inputs.load_network(net, file, model, node.seed)
        return _System(model, network, settings | own, options, file.network is not None)

    def settle(self) -> None:
        from ..batch.grid import with_values

        self.model, self.net = with_values(self.model, self.net, single(self.settings))

    def sigma(self, text: str | None) -> Any:
        from .inputs import sigma_or_default

        return sigma_or_default(text, self.model)

    def heading(self, sigma: Any = None) -> list[Any]:
        at = "" if sigma is None else f" at sigma = {sigma:g}"
        return [self.net.summary()] * self.from_file + [f"{self.model!r} on {self.net!r}{at}"]

    def record(self) -> dict[str, Any]:
        return {"network": self.net.summary().as_dict()} if self.from_file else {}


def exponent(
    *,
    sigma: Values = None,
    critical: Flag = False,
    tol: float | None = None,
    node: ModelFlags = _MODEL,
    net: NetworkFlags = _NETWORK,
    file: FileFlags = _FILE,
    output: OutputFlags = _OUTPUT,
    **parameters: ModelParameters,
) -> int:
    """Compute gamma, the largest transverse Lyapunov exponent. Negative means stable.

    For example:

    ```
    jaxsync exponent --omega 5 --activity 0.2
    jaxsync exponent --model Optoelectronic --beta 2.8 --dwell 10
    jaxsync exponent --network contacts.csv --columns "t i j" --critical
    ```

    Args:
        sigma: The coupling strength. [default: 2.9, or 1 for a map]
        critical: Find the least stable sigma instead, up to --sigma if that is given.
        tol: The absolute error to aim for.
    """
    import jaxsync as js

    system = _System.of(exponent, node, net, file, parameters)
    system.settle()
    strength = single({"sigma": system.sigma(sigma)})["sigma"]
    pair, options = (system.model, system.net), system.options | {"tol": tol}
    if critical:
        if output.out is not None:
            raise ValueError("--critical writes no file; leave out --out, or redirect --json.")
        found = js.critical_coupling(
            *pair, sigma_max=None if sigma is None else strength, **options
        )
        record = outputs.estimate_record(found, "sigma") | system.record()
        outputs.report(output, record, [*system.heading(), found], {})
        return int(found.status.startswith("failed"))
    files = {} if output.out is None else outputs.plan(output, "exponent", figure=False)
    gamma = js.exponent(*pair, strength, **options)
    if files:
        outputs.write(
            output, files, _as_dataset(gamma, system.model, system.net, options, sigma=strength)
        )
    record = outputs.estimate_record(gamma) | {"sigma": strength} | system.record()
    outputs.report(output, record, [*system.heading(strength), gamma], files)
    return int(gamma.status.startswith("failed"))


def _as_dataset(estimate: Any, model: Any, net: Any, options: Any, **coordinates: Any) -> Any:
    import numpy as np
    import xarray as xr

    from ..stability.provenance import attributes, solver_record

    dims = [name for name, axis in coordinates.items() if np.ndim(axis)]
    arrays = {"gamma": estimate.value, "error": estimate.error, "ok": estimate.ok}
    settings = options | {"solver": solver_record(options["solver"])}
    attrs = attributes("sweep", model, net, **settings) | {"method": estimate.method}
    return xr.Dataset({k: (dims, np.asarray(v)) for k, v in arrays.items()}, coordinates, attrs)


def msf(
    *,
    alpha: Values = None,
    imag: Values = None,
    tol: float | None = None,
    node: ModelFlags = _MODEL,
    output: OutputFlags = _OUTPUT,
    **parameters: ModelParameters,
) -> int:
    """Compute the master stability function, and say whether temporal variation can help.

    For example:

    ```
    jaxsync msf --model Rossler --c 5.7
    jaxsync msf --alpha 0:6:200 --out msf.nc
    jaxsync msf --model my_model.py:node --alpha 0:6:60 --imag -2:2:40 --out plane.nc
    ```

    Args:
        alpha: Where to evaluate it. Without this, its zeros and curvature are found.
        imag: Imaginary parts of alpha.
        tol: The absolute error to aim for.
    """
    import numpy as np

    import jaxsync as js

    from . import inputs

    model, own = inputs.load_model(node, parameters, msf)
    model = model.replace(**single(own))
    options = {"solver": inputs.load_solver(node.solver), "seed": node.seed, "tol": tol}
    if alpha is None and imag is not None:
        raise ValueError("--imag needs --alpha for the real parts.")
    axes = {
        k: values(k, text) for k, text in (("imag", imag), ("alpha", alpha)) if text is not None
    }
    drawn = alpha is None or all(np.ndim(axis) for axis in axes.values())
    files = {} if output.out is None else outputs.plan(output, "msf", figure=drawn)
    summary, record = None, {}
    if alpha is None:
        summary = js.msf_summary(model, **options)
        record = {"zeros": summary.zeros.value, "zeros_error": summary.zeros.error}
        if summary.curvature is not None:
            record |= {
                "curvature": summary.curvature.value,
                "curvature_error": summary.curvature.error,
            }
        record |= {name: getattr(summary, name) for name in ("intervals", "can_help", "verdict")}
        zeros = np.asarray(summary.zeros.value)
        axes["alpha"] = np.linspace(
            0, 1.6 * zeros.max() if zeros.size else summary.alpha_max / 10, 128
        )
    points = axes["alpha"] if imag is None else np.add.outer(1j * axes["imag"], axes["alpha"])
    if alpha is not None or files:
        curve = js.msf(model, points, **options)
        record |= axes | outputs.estimate_record(curve)
    if files:
        from ..plot.figures import msf_figure

        dataset = _as_dataset(curve, model, None, options, **axes)
        outputs.write(output, files, dataset, lambda _: msf_figure(points, curve, summary))
    outputs.report(output, record, [repr(model), summary or _curve_table(points, curve)], files)
    return 0


def _curve_table(points: Any, curve: Any) -> Any:
    import numpy as np

    from .._display import with_error

    if np.ndim(points) == 0:
        return curve
    columns = (np.ravel(part) for part in (points, curve.value, curve.error, curve.status))
    rows = [
        (f"{a:.6g}", with_error(v, e), status) for a, v, e, status in zip(*columns, strict=True)
    ]
    step = -(-len(rows) // 25)
    shown = "" if step == 1 else f" (one row in {step}; --out or --json gives all)"
    return table(f"By {curve.method}{shown}", [("alpha", "msf", "status"), *rows[::step]])


def sweep(
    *,
    sigma: Values = None,
    tol: float | None = None,
    store: str | None = None,
    scheduler: str | None = None,
    device: str | None = None,
    node: ModelFlags = _MODEL,
    net: NetworkFlags = _NETWORK,
    file: FileFlags = _FILE,
    output: OutputFlags = _OUTPUT,
    **parameters: ModelParameters,
) -> int:
    """Map gamma over a grid, and write the data and a figure.

    Any numeric flag takes a list 1,2,5 or a range START:STOP:COUNT, with :log for geometric steps.
    With none, the map is over omega and activity.

    For example:

    ```
    jaxsync sweep
    jaxsync sweep --omega 0.15:40:1000:log --activity 0:0.2:5 --out fig3b.nc
    jaxsync sweep --sigma 2:4:2000 --c2 2:6:5000 --store progress --out big.nc
    ```

    Args:
        sigma: The coupling strength. [default: 2.9, or 1 for a map]
        tol: The absolute error to aim for.
        store: A folder that keeps finished chunks; the same command then resumes.
        scheduler: The address of a Dask scheduler on which to run.
        device: cpu or gpu.
    """
    import numpy as np

    import jaxsync as js

    from ..batch.executors import connect

    system = _System.of(sweep, node, net, file, parameters)
    settings = {"sigma": system.sigma(sigma)} | system.settings
    if not any(map(np.ndim, settings.values())):
        named = {*system.settings, *["sigma"] * (sigma is not None)}
        settings |= {
            k: v for k, v in _usual_axes(system, settings["sigma"]).items() if k not in named
        }
    files = outputs.plan(output, "sweep")
    _import_meanwhile("jaxsync.io.results", "jaxsync.plot.figures", "h5netcdf")
    with contextlib.nullcontext() if scheduler is None else connect(scheduler) as client:
        where: dict[str, Any] = {"store": store, "client": client, "device": device}
        try:
            grid = js.sweep(
                system.model, system.net, tol=tol, **system.options, **where, **settings
            )
        except KeyboardInterrupt:
            cure = "Repeat the command to resume." if store else "With --store, a sweep can resume."
            print(f"Interrupted. {cure}", file=sys.stderr, flush=True)
            os._exit(130)  # without waiting for the chunks under way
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
    record |= {"not_ok": int((~ok).sum()), "failures": grid.attrs["failures"]} | system.record()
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
    text = [system.net.summary()] * system.from_file + [
        table(f"Sweep of {gamma.size:,} cells", rows)
    ]
    outputs.report(output, record, text, files)
    return int(not known.size)


def _usual_axes(system: _System, sigma: float) -> dict[str, Any]:
    import numpy as np

    from ..stability.estimate import Options
    from ..stability.exponents import pose

    light = pose(system.model, system.net, Options(**system.options)).is_light
    count, names = 240 if light else 12, system.net._parameter_names()
    if "activity" not in names:
        return {"sigma": np.geomspace(sigma / 10, sigma * 4, count)}
    activity = {"activity": np.linspace(0, 0.2, count // 2 + 1)}
    if system.model.discrete or "dwell" in system.settings:
        return {"sigma": np.linspace(0.8 * sigma, 1.2 * sigma, count)} | activity
    return {"omega": np.geomspace(0.15, 40, count)} | activity


def _import_meanwhile(*modules: str) -> None:
    """XLA compiles without Python's lock, which leaves time to load what is needed afterwards."""
    import importlib
    import threading

    threading.Thread(target=lambda: list(map(importlib.import_module, modules))).start()


def simulate(
    *,
    sigma: Values = None,
    t_end: float = 200,
    kick: float = 1e-3,
    noise: float | None = None,
    runs: int = 1,
    times: int = 1001,
    save: str = "state,sync_error",
    tol: float = 1e-8,
    node: ModelFlags = _MODEL,
    net: NetworkFlags = _NETWORK,
    file: FileFlags = _FILE,
    output: OutputFlags = _OUTPUT,
    **parameters: ModelParameters,
) -> int:
    """Run the full nonlinear network, and write the data and a figure.

    For example:

    ```
    jaxsync simulate --omega 1 --t-end 100
    jaxsync simulate --network design.nc --sigma 0.35 --t-end 1000 --runs 8
    ```

    Args:
        sigma: The coupling strength. [default: 2.9, or 1 for a map]
        t_end: How long to run.
        kick: The size of the initial offsets from synchrony.
        noise: State noise; by default a floor at the level of rounding.
        runs: The size of the ensemble, with seeds from --seed upward.
        times: How many times to record.
        save: What to record.
        tol: The relative error allowed in a step.
    """
    import jaxsync as js

    from .._checks import whole

    system = _System.of(simulate, node, net, file, parameters)
    system.settle()
    strength = single({"sigma": system.sigma(sigma)})["sigma"]
    seeds = (
        node.seed if whole("runs", runs, at_least=1) == 1 else range(node.seed, node.seed + runs)
    )
    files = outputs.plan(output, "simulation")
    recorded = sorted({*save.split(","), "sync_error"})
    options: dict[str, Any] = {
        "kick": kick,
        "noise": noise,
        "times": times,
        "save": recorded,
        "tol": tol,
    }
    run = js.simulate(
        system.model, system.net, strength, t_end, seeds, solver=system.options["solver"], **options
    )
    from ..plot.figures import simulation_figure

    outputs.write(output, files, run, simulation_figure)
    first, last = (run.sync_error.isel(time=i) for i in (0, -1))
    record = {"sigma": strength, "t_end": t_end, "sync_error": last.values, "ok": run.ok.values}
    span = (
        f"{float(last):.3g}"
        if runs == 1
        else f"from {float(last.min()):.3g} to {float(last.max()):.3g}"
    )
    rows = [
        ("at time 0", f"{float(first.mean()):.3g}"),
        (f"at time {t_end:g}", span),
        ("failed runs", run.attrs["failures"]),
    ]
    outputs.report(
        output,
        record | system.record(),
        [*system.heading(strength), table("Synchronization error", rows)],
        files,
    )
    return int(not run.ok.any())


def reproduce(*, figures: Values = None, output: OutputFlags = _OUTPUT) -> int:
    """Compute and draw the paper's Figs. 1 to 6, and test its claims. --out names a folder.

    For example:

    ```
    jaxsync reproduce
    jaxsync reproduce --figures 3,4 --out figures
    ```

    Args:
        figures: Which ones. [default: all]
    """
    import numpy as np

    from .._checks import whole
    from .inputs import keep_compiled_programs

    chosen = range(1, 7) if figures is None else np.atleast_1d(values("figures", figures))
    numbers = [whole("figures", number, at_least=1, at_most=6) for number in chosen]
    names = (Path(f"paper-{k}" if k > 1 else "paper") for k in itertools.count(1))
    folder = (
        Path(output.out).expanduser() if output.out else next(p for p in names if not p.exists())
    )
    wanted = (folder / f"fig{number}{suffix}" for number in numbers for suffix in (".nc", ".png"))
    if not output.overwrite and (taken := next((p for p in wanted if p.exists()), None)):
        raise ValueError(f"{taken} exists already. Choose another --out, or pass --overwrite.")
    keep_compiled_programs()
    from ..paper import reproduce as run

    result = run(folder, numbers)
    outputs.report(output, result.as_dict(), [result], {"folder": folder})
    return int(not result.ok)
