"""The entry point. Each figure's module has `compute`, and `draw` and `judge` for its data."""

import os
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._checks import whole
from .._files import check_writable
from .._progress import progress_bar
from .._version import __version__
from ..io.results import save
from ..plot.figures import save_figure
from . import fig1, fig2, fig3, fig4, fig5, fig6
from .claims import Reproduction

# Each figure's module, and roughly the seconds that it takes.
_FIGURES: dict[int, tuple[Any, float]] = {
    1: (fig1, 6),
    2: (fig2, 2),
    3: (fig3, 4),
    4: (fig4, 3),
    5: (fig5, 2),
    6: (fig6, 40),
}


def _paths(folder: Path, numbers: list[int]) -> dict[int, list[Path]]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(
            f"Cannot make the folder {folder}: {error.strerror}. Choose another place."
        ) from error
    return {
        number: [check_writable(folder / f"fig{number}.{kind}") for kind in ("png", "nc")]
        for number in numbers
    }


def reproduce(
    folder: str | os.PathLike[str],
    figures: Any = (1, 2, 3, 4, 5, 6),
    progress: bool | None = None,
) -> Reproduction:
    """Compute and draw the paper's figures, and test its claims. All six take about a minute.

    The work is always done in float64.

    Args:
        folder: where to write `fig1.png`, its data `fig1.nc`, and so on. It is made if need be.
        figures: which to make, from 1 to 6.
        progress: whether to show a bar; by default, on a terminal.

    Returns:
        The claims, each with the value computed and a verdict. They print as a table.

    >>> import tempfile
    >>> from jaxsync.paper import reproduce
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result = reproduce(folder, figures=[2])
    >>> result.ok, [path.name for path in result.files]
    (True, ['fig2.png', 'fig2.nc'])
    """
    if not isinstance(folder, str | os.PathLike):
        raise TypeError(f"folder must be a path, but got {folder!r}. Give one such as 'figures'.")
    given = np.ravel(list(figures) if isinstance(figures, set) else figures).tolist()
    numbers = sorted({whole("each of figures", n, at_least=1, at_most=6) for n in given})
    if not numbers:
        raise ValueError("figures is empty; give one or more numbers from 1 to 6.")
    paths, claims, start = _paths(Path(folder), numbers), [], time.perf_counter()
    total = sum(_FIGURES[number][1] for number in numbers)
    with jax.enable_x64(True), progress_bar("Reproducing", total, progress) as advance:
        for number, (picture, record) in paths.items():
            module, cost = _FIGURES[number]
            advance(0, f"Fig. {number}")
            if module is fig6:
                data = fig6.compute(advance=lambda share: advance(share * _FIGURES[6][1], "Fig. 6"))
            else:
                data = module.compute()
                advance(cost, f"Fig. {number}")
            save(
                data.assign_attrs(kind="figure", figure=number, jaxsync_version=__version__), record
            )
            save_figure(module.draw(data), picture)
            claims += module.judge(data)
    files = [path for pair in paths.values() for path in pair]
    return Reproduction(claims, files, time.perf_counter() - start)
