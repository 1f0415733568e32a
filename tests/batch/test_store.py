import errno
import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import jaxsync as js
from jaxsync.batch.grid import Grid

AXES = {"sigma": np.linspace(2, 3, 100), "omega": np.linspace(1, 9, 100), "activity": [0.15]}


def run(store, model=None, **changes):
    return js.sweep(
        model or js.models.StuartLandau(), js.networks.two_group(), store=store, **AXES | changes
    )


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def solved(monkeypatch):
    chunks, solve = [], Grid.solve
    monkeypatch.setattr(
        Grid, "solve", lambda grid, chunk: chunks.append(chunk) or solve(grid, chunk)
    )
    return chunks


@pytest.mark.parametrize(
    "fault", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")]
)
def test_a_broken_run_resumes(tmp_path, monkeypatch, solved, fault):
    save, calls = np.savez, []

    def failing(path, **arrays):
        calls.append(path)
        if len(calls) == 4:
            path.write_bytes(b"half")
            raise fault
        save(path, **arrays)

    with monkeypatch.context() as patch, pytest.raises(type(fault)):
        patch.setattr(np, "savez", failing)
        run(tmp_path)
    assert len(contents(tmp_path)) == 4
    kept = {int(path.stem.removeprefix("chunk-")) for path in tmp_path.glob("chunk-*")}
    solved.clear()
    resumed = run(tmp_path)
    assert solved and len(kept) == 3 and kept.isdisjoint(solved)
    assert resumed.ok.all() and resumed.identical(run(None))


def test_only_missing_and_damaged_chunks_are_computed(tmp_path, solved):
    whole = run(tmp_path)
    first, second = sorted(tmp_path.glob("chunk-*"))[:2]
    first.unlink()
    second.write_bytes(second.read_bytes()[:-200])
    solved.clear()
    assert run(tmp_path).identical(whole) and sorted(solved) == [0, 1]


def test_a_killed_process_resumes(tmp_path):
    script = f"""
import numpy as np, jaxsync as js
js.sweep(js.models.StuartLandau(), js.networks.two_group(), store={str(tmp_path)!r},
         sigma=np.linspace(2, 3, 10000), omega=np.linspace(1, 9, 100), activity=[0.15])
"""
    with subprocess.Popen([sys.executable, "-c", script]) as process:
        while process.poll() is None and not any(tmp_path.glob("chunk-*")):
            time.sleep(0.002)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    before, sigma = len(list(tmp_path.glob("chunk-*"))), np.linspace(2, 3, 10000)
    assert run(tmp_path, sigma=sigma).identical(run(None, sigma=sigma))
    assert 0 < before < len(list(tmp_path.glob("chunk-*")))


def test_other_settings_are_refused_and_the_store_is_left_intact(tmp_path):
    run(tmp_path)
    before = contents(tmp_path)
    for changes in ({"tol": 1e-6}, {"omega": np.linspace(1, 8, 100)}, {"c2": 3.0}, {"seed": 1}):
        with pytest.raises(ValueError, match="belongs to another sweep"):
            run(tmp_path, **changes)
    assert contents(tmp_path) == before


def test_a_changed_equation_is_noticed(tmp_path):
    def sweep(rate):
        node = js.Flow(lambda t, x, _: rate * x, 1.0, 0.0)
        return js.sweep(node, js.networks.two_group(omega=0), [1.0], store=tmp_path)

    assert sweep(-1.0).identical(sweep(-1.0))
    with pytest.raises(ValueError, match="its model differed"):
        sweep(-2.0)


def test_foreign_folders_and_newer_stores_are_refused(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="not a sweep's store"):
        run(tmp_path)
    (tmp_path / "manifest.json").write_text(
        json.dumps({"format": "jaxsync-store", "format_version": 99})
    )
    with pytest.raises(ValueError, match="newer jaxsync"):
        run(tmp_path)


def test_a_store_of_format_1_still_resumes(tmp_path, solved):
    store = shutil.copytree(
        Path(__file__).parents[1] / "stored" / "store-format-1", tmp_path / "store"
    )
    grid = js.sweep(
        js.models.StuartLandau(), js.networks.two_group(), 2.9, omega=[1, 5], store=store
    )
    assert not solved
    np.testing.assert_allclose(grid.gamma, [-0.1373378076, -0.0854886955], atol=1e-8)
