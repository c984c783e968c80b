"""Any Spark DataFrame, classic or Connect.

Moving rows out of the JVM is the cost here. Only the needed columns go, those of one primitive type
packed into one array, and they arrive as Arrow: pandas would lose types and measures slower.
"""

from __future__ import annotations

import contextlib
import functools
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from ..design.categories import with_codes
from ..design.columns import find_field
from ..design.tables import arrow_field
from ..engine.runners.base import Record, Stage, Task
from ..engine.runners.spark import SparkRunner, SparkStage
from ..engine.runners.worker import RECORD_COLUMNS, RECORD_SCHEMA, run_task
from ..engine.scan import batch_rows
from ..engine.source import Batch, GroupedRows, Read, Source, append_columns
from ..errors import SubdataError, first_line
from ..kernels.matrix.transpose import copy_columns
from .spark_rows import SPARK_SCHEMA, numbered_columns, to_dataframe

if TYPE_CHECKING:
    from pyspark.sql import DataFrame
    from pyspark.sql.types import StructField

_PACKABLE = ("double", "float", "bigint", "int", "smallint", "tinyint")
_MIN_PACKED = 3
# A position is the partition's number, then the row's within it.
ROW_BITS = 33
# A DataFrame does not say how many partitions it has without being run, so merges are planned for many.
_MIN_PLANNED_PARTITIONS = 4_096
_PLANNED_PER_CORE = 32
_ASSUMED_CORES = 1_024


@contextlib.contextmanager
def explained_read(what: object) -> Iterator[None]:
    """Whatever Spark raises while it opens a table is put down to the table."""
    try:
        yield
    except SubdataError:
        raise
    except Exception as error:
        raise SubdataError(
            f"Spark cannot read {what!r}: {first_line(getattr(error, 'java_exception', error))}"
        ) from None


class DataFrameSource(Source):
    route = "dataframe"
    skips_batches = False
    counts_without_reading = False
    groups_by_itself = True

    def __init__(self, frame: DataFrame) -> None:
        if frame.isStreaming:
            raise SubdataError("A streaming DataFrame cannot be fitted. Call this inside foreachBatch.")
        self._frame = frame
        fields = frame.schema.fields
        self._fields: dict[str, StructField] = {each.name: each for each in fields}
        # Columns go by number from here on, so that no name is ever parsed as SQL.
        aliases = numbered_columns(len(fields))
        self._alias = {each.name: alias for each, alias in zip(fields, aliases)}
        self._numbered = frame.toDF(*aliases)
        self.schema = pa.schema([arrow_field(each) for each in fields], {SPARK_SCHEMA: frame.schema.json()})
        self.runner = SparkRunner(frame.sparkSession)

    def read(self, read: Read, task: Task) -> Stage:
        packs = self._packs(read.columns)
        projection = []
        for i, names in enumerate(packs):
            aliases = ",".join(self._alias[name] for name in names)
            projection.append(f"array({aliases}) AS g{i}" if len(names) > 1 else aliases)
        udf: Any = functools.partial(_read_partition, packs, read, task)
        records = self._numbered.selectExpr(*projection).mapInArrow(udf, RECORD_COLUMNS)
        return SparkStage(records, max_batch_rows=min(read.batch_rows, batch_rows(len(read.columns))))

    def _packs(self, columns: list[str]) -> list[list[str]]:
        """The columns in the groups that each travel as one."""
        by_type = defaultdict(list)
        for name in columns:
            find_field(self.schema, name)  # Refuses a name that two columns have.
            by_type[self._fields[name].dataType.simpleString()].append(name)
        packs = []
        for spark_type, names in by_type.items():
            is_packed = spark_type in _PACKABLE and len(names) >= _MIN_PACKED
            packs += [names] if is_packed else [[name] for name in names]
        return packs

    def partitions(self, read: Read) -> int:
        return self.stored_blocks()

    def stored_blocks(self) -> int:
        return max(_MIN_PLANNED_PARTITIONS, _PLANNED_PER_CORE * (self.runner.cores or _ASSUMED_CORES))

    def count(self) -> int:
        return self._frame.count()

    def first_rows(self, columns: list[str], rows: int) -> pa.Table | None:
        """Their hashes, which need no Python worker."""
        if any("collate" in self._fields[name].dataType.simpleString() for name in columns):
            return None  # Spark would group strings that are levels of their own here.
        # A hash passes over a null, so nulls are hashed apart.
        values = ",".join(f"{self._alias[name]},isnull({self._alias[name]})" for name in columns)
        hashes = self._numbered.selectExpr(f"xxhash64({values})").take(rows)
        return pa.table({"": pa.array([row[0] for row in hashes], pa.int64())})

    def grouped(self, columns: list[str], max_cells: int) -> GroupedRows | None:
        counted = self._numbered.groupBy(*(self._alias[name] for name in columns)).count().limit(max_cells + 1)
        source = DataFrameSource(counted)
        batches = [batch for _, batch in source.read(Read(source.schema.names, max_cells + 1), _as_records).collect()]
        if not 0 < sum(map(len, batches)) <= max_cells:
            return None
        *arrays, counts = pa.Table.from_batches(batches).columns
        return GroupedRows(pa.table(arrays, columns), counts.to_numpy())

    def vector_width(self, name: str) -> int | None:
        known = self._fields[name].metadata.get("ml_attr", {}).get("num_attrs")
        if known:
            return int(known)
        alias = self._alias[name]
        row = self._numbered.select(alias).where(f"{alias} IS NOT NULL").first()
        return None if row is None else len(row[0])

    def deliver(self, rows: pa.Table, positions: np.ndarray, extra: dict[str, np.ndarray]) -> DataFrame:
        from pyspark.sql.types import DoubleType, StructField

        fields = [self._fields[name] for name in rows.column_names]
        fields += [StructField(name, DoubleType()) for name in extra]
        return to_dataframe(self._frame.sparkSession, append_columns(rows, extra), fields)

    def frame(self) -> DataFrame:
        return self._frame


