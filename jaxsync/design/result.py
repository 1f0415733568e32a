"""A design, and the evidence that comes with it."""

import dataclasses
import math
from typing import Any

import numpy as np

from .._display import Rows, Tabular, with_error
from ..networks.network import Network

PROMISED = 0.95  # of the runs recover


def _in_words(recovery: dict[str, Any]) -> str:
    share, runs, kick, t_end = (recovery[key] for key in ("share", "runs", "kick", "t_end"))
    start = (
        "anywhere on the attractor" if kick == "attractor" else f"kicks of {kick:g} at all phases"
    )
    return f"{share:.1%} of {runs} runs from {start}, by time {t_end:.4g}"


@dataclasses.dataclass(frozen=True, repr=False)
class Verification(Tabular):
    """What was measured on the returned network, at its worst σ and model.

    Attributes:
        check, check_error, check_method: Γ once more, by a route that shares no orbit, Jacobian or
            linear system with the first, and its standard error.
        agrees: whether that matches the reported Γ within their errors.
        constraints: `budget_error`, `min_weight`, `max_weight` and the others that apply.
        static, static_error: Γ of the static network that needs the least σ.
        sine, sine_error, sine_activity: Γ of the paper's sine, on all pairs, at the same period and
            the largest activity that the limits on weights and eigenvalues allow.
        bound, bound_error, bound_source: no network in the space has a lower Γ.
        amplification: the most that a perturbation grows within one period.
        kicks: the share of nonlinear simulations that synchronize, by the size of the kick.
        noise: the same from the smallest kick, with noise on the edges; None if it was not run.
        noise_std: that noise, which is a tenth of the mean weight.
        runs: the number of simulations behind each share.
        baseline: the `name`, `gamma` and `error` of the best simple schedule or gate at this σ, and
            for a basin the `share` of runs that it brings back; None if the search ended early.
        recovery: the `share` of so many fresh `runs` that recover from the `kick` by `t_end`, and
            its `error`; None if none was asked for, or the network is too large.
    """

    check: float
    check_error: float
    check_method: str
    agrees: bool
    constraints: dict[str, float]
    static: float
    static_error: float
    sine: float
    sine_error: float
    sine_activity: float
    bound: float
    bound_error: float
    bound_source: str
    amplification: float
    kicks: dict[float, float]
    noise: float | None
    noise_std: float
    runs: int
    baseline: dict[str, Any] | None = None
    recovery: dict[str, Any] | None = None

    def _rows(self) -> list[tuple[str, str]]:
        agreement = "agrees" if self.agrees else "DISAGREES"
        shares = [f"{share:.0%} from kicks of {kick:g}" for kick, share in self.kicks.items()]
        shares += (
            []
            if self.noise is None
            else [f"{self.noise:.0%} under edge noise of {self.noise_std:.2g}"]
        )
        bound = f"{self.bound:.6g}, from " if math.isfinite(self.bound) else ""
        measured = (
            f"{name.replace('_', ' ')} {value:.4g}" for name, value in self.constraints.items()
        )
        periodic = not math.isnan(self.amplification)
        return [
            (
                "recomputed",
                f"{with_error(self.check, self.check_error)} by {self.check_method}: {agreement}",
            ),
            ("measured", ", ".join(measured)),
            ("lower bound", bound + self.bound_source),
            *[("amplification", f"{self.amplification:.3g} at most within a period")] * periodic,
            *([] if self.recovery is None else [("recovers", _in_words(self.recovery))]),
            (
                "synchronizes",
                f"{', '.join(shares)} ({self.runs} runs each)"
                if shares
                else "not simulated: too large",
            ),
        ]

    def _table(self) -> tuple[str, Rows]:
        return "Verification", self._rows()


