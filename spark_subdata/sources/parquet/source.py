"""The direct route: a snapshot's row groups, shared among tasks."""

from __future__ import annotations

import functools
import itertools
import math
import pickle
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa

from ...design.columns.kinds import UNCOPYABLE
from ...design.columns.marks import without_accounts
from ...design.columns.tables import UserFrame
from ...design.columns.vectors import first_vector_length
from ...doubts import announce
from ...engine.progress import Call, current_call, one_pass, purpose
from ...engine.runners.base import Record, Stage, Task
from ...engine.scan import MIN_TASK_VALUES, batch_rows
from ...engine.source import Batch, Read, Source, append_columns
from ...errors import UnsupportedTableError
from ..dataframe import DataFrameSource
from ..derived import returned
from ..files.stamps import Stamp
from ..filters.binding import filter_frame
from ..filters.syntax import Filter
from ..spark_rows import TaskRows, announce_lost_nanoseconds, has_nanoseconds, rows_to_spark
from .columns import without_keys
from .footers import FOOTER_THREADS
from .own_types import OwnTypes
from .reach import Placement
from .reader import Reader, joined
from .snapshot import RowGroup, Snapshot
from .stored_file import DataFile, open_file
from .variants import with_variants_marked

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

_MAX_TASK_VALUES = 128_000_000
# Where the cores are unknown, tasks are this much smaller, so that a large cluster has work for all.
_UNKNOWN_CORES_FACTOR = 8
_PEEK_ROWS = 256
_MAX_SEARCHED_FACTOR = 50
_LARGE_BATCH_ROWS = 1 << 16


class AddedColumns(NamedTuple):
    """Columns of doubles that ``compute`` makes from any rows. Each takes the place of one of its name."""

    names: list[str]
    compute: Callable[[pa.Table], dict[str, np.ndarray]]

    def added_to(self, rows: pa.Table) -> pa.Table:
        computed = self.compute(rows)
        rows = rows.replace_schema_metadata(without_accounts(rows.schema, self.names))
        for name, values in computed.items():
            column = pa.array(values, pa.float64(), from_pandas=True)
            place = rows.schema.get_field_index(name)
            rows = rows.append_column(name, column) if place < 0 else rows.set_column(place, name, column)
        return rows


