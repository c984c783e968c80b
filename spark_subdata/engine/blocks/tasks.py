"""The tasks that take rows to their blocks, and run each block's local step.

Rows are regrouped as encoded pieces, never one by one: Spark shuffles a few large values far faster.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from ...design.columns.tally import Tally
from ...design.encoding.encoder import Encoder
from ...design.encoding.rows import Chunk, Rows
from ...kernels.keys.by_code import groups
from ..checked_table import TALLY_KEY
from ..merging import SCATTER_BUFFER_BYTES, Mergeable, MergeTree, merged
from ..runners.base import Record
from ..scan import encoded_chunks
from ..source import Batch
from .blocking import BLOCK_BYTES, Blocking, block_too_large

# The key under which a task emits the checksum of the rows that it sent.
SENT_KEY = -2
# Chunks are joined until each block can expect this many rows, or they fill the buffer.
_PIECE_ROWS = 2_048
_SIZE_TOLERANCE = 1.02


class RowSummary(Protocol):
    """What is kept of a block's rows."""

    def add(self, rows: Rows) -> None: ...

    def merge(self, other: Self) -> None: ...


class LocalOutput(NamedTuple):
    """What a local step returns."""

    # The block's own, which reaches the driver as it is.
    result: object
    # Merges with those of the other blocks on the way, so it may be bulky.
    pooled: Mergeable | None = None


class BlockRows:
    """The summary that keeps the rows themselves."""

    def __init__(self) -> None:
        self.pieces: list[Rows] = []
        self._nbytes = 0

    def add(self, rows: Rows) -> None:
        self.pieces.append(rows)
        self._nbytes += len(rows) * Rows.dense_row_bytes(rows.x.width)  # As the local step will hold them.
        if self._nbytes > _SIZE_TOLERANCE * BLOCK_BYTES:
            raise block_too_large("A stored file or partition")

    def merge(self, other: BlockRows) -> None:
        for rows in other.pieces:
            self.add(rows)


@dataclass
class _Piece:
    """A summary of some of a block's rows, and their checksum."""

    summary: RowSummary
    checksum: int = 0

    def add(self, rows: Rows) -> None:
        self.summary.add(rows)
        self.checksum += rows.checksum()

    def merge(self, other: _Piece) -> None:
        self.summary.merge(other.summary)
        self.checksum += other.checksum


@dataclass
class BlockResults:
    """The results of some blocks, the summary that they pool, and the checksum of the rows that they received."""

    by_block: dict[int, Any] = field(default_factory=dict)
    pooled: Any = None
    received: int = 0

    def merge(self, other: BlockResults) -> None:
        self.by_block |= other.by_block
        self.pooled = merged([self.pooled, other.pooled])
        self.received += other.received


@dataclass(frozen=True)
class BlockTasks:
    """A block that several tasks share goes to each, under the key ``block * shares + share``."""

    encoder: Encoder
    blocking: Blocking
    start: Callable[[], RowSummary]
    finish: Callable[[int, Any, int], LocalOutput]  # Of the block, its summary and the share.
    to_blocks: MergeTree
    to_driver: MergeTree
    shares: int = 1
    # Where not all rows can be regrouped at once, each wave takes every so many blocks.
    wave: int = 0
    waves: int = 1

    def fit_in_place(self, partition: int, batches: Iterator[Batch]) -> Iterator[Record]:
        """Run the local step on each stored block of a partition."""
        tally = Tally()
        chunks = encoded_chunks(self.encoder, batches, tally)
        for block, own_chunks in itertools.groupby(chunks, lambda chunk: int(chunk.stored)):
            summary = self.start()
            for chunk in own_chunks:
                summary.add(chunk.rows)
            yield self._finished(block, summary)
        yield TALLY_KEY, tally

    def scatter(self, partition: int, batches: Iterator[Batch]) -> Iterator[Record]:
        """Send a partition's rows, or their summaries, to their blocks."""
        tally = Tally()
        sent = 0
        for block, piece in self._pieces(encoded_chunks(self.encoder, batches, tally)):
            for share in range(self.shares):
                sent += piece.checksum
                yield self.to_blocks.key(partition, block * self.shares + share), piece
        yield TALLY_KEY, tally
        yield SENT_KEY, sent

    def gather(self, key: int, pieces: Iterator[_Piece]) -> Iterator[Record]:
        """Run the local step on what ``scatter`` sent to one block."""
        # Into a fresh summary, because threads that share a block share its pieces too.
        total = _Piece(self.start())
        for piece in pieces:
            total.merge(piece)
        yield self._finished(key, total.summary, total.checksum)

    def _finished(self, key: int, summary: RowSummary, received: int = 0) -> Record:
        block, share = divmod(key, self.shares)
        output = self.finish(block, summary, share)
        return self.to_driver.key(key), BlockResults({key: output.result}, output.pooled, received)

    def _pieces(self, chunks: Iterable[Chunk]) -> Iterator[tuple[int, _Piece]]:
        pending: dict[int, _Piece] = {}
        for rows, assigned in self._buffered(chunks):
            for block, indices in groups(assigned):
                if block % self.waves != self.wave:
                    continue
                if block not in pending:
                    pending[block] = _Piece(self.start())
                pending[block].add(rows.take(indices))
                if self.start is BlockRows:  # Rows move on as they come; summaries wait for the end.
                    yield block, pending.pop(block)
        while pending:
            yield pending.popitem()

    def _buffered(self, chunks: Iterable[Chunk]) -> Iterator[tuple[Rows, np.ndarray]]:
        """Rows with their blocks. Split among thousands of blocks, one chunk would leave each a row or two."""
        enough_rows = _PIECE_ROWS * (self.blocking.count or 1)
        held: list[Rows] = []
        assigned = []
        rows = nbytes = 0
        for chunk in chunks:
            held.append(chunk.rows)
            assigned.append(self.blocking.assign(chunk))
            rows += len(chunk.rows)
            nbytes += chunk.rows.nbytes
            if rows >= enough_rows or nbytes >= SCATTER_BUFFER_BYTES:
                yield Rows.stack(held), np.concatenate(assigned)
                assigned = []
                rows = nbytes = 0
        if held:
            yield Rows.stack(held), np.concatenate(assigned)
