"""What equal error means for an average along a chaotic orbit.

Every program averages over the same time after the same transient, so all have about the same
statistical error. What remains is the integrator's bias. One run cannot show it, since any change
of tolerance gives another orbit, so it is measured as the distance of the mean of many runs from a
far longer reference (see `references`). Over several exponents, distances are root-mean-square.
"""

import dataclasses
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..harness.report import Row
from ..harness.timing import measure
from ..harness.tuning import Grade, Run, Setting
from ..harness.workers import Each

REFERENCES = Path(__file__).with_name("references.json")
DURATION, TRANSIENT = 2000, 500
RUNS = 32
_TAPERED = 1.125  # jaxsync tapers its average, and needs this much longer for the same error
_MOST_BIAS = 0.5  # in standard errors of one run; chance alone gives about 1/√RUNS
_MOST_ERROR = 1.6  # the same unit, since a loose setting may add scatter in place of bias
_AGREEMENT = 5.0  # in standard errors of the mean of a quick check's runs

NOTE = (
    f"Every program averages over {DURATION:,} time units after {TRANSIENT}, and jaxsync "
    f"{_TAPERED} times as long to make up for its taper. The error is "
    f"root-mean-square over {RUNS} seeds against a stored RK4 ensemble, and must be within "
    f"{_MOST_ERROR} standard errors (SE) of one run. The bias is that of their mean: it must be "
    f"within {_MOST_BIAS} SE, and chance alone gives about {RUNS**-0.5:.1f}. "
    "Only jaxsync's time includes a standard error."
)


def _rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


@dataclasses.dataclass(frozen=True)
class Average:
    """`name` is a key of the stored references, which hold the exponents at `checked`.

    A quick check averages `quick_runs` runs.
    """

    name: str
    quick: bool
    checked: slice = dataclasses.field(default_factory=lambda: slice(None))
    quick_runs: int = 1

    def run(
        self, each: Each, solve: Callable[..., Any], setting: Setting, seed: int = 0
    ) -> np.ndarray:
        return np.concatenate(each(solve, seed, **setting))

    def grade(self, run: Run) -> Grade:
        stored = json.loads(REFERENCES.read_text())[self.name]
        unit, errors = _rms(stored["standard_error_of_one_run"]), []
        for count in range(1, (self.quick_runs if self.quick else RUNS) + 1):
            errors.append(run(count)[self.checked] - stored["mean"])
            bias = _rms(np.mean(errors, 0)) / unit
            hopeful = bias <= _MOST_BIAS + 3 * (count**-0.5 - RUNS**-0.5) + (count == 1)
            if not (self.quick or hopeful):
                break  # so far out that more runs would not bring it back
        if self.quick:
            return Grade(_rms(errors), bias <= _AGREEMENT / self.quick_runs**0.5)
        ok = bias <= _MOST_BIAS and _rms(errors) <= _MOST_ERROR * unit
        return Grade(_rms(errors), ok, f"bias {bias:.2f} SE")

    def ours(self, verb: str, estimate: Callable[..., Any]) -> Row:
        """jaxsync's row, where `estimate` takes the keywords `seed` and `duration`."""

        def run(seed: int = 0) -> np.ndarray:
            return np.atleast_1d(estimate(seed=seed, duration=_TAPERED * DURATION).value)

        _, compilation, warm = measure(run, once=self.quick)
        error, ok, remark = self.grade(run)
        setting = ", ".join(filter(None, [f"`{verb}`", remark]))
        return Row("jaxsync", setting, compilation, warm, error, ok)
