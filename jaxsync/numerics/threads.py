"""Independent JAX calls side by side. XLA compiles and runs them without Python's lock."""

import concurrent.futures as futures
import os
from collections.abc import Callable, Generator, Iterable
from typing import Any, TypeVar

import jax

Result = TypeVar("Result")


def core_count() -> int:
    """The cores that this process may use, which under a batch system is not all of them."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_threads(
    function: Callable[[Any], Result], items: Iterable[Any]
) -> Generator[Result, None, None]:
    """`map`, with the results on the host. Calls not yet begun are dropped if the caller stops."""
    config: Any = jax.config
    float64, device = config.jax_enable_x64, config.jax_default_device

    def call(item: Any) -> Result:
        # Threads do not inherit these settings.
        with jax.enable_x64(float64), jax.default_device(device):
            return jax.device_get(function(item))

    pool = futures.ThreadPoolExecutor(core_count())
    try:
        yield from pool.map(call, items)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