class ParquetSource(Source):
    """A table of Parquet files, as it was when it was opened."""

    route = "direct"
    may_change_unseen = False  # Each task checks the stamps of its files.

    def __init__(self, snapshot: Snapshot, placement: Placement) -> None:
        self.snapshot = snapshot
        self.runner = placement.runner
        self.spark = placement.spark
        self.doubts = snapshot.doubts + placement.doubts
        self.schema = pa.schema(map(without_keys, snapshot.schema), snapshot.schema.metadata)
        self.counts_without_reading = not any(group.needs_filter for group in snapshot.row_groups)
        self.uris = [location.uri for location in snapshot.locations]
        self._checked_for: Call | None = None

    def __repr__(self) -> str:
        groups = self.snapshot.row_groups
        rows = f"{'' if self.counts_without_reading else 'at most '}{sum(group.live_rows for group in groups):,} rows"
        files = len({group.file.location.uri for group in groups})
        return f"{self.snapshot.title}: {rows}, {len(self.schema)} columns, {files} files"

    def read(self, read: Read, task: Task) -> Stage:
        self.check_unread_files()
        run = functools.partial(_read_share, self._reader(read), read.whole_blocks, read.wanted is None, task)
        return self.runner.dispatch(self._shares(read), run)

    def check_unread_files(self) -> None:
        """Check the files that no task will read for changes, once in each call."""
        call = current_call()
        if self.snapshot.unread and (call is None or call is not self._checked_for):
            with ThreadPoolExecutor(FOOTER_THREADS) as pool:
                list(pool.map(_require_unchanged, *zip(*self.snapshot.unread)))
        self._checked_for = call

    def partitions(self, read: Read) -> int:
        return len(self._shares(read))

    def stored_blocks(self) -> int:
        return max(len(self.snapshot.block_labels), 1)

    def stored_label(self, stored: int) -> str:
        return self.snapshot.block_labels[stored]

    def _reader(self, read: Read) -> Reader:
        keyed = self.snapshot.schema.field
        condition = None if self.counts_without_reading else self.snapshot.condition
        only_filtered = tuple(
            keyed(name) for name in (condition.columns if condition else []) if name not in read.columns
        )
        return Reader(list(map(keyed, read.columns)), read.batch_rows, condition, only_filtered, read.as_codes)

    def _shares(self, read: Read) -> list[list[RowGroup]]:
        """Consecutive row groups for each task, in even shares."""
        wanted = [group for group in self.snapshot.row_groups if _is_wanted(group, read)]
        rows = sum(group.rows for group in wanted)
        tasks = self._task_count(rows * len(read.columns), read.whole_blocks)
        shares = defaultdict(list)
        done = 0
        for _, together in itertools.groupby(wanted, lambda group: group.stored if read.whole_blocks else group.first):
            unit = list(together)
            size = sum(group.rows for group in unit)
            task_of_midpoint = (2 * done + size) * tasks // (2 * rows)
            shares[task_of_midpoint].extend(unit)
            done += size
        return list(shares.values())

    def _task_count(self, values: int, whole_blocks: bool) -> int:
        """A whole number of rounds of the cores, unless there is too little to read."""
        cores = self.runner.cores
        if cores is None:
            return math.ceil(_UNKNOWN_CORES_FACTOR * values / _MAX_TASK_VALUES)
        rounds = 1 if self.runner.spark is None else math.ceil(values / (cores * _MAX_TASK_VALUES))
        if whole_blocks:
            return cores * rounds
        return min(cores * rounds, math.ceil(values / MIN_TASK_VALUES))

    def count(self) -> int:
        return self._rows

    @cached_property
    def _rows(self) -> int:
        condition = self.snapshot.condition
        if condition is None or self.counts_without_reading:
            return sum(group.live_rows for group in self.snapshot.row_groups)
        with purpose("count the rows that meet the filter"), one_pass(self.runner.spark):
            return sum(rows for _, rows in self.read(Read(condition.columns, _LARGE_BATCH_ROWS), _count).collect())

    def _read_here(self, columns: list[str], rows: int) -> Iterator[pa.RecordBatch]:
        self.check_unread_files()
        return (batch.data for batch in self._reader(Read(columns, rows)).batches(self.snapshot.row_groups))

    def vector_width(self, name: str) -> int | None:
        return first_vector_length(data.column(0) for data in self._read_here([name], _PEEK_ROWS))

    def first_rows(self, columns: list[str], rows: int) -> pa.Table:
        # A filter may pass few rows, and the driver must not search the whole table for more.
        ends = itertools.accumulate(group.rows for group in self.snapshot.row_groups)
        leading = 1 + sum(1 for _ in itertools.takewhile(lambda end: end < _MAX_SEARCHED_FACTOR * rows, ends))
        found = []
        for batch in self._reader(Read(columns, rows)).batches(self.snapshot.row_groups[:leading]):
            found.append(batch.data)
            if sum(map(len, found)) >= rows:
                break
        return pa.Table.from_batches(found).slice(0, rows) if found else pa.table({})

    def to_table(self) -> pa.Table:
        """Read all rows in this process."""
        return pa.Table.from_batches(self._read_here(self.carried_columns, _LARGE_BATCH_ROWS), self.schema)

    @property
    def carried_columns(self) -> list[str]:
        for column in self.schema:
            if reason := (column.metadata or {}).get(UNCOPYABLE):
                raise UnsupportedTableError(reason.decode())
        return self.schema.names

    def deliver(self, rows: pa.Table, positions: np.ndarray, extra: dict[str, np.ndarray]) -> UserFrame:
        return returned(self, append_columns(self._own_types().restored(self.complete(rows, positions)), extra))

    def _own_types(self) -> OwnTypes:
        """The files' own types, of which only a copy in Arrow has any use."""
        return OwnTypes.of(self.snapshot, self.schema) if self.keeps_arrow else OwnTypes({}, {})

    def frame(self, added: AddedColumns | None = None) -> Any:
        """Read by this same reader, so that it has the rows and values that a fit saw."""
        finish = functools.partial(_finished, added, self._own_types().without(added.names if added else []))
        if self.runner.spark is None:
            return returned(self, finish(self.to_table()))
        rows = self._task_rows(self.runner.spark, self.carried_columns, finish)
        if self.keeps_arrow:
            return rows
        if with_nanoseconds := [column.name for column in self.schema if has_nanoseconds(column.type)]:
            announce_lost_nanoseconds(self.first_rows(with_nanoseconds, _LARGE_BATCH_ROWS))
        return rows.to_frame()

    def column_frame(self, name: str, spark: SparkSession) -> DataFrame:
        if self.runner.spark is None:
            return rows_to_spark(
                spark, pa.Table.from_batches(self._read_here([name], _LARGE_BATCH_ROWS), self._schema_of([name]))
            )
        return self._task_rows(spark, [name], functools.partial(_finished, None, OwnTypes({}, {}))).to_frame()

    def _schema_of(self, columns: list[str]) -> pa.Schema:
        return pa.schema(map(self.schema.field, columns), self.schema.metadata)

    def _task_rows(self, spark: SparkSession, columns: list[str], finish: Callable[[pa.Table], pa.Table]) -> TaskRows:
        self.check_unread_files()
        schema = self._schema_of(columns)
        read = Read(columns, batch_rows(len(columns)))
        shares = [pickle.dumps(share) for share in self._shares(read)]
        make = functools.partial(_rows_of_shares, self._reader(read), shares, schema, finish)
        no_rows = pa.Table.from_batches([], schema)
        return TaskRows(finish(no_rows).schema, spark.range(0, len(shares), 1, max(len(shares), 1)), make)


