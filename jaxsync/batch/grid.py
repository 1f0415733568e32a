"""A sweep as a list of chunks, each of which can be computed anywhere and in any order."""

import dataclasses
import functools
import itertools
import math
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._checks import check_memory, numbers, one_of
from ..analysis.engine import solve_cells
from ..analysis.problem import Problem, pose
from ..analysis.synchrony import UNIT_MODE
from ..models.model import Model
from ..models.probing import acts_in_synchrony
from ..networks.delays import bare
from ..networks.gates import gate_moved
from ..networks.network import Network, check_whole_steps
from ..numerics.loops import joined
from ..numerics.threads import core_count
from ..solvers.estimate import Options
from ..states.kinds import OrbitError, Wandering
from .kernel import CAPACITY, WIDTH, Chunk, Columns, solve_light, template_for

MOST_CELLS = 500_000_000  # 9 GB of results
_SIZES = ("n", "m")
_POSING = threading.Lock()  # so that chunks which start together do not repeat the same work


@dataclasses.dataclass(frozen=True)
class Grid:
    """`outer` axes change what has to be compiled or found out about the node, so each of their
    combinations is set up on the host. The `inner` ones run through one compiled program.

    Cells are numbered with the outer axes first, and a chunk never spans two outer combinations.
    """

    model: Model
    net: Network
    options: Options
    outer: dict[str, np.ndarray]
    inner: dict[str, np.ndarray]
    chunk_size: int
    float64: bool
    _latest: dict[int, Any] = dataclasses.field(default_factory=dict, init=False)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in (self.outer | self.inner).values())

    @property
    def _inner_size(self) -> int:
        return math.prod(map(len, self.inner.values()))

    @property
    def chunks(self) -> int:
        return math.prod(map(len, self.outer.values())) * -(-self._inner_size // self.chunk_size)

    def cells(self, chunk: int) -> slice:
        group, part = divmod(chunk, -(-self._inner_size // self.chunk_size))
        start, offset = part * self.chunk_size, group * self._inner_size
        return slice(offset + start, offset + min(start + self.chunk_size, self._inner_size))

    def _columns(self, axes: dict[str, np.ndarray], start: int, stop: int) -> dict[str, np.ndarray]:
        """The values of each axis in a run of consecutive cells."""
        columns, stride = {}, math.prod(map(len, axes.values()))
        for name, axis in axes.items():
            stride //= len(axis)
            first, count = start // stride, (stop - 1) // stride + 1 - start // stride
            head = axis[first % len(axis) :][:count]
            column = np.append(head, np.tile(axis[:count], count // len(axis) + 1))[:count]
            if stride > 1:
                borders = np.clip(np.arange(first, first + count + 1) * stride, start, stop)
                column = column.repeat(borders[1:] - borders[:-1])
            columns[name] = column
        return columns

    def _solver(self, group: int) -> Callable[[Columns], Chunk]:
        """For one combination of the outer axes. The latest is kept for the next chunk."""
        if (solver := self._latest.get(group)) is None:
            fixed = {name: c[0] for name, c in self._columns(self.outer, group, group + 1).items()}
            model, net = with_values(self.model, self.net, fixed)
            solver = self.prepare(group, model, net, pose(model, net, self.options))
        return solver

    def prepare(
        self, group: int, model: Model, net: Network, problem: Problem
    ) -> Callable[[Columns], Chunk]:
        """The solver of a group, or the one that another thread has just made for it."""
        solver: Callable[[Columns], Chunk]
        if problem.is_light and not acts_in_synchrony(model)[0]:
            template = template_for(model, bare(net), problem, self.inner)
            solver = functools.partial(solve_light, template)
        else:
            solver = _by_network(model, net, problem, [n for n in self.inner if n != "sigma"])
        with _POSING:
            solver = self._latest.get(group, solver)
            self._latest.clear()
            self._latest[group] = solver
        return solver

    def __getstate__(self) -> dict[str, Any]:
        """Another process makes its own solvers."""
        return self.__dict__ | {"_latest": {}}

    def solve(self, chunk: int) -> Chunk:
        """Γ for one chunk. Threads and other processes do not inherit the caller's precision."""
        cells = self.cells(chunk)
        group, start = divmod(cells.start, self._inner_size)
        count = cells.stop - cells.start
        columns = self._columns(self.inner, start, start + count)
        with jax.enable_x64(self.float64):
            try:
                return self._solver(group)(columns)
            except OrbitError as fault:
                nothing = np.full(count, np.nan)
                return Chunk(nothing, nothing, np.full(count, fault.code, np.int8), "")


def _by_network(
    model: Model, net: Network, problem: Problem, names: list[str]
) -> Callable[[Columns], Chunk]:
    """Cells that differ only in σ are one problem, and those of one node are solved together."""
    same_node = not set(names) & set(model.parameters())

    @functools.lru_cache(1024)
    def posed(*row: float) -> Problem:
        changed = with_values(model, net, dict(zip(names, row, strict=True)))
        return pose(*changed, problem.options) if names else problem

    def solver(columns: Columns) -> Chunk:
        table = np.stack([0 * columns["sigma"], *(columns[name] for name in names)], 1)
        rows, owners = np.unique(table, axis=0, return_inverse=True)
        order = np.argsort(owners.ravel(), kind="stable")
        sigmas = np.split(columns["sigma"][order], np.bincount(owners.ravel()).cumsum()[:-1])
        with _POSING:
            cells = [(posed(*row[1:]), sigma) for row, sigma in zip(rows, sigmas, strict=True)]
        parts = [cells] if same_node else [[cell] for cell in cells]
        found = [estimate for part in parts for estimate in solve_cells(part)]
        value, error, code = map(np.asarray, joined([(e.value, e.error, e.code) for e in found]))
        back = np.argsort(order)
        methods = {
            estimate.method + cell[0].remarks() for estimate, cell in zip(found, cells, strict=True)
        }
        return Chunk(value[back], error[back], code[back], "; ".join(sorted(methods)))

    return solver


def with_values(model: Model, net: Network, values: dict[str, Any]) -> tuple[Model, Network]:
    """Set each value on whichever of the two has it."""
    own = {k: values[k] for k in model.parameters() if k in values}
    model = model.replace(**own) if own else model
    return model, net.replace(**{k: v for k, v in values.items() if k not in own})


def check_axes(model: Model, net: Network, given: dict[str, Any]) -> dict[str, np.ndarray]:
    """Each keyword as one number or a list, after trying its values on the model or the network."""
    of_model, of_net = model.parameters(), net.parameters()
    values = {}
    for name, value in given.items():
        one_of("parameter", name, ["sigma", *of_net, *of_model])
        if name in of_model and name in of_net:
            raise ValueError(f"The model and the network both have {name!r}; rename it in args.")
        if name in ("error", "ok", "status"):
            raise ValueError(f"A sweep's result has a variable {name!r}; rename it in args.")
        values[name] = numbers(name, value)
        if values[name].ndim > 1 or values[name].size == 0:
            raise ValueError(
                f"{name} must be one number or a list of them, but has shape {values[name].shape}."
            )
    total = math.prod(axis.size for axis in values.values())
    if total > MOST_CELLS:
        raise ValueError(
            f"This grid has {total:,} points, and the limit is {MOST_CELLS:,}. Use fewer values, "
            "or sweep slices of one axis in turn."
        )
    check_memory(20 * total, f"This grid of {total:,} points", "Use fewer values.")
    networks = {name: np.unique(axis) for name, axis in values.items() if name in of_net}
    sizes = [name for name in networks if name in _SIZES]
    first = {name: axis[0] for name, axis in networks.items()}
    combinations = itertools.product(*(networks[name] for name in sizes))
    trials = [dict(zip(sizes, combination, strict=True)) for combination in combinations]
    # Every limit but those on sizes is a range, so the ends of an axis speak for all of it.
    for trial in [*trials, {name: axis[-1] for name, axis in networks.items()}]:
        changed = net.replace(**first | trial)
    if model.discrete:
        for delay in networks.get("delay", ()):
            check_whole_steps(changed.replace(delay=delay))
        omega = np.pi / networks["dwell"] if "dwell" in networks else networks.get("omega")
        check_whole_steps(changed, None if omega is None else 2 * np.pi / omega[omega > 0])
    return {k: v.astype(int) if k in _SIZES and k in of_net else v for k, v in values.items()}


def make_grid(model: Model, net: Network, options: Options, values: dict[str, np.ndarray]) -> Grid:
    """Scalars become axes of length one."""
    axes = {name: np.atleast_1d(axis) for name, axis in values.items()}
    model, net = with_values(model, net, {k: v[0] for k, v in axes.items() if k != "sigma"})
    axes = {name: axis for name, axis in axes.items() if values[name].ndim or name == "sigma"}
    declared = gate_moved(model, net)[0].constant_jacobians() is not None and not model.is_pairwise
    delayed = ["delay"] * ("delay" in net.parameters())
    on_host = [*_SIZES, *delayed, *(() if declared and not delayed else model.parameters())]
    outer = {name: axis for name, axis in axes.items() if name in on_host}
    inner = {name: axis for name, axis in axes.items() if name not in on_host}
    if model.discrete and options.tol is None and set(outer) & set(model.parameters()):
        options = options._replace(tol=np.asarray(1e-3))
    cells = math.prod(map(len, inner.values()))
    try:
        longest = {"delay": outer["delay"].max()} if delayed and "delay" in outer else {}
        problem = pose(model, net.replace(**longest), options)
        is_first = not outer
    except OrbitError:
        problem, is_first = Problem(Wandering(model), UNIT_MODE, options), False
    if problem.is_light:
        pieces = max(2 * -(-cells // (2 * CAPACITY)), min(2 * core_count(), cells // 1024), 1)
        size = WIDTH * -(-cells // (pieces * WIDTH))
    else:
        size = problem.share(cells, math.prod(map(len, outer.values())))
    grid = Grid(model, net, options, outer, inner, size, jax.config.jax_enable_x64)  # type: ignore[attr-defined]
    if is_first:
        grid.prepare(0, model, net, problem)
    return grid
