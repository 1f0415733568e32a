"""Recompute the stored references of the chaotic jobs. It takes a few minutes.

They come from an ensemble of orbits under fixed RK4 steps, with Jacobians by autodiff, and so
share no integrator and no tangent equations with jaxsync or its peers.
"""

import json
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..peers import rossler
from . import chaos, lorenz, rossler_delay, rossler_msf, rossler_sweep, sparse_network

_ORBITS = 256


def _ensemble(
    rate: Callable[[Any], list[Any]],
    start: tuple[float, ...],
    columns: int,
    pull: Callable[[Array, Array, Array], Any],
    rescale: Callable[[Array], tuple[Array, Array]],
    steps: int,
    modes: int = 1,
) -> dict[str, Any]:
    """Tangent vectors have shape (3, columns, orbits), and are rescaled after each time unit.
    A run's exponent is the largest of so many neighbouring `modes`."""

    def field(unit: Array, t: Array, y: tuple[Array, Array]) -> tuple[Array, Array]:
        slope, linear = jax.linearize(lambda x: jnp.stack(rate(x)), y[0])
        change = jax.vmap(linear, 1, 1)(y[1])
        return slope, change.at[0].add(-pull(unit, unit + t / steps, y[1][0]))

    def advance(y: Any, unit: Array) -> tuple[Any, Array]:
        def moved(y: Any, share: float, slope: Any) -> Any:
            return jax.tree.map(lambda a, b: a + share / steps * b, y, slope)

        def step(k: Array, y: Any) -> Any:
            k1 = field(unit, k, y)
            k2 = field(unit, k + 0.5, moved(y, 1 / 2, k1))
            k3 = field(unit, k + 0.5, moved(y, 1 / 2, k2))
            k4 = field(unit, k + 1, moved(y, 1, k3))
            return moved(moved(moved(moved(y, 1 / 6, k1), 1 / 3, k2), 1 / 3, k3), 1 / 6, k4)

        x, vectors = lax.fori_loop(0, steps, step, y)
        vectors, sizes = rescale(vectors)
        return (x, vectors), jnp.log(sizes)

    rng = np.random.RandomState(0)
    x = np.array(start)[:, None] + rng.rand(3, _ORBITS)
    y = x, rescale(jnp.asarray(rng.randn(3, columns, _ORBITS)))[0]
    logs = lax.scan(advance, y, jnp.arange(chaos.TRANSIENT + chaos.DURATION))[1]
    runs = np.asarray(logs[chaos.TRANSIENT :].mean(0)).reshape(-1, modes, _ORBITS).max(1)
    return _summary(runs, 1 / steps)


def _summary(runs: np.ndarray, step: float) -> dict[str, Any]:
    return {
        "orbits": _ORBITS,
        "step": step,
        "mean": runs.mean(1).round(7).tolist(),
        "standard_error_of_one_run": runs.std(1, ddof=1).round(7).tolist(),
    }


def _each_column(vectors: Array) -> tuple[Array, Array]:
    sizes = jnp.linalg.norm(vectors, axis=0)
    return vectors / sizes, sizes


def _rossler_msf() -> dict[str, Any]:
    alpha = rossler_msf.ALPHA[rossler_msf.CHECKED, None]
    return _ensemble(
        rossler.rate, rossler.START, len(alpha), lambda _, t, u: alpha * u, _each_column, 100
    )


def _rossler_sweep() -> dict[str, Any]:
    grid = np.meshgrid(rossler_sweep.SIGMA, rossler_sweep.OMEGA)
    sigma, omega = (axis.ravel()[rossler_sweep.CHECKED].repeat(2)[:, None] for axis in grid)
    gain = rossler_sweep.GAIN * np.resize([1, -1], sigma.shape)

    def pull(_: Array, t: Array, u: Array) -> Array:
        return sigma * (1 + gain * jnp.sin(omega * t)) * u

    return _ensemble(rossler.rate, rossler.START, len(sigma), pull, _each_column, 50, modes=2)


