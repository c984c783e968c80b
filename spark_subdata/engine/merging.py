"""Merging summaries, on the executors first where one receiver would strain."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol, Self, TypeVar

from .runners.base import Record, Stage

# What one task, or the driver, may receive to merge.
MERGE_BYTES = 256 << 20
# What a task gathers before it splits its rows among the blocks.
SCATTER_BUFFER_BYTES = 64 << 20
# However small a summary is, its record costs about this much.
_MIN_RECORD_BYTES = 4_096


class Mergeable(Protocol):
    def merge(self, other: Self) -> None: ...


AnyMergeable = TypeVar("AnyMergeable", bound=Mergeable)


def merged(summaries: Iterable[AnyMergeable | None]) -> AnyMergeable | None:
    """The first summary, with the others merged into it in order. None if there is none."""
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
        """The fewest rounds for this many senders, each with a summary of ``nbytes`` for every target."""
        fan_in = max(2, MERGE_BYTES // max(nbytes, _MIN_RECORD_BYTES))
        rounds = 0
        while fan_in ** (rounds + 1) < senders:
            rounds += 1
        return cls(fan_in, rounds, targets)

    def key(self, sender: int, target: int = 0) -> int:
        """The key under which a sender emits its summary for a target."""
        return sender // self.fan_in * self.targets + target if self.rounds else target

    def climb(self, stage: Stage) -> Stage:
        """Merge the records under ``key(sender, target)`` into records under ``target``."""
        for rounds_left in reversed(range(self.rounds)):
            stage = stage.regroup(replace(self, rounds=rounds_left)._merge, None)
        return stage

    def _merge(self, key: int, summaries: Iterator[Mergeable]) -> Iterator[Record]:
        sender, target = divmod(key, self.targets)
        yield self.key(sender, target), merged(summaries)
