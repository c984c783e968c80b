"""Streaming IBOSS selection (Wang, Yang and Stufken 2019, Algorithm 1).

The 2p tails (low, then high, of each column) choose in turn. Each keeps its rows in a heap whose
root is its cut-off. A row that one tail gives up is offered to the later ones, so after any number
of chunks the heaps hold exactly what the algorithm would choose from all rows seen. Rows are ordered
by value and then by ``rank``. A tile of rows whose extreme misses the cut-off is skipped unread.
"""

import numpy as np

from ..jit import kernel, plain
from ..matrix.column_stats import ordered

_TILE = 256
_LISTED = 8


def tail_quotas(k: int, p: int) -> np.ndarray:
    """Rows per tail. When 2p does not divide k, the first tails take one more."""
    quotas = np.full(2 * p, k // (2 * p), np.int64)
    quotas[: k % (2 * p)] += 1
    return quotas


class Extremes:
    """The IBOSS subdata of the rows offered so far, in k slots."""

    def __init__(self, k: int, p: int) -> None:
        self._starts = np.concatenate([[0], np.cumsum(tail_quotas(k, p))])
        self._sizes = np.zeros(2 * p, np.int64)
        self._heaps = (np.zeros(k, np.int64), np.zeros(k, np.uint64), np.zeros(k, np.int64))
        self._held = np.zeros((k, p), np.int64)
        self._ranks = np.zeros(k, np.uint64)

    def __len__(self) -> int:
        """Slots fill from the front, so these are also the slots in use."""
        return int(self._sizes.sum())

    def offer(self, x: np.ndarray, ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Take in a chunk. Returns the slots that changed and the chunk's row now in each."""
        columns = plain(x.T).view(np.int64)
        slots, rows = _offer(columns, ranks, self._held, self._ranks, self._starts, self._sizes, self._heaps)
        self._held[slots], self._ranks[slots] = columns.T[rows], ranks[rows]
        return slots, rows


@kernel
def _widen(bounds: tuple[int, int], bits: int) -> tuple[int, int]:
    return min(bounds[0], ordered(bits)), max(bounds[1], ordered(bits))


@kernel
def _tile_extremes(column: np.ndarray, best: np.ndarray) -> None:
    """Each tile's best score in the low tail (row 0) and the high tail (row 1)."""
    empty = (2**63 - 1, -(2**63 - 1))
    # Four tiles at a time, far apart: one stream alone leaves memory idle.
    quarter = len(column) // _TILE // 4
    for t in range(quarter):
        tiles = (t, t + quarter, t + 2 * quarter, t + 3 * quarter)
        a, b = column[tiles[0] * _TILE :], column[tiles[1] * _TILE :]
        c, d = column[tiles[2] * _TILE :], column[tiles[3] * _TILE :]
        of_a = of_b = of_c = of_d = empty
        for i in range(_TILE):
            of_a, of_b = _widen(of_a, a[i]), _widen(of_b, b[i])
            of_c, of_d = _widen(of_c, c[i]), _widen(of_d, d[i])
        for tile, (low, high) in zip(tiles, (of_a, of_b, of_c, of_d)):
            best[0, tile], best[1, tile] = low, -high
    for tile in range(4 * quarter, best.shape[1]):
        bounds = empty
        for bits in column[tile * _TILE : (tile + 1) * _TILE]:
            bounds = _widen(bounds, bits)
        best[0, tile], best[1, tile] = bounds[0], -bounds[1]


@kernel
def _list_lowest(ranks: np.ndarray, lowest: np.ndarray, next_rank: np.ndarray) -> None:
    """Each tile's rows of lowest rank in order, and a rank that no other row of the tile is below."""
    for tile in range(len(lowest)):
        rows, size, bound = lowest[tile], 0, np.uint64(0)
        for row in range(tile * _TILE, min(len(ranks), (tile + 1) * _TILE)):
            if size == _LISTED and ranks[row] >= bound:
                continue
            at = min(size, _LISTED - 1)
            while at > 0 and ranks[rows[at - 1]] > ranks[row]:
                rows[at] = rows[at - 1]
                at -= 1
            rows[at], size = row, min(size + 1, _LISTED)
            bound = ranks[rows[size - 1]]
        next_rank[tile] = bound


@kernel
def _precedes(score: int, rank: int, other_score: int, other_rank: int) -> bool:
    # No short circuit: on tied columns the branch would be a coin toss.
    return (score < other_score) | ((score == other_score) & (rank < other_rank))


@kernel
def _admit(heaps: tuple, start: int, size: int, quota: int, score: int, rank: int, member: int) -> int:
    """Put a row in one tail's heap. Returns the member pushed out, or -1 while there is room."""
    scores, ranks, members = heaps
    evicted = -1
    if size < quota:
        at = start + size
        while at > start:
            parent = start + (at - start - 1) // 2
            if not _precedes(scores[parent], ranks[parent], score, rank):
                break
            scores[at], ranks[at], members[at] = scores[parent], ranks[parent], members[parent]
            at = parent
    else:
        at, end, evicted = start, start + size, members[start]
        while 2 * at - start + 1 < end:
            child = 2 * at - start + 1
            if child + 1 < end and _precedes(scores[child], ranks[child], scores[child + 1], ranks[child + 1]):
                child += 1
            if not _precedes(score, rank, scores[child], ranks[child]):
                break
            scores[at], ranks[at], members[at] = scores[child], ranks[child], members[child]
            at = child
    scores[at], ranks[at], members[at] = score, rank, member
    return evicted


@kernel
def _offer(
    columns: np.ndarray,
    ranks: np.ndarray,
    held: np.ndarray,
    held_ranks: np.ndarray,
    starts: np.ndarray,
    sizes: np.ndarray,
    heaps: tuple,
) -> tuple[np.ndarray, np.ndarray]:
    # A member is a slot of ``held`` if below k, else the chunk's row ``member - k``.
    (p, n), k = columns.shape, len(held)
    cut_scores, cut_ranks, members = heaps
    tiles = (n + _TILE - 1) // _TILE
    best = np.empty((2, tiles), np.int64)
    # Ties are settled by rank, so each tile's lowest ranks are listed once for all columns.
    lowest = np.empty((tiles, _LISTED), np.int64)
    next_rank = np.empty(tiles, np.uint64)
    has_lists = False
    taken = np.zeros(k + n, np.bool_)
    for tail in range(2 * p):
        for at in range(starts[tail], starts[tail] + sizes[tail]):
            taken[members[at]] = True
    released, was_released, n_released = np.empty(k, np.int64), np.zeros(k, np.bool_), 0

    for tail in range(2 * p):
        j, side = tail // 2, tail % 2
        column, sign = columns[j], 1 - 2 * side
        if side == 0:
            _tile_extremes(column, best)
        start, quota, size = starts[tail], starts[tail + 1] - starts[tail], sizes[tail]
        if quota == 0:
            continue
        # On sorted input, starting from the more extreme end settles the cut-off at once.
        backwards = n > 0 and sign * ordered(column[n - 1]) < sign * ordered(column[0])
        for step in range(tiles + 1):
            from_chunk = step < tiles
            tile = tiles - 1 - step if backwards else step
            first, listed = tile * _TILE, False
            count = min(_TILE, n - first) if from_chunk else n_released
            if from_chunk and size == quota:
                if best[side, tile] > cut_scores[start]:
                    continue
                if best[side, tile] == cut_scores[start]:
                    if not has_lists:
                        _list_lowest(ranks, lowest, next_rank)
                        has_lists = True
                    listed = next_rank[tile] >= cut_ranks[start]
                    count = min(count, _LISTED) if listed else count
            for i in range(count):
                if from_chunk:
                    row = lowest[tile, i] if listed else first + (count - 1 - i if backwards else i)
                    if listed and ranks[row] >= cut_ranks[start]:
                        break
                    member, score, rank = k + row, sign * ordered(column[row]), ranks[row]
                else:
                    member = released[i]
                    score, rank = sign * ordered(held[member, j]), held_ranks[member]
                if size == quota and not _precedes(score, rank, cut_scores[start], cut_ranks[start]):
                    continue
                if taken[member]:
                    continue
                evicted = _admit(heaps, start, size, quota, score, rank, member)
                taken[member] = True
                if evicted < 0:
                    size += 1
                    continue
                taken[evicted] = False
                if evicted < k and not was_released[evicted]:
                    released[n_released], was_released[evicted] = evicted, True
                    n_released += 1
        sizes[tail] = size

    slots, rows, changed, slot = np.empty(k, np.int64), np.empty(k, np.int64), 0, 0
    for tail in range(2 * p):
        for at in range(starts[tail], starts[tail] + sizes[tail]):
            if members[at] >= k:
                while taken[slot]:
                    slot += 1
                slots[changed], rows[changed] = slot, members[at] - k
                members[at], taken[slot] = slot, True
                changed += 1
    return slots[:changed], rows[:changed]
