"""The command that runs the nonlinear network."""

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
    Whole,
    single,
)
from .system import System


def simulate(
    *,
    sigma: Values = None,
    t_end: float = 200,
    kick: float = 1e-3,
    noise: float | None = None,
    mismatch: list[str] | None = None,
    runs: Whole = 1,
    times: Whole = 1001,
    save: str = "state,sync_error",
    tol: float = 1e-8,
    node: ModelFlags = MODEL,
    net: NetworkFlags = NETWORK,
    file: FileFlags = FILE,
    output: OutputFlags = OUTPUT,
    **parameters: ModelParameters,
) -> int:
    """Run the full nonlinear network, and write the data and a figure.

    For example:

    ```
    jaxsync simulate --omega 1 --t-end 100
    jaxsync simulate --model Kuramoto --mismatch frequency=0.3 --kick 3 --delay 0.2 --sigma 1
    jaxsync simulate --network design.nc --sigma 0.35 --t-end 1000 --runs 8
    ```

    Args:
        sigma: The coupling strength. [default: 2.9, or 1 for a map]
        t_end: How long to run.
        kick: The size of the initial offsets from synchrony.
        noise: State noise; by default a floor at the level of rounding.
        mismatch: NAME=SPREAD for Gaussian offsets to a parameter, or NAME=A,B,C, one for each node.
        runs: The size of the ensemble, with seeds from --seed upward.
        times: How many times to record.
        save: What to record.
        tol: The relative error allowed in a step.
    """
    from .._checks import whole
    from ..simulation.simulate import simulate as solve

    system = System.of(simulate, node, net, file, parameters)
    system.settle()
    strength = single({"sigma": system.sigma(sigma)})["sigma"]
    count = whole("runs", runs, at_least=1, at_most=10**6)
    seeds = node.seed if count == 1 else range(node.seed, node.seed + count)
    files = outputs.plan(output, "simulation")
    recorded = sorted({*save.split(","), "sync_error"})
    options: dict[str, Any] = {
        "kick": kick,
        "noise": noise,
        "mismatch": system.offsets(mismatch),
        "times": times,
        "save": recorded,
        "tol": tol,
    }
    run = solve(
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
    if "order_parameter" in run:
        record["order_parameter"] = order = run.order_parameter.isel(time=-1).values
        rows.insert(
            2,
            (
                "order parameter",
                f"{order.mean():.6g} at the end{', on average' * (order.size > 1)}",
            ),
        )
    outputs.report(
        output,
        record | system.record(),
        [*system.heading(strength), table("Synchronization error", rows)],
        files,
    )
    return int(not run.ok.any())
