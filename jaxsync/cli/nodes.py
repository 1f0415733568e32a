"""The model that the flags ask for: from the catalogue, from a user's file, or from a design."""

import dataclasses
import difflib
import functools
import inspect
import runpy
import sys
from pathlib import Path
from typing import Any

import numpy as np

from .. import models
from .._checks import brief, one_of
from ..models.model import Model
from .flags import ModelFlags, dashed, flag_names, is_file, values
from .inputs import by_name


@functools.cache
def from_file(reference: str) -> Model:
    file, _, name = reference.rpartition(":")
    if not file.endswith(".py") or not name:
        raise ValueError(f"--model takes FILE.py:NAME, as in model.py:node, but got {reference!r}.")
    if not Path(file).is_file():
        raise ValueError(f"There is no file {file}.")
    sys.path.insert(0, str(Path(file).resolve().parent))
    output, sys.stdout = sys.stdout, sys.stderr  # whatever it prints must not spoil --json
    try:
        defined = runpy.run_path(file, run_name="jaxsync_user_model")
        found = defined.get(name)
        found = found() if callable(found) else found
    except Exception as error:
        frames = [f for f in inspect.trace() if f.filename == file]
        line = f", line {frames[-1].lineno}" if frames else ""
        raise ValueError(f"{file}{line}: {type(error).__name__}: {error}") from error
    finally:
        sys.stdout = output
    if name not in defined:
        one_of(f"name in {file}:", name, (k for k, v in defined.items() if isinstance(v, Model)))
    if not isinstance(found, Model):
        raise TypeError(
            f"{reference} must be a Flow or a Map, or return one, but is {brief(found)}."
        )
    return found


@dataclasses.dataclass(frozen=True)
class Saved:
    """What a design was made for; of several cases, the worst. `reference` is its --model."""

    path: str
    model: dict[str, Any]
    sigma: float
    solver: str | None
    reference: str | None

    @staticmethod
    def in_file(path: str | None) -> "Saved | None":
        if path is None or Path(path).suffix.lower() != ".nc":
            return None
        from ..io.results import load

        design = load(Path(path).expanduser())
        if not hasattr(design, "cases"):
            return None
        (index, sigma), settings = design.cases[design.cases[:, 2].argmax(), :2], design.settings
        known = settings.get("solver"), settings.get("model_file")
        return Saved(path, settings["models"][int(index)], float(sigma), *known)

    def __str__(self) -> str:
        listed = ", ".join(f"{name}={value:g}" for name, value in self.model["parameters"].items())
        node = f"{self.reference or self.model['name']}({listed})"
        return (
            f"{self.path} was designed for {node} at sigma = {self.sigma:g}. Flags override that."
        )

    def rebuilt(self) -> Model:
        """Code is run only if the user names it, and never because a file of data does."""
        record = self.model
        if "fingerprint" in record or record["name"] not in models.__all__:
            raise ValueError(
                f"{self.path} was designed for a model of your own, and holds no code. Give "
                f"--model {self.reference or 'FILE.py:NAME'}."
            )
        kind = getattr(models, record["name"])
        taken = inspect.signature(kind).parameters
        parts = {k: record[k] for k in ("h", "x0") if k in taken and isinstance(record[k], list)}
        return kind(**parts).replace(**record["parameters"])


def _named(reference: str | None, saved: Saved | None) -> Model:
    """With a design's parameters, if it is the design's model."""
    if reference is None:
        return models.StuartLandau() if saved is None else saved.rebuilt()
    if not is_file(reference):
        kind = by_name("model", reference, {name: getattr(models, name) for name in models.__all__})
        same = saved and saved.model["name"] == kind.__name__ and "fingerprint" not in saved.model
        return saved.rebuilt() if saved and same else kind()
    model = from_file(reference)
    if saved is None or Path(saved.reference or "").name != Path(reference).name:
        return model
    return model.replace(
        **{k: v for k, v in saved.model["parameters"].items() if k in model.parameters()}
    )


def parameter_of(model: Model, name: str, flag: str = "--set") -> str:
    """The model's own name for what the user wrote, which may lack the prefix args_."""
    known = {key.removeprefix("args_"): key for key in model.parameters(arrays=True)}
    name = name.strip().replace("-", "_").replace(".", "_")
    if name in known.values():
        return name
    return known[one_of(f"parameter in {flag}:", name, known)]


def load_model(
    chosen: ModelFlags, extra: dict[str, str], command: Any, saved: Saved | None = None
) -> tuple[Model, dict[str, Any]]:
    """The model, and the values given for its single numbers."""
    model = _named(chosen.model, saved)
    texts = {name.replace("-", "_"): text for name, text in extra.items()}
    for name in texts.keys() - model.parameters().keys():
        near = difflib.get_close_matches(name, [*model.parameters(), *flag_names(command)], n=1)
        hint = f" Did you mean {dashed(near[0])}?" if near else ""
        listed = ", ".join(map(dashed, model.parameters())) or "none"
        raise ValueError(
            f"Unknown option {dashed(name)}.{hint} The parameters of "
            f"{chosen.model or type(model).__name__} are: {listed}."
        )
    own = {name: values(name, text) for name, text in texts.items()}
    for item in chosen.set or ():
        name, _, text = item.partition("=")
        if not text:
            raise ValueError(f"--set takes NAME=VALUE, as in --set c2=3.5, but got {item!r}.")
        if (name := parameter_of(model, name)) in own:
            raise ValueError(f"The parameter {name} is given twice. Give it once.")
        own[name] = values(f"set {name}", text)
    for name in own.keys() - model.parameters().keys():
        shape, given = np.shape(model.parameters(arrays=True)[name]), np.ravel(own.pop(name))
        if given.size != np.prod(shape):
            raise ValueError(f"--set {name} takes {np.prod(shape)} numbers, but got {given.size}.")
        model = model.replace(**{name: given.reshape(shape)})
    return model, own
