"""The command for the master stability function."""

import math
from typing import Any

from .._display import table
from . import outputs
from .flags import (
    MODEL,
    OUTPUT,
    ModelFlags,
    ModelParameters,
    OutputFlags,
    Values,
    single,
    values,
)


def msf(
    *,
    alpha: Values = None,
    imag: Values = None,
    tol: float | None = None,
    until: str = "tol",
    node: ModelFlags = MODEL,
    output: OutputFlags = OUTPUT,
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
        until: With sign, each value of --alpha stops once its sign is sure.
    """
    import numpy as np

    from .._checks import check_memory
    from ..analysis.exponents import msf as solve
    from ..analysis.thresholds import msf_summary
    from . import inputs, nodes

    model, own = nodes.load_model(node, parameters, msf)
    model = model.replace(**single(own))
    options = {"solver": inputs.load_solver(node.solver), "seed": node.seed, "tol": tol}
    if alpha is None and imag is not None:
        raise ValueError("--imag needs --alpha for the real parts.")
    axes = {
        k: values(k, text) for k, text in (("imag", imag), ("alpha", alpha)) if text is not None
    }
    count = math.prod(map(np.size, axes.values()))
    check_memory(200 * count, f"{count:,} values of alpha", "Use fewer.")
    drawn = alpha is None or all(np.ndim(axis) for axis in axes.values())
    files = {} if output.out is None else outputs.plan(output, "msf", figure=drawn)
    summary, record = None, {}
    if alpha is None:
        summary = msf_summary(model, **options)
        record = {"zeros": summary.zeros.value, "zeros_error": summary.zeros.error}
        if summary.curvature is not None:
            record |= {
                "curvature": summary.curvature.value,
                "curvature_error": summary.curvature.error,
            }
        record |= {
            name: getattr(summary, name)
            for name in ("intervals", "undecided", "can_help", "verdict")
        }
        zeros = np.asarray(summary.zeros.value)
        axes["alpha"] = np.linspace(
            0, 1.6 * zeros.max() if zeros.size else summary.alpha_max / 10, 128
        )
    points = axes["alpha"] if imag is None else np.add.outer(1j * axes["imag"], axes["alpha"])
    if alpha is not None or files:
        curve = solve(model, points, until=until, **options)
        record |= axes | outputs.estimate_record(curve)
    if files:
        from ..plot.figures import msf_figure

        dataset = outputs.as_dataset(curve, model, None, options, **axes)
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