@dataclasses.dataclass(frozen=True, repr=False)
class Design(Tabular):
    """What `optimize` and `minimize_budget` return.

    Attributes:
        network: the design.
        sigma: the coupling strength; a tuple if several were given.
        gamma, error: Γ of `network` as `exponent` gives it; the worst, if there are several cases.
        cases: a row of (index of the model, σ, Γ, error) for each case.
        history: the search's own best Γ, or best σ, after each step of each round of descent; NaN
            until one is admissible.
        verification: the evidence.
        stopped: "time limit" or "interrupted" if the search ended early, else None.
        settings: the models, the space, the seed and the other arguments, as plain data.
    """

    network: Network
    sigma: Any
    gamma: float
    error: float
    cases: np.ndarray
    history: np.ndarray
    verification: Verification
    stopped: str | None
    settings: dict[str, Any]

    @property
    def synchronizes(self) -> bool:
        """Whether Γ is negative by more than its error allows for."""
        return self.gamma + 2 * self.error < 0

    @property
    def beats_static(self) -> bool:
        """Whether Γ is below the static network's by more than their errors allow for."""
        evidence = self.verification
        return (
            self.gamma < evidence.static - 2 * math.hypot(self.error, evidence.static_error) - 1e-7
        )

    @property
    def gap(self) -> float:
        """How far Γ is above the lower bound."""
        return self.gamma - self.verification.bound

    @property
    def optimal(self) -> bool:
        """Whether Γ is at the lower bound, to within 1e-4 and their errors."""
        return self.gap <= 1e-4 + math.hypot(self.error, self.verification.bound_error)

    @property
    def verdict(self) -> str:
        """The findings in words."""
        words = ["synchronizes" if self.synchronizes else "no schedule was found that synchronizes"]
        shares = list(self.verification.kicks.values())
        recovery = self.verification.recovery
        if self.synchronizes and recovery is not None and recovery["share"] < PROMISED:
            words = [f"linearly stable, but {1 - recovery['share']:.0%} of runs fail to recover"]
        elif self.synchronizes and recovery is None and shares and shares[0] < 1:
            words = [f"linearly stable, but {1 - shares[0]:.0%} of runs fail from the least kick"]
        elif self.synchronizes and not shares:
            words = ["linearly stable, and too large to be tried in nonlinear runs"]
        if (
            self.synchronizes
            and self.verification.noise is not None
            and self.verification.noise < 0.5
        ):
            words.append("noise on the edges undoes it")
        margin = self.settings.get("margin")
        if margin is not None and not self.gamma <= -margin:
            words.append(f"the margin of {margin:g} was not reached")
        if not self.beats_static:
            words.append("nothing found beats the static network")
        elif self.synchronizes:
            words.append("beats the static network")
        if self.optimal:
            words.append("globally optimal in this space, being at the lower bound")
        elif math.isfinite(self.gap):
            words.append(f"the best found, {self.gap:.3g} above the lower bound")
        return "; ".join(words + [f"search ended early ({self.stopped})"] * bool(self.stopped))

    def _table(self) -> tuple[str, Rows]:
        evidence, (_, sigma, _, _) = self.verification, self.cases[np.argmax(self.cases[:, 2])]
        worst = f", the worst of {len(self.cases)} cases" if len(self.cases) > 1 else ""
        period = float(self.network.period)
        timing = f"period {period:.6g}" if math.isfinite(period) else "static"
        timing = "gated" if hasattr(self.network, "gate") else timing
        simple = []
        if (baseline := evidence.baseline) is not None:
            share = f"; {baseline['share']:.0%} recover" if "share" in baseline else ""
            gamma = with_error(baseline["gamma"], baseline["error"])
            simple = [("best simple", f"gamma = {gamma} ({baseline['name']}{share})")]
        title = f"{self.settings['space']['name']} design, {self.network.n} nodes, {timing}"
        return f"{title}, at sigma = {sigma:.6g}{worst}", [
            ("best static", f"gamma = {with_error(evidence.static, evidence.static_error)}"),
            (
                "paper's sine",
                f"gamma = {with_error(evidence.sine, evidence.sine_error)} "
                f"(on all pairs, activity {evidence.sine_activity:.4g})",
            ),
            *simple,
            ("optimised", f"gamma = {with_error(self.gamma, self.error)}"),
            *evidence._rows(),
            ("verdict", self.verdict),
        ]
