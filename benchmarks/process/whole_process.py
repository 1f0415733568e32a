"""The paper's Fig. 3b from the command line, from starting Python to the saved files."""

import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ..harness.cells import Cells, Grid
from ..harness.report import Report, Row
from ..harness.tuning import search, words
from ..periodic.floquet import LIMIT, scipy_loop
from ..periodic.floquet_reference import reference

_ROOT = Path(__file__).parents[2]
# JAX logs the first for every program, and the second too if it came from the cache.
_NEEDED, _HIT = "Finished XLA compilation", "Persistent compilation cache hit"


class _Outcome(NamedTuple):
    seconds: float
    error: float
    ok: bool
    log: str


def _launch(command: Sequence[str], out: Path, cells: Cells, **settings: str) -> _Outcome:
    """Run a command that writes `out` and a figure beside it, and check them."""
    import xarray

    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")} | settings
    for stale in (out, out.with_suffix(".png")):
        stale.unlink(missing_ok=True)
    start = time.perf_counter()
    done = subprocess.run(command, cwd=_ROOT, env=environment, capture_output=True, text=True)
    seconds = time.perf_counter() - start
    if done.returncode:
        raise RuntimeError(f"`{' '.join(command)}` failed:\n{done.stderr}")
    gamma = xarray.load_dataset(out).gamma.squeeze().transpose("omega", "activity")
    error, ok, _ = cells.grade(gamma.values.ravel)
    return _Outcome(seconds, error, ok and out.with_suffix(".png").exists(), done.stderr)


def _ours(folder: Path, cells: Cells, repeats: int) -> Row:
    program = shutil.which("jaxsync", path=sysconfig.get_path("scripts")) or "jaxsync"
    omega = f"0.15:40:{len(cells.grid.axes[0])}"
    command = [program, "sweep", "--omega", omega, "--activity", "0:0.2:5", "--sigma", "2.9"]

    def launch(name: str, cache: int, **settings: str) -> _Outcome:
        out, settings["XDG_CACHE_HOME"] = folder / f"{name}.nc", f"{folder}/{cache}"
        return _launch([*command, "--out", str(out)], out, cells, **settings)

    cold = [launch(f"cold{i}", i) for i in range(max(repeats, 1))]
    warm = [launch(f"warm{i}", 0) for i in range(repeats)]
    logged = launch("logged", 0, JAX_LOG_COMPILES="1")
    hits = logged.log.count(_HIT)
    misses = logged.log.count(_NEEDED) - hits
    first, second = (min(run.seconds for run in runs) for runs in (cold, warm or [logged]))
    runs = [*cold, *warm, logged]
    setting = f"a second run loads {hits} programs and compiles {misses}"
    error, ok = max(run.error for run in runs), all(run.ok for run in runs) and hits > misses == 0
    return Row("`jaxsync sweep`", setting, max(first - second, 0), second, error, ok)


def _script(folder: Path, cells: Cells, interface: str, repeats: int) -> Row:
    peer = scipy_loop(interface)
    # No setting that fails on a sample can pass on the whole, so the sample says where to start.
    found = search(peer, cells.sampled(250)) if repeats else (peer.safe, None)
    ladder = list(peer.ladders[0])
    command = [sys.executable, "-m", "benchmarks.peers.figure_3b", str(folder / "scipy.nc")]
    command += [str(len(cells.grid.axes[0])), interface]

    def launch(tol: float) -> _Outcome:
        return _launch([*command, str(tol)], folder / "scipy.nc", cells)

    for setting in ladder[ladder.index(found[0]) :] if found else ():
        if (outcome := launch(setting["tol"])).ok:
            again = (launch(setting["tol"]).seconds for _ in range(repeats - 1))
            seconds = min([outcome.seconds, *again])
            return Row("SciPy script", words(setting), 0.0, seconds, outcome.error, True)
    return Row("SciPy script", f"{interface}: no setting met the error")


def run(quick: bool) -> Report:
    grid = Grid(((0.15, 40, 10 if quick else 1000), (0, 0.2, 5), (2.9, 2.9, 1)))
    cells, repeats = Cells(grid, reference(grid.points()), LIMIT), 0 if quick else 2
    with tempfile.TemporaryDirectory() as name:
        rows = [_ours(Path(name), cells, repeats)]
        rows += [_script(Path(name), cells, face, repeats) for face in ("solve_ivp", "ode")]
    note = (
        "Each time is the faster of two whole processes, which write NetCDF and a figure. For "
        "jaxsync, warm is a run with the compilation cache of an earlier one, and compile is what "
        "an empty cache adds. The script runs the SciPy loop of the Floquet sweep on every core."
    )
    return Report(f"Fig. 3b, whole process, {grid.size:,} points", rows, note)
