"""Any Spark DataFrame, classic or Connect.

Moving rows out of the JVM is the cost here. Only the needed columns go, those of one primitive type
packed into one array, and they arrive as Arrow: pandas would lose types and measures slower.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from ..design.columns import find_field
from ..design.tables import arrow_field
from ..engine.runners.local import Record, Stage, Task
from ..engine.runners.spark import RECORDS, SparkRunner, SparkStage, serialize, to_dataframe
from ..engine.source import SPARK_SCHEMA, Batch, Read, Source, append_columns
from ..errors import SubdataError
from ..kernels.matrix.transpose import copy_columns

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_PACKABLE = ("double", "float", "bigint", "int", "smallint", "tinyint")
_MIN_PACKED = 3
# A position is the partition's number, then the row's within it.
_ROW_BITS = 33
# A DataFrame does not say how many partitions it has without being run, so merges are planned for many.
_LEAST_PLANNED, _PLANNED_PER_CORE = 4_096, 32
_RECORD_SCHEMA = pa.schema(
    [("key", pa.int64()), ("origin", pa.int64()), ("serial", pa.int64()), ("payload", pa.binary())]
)


class DataFrameSource(Source):
    skips_batches = False

    def __init__(self, frame: DataFrame) -> None:
        if frame.isStreaming:
            raise SubdataError("A streaming DataFrame cannot be fitted. Call this inside foreachBatch.")
        self._frame, self._fields = frame, frame.schema.fields
        self._index = {field.name: i for i, field in enumerate(self._fields)}
        # Columns go by number from here on, so that no name is ever parsed as SQL.
        self._numbered = frame.toDF(*(f"c{i}" for i in range(len(self._fields))))
        self.schema = pa.schema([arrow_field(field) for field in self._fields], {SPARK_SCHEMA: frame.schema.json()})
        self.runner = SparkRunner(frame.sparkSession)

    def read(self, read: Read, task: Task) -> Stage:
        by_type = defaultdict(list)
        for name in read.columns:
            field = self._fields[self._index[find_field(self.schema, name).name]]
            by_type[field.dataType.simpleString()].append(name)
        groups: list[list[str]] = []
        for spark_type, names in by_type.items():
            packed = spark_type in _PACKABLE and len(names) >= _MIN_PACKED
            groups += [names] if packed else [[name] for name in names]
        references = [",".join(f"c{self._index[name]}" for name in group) for group in groups]
        projection = [f"array({each}) AS g{i}" if "," in each else each for i, each in enumerate(references)]
        udf: Any = functools.partial(_read_partition, groups, read, task)
        return SparkStage(self._numbered.selectExpr(*projection).mapInArrow(udf, RECORDS))

    def partitions(self, read: Read) -> int:
        return self.stored_blocks()

    def stored_blocks(self) -> int:
        return max(_LEAST_PLANNED, _PLANNED_PER_CORE * (self.runner.cores or 1_024))

    def count(self) -> int:
        return self._frame.count()

    def vector_width(self, name: str) -> int | None:
        field, column = self._fields[self._index[name]], f"c{self._index[name]}"
        if known := field.metadata.get("ml_attr", {}).get("num_attrs"):
            return int(known)
        row = self._numbered.select(column).where(f"{column} IS NOT NULL").first()
        return None if row is None else len(row[0])

    def deliver(self, rows: pa.Table, positions: np.ndarray, extra: dict[str, np.ndarray]) -> Any:
        from pyspark.sql.types import DoubleType, StructField, StructType

        fields = [self._fields[self._index[name]] for name in rows.column_names]
        fields += [StructField(name, DoubleType()) for name in extra]
        return to_dataframe(self._frame.sparkSession, append_columns(rows, extra), StructType(fields))

    def frame(self) -> Any:
        return self._frame


def _read_partition(
    groups: list[list[str]], read: Read, task: Task, packed: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    from pyspark import TaskContext

    partition = context.partitionId() if (context := TaskContext.get()) else 0

    def batches() -> Iterator[Batch]:
        first = partition << _ROW_BITS
        for data in packed:
            for batch in Batch(data, first, partition).split(read.batch_rows):
                yield Batch(_unpack(batch.data, groups, read.columns), batch.first, partition)
            first += data.num_rows

    def records() -> Iterator[Record]:
        yield from task(partition, batches())

    for frame in serialize(partition, records()):
        arrays = [pa.array(frame[field.name], field.type) for field in _RECORD_SCHEMA]
        yield pa.RecordBatch.from_arrays(arrays, schema=_RECORD_SCHEMA)


def _unpack(data: pa.RecordBatch, groups: list[list[str]], order: list[str]) -> pa.RecordBatch:
    arrays = {}
    for names, array in zip(groups, data.columns):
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
