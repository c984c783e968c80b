"""The selection's NumPy form, for a process that has not compiled the kernels.

It sorts each tail that changes, from its cut-off down, which leaves it a heap. So either form can follow the other.
"""

import numpy as np

from .heaps import Heaps
from .sieve import Cutoffs


def offer_by_sorting(
    columns: np.ndarray, ranks: np.ndarray, held: np.ndarray, held_ranks: np.ndarray, heaps: Heaps, cutoffs: Cutoffs
) -> tuple[np.ndarray, np.ndarray]:
    """Update the heaps. Returns the slots that changed, and the chunk's row that is now in each."""
    k = len(held)
    entrants = _entrants(columns, ranks, cutoffs)
    values = np.hstack([held.T, columns.take(entrants, axis=1)])
    ranks = np.append(held_ranks, ranks[entrants])
    on_offer = np.arange(k, len(ranks))
    limits = np.column_stack([cutoffs.low, -cutoffs.high]).ravel()
    for tail, (root, end) in enumerate(zip(heaps.starts.tolist(), heaps.starts[1:].tolist())):
        sign, line = 1 - 2 * (tail % 2), values[tail // 2]
        is_near = sign * line[on_offer] <= limits[tail]
        if not is_near.any():
            continue
        rivals = np.append(heaps.members[root : root + heaps.sizes[tail]], on_offer[is_near])
        scores = sign * line[rivals]
        chosen = _least(scores, ranks[rivals], end - root)[::-1]
        heaps.sizes[tail] = len(chosen)
        filled = slice(root, root + len(chosen))
        heaps.members[filled], heaps.ranks[filled] = rivals[chosen], ranks[rivals[chosen]]
        heaps.scores[filled] = np.sign(scores[chosen]).astype(np.int64) * np.abs(scores[chosen]).view(np.int64)
        on_offer = np.append(on_offer[~is_near], np.delete(rivals, chosen))

    is_filled = np.arange(k) < np.repeat(heaps.starts[:-1] + heaps.sizes, np.diff(heaps.starts))
    is_new = is_filled & (heaps.members >= k)
    is_free = np.ones(k, bool)
    is_free[heaps.members[is_filled & ~is_new]] = False
    rows = entrants[heaps.members[is_new] - k]
    heaps.members[is_new] = slots = np.flatnonzero(is_free)[: len(rows)]
    return slots, rows


def _entrants(columns: np.ndarray, ranks: np.ndarray, cutoffs: Cutoffs) -> np.ndarray:
    """The rows that beat some cut-off."""
    enters = np.zeros(len(ranks), bool)
    ends = columns.min(axis=1, initial=np.inf), columns.max(axis=1, initial=-np.inf)
    sides = [(np.less, cutoffs.low, cutoffs.low_ranks), (np.greater, cutoffs.high, cutoffs.high_ranks)]
    for farthest, (is_beyond, limits, limit_ranks) in zip(ends, sides):
        for j in np.flatnonzero(~is_beyond(limits, farthest)):
            enters |= is_beyond(columns[j], limits[j])
            enters |= (columns[j] == limits[j]) & (ranks < limit_ranks[j])
    return np.flatnonzero(enters)


def _least(scores: np.ndarray, ranks: np.ndarray, count: int) -> np.ndarray:
    """The places of so many least scores, in order. Rank breaks ties."""
    last = min(count, len(scores)) - 1
    near = np.flatnonzero(scores <= np.partition(scores, last)[last])
    return near[np.lexsort((ranks[near], scores[near]))[:count]]
