"""What a pass runs over: a table's encoded chunks, or its buckets of rows."""

from __future__ import annotations

import abc
import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

from ...design.columns.tally import Tally
from ...design.encoding.rows import Chunk
from ..checked_table import TALLY_KEY, CheckedTable, tally_among
from ..dataset import Dataset
from ..merging import AnyMergeable, MergeTree, merged
from ..progress import one_pass
from ..runners.base import Record, Stage, Task
from ..scan import encoded_chunks
from ..source import Batch, Read

Item = TypeVar("Item")


class Items(abc.ABC, Generic[Item]):
    # How many tasks there are, or else how many to plan for.
    senders: int

    @abc.abstractmethod
    def run(self, task: Task, then: Callable[[Stage], Stage]) -> list[Record]:
        """Call ``task(number, items)`` on each share of them, ``then`` go on from that stage, and collect."""

    def fold(self, summarize: Callable[[Item], AnyMergeable | None], nbytes: int) -> AnyMergeable | None:
        """Merge each item's summary. ``nbytes`` is a merged summary's rough size."""
        tree = MergeTree.of(self.senders, nbytes)
        return merged(value for _, value in self.run(functools.partial(_fold, summarize, tree), tree.climb))

    def add_up(self, measure: Callable[[Item], list[np.ndarray]], nbytes: int) -> list[np.ndarray]:
        """Add up the arrays that ``measure`` gives for each item. It may give none for some."""
        total = self.fold(functools.partial(_Arrays.of, measure), nbytes)
        assert total is not None, "a pass refuses a table without rows"
        return total.arrays


@dataclass
class _Arrays:
    arrays: list[np.ndarray]

    @classmethod
    def of(cls, measure: Callable[[Any], list[np.ndarray]], item: object) -> _Arrays | None:
        return cls(arrays) if (arrays := measure(item)) else None

    def merge(self, other: _Arrays) -> None:
        self.arrays = [own + theirs for own, theirs in zip(self.arrays, other.arrays)]


def _fold(summarize: Callable[[Any], Any], tree: MergeTree, number: int, items: Iterator[object]) -> Iterator[Record]:
    total = merged(map(summarize, items))
    if total is not None:
        yield tree.key(number), total


class TableItems(Items[Item]):
    """``prepare(batches, tally)`` makes them from a partition's batches. Each run is a pass over the table."""

    def __init__(
        self, table: CheckedTable, read: Read, prepare: Callable[[Iterator[Batch], Tally], Iterator[Item]]
    ) -> None:
        self.table = table
        self._read = read
        self._prepare = prepare
        self.senders = table.source.partitions(read)

    def stage(self, task: Task, outlives_call: bool = False, tally_key: int = TALLY_KEY) -> Stage:
        """The stage that runs ``task`` on each partition's items. Its records include the tasks' tallies."""
        read = replace(self._read, outlives_call=outlives_call)
        return self.table.source.read(read, functools.partial(_with_items, self._prepare, task, tally_key))

    def run(self, task: Task, then: Callable[[Stage], Stage]) -> list[Record]:
        source = self.table.source
        with one_pass(source.runner.spark, counts=not source.holds_cells):
            records = then(self.stage(task)).collect()
        self.table.record(tally_among(records))
        return [record for record in records if record[0] >= 0]

    def converted(self, convert: Callable[[Item], Any]) -> TableItems[Any]:
        return TableItems(self.table, self._read, functools.partial(_converted, self._prepare, convert))


class SplitItems(Items[Item]):
    """Other items, each of which ``split`` makes into any number of these."""

    def __init__(self, items: Items[Any], split: Callable[[Any], Iterable[Item]]) -> None:
        self._items = items
        self._split = split
        self.senders = items.senders

    def run(self, task: Task, then: Callable[[Stage], Stage]) -> list[Record]:
        return self._items.run(functools.partial(_with_split, self._split, task), then)


def _with_split(split: Any, task: Task, number: int, items: Iterator[object]) -> Iterable[Record]:
    return task(number, (piece for item in items for piece in split(item)))


def chunks_of(dataset: Dataset, dense: bool = False) -> TableItems[Chunk]:
    encoder = dataset.encoder
    return TableItems(dataset, dataset.read_for(encoder, dense=dense), functools.partial(encoded_chunks, encoder))


def _converted(prepare: Any, convert: Any, batches: Iterator[Batch], tally: Tally) -> Iterator[object]:
    return map(convert, prepare(batches, tally))


def _with_items(prepare: Any, task: Task, tally_key: int, partition: int, batches: Iterator[Batch]) -> Iterator[Record]:
    tally = Tally()
    yield from task(partition, prepare(batches, tally))
    yield tally_key, tally
