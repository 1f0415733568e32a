"""A computed number together with its error, its status and its method."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from .._checks import arrays_for, is_traced, number, one_of, seed_of, whole
from .._display import Rows, Tabular, with_error
from .._types import Array, Frozen
from ..numerics.codes import NO_THRESHOLD, REASONS, Code
from ..numerics.steppers import check_solver

TOLERANCE = 1e-8  # the default of the methods that give a bound
SURE = 4  # errors from zero, at which a sign counts as certain


class Options(NamedTuple):
    """The keywords that every analysis takes; `exponent` describes them. `unit` is the rate to
    which default tolerances refer."""

    tol: Any = None
    solver: Any = None
    seed: Any = np.zeros((), np.uint32)
    duration: Any = None
    max_steps: Any = None
    until_sign: bool = False
    unit: Any = np.ones(())

    @staticmethod
    def checked(
        tol: Any = None,
        solver: Any = None,
        seed: Any = 0,
        duration: Any = None,
        max_steps: Any = None,
        until: str = "tol",
    ) -> "Options":
        check_solver(solver)
        return Options(
            None if tol is None else number("tol", tol, above=0),
            solver,
            seed_of(seed),
            None if duration is None else number("duration", duration, above=0),
            None
            if max_steps is None
            else np.asarray(float(whole("max_steps", max_steps, at_least=1))),
            one_of("until", until, ("tol", "sign")) == "sign",
        )

    def tolerance(self, default: Any = TOLERANCE, value: Any = 0.0) -> Any:
        """A default is relative for a `value` larger than the unit."""
        if self.tol is not None:
            return self.tol
        return default * arrays_for(self.unit, value).fmax(self.unit, abs(value))

    def is_met(self, value: Any, error: Any, default: Any = TOLERANCE) -> Any:
        """For a method that gives a bound, whose default is relative only below 1."""
        met = error <= self.tolerance(default, arrays_for(value).clip(value, -1, 1))
        return met | (abs(value) > SURE * error) if self.until_sign else met

    def limit(self, default: Any) -> Any:
        return default if self.max_steps is None else self.max_steps


class History(NamedTuple):
    """The running estimate over the averaging window. Time is the last axis."""

    time: Array
    value: Array


class Estimate(Tabular, Frozen):
    """A number, or an array of them, that says how far it can be trusted.

    Attributes:
        value: the number; NaN where the computation failed.
        error: a bound on its error, or one standard error if it is `statistical`.
        ok: whether the tolerance was met.
        status: in words: "stable", "unstable" or "undecided", and the reason if it is not `ok`.
        method: in words.
        history: for a statistical estimate, its `time` and running `value`; otherwise None.
    """

    value: Array
    error: Array
    code: Array
    method: str = eqx.field(static=True, default="")
    history: History | None = None
    statistical: bool = eqx.field(static=True, default=False)
    name: str = eqx.field(static=True, default="gamma")

    @property
    def ok(self) -> Array:
        return self.code == int(Code.CONVERGED)

    @property
    def status(self) -> Any:
        value, error, code = np.asarray(self.value), np.asarray(self.error), np.asarray(self.code)
        signs = np.where(value < 0, 0, 1)
        signs = np.where(np.abs(value) <= error * (2 if self.statistical else 1), 2, signs)
        verdicts = ["stable", "unstable", "undecided"]
        if self.name in ("sigma", "zeros", "basin stability"):
            verdicts = ["found"] * 3
        elif self.name in ("curvature", "Lyapunov exponents"):
            verdicts = ["negative", "positive", "undecided"]
        words = [
            [
                verdict if c == Code.CONVERGED else f"{verdict} ({REASONS[c]})"
                for verdict in [*verdicts, "none" if c in NO_THRESHOLD else "failed"]
            ]
            for c in Code
        ]
        return np.array(words, object)[code, np.where(np.isnan(value), 3, signs)]

    def __float__(self) -> float:
        return float(self.value)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.value, dtype)

    def __repr__(self) -> str:
        return "Estimate(traced)" if is_traced(self) else Tabular.__repr__(self)

    def _table(self) -> tuple[str, Rows]:
        value, error, status = np.ravel(self.value), np.ravel(self.error), np.ravel(self.status)
        if np.ndim(self.value) == 0:
            rows = [("status", status[0]), ("method", self.method)]
            return f"{self.name} = {with_error(value[0], error[0])}", rows
        shown = range(len(value)) if len(value) <= 8 else [0, 1, 2, None, -3, -2, -1]
        rows = [
            ("…", "") if i is None else (with_error(value[i], error[i]), status[i]) for i in shown
        ]
        met = f"{int(np.sum(self.ok))} of {len(value)} ok"
        return f"{self.name}, shape {np.shape(self.value)}, {met}: {self.method}", rows


def graded(value: Array, error: Array, met: Any, failure: Any = 0) -> Estimate:
    """The estimate for a value that has `met` its tolerance or not. A `failure` is a `Code`."""
    xp = arrays_for(value, error, met, failure)
    code = xp.where(met, int(Code.CONVERGED), int(Code.TOLERANCE_NOT_MET))
    code = xp.where(xp.isnan(value) | (value == np.inf), int(Code.NOT_FINITE), code)
    code = xp.where(failure > 0, failure, code).astype(np.int8)
    failed = code > int(Code.TOLERANCE_NOT_MET)
    error = xp.where(failed, np.nan, xp.where(xp.isnan(error), np.inf, error))
    # A product, so that a failed value has a failed gradient too.
    return Estimate(value * xp.where(failed, np.nan, 1.0).astype(value.dtype), error, code)


def worst(value: Array, error: Array) -> tuple[Array, Array]:
    """The largest along the last axis, with an error that allows for any other overtaking it."""
    if value.shape[-1] == 1:
        return value[..., 0], error[..., 0]
    xp, top = arrays_for(value, error), value.max(-1)
    behind = xp.where(value == top[..., None], 0.0, top[..., None] - value)
    return top, xp.where(behind == np.inf, 0.0, error - behind).max(-1)
