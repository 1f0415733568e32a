"""The verbs, and the one place where an error becomes a message and an exit status."""

import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from cyclopts import App, CycloptsError, Parameter

from .._version import __version__
from .basin import basin
from .design import design
from .exponent import exponent
from .msf import msf
from .node import cycle, spectrum
from .reproduce import reproduce
from .simulate import simulate
from .startup import own_process, without_dask
from .sweep import sweep
from .words import asked_for, clarified, in_plain_words

app = App(
    name="jaxsync",
    version=__version__,
    help="""Will oscillators on a time-varying network synchronize?

With no options, each command runs the Stuart-Landau system of Zhang and Strogatz (2021).

For example:

```
jaxsync design
jaxsync sweep --omega 0.15:40:200:log --sigma 2.5:3.3:80
jaxsync exponent --model Rossler --network contacts.csv --sigma 1
```
""",
    suppress_keyboard_interrupt=False,
    default_parameter=Parameter(negative=()),
)
_COMMANDS: tuple[Callable[..., int], ...] = (
    exponent,
    msf,
    sweep,
    simulate,
    basin,
    design,
    cycle,
    spectrum,
    reproduce,
)
for order, command in enumerate(_COMMANDS):
    app.command(command, sort_key=order)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _refusal(error: Exception) -> str | None:
    """In plain words; or None for what is no fault of the input or the machine."""
    if isinstance(error, CycloptsError):
        return in_plain_words(error)
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}" if error.filename else error.strerror
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "There is not enough memory for this. Use fewer nodes, values or runs."
    return str(error) if isinstance(error, ValueError | TypeError | OSError | ImportError) else None


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0, or 1 if the computation failed, or 2 for bad input."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            words = list(sys.argv[1:] if arguments is None else arguments)
            if (command := asked_for(words, _COMMANDS)) is not None:
                if arguments is None:
                    own_process()
                words = clarified(words, command)  # which runs any file of the user's
                if arguments is None and not any(w.startswith("--scheduler") for w in words):
                    without_dask()
            status = app(
                words, exit_on_error=False, print_error=False, result_action="return_value"
            )
    except KeyboardInterrupt as interrupt:
        print(f"Interrupted. {interrupt}".rstrip(), file=sys.stderr, flush=True)
        os._exit(130)  # without waiting for a compiled call that is under way
    except Exception as error:
        if os.environ.get("JAXSYNC_TRACEBACK") or (message := _refusal(error)) is None:
            raise
        print(f"error: {message}", file=sys.stderr)
        return 2
    return status or 0
