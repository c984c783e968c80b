"""A Parquet table, and how its row groups are shared among tasks."""

from __future__ import annotations

import functools
import itertools
import json
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
from pyarrow import fs

from ...design.columns import first_vector_length
from ...design.tables import UserFrame, to_frame
from ...engine.runners.base import Record, Stage, Task
from ...engine.runners.local import LocalRunner
from ...engine.runners.session import active_session
from ...engine.runners.spark import SparkRunner
from ...engine.source import Read, Source, append_columns
from ...thresholds import THRESHOLDS
from ..paths import PathLike, resolve, spark_path
from ..spark_rows import SPARK_SCHEMA, rows_to_spark
from .layout import read_layout
from .reader import RowGroup, read_row_groups

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_MAX_TASK_VALUES = 128_000_000
# Where the cores are unknown, tasks are this much smaller, so that a large cluster has work for all.
_UNKNOWN_CORES_FACTOR = 8
_PEEK_ROWS = 256
_DRIVER_BATCH_ROWS = 1 << 16


def parquet(path: PathLike, *, spark: SparkSession | None = None) -> ParquetSource:
    """A Parquet file or folder that the workers read directly: the fast route.

    Hive-style partition folders become columns. The work runs on ``spark``, else on the active
    SparkSession, else on local threads. Delta, Iceberg and Hudi tables are refused, because their
    files hold rows that the table does not: pass those as a DataFrame.
    """
    return ParquetSource(path, active_session(spark))


class ParquetSource(Source):
    """A Parquet file or folder as it was listed when this was made."""

    def __init__(self, path: PathLike, spark: SparkSession | None) -> None:
        self._path = path
        self._spark = spark
        self._root = resolve(path)
        self.runner = LocalRunner() if spark is None else SparkRunner(spark)
        self._files, self.schema = read_layout(self._root, self.runner)
        self._row_groups = []
        self._rows = 0
        for stored, file in enumerate(self._files):
            for index, rows in enumerate(file.group_rows):
                if rows:
                    self._row_groups.append(RowGroup(file.path, file.partition, stored, index, self._rows, rows))
                self._rows += rows

    def __repr__(self) -> str:
        size = f"{self._rows:,} rows, {len(self.schema)} columns, {len(self._files)} files"
        return f"parquet({self._root.path!r}): {size}"

    def read(self, read: Read, task: Task) -> Stage:
        schema = self._schema_of(read.columns)
        run = functools.partial(_read_share, self._root.filesystem, schema, read.batch_rows, task)
        return self.runner.dispatch(self._shares(read), run)

    def partitions(self, read: Read) -> int:
        return len(self._shares(read))

    def stored_blocks(self) -> int:
        return len(self._files)

    def _shares(self, read: Read) -> list[list[RowGroup]]:
        """Consecutive row groups for each task, in even shares."""
        wanted = [group for group in self._row_groups if _is_wanted(group, read)]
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
        rounds = 1 if self._spark is None else math.ceil(values / (cores * _MAX_TASK_VALUES))
        if whole_blocks:
            return cores * rounds
        return min(cores * rounds, math.ceil(values / THRESHOLDS.min_task_values))

    def _schema_of(self, columns: list[str]) -> pa.Schema:
        return pa.schema([self.schema.field(name) for name in columns])

    def _read_here(self, columns: list[str], rows: int) -> Iterator[pa.RecordBatch]:
        batches = read_row_groups(self._root.filesystem, self._schema_of(columns), rows, self._row_groups)
        return (batch.data for batch in batches)

    def count(self) -> int:
        return self._rows

    def vector_width(self, name: str) -> int | None:
        return first_vector_length(data.column(0) for data in self._read_here([name], _PEEK_ROWS))

    def deliver(self, rows: pa.Table, positions: np.ndarray, extra: dict[str, np.ndarray]) -> UserFrame:
        rows = append_columns(rows, extra)
        if self._spark is None:
            return to_frame(rows)
        as_spark_wrote = json.loads((self.schema.metadata or {}).get(SPARK_SCHEMA, "{}")).get("fields", [])
        return rows_to_spark(self._spark, rows, as_spark_wrote)

    def frame(self) -> UserFrame:
        if self._spark is None:
            return to_frame(self.to_table())
        return self._spark.read.option("basePath", spark_path(self._path)).parquet(spark_path(self._path))

    def to_table(self) -> pa.Table:
        """All rows, read in this process."""
        names = self.schema.names
        return pa.Table.from_batches(self._read_here(names, _DRIVER_BATCH_ROWS), self._schema_of(names))

    def stored_label(self, stored: int) -> str:
        return self._files[stored].path.removeprefix(self._root.path + "/")


def _is_wanted(group: RowGroup, read: Read) -> bool:
    if read.wanted is None:
        return True
    starts = range(0, group.rows, read.batch_rows)
    return any(read.wanted(group.first + start, min(read.batch_rows, group.rows - start)) for start in starts)


def _read_share(
    filesystem: fs.FileSystem, schema: pa.Schema, rows: int, task: Task, partition: int, row_groups: list[RowGroup]
) -> Iterable[Record]:
    return task(partition, read_row_groups(filesystem, schema, rows, row_groups))
