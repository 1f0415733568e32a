"""Independent JAX calls side by side. XLA compiles and runs them without Python's lock."""

import collections
import contextlib
import contextvars
import functools
import itertools
import os
import queue
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from .._progress import listener, progress_bar, report

Result = TypeVar("Result")

_WORKER = "jaxsync worker"
_GRACE = 1.5  # seconds for which a caller that gives up waits for its workers to notice


def core_count() -> int:
    """The cores that this process may use, which under a batch system is not all of them."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _as_here(work: Callable[[], Result], device: Any = None) -> Callable[[], Result]:
    """For another thread: with the caller's context, precision and device, which it would lack."""
    config: Any = jax.config
    float64, device = config.jax_enable_x64, device or config.jax_default_device

    def run() -> Result:
        with jax.enable_x64(float64), jax.default_device(device):
            return work()

    return functools.partial(contextvars.copy_context().run, run)


def as_finished(
    function: Callable[[Any], Result],
    items: Sequence[Any],
    advance: Callable[[float], None] = lambda amount: None,
    devices: Sequence[Any] = (),
) -> Generator[tuple[int, Result], None, None]:
    """Each item's index and its result, on the host, in the order in which they finish.

    The caller's thread only waits, so it hears Ctrl-C at once, and the workers then stop at their
    next `report`. `advance` hears of progress, in items. Each of `devices` gets one worker.
    """
    waiting, over, shares = itertools.count(), threading.Event(), [0.0] * len(items)
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def work() -> None:
        def listen(share: float | None) -> None:
            if over.is_set():
                raise KeyboardInterrupt
            if share is not None and share > shares[index]:
                advance(share - shares[index])
                shares[index] = share

        listener.set(listen)
        while (index := next(waiting)) < len(items) and not over.is_set():
            try:
                result = jax.device_get(function(items[index]))
                listen(1.0)
                finished.put((index, result))
            except BaseException as error:
                finished.put(error)
                return

    places = (devices or [None] * core_count())[: len(items)]
    workers = [
        threading.Thread(target=_as_here(work, d), name=_WORKER, daemon=True) for d in places
    ]
    try:
        for worker in workers:
            worker.start()
        for _ in items:
            yield _next(finished)
    finally:
        over.set()
        deadline = time.monotonic() + _GRACE
        for worker in filter(threading.Thread.is_alive, workers):
            worker.join(max(deadline - time.monotonic(), 0))


def _next(finished: "queue.SimpleQueue[Any]") -> Any:
    while True:
        try:
            outcome = finished.get(timeout=0.1)
        except queue.Empty:
            report()
            continue
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome


def in_order(finished: Iterable[tuple[int, Result]]) -> Generator[Result, None, None]:
    """Each result of `as_finished`, as soon as all before it have come."""
    early, wanted = {}, 0
    for index, result in finished:
        early[index] = result
        while wanted in early:
            yield early.pop(wanted)
            wanted += 1


def in_threads(
    function: Callable[[Any], Result], items: Iterable[Any], *advance: Any
) -> list[Result]:
    """`as_finished`, as a list in the order of the items."""
    return list(in_order(as_finished(function, list(items), *advance)))


def ahead(items: Iterator[Result], count: int) -> Generator[Result, None, None]:
    """The same items. If a core is free, it makes them, up to so many before they are wanted."""
    if sum(thread.name == _WORKER for thread in threading.enumerate()) >= core_count():
        yield from items
        return
    pool, following = ThreadPoolExecutor(1), _as_here(lambda: list(itertools.islice(items, 1)))
    waiting = collections.deque(pool.submit(following) for _ in range(count))
    try:
        while found := waiting.popleft().result():
            waiting.append(pool.submit(following))
            yield found[0]
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@contextlib.contextmanager
def in_background(tasks: Sequence[Callable[[], Any]]) -> Iterator[None]:
    """Runs tasks whose results do not matter, one by one, until the context ends. A refusal of the
    input is left for the real work to report."""
    over = threading.Event()

    def work() -> None:
        with contextlib.suppress(ValueError):
            for task in itertools.takewhile(lambda _: not over.is_set(), tasks):
                task()

    worker = threading.Thread(target=_as_here(work), name=_WORKER)
    worker.start()
    try:
        yield
    finally:
        over.set()
        worker.join()


def attended(label: str, function: Callable[[Any], Result], argument: Any) -> Result:
    """`function(argument)`, with a progress bar, and open to Ctrl-C whatever it does."""
    with progress_bar(label, 1) as advance:
        return in_threads(function, [argument], advance)[0]
