"""Structured schedules to start from. On a small budget, descent from random ones gets nowhere."""

import itertools
from typing import Any

import jax
import numpy as np

from ..networks.edges import components
from .family import capped_softmax


def _stretched(turns: np.ndarray, segments: int, repeats: int = 1) -> np.ndarray:
    """Rows spread over the segments of a period, `repeats` times."""
    return turns[np.arange(segments) * len(turns) * repeats // segments % len(turns)]


def rotations(
    uniform: np.ndarray, segments: int, rng: np.random.Generator, count: int
) -> list[np.ndarray]:
    """Groups of directions that hold the budget in turn, each long enough to average `uniform`."""
    size, found = len(uniform), []
    repeats = [r for r in (1, 2, 3, 4, 6, 8, 12) if r == 1 or 2 * r <= segments]
    for index in range(count):
        plain, repeat = index < len(repeats), repeats[index % len(repeats)]
        groups = min(size, 2 if plain else rng.integers(2, max(3, segments // repeat + 1)))
        members = (np.arange(size) if plain else rng.permutation(size)) * groups // size
        turns = (members == np.arange(groups)[:, None]) * uniform
        lengths = turns.sum(1) * (1 if plain else rng.uniform(0.8, 1.25, groups))
        phases = (np.arange(segments) + 0.5) * repeat / segments % 1
        chosen = (turns / turns.sum(1, keepdims=True))[
            np.searchsorted(lengths.cumsum() / lengths.sum(), phases)
        ]
        if not plain and index % 2:
            # Turns of uneven lengths, which no amount of repeating would give.
            cuts = np.sort(rng.uniform(size=groups * rng.integers(1, 4)))
            order = np.searchsorted(cuts, (np.arange(segments) + 0.5) / segments) % groups
            chosen = (turns / turns.sum(1, keepdims=True))[order]
        depth = 1 if plain else rng.choice([1, 1, rng.uniform(0.3, 1)])
        found.append(depth * chosen + (1 - depth) * uniform)
    return found


def tree(n: int, pairs: np.ndarray, directed: bool, rng: np.random.Generator | None) -> np.ndarray:
    """The pairs that form a breadth-first spanning tree, from the root outward."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import breadth_first_order

    both = pairs if directed else np.vstack([pairs, pairs[:, ::-1]])
    roots = np.flatnonzero(components(n, *both.T)[0] == 0)
    root = roots[0] if rng is None else rng.choice(roots)
    index = coo_array(
        (1 + np.arange(len(both)) % len(pairs), (both[:, 1], both[:, 0])), (n, n)
    ).tocsr()
    order, parents = breadth_first_order(index, root)
    return np.asarray(index[parents[order[1:]], order[1:]]).astype(int) - 1


def _greedy(
    n: int,
    pairs: np.ndarray,
    directed: bool,
    width: int,
    fewest: int,
    turns: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """At each turn, join the `width` disjoint pairs that disagree most, supposing that each pair
    joined so far came to agree completely."""
    states, shares = np.eye(n), np.zeros((turns, len(pairs)))
    targets, sources = pairs.T
    for turn in range(turns):
        gram = states @ states.T
        gaps = gram[targets, targets] + gram[sources, sources] - 2 * gram[targets, sources]
        ranked = np.argsort(-(gaps + 1e-9) * rng.uniform(1, 1.3, len(pairs)))
        busy: set[int] = set()
        chosen: list[int] = []
        for edge in ranked[: 50 * width]:
            if len(chosen) < width and busy.isdisjoint(pairs[edge]):
                busy.update(pairs[edge])
                chosen.append(edge)
        chosen += [edge for edge in ranked[: 2 * fewest] if edge not in chosen][
            : max(fewest - len(chosen), 0)
        ]
        shares[turn, chosen] = 1 / len(chosen)
        for i, j in pairs[chosen]:
            states[[i, j]] = states[j] if directed else (states[i] + states[j]) / 2
    return shares


def gossip(
    n: int,
    pairs: np.ndarray,
    directed: bool,
    fewest: int,
    segments: int,
    rng: np.random.Generator,
    count: int,
) -> list[np.ndarray]:
    """Schedules that put the budget on a few edges at a time, and at least `fewest`.

    A pair coupled strongly enough is drawn together even where weak coupling drives it apart.
    """
    narrowest = max(fewest, -(-(n - 1) // segments))
    widths = np.unique(np.round(np.geomspace(narrowest, max(n // 2, narrowest), 6)).astype(int))
    found = []
    for index, width in zip(range(count), itertools.cycle(widths), strict=False):
        least = min(segments, -(-(n - 1) // width))
        if index // len(widths) % 4 == 1:
            groups = np.array_split(
                tree(n, pairs, directed, rng), max(1, min(least, (n - 1) // fewest))
            )
            turns = np.array(
                [np.isin(np.arange(len(pairs)), group) / len(group) for group in groups]
            )
        else:
            options = [segments // k for k in (1, 2, 3, 4) if segments // k >= least]
            length = segments if index < len(widths) else int(rng.choice([segments, *options]))
            turns = _greedy(n, pairs, directed, width, fewest, length, rng)
        found.append(
            _stretched(turns, segments, int(rng.choice([1, max(1, segments // len(turns))])))
        )
    return found


def best_connected(n: int, pairs: np.ndarray, caps: Any) -> np.ndarray:
    """The shares of an undirected graph's edges that give the largest second eigenvalue.

    That is a concave problem, solved here by multiplicative ascent on a soft minimum.
    """
    incidence = np.eye(n)[pairs[:, 0]] - np.eye(n)[pairs[:, 1]]
    share_out = jax.jit(lambda logits: capped_softmax(logits, caps))
    logits, best = np.zeros(len(pairs)), (-np.inf, np.zeros(0))
    for sharpness in np.geomspace(5, 300, 400):
        shares = np.asarray(share_out(logits))
        values, vectors = np.linalg.eigh(incidence.T * shares @ incidence)
        best = max(best, (values[1], shares), key=lambda pair: pair[0])
        gain = (incidence @ vectors[:, 1:]) ** 2 @ np.exp(sharpness * (1 - values[1:] / values[1]))
        logits += np.clip(gain / (shares @ gain) - 1, -1, 1) / sharpness
    return best[1]
