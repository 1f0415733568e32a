"""Every example in the README, the docs and the docstrings runs, and prints what it says."""

import doctest
import importlib
import pkgutil
import re
import shlex
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxsync as js
from jaxsync.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [
    module.name
    for module in pkgutil.walk_packages(js.__path__, "jaxsync.")
    if ">>>" in Path(importlib.util.find_spec(module.name).origin).read_text(encoding="utf-8")
]


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("name", MODULES)
def test_docstrings(name):
    names = {"js": js, "np": np, "jnp": jnp, "jax": jax}
    result = doctest.testmod(importlib.import_module(name), extraglobs=names)
    assert result.attempted and not result.failed


def assert_same_text(printed, shown):
    """Words must match, and numbers too but for their last digits. Errors vary by machine."""
    number = r"(-?\d+\.\d+(?:e[-+]\d+)?)"
    pieces = (re.split(number, re.sub(r"± \S+", "±", text.strip())) for text in (printed, shown))
    for index, (found, expected) in enumerate(zip(*pieces, strict=True)):
        if index % 2:
            assert float(found) == pytest.approx(float(expected), rel=1e-6)
        else:
            assert found == expected


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page, capsys):
    """Runs `python` blocks, and `console` blocks of jaxsync commands. A `text` block is output."""
    text, names, printed = page.read_text(encoding="utf-8"), {}, ""
    for link in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / link).exists()
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.S | re.M):
        if language == "python" and block.startswith("# file: "):
            Path(block.split()[2]).write_text(block, encoding="utf-8")
        elif language == "python":
            exec(compile(block, page.name, "exec"), names)
        elif language == "console":
            for line in block.splitlines():
                assert main(shlex.split(line, comments=True)[1:]) == 0
        elif language == "text":
            assert_same_text(printed, block)
        printed = capsys.readouterr().out


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    modules = js, js.models, js.networks, js.design, js.plot
    listed = {name for span in re.findall(r"`([\w.]+)[`(]", text) for name in span.split(".")}
    assert not {name for module in modules for name in module.__all__} - listed
