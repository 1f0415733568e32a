"""The entry point for direct simulation."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import check_known, is_key, number, numbers, one_of, seed_of, warn_if_float32, whole
from ..analysis.provenance import attributes, failures, solver_record, status_attributes
from ..models.model import Model, check_model
from ..networks.neighbours import tabulated
from ..networks.network import DENSE_ENTRIES, Network, check_network, check_whole_steps
from ..numerics.matrices import epsilon
from ..numerics.steppers import check_solver
from ..numerics.threads import attended
from .dynamics import Setup, ensemble

if TYPE_CHECKING:
    import xarray as xr


def _times(times: Any, t_end: float, discrete: bool) -> np.ndarray:
    if np.ndim(times) == 0:
        points = np.linspace(0, t_end, whole("times", times, at_least=2))
        return np.unique(np.round(points)) if discrete else points
    points = numbers("times", times)
    if points.ndim > 1 or not points.size or points[0] < 0 or points[-1] > t_end:
        raise ValueError(f"times must be a count, or a list of times from 0 to t_end = {t_end:g}.")
    if (np.diff(points) <= 0).any():
        raise ValueError("times must increase.")
    if discrete and (points % 1).any():
        raise ValueError("A map has a state only at whole times, so times must be whole numbers.")
    return points


def _initial(initial: Any, model: Model, n: int) -> np.ndarray:
    states, d = numbers("initial", model.x0 if initial is None else initial), model.dimension
    if states.shape == (n, d) or (d == 1 and states.shape == (n,)):
        return states.reshape(n, d)
    if states.size == d and states.ndim <= 1:
        return states.reshape(1, d)
    raise ValueError(
        f"initial must have shape ({n}, {d}), a state for each node, or ({d},), one for all, "
        f"but has shape {states.shape}."
    )


def _seeds(seed: Any) -> np.ndarray:
    """One, or a list."""
    single = not isinstance(seed, list | tuple) and np.ndim(seed) == (
        is_key(seed) and seed.dtype == np.uint32
    )
    if not single and not len(seed):
        raise ValueError("seed must be a whole number or a JAX key, or a list of them.")
    return seed_of(seed) if single else np.array([seed_of(s) for s in seed])


def simulate(
    model: Model,
    net: Network,
    sigma: Any,
    t_end: Any,
    seed: Any = 0,
    *,
    initial: Any = None,
    kick: Any = None,
    noise: Any = None,
    times: Any = 1001,
    save: Any = ("state", "sync_error"),
    tol: Any = 1e-8,
    solver: Any = None,
    max_steps: int = 10**8,
) -> "xr.Dataset":
    """Run the full nonlinear network from time 0 to `t_end`.

    Args:
        seed: a number or a JAX key, or a list of them for an ensemble. Each also varies a `noisy`
            network.
        initial: the nodes' states, shape (n, d), or one state for all; by default `model.x0`.
        kick: the standard deviation of a random offset to each initial variable; by default 1e-3,
            or 0 if `initial` is given.
        noise: the standard deviation of state noise per step of a map, or per √time in a flow,
            where short steps keep its effect right to about 2%. The default is a floor at
            the level of rounding, without which nodes that once agree exactly could never part.
        times: how many evenly spaced times to record, or which.
        save: "state", "sync_error" or both. Memory follows this and `times`, not the steps taken.
        tol: the relative error allowed in each step of a flow.
        solver: any diffrax solver. Stiff nodes want an implicit one.

    Returns:
        A Dataset of `state` (time, node, component), `sync_error` (time), which is the
        root-mean-square distance of the nodes from their mean, and `ok`. An ensemble adds the
        dimension `seed`. A run that diverges is NaN from then on, and `status` says why.

    >>> run = js.simulate(js.models.StuartLandau(), js.networks.two_group(), 2.9, t_end=100)
    >>> bool(run.sync_error[-1] < 1e-7)
    True
    """
    import xarray as xr

    warn_if_float32()
    check_model(model)
    check_network(net)
    check_solver(solver)
    check_known("simulate", model, net, sigma, t_end, seed, initial)
    if model.discrete:
        check_whole_steps(net)
        whole("t_end, for a map,", t_end, at_least=1)
    times = _times(times, float(number("t_end", t_end, above=0)), model.discrete)
    save = [one_of("variable to save", s, ("state", "sync_error")) for s in np.ravel(save).tolist()]
    seed = _seeds(seed)
    seeds = np.ravel(seed)
    size = len(seeds) * len(times) * (net.n * model.dimension if "state" in save else 1)
    if size > DENSE_ENTRIES:
        raise ValueError(
            f"The record would take {size * 8 / 1e9:,.0f} GB, and the limit is 4 GB. "
            'Ask for fewer times, or use save="sync_error".'
        )
    kick = number("kick", (1e-3 if initial is None else 0.0) if kick is None else kick, at_least=0)
    setup = Setup(
        model,
        tabulated(net),
        number("sigma", sigma),
        _initial(initial, model, net.n),
        None if noise is None else number("noise", noise, at_least=0),
        np.asarray(max(number("tol", tol, above=0), 16 * epsilon())),
        solver,
        np.asarray(float(whole("max_steps", max_steps, at_least=1))),
    )
    job = setup, times, np.full(len(seeds), kick), seeds, "state" in save
    states, errors, codes = attended("Simulating", lambda job: ensemble(*job), job)
    recorded = {
        "state": (("seed", "time", "node", "component"), states),
        "sync_error": (("seed", "time"), errors),
    }
    variables: dict[str, Any] = {name: recorded[name] for name in save}
    variables |= {"ok": ("seed", codes == 0), "status": ("seed", codes, status_attributes())}
    coordinates: dict[str, Any] = {"seed": seeds.astype(np.int64), "time": times}
    if "state" in save:
        coordinates |= {"node": _node_names(net), "component": np.arange(model.dimension)}
    settings = {"sigma": setup.sigma, "t_end": float(t_end), "initial": setup.initial, "kick": kick}
    settings |= {"noise": setup.noise, "tol": setup.rtol, "solver": solver_record(solver)}
    attrs = attributes("simulation", model, net, seeds.reshape(np.shape(seed)), **settings)
    dataset = xr.Dataset(variables, coordinates, attrs | {"failures": failures(codes)})
    return dataset if np.ndim(seed) else dataset.isel(seed=0)


def _node_names(net: Network) -> np.ndarray:
    if net.labels is None:
        return np.arange(net.n)
    whole_numbers = all(isinstance(label, int | np.integer) for label in net.labels)
    return np.array(net.labels if whole_numbers else [str(label) for label in net.labels])
