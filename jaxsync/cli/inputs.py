"""Networks and solvers from flags."""

import inspect
import re
import unicodedata
from typing import Any

import numpy as np

from .. import networks
from .._checks import one_of
from ..models.model import Model
from ..networks.delays import DelayedNetwork
from . import flags
from .flags import FileFlags, NetworkFlags, dashed, given, values


def _plain(name: str) -> str:
    return re.sub("[^a-z0-9]", "", unicodedata.normalize("NFKD", name).lower())


def by_name(what: str, name: str, choices: dict[str, Any]) -> Any:
    """Letter case, accents and hyphens do not matter."""
    spellings = {_plain(key): key for key in choices}
    return choices[one_of(what, spellings.get(_plain(name), name), choices)]


def load_solver(name: str | None) -> Any:
    if name is None:
        return None
    import diffrax

    if wrapped := re.fullmatch(r"HalfSolver\((.*)\)", name):  # as a saved design may record it
        return diffrax.HalfSolver(load_solver(wrapped[1]))
    kinds = diffrax.AbstractERK, diffrax.AbstractESDIRK, diffrax.ImplicitEuler, diffrax.Euler
    classes = {
        k: v for k, v in vars(diffrax).items() if inspect.isclass(v) and issubclass(v, kinds)
    }
    usable = {k: v for k, v in classes.items() if not k.startswith("Abstract")}
    return by_name("solver", name, usable)()


def sigma_or_default(text: str | None, model: Model) -> Any:
    """By default the paper's values, each just too weak for a static network."""
    return (1.0 if model.discrete else 2.9) if text is None else values("sigma", text)


def read_file(file: FileFlags) -> Any:
    """The network in the file, or None if there is no file."""
    options = given(file)
    if options.pop("network", None) is None:
        if options:
            raise ValueError(
                f"{dashed(next(iter(options)))} describes a file; give it with --network FILE."
            )
        return None
    from ..io.reading import read_network

    if (axis := options.get("time_axis")) and axis.lstrip("-").isdigit():
        options["time_axis"] = int(axis)
    return read_network(file.network, **options)


def load_network(
    chosen: NetworkFlags, net: Any, model: Model, seed: int
) -> tuple[Any, dict[str, Any]]:
    """The network, and the values given for its parameters. `net` is that of a file, or None."""
    texts = given(chosen)
    waveform, schedule = texts.pop("waveform", None), texts.pop("eigenvalues", None)
    kind = texts.pop("delay_kind", None)
    settings = {name: values(name, text) for name, text in texts.items()}
    if net is not None or schedule is not None:
        source = "--eigenvalues" if net is None else "--network"
        own = ["omega", "eigenvalues"] if net is None else net.parameters()
        allowed = {"std", "delay", "delay_kind", *own}
        if unused := [name for name in given(chosen) if name not in allowed]:
            raise ValueError(f"{dashed(unused[0])} does not apply to this {source}; leave it out.")
    if schedule is not None:
        rows = [np.atleast_1d(values("eigenvalues", row)) for row in schedule.split(";")]
        net = networks.spectral(rows, np.pi / (5 * len(rows)) if model.discrete else 1.0)
    elif net is None:
        if waveform is not None and not waveform.isalpha():
            waveform = np.atleast_1d(flags.values("waveform", waveform))
        stepping = "dwell" in settings or (model.discrete and "omega" not in settings)
        net = networks.two_group(waveform=waveform, dwell=10 if stepping else None)
    net = networks.noisy(net, 0.0, seed) if "std" in settings else net
    return _with_delay(net, "delay" in settings, kind), settings


def _with_delay(net: Any, asked: bool, kind: str | None) -> Any:
    """A saved network keeps its own delay and kind, except for what the flags say."""
    if isinstance(net, DelayedNetwork):
        return networks.delayed(net.network, net.delay, kind or net.kind)
    if kind is not None and not asked:
        raise ValueError("--delay-kind needs --delay.")
    return networks.delayed(net, 0.0, kind or "transmission") if asked else net
