"""Find a peer's fastest setting that is accurate enough, and time it there."""

import functools
import importlib.util
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

import numpy as np

from .machine import CORES
from .report import INSTALL, Row
from .timing import measure, seconds
from .workers import Each, workers

Setting = dict[str, Any]
Run = Callable[..., np.ndarray]


class Grade(NamedTuple):
    error: float
    ok: bool
    remark: str = ""


class Task(Protocol):
    """What is to be computed, and how good the answer must be."""

    def run(self, each: Each, solve: Callable[..., Any], setting: Setting) -> np.ndarray: ...

    def grade(self, run: Run) -> Grade: ...


class Peer(NamedTuple):
    """Each ladder lists settings from the loosest to the tightest; `safe` is for a quick check.

    `solve` runs in every worker, and takes a setting as keywords.
    """

    name: str
    modules: tuple[str, ...]
    solve: Callable[..., Any]
    ladders: Sequence[Sequence[Setting]]
    safe: Setting
    cores: int = CORES
    environment: Mapping[str, str] = {}

    def workers(self) -> AbstractContextManager[Each]:
        return workers(self.cores, (*self.modules, self.solve.__module__), self.environment)


def tolerances(loosest: int, tightest: int, **fixed: Any) -> list[Setting]:
    """A ladder of tolerances between two powers of ten, two to a decade."""
    powers = range(loosest, tightest, -1)
    return [fixed | {"tol": float(f"{m}e{p - (m > 1)}")} for p in powers for m in (1, 3)]


def orders(lowest: int, highest: int, **fixed: Any) -> list[Setting]:
    """A ladder for heyoka, whose tolerance acts only through the order that it implies."""
    return [fixed | {"order": order} for order in range(lowest, highest + 1)]


def search(peer: Peer, task: Task) -> tuple[Setting, Grade] | None:
    """The loosest setting of each ladder that passes, and of those the fastest."""
    best, shortest = None, math.inf
    with peer.workers() as each:
        for ladder in peer.ladders:
            for setting in ladder:
                run = functools.partial(task.run, each, peer.solve, setting)
                if not np.isfinite(run()).all():
                    continue
                if best is not None and min(seconds(run), seconds(run)) > shortest:
                    break
                if (grade := task.grade(run)).ok:
                    best, shortest = (setting, grade), min(seconds(run), seconds(run))
                    break
    return best


def missing(peer: Peer) -> list[str]:
    packages = (name.partition(".")[0] for name in peer.modules)
    return [name for name in packages if importlib.util.find_spec(name) is None]


def words(setting: Setting, *remarks: str) -> str:
    parts = (
        v if isinstance(v, str) else f"{k.replace('_', ' ')} {v:g}" for k, v in setting.items()
    )
    return ", ".join(filter(None, [*parts, *remarks]))


def race(peer: Peer, task: Task, quick: bool) -> Row:
    """The peer's row. It is timed in new workers, so that it compiles again."""
    if absent := missing(peer):
        return Row(peer.name, f"{' and '.join(absent)} not installed: `{INSTALL}`")
    found = (peer.safe, None) if quick else search(peer, task)
    if found is None:
        return Row(peer.name, "no setting met the error")
    setting, grade = found
    with peer.workers() as each:
        run = functools.partial(task.run, each, peer.solve, setting)
        _, compilation, warm = measure(run, once=quick)
        grade = grade or task.grade(run)
    at_the_end = any(len(ladder) > 1 and setting == ladder[0] for ladder in peer.ladders)
    text = words(setting, "**the loosest tried**" * at_the_end, grade.remark)
    return Row(peer.name, text, compilation, warm, grade.error, grade.ok)
