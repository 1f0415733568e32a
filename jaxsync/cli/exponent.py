"""The command for one Γ, or for the critical coupling."""

from typing import Any

from . import outputs
from .flags import (
    FILE,
    MODEL,
    NETWORK,
    OUTPUT,
    FileFlags,
    Flag,
    ModelFlags,
    ModelParameters,
    NetworkFlags,
    OutputFlags,
    Values,
    single,
)
from .system import System


def exponent(
    *,
    sigma: Values = None,
    critical: Flag = False,
    tol: float | None = None,
    until: str = "tol",
    node: ModelFlags = MODEL,
    net: NetworkFlags = NETWORK,
    file: FileFlags = FILE,
    output: OutputFlags = OUTPUT,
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
        until: With sign, stop as soon as the sign of gamma is sure.
    """
    from ..analysis.exponents import exponent as solve
    from ..analysis.thresholds import critical_coupling

    system = System.of(exponent, node, net, file, parameters)
    system.settle()
    strength = single({"sigma": system.sigma(sigma)})["sigma"]
    model, network = system.model, system.net
    options: dict[str, Any] = {**system.options, "tol": tol}
    if critical:
        if output.out is not None:
            raise ValueError("--critical writes no file; leave out --out, or redirect --json.")
        found = critical_coupling(
            model, network, sigma_max=None if sigma is None else strength, **options
        )
        record = outputs.estimate_record(found, "sigma") | system.record()
        outputs.report(output, record, [*system.heading(), found], {})
        return int(found.status.startswith("failed"))
    files = {} if output.out is None else outputs.plan(output, "exponent", figure=False)
    gamma = solve(model, network, strength, until=until, **options)
    if files:
        outputs.write(
            output,
            files,
            outputs.as_dataset(gamma, system.model, system.net, options, sigma=strength),
        )
    record = outputs.estimate_record(gamma) | {"sigma": strength} | system.record()
    outputs.report(output, record, [*system.heading(strength), gamma], files)
    return int(gamma.status.startswith("failed"))
