"""Fresh processes, so that nothing is compiled beforehand and no peer waits for the GIL."""

import importlib
import multiprocessing
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

T = TypeVar("T")
# `each(function, *args, **keywords)` lists `function(core, cores, *args, **keywords)` by core.
Each = Callable[..., list[Any]]


def _process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def _prepare(modules: Sequence[str], environment: Mapping[str, str]) -> None:
    """Turn off the caches on disk, and do the imports that are not to count as compilation."""
    os.environ.update(environment, JAX_ENABLE_COMPILATION_CACHE="false", JAX_ENABLE_X64="true")
    for name in modules:
        module = importlib.import_module(name)
        if name == "heyoka":
            module.llvm_state.set_diskcache_enabled(False)


def in_fresh_process(function: Callable[..., T], *args: Any) -> T:
    with _process() as process:
        process.submit(_prepare, (), {}).result()
        return process.submit(function, *args).result()


def _call(module: str, function: str, *args: Any) -> Any:
    return getattr(importlib.import_module(module), function)(*args)


def run_job(module: str, function: str, quick: bool) -> Any:
    """The caller imports none of it, since a child's peak memory starts from its parent's."""
    return in_fresh_process(_call, f"benchmarks.{module}", function, quick)


@contextmanager
def workers(cores: int, modules: Sequence[str], environment: Mapping[str, str]) -> Iterator[Each]:
    """One process for each core, started and with `modules` imported."""
    with ExitStack() as stack:
        processes = [stack.enter_context(_process()) for _ in range(cores)]
        for ready in [process.submit(_prepare, modules, environment) for process in processes]:
            ready.result()

        def each(function: Callable[..., Any], *args: Any, **keywords: Any) -> list[Any]:
            running = [
                process.submit(function, core, cores, *args, **keywords)
                for core, process in enumerate(processes)
            ]
            return [future.result() for future in running]

        yield each
