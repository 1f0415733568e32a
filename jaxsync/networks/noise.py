"""Random fluctuations on top of another network."""

from typing import Any

import jax
import jax.numpy as jnp

from .._checks import number, seed_of
from .._types import Array
from .network import Network, check_network
from .timing import Clock, Operator, Schedule
from .waveforms import Waveform


class NoisyNetwork(Network):
    """See `noisy`."""

    network: Network
    std: Array
    seed: Array
    interval: Array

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
    def min_weight(self) -> Array:
        return jnp.where(self.std > 0, -jnp.inf, self.network.min_weight)

    def parameters(self) -> dict[str, Any]:
        return self.network.parameters() | {"std": self.std, "interval": self.interval}

    def _parameter_names(self) -> tuple[str, ...]:
        return (*self.network._parameter_names(), "std", "interval")

    def _replace(self, **parameters: Any) -> Network:
        std, interval = parameters.pop("std", self.std), parameters.pop("interval", self.interval)
        return noisy(self.network.replace(**parameters), std, self.seed, interval=interval)

    def _normalized(self, instant: bool) -> Network:
        raise ValueError("Noise cannot be normalized; normalize the network, then add the noise.")

    def _title(self) -> str:
        return f"{self.network._title()}, with noise of std {self.std:.6g}"

    def _waveform(self) -> Waveform:
        return self.network._waveform()

    def _cycle(self) -> Any:
        return self.network._cycle()

    def _is_periodic(self) -> bool:
        return False

    def _is_static(self) -> bool:
        return False

    def _is_valid(self) -> Array:
        return self.network._is_valid() & (self.interval > 0)

    def _longest_step(self) -> Any:
        return self.network._longest_step()

    def _strength(self) -> Array:
        return self.network._strength() + 4 * self.std

    def _schedule(self) -> Schedule:
        clock, draws = self._clock(), Clock(self.interval, jnp.array([0.0, 1.0]))
        key = jax.random.key(self.seed)

        def piece(t: Array) -> tuple[Operator, Array]:
            (segment, switch), (_, redraw) = clock.locate(t), draws.locate(t)
            draw = jax.random.fold_in(key, jnp.round(redraw / self.interval).astype(jnp.uint32))
            operator = self.network._noisy_operator(
                segment, lambda shape: self.std * jax.random.normal(draw, shape)
            )
            until = redraw if len(clock.knots) == 2 else jnp.minimum(switch, redraw)
            return lambda t, x: operator(t / clock.cycle, x), until

        return piece


def noisy(network: Network, std: Any, seed: Any = 0, *, interval: Any = 1.0) -> NoisyNetwork:
    """`network` with independent Gaussian noise of standard deviation `std` on each weight.

    The noise is drawn afresh every `interval` (by default, every step of a map), and separately
    for the two directions of an edge. Absent edges stay absent. The budget holds only on average.

    >>> js.networks.noisy(js.networks.two_group(n=99, dwell=10), std=0.1 / 99).period
    inf
    """
    check_network(network)
    if isinstance(network, NoisyNetwork):
        raise ValueError("This network is noisy already; use replace(std=...) to change its noise.")
    interval = number("interval", interval, above=0)
    return NoisyNetwork(network, number("std", std, at_least=0), seed_of(seed), interval)
