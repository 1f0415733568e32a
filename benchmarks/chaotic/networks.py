"""Random switching networks that are the same on every machine."""

import numpy as np
from scipy import sparse

_DEGREE = 4


def random_snapshots(n: int, count: int) -> list[sparse.csr_array]:
    """Undirected graphs of mean degree about 4, each of which meets the budget."""
    rng = np.random.RandomState(0)  # unlike the newer generators, its stream never changes
    snapshots = []
    for _ in range(count):
        sources = rng.randint(n, size=n * _DEGREE // 2)
        targets = (sources + rng.randint(1, n, size=len(sources))) % n
        weights = np.full(len(sources), (n - 1) / (2 * len(sources)))
        half = sparse.csr_array((weights, (targets, sources)), (n, n))
        snapshots.append(half + half.T)
    return snapshots
