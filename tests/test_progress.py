import _thread
import signal
import sys
import threading
import time
import types

import pytest

import jaxsync as js
from jaxsync import _progress

M = js.models
LONG = {
    "msf": lambda size: js.msf(M.Lorenz(), 1.0, tol=1e-7, max_steps=size),
    "simulate": lambda size: js.simulate(
        M.Rossler(), js.networks.two_group(), 1.0, 1e9, max_steps=size
    ),
}


def interrupted(call, after):
    """The seconds that the call took to give up."""
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    timer = threading.Timer(after, _thread.interrupt_main)
    timer.start()
    start = time.monotonic()
    with pytest.raises(KeyboardInterrupt):
        call(10**12)
    seconds = time.monotonic() - start - after
    timer.join()
    return seconds


@pytest.mark.parametrize("name", LONG)
def test_long_work_shows_a_bar_and_stops_with_its_threads(name, monkeypatch, capsys):
    LONG[name](30_000)
    threads = set(threading.enumerate())
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert interrupted(LONG[name], 2.0) < 3
    for thread in set(threading.enumerate()) - threads:
        thread.join(3)
        assert not thread.is_alive()
    assert ("MSF" if name == "msf" else "Simulating") in capsys.readouterr().err


def test_a_notebook_gets_one_bar_that_advances(monkeypatch):
    shown = []
    handle = types.SimpleNamespace(update=lambda data, raw: shown.append(data["text/plain"]))
    shell = types.SimpleNamespace(get_ipython=lambda: types.SimpleNamespace(kernel=None))
    monkeypatch.setitem(sys.modules, "IPython", shell)
    monkeypatch.setitem(
        sys.modules, "IPython.display", types.SimpleNamespace(display=lambda *a, **k: handle)
    )
    with _progress.progress_bar("Outer", 4) as advance, _progress.progress_bar("Inner", 1):
        advance(1)
        deadline = time.monotonic() + 20
        while not shown and time.monotonic() < deadline:
            time.sleep(0.05)
    assert shown[0].startswith("Outer 25%") and shown[-1] == "" and "Inner" not in str(shown)
