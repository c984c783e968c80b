"""IBOSS, over all rows or block by block."""

from __future__ import annotations

from collections import Counter

import numpy as np

from ...design.encoding.rows import Chunk
from ...design.encoding.terms import Design
from ...engine.blocks.blocking import Blocking
from ...engine.reservoir import MAX_PIECES
from ...errors import INPUT_CHANGED, SubdataError
from ...kernels.extremes.selection import Extremes
from ...kernels.extremes.sieve import may_enter
from ...kernels.hashing import Stream
from ...kernels.keys.by_code import groups
from ...kernels.matrix.base import Matrix
from ...kernels.matrix.split import SplitMatrix
from .factors import REFERENCE_VALUE, Factor, factors_of, ranking_values
from .selected_rows import RowSeeds, SelectedRows

# A selector frees the rows that have lost their place once it holds this many times k.
_MAX_PILE = 3
_OFFER_BYTES = 32 << 20


class IbossSelector:
    """The exact IBOSS rows. Merging selects again among the rows of both, which loses nothing."""

    def __init__(self, k: int, design: Design, seeds: RowSeeds) -> None:
        self._k = k
        self._seeds = seeds
        self._factors = factors_of(design)
        self._extremes = Extremes(k, design.width)
        self._pieces: list[SelectedRows] = []
        self._piled = 0
        self._places = np.zeros(k, np.int64)  # Where each slot's row is in the pile.

    def add(self, chunk: Chunk, identity: np.ndarray, among: np.ndarray | None = None) -> None:
        """Offer a chunk's rows, or only those ``among`` them."""
        ranks = self._seeds.hash(identity if among is None else identity[among], Stream.TIES)
        x = chunk.select_on if among is None else chunk.select_on.take(among)
        indices = np.arange(len(x)) if among is None else among
        if not isinstance(x, SplitMatrix):
            self._offer(chunk, identity, indices, x, ranks)
            return
        # Only the rows that may enter, and those a few at a time, since each offer tightens the cut-offs.
        pending = np.flatnonzero(self._may_enter(x, ranks))
        pending = pending[np.argsort(ranks[pending])]  # Which is a random order, with the winners of ties first.
        size = max(1, min(self._k, _OFFER_BYTES // (8 * x.width)))
        while len(pending):
            offered, pending = pending[:size], pending[size:]
            self._offer(chunk, identity, indices[offered], x.take(offered), ranks[offered])
            if len(pending):
                pending = pending[self._may_enter(x.take(pending), ranks[pending])]

    def _offer(self, chunk: Chunk, identity: np.ndarray, indices: np.ndarray, x: Matrix, ranks: np.ndarray) -> None:
        """``x`` and ``ranks`` are those of the chunk's rows ``indices``."""
        entered = self._extremes.offer(ranking_values(x.to_array(), self._factors), ranks)
        if len(entered.slots):
            self._keep(entered.slots, SelectedRows.of(chunk, identity, indices[entered.rows]))

    def _may_enter(self, x: SplitMatrix, ranks: np.ndarray) -> np.ndarray:
        cutoffs = self._extremes.cutoffs()
        found = may_enter(x, ranks, cutoffs)
        for factor in filter(Factor.ranks_its_reference, self._factors):
            found |= factor.is_reference_in(x) & cutoffs.admit(factor.columns.start, REFERENCE_VALUE, ranks)
        return found

    def merge(self, other: IbossSelector) -> None:
        theirs = other.selected()
        if theirs:
            ranks = self._seeds.hash(theirs.identity, Stream.TIES)
            entered = self._extremes.offer(ranking_values(theirs.select_on.to_array(), self._factors), ranks)
            self._keep(entered.slots, theirs.take(entered.rows))

    def _keep(self, slots: np.ndarray, rows: SelectedRows) -> None:
        self._places[slots] = self._piled + np.arange(len(slots))
        self._pieces.append(rows)
        self._piled += len(slots)
        if self._piled > _MAX_PILE * self._k or len(self._pieces) > MAX_PIECES:
            self.selected()

    def selected(self) -> SelectedRows | None:
        """The selected rows. Asking also frees the rows that have lost their place."""
        if not self._pieces:
            return None
        self._piled = len(self._extremes)
        self._pieces = [SelectedRows.stack(self._pieces).take(self._places[: self._piled])]
        self._places[: self._piled] = np.arange(self._piled)
        return self._pieces[0]

    def __getstate__(self) -> dict[str, object]:
        self.selected()  # So that only those travel.
        return self.__dict__


class BlockwiseSelector:
    """Divide-and-conquer IBOSS (Wang 2019, Algorithm 2): each block selects its own quota."""

    def __init__(self, quotas: dict[int, int], design: Design, blocking: Blocking, seeds: RowSeeds) -> None:
        self._quotas = quotas
        self._design = design
        self._blocking = blocking
        self._seeds = seeds
        self._by_block: dict[int, IbossSelector] = {}

    def _selector(self, block: int) -> IbossSelector:
        if block not in self._by_block:
            self._by_block[block] = IbossSelector(self._quotas[block], self._design, self._seeds)
        return self._by_block[block]

    def add(self, chunk: Chunk, identity: np.ndarray) -> None:
        for block, indices in groups(self._blocking.assign(chunk)):
            if block not in self._quotas:
                raise SubdataError(INPUT_CHANGED)
            if self._quotas[block]:
                self._selector(block).add(chunk, identity, indices)

    def merge(self, other: BlockwiseSelector) -> None:
        for block, selector in other._by_block.items():
            self._selector(block).merge(selector)

    def selected(self) -> SelectedRows | None:
        pieces = [piece for selector in self._by_block.values() if (piece := selector.selected())]
        return SelectedRows.stack(pieces) if pieces else None


class BlockSizes:
    """The scan that counts each block's rows."""

    def __init__(self, blocking: Blocking) -> None:
        self._blocking = blocking
        self.rows: Counter[int] = Counter()

    def add(self, chunk: Chunk) -> None:
        blocks, counts = np.unique(self._blocking.assign(chunk), return_counts=True)
        self.rows.update(dict(zip(blocks.tolist(), counts.tolist())))

    def merge(self, other: BlockSizes) -> None:
        self.rows.update(other.rows)


def block_quotas(sizes: dict[int, int], k: int, even: bool) -> dict[int, int]:
    """k rows shared out evenly where every block can afford it, else in proportion to size."""
    blocks = sorted(sizes)
    k = min(k, sum(sizes.values()))
    if even and min(sizes.values()) * len(blocks) > k + len(blocks):
        sizes = dict.fromkeys(blocks, 1)
    total = sum(sizes.values())
    quotas = {block: k * sizes[block] // total for block in blocks}
    by_remainder = sorted(blocks, key=lambda block: -(k * sizes[block] % total))
    for block in by_remainder[: k - sum(quotas.values())]:
        quotas[block] += 1
    return quotas
