"""What a user asked of a design, and what follows from that for every part of the search."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..analysis.problem import master
from ..analysis.slow_limit import curve_of
from ..analysis.synchrony import plain_state, state_of
from ..analysis.thresholds import alpha_grid
from ..models.model import Model
from ..networks.delays import delayed
from ..networks.network import Network
from ..solvers.estimate import Options
from ..states.kinds import Constant, State


@dataclasses.dataclass
class Effort:
    """What the user chose about the search, and why it has stopped if it stopped early."""

    seed: int
    optimiser: Any
    starts: int | None
    steps: int | None
    deadline: float
    show: Callable[..., None] = lambda *_: None
    stopped: str | None = None
    history: list[float] = dataclasses.field(default_factory=list)
    hurried: bool = False  # whether a part of the search ran out of its share of the time
    _left: float = 1.0

    @property
    def judging_seed(self) -> int:
        """Of the orbit on which finalists are compared. Orbits 0 and 1 are kept for the report."""
        return 2 + self.seed % (2**32 - 2)

    @contextlib.contextmanager
    def in_half_the_time(self) -> Iterator[None]:
        deadline, self.deadline = self.deadline, (time.monotonic() + self.deadline) / 2
        try:
            yield
        finally:
            self.deadline = deadline
            if self.stopped == "time limit":
                self.stopped, self.hurried = None, True

    def is_over(self) -> bool:
        if self.stopped is None and time.monotonic() > self.deadline:
            self.stopped = "time limit"
        return self.stopped is not None

    def advance(self, share: float, note: str) -> None:
        """By a `share` of a stage. How many follow is not known, so each takes half the rest."""
        step = self._left * (1 - 0.5**share)
        self._left -= step
        self.show(step, note)


@dataclasses.dataclass(frozen=True)
class Request:
    """One call of `optimize`, at its `sigmas`, or of `minimize_budget`, with its `margin`.

    `kick` is None for the usual small one, 0 for none, a size, or "attractor".
    """

    models: list[Model]
    sigmas: np.ndarray
    margin: float | None
    cap: float | None
    kick: Any
    t_end: float | None
    solver: Any
    delay: float
    effort: Effort

    @property
    def discrete(self) -> bool:
        return self.models[0].discrete

    @property
    def wants_basin(self) -> bool:
        return bool(self.kick) or self.t_end is not None

    @functools.cached_property
    def nodes(self) -> list[State]:
        options = Options(solver=self.solver)
        return [plain_state(m) if self.delay else state_of(m, options) for m in self.models]

    @property
    def constant(self) -> bool:
        return all(isinstance(node, Constant) for node in self.nodes)

    @functools.cached_property
    def rate(self) -> float:
        return max(node.scales()[0] for node in self.nodes)

    @property
    def time_scale(self) -> float:
        return 1.0 if self.discrete else 1 / self.rate

    @functools.cached_property
    def curves(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each model, some values of α and a rough master stability function at those."""
        found = []
        for model, node in zip(self.models, self.nodes, strict=True):
            grid, rough = alpha_grid(node, None), None if node.regular else 0.01 * node.unit
            curve = curve_of(master(model, Options.checked(rough, self.solver)))
            found.append((grid, curve(grid)[0]))
        return found

    def scales(self, weakest: float, strongest: float, margin: float | None) -> np.ndarray:
        """The multiples of σ at which starts are tried. For a least budget they run from all of it
        on the `strongest` eigenvalue, up to what a static network's `weakest` needs."""
        if margin is None:
            return np.ones(1)
        needed = []
        for node, (grid, values) in zip(self.nodes, self.curves, strict=True):
            enough = grid[values <= -margin]
            needed.append(enough[0] if len(enough) else np.divide(*node.scales()))
        low, high = min(needed) / strongest / 1.5, 1.1 * max(needed) / max(weakest, 1e-3)
        return np.geomspace(low, high, int(np.clip(3 * np.log2(high / low), 6, 14)))

    def with_delay(self, net: Network) -> Network:
        """On both terms, since a space does not keep the equal inputs that transmission needs."""
        return delayed(net, self.delay, "both") if self.delay else net
