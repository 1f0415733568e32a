"""Many light cells in one compiled call.

The buffers have a fixed size and the number in use is traced, so one program serves every grid.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._types import Array
from ..analysis.engine import forecast, has_forecast, solve
from ..analysis.problem import Problem, scaling, structure_for
from ..analysis.synchrony import state_of
from ..models.model import Model
from ..networks.network import Network
from ..numerics.functions import compiled
from ..numerics.loops import barrier, one_kernel
from ..solvers.estimate import Estimate
from ..solvers.floquet import MOST_STEPS

CAPACITY = 65536
WIDTH = 128  # cells under one `vmap`: enough to fill the vector units, few enough for the cache
_ALONE_COST = 1 / 10  # of a step of one cell alone, against a step of WIDTH cells together
_COMPILE_COST = 400_000  # in steps of WIDTH cells

_KINDS = float, float, np.int8  # of a value, its error and its code

Columns = dict[str, np.ndarray]


class Chunk(NamedTuple):
    value: np.ndarray
    error: np.ndarray
    code: np.ndarray
    method: str


class Template(NamedTuple):
    """The model and the network are present only if a cell has to rebuild their part."""

    problem: Problem
    model: Model | None
    net: Network | None

    def at(self, cell: dict[str, Array]) -> Problem:
        problem = self.problem
        own = () if self.model is None else self.model.parameters()
        changes = {k: v for k, v in cell.items() if k != "sigma" and k not in own}
        if self.model is not None:
            model = self.model.replace(**{k: v for k, v in cell.items() if k in own})
            problem = problem._replace(state=state_of(model, problem.options))
        if self.net is not None:
            return problem._replace(
                net=structure_for(problem.state, self.net.with_values(**changes))
            )
        return problem._replace(net=problem.net.with_values(**changes)) if changes else problem


def template_for(model: Model, net: Network, problem: Problem, names: Any) -> Template:
    of_model = set(names) & set(model.parameters())
    rebuild = set(names) - of_model - {"sigma"} and net.modes() is not None
    problem = problem._replace(net=None) if rebuild else problem
    return Template(problem, model if of_model else None, net if rebuild else None)


def _in_blocks(
    one: Callable[[Any], Any], columns: Any, count: Array, width: int, kinds: Any
) -> Any:
    """`one(cell)`, which gives numbers of these `kinds`, for the first `count` cells."""

    def block(index: Array, results: Any) -> Any:
        start = index * width
        cells = jax.tree.map(lambda c: lax.dynamic_slice_in_dim(c, start, width), columns)
        solved = jax.vmap(one)(cells)
        return jax.tree.map(lambda r, s: lax.dynamic_update_slice(r, s, (start,)), results, solved)

    def blocks(count: Array) -> Any:
        blank = jax.tree.map(lambda kind: jnp.zeros(CAPACITY, kind), kinds)
        return lax.fori_loop(0, -(-count // width), block, blank)

    return one_kernel(blocks, count)


def cells_kernel(template: Template, columns: dict[str, Array], count: Array, width: int) -> Any:
    """The value, error and code of the first `count` cells."""

    def one(cell: dict[str, Array]) -> tuple[Array, Array, Array]:
        estimate = solve(template.at(cell), cell["sigma"])
        return barrier((estimate.value, estimate.error, estimate.code))

    return _in_blocks(one, columns, count, width, _KINDS)


_solved = compiled(cells_kernel)


@compiled
def _forecasts(template: Template, columns: dict[str, Array], count: Array) -> Estimate:
    """The steps that each cell will take, or None, as the value of an estimate with its method."""
    problem, steps = template.at({name: column[0] for name, column in columns.items()}), None

    def one(cell: dict[str, Array]) -> Array:
        return forecast(template.at(cell), cell["sigma"]).astype(np.float32)

    if has_forecast(problem):
        steps = _in_blocks(one, columns, count, WIDTH, np.float32)
    return Estimate(steps, None, None, problem.description())  # type: ignore[arg-type]


def _padded(columns: Columns, order: np.ndarray | None = None) -> Columns:
    """In that order, with the last cell repeated to fill its block. What follows is never read."""
    padded = {}
    for name, column in columns.items():
        count, padded[name] = len(column if order is None else order), np.empty(CAPACITY)
        padded[name][:count] = column if order is None else column.take(order, mode="clip")
        padded[name][count : count + WIDTH] = padded[name][count - 1]
    return padded


def _count_alone(steps: np.ndarray) -> int:
    """How many of the longest cells are better run alone. `steps` is in descending order."""
    alone = np.arange(min(len(steps), WIDTH) + 1)
    together = [steps[k::WIDTH].sum() for k in alone]
    own = np.append(0, _ALONE_COST * steps[: alone[-1]].cumsum() + _COMPILE_COST)
    return int(np.argmin(own + together))


def _batches(steps: np.ndarray, limit: Any) -> list[tuple[np.ndarray, int]]:
    """Cells that need about as many steps run together, since all wait for the slowest."""
    steps = np.where(steps < limit, steps, 0)  # those fail at once
    # A positive float32 sorts like its leading bits, which a radix sort handles quickly.
    order = np.argsort((steps.view(np.uint32) >> 16).astype(np.uint16), kind="stable")
    alone = _count_alone(steps[order[::-1]]) if steps[order[-1]] > _COMPILE_COST else 0
    parts = zip(np.split(order, [len(order) - alone]), (WIDTH, 1), strict=True)
    return [(part, width) for part, width in parts if len(part)]


def solve_light(template: Template, columns: Columns) -> Chunk:
    count, options, padded = len(columns["sigma"]), template.problem.options, _padded(columns)
    expected = _forecasts(template, padded, np.int32(count))

    def solved(padded: Columns, count: int, width: int) -> list[np.ndarray]:
        return [np.asarray(x)[:count] for x in _solved(template, padded, np.int32(count), width)]

    if expected.value is None:
        results = solved(padded, count, WIDTH)
    else:
        results = [np.empty(count, kind) for kind in _KINDS]
        for order, width in _batches(np.asarray(expected.value)[:count], options.limit(MOST_STEPS)):
            parts = solved(_padded(columns, order), len(order), width)
            for result, part in zip(results, parts, strict=True):
                result[order] = part
    return Chunk._make([*results, expected.method + scaling(options)])