def source_of(snapshot: Snapshot, placement: Placement, left_to_spark: Filter | None) -> Source:
    """The table, once its doubts have been raised. Spark applies any filter that is left to it to the reader's rows."""
    direct = ParquetSource(with_variants_marked(snapshot), placement)
    announce(direct.doubts)
    if left_to_spark is None:
        return direct
    filtered = DataFrameSource(filter_frame(direct.frame(), left_to_spark))
    filtered.doubts = direct.doubts
    filtered.uris = direct.uris
    filtered.route_reason = (
        "The direct route: only Spark can apply this where=. Compare columns with constants of their own types."
    )
    return filtered


def _require_unchanged(file: DataFile, stamp: Stamp) -> None:
    with open_file(file, stamp):
        pass


def _finished(added: AddedColumns | None, own_types: OwnTypes, rows: pa.Table) -> pa.Table:
    return own_types.restored(added.added_to(rows) if added else rows)


def _is_wanted(group: RowGroup, read: Read) -> bool:
    if read.wanted is None or not group.is_whole:
        return True
    starts = range(0, group.rows, read.batch_rows)
    return any(read.wanted(group.first + start, min(read.batch_rows, group.rows - start)) for start in starts)


def _read_share(
    reader: Reader, whole_blocks: bool, joins: bool, task: Task, partition: int, row_groups: list[RowGroup]
) -> Iterable[Record]:
    batches = reader.batches(row_groups)
    # A sampler's draws depend on where its batches start, so those are not joined.
    return task(partition, joined(batches, reader.batch_rows, whole_blocks) if joins else batches)


def _count(partition: int, batches: Iterator[Batch]) -> Iterator[Record]:
    yield partition, sum(batch.data.num_rows for batch in batches)


def _rows_of_shares(
    reader: Reader,
    pickled_shares: list[bytes],
    schema: pa.Schema,
    finish: Callable[[pa.Table], pa.Table],
    share_numbers: Iterable[pa.RecordBatch],
) -> Iterator[pa.RecordBatch]:
    for numbers in share_numbers:
        for number in numbers.column(0).to_pylist():
            for batch in reader.batches(pickle.loads(pickled_shares[number])):
                yield from finish(pa.Table.from_arrays(batch.data.columns, schema=schema)).to_batches()
