"""A scan: one pass that folds every chunk into a summary."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic, Protocol, Self, TypeVar

from ..design.columns.tally import Tally
from ..design.encoding.encoder import Encoder
from ..design.encoding.rows import Chunk
from .merging import AnyMergeable, Mergeable, MergeTree, merged
from .progress import one_pass
from .runners.base import Record
from .source import Batch, Read, Source

# A Python task costs about 0.1 s to start, so each gets plenty to read.
MIN_TASK_VALUES = 500_000
MIN_BATCH_ROWS = 256
MAX_BATCH_ROWS = 16_384
_CHUNK_BYTES = 32 << 20
_LONG_BATCH_FACTOR = 8
_LONG_BATCH_BYTES = 16 << 20


class Fold(Protocol):
    """A summary of bounded size that takes in chunks and merges with its like."""

    def add(self, chunk: Chunk) -> None: ...

    def merge(self, other: Self) -> None: ...


AnyFold = TypeVar("AnyFold", bound=Fold)


@dataclass
class Tallied(Generic[AnyFold]):
    """A summary, with the tally of the rows that went into it."""

    summary: AnyFold
    tally: Tally

    def merge(self, other: Tallied[AnyFold]) -> None:
        self.summary.merge(other.summary)
        self.tally.merge(other.tally)


def batch_rows(width: int) -> int:
    """How many rows of this many values to read at a time: a power of two, within the thresholds."""
    affordable = _power_of_two(_CHUNK_BYTES // (8 * max(width, 1)))
    return max(MIN_BATCH_ROWS, min(MAX_BATCH_ROWS, affordable))


def long_batch_rows(width: int) -> int:
    """Like ``batch_rows``, but longer where rows are so narrow that Python's cost for each batch would show."""
    affordable = _power_of_two(_LONG_BATCH_BYTES // (8 * max(width, 1)))
    return max(batch_rows(width), min(affordable, _LONG_BATCH_FACTOR * MAX_BATCH_ROWS))


def _power_of_two(at_most: int) -> int:
    return (1 << at_most.bit_length()) >> 1


def encoded_chunks(encoder: Encoder, batches: Iterator[Batch], tally: Tally) -> Iterator[Chunk]:
    """Each batch that has usable rows, encoded. All batches go into the tally."""
    for batch in batches:
        chunk = encoder.encode(batch.data, batch.positions, batch.stored, tally)
        if len(chunk.rows):
            yield chunk


def fold_chunks(encoder: Encoder, start: Callable[[], AnyFold], batches: Iterator[Batch]) -> Tallied[AnyFold]:
    """Fold one partition's batches into a summary."""
    result = Tallied(start(), Tally())
    for chunk in encoded_chunks(encoder, batches, result.tally):
        result.summary.add(chunk)
    return result


def fold_partitions(
    source: Source, read: Read, summarize: Callable[[Iterator[Batch]], AnyMergeable], nbytes: int
) -> AnyMergeable:
    """Summarise each partition where it is read, and merge. ``nbytes`` is a summary's rough size."""
    tree = MergeTree.of(source.partitions(read), nbytes)
    with one_pass(source.runner.spark, counts=not source.holds_cells):
        stage = tree.climb(source.read(read, functools.partial(_summarize, summarize, tree)))
        total = merged(summary for _, summary in stage.collect())
    return summarize(iter(())) if total is None else total


def _summarize(
    summarize: Callable[[Iterator[Batch]], Mergeable], tree: MergeTree, partition: int, batches: Iterator[Batch]
) -> Iterator[Record]:
    yield tree.key(partition), summarize(batches)
