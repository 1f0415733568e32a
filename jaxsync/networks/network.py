"""What every network offers: its Laplacian at each time, and what it knows of its structure."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._checks import arrays_for, brief, check_known, is_traced, one_of, whole
from .._types import Array
from ..numerics.functions import compiled
from ..numerics.matrices import epsilon
from .summary import Summary, Union
from .timing import Clock, Modes, Operator, Pair, Schedule, Timed

# shape -> random numbers to add to the weights
Noise = Callable[[tuple[int, ...]], Array]
# Rows of (what, value) that a reader adds to a network's summary.
Notes = tuple[tuple[str, str], ...]

DENSE_ENTRIES = 500_000_000  # the most numbers in any dense array that a user asks for: 4 GB


class _Nodes:
    """Declared outside the dataclasses, so that each network may hold these or compute them."""

    n: int
    labels: tuple[Any, ...] | None
    components: Any  # only of a `Weighted` network


class Network(_Nodes, Timed):
    """Who is coupled when. `A[i, j]` is the edge from j to i, and L = diag(A·1) − A.

    Build one with a function of `jaxsync.networks`, or with `jaxsync.read_network`. A new kind
    gives `clock`, `operator`, `strength`, `union`, `describe`, `budget` and `min_weight`.

    Attributes:
        n: the number of nodes.
        labels: the nodes' names, or None if they are just 0 … n − 1.
    """

    @property
    def period(self) -> Any:
        """The time after which the network repeats; infinite if it is static or aperiodic."""
        clock = self.clock()
        if is_traced((clock.static, clock.cycle)):
            return jnp.where(clock.static | (not clock.periodic), jnp.inf, clock.cycle)
        return np.inf if clock.static or not clock.periodic else float(clock.cycle)

    def laplacian(self, t: Any = 0.0) -> Float[Array, "*t n n"]:
        """L(t), for one time or an array of them."""
        return self._matrices(t, False)

    def adjacency(self, t: Any = 0.0) -> Float[Array, "*t n n"]:
        """A(t), for one time or an array of them."""
        return self._matrices(t, True)

    def _matrices(self, t: Any, adjacency: bool) -> Array:
        t = arrays_for(t).asarray(t, float)
        self._check_dense(t.size)
        return _matrices(self, t, adjacency)

    def snapshots(self, count: int = 64) -> tuple[Float[Array, "k n n"], Float[Array, " k"]]:
        """`(adjacencies, durations)` over one period.

        They are exact for a piecewise-constant network. A smooth one is sampled at the middles of
        `count` equal segments. A static one has one snapshot, of duration 1.
        """
        clock = self.clock()
        if not clock.periodic:
            raise ValueError("This network never repeats; sample it with adjacency(times).")
        if not is_traced(clock.static) and clock.static:
            return self.adjacency(np.zeros(1)), jnp.ones(1)
        if not clock.stepped:
            clock = clock._replace(shares=np.ones(whole("count", count, at_least=1)))
        durations = clock.durations
        return self.adjacency(durations.cumsum() - durations / 2), jax.device_put(durations)

    @property
    @abc.abstractmethod
    def budget(self) -> Any:
        """The time average of Σ Aᵢⱼ. What jaxsync builds spends n − 1 at every instant."""

    @property
    @abc.abstractmethod
    def min_weight(self) -> Any:
        """The least weight between two nodes at any time; an absent edge counts as 0."""

    @property
    def has_negative_weights(self) -> Any:
        """Whether any weight is ever below zero by more than rounding."""
        return self.min_weight < -64 * epsilon() * abs(self.budget) / self.n

    def normalized(self, how: str = "instant") -> "Network":
        """Rescaled to the budget n − 1 at each "instant", or on average ("mean").

        Empty snapshots stay empty.
        """
        return self.rescaled(one_of("normalization", how, ("instant", "mean")) == "instant")

    def summary(self) -> Summary:
        """A table: nodes, snapshots, the empty share, the budget spent, and connectivity.

        >>> js.networks.two_group(n=1_000_000).summary().connected
        True
        """
        check_known("A summary", self)
        clock, union = self.clock(), self.union()._asdict()
        snapshots = 1 if clock.static else len(clock.shares) if clock.stepped else None
        notes = dict(getattr(self, "notes", ()))
        return Summary(
            self.n, snapshots, self.period, budget=float(self.budget), notes=notes, **union
        )

    def parameters(self) -> dict[str, Any]:
        """The single numbers that `sweep` and `replace` can set."""
        clock = self.clock()
        return {} if clock.static or not clock.periodic else {"omega": 2 * np.pi / self.period}

    def replace(self, **parameters: Any) -> "Network":
        """A copy with some parameters changed."""
        known = self.parameters() if parameters else {}
        for name in parameters:
            one_of("parameter", name, known)
        return self.with_values(**parameters) if parameters else self

    def __repr__(self) -> str:
        if is_traced(self):
            return f"<network of {self.n} nodes, traced>"
        with jax.core.eval_context():
            clock = self.clock()
            timing = "static" if clock.static else f"period {self.period:.6g}"
            notes = [self.describe(), timing if clock.periodic else "aperiodic"]
            notes += ["has negative weights"] * bool(self.has_negative_weights)
        return f"<network of {self.n} nodes: {', '.join(notes)}>"

    @abc.abstractmethod
    def operator(self, segment: Any, noise: Noise | None = None) -> Operator:
        """`(phase, x) -> L x` within one segment, with `noise(shape)` added to the weights."""

    @abc.abstractmethod
    def union(self) -> Union:
        """What the edges of all times connect, taken together."""

    @abc.abstractmethod
    def describe(self) -> str:
        """What kind of network this is, in a few words."""

    def modes(self) -> Modes | None:
        """The distinct eigenvalue schedules, if the network commutes by construction."""
        return None

    def with_values(self, **parameters: Any) -> "Network":
        """`replace`, for names that are known to be in `parameters()`."""
        raise NotImplementedError

    def rescaled(self, instant: bool) -> "Network":
        """`normalized`, for a kind that can be off the budget."""
        return self

    def synchronous(self) -> Any:
        """The unit vector that the Laplacian annihilates at all times."""
        return np.full(self.n, self.n**-0.5)

    def received(self, clock: Clock, start: Any, t: Any, pair: Pair) -> Array:
        self._check_dense(1)
        return super().received(clock, start, t, pair)

    def _check_dense(self, count: int) -> None:
        cure = "Ask for fewer times, or export the edges with write_network(net, 'edges.csv')."
        check_dense(count * self.n**2, f"{count:,} dense matrices of {self.n:,} nodes", cure)


class Wrapped(Network):
    """Another network, with something added to how its signals travel."""

    network: Network

    @property
    def n(self) -> int:  # type: ignore[override]
        return self.network.n

    @property
    def labels(self) -> tuple[Any, ...] | None:  # type: ignore[override]
        return self.network.labels

    @property
    def budget(self) -> Any:
        return self.network.budget

    @property
    def min_weight(self) -> Any:
        return self.network.min_weight

    def union(self) -> Union:
        return self.network.union()

    def rescaled(self, instant: bool) -> Network:
        return dataclasses.replace(self, network=self.network.rescaled(instant))

    def clock(self) -> Clock:
        return self.network.clock()

    def strength(self) -> Any:
        return self.network.strength()

    def schedule(self, clock: Clock) -> Schedule:
        return self.network.schedule(clock)

    def operator(self, segment: Any, noise: Noise | None = None) -> Operator:
        return self.network.operator(segment, noise)


def check_dense(entries: int, what: str, cure: str) -> None:
    if entries > DENSE_ENTRIES:
        raise ValueError(
            f"{what} would take {entries * 8 / 1e9:,.0f} GB, and the limit is 4 GB. {cure}"
        )


def dense_laplacian(weights: Any, driving: Any = None) -> Array:
    """L for a matrix of weights, whose diagonal has no effect. Edges that are not `driving` only
    damp their targets."""
    weights = jnp.where(np.eye(len(weights), dtype=bool), 0.0, weights)
    degrees = jnp.eye(len(weights)) * weights.sum(1)[:, None]
    return degrees - (weights if driving is None else jnp.where(driving, weights, 0.0))


@compiled
def _matrices(net: Network, times: Array, adjacency: bool) -> Array:
    piece, own = net.schedule(net.clock()), jnp.eye(net.n, dtype=bool)
    found = jax.lax.map(lambda t: piece(t)(t, jnp.eye(net.n)), times.reshape(-1))
    found = jnp.where(own, 0.0, 0.0 - found) if adjacency else found
    return found.reshape(*times.shape, net.n, net.n)


def check_network(net: Any) -> None:
    if not isinstance(net, Network):
        raise TypeError(
            f"net must be a network, but got {brief(net)}. "
            "Wrap an adjacency matrix or a graph with jaxsync.networks.static."
        )


def check_whole_steps(net: Network, periods: Any = None) -> Any:
    """A map sees its network only at whole times, so the network must keep to whole steps.

    Returns whether it does, at its own period or else at `periods`; raises if it is known not to.
    """
    delay = getattr(net, "delay", np.zeros(()))
    if not is_traced(delay) and delay % 1:
        raise ValueError(f"A map moves in whole steps, so its delay must too, but got {delay:g}.")
    while isinstance(net, Wrapped):
        net = net.network
    if not (clock := net.clock()).periodic:
        return delay % 1 == 0
    cycle, static = (clock.cycle, clock.static) if periods is None else (periods[:, None], False)
    xp, shares = (
        arrays_for(clock.shares, cycle, static),
        clock.shares if clock.stepped else np.ones(1),
    )
    steps = (shares * (cycle / shares.sum())).ravel()
    slack = max(1e-9, 8 * epsilon()) * xp.maximum(steps, 1)
    long_enough = xp.all(cycle > (0.5 if clock.stepped else 2.5))
    fits = (abs(steps - xp.round(steps)) <= slack).all() & long_enough
    if xp is np and not (fits or static):
        what = "each segment" if clock.stepped else "a smooth waveform's period (of 3 or more)"
        seen = steps[np.argmax(abs(steps - np.round(steps)))]
        raise ValueError(
            f"A map moves in whole steps, so {what} must last a whole number of them, but this "
            f"network's lasts {seen:.6g}. Use two_group(dwell=T) (--dwell T) to switch every T "
            "steps, whole durations, or omega = 2π/steps."
        )
    return (fits | static) & (delay % 1 == 0)
