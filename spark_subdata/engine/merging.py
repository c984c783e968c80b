"""Merging summaries, on the executors first where one receiver would strain."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol, Self, TypeVar

from .progress import one_pass
from .runners.local import Record, Stage
from .source import Batch, Read, Source

# What one task, or the driver, may receive to merge.
MERGE_BYTES = 256 << 20


class Mergeable(Protocol):
    def merge(self, other: Self) -> None: ...


Summary = TypeVar("Summary", bound=Mergeable)


def merged(summaries: Iterable[Summary | None]) -> Summary | None:
    total = None
    for summary in summaries:
        if total is None:
            total = summary
        elif summary is not None:
            total.merge(summary)
    return total


@dataclass(frozen=True)
class MergeTree:
    """Rounds of merging in order, after which few enough summaries are left for each of ``targets`` receivers."""

    fan_in: int = 2
    rounds: int = 0
    targets: int = 1

    @classmethod
    def of(cls, senders: int, nbytes: int, targets: int = 1) -> MergeTree:
        fan_in, rounds = max(2, MERGE_BYTES // max(nbytes, 4_096)), 0
        while fan_in ** (rounds + 1) < senders:
            rounds += 1
        return cls(fan_in, rounds, targets)

    def key(self, sender: int, target: int = 0) -> int:
        return sender // self.fan_in * self.targets + target if self.rounds else target

    def climb(self, stage: Stage) -> Stage:
        """From records under ``key(sender, target)`` to records under ``target``."""
        for left in reversed(range(self.rounds)):
            stage = stage.regroup(dataclasses.replace(self, rounds=left)._merge, None)
        return stage

    def _merge(self, key: int, summaries: Iterator[Any]) -> Iterator[Record]:
        yield self.key(*divmod(key, self.targets)), merged(summaries)


def fold(source: Source, read: Read, summarize: Callable[[Iterator[Batch]], Summary], nbytes: int) -> Summary:
    """Summarise each partition, and merge."""
    tree = MergeTree.of(source.partitions(read), nbytes)
    with one_pass(source.runner.spark):
        stage = tree.climb(source.read(read, functools.partial(_summarize, summarize, tree)))
        total = merged(summary for _, summary in stage.collect())
    return summarize(iter(())) if total is None else total


def _summarize(
    summarize: Callable[[Iterator[Batch]], Any], tree: MergeTree, partition: int, batches: Iterator[Batch]
) -> Iterator[Record]:
    yield tree.key(partition), summarize(batches)
