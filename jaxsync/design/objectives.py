"""The entry points for design."""

import contextlib
import gc
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._checks import brief, check_known, number, numbers, one_of, seed_of, warn_if_float32, whole
from .._progress import progress_bar
from ..analysis.synchrony import check_delayable
from ..models.model import check_model
from ..models.probing import acts_in_synchrony
from ..networks.delays import undelayed
from ..networks.network import Network
from ..numerics.steppers import check_solver
from .descent import check_optimiser
from .designer import designed
from .feedback import Feedback
from .request import Effort, Request
from .result import Design
from .space import Space
from .trials import LARGEST_TRIAL


@contextlib.contextmanager
def _collecting_seldom() -> Iterator[None]:
    """Tracing makes millions of objects that live on, and Python would search them for a second."""
    first, *rest = gc.get_threshold()
    gc.set_threshold(first and max(first, 200_000))
    try:
        yield
    finally:
        gc.set_threshold(first, *rest)


def _design(
    model: Any,
    space: Space | Feedback,
    sigmas: np.ndarray,
    margin: float | None,
    seed: Any,
    *,
    optimizer: Any,
    warm_start: Any,
    time_limit: Any,
    max_amplification: Any,
    starts: Any,
    steps: Any,
    solver: Any,
    delay: Any,
    kick: Any,
    t_end: Any,
    progress: bool | None,
) -> Design:
    models = list(model) if isinstance(model, list | tuple) else [model]
    for each in models:
        check_model(each)
    if len({each.discrete for each in models}) != 1:
        raise ValueError("Give at least one model, and either all flows or all maps.")
    check_known("A design", models, sigmas)
    if any(acts_in_synchrony(each)[0] for each in models):
        raise ValueError(
            "This node's g(x, x) is not 0, so it can be in synchrony only while all nodes have the "
            "same total input, and the schedules of a space do not keep to that. Compare networks "
            "that do with exponent or sweep."
        )
    if not isinstance(space, Space | Feedback):
        raise TypeError(
            "space must be jaxsync.design.TwoGroup, Spectral, Edges or Feedback, "
            f"but got {brief(space)}."
        )
    check_optimiser(optimizer)
    warm = warm_start.network if isinstance(warm_start, Design) else warm_start
    if not isinstance(warm, Network | None):
        raise TypeError(f"warm_start must be a design or a network, but got {brief(warm)}.")
    warm = warm and undelayed(warm)[0]
    if warm is not None and (warm.n != space.n or not warm.clock().periodic):
        raise ValueError(
            f"warm_start must be a periodic network of {space.n} nodes, but is {warm!r}."
        )
    check_solver(solver)
    lag = (
        whole("delay, for a map,", delay)
        if models[0].discrete
        else float(number("delay", delay, at_least=0))
    )
    for each in models if lag else ():
        check_delayable(each, solver)
    limit = None if time_limit is None else float(number("time_limit", time_limit, above=0))
    cap = (
        None
        if max_amplification is None
        else float(number("max_amplification", max_amplification, at_least=1))
    )
    effort = Effort(
        int(seed_of(seed)),
        optimizer,
        None if starts is None else whole("starts", starts, at_least=1, at_most=1024),
        None if steps is None else whole("steps", steps, at_least=1),
        time.monotonic() + (np.inf if limit is None else limit),
    )
    settings = {"starts": effort.starts, "steps": effort.steps, "time_limit": limit}
    settings |= {"custom_optimizer": optimizer is not None, "warm_start": warm is not None}
    if isinstance(space, Feedback) and (lag or cap):
        raise ValueError(
            "Feedback takes neither a delay nor max_amplification, which needs a period. "
            "Leave them out, or use a space of schedules."
        )
    request = Request(
        models, sigmas, margin, cap, *_basin(models, space, kick, t_end), solver, lag, effort
    )
    with progress_bar("Designing", 1.05, progress) as effort.show, _collecting_seldom():
        return designed(request, space, warm, settings)


