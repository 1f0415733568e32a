"""The master stability function, along real α and over the complex plane."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._checks import numbers
from ..analysis import exponents
from ..analysis.thresholds import MsfSummary, msf_summary
from ..solvers.estimate import Estimate
from . import canvas
from .fields import Values, colour_bar, draw_curve, draw_plane


def _points(name: str, given: Any, least: int = 1) -> np.ndarray:
    if np.iscomplexobj(given):
        raise TypeError(f"{name} must be real. For complex α, give msf_plane its real and imag.")
    points = np.atleast_1d(numbers(name, given))
    if points.ndim != 1 or len(points) < least:
        raise ValueError(
            f"{name} must be a list of {least} or more numbers, but has shape {np.shape(given)}. "
            "Use np.linspace(start, stop, count)."
        )
    return points


def _values(estimate: Any, shape: tuple[int, ...], where: str) -> Values:
    if not isinstance(estimate, Estimate):
        raise TypeError(
            f"estimate must be the result of jaxsync.msf, but got a {type(estimate).__name__}."
        )
    values = Values(*map(np.atleast_1d, (estimate.value, estimate.error, estimate.ok)))
    if values.value.shape != shape:
        raise ValueError(
            f"estimate must have shape {shape}, but has shape {values.value.shape}. "
            f"Compute it as jaxsync.msf(model, {where})."
        )
    return Values(*map(np.asarray, values))


def _reach(summary: MsfSummary) -> float:
    """An α somewhat beyond the last zero."""
    zeros = np.asarray(summary.zeros.value)
    beyond = zeros[-1] * (2 if len(zeros) == 1 else 1.25) if len(zeros) else np.inf
    return min(float(beyond), summary.alpha_max)


def _negative(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Rows of (start, end) on which the broken line through the points is below zero."""
    below = np.pad(y < 0, 1)
    starts, ends = np.flatnonzero(below[1:] != below[:-1]).reshape(-1, 2).T

    def crossing(inside: np.ndarray, outside: np.ndarray) -> np.ndarray:
        outside = outside.clip(0, len(x) - 1)
        with np.errstate(invalid="ignore", divide="ignore"):
            share = y[inside] / (y[inside] - y[outside])
        return x[inside] + np.where(np.isfinite(share), share, 0) * (x[outside] - x[inside])

    return np.stack([crossing(starts, starts - 1), crossing(ends - 1, ends)], 1)


def _cut_poles(ax: Axes, alpha: np.ndarray, value: np.ndarray) -> None:
    """A map's Λ falls to −∞ at a point, which must not flatten the rest of the curve."""
    known = np.isfinite(value)
    if known.sum() > 25:
        even = np.interp(np.linspace(alpha[0], alpha[-1], 1000), alpha[known], value[known])
        low, high = np.quantile(even, 0.02), max(value[known].max(), 0.0)
        if value[known].min() < low - 0.5 * (high - low):
            ax.set_ylim(low - 0.25 * (high - low), high + 0.06 * (high - low))


def mark_zeros(ax: Axes, summary: MsfSummary) -> None:
    zeros, (left, right) = np.asarray(summary.zeros.value), ax.get_xlim()
    inside = (zeros >= left) & (zeros <= right)
    zeros, errors = zeros[inside], np.asarray(summary.zeros.error)[inside]
    if len(zeros):
        rough = errors > 5e-4 * zeros
        texts = [
            f"{zero:.4g}" + f" ± {error:.1g}" * bool(shown)
            for zero, error, shown in zip(zeros, errors, rough, strict=True)
        ]
        text = r"$\Lambda = 0$ at " + ", ".join(texts[:4])
        text += ", …" * (len(zeros) > 4)
        ax.plot(zeros, 0 * zeros, "o", color="black", markersize=4.5, label=text)
        canvas.legend(ax)


