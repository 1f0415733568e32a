"""Turn on float64 in JAX without being the one to import JAX, so that `--help` stays quick."""

import importlib.abc
import os
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


class _OnJaxImport(importlib.abc.MetaPathFinder):
    """Waits for `import jax`, sets the option, and removes itself."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != "jax":
            return None
        others = (finder for finder in sys.meta_path if finder is not self)
        spec = next(filter(None, (finder.find_spec(name, path) for finder in others)), None)
        if spec is None or spec.loader is None:
            return None
        execute = spec.loader.exec_module

        def execute_then_configure(module: ModuleType) -> None:
            execute(module)
            if module.__name__ == "jax" and self in sys.meta_path:
                sys.meta_path.remove(self)
                module.config.update("jax_enable_x64", True)

        spec.loader.exec_module = execute_then_configure  # type: ignore[method-assign]
        return spec


def prefer_float64() -> None:
    """Use float64 unless the user has chosen otherwise through `JAX_ENABLE_X64`."""
    if "JAX_ENABLE_X64" in os.environ:
        return
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        sys.meta_path.insert(0, _OnJaxImport())
