"""The commands about one uncoupled node."""

from . import outputs
from .flags import MODEL, OUTPUT, ModelFlags, ModelParameters, OutputFlags, WholeOrNone, single


def cycle(
    *, node: ModelFlags = MODEL, output: OutputFlags = OUTPUT, **parameters: ModelParameters
) -> int:
    """Find the limit cycle of one node: its period and multipliers, and with --out its states.

    For example:

    ```
    jaxsync cycle --model VanDerPol --mu 5 --out cycle.nc
    ```
    """
    from ..analysis.cycle import limit_cycle
    from . import inputs, nodes

    model, own = nodes.load_model(node, parameters, cycle)
    files = {} if output.out is None else outputs.plan(output, "cycle")
    found = limit_cycle(model.replace(**single(own)), solver=inputs.load_solver(node.solver))
    if files:
        from ..plot.figures import cycle_figure

        outputs.write(output, files, found, cycle_figure)
    record = {
        "period": found.period,
        "period_error": found.period_error,
        "multipliers": [[m.real, m.imag] for m in found.multipliers],
        "multiplier_errors": found.multiplier_errors,
    }
    outputs.report(output, record, [found], files)
    return 0


def spectrum(
    *,
    first: WholeOrNone = None,
    tol: float | None = None,
    node: ModelFlags = MODEL,
    output: OutputFlags = OUTPUT,
    **parameters: ModelParameters,
) -> int:
    """Compute the Lyapunov exponents of one node, largest first.

    For example:

    ```
    jaxsync spectrum --model Lorenz --first 2
    ```

    Args:
        first: How many to compute. [default: all]
        tol: The absolute error to aim for.
    """
    import numpy as np

    from ..analysis.exponents import lyapunov_spectrum
    from . import inputs, nodes

    model, own = nodes.load_model(node, parameters, spectrum)
    model = model.replace(**single(own))
    files = {} if output.out is None else outputs.plan(output, "spectrum", figure=False)
    options = {"solver": inputs.load_solver(node.solver), "seed": node.seed, "tol": tol}
    found = lyapunov_spectrum(model, k=first, **options)
    if files:
        index = np.arange(len(found.value))
        outputs.write(output, files, outputs.as_dataset(found, model, None, options, index=index))
    outputs.report(output, outputs.estimate_record(found, "exponents"), [repr(model), found], files)
    return int(np.isnan(found.value).all())