def _rossler_delay() -> dict[str, Any]:
    """The past is kept at the ends and the middles of the steps, which divide each delay."""
    steps, grid = 25, np.meshgrid(rossler_delay.SIGMA, rossler_delay.DELAY)
    sigma, delay = (axis.ravel()[rossler_delay.CHECKED, None] for axis in grid)
    back, cells = np.round(2 * steps * delay[:, 0]).astype(int), np.arange(len(sigma))
    room, h = back.max() + 2, 1 / steps

    def field(y: Array, late: Array) -> Array:
        x, v = y[:3], y[3:]
        slope, change = jax.jvp(lambda x: jnp.stack(rossler.rate(x)), (x,), (v,))
        pulls = sigma * (late[0] - x[0]), -sigma * (late[1] + v[0])
        return jnp.concatenate([slope.at[0].add(pulls[0]), change.at[0].add(pulls[1])])

    def step(k: Array, carry: Any) -> Any:
        y, past = carry
        start, middle, end = (
            past[(2 * k + i - back) % room, cells].swapaxes(0, 1) for i in range(3)
        )
        k1 = field(y, start)
        k2 = field(y + h / 2 * k1, middle)
        k3 = field(y + h / 2 * k2, middle)
        after = y + h / 6 * (k1 + 2 * (k2 + k3) + field(y + h * k3, end))
        between = (y + after) / 2 + h / 8 * (k1 - field(after, end))
        for i, new in ((1, between), (2, after)):
            past = past.at[(2 * k + i) % room].set(new[::3].swapaxes(0, 1))
        return after, past

    def advance(carry: Any, unit: Array) -> tuple[Any, Array]:
        y, past = lax.fori_loop(unit * steps, (unit + 1) * steps, step, carry)
        size = jnp.linalg.norm(y[3:], axis=0)
        return (y.at[3:].divide(size), past.at[:, :, 1].divide(size)), jnp.log(size)

    rng, shape = np.random.RandomState(0), (3, len(sigma), _ORBITS)
    y = np.vstack(
        [np.reshape(rossler.START, (3, 1, 1)) + 1e-9 * rng.rand(*shape), rng.randn(*shape)]
    )
    start = y, np.stack([y[::3].swapaxes(0, 1)] * room)
    logs = lax.scan(advance, start, jnp.arange(chaos.TRANSIENT + chaos.DURATION))[1]
    return _summary(np.asarray(logs[chaos.TRANSIENT :].mean(0)), h)


def _sparse_network() -> dict[str, Any]:
    adjacencies = np.array([a.toarray() for a in sparse_network.SNAPSHOTS])
    laplacians = jnp.array([np.diag(a.sum(1)) - a for a in adjacencies])

    def pull(unit: Array, _: Array, u: Array) -> Array:
        snapshot = (unit // sparse_network.DWELL).astype(int) % len(laplacians)
        return sparse_network.SIGMA * laplacians[snapshot] @ u

    def rescale(vectors: Array) -> tuple[Array, Array]:
        vectors -= vectors.mean(1, keepdims=True)
        sizes = jnp.linalg.norm(vectors, axis=(0, 1))
        return vectors / sizes, sizes[None]

    return _ensemble(rossler.rate, rossler.START, sparse_network.NODES, pull, rescale, 40)


def _lorenz() -> dict[str, Any]:
    def rescale(vectors: Array) -> tuple[Array, Array]:
        q, r = jnp.linalg.qr(jnp.moveaxis(vectors, 2, 0))
        return jnp.moveaxis(q, 0, 2), jnp.abs(jnp.diagonal(r, axis1=1, axis2=2)).T

    return _ensemble(lorenz.rate, lorenz.START, 3, lambda *_: 0.0, rescale, 400)


def main(quick: bool) -> None:
    if quick:
        print("The references have no quick form, and were left as they are.")
        return
    with jax.enable_x64(True):
        jobs = _rossler_sweep, _rossler_msf, _rossler_delay, _sparse_network, _lorenz
        values = {job.__name__[1:]: job() for job in jobs}
    chaos.REFERENCES.write_text(json.dumps(values, indent=1) + "\n")
    print(f"Wrote {chaos.REFERENCES.name}.")
