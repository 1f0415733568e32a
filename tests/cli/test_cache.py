"""A second process skips tracing, and never gets the answer to another question."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

from jaxsync.cli.cache import open_to_others, trim

NODE = """
import jax, jax.numpy as jnp, jaxsync as js
RATE = {rate}
own = jax.custom_jvp(lambda x: -x)
own.defjvps(lambda change, _, x: {slope} * change)
plain = js.Flow(lambda t, x, args: RATE * x, [[1.0]], [0.0])
custom = js.Flow(lambda t, x, args: own(x), [[1.0]], [0.0])
"""


@pytest.fixture
def msf(tmp_path):
    def msf(name, rate=-1.0, slope=-1.0):
        (tmp_path / "m.py").write_text(NODE.format(rate=rate, slope=slope))
        env = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
        words = f"-m jaxsync msf --model m.py:{name} --alpha 0 --json".split()
        env |= {"XDG_CACHE_HOME": str(tmp_path)}
        done = subprocess.run([sys.executable, *words], cwd=tmp_path, env=env, capture_output=True)
        return json.loads(done.stdout)["gamma"], done.stderr.decode()

    return msf


def kept(tmp_path):
    return {path: path.stat().st_ino for path in tmp_path.glob("jaxsync/traced-*")}


def test_programs_are_used_again_until_the_model_is_edited_or_a_file_is_damaged(msf, tmp_path):
    gamma, first = msf("plain")[0], kept(tmp_path)
    assert gamma == -1 and len(first) > 1
    assert msf("plain")[0] == -1 and kept(tmp_path) == first
    a, b = list(first)[:2]
    a.write_bytes(b.read_bytes())
    assert msf("plain")[0] == -1 and kept(tmp_path)[a] != first[a]
    assert msf("plain", rate=-2.0)[0] == -2


def test_a_kept_program_is_compiled_once(tmp_path):
    env = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    words = [sys.executable, "-m", "jaxsync", "exponent", "--model", "Rossler"]
    subprocess.run(words, env=env | {"XDG_CACHE_HOME": str(tmp_path)}, check=True)
    for name in ("advance", "_record"):
        assert len(list(tmp_path.glob(f"jaxsync/jit_{name}-*-cache"))) == 1


def test_an_edit_of_a_custom_derivative_is_seen(msf):
    np.testing.assert_array_equal(
        [msf("custom", slope=s)[0] for s in (-1.0, -1.0005)], [-1, -1.0005]
    )


def test_a_folder_that_others_can_write_to_is_not_used(msf, tmp_path):
    (folder := tmp_path / "jaxsync").mkdir()
    assert open_to_others(folder) is None
    tmp_path.chmod(0o777)
    assert open_to_others(folder) == tmp_path
    tmp_path.chmod(0o1777)
    assert open_to_others(folder) is None
    folder.chmod(0o1777)
    gamma, said = msf("plain")
    assert gamma == -1 and "Other users can write" in said and not list(folder.iterdir())


def test_the_programs_used_last_are_those_that_stay(tmp_path):
    for age, name in enumerate(["a-cache", "b-cache", "c-cache", "notes"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1e9 - age, 1e9 - age))
    trim(tmp_path, 250)
    assert {path.name for path in tmp_path.iterdir()} == {"a-cache", "b-cache", "notes"}
