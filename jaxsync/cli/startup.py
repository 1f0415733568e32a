"""Keeps imports, which are most of a short command's time, out of its way."""

import atexit
import contextlib
import gc
import importlib
import sys
import threading
from collections.abc import Iterator
from importlib.machinery import PathFinder
from typing import Any

from .cache import keep_programs

_COMPILING = "/jax/core/compile/backend_compile_duration"
_BRIEF = 0.3  # seconds


def own_process() -> None:
    """What only the owner of the whole process may set."""
    # The first seconds go to imports and tracing, which make many objects and hardly any garbage.
    gc.set_threshold(0)
    later = threading.Timer(10, gc.set_threshold, [200_000])
    later.daemon = True
    later.start()
    atexit.register(gc.freeze)
    keep_programs()


class _AllButDask(PathFinder):
    @classmethod
    def find_spec(cls, name: str, path: Any = None, target: Any = None) -> Any:
        return None if name in ("dask", "distributed") else super().find_spec(name, path, target)


def without_dask() -> None:
    """As if it were not installed. xarray would take a second to import it, only to see that no
    array is one of its own."""
    sys.meta_path[:] = [_AllButDask if each is PathFinder else each for each in sys.meta_path]


@contextlib.contextmanager
def importing(*modules: str) -> Iterator[None]:
    """Loads these while XLA compiles, which it does without Python's lock. A brief compilation is
    let pass, since the imports would outlast it and hold up the tracing that follows."""
    import jax

    compiling, over = threading.Event(), threading.Event()

    def begun(event: str, *_: Any, **__: Any) -> None:
        if event == _COMPILING:
            compiling.set()

    def ended(event: str, *_: Any, **__: Any) -> None:
        if event == _COMPILING:
            compiling.clear()

    def load() -> None:
        compiling.wait()
        while not (over.wait(_BRIEF) or compiling.is_set()):
            compiling.wait()
        for module in modules:
            compiling.wait()
            if not over.is_set():
                importlib.import_module(module)

    jax.monitoring.register_scalar_listener(begun)
    jax.monitoring.register_event_duration_secs_listener(ended)
    (thread := threading.Thread(target=load)).start()
    try:
        yield
    finally:
        jax.monitoring.unregister_scalar_listener(begun)
        jax.monitoring.unregister_event_duration_listener(ended)
        over.set()
        while thread.is_alive():  # an import fails loudly once Python has begun to shut down
            compiling.set()
            thread.join(0.01)
