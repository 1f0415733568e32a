"""jaxsync against closed forms and limits."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import quad

import jaxsync as js

from ..harness.report import table, verdict
from ..peers import stuart_landau
from ..periodic.maps import BETA, GAMMA_S
from . import work_precision

FIGURE = Path(__file__).parents[2] / "docs" / "figures" / "work-precision.png"
_ACTIVITY, _SIGMA = 0.15, 2.9


class Check(NamedTuple):
    """The largest `distance` from what it is compared with, and the largest error it reports."""

    quantity: str
    against: str
    distance: float
    reported: float
    ok: bool


def _compare(quantity: str, against: str, estimate: Any, exact: Any, slack: float = 1e-14) -> Check:
    """The tolerance must be met. A bound must cover the distance, and a standard error a fifth.

    `slack` is the uncertainty of `exact`.
    """
    distance, error = np.abs(np.asarray(estimate.value) - exact), np.asarray(estimate.error)
    covered = distance <= (5 if estimate.statistical else 1) * error + slack
    ok = bool(np.all(covered & np.asarray(estimate.ok)))
    return Check(quantity, against, distance.max(), error.max(), ok)


def _stuart_landau(alpha: np.ndarray) -> Iterator[Check]:
    built_in, exact = js.models.StuartLandau(), stuart_landau.msf(alpha)
    yield _compare("Stuart-Landau MSF", "closed form", js.msf(built_in, alpha), exact)
    # As a plain `Flow` it has no rotating frame, so its limit cycle must be found and integrated.
    plain = js.Flow(built_in.f, stuart_landau.COUPLING, [0.5, 0.0], built_in.args)
    yield _compare("the same, as a plain `Flow`", "closed form", js.msf(plain, alpha), exact)


def _maps(alpha: np.ndarray, quick: bool) -> Iterator[Check]:
    both = np.log(2 * np.abs(1 - alpha))
    cases = [
        ("optoelectronic", js.models.Optoelectronic(BETA), "ln\\|β − α\\| + Γₛ", 1e-4),
        ("logistic", js.models.Logistic(4.0), "ln\\|1 − α\\| + ln 2", 1e-14),
        ("Bernoulli", js.models.Bernoulli(2.0), "ln\\|1 − α\\| + ln 2", 1e-14),
    ]
    exact = [np.log(np.abs(BETA - alpha)) + GAMMA_S, both, both]
    for (name, model, formula, slack), value in list(zip(cases, exact, strict=True))[: 3 - quick]:
        yield _compare(f"{name} MSF", formula, js.msf(model, alpha), value, slack)
    # With h = f the formula is built in. An uncoupled second variable forces the general method.
    padded = js.Map(_logistic_and_sink, lambda x: _logistic_and_sink(0, x, None), [0.3, 0.0])
    yield _compare("logistic MSF, by tangent vectors", cases[1][2], js.msf(padded, alpha), both)


def _logistic_and_sink(t: Any, x: Any, args: Any) -> Any:
    return np.array([4.0, 0.1]) * x * (1 - x)


def _slow_limit() -> float:
    def integrand(angle: float) -> float:
        return float(stuart_landau.msf(_SIGMA * (1 + 2 * _ACTIVITY * np.sin(angle))))

    return quad(integrand, 0, 2 * np.pi, epsabs=1e-13, epsrel=1e-13)[0] / (2 * np.pi)


def _approach(against: str, limit: float, omegas: list[float]) -> Iterator[Check]:
    """Γ is within O(ω²) or O(1/ω²) of its limit, so each decade must gain a factor near 100."""
    least, most = 1e-4, 0.1
    for omega in omegas:
        net = js.networks.two_group(11, _ACTIVITY, omega)
        gamma = js.exponent(js.models.StuartLandau(), net, _SIGMA)
        distance, error = abs(float(gamma.value) - limit), float(gamma.error)
        ok = bool(gamma.ok) and least - error <= distance <= most + error
        yield Check(f"Γ at ω = {omega:g}", against, distance, error, ok)
        least, most = distance / 110, distance / 90


def checks(quick: bool) -> Iterator[Check]:
    count = 8 if quick else 200
    yield from _stuart_landau(np.linspace(0.05, 10, count))
    yield from _maps(np.linspace(0.05, 4.07, count), quick)
    net, slow = js.networks.two_group(11, _ACTIVITY), _slow_limit()
    averaged = js.averaged_msf(js.models.StuartLandau(), net, _SIGMA)
    yield _compare("averaged MSF", "quadrature of the closed form", averaged, slow, 1e-13)
    yield from _approach("averaged MSF", slow, [1, 0.1, 0.01, 0.001])
    yield from _approach("Λ(σ)", float(stuart_landau.msf(_SIGMA)), [100, 1000, 10_000])


def main(quick: bool) -> bool:
    results = list(checks(quick))
    rows = [
        [c.quantity, c.against, f"{c.distance:.1e}", f"{c.reported:.1e}", verdict(c.ok)]
        for c in results
    ]
    print(table(["Quantity", "Against", "Distance", "Reported error", "Check"], rows))
    print(
        f"\nΓ is for 11 Stuart-Landau nodes at A = {_ACTIVITY} and σ = {_SIGMA}. Its distance from "
        "a limit is not an error: it must fall about a hundredfold with each decade of ω.\n"
    )
    if not quick:
        print(work_precision.draw(FIGURE), end="\n\n")
    return all(c.ok for c in results)