def msf(
    model: Any, alpha: Any = None, ax: Axes | None = None, *, estimate: Estimate | None = None
) -> Axes:
    """Λ(α) in a band of ± its error, shaded where it is stable by more than its error.

    Args:
        model: a node, or the result of `msf_summary`, whose points and zeros are then drawn.
        alpha: real values; by default, from 0 to somewhat beyond the last zero.
        estimate: `jaxsync.msf(model, alpha)`, if it is at hand. `model` is then not used.

    >>> js.plot.msf(js.models.StuartLandau(), np.linspace(0, 6, 200)).get_xlim()
    (np.float64(0.0), np.float64(6.0))
    """
    summary = model if isinstance(model, MsfSummary) else None
    if alpha is None and estimate is not None:
        raise ValueError("An estimate does not record its α, so give alpha with it.")
    if summary is not None and estimate is None:
        if alpha is not None:
            raise ValueError("A summary has its own alpha. Leave alpha out, or pass the model.")
        kept = slice(int(np.searchsorted(summary.alpha, _reach(summary))) + 1)
        alpha, statistical = summary.alpha[kept], summary.zeros.statistical
        values = Values(summary.value[kept], summary.error[kept], np.ones(len(alpha), bool))
    else:
        if alpha is None:
            summary = msf_summary(model)
            alpha = np.linspace(0, _reach(summary), 128 if summary.zeros.statistical else 512)
        alpha = _points("alpha", alpha)
        estimate = exponents.msf(model, alpha) if estimate is None else estimate
        order = canvas.increasing(alpha)
        values, alpha = _values(estimate, alpha.shape, "alpha").at(order), alpha[order]
        statistical = estimate.statistical
    ax = canvas.axes(ax)
    if estimate is not None:
        canvas.scale(ax, "x", alpha)
    draw_curve(ax, alpha, values, canvas.BLUE)
    # At a map's pole the error is unbounded, but the neighbouring points settle the sign.
    judged = values.error != np.inf
    judged |= ~(np.roll(judged, 1) & np.roll(judged, -1) & (values.value < 0))
    margin = np.where(values.value == -np.inf, 0.0, values.error) * (2 if statistical else 1)
    for start, end in _negative(alpha[judged], (values.value + margin)[judged]):
        ax.axvspan(start, end, color=canvas.SKY, alpha=0.18, lw=0, zorder=0, label="stable")
    canvas.zero_line(ax)
    if len(alpha) > 1:
        ax.set_xlim(0 if estimate is None else alpha[0], alpha[-1])
    _cut_poles(ax, alpha, values.value)
    ax.set(xlabel=r"$\alpha$", ylabel=canvas.LAMBDA)
    canvas.legend(ax)
    if summary is not None:
        mark_zeros(ax, summary)
    return ax


def msf_plane(
    model: Any, real: Any, imag: Any, ax: Axes | None = None, *, estimate: Estimate | None = None
) -> Axes:
    """Λ over complex α, in the colours of `stability_map`, with a line at Λ = 0.

    A static network is stable if σλ lies in the blue region for each transverse eigenvalue λ.

    Args:
        real, imag: the values along each axis.
        estimate: `jaxsync.msf(model, real + 1j * imag[:, None])`, if it is at hand.

    >>> real, imag = np.linspace(0, 8, 40), np.linspace(-4, 4, 41)
    >>> ax = js.plot.msf_plane(js.models.StuartLandau(), real, imag)
    >>> ax.collections[0].get_array().shape
    (41, 40)
    """
    real, imag = _points("real", real, 2), _points("imag", imag, 2)
    if estimate is None:
        estimate = exponents.msf(model, real + 1j * imag[:, None])
    values = _values(estimate, (len(imag), len(real)), "real + 1j * imag[:, None]")
    ax = canvas.axes(ax, (5.5, 4.2))
    colour_bar(draw_plane(ax, real, imag, values), [ax], canvas.LAMBDA)
    ax.set(xlabel=r"Re $\alpha$", ylabel=r"Im $\alpha$")
    return ax
