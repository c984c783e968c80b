"""The keyed reduction: sum by key in each task, shuffle the sums by a hash bucket, and finish each bucket.

A huge key arrives as one row of sums from each task, like any other.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ...design.columns.identities import key_buckets
from ...design.columns.keys import Key, KeyIndex
from ...kernels.jit import contiguous
from ...kernels.keys.by_code import add_by_code, groups
from ...kernels.keys.numbering import with_room
from ..merging import Mergeable, MergeTree, merged
from ..runners.base import Record, Stage
from ..runners.spool import Bulky
from .items import Item, Items
from .rows import BUCKET_BYTES

# A key's values and its place in a hash table, in doubles.
_KEY_VALUES = 4
_MAX_BUCKETS = 10_000
# Sizes the shuffle of a table that cannot be counted without reading it.
ASSUMED_ROWS = 20_000_000


class Reduction(NamedTuple):
    """``finish(keys, sums)`` gets some keys, each with its ``width`` sums over all rows."""

    key: Key
    width: int
    finish: Callable[[pa.RecordBatch, np.ndarray], Mergeable]
    most_keys: int | None = None  # If that is known to be less than the rows.
    together: Key | None = None  # The part of the key whose every value is finished at once, if not the whole.
    held_bytes: int | None = None  # What a task sums before it sends, if not a bucket's size.

    def buckets(self, rows: int) -> int:
        nbytes = min(rows, self.most_keys or rows) * 8 * (self.width + _KEY_VALUES)
        return min(max(math.ceil(nbytes / BUCKET_BYTES), 1), _MAX_BUCKETS)


@dataclass
class _Piece(Bulky):
    keys: pa.RecordBatch
    sums: np.ndarray

    @property
    def nbytes(self) -> int:
        return self.keys.nbytes + self.sums.nbytes


class KeySums:
    """A task's sums so far."""

    def __init__(self, reduction: Reduction) -> None:
        self._reduction = reduction
        self._clear()

    def _clear(self) -> None:
        self._index = KeyIndex(self._reduction.key)
        self._sums = np.zeros((0, self._reduction.width))

    def places(self, keys: pa.RecordBatch) -> tuple[np.ndarray, np.ndarray]:
        """The sums, to be added to in place, and which of their rows each of these rows has."""
        numbers = self._index.add(keys)
        self._sums = with_room(self._sums, len(self._index))
        return self._sums, numbers

    def add(self, keys: pa.RecordBatch, values: np.ndarray) -> None:
        """``values`` has a row for each."""
        add_by_code(*self.places(keys), contiguous(values), np.ones(len(values)))

    @property
    def is_full(self) -> bool:
        return 8 * len(self._index) * (self._reduction.width + _KEY_VALUES) > (
            self._reduction.held_bytes or BUCKET_BYTES
        )

    def finished(self) -> Mergeable:
        return self._reduction.finish(self._index.values, self._sums[: len(self._index)])

    def drained(self, buckets: int) -> Iterator[tuple[int, _Piece]]:
        if len(self._index):
            keys = self._index.values
            for bucket, rows in groups(key_buckets(keys, self._reduction.together or self._reduction.key, buckets)):
                rows = np.arange(len(keys)) if rows is None else rows
                yield bucket, _Piece(keys.take(rows), self._sums.take(rows, axis=0))
        self._clear()


@dataclass(frozen=True)
class _Plan:
    """A record's key is its bucket and its target: one of the reductions or, last, the summary on the side."""

    reductions: Sequence[Reduction]
    add: Callable[[Any, list[KeySums]], Mergeable | None]
    buckets: list[int]  # Of each reduction.
    tree: MergeTree

    def sum_locally(self, number: int, items: Iterator[object]) -> Iterator[Record]:
        tables = list(map(KeySums, self.reductions))
        side = None
        for item in items:
            side = merged([side, self.add(item, tables)])
            yield from self._drained(tables, only_full=True)
        yield from self._drained(tables, only_full=False)
        if side is not None:
            yield number % max(self.buckets) * self.tree.targets + len(tables), side

    def _drained(self, tables: list[KeySums], only_full: bool) -> Iterator[Record]:
        for target, table in enumerate(tables):
            if table.is_full or not only_full:
                yield from (
                    (bucket * self.tree.targets + target, piece)
                    for bucket, piece in table.drained(self.buckets[target])
                )

    def finish(self, key: int, values: Iterator[Any]) -> Iterator[Record]:
        bucket, target = divmod(key, self.tree.targets)
        if target == len(self.reductions):
            yield self.tree.key(bucket, target), merged(values)
            return
        table = KeySums(self.reductions[target])
        for piece in values:
            table.add(piece.keys, piece.sums)
        yield self.tree.key(bucket, target), table.finished()

    def after(self, stage: Stage) -> Stage:
        return self.tree.climb(stage.regroup(self.finish, None))


def reduce_by_key(
    items: Items[Item],
    reductions: Sequence[Reduction],
    add: Callable[[Item, list[KeySums]], Mergeable | None],
    rows: int,
    nbytes: int,
) -> list[Any]:
    """Sum by key in one pass. Returns what each reduction finished, and last the summaries that ``add`` returned.

    Args:
        add: Adds an item to the sums of each reduction.
        rows: How many there are, which bounds the keys.
        nbytes: The rough size of any of the results.
    """
    buckets = [reduction.buckets(rows) for reduction in reductions]
    plan = _Plan(reductions, add, buckets, MergeTree.of(max(buckets), nbytes, targets=len(reductions) + 1))
    records = items.run(plan.sum_locally, plan.after)
    return [merged(value for key, value in records if key == target) for target in range(plan.tree.targets)]


class ByCode(dict[int, Any]):
    """A summary for each value of one part of the key, which holds codes."""

    @classmethod
    def of(
        cls, column: str, finish: Callable[[int, np.ndarray], Mergeable | None], keys: pa.RecordBatch, sums: np.ndarray
    ) -> ByCode:
        found = groups(keys.column(column).to_numpy())
        return cls({code: finish(code, sums if rows is None else sums[rows]) for code, rows in found})

    def merge(self, other: ByCode) -> None:
        for code, summary in other.items():
            self[code] = merged([self.get(code), summary])
