"""The Rössler node (0.2, 0.2, 9), coupled from x to x, for numbers or symbols."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from . import benettin

START = (1.0, 1.0, 0.0)


def rate(state: Sequence[Any]) -> list[Any]:
    x, y, z = state
    return [-y - z, x + 0.2 * y, 0.2 + z * (x - 9.0)]


def tangent(state: Sequence[Any], vector: Sequence[Any], pull: Any) -> list[Any]:
    (x, _, z), (u, v, w) = state, vector
    return [-v - w - pull, u + 0.2 * v, z * u + (x - 9.0) * w]


def start(count: int, seed: int) -> np.ndarray:
    """The orbit, and then `count` equal tangent vectors."""
    rng = np.random.default_rng(seed)
    return np.append(benettin.near(START, rng), np.tile(rng.normal(size=3), count))


def rescale(state: np.ndarray) -> np.ndarray:
    vectors = state[3:].reshape(-1, 3, *state.shape[1:])
    sizes = np.sqrt((vectors * vectors).sum(1))
    vectors /= sizes[:, None]
    return sizes
