"""What every network offers: its Laplacian at each time, and what it knows of its structure."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._checks import brief, is_traced, one_of, whole
from .._types import Array
from ..numerics.matrices import epsilon
from .timing import Modes, Operator, Timed

# Rows of (what, value) that a reader adds to a network's summary.
Notes = tuple[tuple[str, str], ...]

DENSE_ENTRIES = 500_000_000  # the most numbers in any dense array that a user asks for: 4 GB


class _Nodes:
    """Declared outside the dataclasses, so that each network may hold these or compute them."""

    n: int
    labels: tuple[Any, ...] | None


class Network(_Nodes, Timed):
    """Who is coupled when. `A[i, j]` is the edge from j to i, and L = diag(A·1) − A.

    Build one with a function of `jaxsync.networks`, or with `jaxsync.read_network`.

    Attributes:
        n: the number of nodes.
        labels: the nodes' names, or None if they are just 0 … n − 1.
    """

    @property
    def period(self) -> Any:
        """The time after which the network repeats; infinite if it is static or aperiodic."""
        static, cycle = self._is_static(), self._cycle()
        if is_traced((static, cycle)):
            return jnp.where(static | (not self._is_periodic()), jnp.inf, cycle)
        return np.inf if static or not self._is_periodic() else float(cycle)

    def laplacian(self, t: Any = 0.0) -> Float[Array, "*t n n"]:
        """L(t), for one time or an array of them."""
        t = jnp.asarray(t, float)
        self._check_dense(t.size)
        return _laplacians(self, t.reshape(-1)).reshape(*t.shape, self.n, self.n)

    def adjacency(self, t: Any = 0.0) -> Float[Array, "*t n n"]:
        """A(t), for one time or an array of them."""
        weights = 0.0 - self.laplacian(t)
        return jnp.where(jnp.eye(self.n, dtype=bool), 0.0, weights)

    def snapshots(self, count: int = 64) -> tuple[Float[Array, "k n n"], Float[Array, " k"]]:
        """`(adjacencies, durations)` over one period.

        They are exact for a piecewise-constant network. A smooth one is sampled at the middles of
        `count` equal segments. A static one has one snapshot, of duration 1.
        """
        if not self._is_periodic():
            raise ValueError("This network never repeats; sample it with adjacency(times).")
        static, waveform = self._is_static(), self._waveform()
        if not is_traced(static) and static:
            return self.adjacency(np.zeros(1)), jnp.ones(1)
        shares = (
            waveform.shares() if waveform.stepped else np.ones(whole("count", count, at_least=1))
        )
        durations = jnp.asarray(shares * (self._cycle() / shares.sum()))
        return self.adjacency(jnp.cumsum(durations) - durations / 2), durations

    @property
    def budget(self) -> Any:
        """The time average of Σ Aᵢⱼ. What jaxsync builds spends n − 1 at every instant."""
        raise NotImplementedError

    @property
    def min_weight(self) -> Any:
        """The least weight between two nodes at any time; an absent edge counts as 0."""
        raise NotImplementedError

    @property
    def has_negative_weights(self) -> Any:
        """Whether any weight is ever below zero by more than rounding."""
        return self.min_weight < -64 * epsilon() * abs(self.budget) / self.n

    def normalized(self, how: str = "instant") -> "Network":
        """Rescaled to the budget n − 1 at each "instant", or on average ("mean").

        Empty snapshots stay empty.
        """
        return self._normalized(one_of("normalization", how, ("instant", "mean")) == "instant")

    def summary(self) -> Any:
        """A table: nodes, snapshots, the empty share, the budget spent, and connectivity."""
        from .summary import summarize

        return summarize(self)

    def parameters(self) -> dict[str, Any]:
        """The single numbers that `sweep` and `replace` can set."""
        return (
            {}
            if self._is_static() or not self._is_periodic()
            else {"omega": 2 * np.pi / self.period}
        )

    def replace(self, **parameters: Any) -> "Network":
        """A copy with some parameters changed."""
        for name in parameters:
            one_of("parameter", name, self._parameter_names())
        return self._replace(**parameters) if parameters else self

    def __repr__(self) -> str:
        if is_traced(self):
            return f"<network of {self.n} nodes, traced>"
        with jax.core.eval_context():
            timing = "static" if self._is_static() else f"period {self.period:.6g}"
            notes = [self._title(), timing if self._is_periodic() else "aperiodic"]
            notes += ["has negative weights"] * bool(self.has_negative_weights)
        return f"<network of {self.n} nodes: {', '.join(notes)}>"

    def _title(self) -> str:
        raise NotImplementedError

    def _parameter_names(self) -> tuple[str, ...]:
        return ("omega",) if self._is_periodic() and self._is_static() is not True else ()

    def _replace(self, **parameters: Any) -> "Network":
        raise NotImplementedError

    def _normalized(self, instant: bool) -> "Network":
        raise NotImplementedError

    def _modes(self) -> Modes | None:
        """The distinct eigenvalue schedules, if the network commutes by construction."""
        return None

    def _noisy_operator(self, segment: Any, noise: Callable[[tuple[int, ...]], Array]) -> Operator:
        """`_operator`, with `noise(shape)` added to the weights."""
        self._check_dense(1)
        operator, extra = self._operator(segment), noise((self.n, self.n))
        return lambda phase, x: operator(phase, x) + diffuse(extra, x)

    def _check_dense(self, count: int) -> None:
        if count * self.n**2 > DENSE_ENTRIES:
            raise ValueError(
                f"{count:,} dense matrices of {self.n:,} nodes would take "
                f"{count * self.n**2 * 8 / 1e9:,.0f} GB, and the limit is 4 GB. Ask for fewer "
                "times, or export the edges with write_network(net, 'edges.csv')."
            )


def diffuse(adjacency: Array, x: Array) -> Array:
    """L x for a dense adjacency matrix, whose diagonal has no effect."""
    weights = jnp.where(jnp.eye(len(adjacency), dtype=bool), 0.0, adjacency)
    return weights.sum(1)[:, None] * x - weights @ x


@eqx.filter_jit
def _laplacians(net: Network, times: Array) -> Array:
    piece = net._schedule()
    return jax.lax.map(lambda t: piece(t)[0](t, jnp.eye(net.n)), times)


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
    net = getattr(net, "network", net)
    if not net._is_periodic():
        return True
    waveform = net._waveform()
    cycle, static = (
        (net._cycle(), net._is_static()) if periods is None else (periods[:, None], False)
    )
    xp = jnp if is_traced((waveform.shares(), cycle, static)) else np
    shares = waveform.shares() if waveform.stepped else np.ones(1)
    steps = (shares * (cycle / shares.sum())).ravel()
    slack = max(1e-9, 8 * epsilon()) * xp.maximum(steps, 1)
    long_enough = xp.all(cycle > (0.5 if waveform.stepped else 2.5))
    fits = (abs(steps - xp.round(steps)) <= slack).all() & long_enough
    if xp is np and not (fits or static):
        what = "each segment" if waveform.stepped else "a smooth waveform's period (of 3 or more)"
        seen = steps[np.argmax(abs(steps - np.round(steps)))]
        raise ValueError(
            f"A map moves in whole steps, so {what} must last a whole number of them, but this "
            f"network's lasts {seen:.6g}. Use two_group(dwell=T) to switch every T steps, "
            "whole durations, or omega = 2π/steps."
        )
    return fits | static
