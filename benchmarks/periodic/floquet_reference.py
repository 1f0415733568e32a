"""Γ of the paper's system to about 1e-11, by code that shares nothing with the timed programs."""

import numpy as np
from scipy.integrate import DOP853

from ..peers.stuart_landau import COUPLING, JACOBIAN

_TOGETHER = 1000


def _block(omega: np.ndarray, activity: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    period = 2 * np.pi / omega

    def rate(phase: float, state: np.ndarray) -> np.ndarray:
        # The second group's mode, trace included. The shift by 1 + σ keeps it from vanishing.
        alpha = sigma * (1 - 2 * activity * np.sin(2 * np.pi * phase))
        rows = state.reshape(2, -1)
        own, pull = ((matrix @ rows).reshape(4, -1) for matrix in (JACOBIAN, COUPLING))
        return (period * (own - alpha * pull + (1 + sigma) * rows.reshape(4, -1))).ravel()

    start = np.repeat(np.eye(2).ravel(), len(omega))
    solver = DOP853(rate, 0.0, start, 1.0, rtol=3e-14, atol=1e-16)
    while solver.status == "running":
        solver.step()
    multipliers = np.linalg.eigvals(solver.y.reshape(4, -1).T.reshape(-1, 2, 2))
    return np.log(np.abs(multipliers).max(1)) / period - 1 - sigma


def reference(points: np.ndarray) -> np.ndarray:
    """`points` has the rows ω, A and σ, with ω at least 0.1."""
    blocks = np.array_split(points, -(-points.shape[1] // _TOGETHER), axis=1)
    return np.concatenate([_block(*block) for block in blocks])
