"""The command that designs a schedule."""

import dataclasses
import functools
import itertools
from typing import Annotated, Any

from cyclopts import Parameter

from . import outputs
from .flags import (
    FILE,
    MODEL,
    OUTPUT,
    FileFlags,
    Flag,
    ModelFlags,
    ModelParameters,
    OutputFlags,
    Switch,
    Values,
    WholeOrNone,
    dashed,
    given,
    group,
    is_file,
    values,
)


@group("Search space", 0)
@dataclasses.dataclass(frozen=True)
class SpaceFlags:
    space: str | None = None
    """TwoGroup, Spectral, Edges or Feedback. [default: TwoGroup, or Edges with --graph]"""
    n: WholeOrNone = None
    """The number of nodes. [default: 11]"""
    m: WholeOrNone = None
    """TwoGroup: eigenvalues in the first group."""
    omega: Values = None
    """The angular frequency, or "free" to optimise it too. [default: 1]"""
    period_bounds: str | None = None
    """With --omega free: SHORTEST,LONGEST."""
    max_activity: float | None = None
    """TwoGroup: a cap on the activity."""
    nonnegative: Annotated[Switch, Parameter(negative=("--no-nonnegative", "--signed"))] = None
    """Whether weights must stay at or above 0, as by default."""
    graph: str | None = None
    """Edges, Feedback: a file of the edges that may be used; the same as --network."""
    max_weight: float | None = None
    """A cap on any one weight."""
    segments: WholeOrNone = None
    """The most constant segments in a period."""
    min_dwell: float | None = None
    """The shortest time for which a segment may last."""
    harmonics: WholeOrNone = None
    """Make the schedule smooth, with this many harmonics."""
    budget: str | None = None
    """instant, or mean: the budget then holds only over a period. [default: instant]"""
    peak: float | None = None
    """The most that an instant may spend. [default: 4 for a mean budget, 10 for Feedback]"""


_SPACE = SpaceFlags()
_OPTIMISERS = "adabelief adagrad adam adamax amsgrad lion nadam radam rmsprop sgd yogi"


def _space(chosen: SpaceFlags, file: FileFlags) -> Any:
    from .. import design as spaces
    from .inputs import by_name, read_file

    options = given(chosen)
    if "graph" in options:
        if file.network is not None:
            raise ValueError("--graph and --network mean the same here; give one of them.")
        file = dataclasses.replace(file, network=options["graph"])
    if file.directed is not None:
        options["directed"] = file.directed
    if file.network is None:
        file = dataclasses.replace(file, directed=None)
    if (graph := read_file(file)) is not None:
        options["graph"] = graph
    usual = "Edges" if {"graph", "directed"} & set(options) else "TwoGroup"
    choices = {
        name: getattr(spaces, name) for name in ("TwoGroup", "Spectral", "Edges", "Feedback")
    }
    kind = by_name("space", options.pop("space", usual), choices)
    for name in ("omega", "period_bounds"):
        if name in options:
            options[name] = (
                None if options[name].lower() in ("free", "none") else values(name, options[name])
            )
    if unused := sorted(set(options) - {field.name for field in dataclasses.fields(kind)}):
        raise ValueError(f"{dashed(unused[0])} does not apply to --space {kind.__name__}.")
    return kind(**options)


def design(
    *,
    sigma: Values = None,
    minimize_budget: Flag = False,
    margin: float | None = None,
    max_amplification: float | None = None,
    time_limit: float | None = None,
    warm_start: str | None = None,
    optimizer: str | None = None,
    learning_rate: float = 0.1,
    starts: WholeOrNone = None,
    steps: WholeOrNone = None,
    delay: float | None = None,
    kick: str | None = None,
    t_end: float | None = None,
    space: SpaceFlags = _SPACE,
    node: ModelFlags = MODEL,
    file: FileFlags = FILE,
    output: OutputFlags = OUTPUT,
    **parameters: ModelParameters,
) -> int:
    """Design a schedule that synchronizes better than any static network, and verify it.

    Lists of sigma or of a model's parameters minimise the worst case. Ctrl-C keeps the best design
    so far. An --out that ends in .csv, .npz or .mat also exports the schedule.

    For example:

    ```
    jaxsync design
    jaxsync design --space Edges --omega free --minimize-budget
    jaxsync design --space Edges --omega free --minimize-budget --kick attractor --t-end 2000
    jaxsync design --model Rossler --space Feedback --peak 10 --minimize-budget
    jaxsync design --graph grid.csv --sigma 1.5,2 --max-weight 4 --out schedule.csv
    ```

    Args:
        sigma: The coupling strength. [default: 2.9, or 1 for a map]
        minimize_budget: Find the least sigma with gamma <= -margin.
        margin: For --minimize-budget. [default: 0.01]
        max_amplification: A cap on the growth of a perturbation within one period.
        time_limit: Seconds after which the search stops.
        warm_start: A saved design or network to start from.
        optimizer: An optax optimiser, such as adam or rmsprop.
        learning_rate: For --optimizer.
        starts: The number of descents.
        steps: The length of each.
        delay: A delay on both terms of the coupling.
        kick: What 95% of runs must recover from: a size, attractor, or 0 for the bare linear
            optimum. [default: 0.001]
        t_end: The time in which they must.
    """
    import numpy as np
    import optax

    from ..design import objectives
    from ..design.feedback import Feedback
    from ..io.reading import read_network
    from . import inputs, nodes

    if minimize_budget and sigma is not None:
        raise ValueError("--minimize-budget finds sigma itself; leave out --sigma.")
    if margin is not None and not minimize_budget:
        raise ValueError("--margin applies only with --minimize-budget.")
    model, own = nodes.load_model(node, parameters, design)
    combinations = itertools.product(*map(np.atleast_1d, own.values()))
    models = [model.replace(**dict(zip(own, each, strict=True))) for each in combinations]
    optimisers = {name: getattr(optax, name) for name in _OPTIMISERS.split()}
    options = {
        "optimizer": optimizer
        and inputs.by_name("optimizer", optimizer, optimisers)(learning_rate),
        "warm_start": warm_start and read_network(warm_start),
        "time_limit": time_limit,
        "max_amplification": max_amplification,
        "starts": starts,
        "steps": steps,
        "delay": delay or 0,
        "kick": kick if kick is None or kick.isalpha() else values("kick", kick),
        "t_end": t_end,
        "solver": inputs.load_solver(node.solver),
    }
    where, strength = _space(space, file), inputs.sigma_or_default(sigma, model)
    files = outputs.plan(
        output, "design", exports=() if delay or isinstance(where, Feedback) else outputs.EXPORTS
    )
    if minimize_budget:
        found = objectives.minimize_budget(
            models, where, 0.01 if margin is None else margin, node.seed, **options
        )
    else:
        found = objectives.optimize(models, where, strength, node.seed, **options)
    from ..plot.design import design_figure

    if is_file(node.model or ""):
        found = dataclasses.replace(found, settings=found.settings | {"model_file": node.model})
    outputs.write(output, files, found, functools.partial(design_figure, model=models[0]))
    fields = (
        "gamma",
        "error",
        "sigma",
        "synchronizes",
        "beats_static",
        "optimal",
        "verdict",
        "stopped",
    )
    record = {name: getattr(found, name) for name in fields} | {"period": found.network.period}
    record["verification"] = dataclasses.asdict(found.verification)
    outputs.report(output, record, [*map(repr, models), found], files)
    return 0