def _basin(models: list[Any], space: Any, kick: Any, t_end: Any) -> tuple[Any, float | None]:
    if isinstance(kick, str):
        one_of("kick", kick, ["attractor"])
    elif kick is not None:
        kick = float(number("kick", kick, at_least=0))
    if t_end is not None:
        discrete = models[0].discrete
        t_end = float(
            whole("t_end", t_end, at_least=1) if discrete else number("t_end", t_end, above=0)
        )
        if kick == 0:
            raise ValueError("With kick=0 there is nothing to recover from; leave out t_end.")
    size = space.n * max(model.dimension for model in models)
    if (kick or t_end) and size > LARGEST_TRIAL:
        raise ValueError(
            f"A design for a basin runs the whole network many times, and takes up to "
            f"{LARGEST_TRIAL} variables, but this one has {size:,}. Leave out kick and t_end."
        )
    return kick, t_end


def optimize(
    model: Any,
    space: Space | Feedback,
    sigma: Any,
    seed: Any = 0,
    *,
    optimizer: Any = None,
    warm_start: Any = None,
    time_limit: Any = None,
    max_amplification: Any = None,
    starts: int | None = None,
    steps: int | None = None,
    solver: Any = None,
    delay: Any = 0.0,
    kick: Any = None,
    t_end: Any = None,
    progress: bool | None = None,
) -> Design:
    """The schedule in `space` with the least Γ at the coupling `sigma`, with its evidence.

    The schedule must recover from small kicks at any of its phases, unless `kick` says otherwise.
    Given a list of models or of σ, it minimises the worst case. The same seed gives the same design
    unless the search is cut short. On Ctrl-C it keeps the best so far, and verifies that.

    Args:
        optimizer: an optax optimiser; by default Adam with a falling rate. It acts on logits.
        warm_start: a design or a network from which one of the starts sets out.
        time_limit: the seconds after which the search stops. Verification comes on top.
        max_amplification: a cap on the growth of any perturbation within one period.
        starts, steps: how many descents, and how long; by default suited to the problem's size.
        solver: a diffrax solver for the exponents and simulations; for stiff nodes.
        delay: a delay on both terms of the coupling, as in `networks.delayed(kind="both")`.
        kick: what at least 95% of nonlinear runs must recover from: offsets with this standard
            deviation, by default 1e-3; "attractor", for independent points of the attractor; or 0,
            for the bare linear optimum.
        t_end: the time in which they must; by default what Γ needs, or 1,000 from the attractor.
        progress: whether to show a bar; by default, in a terminal or a notebook.

    >>> space = js.design.TwoGroup(n=11, omega=1.0, max_activity=0.15)
    >>> design = js.optimize(js.models.StuartLandau(), space, sigma=2.9)
    >>> design.gamma < -0.294, design.beats_static
    (True, True)
    """
    warn_if_float32()
    sigmas = np.atleast_1d(numbers("sigma", sigma))
    if sigmas.ndim > 1 or not sigmas.size or sigmas.min() <= 0:
        raise ValueError(
            f"sigma must be a positive number or a list of them, but got {brief(sigma)}."
        )
    return _design(
        model,
        space,
        sigmas,
        None,
        seed,
        optimizer=optimizer,
        warm_start=warm_start,
        time_limit=time_limit,
        max_amplification=max_amplification,
        starts=starts,
        steps=steps,
        solver=solver,
        delay=delay,
        kick=kick,
        t_end=t_end,
        progress=progress,
    )


def minimize_budget(
    model: Any, space: Space | Feedback, margin: Any = 0.01, seed: Any = 0, **options: Any
) -> Design:
    """The least σ at which some schedule in `space` has Γ ≤ −margin, and that schedule.

    σ is lowered while the schedule descends. The keywords are those of `optimize`. If the margin is
    out of reach, the verdict says so, and the design is the one that came nearest.

    >>> space = js.design.TwoGroup(n=11, omega=1.0)
    >>> js.minimize_budget(js.models.StuartLandau(), space, kick=0).sigma < 2.26
    True
    """
    warn_if_float32()
    defaults = optimize.__kwdefaults__ or {}
    if unknown := set(options) - set(defaults):
        raise TypeError(
            f"minimize_budget has no keyword {unknown.pop()!r}. It takes: {', '.join(defaults)}."
        )
    return _design(
        model,
        space,
        np.ones(1),
        float(number("margin", margin, above=0)),
        seed,
        **defaults | options,
    )
