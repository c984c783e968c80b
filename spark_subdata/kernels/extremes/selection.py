"""The 2p tails (low, then high, of each column) choose in turn.

A row that one tail gives up is offered to the later ones, so after any number of chunks the heaps hold exactly
what the algorithm would choose from all rows seen. A heap's *member* is a slot of the held rows if below k, and
else the chunk's row ``member - k``.
"""

from typing import NamedTuple

import numpy as np

from ..jit import compiling_pays, contiguous, kernel
from ..matrix.inspection import ordered
from .heaps import Heaps, admit, empty_heaps, precedes
from .sieve import Cutoffs
from .sorting import offer_by_sorting
from .tiles import LISTED_ROWS, TILE_ROWS, Tiles, empty_tiles, find_best_scores, list_lowest_ranks


class Entered(NamedTuple):
    """The slots that changed, and the chunk's row that is now in each."""

    slots: np.ndarray
    rows: np.ndarray


class _Ledger(NamedTuple):
    """The members that some tail holds, and the slots that a tail has given up during this chunk."""

    taken: np.ndarray
    released: np.ndarray
    was_released: np.ndarray
    released_count: np.ndarray  # One number.


class Extremes:
    """The IBOSS subdata of the rows offered so far, in k slots. Rows are ordered by value and then by rank."""

    def __init__(self, k: int, width: int) -> None:
        self._heaps = empty_heaps(k, tails=2 * width)
        self._held_bits = np.zeros((k, width), np.int64)
        self._held_ranks = np.zeros(k, np.uint64)

    def __len__(self) -> int:
        """Slots fill from the front, so these are also the slots in use."""
        return int(self._heaps.sizes.sum())

    def cutoffs(self) -> Cutoffs:
        """A tail that has room takes anything, and one with no quota nothing."""
        heaps = self._heaps
        quotas = np.diff(heaps.starts)
        roots = np.minimum(heaps.starts[:-1], len(heaps.scores) - 1)
        scores = heaps.scores[roots]
        limits = np.sign(scores) * np.abs(scores).view(np.float64)
        limits[heaps.sizes < quotas] = np.inf
        limits[quotas == 0] = -np.inf
        return Cutoffs(limits[::2].copy(), -limits[1::2], heaps.ranks[roots[::2]], heaps.ranks[roots[1::2]])

    def offer(self, x: np.ndarray, ranks: np.ndarray) -> Entered:
        """Take in a chunk."""
        columns = contiguous(x.T).view(np.int64)
        if compiling_pays(x.size):
            entered = Entered(*_offer(columns, ranks, self._held_bits, self._held_ranks, self._heaps))
        else:
            values, held = columns.view(np.float64), self._held_bits.view(np.float64)
            entered = Entered(*offer_by_sorting(values, ranks, held, self._held_ranks, self._heaps, self.cutoffs()))
        self._held_bits[entered.slots] = columns.T[entered.rows]
        self._held_ranks[entered.slots] = ranks[entered.rows]
        return entered


@kernel
def _offer(
    columns: np.ndarray, ranks: np.ndarray, held_bits: np.ndarray, held_ranks: np.ndarray, heaps: Heaps
) -> tuple[np.ndarray, np.ndarray]:
    ledger = _open_ledger(heaps, len(ranks))
    tiles = empty_tiles(len(ranks))
    for j in range(len(columns)):
        find_best_scores(columns[j], tiles.best)
        for tail in range(2 * j, 2 * j + 2):
            if heaps.starts[tail + 1] > heaps.starts[tail]:
                _offer_chunk(columns[j], ranks, tiles, heaps, ledger, tail)
                _offer_released(held_bits, held_ranks, heaps, ledger, tail)
    return _assign_slots(heaps, ledger.taken)


@kernel
def _open_ledger(heaps: Heaps, chunk_rows: int) -> _Ledger:
    k = len(heaps.members)
    taken = np.zeros(k + chunk_rows, np.bool_)
    for tail in range(len(heaps.sizes)):
        for at in range(heaps.starts[tail], heaps.starts[tail] + heaps.sizes[tail]):
            taken[heaps.members[at]] = True
    return _Ledger(taken, np.empty(k, np.int64), np.zeros(k, np.bool_), np.zeros(1, np.int64))


