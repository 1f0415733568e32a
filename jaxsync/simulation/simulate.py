"""The entry point for direct simulation."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import check_known, is_key, number, one_of, seed_of, warn_if_float32, whole
from ..analysis.provenance import attributes, failures, solver_record, status_attributes
from ..models.model import Model
from ..networks.network import Network, check_dense
from ..numerics.functions import fingerprint
from ..numerics.threads import attended
from .ensembles import ensemble
from .equations import Setup, checked_states, checked_times

if TYPE_CHECKING:
    import xarray as xr

_IF_TRACED = "under jit, vmap or grad, use trajectory"


def _times(times: Any, t_end: float, discrete: bool) -> np.ndarray:
    if np.ndim(times):
        return checked_times(times, discrete, t_end)
    check_dense(count := whole("times", times, at_least=2), "The record", "Ask for fewer times.")
    points = np.linspace(0, t_end, count)
    return np.unique(np.round(points)) if discrete else points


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
    mismatch: Any = None,
    history: Any = None,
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
            or 0 if `initial` or `history` is given.
        noise: the standard deviation of state noise per step of a map, or per √time in a flow,
            where short steps keep its effect right to about 2%. The default is a floor at
            the level of rounding, without which nodes that once agree exactly could never part.
        mismatch: for parameters of the model by name, an offset for each node. A signal h(x, args)
            has the sender's parameters, and g(own, other, args) the receiver's.
        history: on a network with a delay, a function from a time before 0 to the states. By
            default the nodes have rested at their initial states.
        times: how many evenly spaced times to record, or which.
        save: "state", "sync_error" or both. Memory follows this and `times`, not the steps taken.
        tol: the relative error allowed in each step of a flow.
        solver: any diffrax solver. Stiff nodes want an implicit one.

    Returns:
        A Dataset of `state` (time, node, component), `sync_error` (time), which is the
        root-mean-square distance of the nodes from their mean, and `ok`. A model with angles adds
        their `order_parameter`; in a flow they count whole turns in `state`. An ensemble adds the
        dimension `seed`. A run that diverges is NaN from then on, and `status` says why.

    >>> run = js.simulate(js.models.StuartLandau(), js.networks.two_group(), 2.9, t_end=100)
    >>> bool(run.sync_error[-1] < 1e-7)
    True
    """
    import xarray as xr

    warn_if_float32()
    check_known("simulate", model, net, sigma, t_end, seed, initial, mismatch, cure=_IF_TRACED)
    setup = Setup.checked(model, net, sigma, tol, solver, max_steps, mismatch, history)
    setup = setup._replace(noise=None if noise is None else number("noise", noise, at_least=0))
    if model.discrete:
        whole("t_end, for a map,", t_end, at_least=1)
    times = _times(times, float(number("t_end", t_end, above=0)), model.discrete)
    save = [one_of("variable to save", s, ("state", "sync_error")) for s in np.ravel(save).tolist()]
    seed = _seeds(seed)
    seeds = np.ravel(seed)
    size = len(seeds) * len(times) * (net.n * model.dimension if "state" in save else 1)
    check_dense(
        size, "The record", 'Ask for fewer times, or use save="sync_error" (--save sync_error).'
    )
    chosen = initial is not None or history is not None
    kick = number("kick", (0.0 if chosen else 1e-3) if kick is None else kick, at_least=0)
    if initial is not None or history is None:
        initial = checked_states(model.x0 if initial is None else initial, model, net.n)
    job = setup, initial, times, np.full(len(seeds), kick), seeds, "state" in save
    record, codes = attended("Simulating", lambda job: ensemble(*job), job)
    states = model.unpacked(record.states)
    marks = {"angles": np.array(model.angles)} if model.angles else {}
    recorded = {
        "state": (("seed", "time", "node", "component"), states, marks),
        "sync_error": (("seed", "time"), record.errors),
    }
    variables: dict[str, Any] = {name: recorded[name] for name in save}
    variables |= {"ok": ("seed", codes == 0), "status": ("seed", codes, status_attributes())}
    coordinates: dict[str, Any] = {"seed": seeds.astype(np.int64), "time": times}
    if "state" in save:
        coordinates |= {"node": _node_names(net), "component": np.arange(model.x0.size)}
    if len(model.angles) > 1:
        variables["order_parameter"] = ("seed", "time", "angle"), record.orders
        coordinates["angle"] = np.array(model.angles)
    elif model.angles:
        variables["order_parameter"] = ("seed", "time"), record.orders[..., 0]
    settings = {"sigma": setup.sigma, "t_end": float(t_end), "initial": initial, "kick": kick}
    settings |= {"noise": setup.noise, "tol": setup.rtol, "solver": solver_record(solver)}
    settings |= {"mismatch": setup.mismatch} if setup.mismatch else {}
    settings |= {} if history is None else {"history": fingerprint(setup.before, 0.0)}
    attrs = attributes("simulation", model, net, seeds.reshape(np.shape(seed)), **settings)
    dataset = xr.Dataset(variables, coordinates, attrs | {"failures": failures(codes)})
    return dataset if np.ndim(seed) else dataset.isel(seed=0)


def _node_names(net: Network) -> np.ndarray:
    if net.labels is None:
        return np.arange(net.n)
    whole_numbers = all(isinstance(label, int | np.integer) for label in net.labels)
    return np.array(net.labels if whole_numbers else [str(label) for label in net.labels])
