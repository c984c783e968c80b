"""Folding a table into one small summary."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol, Self, TypeVar

from .progress import one_pass
from .runner import Record
from .source import Batch, Read, Source

# What one task, or the driver, may receive to merge.
MERGE_BYTES = 256 << 20
# A DataFrame does not say how many partitions it has, so the merge is planned for this many.
_ASSUMED_PARTITIONS = 4_096


class Mergeable(Protocol):
    def merge(self, other: Self) -> None: ...


Summary = TypeVar("Summary", bound=Mergeable)


def merged(summaries: Iterable[Summary]) -> Summary | None:
    total = None
    for summary in summaries:
        if total is None:
            total = summary
        else:
            total.merge(summary)
    return total


def fold(source: Source, read: Read, summarize: Callable[[Iterator[Batch]], Summary], nbytes: int) -> Summary:
    """Summarise each partition and merge in order: on the executors first, if the driver would strain."""
    fan_in = max(2, MERGE_BYTES // max(nbytes, 4_096))
    with one_pass(source.runner.spark):
        stage, partitions = source.read(read, functools.partial(_summarize, summarize, fan_in))
        remaining = _ASSUMED_PARTITIONS if partitions is None else partitions
        while remaining > fan_in:
            stage = stage.regroup(functools.partial(_merge_group, fan_in), None)
            remaining = -(-remaining // fan_in)
        total = merged(summary for _, summary in stage.collect())
    return summarize(iter(())) if total is None else total


def _summarize(
    summarize: Callable[[Iterator[Batch]], Any], fan_in: int, partition: int, batches: Iterator[Batch]
) -> Iterator[Record]:
    yield partition // fan_in, summarize(batches)


def _merge_group(fan_in: int, key: int, summaries: Iterator[Any]) -> Iterator[Record]:
    yield key // fan_in, merged(summaries)
