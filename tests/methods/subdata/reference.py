"""IBOSS as the paper writes it, and columns that are hard on anything cleverer."""

import numpy as np


def sorting_iboss(x, ranks, k):
    """Algorithm 1 of the paper by full sorts."""
    free, chosen, tails = np.arange(len(x)), [], 2 * x.shape[1]
    for tail in range(tails):
        quota = k // tails + (tail < k % tails)
        values = x[free, tail // 2] * (-1 if tail % 2 else 1)
        best = free[np.lexsort((ranks[free], values))[:quota]]
        chosen += best.tolist()
        free = np.setdiff1d(free, best)
    return sorted(chosen)


def awkward_matrix(rng, n, p):
    makers = [
        lambda: rng.standard_normal(n),
        lambda: rng.integers(0, 2, n),
        lambda: rng.integers(-2, 3, n) * rng.choice([1.0, -1.0], n),  # Has both zeros.
        lambda: np.full(n, 3.5),
        lambda: np.sort(rng.standard_normal(n)),
        lambda: -np.arange(n) // 7,
        lambda: rng.random(n) < 0.01,
    ]
    return np.column_stack([makers[rng.integers(len(makers))]() for _ in range(p)]).astype(float)
