"""The groups of flags that several commands share, and how their text becomes numbers."""

import contextlib
import dataclasses
import inspect
import math
from typing import Annotated, Any

from cyclopts import CoercionError, Group, Parameter

# One number, a list such as 1,2,5, or a range. It may begin with a minus sign.
Values = Annotated[str | None, Parameter(allow_leading_hyphen=True)]
Flag = Annotated[bool, Parameter(show_default=False)]
Switch = Annotated[bool | None, Parameter(negative_bool="no-", negative=None)]
ModelParameters = Annotated[
    str,
    Parameter(
        allow_leading_hyphen=True,
        group="Model",
        help="Any parameter of the model, as in --c2 3.5.",
    ),
]
MOST_VALUES = 10**8


def _whole(_: Any, tokens: Any) -> int:
    """The parser's own would round a fraction."""
    (token,) = tokens
    with contextlib.suppress(ValueError):
        return int(token.value, 0)
    with contextlib.suppress(ValueError):
        if float(token.value).is_integer():
            return int(float(token.value))
    raise CoercionError(token=token, target_type=int)


Whole = Annotated[int, Parameter(converter=_whole)]
WholeOrNone = Annotated[int | None, Parameter(converter=_whole)]


def group(name: str, order: int) -> Any:
    return Parameter(name="*", group=Group(name, sort_key=order))


@group("Model", 1)
@dataclasses.dataclass(frozen=True)
class ModelFlags:
    model: str | None = None
    """A name from the catalogue, or FILE.py:NAME. [default: a saved design's, or StuartLandau]"""
    set: list[str] | None = None
    """NAME=VALUE for any parameter of the model, even one named like a flag. May be repeated."""
    solver: str | None = None
    """A diffrax solver, such as Kvaerno5 for a stiff node."""
    seed: Whole = 0
    """Picks the orbit, the kick and any noise."""


@group("Network", 2)
@dataclasses.dataclass(frozen=True)
class NetworkFlags:
    n: Values = None
    """Nodes in the paper's two-group network. [default: 11]"""
    m: Values = None
    """Eigenvalues in its first group. [default: half]"""
    omega: Values = None
    """Its angular frequency; 0 is static. [default: 1]"""
    activity: Values = None
    """Its amplitude A. [default: 0.15]"""
    dwell: Values = None
    """Switch every so many steps, in place of --omega. [default for maps: 10]"""
    waveform: Values = None
    """sine, square, triangle, or samples such as 1,0,-1."""
    eigenvalues: Values = None
    """A schedule of all n-1 eigenvalues, as in "1.5,0.5;0.5,1.5"."""
    std: Values = None
    """Gaussian noise on each weight."""
    delay: Values = None
    """The time that a signal takes to arrive."""
    delay_kind: str | None = None
    """transmission, or both if a node sees itself late too. [default: transmission]"""


@group("Network from a file", 3)
@dataclasses.dataclass(frozen=True)
class FileFlags:
    network: str | None = None
    """A list of edges, a matrix, a graph file, or a saved design with its model and sigma."""
    columns: str | None = None
    """Their order, as in "t i j"; or matrix."""
    window: float | None = None
    """How long a row lasts, in the file's time."""
    time_unit: float | None = None
    """The file's time in one unit of model time."""
    directed: Switch = None
    """Whether an edge runs one way only."""
    normalize: str | None = None
    """Rescale to the budget n-1: instant or mean."""
    repeats: str | None = None
    """Repeated rows count once, or sum."""
    time_axis: str | None = None
    """Of a stack: 0 or 2."""
    variable: str | None = None
    """Which array, sheet, or file of an archive."""
    dayfirst: Switch = None
    """Whether 01/02/2024 is in February."""
    decimal: str | None = None
    """The decimal mark."""
    encoding: str | None = None
    """The text's encoding."""
    transpose: Switch = None
    """Whether the rows of a matrix are the sources."""


@group("Output", 8)
@dataclasses.dataclass(frozen=True)
class OutputFlags:
    out: str | None = None
    """Where to write: .nc, or .csv for a table too. A figure goes beside it, as a .png."""
    overwrite: Annotated[bool, Parameter(alias="--force", show_default=False)] = False
    """Replace existing output."""
    json: Annotated[bool, Parameter(show_default=False)] = False
    """Print one JSON object and nothing else."""


def given(flags: Any) -> dict[str, Any]:
    return {name: value for name, value in dataclasses.asdict(flags).items() if value is not None}


def flag_names(command: Any) -> list[str]:
    names = []
    for name, parameter in inspect.signature(command).parameters.items():
        if dataclasses.is_dataclass(parameter.default):
            names += [field.name for field in dataclasses.fields(parameter.default)]
        elif parameter.kind is parameter.KEYWORD_ONLY:
            names.append(name)
    return names


def is_file(model: str) -> bool:
    return ":" in model or model.endswith(".py")


def dashed(name: str) -> str:
    flag, space, rest = name.partition(" ")
    return f"--{flag.replace('_', '-')}{space}{rest}"


def _number(name: str, text: str, whole: str) -> float:
    try:
        value = float(text)
    except ValueError:
        raise ValueError(
            f"{dashed(name)} takes a number, a list such as 1,2,5, or a range START:STOP:COUNT, "
            f"but got {whole!r}."
        ) from None
    if not math.isfinite(value):
        raise ValueError(f"{dashed(name)} must be finite, but got {whole!r}.")
    return value


def values(name: str, text: str) -> Any:
    """A number; or an array for `a,b,c`, `START:STOP:COUNT` or `START:STOP:COUNT:log`."""
    import numpy as np

    if ":" not in text:
        listed = [_number(name, part, text) for part in text.split(",")]
        return np.array(listed) if len(listed) > 1 else listed[0]
    parts = text.split(":")
    if len(parts) < 3 or parts[3:] not in ([], ["log"]):
        raise ValueError(
            f"The range in {dashed(name)} must be START:STOP:COUNT or START:STOP:COUNT:log, "
            f"but is {text!r}."
        )
    start, stop, count = (_number(name, part, text) for part in parts[:3])
    if count != int(count) or not 1 <= count <= MOST_VALUES:
        raise ValueError(
            f"The COUNT of the range in {dashed(name)} must be a whole number "
            f"from 1 to {MOST_VALUES:,}, but is {parts[2]}."
        )
    if parts[3:] and min(start, stop) <= 0:
        raise ValueError(
            f"A log range in {dashed(name)} needs a positive START and STOP, but is {text!r}."
        )
    return (np.geomspace if parts[3:] else np.linspace)(start, stop, int(count))


def single(settings: dict[str, Any]) -> dict[str, Any]:
    """`settings`, for a command that takes no ranges."""
    for name, value in settings.items():
        if not isinstance(value, int | float):
            raise ValueError(
                f"{dashed(name)} takes one number here. For many, use `jaxsync sweep`."
            )
    return settings


MODEL, NETWORK, FILE, OUTPUT = ModelFlags(), NetworkFlags(), FileFlags(), OutputFlags()
