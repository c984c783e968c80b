"""Rows regrouped so that each key's are together, in buckets that a task can hold.

A heavy key has a code that all tasks know. Its rows are dealt out at random, so that it stalls no bucket.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...design.columns.identities import key_buckets
from ...design.columns.keys import Key
from ...design.columns.tally import CHECKSUM_MODULUS, Tally
from ...errors import INPUT_CHANGED, SubdataError
from ...kernels.hashing import Stream, row_bucket
from ...kernels.keys.by_code import groups
from ..checked_table import tally_among
from ..merging import SCATTER_BUFFER_BYTES, merged
from ..progress import current_call, one_pass
from ..runners.base import Groups, Record, Stage, Task
from ..scan import MIN_TASK_VALUES
from .items import Items, TableItems
from .rows import BUCKET_BYTES, KeyedRows

_SENT_KEY = -2
_RECEIVED_KEY = -3
# Chunks are joined until each bucket can expect this many rows, or they fill the buffer.
_PIECE_ROWS = 4_096
# Beside its values, a row has a key, codes and perhaps a weight.
_OTHER_VALUES = 3


def bucket_rows(width: int) -> int:
    """How many rows of this many terms a bucket is planned to hold."""
    return max(1, BUCKET_BYTES // (8 * (width + 1 + _OTHER_VALUES)))


@dataclass(frozen=True)
class _Scatter:
    key: Key
    count: int
    sends_heavy: bool

    def __call__(self, partition: int, chunks: Iterator[KeyedRows]) -> Iterator[Record]:
        sent = 0
        for rows in self._buffered(chunks):
            for bucket, indices in groups(self._assign(rows)):
                if bucket < self.count:
                    piece = rows.take(np.arange(len(rows)) if indices is None else indices)
                    sent += piece.checksum()
                    yield bucket, piece
        yield _SENT_KEY, sent

    def _assign(self, rows: KeyedRows) -> np.ndarray:
        buckets = key_buckets(rows.keys, self.key, self.count)
        heavy = np.flatnonzero(rows.codes[0] >= 0)
        if len(heavy):
            assert rows.position is not None
            buckets[heavy] = (
                row_bucket(rows.position[heavy], 0, Stream.BLOCKS, self.count) if self.sends_heavy else self.count
            )
        return buckets

    def _buffered(self, chunks: Iterator[KeyedRows]) -> Iterator[KeyedRows]:
        held: list[KeyedRows] = []
        for chunk in chunks:
            held.append(chunk)
            is_enough = sum(map(len, held)) >= _PIECE_ROWS * self.count
            if is_enough or sum(each.nbytes for each in held) >= SCATTER_BUFFER_BYTES:
                rows, held = KeyedRows.stack(held) if len(held) > 1 else held[0], []
                yield rows
        if held:
            yield KeyedRows.stack(held)


def _gather(task: Task, expected: dict[int, int], bucket: int, pieces: Iterator[KeyedRows]) -> Iterator[Record]:
    rows = KeyedRows.stack(list(pieces))
    checksum = rows.checksum() % CHECKSUM_MODULUS
    if expected and expected.get(bucket) != checksum:
        raise SubdataError(INPUT_CHANGED)
    yield _RECEIVED_KEY, (bucket, checksum)
    yield from task(bucket, iter([rows]))


class Buckets(Items[KeyedRows]):
    """The first run shuffles the table's rows. They are then kept until the call ends, and each task gets a copy."""

    def __init__(self, rows: TableItems[KeyedRows], key: Key, width: int, sends_heavy: bool = True) -> None:
        self._rows = rows
        table = rows.table
        needed = math.ceil(table.tally.rows / bucket_rows(width))
        cores = table.source.runner.cores or 1
        is_small = table.tally.rows * (width + 1) < MIN_TASK_VALUES
        self.senders = needed if is_small else cores * math.ceil(needed / cores)
        self._scatter = _Scatter(key, self.senders, sends_heavy)
        self._received: dict[int, int] = {}
        self._groups: Groups | None = None

    def _kept(self) -> Groups:
        if self._groups is None:
            self._groups = self._rows.stage(self._scatter).grouped(self.senders)
            if call := current_call():
                call.at_end.callback(self._release)
        return self._groups

    def _release(self) -> None:
        if self._groups is not None:
            self._groups.release()
        self._groups = None

    def run(self, task: Task, then: Callable[[Stage], Stage]) -> list[Record]:
        table = self._rows.table
        with one_pass(table.source.runner.spark):
            records = then(self._kept().apply(functools.partial(_gather, task, {}))).collect()
        table.record(tally_among(records))
        # A lost partition is read again, perhaps in another order, after some buckets have taken their rows from it.
        sent = sum(value for key, value in records if key == _SENT_KEY)
        self._received = dict(value for key, value in records if key == _RECEIVED_KEY)
        if (sent - sum(self._received.values())) % CHECKSUM_MODULUS:
            raise SubdataError(INPUT_CHANGED)
        return [record for record in records if record[0] >= 0]

    def lasting_stage(self, task: Task) -> Stage:
        """A stage that reads and shuffles the table anew whenever it runs. Its rows must match any earlier run's."""
        # No driver may see this stage's tallies, so they go to a bucket of their own.
        scattered = self._rows.stage(self._scatter, outlives_call=True, tally_key=self.senders)
        gather = functools.partial(_gather, task, self._received)
        checked = functools.partial(_gather_or_check, gather, self.senders, self._rows.table.tally)
        return scattered.regroup(checked, self.senders)


def _gather_or_check(
    gather: Task, tally_key: int, expected: Tally, key: int, values: Iterator[Any]
) -> Iterator[Record]:
    if key == tally_key:
        (merged(values) or Tally()).require_same(expected)
    else:
        yield from gather(key, values)
