import numpy as np
import pytest

from jaxsync.solvers.crossings import Samples


def narrowed(function, error, statistical, points):
    samples = Samples(lambda x: (function(x), error + 0 * x), statistical, points)
    samples.add(np.array([0.5, 1.0, 3.0]))
    return samples.crossing(), len(samples.x)


@pytest.mark.parametrize(
    ("function", "most"),
    [(lambda x: np.log(2 / x), 14), (lambda x: np.maximum(2 - x, 50 * (2 - x)), 99)],
)
def test_a_costly_curve_needs_few_values(function, most):
    crossing, count = narrowed(function, 1e-14, False, 2)
    assert abs(crossing.position - 2) <= crossing.error < 1e-9 and count <= most


@pytest.mark.parametrize("statistical", [False, True])
def test_failed_values_around_a_zero_widen_its_error(statistical):
    gapped = lambda x: np.where(abs(x - 2.05) < 0.1, np.nan, 8 - x**3)  # noqa: E731
    crossing, _ = narrowed(gapped, 1e-9, statistical, 8)
    assert abs(crossing.position - 2) <= crossing.error < 0.5
