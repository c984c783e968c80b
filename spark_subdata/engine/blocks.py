"""Handing each block, or a summary of it, to a function.

Rows are regrouped as encoded chunks, never one by one: Spark shuffles a few large values far faster.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from ..design.encoder import Encoder, Rows, Tally
from ..errors import SubdataError
from .blocking import BLOCK_BYTES, Blocking, fewest_blocks, groups, row_bytes
from .dataset import Dataset, chunks
from .merging import merged
from .progress import one_pass
from .runner import Record
from .source import Batch

_TALLY = -1
_PIECE_BYTES = 1 << 20
_PENDING_BYTES = 64 << 20


def _too_large(what: str, blocks: int | None = None) -> SubdataError:
    remedy = f"blocks={blocks} or more" if blocks else "a number as blocks=, to split the rows at random"
    return SubdataError(f"{what} is above the limit of {BLOCK_BYTES >> 20} MB for a block. Pass {remedy}.")


class _Collected:
    """One block's rows."""

    def __init__(self) -> None:
        self.pieces: list[Rows] = []
        self.nbytes = 0

    def add(self, rows: Rows) -> None:
        self.pieces.append(rows)
        self.nbytes += rows.x.nbytes + 16 * len(rows)
        if self.nbytes > 1.02 * BLOCK_BYTES:
            raise _too_large("A stored file or partition")

    def merge(self, other: _Collected) -> None:
        for rows in other.pieces:
            self.add(rows)


@dataclass(frozen=True)
class _Job:
    encoder: Encoder
    blocking: Blocking
    start: Callable[[], Any]
    finish: Callable[[int, Any, int], Any]
    shares: int = 1  # Tasks that each get the whole block.
    wave: tuple[int, int] = (0, 1)  # Only blocks that leave this remainder on this division.

    def fit_in_place(self, partition: int, batches: Iterator[Batch]) -> Iterator[Record]:
        tally = Tally()
        for block, run in itertools.groupby(chunks(self.encoder, batches, tally), lambda chunk: chunk.stored):
            summary = self.start()
            for chunk in run:
                summary.add(chunk.rows)
            yield block, self.finish(block, summary, 0)
        yield _TALLY, tally

    def scatter(self, partition: int, batches: Iterator[Batch]) -> Iterator[Record]:
        tally, pending = Tally(), {}
        for chunk in chunks(self.encoder, batches, tally):
            for block, indices in groups(self.blocking.assign(chunk)):
                if block % self.wave[1] == self.wave[0]:
                    if block not in pending:
                        pending[block] = self.start()
                    pending[block].add(chunk.rows if indices is None else chunk.rows.take(indices))
            if self.start is _Collected:  # Rows move on as they come; summaries wait for the end.
                least = 0 if sum(rows.nbytes for rows in pending.values()) > _PENDING_BYTES else _PIECE_BYTES
                for block in [block for block, rows in pending.items() if rows.nbytes >= least]:
                    pending[block].pieces = [Rows.join(pending[block].pieces)]
                    yield from self._emit(block, pending.pop(block))
        for block in list(pending):
            yield from self._emit(block, pending.pop(block))
        yield _TALLY, tally

    def _emit(self, block: int, summary: Any) -> Iterator[Record]:
        for share in range(self.shares):
            yield block * self.shares + share, summary

    def gather(self, key: int, summaries: Iterator[Any]) -> Iterator[Record]:
        block, share = divmod(key, self.shares)
        # Into a fresh summary, because threads that share a block share its pieces too.
        total = merged(itertools.chain([self.start()], summaries))
        yield key, self.finish(block, total, share)


def _run(dataset: Dataset, job: _Job, keys: int | None, waves: int = 1) -> dict[int, Any]:
    results: dict[int, Any] = {}
    in_place = job.blocking.kind == "stored" and job.shares == 1
    for wave in range(waves):
        job = dataclasses.replace(job, wave=(wave, waves))
        with one_pass(dataset.source.runner.spark):
            stage, _ = dataset.source.read(dataset.read((), in_place), job.fit_in_place if in_place else job.scatter)
            records = (stage if in_place else stage.regroup(job.gather, keys)).collect()
        dataset.record(merged(value for key, value in records if key == _TALLY) or Tally())
        results |= {key: value for key, value in records if key != _TALLY}
    return dict(sorted(results.items()))


def summarize_blocks(
    dataset: Dataset, blocking: Blocking, start: Callable[[], Any], finish: Callable[[int, Any], Any]
) -> dict[int, Any]:
    """``finish(block, summary)`` for each block, where a summary takes ``add(rows)`` and merges. No row moves."""
    return _run(dataset, _Job(dataset.encoder, blocking, start, functools.partial(_whole, finish)), blocking.count)


def fit_blocks(dataset: Dataset, blocking: Blocking, fit: Callable[[int, Rows], Any]) -> dict[int, Any]:
    """``fit(block, rows)`` for each block that has rows."""
    found = share_blocks(dataset, blocking, functools.partial(_whole, fit), 1)
    return {block: result for block, (result,) in found.items()}


def share_blocks(
    dataset: Dataset, blocking: Blocking, fit: Callable[[int, Rows, int], Any], shares: int
) -> dict[int, list[Any]]:
    """``fit(block, rows, share)`` for each block and share, each in a task of its own."""
    total = _check_sizes(dataset, blocking)
    capacity = dataset.source.runner.capacity
    waves = 1 if capacity is None else min(math.ceil(total / capacity) or 1, blocking.count or 1)
    job = _Job(dataset.encoder, blocking, _Collected, functools.partial(_with_rows, fit), shares)
    found = _run(dataset, job, blocking.count and blocking.count * shares, waves)
    return {key // shares: [found[key + share] for share in range(shares)] for key in found if key % shares == 0}


def affordable_shares(dataset: Dataset, blocking: Blocking) -> int:
    """How many tasks each block can have before the cores, or a single machine's memory, run out."""
    runner = dataset.source.runner
    shares = (runner.cores or 1) // blocking.count if blocking.count else 1
    if shares > 1 and runner.capacity is not None:
        shares = min(shares, runner.capacity // (3 * dataset.row_count() * row_bytes(dataset) + 1))
    return max(shares, 1)


def _whole(function: Callable[[int, Any], Any], block: int, content: Any, share: int) -> Any:
    return function(block, content)


def _with_rows(fit: Callable[[int, Rows, int], Any], block: int, collected: _Collected, share: int) -> Any:
    return fit(block, Rows.join(collected.pieces), share)


def _check_sizes(dataset: Dataset, blocking: Blocking) -> int:
    """Refuse blocks that are known to be too large before any row moves. Gives the bytes to regroup."""
    if blocking.kind == "stored":
        return 0
    total = dataset.row_count() * row_bytes(dataset)
    if blocking.kind == "by":
        [((_, label), rows)] = dataset.survey().counts[blocking.column].most_common(1)
        if rows * row_bytes(dataset) > BLOCK_BYTES:
            raise _too_large(f"The block {blocking.column}={label}, with {rows:,} rows,")
    elif total > BLOCK_BYTES * (blocking.count or 1):
        raise _too_large(f"A block of {total / (blocking.count or 1) / 2**20:,.0f} MB", fewest_blocks(dataset))
    return total
