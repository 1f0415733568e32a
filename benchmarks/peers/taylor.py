"""heyoka's batch integrator, chosen by its order."""

import math
from typing import Any

import numpy as np


def integrator(equations: list[Any], parameters: int, order: int, lanes: int | None = None) -> Any:
    """By default it has as many lanes as heyoka recommends for this CPU."""
    import heyoka

    lanes = lanes or heyoka.recommended_simd_size()
    built = heyoka.taylor_adaptive_batch(
        equations,
        np.zeros((len(equations), lanes)),
        pars=np.zeros((parameters, lanes)),
        tol=math.exp(3 - 2 * order),
        fast_math=True,
    )
    if built.order != order:
        raise RuntimeError(f"Asked heyoka for order {order}, but it chose {built.order}.")
    return built
