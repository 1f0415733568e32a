"""The command that reproduces the paper."""

import itertools
from pathlib import Path

from . import outputs
from .flags import (
    OUTPUT,
    OutputFlags,
    Values,
    values,
)


def reproduce(*, figures: Values = None, output: OutputFlags = OUTPUT) -> int:
    """Compute and draw the paper's Figs. 1 to 6, and test its claims. --out names a folder.

    For example:

    ```
    jaxsync reproduce
    jaxsync reproduce --figures 3,4 --out figures
    ```

    Args:
        figures: Which ones. [default: all]
    """
    import numpy as np

    from .._checks import whole

    chosen = range(1, 7) if figures is None else np.atleast_1d(values("figures", figures))
    numbers = [whole("figures", number, at_least=1, at_most=6) for number in chosen]
    names = (Path(f"paper-{k}" if k > 1 else "paper") for k in itertools.count(1))
    folder = (
        Path(output.out).expanduser() if output.out else next(p for p in names if not p.exists())
    )
    wanted = (folder / f"fig{number}{suffix}" for number in numbers for suffix in (".nc", ".png"))
    if not output.overwrite and (taken := next((p for p in wanted if p.exists()), None)):
        raise ValueError(f"{taken} exists already. Choose another --out, or pass --overwrite.")
    from ..paper import reproduce as run

    result = run(folder, numbers)
    outputs.report(output, result.as_dict(), [result], {"folder": folder})
    return int(not result.ok)
