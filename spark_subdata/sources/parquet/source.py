"""Plain Parquet, read by the tasks themselves so that no row crosses the JVM."""

from __future__ import annotations

import functools
import itertools
import json
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
from pyarrow import fs

from ...design.columns import first_vector_length
from ...design.encoder import INPUT_CHANGED
from ...design.tables import to_frame
from ...engine.runners.local import LocalRunner, Record, Stage, Task
from ...engine.runners.spark import SparkRunner, active_session, rows_to_spark
from ...engine.source import SPARK_SCHEMA, Batch, Read, Source, append_columns
from ...errors import SubdataError
from ..paths import PathLike, resolve, spark_path
from .layout import open_file, read_layout, unreadable

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# A Python task costs about 0.1 s to start, so each gets plenty to read.
_MAX_TASK_VALUES = 128_000_000
_MIN_TASK_VALUES = 500_000


@dataclass(frozen=True)
class _RowGroup:
    path: str
    partition: dict[str, Any]
    stored: int
    index: int
    first: int
    rows: int


class ParquetSource(Source):
    """A Parquet file or folder as it was listed when this was made."""

    def __init__(self, path: PathLike, spark: SparkSession | None) -> None:
        self._path, self._spark = path, spark
        self.runner = LocalRunner() if spark is None else SparkRunner(spark)
        self._filesystem, self._root = resolve(path)
        layout = read_layout(self._filesystem, self._root, self.runner)
        self.schema, self._files = layout.schema, layout.files
        self._groups, self._rows = [], 0
        for stored, file in enumerate(self._files):
            for index, rows in enumerate(file.group_rows):
                if rows:
                    self._groups.append(_RowGroup(file.path, file.partition, stored, index, self._rows, rows))
                self._rows += rows

    def __repr__(self) -> str:
        return f"parquet({self._root!r}): {self._rows:,} rows, {len(self.schema)} columns, {len(self._files)} files"

    def read(self, read: Read, task: Task) -> Stage:
        run = functools.partial(_read_share, self._filesystem, self._schema_of(read.columns), read.batch_rows, task)
        return self.runner.dispatch(self._shares(read), run)

    def partitions(self, read: Read) -> int:
        return len(self._shares(read))

    def stored_blocks(self) -> int:
        return len(self._files)

    def _shares(self, read: Read) -> list[list[_RowGroup]]:
        """Consecutive row groups for each task: even shares, and a whole number of rounds of cores."""
        groups = [group for group in self._groups if _is_wanted(group, read)]
        rows, cores = sum(group.rows for group in groups), self.runner.cores
        values = rows * len(read.columns)
        if cores is None:
            tasks = math.ceil(8 * values / _MAX_TASK_VALUES)
        else:
            rounds = 1 if self._spark is None else math.ceil(values / (cores * _MAX_TASK_VALUES))
            tasks = cores * rounds if read.whole_blocks else min(cores * rounds, math.ceil(values / _MIN_TASK_VALUES))
        shares: dict[int, list[_RowGroup]] = {}
        done = 0
        for _, run in itertools.groupby(groups, lambda g: g.stored if read.whole_blocks else g.first):
            unit = list(run)
            size = sum(group.rows for group in unit)
            shares.setdefault((2 * done + size) * tasks // (2 * rows), []).extend(unit)
            done += size
        return list(shares.values())

    def _schema_of(self, columns: list[str]) -> pa.Schema:
        return pa.schema([self.schema.field(name) for name in columns])

    def _read_here(self, columns: list[str], rows: int) -> Iterator[pa.RecordBatch]:
        return (batch.data for batch in _batches(self._filesystem, self._schema_of(columns), rows, self._groups))

    def count(self) -> int:
        return self._rows

    def vector_width(self, name: str) -> int | None:
        return first_vector_length(data.column(0) for data in self._read_here([name], 256))

    def deliver(self, rows: pa.Table, positions: np.ndarray, extra: dict[str, np.ndarray]) -> Any:
        rows = append_columns(rows, extra)
        if self._spark is None:
            return to_frame(rows)
        written = json.loads((self.schema.metadata or {}).get(SPARK_SCHEMA, "{}")).get("fields", [])
        return rows_to_spark(self._spark, rows, written)

    def frame(self) -> Any:
        if self._spark is not None:
            return self._spark.read.option("basePath", spark_path(self._path)).parquet(spark_path(self._path))
        return to_frame(self.to_table())

    def to_table(self) -> pa.Table:
        names = self.schema.names
        return pa.Table.from_batches(self._read_here(names, 1 << 16), self._schema_of(names))

    def stored_label(self, stored: int) -> str:
        return self._files[stored].path.removeprefix(self._root + "/")


def parquet(path: PathLike, *, spark: SparkSession | None = None) -> ParquetSource:
    """A Parquet file or folder that the workers read directly: the fast route.

    Hive-style partition folders become columns. The work runs on ``spark``, else on the active
    SparkSession, else on local threads. Delta, Iceberg and Hudi tables are refused, because their
    files hold rows that the table does not: pass those as a DataFrame.
    """
    return ParquetSource(path, active_session(spark))


def _is_wanted(group: _RowGroup, read: Read) -> bool:
    wanted, step = read.wanted, read.batch_rows
    return wanted is None or any(
        wanted(group.first + start, min(step, group.rows - start)) for start in range(0, group.rows, step)
    )


def _read_share(
    filesystem: fs.FileSystem, schema: pa.Schema, rows: int, task: Task, partition: int, groups: list[_RowGroup]
) -> Iterable[Record]:
    return task(partition, _batches(filesystem, schema, rows, groups))


def _batches(filesystem: fs.FileSystem, schema: pa.Schema, rows: int, groups: list[_RowGroup]) -> Iterator[Batch]:
    for path, run in itertools.groupby(groups, lambda group: group.path):
        try:
            with open_file(filesystem, path) as file:
                footer = file.metadata
                for group in run:
                    if group.index >= footer.num_row_groups or footer.row_group(group.index).num_rows != group.rows:
                        raise SubdataError(f"{INPUT_CHANGED} {path!r} was rewritten.")
                    yield from _group_batches(file, schema, rows, group)
        except (pa.ArrowException, OSError, KeyError) as error:
            raise unreadable(path, error) from None


def _group_batches(file: Any, schema: pa.Schema, rows: int, group: _RowGroup) -> Iterator[Batch]:
    stored = [name for name in schema.names if name not in group.partition]
    pieces = file.iter_batches(rows, [group.index], stored, use_threads=False) if stored else None
    done = 0
    while done < group.rows:
        data = next(pieces, None) if pieces else None
        if pieces and data is None:
            raise OSError("a row group ends early")
        size = min(rows, group.rows - done) if data is None else data.num_rows
        if data is None or not data.schema.equals(schema):
            arrays = [
                pa.repeat(pa.scalar(group.partition[f.name]).cast(f.type), size)
                if data is None or f.name in group.partition
                else data.column(f.name).cast(f.type)
                for f in schema
            ]
            data = pa.RecordBatch.from_arrays(arrays, schema=schema)
        yield Batch(data, group.first + done, group.stored)
        done += size
