"""How long work shows its progress, and learns that its caller has given up."""

import contextlib
import contextvars
import dataclasses
import html
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

_PATIENCE = 1.0  # seconds of work before a bar appears
_TICK = 0.2

# In a worker thread: takes the share of its item that is done, and raises once it is not wanted.
listener: contextvars.ContextVar[Callable[[float | None], None] | None] = contextvars.ContextVar(
    "listener", default=None
)
_inside_bar = contextvars.ContextVar("inside_bar", default=False)


def report(share: float | None = None) -> None:
    """Long work calls this between compiled calls, with the share that is done if it knows."""
    if (listen := listener.get()) is not None:
        listen(share)


@dataclasses.dataclass
class _Bar:
    label: str
    total: float
    done: float = 0.0
    note: str = ""

    def advance(self, amount: float, note: str = "") -> None:
        self.done, self.note = self.done + amount, note

    @property
    def title(self) -> str:
        return f"{self.label} {self.note}".rstrip()


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def _draw_in_terminal(bar: _Bar, over: threading.Event) -> None:
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    columns = *Progress.get_default_columns()[:3], TimeElapsedColumn()
    settings: dict[str, Any] = {"redirect_stdout": False, "redirect_stderr": False}
    with Progress(*columns, console=Console(stderr=True), transient=True, **settings) as shown:
        task = shown.add_task(bar.title, total=bar.total)
        while not over.wait(_TICK):
            shown.update(task, completed=bar.done, description=bar.title)


def _draw_in_notebook(bar: _Bar, over: threading.Event) -> None:
    from IPython.display import display

    start, shown = time.monotonic(), display({"text/plain": ""}, raw=True, display_id=True)
    while not over.wait(_TICK):
        text = f"{bar.title} {bar.done / bar.total:.0%}, {time.monotonic() - start:.0f} s"
        markup = f'<progress value="{bar.done}" max="{bar.total}"></progress> {html.escape(text)}'
        shown.update({"text/plain": text, "text/html": markup}, raw=True)
    shown.update({"text/plain": ""}, raw=True)


@contextlib.contextmanager
def progress_bar(
    label: str, total: float, show: bool | None = None
) -> Iterator[Callable[..., None]]:
    """Yields `advance(amount, note="")`. Only the outermost bar shows, and by default only in a
    terminal or a notebook, once the work has taken a second."""
    bar, over, notebook = _Bar(label, total), threading.Event(), _in_notebook()

    def draw() -> None:
        if show or not over.wait(_PATIENCE):
            (_draw_in_notebook if notebook else _draw_in_terminal)(bar, over)

    wanted = notebook or bool(sys.stderr and sys.stderr.isatty()) if show is None else show
    with contextlib.ExitStack() as stack:
        if wanted and not _inside_bar.get():
            painter = threading.Thread(target=contextvars.copy_context().run, args=[draw])
            painter.start()
            stack.callback(painter.join)
            stack.callback(over.set)
        stack.callback(_inside_bar.reset, _inside_bar.set(True))
        yield bar.advance
