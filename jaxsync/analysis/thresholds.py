"""Where stability begins: the zeros of the master stability function, and the critical coupling."""

import dataclasses
import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._checks import check_known, number, seed_of, warn_if_float32
from .._display import Rows, Tabular, with_error
from .._progress import progress_bar
from ..models.model import Model, check_model
from ..networks.network import Network
from ..networks.structure import separation
from ..networks.timing import Modes
from ..numerics.codes import Code
from ..numerics.threads import in_threads
from ..solvers.crossings import Crossing, Samples
from ..solvers.estimate import Estimate, Options
from ..states.kinds import Constant, Pulled, State
from .engine import evaluate
from .problem import Problem, master, pose
from .slow_limit import curve_of
from .synchrony import UNIT_MODE


def alpha_grid(node: State, largest: Any) -> np.ndarray:
    scale, exact, discrete = (
        np.divide(*node.scales()),
        isinstance(node, Constant),
        node.node.discrete,
    )
    top = scale * (4 if discrete else 1000 if exact else 10) if largest is None else float(largest)
    count = 2048 if exact else 64
    if not discrete:
        return np.geomspace(1e-4 * min(scale, top), top, count)
    fine = np.geomspace(1e-4, 1, count // 8, endpoint=False) * top / count
    grid = np.append(fine, np.linspace(0, top, count + 1)[1:])
    if isinstance(node, Constant) and node.dimension == 1 and node.h[0, 0]:
        pole = float(node.jacobian[0, 0] / node.h[0, 0])
        grid = np.union1d(grid, [pole * (1 + 1e-9)] if 0 < pole < top else [])
    return grid


def _samples(problem: Problem) -> Samples:
    """An average that is far from zero needs no more than its sign."""
    signs = problem._replace(options=problem.options._replace(until_sign=problem.is_averaged))
    statistical = problem.state.statistical or problem.is_averaged
    return Samples(curve_of(signs), statistical, max(min(problem.batch, 24), 2 + 2 * statistical))


def _estimate(
    value: Any, error: Any, code: Any, method: str, statistical: bool, name: str
) -> Estimate:
    value = jnp.asarray(value, float)
    code = jnp.full(value.shape, code, jnp.int8)
    return Estimate(value, jnp.asarray(error, float), code, method, None, statistical, name)


@dataclasses.dataclass(frozen=True, repr=False)
class MsfSummary(Tabular):
    """The shape of Λ(α) for real α from 0 to `alpha_max`.

    Attributes:
        zeros: where Λ changes sign.
        intervals: the stretches of α on which Λ < 0; inf means as far as was searched.
        undecided: the stretches on which Λ is too close to 0 to call, apart from its zeros.
        curvature: Λ″ where Λ first turns negative, or None if it does so at 0 or never.
        can_help: the paper's criterion Λ″ < 0; None if it does not apply or is undecided.
        alpha, value, error: the points that were computed.
    """

    zeros: Estimate
    intervals: list[tuple[float, float]]
    curvature: Estimate | None
    can_help: bool | None
    alpha_max: float
    alpha: np.ndarray
    value: np.ndarray
    error: np.ndarray
    undecided: list[tuple[float, float]] = dataclasses.field(default_factory=list)

    @property
    def verdict(self) -> str:
        """The paper's verdict, in words."""
        if not self.intervals:
            return "no coupling searched is stable, so the paper's criterion does not apply"
        if self.curvature is None:
            return "stable at the weakest coupling already, so there is no threshold to lower"
        return {
            True: "temporal variation can help: the MSF is concave at its first zero",
            False: "slow, small variation cannot help: the MSF is convex at its first zero",
            None: "undecided: the curvature at the first zero is within its error of 0",
        }[self.can_help]

    def _table(self) -> tuple[str, Rows]:
        zeros = map(with_error, np.asarray(self.zeros.value), np.asarray(self.zeros.error))
        bend = self.curvature
        rows = [
            ("zeros", ", ".join(zeros) or "none"),
            ("stable", _listed(self.intervals) or "nowhere"),
            *[("undecided", _listed(self.undecided))] * bool(self.undecided),
            ("curvature", "not defined" if bend is None else with_error(bend.value, bend.error)),
            ("verdict", self.verdict),
        ]
        failed = int(np.isnan(self.value).sum())
        rows += [("failed", f"{failed} of {len(self.value)} points")] * bool(failed)
        return f"Master stability function for alpha up to {self.alpha_max:.4g}", rows


def _listed(stretches: list[tuple[float, float]]) -> str:
    return ", ".join(f"({a:.6g}, {b:.6g})" for a, b in stretches)


def _zeros(problem: Problem, samples: Samples) -> list[Crossing]:
    """Each bracket is narrowed, which may reveal others. Where an average then lingers near 0, its
    default tolerance is tightened, up to tenfold."""
    found: list[Crossing] = []
    finer = [3, 10] if problem.is_averaged and problem.options.tol is None else []
    for _ in range(12):
        x, brackets = samples.x, list(samples.brackets())
        inside = [[z for z in found if x[i] <= z.position <= x[j]][:1] for i, j in brackets]
        parts = [samples.part(*b) for b, own in zip(brackets, inside, strict=True) if not own]
        found = sorted([*itertools.chain(*inside), *in_threads(Samples.crossing, parts)])
        for part in parts:
            samples.take_in(part.x, part.value, part.error)
        if parts:
            continue
        vague = [z for z in found if z.error > 0.03 * z.position]
        stretches = [
            (z.position - min(4 * z.error, z.position / 2), z.position + 4 * z.error) for z in vague
        ]
        stretches += [(low, high) for low, high in samples.doubts() if low > 0 and high < np.inf]
        if not (stretches and finer):
            break
        tol = np.asarray(problem.options.tolerance(problem.tolerance) / finer.pop(0))
        options = problem.options._replace(tol=tol, until_sign=True)
        samples.redo(stretches, curve_of(problem._replace(options=options)))
        found = [z for z in found if not any(a <= z.position <= b for a, b in stretches)]
    return found


def _without(intervals: Any, gaps: list[tuple[float, float]]) -> list[tuple[float, float]]:
    for low, high in gaps:
        pieces = (p for a, b in intervals for p in ((a, min(b, low)), (max(a, high), b)))
        intervals = [(a, b) for a, b in pieces if a < b]
    return list(intervals)


def _curvature(problem: Problem, zero: Crossing, room: float) -> tuple[float, float]:
    """Λ″ from polynomial fits about the zero, and their spread over widths and orbits."""
    offsets, options = np.linspace(-1, 1, 16), problem.options

    def fits(options: Options, reaches: np.ndarray, degree: int) -> np.ndarray:
        curve = curve_of(problem._replace(options=options))
        values = curve(zero.position + np.outer(reaches, offsets))[0]
        terms = np.polynomial.polynomial.polyfit(offsets, values.T, degree)
        return np.array([2 * terms[2] / reaches**2, 6 * terms[3] / reaches**3])

    if not problem.is_averaged:
        reaches = 0.1 * room / 3.0 ** np.arange(5)
        found, third = fits(options, reaches, 6)
        best = int(np.argmin(np.abs(np.diff(found))))
        # The error of a map's own exponent is the same at every α, and so bends nothing.
        noise = 0.0 if problem.state.statistical else curve_of(problem)(np.array(zero[:1]))[1][0]
        error = 2 * abs(found[best + 1] - found[best]) + 40 * noise / reaches[best] ** 2
        return found[best], error + abs(third[best]) * zero.error
    # Values on one orbit share its noise, so only other orbits can tell the error of a difference.
    seeds = (int(options.seed) + 7919 * np.arange(1, 9)) % 2**32

    def over_orbits(duration: float) -> tuple[float, float]:
        runs = (
            options._replace(seed=seed_of(seed), duration=np.asarray(duration)) for seed in seeds
        )
        each = in_threads(lambda run: fits(run, room * np.array([0.8, 0.4]), 3), runs)
        (wide, third), (narrow, _) = np.array(each).T
        # A cubic's bias grows with the square of its reach.
        bias = np.hypot((wide.mean() - narrow.mean()) / 3, third.mean() * zero.error)
        return narrow.mean(), float(np.hypot(narrow.std(ddof=1) / np.sqrt(len(seeds)), bias))

    # The runs are long enough for a curvature to 10%, or else for values at twice the tolerance.
    tol = 2 * options.tolerance(1e-3)
    rough = problem._replace(options=options._replace(tol=np.asarray(4 * tol)))
    pilot: Any = evaluate(rough, zero.position + 0.8 * room * offsets)
    times = pilot.history.time[:, -1]
    longest = np.nanmedian(times * np.maximum(pilot.error / tol, 1) ** 2)
    value, error = over_orbits(max(longest / 6, np.nanmin(times)))
    return (value, error) if error <= abs(value) / 10 else over_orbits(longest)


def msf_summary(
    model: Model, alpha_max: Any = None, *, tol: Any = None, solver: Any = None, seed: Any = 0
) -> MsfSummary:
    """The zeros and stable intervals of Λ, and whether temporal variation can lower the threshold.

    By default `alpha_max` is many times the α at which coupling and node are equally strong.

    >>> summary = js.msf_summary(js.models.StuartLandau())
    >>> summary.zeros.value.round(6), summary.can_help
    (Array([2.924528], dtype=float64), True)
    """
    warn_if_float32()
    check_model(model)
    options = Options.checked(tol, solver, seed)
    largest = None if alpha_max is None else number("alpha_max", alpha_max, above=0)
    check_known("msf_summary", model, options, largest)
    with progress_bar("Finding the zeros of the MSF", 4) as advance:
        problem = master(model, options)
        samples, grid = _samples(problem), alpha_grid(problem.state, largest)
        advance(1)
        samples.add(grid)
        samples.look_into_dips(4)
        advance(1)
        found = _zeros(problem, samples)
        advance(1)
        signs, statistical = samples.signs(), samples.statistical
        ends = [0.0] * bool(signs[np.argmax(signs != 0)] < 0) + [zero.position for zero in found]
        intervals = list(itertools.zip_longest(ends[::2], ends[1::2], fillvalue=np.inf))
        curvature, can_help = None, None
        if intervals and intervals[0][0] > 0:
            first, end = intervals[0]
            value, error = _curvature(problem, found[0], min(first, (end - first) / 2))
            curvature = _estimate(value, error, 0, "polynomial fits", statistical, "curvature")
            can_help = bool(value < 0) if abs(value) > 2 * error else None
    positions, errors = np.reshape([zero[:2] for zero in found], (-1, 2)).T
    method = "a scan, then bracketing" + problem.remarks()
    zeros = _estimate(positions, errors, 0, method, statistical, "zeros")
    doubts = samples.doubts()
    return MsfSummary(
        zeros,
        _without(intervals, doubts),
        curvature,
        can_help,
        float(grid[-1]),
        samples.x,
        samples.value,
        samples.error,
        doubts,
    )


def _first_crossing(samples: Samples, grid: np.ndarray, advance: Any) -> Crossing | None:
    for part in np.array_split(grid, -(-len(grid) // samples.points)):
        samples.add(part)
        advance(len(part) / len(grid))
        if (samples.signs() < 0).any():
            break
    stable = samples.x[samples.signs() < 0]
    samples.look_into_dips(4, before=stable.min(initial=np.inf))
    signs = samples.signs()
    if not (signs < 0).any():
        return None
    if signs[np.argmax(signs != 0)] < 0:
        return Crossing(0.0, float(samples.x[np.argmax(signs != 0)]), True)
    return samples.part(*next(samples.brackets())).crossing()


def _may_come_to_rest(problem: Problem) -> bool:
    """Whether groups that never hear of one another could agree all the same, each being drawn to
    the same state. A coupling that acts in synchrony may bring that about."""
    if isinstance(problem.state, Pulled):
        return True
    value, error = curve_of(problem._replace(net=UNIT_MODE))(np.zeros(1))
    return bool(value[0] < -4 * error[0] - 1e-9 * abs(problem.options.unit))


def critical_coupling(
    model: Model,
    net: Network | None = None,
    *,
    sigma_max: Any = None,
    tol: Any = None,
    solver: Any = None,
    seed: Any = 0,
) -> Estimate:
    """The least σ at which synchrony is stable. Without `net`, that of the best static network.

    σ is scanned upward to `sigma_max`, with a closer look at each dip in Γ, so bounded and several
    windows are found unless they are very narrow. If none is, or if the network is not connected,
    the value is NaN and the status says so. `tol` applies to each Γ.

    >>> round(float(js.critical_coupling(js.models.StuartLandau()).value), 8)
    2.9245283
    """
    warn_if_float32()
    check_model(model)
    options = Options.checked(tol, solver, seed)
    largest = None if sigma_max is None else number("sigma_max", sigma_max, above=0)
    check_known("critical_coupling", model, net, options, largest)
    with progress_bar("Finding the critical coupling", 1.5) as advance:
        if net is None:
            problem = master(model, options)
            grid = alpha_grid(problem.state, largest)
        else:
            problem = pose(model, net, options)
            if (apart := separation(net)) and not _may_come_to_rest(problem):
                method = f"the edges of all times together, which are {apart}"
                return _estimate(np.nan, np.nan, Code.DISCONNECTED, method, False, "sigma")
            grid = _sigma_grid(problem, net, model.discrete, largest)
        samples = _samples(problem)
        found, statistical = _first_crossing(samples, grid, advance), samples.statistical
    method = f"a scan of sigma from {grid[0]:.3g} to {grid[-1]:.3g}, then bracketing"
    method += problem.remarks()
    # Below a failed point there may be a stable σ that was not seen.
    blind = np.isnan(samples.value[samples.x < (np.inf if found is None else found.position)])
    if found is None:
        code = Code.STEP_LIMIT if blind.all() else Code.NONE_STABLE
        method += f" ({blind.sum()} points failed)" * bool(blind.any())
        return _estimate(np.nan, np.nan, code, method, statistical, "sigma")
    code = Code.TOLERANCE_NOT_MET if blind.any() else Code.CONVERGED
    return _estimate(found.position, found.error, code, method, statistical, "sigma")


def _sigma_grid(problem: Problem, net: Network, discrete: bool, largest: Any) -> np.ndarray:
    """From where the strongest mode feels the coupling to well past where the weakest does."""
    structure, scale = problem.net, np.divide(*problem.state.scales())
    strongest = float(structure.strength()) or 1.0
    weakest = min(abs(float(net.budget)) / (net.n - 1), strongest) or strongest
    if isinstance(structure, Modes) and structure.waveform is None:
        sizes = np.abs(structure.offset)
        weakest = sizes[sizes > 1e-9 * strongest].min(initial=strongest)
    elif not isinstance(structure, Modes):
        weakest /= min(net.n, 10)
    exact = isinstance(problem.state, Constant) and not problem.is_averaged
    top = (
        scale * (4 if discrete else 100 if exact else 10) / weakest
        if largest is None
        else float(largest)
    )
    bottom = min(1e-3 * scale / strongest, 1e-3 * top)
    per_decade = 100 if problem.is_light else 20 if discrete else 6
    grid = np.geomspace(bottom, top, int(per_decade * np.log10(top / bottom)) + 1)
    # While the coupling is far weaker than the node, Γ changes too little to hide a window.
    faint = grid < 0.1 * min(scale / strongest, top)
    return grid if problem.is_light else np.append(grid[faint][::3], grid[~faint])
