"""One stopwatch for jaxsync and its peers."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

_SECONDS = 1.5
_LEAST_REPEATS = 3


class Timing(NamedTuple):
    """`compile` is what the first call took beyond `warm`, the fastest of the later ones."""

    value: Any
    compile: float
    warm: float


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def measure(call: Callable[[], Any], once: bool = False) -> Timing:
    """`call` must wait for its result. With `once`, there is no warm time."""
    start = time.perf_counter()
    value = call()
    first = time.perf_counter() - start
    if once:
        return Timing(value, first, float("nan"))
    repeats: list[float] = []
    end = time.perf_counter() + _SECONDS
    while len(repeats) < _LEAST_REPEATS or time.perf_counter() < end:
        repeats.append(seconds(call))
    return Timing(value, max(first - min(repeats), 0.0), min(repeats))


def load_jaxsync() -> None:
    """jaxsync imports its parts on first use, which would otherwise count as compilation."""
    import jax
    import xarray

    import jaxsync as js

    _ = js.exponent, js.sweep, js.simulate, js.models, js.networks
    xarray.Dataset({"a": ("x", [0.0])}, {"x": [0.0]})
    jax.devices()
