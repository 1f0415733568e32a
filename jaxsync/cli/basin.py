"""The command for basin stability."""

from typing import Any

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
    values,
)
from .system import System


def basin(
    *,
    sigma: Values = None,
    kick: str = "attractor",
    t_end: float = 1000,
    runs: Whole = 500,
    threshold: float | None = None,
    mismatch: list[str] | None = None,
    node: ModelFlags = MODEL,
    net: NetworkFlags = NETWORK,
    file: FileFlags = FILE,
    output: OutputFlags = OUTPUT,
    **parameters: ModelParameters,
) -> int:
    """Find the share of nonlinear runs that synchronize, with its binomial error.

    For example:

    ```
    jaxsync basin --sigma 3.5 --kick 0.3 --t-end 200
    jaxsync basin --model Kuramoto --network ring.csv --sigma 1
    ```

    Args:
        sigma: The coupling strength. [default: 2.9, or 1 for a map]
        kick: attractor, for independent points of it, or the size of offsets from synchrony.
        t_end: How long each run has.
        runs: How many there are.
        threshold: The synchronization error that counts as synchrony.
        mismatch: As for simulate. It needs --threshold.
    """
    from ..simulation.basins import basin_stability

    system = System.of(basin, node, net, file, parameters)
    system.settle()
    strength = single({"sigma": system.sigma(sigma)})["sigma"]
    size = kick if kick.isalpha() else single({"kick": values("kick", kick)})["kick"]
    files = {} if output.out is None else outputs.plan(output, "basin", figure=False)
    options: dict[str, Any] = {"kick": size, "t_end": t_end, "runs": runs, "threshold": threshold}
    options |= system.options | {"mismatch": system.offsets(mismatch)}
    share = basin_stability(system.model, system.net, strength, **options)
    if files:
        table = outputs.as_dataset(share, system.model, system.net, options, sigma=strength)
        outputs.write(output, files, table.rename(gamma="share").assign_attrs(kind="basin"))
    record = outputs.estimate_record(share, "share") | {"sigma": strength} | system.record()
    outputs.report(output, record, [*system.heading(strength), share], files)
    return 0
