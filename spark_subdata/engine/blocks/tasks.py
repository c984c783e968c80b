"""The tasks that take rows to their blocks, and run each block's local step.

Rows are regrouped as encoded pieces, never one by one: Spark shuffles a few large values far faster.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...design.encoder import Chunk, Encoder, Rows, Tally
from ..dataset import chunks
from ..merging import MergeTree, merged
from ..runners.local import Record
from ..source import Batch
from .blocking import BLOCK_BYTES, Blocking, groups, too_large

TALLY, SENT = -1, -2
# Chunks are joined until each block can expect this many rows, or they fill the buffer.
_PIECE_ROWS = 2_048
_BUFFER_BYTES = 64 << 20


class Collected:
    """One block's rows."""

    def __init__(self) -> None:
        self.pieces: list[Rows] = []
        self.nbytes = 0

    def add(self, rows: Rows) -> None:
        self.pieces.append(rows)
        self.nbytes += rows.nbytes
        if self.nbytes > 1.02 * BLOCK_BYTES:
            raise too_large("A stored file or partition")

    def merge(self, other: Collected) -> None:
        for rows in other.pieces:
            self.add(rows)


@dataclass
class _Part:
    """A summary of some of a block's rows, and their checksum."""

    summary: Any
    checksum: int = 0

    def add(self, rows: Rows) -> None:
        self.summary.add(rows)
        self.checksum += rows.checksum()

    def merge(self, other: _Part) -> None:
        self.summary.merge(other.summary)
        self.checksum += other.checksum


@dataclass
class Outcome:
    """Some blocks' results, the summary that they pool, and the checksum of the rows that were sent to them."""

    results: dict[int, Any]
    pooled: Any = None
    received: int = 0

    def merge(self, other: Outcome) -> None:
        self.results |= other.results
        self.pooled = merged([self.pooled, other.pooled])
        self.received += other.received


@dataclass(frozen=True)
class BlockTasks:
    encoder: Encoder
    blocking: Blocking
    start: Callable[[], Any]
    finish: Callable[[int, Any, int], tuple[Any, Any]]
    to_blocks: MergeTree
    to_driver: MergeTree
    shares: int = 1  # Tasks that each get the whole block.
    wave: tuple[int, int] = (0, 1)  # Only blocks that leave this remainder on this division.

    def fit_in_place(self, partition: int, batches: Iterator[Batch]) -> Iterator[Record]:
        tally = Tally()
        for block, run in itertools.groupby(chunks(self.encoder, batches, tally), lambda chunk: chunk.stored):
            summary = self.start()
            for chunk in run:
                summary.add(chunk.rows)
            yield self._outcome(block, summary)
        yield TALLY, tally

    def scatter(self, partition: int, batches: Iterator[Batch]) -> Iterator[Record]:
        tally, sent = Tally(), 0
        for block, part in self._parts(chunks(self.encoder, batches, tally)):
            for share in range(self.shares):
                sent += part.checksum
                yield self.to_blocks.key(partition, block * self.shares + share), part
        yield TALLY, tally
        yield SENT, sent

    def gather(self, key: int, parts: Iterator[_Part]) -> Iterator[Record]:
        # Into a fresh summary, because threads that share a block share its pieces too.
        total = _Part(self.start())
        for part in parts:
            total.merge(part)
        yield self._outcome(key, total.summary, total.checksum)

    def _outcome(self, key: int, summary: Any, received: int = 0) -> Record:
        result, pooled = self.finish(key // self.shares, summary, key % self.shares)
        return self.to_driver.key(key), Outcome({key: result}, pooled, received)

    def _parts(self, encoded: Iterable[Chunk]) -> Iterator[tuple[int, _Part]]:
        pending: dict[int, _Part] = {}
        for rows, assigned in self._buffered(encoded):
            for block, indices in groups(assigned):
                if block % self.wave[1] == self.wave[0]:
                    if block not in pending:
                        pending[block] = _Part(self.start())
                    pending[block].add(rows if indices is None else rows.take(indices))
                    if self.start is Collected:  # Rows move on as they come; summaries wait for the end.
                        yield block, pending.pop(block)
        while pending:
            yield pending.popitem()

    def _buffered(self, encoded: Iterable[Chunk]) -> Iterator[tuple[Rows, np.ndarray]]:
        """Rows with their blocks. Split among thousands of blocks, one chunk would leave each a row or two."""
        pieces, assigned, rows, nbytes = [], [], 0, 0
        for chunk in encoded:
            pieces.append(chunk.rows)
            assigned.append(self.blocking.assign(chunk))
            rows, nbytes = rows + len(chunk.rows), nbytes + chunk.rows.nbytes
            if rows >= _PIECE_ROWS * (self.blocking.count or 1) or nbytes >= _BUFFER_BYTES:
                yield Rows.join(pieces), np.concatenate(assigned)
                assigned, rows, nbytes = [], 0, 0
        if pieces:
            yield Rows.join(pieces), np.concatenate(assigned)
