"""The space of gates on a static network, and the search in it."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from .._checks import number, whole
from ..analysis.synchrony import surveyed
from ..models.model import Model
from ..networks.commuting import two_group
from ..networks.gates import Gate, GatedNetwork
from ..networks.network import Network
from ..numerics.functions import compiled
from ..states.kinds import Constant, Cycle
from ..states.orbit import Orbit
from ..states.samples import evenly_sampled, states_at
from .descent import Goal
from .edges import Edges, allowed_graph
from .gates import HIDDEN, Gated, Gates, Layers, balancing_bias, with_bias
from .judge import Finalist
from .planner import Named, Planner
from .search import Search, rank

_MOST_NUMBERS = 2**22  # in a stored orbit


@dataclasses.dataclass(frozen=True)
class Feedback:
    """A static network whose weights are all multiplied by a learned gate on the mean state.

    The gate lies between 0 and `peak`, and has a mean of 1 along the synchronous orbit.

    Args:
        n: the number of nodes; by default that of `graph`, or else 11.
        graph: the edges that may be used, as for `Edges`. They get the best static weights.
    """

    n: Any = None
    peak: Any = 10
    graph: Any = dataclasses.field(default=None, repr=False)

    def __post_init__(self) -> None:
        graph, n = allowed_graph(self.graph, self.n)
        peak = float(number("peak", self.peak))
        if peak <= 1:
            raise ValueError(
                f"A gate has a mean of 1, so its peak must be greater than 1, but got {peak:g}."
            )
        for name, value in (("graph", graph), ("n", whole("n", n, at_least=3)), ("peak", peak)):
            object.__setattr__(self, name, value)
        if graph is not None and graph.union().directed:
            raise ValueError("Some edges of the graph run one way only. Add their reverses.")
        if graph is not None:
            Edges(graph=graph)  # which checks it

    def _static_network(self) -> Network:
        if self.graph is None:
            return two_group(self.n, 0.0, 0.0)
        space = Edges(graph=self.graph)
        family = space.family(space._timing(False, False, 1.0))
        return space._static_network(family, space.static(family))

    def _record(self) -> dict[str, Any]:
        graph = None if self.graph is None else Edges(graph=self.graph)._pairs()
        return {"name": "Feedback", "n": self.n, "peak": self.peak, "graph": graph}


def long_orbit(model: Model, solver: Any, seed: int) -> np.ndarray:
    """The user's variables at enough times to give a gate's mean to about half a percent."""
    node: Any = (state := surveyed(model, solver)).node
    orbit, count = (
        Orbit.plain(node, state.point(), solver, seed, 1e-6),
        2**22 // (1 + node.dimension),
    )
    at = jax.device_get(orbit.record(orbit.start(1e-7), np.inf)[1])
    places = (np.arange(count) + np.random.default_rng(seed).random(count)) / count
    steps = count * (1 if node.discrete else 3)
    length = state.periods[1] if isinstance(state, Cycle) else at.t * steps / at.steps
    times = at.t + length * places[:: 16 if isinstance(state, Cycle) else 1]
    return node.unpacked(states_at(orbit, at, np.floor(times) if node.discrete else times))


_logits = compiled(lambda gate, states: gate.logits(gate.features(states)))
_bias = compiled(lambda logits, peak: balancing_bias(logits, peak, 30))


def logits_along(gate: Gate, states: np.ndarray) -> np.ndarray:
    blocks = np.resize(states, (-(-len(states) // 2**14), 2**14, states.shape[1]))
    return np.concatenate([_logits(gate, block) for block in blocks])[: len(states)]


class GatePlanner(Planner):
    @functools.cached_property
    def _static(self) -> Network:
        return self.space._static_network()

    @functools.cached_property
    def _eigenvalues(self) -> np.ndarray:
        if self.space.graph is None:
            return np.ones(1)
        values = np.linalg.eigvalsh(np.asarray(self._static.laplacian()))[1:]
        return np.unique(np.round(np.quantile(values, [0, 1 / 3, 2 / 3, 1], method="nearest"), 9))

    @functools.cached_property
    def _parts(self) -> tuple[Gates, list[Gated]]:
        request, first, surrogates = self.request, self.request.models[0], []
        kind = first.x0.size, first.angles, first.x0.dtype.kind == "c"
        blank = Gate((), np.zeros(()), np.ones(()), np.asarray(self.space.peak), *kind)  # type: ignore[call-arg]
        for model in request.models:
            if (model.x0.size, model.angles, model.x0.dtype.kind == "c") != kind:
                raise ValueError("One gate serves all the models, so they need the same variables.")
            if isinstance(state := surveyed(model, request.solver), Constant):
                raise ValueError(
                    f"The orbit of {model!r} comes to rest, so a gate has nothing to react to. "
                    'Use a space of schedules, with budget="mean".'
                )
            most = 2**16 if isinstance(state, Cycle) else 2**18
            count = int(np.clip(_MOST_NUMBERS / model.dimension**2, 2**15, most))
            own, coupling, interval, states = evenly_sampled(
                state, request.solver, request.effort.seed, count, with_states=True
            )
            features = blank.features(state.node.unpacked(states))  # type: ignore[attr-defined]
            surrogates.append(Gated.of(own, coupling, interval, features, model.discrete))
        features = np.asarray(features)
        spread = np.where(features.std(0) > 1e-9 * abs(features).max(0), features.std(0), 1.0)
        blank = dataclasses.replace(blank, centre=features.mean(0), spread=spread)
        samples = features[np.random.default_rng(0).integers(len(features), size=8192)]
        return Gates(blank, self._eigenvalues, samples), surrogates

    @functools.cached_property
    def _orbits(self) -> list[np.ndarray]:
        seed = self.request.effort.judging_seed
        return [long_orbit(model, self.request.solver, seed) for model in self.request.models]

    def _threshold(self, direction: Any) -> Layers:
        """Open where the standardised state lies furthest in this direction, if there is one."""
        family = self._parts[0]
        layers = [
            np.zeros((k + 1, j))
            for k, j in ((len(direction), HIDDEN), (HIDDEN, HIDDEN), (HIDDEN, 1))
        ]
        reach = (family.samples - family.blank.centre) / family.blank.spread @ direction
        layers[0][:, 0] = np.append(direction, -np.quantile(reach, 1 - 1 / self.space.peak))
        layers[1][0, 0], layers[2][0, 0] = 1.0, 6.0
        return tuple(layers)

    def _search(self, margin: float | None) -> Search:
        (family, surrogates), (low, high) = self._parts, self._eigenvalues[[0, -1]]
        scales = self.request.scales(low, high * min(self.space.peak, 3), margin)
        goal = self.refitted(self.goal(family, surrogates, margin, None), scales[-1])
        return Search(goal, self.request.effort, scales, self._threshold(0 * family.blank.centre))

    def refitted(self, goal: Goal, scale: float) -> Goal:
        pull = scale * float(goal.sigmas.max()) * self._eigenvalues[-1] * self.space.peak
        return goal._replace(surrogates=tuple(s.fitted(pull) for s in self._parts[1]))

    def simple(self, margin: float | None, for_basin: bool) -> tuple[Search, list[Named]]:
        model, size = self.request.models[0], len(self._parts[0].blank.centre)
        plain = not model.angles and size == model.x0.size
        named = [
            (
                f"a gate that opens where {'variable' if plain else 'feature'} {k} is {word}",
                sign * unit,
            )
            for k, unit in enumerate(np.eye(size)[:16])
            for word, sign in (("largest", 1), ("least", -1))
        ]
        return self._search(margin), [(name, self._threshold(way)) for name, way in named]

    def points_near(self, family: Gates, nets: list[Network]) -> list[Layers]:
        """Those with a learned gate, in this family's units."""
        points, blank = [], family.blank
        for gate in (getattr(net, "gate", None) for net in nets):
            if isinstance(gate, Gate) and gate.centre.shape == blank.centre.shape:
                first, *rest = gate.layers
                bias = first[-1] + (blank.centre - gate.centre) / gate.spread @ first[:-1]
                weights = first[:-1] * (blank.spread / gate.spread)[:, None]
                points.append((np.vstack([weights, bias]), *rest))
        return points

    def leader(self, cap: float | None, given: list[Network], thorough: bool) -> Finalist:
        search, named = self.simple(self.request.margin, False)
        family = search.goal.family
        points, draw = self.points_near(family, given), search.rng.normal

        def nearly_constant(gain: float) -> Layers:
            """But with units that divide the attractor in many ways."""
            sizes = zip(search.static, (gain, gain, 0.05), strict=True)
            return tuple(draw(size=x.shape) * size / len(x) ** 0.5 for x, size in sizes)

        others = map(nearly_constant, np.linspace(1.5, 3, max(8, self.request.effort.starts or 0)))
        with self.interruptible():
            search.scout(
                [*points, search.static, *(point for _, point in named), *others], len(points)
            )
            if not self.request.effort.is_over():
                search.descend(len(points), 1.0 if thorough else 0.5)
        leaders = sorted(search.found, key=rank)[:2]
        search.scouted = search.scouted[: len(points)]
        return self.best_of(search, leaders)

    def network(self, family: Gates, point: Layers) -> Network:
        """With a mean of 1 over a long orbit; of several models, for the one that spends most."""
        gate = jax.tree.map(np.array, family.schedule(point)[1])
        bias = min(float(_bias(logits_along(gate, states), gate.peak)) for states in self._orbits)
        return GatedNetwork(self._static, with_bias(gate, bias))

    def raw_network(self, family: Gates, point: Layers) -> Network:
        return GatedNetwork(self._static, _balanced(family, point))

    def static(self) -> Finalist:
        search = self._search(self.request.margin)
        return self.finalist(search.goal, search.static, search.scales[-1])

    def static_network(self) -> Network:
        return self._static

    def eigenvalue_range(self) -> tuple[float, float]:
        return 0.0, float(self._eigenvalues[-1] * self.space.peak)


_balanced = compiled(Gates.balanced)
