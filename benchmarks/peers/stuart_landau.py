"""The paper's system, as the peers see it: 11 Stuart-Landau nodes in two groups, under a sine.

A mode obeys ξ′ = (J − σ λ(t) H) ξ with λ = 1 ± 2A sin ωt. The two modes differ by half a period,
so one is enough. Half the trace, whose mean is −1 − σ, is split off. What is left has determinant
1, so it cannot decay below a solver's absolute tolerance.
"""

from typing import Any

import numpy as np

C1, C2 = -1.8, 4.0
JACOBIAN = np.array([[-2.0, 0.0], [-2 * C2, 0.0]])
COUPLING = np.array([[1.0, -C1], [C1, 1.0]])


def coefficients(omega: Any, activity: Any, sigma: Any) -> tuple[Any, Any, Any, Any]:
    """(p, b, c, g) of [[p, b + g s], [c − g s, −p]], where s = sin 2πt and the period is 1."""
    period = 2 * np.pi / omega
    b = C1 * sigma * period
    return -period, b, -2 * C2 * period - b, 2 * activity * b


def gamma(monodromy: Any, omega: Any, sigma: Any) -> Any:
    """Γ from the four entries of the traceless part's monodromy matrix, by rows or by columns."""
    a, b, c, d = monodromy
    square = (a - d) ** 2 / 4 + b * c
    radius = np.where(square > 0, np.abs(a + d) / 2 + np.sqrt(np.abs(square)), 1.0)
    return np.log(radius) * omega / (2 * np.pi) - 1 - sigma


def msf(alpha: Any) -> Any:
    return -alpha - 1 + np.sqrt(1 - 2 * C1 * C2 * alpha - (C1 * alpha) ** 2 + 0j).real
