"""The entry point for sweeps."""

import contextlib
import dataclasses
import math
import os
from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import check_known, warn_if_float32
from .._progress import progress_bar
from ..analysis.provenance import as_text, attributes, failures, solver_record, status_attributes
from ..models.model import Model, check_model
from ..networks.network import Network, check_network
from ..solvers.estimate import Options
from .executors import check_client, local_devices, on_cluster, on_devices
from .grid import check_axes, make_grid
from .kernel import Chunk
from .store import Store

if TYPE_CHECKING:
    import xarray as xr


def sweep(
    model: Model,
    net: Network,
    sigma: Any = None,
    *,
    tol: Any = None,
    solver: Any = None,
    seed: Any = 0,
    duration: Any = None,
    max_steps: int | None = None,
    until: str = "tol",
    store: str | os.PathLike[str] | None = None,
    client: Any = None,
    device: str | None = None,
    progress: bool | None = None,
    **parameters: Any,
) -> "xr.Dataset":
    """Γ over a grid of σ and of any parameters of the model or the network.

    A list becomes a dimension of that name, and one number just sets the value. Every cell uses
    the same `seed`, and so averages share one orbit and its noise.
    The keywords from `tol` to `until` are those of `exponent`.

    Args:
        store: a folder that keeps finished chunks. Repeating the call resumes from them.
        client: a `dask.distributed.Client` on which to run the chunks.
        device: "cpu" or "gpu". Chunks spread over all local devices of that kind.
        progress: whether to show a bar; by default, in a terminal or a notebook.

    Returns:
        A Dataset of `gamma`, `error`, `ok` and `status`. A cell that fails is NaN and spoils no
        other; its `status` holds a code, and `attrs["failures"]` gives the reasons in words.

    >>> model, net = js.models.StuartLandau(), js.networks.two_group(n=11)
    >>> grid = js.sweep(model, net, sigma=2.9, omega=[1, 5, 100], activity=[0.15, 0.2])
    >>> grid.gamma.sel(activity=0.15).values.round(4)
    array([-0.1373, -0.0855,  0.0374])
    """
    warn_if_float32()
    check_model(model)
    check_network(net)
    check_known(
        "sweep", model, net, sigma, parameters, cure="under jit, vmap or grad, use exponent"
    )
    values = check_axes(model, net, ({} if sigma is None else {"sigma": sigma}) | parameters)
    if sigma is None:
        raise TypeError("sweep needs sigma: one coupling strength, or a list of them.")
    if client is not None:
        check_client(client)
    devices = local_devices(device) if client is None else []
    grid = make_grid(
        model, net, Options.checked(tol, solver, seed, duration, max_steps, until), values
    )
    options = grid.options
    settings = {"tol": options.tol, "duration": options.duration, "max_steps": max_steps}
    settings |= {"until": until} if options.until_sign else {}
    attrs = attributes(
        "sweep", grid.model, grid.net, options.seed, **settings, solver=solver_record(solver)
    )
    kept = None
    if store is not None:
        identity = {key: attrs[key] for key in ("model", "network", "settings")}
        identity["grid"] = as_text([grid.outer, grid.inner])
        kept = Store(store, identity, grid.chunk_size)
        grid = dataclasses.replace(grid, chunk_size=kept.chunk_size)

    total = math.prod(grid.shape)
    gamma, error, code, methods = np.empty(total), np.empty(total), np.empty(total, np.int8), set()
    with progress_bar("Sweeping", grid.chunks, progress) as advance:

        def place(chunk: int, result: Chunk) -> None:
            cells = grid.cells(chunk)
            gamma[cells], error[cells], code[cells] = result[:3]
            methods.update(result.method.split("; "))

        missing = []
        for chunk in range(grid.chunks):
            cells = grid.cells(chunk)
            if kept and (result := kept.read(chunk, cells.stop - cells.start)):
                place(chunk, result)
                advance(1)
            else:
                missing.append(chunk)
        finished = (
            on_cluster(grid, missing, client, device, advance)
            if client
            else on_devices(grid, missing, devices, advance)
        )
        with contextlib.closing(finished):
            for chunk, result in finished:
                if kept:
                    kept.write(chunk, result)
                place(chunk, result)

    import xarray as xr

    dims = [name for name in (*grid.outer, *grid.inner) if values[name].ndim]
    order = [name for name in values if name in dims]

    def labelled(flat: np.ndarray, **attrs: Any) -> Any:
        cube = flat.reshape([values[name].size for name in dims])
        return order, cube.transpose([dims.index(name) for name in order]), attrs

    variables = {
        "gamma": labelled(gamma, long_name="largest transverse Lyapunov exponent"),
        "error": labelled(error, long_name="error bound, or standard error of an average"),
        "ok": labelled(code == 0),
        "status": labelled(code, **status_attributes()),
    }
    attrs |= {"method": "; ".join(sorted(methods - {""})), "failures": failures(code)}
    return xr.Dataset(variables, {name: np.array(axis) for name, axis in values.items()}, attrs)
