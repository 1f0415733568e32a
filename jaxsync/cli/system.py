"""The model and the network that a command was asked about."""

import dataclasses
from typing import Any

from .flags import (
    FileFlags,
    ModelFlags,
    NetworkFlags,
    single,
    values,
)

# The keywords of `sweep`, and the variables of its result.
_OF_A_SWEEP = {"model", "net", "tol", "solver", "seed", "duration", "max_steps", "until", "store"}
_OF_A_SWEEP |= {"client", "device", "progress", "error", "ok", "status"}


@dataclasses.dataclass
class System:
    """`settings` holds the numbers and ranges given for the model and the network."""

    model: Any
    net: Any
    settings: dict[str, Any]
    options: dict[str, Any]
    from_file: bool
    saved: Any

    @staticmethod
    def of(
        command: Any, node: ModelFlags, net: NetworkFlags, file: FileFlags, extra: Any
    ) -> "System":
        from . import inputs, nodes

        read, saved = inputs.read_file(file), nodes.Saved.in_file(file.network)
        model, own = nodes.load_model(node, extra, command, saved)
        solver = node.solver or (saved.solver if saved else None)
        options = {"solver": inputs.load_solver(solver), "seed": node.seed}
        network, settings = inputs.load_network(net, read, model, node.seed)
        # From here on one name must mean one thing.
        taken = {*network.parameters(), *_OF_A_SWEEP} & {*own, *settings} & {*model.parameters()}
        own = {f"args_{name}" if name in taken else name: value for name, value in own.items()}
        return System(
            model.reserving(taken), network, settings | own, options, read is not None, saved
        )

    def settle(self) -> None:
        from ..batch.grid import with_values

        self.model, self.net = with_values(self.model, self.net, single(self.settings))

    def sigma(self, text: str | None) -> Any:
        from .inputs import sigma_or_default

        return (
            self.saved.sigma if text is None and self.saved else sigma_or_default(text, self.model)
        )

    def offsets(self, texts: list[str] | None) -> dict[str, Any] | None:
        """The mismatch, from texts such as frequency=0.1 or frequency=-1:1:11."""
        import numpy as np

        from .nodes import parameter_of

        random, found = np.random.default_rng(self.options["seed"]), {}
        for name, _, text in (item.partition("=") for item in texts or ()):
            if not text:
                raise ValueError(f"--mismatch takes NAME=SPREAD or NAME=A,B,C, but got {name!r}.")
            name, offsets = parameter_of(self.model, name, "--mismatch"), values("mismatch", text)
            found[name] = offsets if np.ndim(offsets) else offsets * random.normal(size=self.net.n)
        return found or None

    def heading(self, sigma: Any = None) -> list[Any]:
        at = "" if sigma is None else f" at sigma = {sigma:g}"
        read = [self.net.summary()] if self.from_file else []
        return [*read, *[self.saved] * bool(self.saved), f"{self.model!r} on {self.net!r}{at}"]

    def record(self) -> dict[str, Any]:
        model = {"model": type(self.model).__name__, "parameters": self.model.parameters()}
        return model | ({"network": self.net.summary().as_dict()} if self.from_file else {})
