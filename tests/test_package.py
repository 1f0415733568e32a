import ast
import os
import subprocess
import sys
from pathlib import Path

import jaxsync as js

# A place may import only from those before it. The private modules at the top serve them all.
PLACES = ["numerics", "models", "networks", "stability", "simulation", "batch", "design"]
RANK = {place: i for i, place in enumerate(PLACES)} | {"io": 7, "plot": 7, "paper": 8, "cli": 9}


def python(script, **env):
    env = {k: v for k, v in os.environ.items() if k != "JAX_ENABLE_X64"} | env
    done = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_imports_point_one_way():
    root, crossings = Path(js.__file__).parent, set()
    for file in root.glob("*/*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == 2:
                targets = (
                    [node.module.split(".")[0]] if node.module else [a.name for a in node.names]
                )
                crossings |= {(file.parent.name, target) for target in targets if target in RANK}
    assert ("stability", "numerics") in crossings
    assert not {(user, used) for user, used in crossings if RANK[used] >= RANK[user]}


def test_every_public_name_exists_and_is_documented():
    for module in (js, js.models, js.networks, js.design, js.plot):
        assert all(getattr(module, name).__doc__ for name in module.__all__)


def test_help_shows_examples_without_loading_jax_and_float64_follows():
    printed = python(
        """
import os, sys
before = dict(os.environ)
from jaxsync.cli import main
for verb in ("exponent", "msf", "sweep", "simulate", "design", "reproduce"):
    main([verb, "-h"])
assert "jax" not in sys.modules and "numpy" not in sys.modules and os.environ == before
import jax.numpy as jnp
assert jnp.ones(1).dtype == "float64"
assert not any(type(finder).__name__ == "_OnJaxImport" for finder in sys.meta_path)
"""
    )
    assert printed.count("For example") == 6


def test_float32_warns_and_stays_honest():
    python(
        """
import pytest, jaxsync as js
for omega, truth in ((0.001, -0.1406172259), (1, -0.1373378076), (100, 0.0374249079)):
    with pytest.warns(UserWarning, match="float32"):
        found = js.exponent(js.models.StuartLandau(), js.networks.two_group(omega=omega), 2.9)
    assert found.value.dtype == "float32" and not found.ok
    assert abs(float(found.value) - truth) <= found.error < 1e-2
""",
        JAX_ENABLE_X64="0",
    )