def _as_records(partition: int, batches: Iterator[Batch]) -> Iterator[Record]:
    return ((partition, batch.data) for batch in batches)


def _read_partition(
    packs: list[list[str]], read: Read, task: Task, packed: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    from pyspark import TaskContext

    context = TaskContext.get()
    partition = context.partitionId() if context else 0

    def batches() -> Iterator[Batch]:
        first = partition << ROW_BITS
        for data in packed:
            for batch in Batch(data, first, partition).split(read.batch_rows):
                rows = with_codes(_unpack(batch.data, packs, read.columns), read.as_codes)
                yield Batch(rows, batch.first, partition)
            first += data.num_rows

    for records in run_task(task, partition, batches()):
        arrays = [pa.array(records[each.name], each.type) for each in RECORD_SCHEMA]
        yield pa.RecordBatch.from_arrays(arrays, schema=RECORD_SCHEMA)


def _unpack(data: pa.RecordBatch, packs: list[list[str]], order: list[str]) -> pa.RecordBatch:
    arrays = {}
    for names, array in zip(packs, data.columns):
        if len(names) == 1:
            arrays[names[0]] = array
            continue
        flat = array.flatten()
        values = _by_column((flat.fill_null(0) if flat.null_count else flat).to_numpy(), len(names))
        nulls = _by_column(flat.is_null().to_numpy(zero_copy_only=False), len(names)) if flat.null_count else None
        for j, name in enumerate(names):
            arrays[name] = pa.array(values[:, j], mask=None if nulls is None else nulls[:, j])
    return pa.RecordBatch.from_arrays([arrays[name] for name in order], names=order)


def _by_column(flat: np.ndarray, width: int) -> np.ndarray:
    matrix = np.empty((len(flat) // width, width), flat.dtype, order="F")
    copy_columns(matrix, flat.reshape(matrix.shape))
    return matrix