@kernel
def _offer_chunk(column: np.ndarray, ranks: np.ndarray, tiles: Tiles, heaps: Heaps, ledger: _Ledger, tail: int) -> None:
    """Offer a tail the chunk's rows. A tile whose best score misses the cut-off is skipped unread."""
    n = len(column)
    k = len(heaps.members)
    side = tail % 2
    sign = 1 - 2 * side
    root = heaps.starts[tail]
    quota = heaps.starts[tail + 1] - root
    is_full = heaps.sizes[tail] == quota
    tile_count = len(tiles.lowest)
    # On sorted input, starting from the more extreme end settles the cut-off at once.
    backwards = n > 0 and sign * ordered(column[n - 1]) < sign * ordered(column[0])
    for step in range(tile_count):
        tile = tile_count - 1 - step if backwards else step
        if is_full and tiles.best[side, tile] > heaps.scores[root]:
            continue
        first = tile * TILE_ROWS
        count = min(TILE_ROWS, n - first)
        # A tile that can only tie with the cut-off enters by rank, so its listed rows may be all that matter.
        by_list = False
        if is_full and tiles.best[side, tile] == heaps.scores[root]:
            if not tiles.is_listed[0]:
                list_lowest_ranks(ranks, tiles)
            by_list = tiles.rank_bound[tile] >= heaps.ranks[root]
        for i in range(min(count, LISTED_ROWS) if by_list else count):
            row = tiles.lowest[tile, i] if by_list else first + (count - 1 - i if backwards else i)
            if by_list and ranks[row] >= heaps.ranks[root]:
                break
            score = sign * ordered(column[row])
            if is_full and not precedes(score, ranks[row], heaps.scores[root], heaps.ranks[root]):
                continue
            if not ledger.taken[k + row]:
                _take(heaps, ledger, tail, score, ranks[row], k + row)
                is_full = heaps.sizes[tail] == quota


@kernel
def _offer_released(held_bits: np.ndarray, held_ranks: np.ndarray, heaps: Heaps, ledger: _Ledger, tail: int) -> None:
    """Offer a tail the held rows that earlier tails gave up."""
    sign = 1 - 2 * (tail % 2)
    root = heaps.starts[tail]
    quota = heaps.starts[tail + 1] - root
    for i in range(ledger.released_count[0]):
        slot = ledger.released[i]
        score = sign * ordered(held_bits[slot, tail // 2])
        if heaps.sizes[tail] == quota and not precedes(score, held_ranks[slot], heaps.scores[root], heaps.ranks[root]):
            continue
        if not ledger.taken[slot]:
            _take(heaps, ledger, tail, score, held_ranks[slot], slot)


@kernel
def _take(heaps: Heaps, ledger: _Ledger, tail: int, score: int, rank: int, member: int) -> None:
    """Give a tail this member, and release any that it pushes out."""
    evicted = admit(heaps, tail, score, rank, member)
    ledger.taken[member] = True
    if evicted < 0:
        return
    ledger.taken[evicted] = False
    if evicted < len(ledger.was_released) and not ledger.was_released[evicted]:
        ledger.was_released[evicted] = True
        ledger.released[ledger.released_count[0]] = evicted
        ledger.released_count[0] += 1


@kernel
def _assign_slots(heaps: Heaps, taken: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the first free slots to the chunk's rows that stayed. Returns those slots and rows."""
    k = len(heaps.members)
    slots = np.empty(k, np.int64)
    rows = np.empty(k, np.int64)
    changed = 0
    slot = 0
    for tail in range(len(heaps.sizes)):
        for at in range(heaps.starts[tail], heaps.starts[tail] + heaps.sizes[tail]):
            if heaps.members[at] < k:
                continue
            while taken[slot]:
                slot += 1
            slots[changed] = slot
            rows[changed] = heaps.members[at] - k
            heaps.members[at] = slot
            taken[slot] = True
            changed += 1
    return slots[:changed], rows[:changed]
