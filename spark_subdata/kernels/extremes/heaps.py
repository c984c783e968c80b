"""Each tail's rows, in a heap whose root is its cut-off. A lower score is more extreme, and rank breaks ties."""

from typing import NamedTuple

import numpy as np

from ..jit import kernel


class Heaps(NamedTuple):
    """Tail t has room from ``starts[t]`` to ``starts[t + 1]``, and fills ``sizes[t]`` of it."""

    scores: np.ndarray
    ranks: np.ndarray
    members: np.ndarray
    starts: np.ndarray
    sizes: np.ndarray


def empty_heaps(k: int, tails: int) -> Heaps:
    """Room for k rows in all. When the tails do not divide k, the first ones take one more."""
    quotas = np.full(tails, k // tails, np.int64)
    quotas[: k % tails] += 1
    return Heaps(
        scores=np.zeros(k, np.int64),
        ranks=np.zeros(k, np.uint64),
        members=np.zeros(k, np.int64),
        starts=np.concatenate([[0], np.cumsum(quotas)]),
        sizes=np.zeros(tails, np.int64),
    )


@kernel
def precedes(score: int, rank: int, other_score: int, other_rank: int) -> bool:
    # No short circuit: on tied columns the branch would be a coin toss.
    return (score < other_score) | ((score == other_score) & (rank < other_rank))


@kernel
def admit(heaps: Heaps, tail: int, score: int, rank: int, member: int) -> int:
    """Put a row in one tail's heap. Returns the member pushed out, or -1 while there is room."""
    scores, ranks, members, starts, sizes = heaps
    root = starts[tail]
    end = root + sizes[tail]
    evicted = -1
    if end < starts[tail + 1]:
        sizes[tail] += 1
        at = end
        while at > root:
            parent = root + (at - root - 1) // 2
            if not precedes(scores[parent], ranks[parent], score, rank):
                break
            scores[at], ranks[at], members[at] = scores[parent], ranks[parent], members[parent]
            at = parent
    else:
        evicted = members[root]
        at = root
        while 2 * at - root + 1 < end:
            child = 2 * at - root + 1
            if child + 1 < end and precedes(scores[child], ranks[child], scores[child + 1], ranks[child + 1]):
                child += 1
            if not precedes(score, rank, scores[child], ranks[child]):
                break
            scores[at], ranks[at], members[at] = scores[child], ranks[child], members[child]
            at = child
    scores[at], ranks[at], members[at] = score, rank, member
    return evicted
