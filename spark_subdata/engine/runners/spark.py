"""Tasks on Spark, through the DataFrame API alone so that Spark Connect works too."""

from __future__ import annotations

import contextlib
import functools
import gc
import itertools
import json
import pickle
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ...design.columns import UNUSABLE
from ...design.encoder import INPUT_CHANGED
from ...design.tables import arrow_field
from ...errors import SubdataError
from .local import Record, Stage, Task, blas_threads

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession
    from pyspark.sql.types import StructType

RECORDS = "key long, origin long, serial long, payload binary"
_FAILED = -(2**31)
_FLUSH_BYTES = 8 << 20
_MAX_TASKS = 10_000


def active_session(spark: SparkSession | None) -> SparkSession | None:
    if spark is not None or "pyspark" not in sys.modules:
        return spark
    from pyspark.sql import SparkSession

    return SparkSession.getActiveSession()


def setting(spark: SparkSession, name: str) -> str | None:
    """A Spark setting, or None where it is unset or the platform refuses to say."""
    with contextlib.suppress(Exception):
        return spark.conf.get(name, None)
    return None


def serialize(origin: int, records: Iterable[Record]) -> Iterator[pd.DataFrame]:
    """Run a task on a worker. Bad input travels to the driver as a record, not as a stack trace."""
    from pyspark import TaskContext

    def guarded() -> Iterator[Record]:
        try:
            yield from records
        except SubdataError as error:
            yield _FAILED, str(error)

    context = TaskContext.get()
    pending, size, columns = [], 0, ["key", "origin", "serial", "payload"]
    with blas_threads(max(1, int(context.cpus())) if context else 1):
        for serial, (key, value) in enumerate(guarded()):
            pending.append((key, origin, serial, pickle.dumps(value, pickle.HIGHEST_PROTOCOL)))
            size += len(pending[-1][-1])
            if size > _FLUSH_BYTES:
                yield pd.DataFrame(pending, columns=columns)
                pending, size = [], 0
    if pending:
        yield pd.DataFrame(pending, columns=columns)
    _exempt_libraries_from_collection()


@functools.cache
def _exempt_libraries_from_collection() -> None:
    """PySpark collects garbage after every task, and walking numba's objects would take 0.1 s each time."""
    gc.collect()
    gc.freeze()


def _run_jobs(jobs: list[bytes], task: Task, frames: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    for frame in frames:
        for index in frame["id"].tolist():
            yield from serialize(index, _lazily(task, index, pickle.loads(jobs[index])))


def _run_groups(task: Task, frames: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    rows = (row for frame in frames for row in zip(frame["key"].tolist(), frame["payload"]))
    for key, group in itertools.groupby(rows, key=lambda row: row[0]):
        values = (pickle.loads(payload) for _, payload in group)
        yield from serialize(key, _lazily(task, key, values) if key >= 0 else zip(itertools.repeat(key), values))


def _lazily(task: Task, key: int, argument: Any) -> Iterator[Record]:
    yield from task(key, argument)


class SparkRunner:
    def __init__(self, spark: SparkSession) -> None:
        self.spark: Any = spark
        self.capacity: int | None = None
        self.cores: int | None = None
        with contextlib.suppress(Exception):  # Spark Connect has no sparkContext.
            self.cores = spark.sparkContext.defaultParallelism

    def dispatch(self, jobs: Sequence[Any], task: Task) -> Stage:
        # Pickled one by one, so that a task unpacks only its own.
        udf: Any = functools.partial(_run_jobs, [pickle.dumps(job) for job in jobs], task)
        return SparkStage(self.spark.range(0, len(jobs), 1, max(len(jobs), 1)).mapInPandas(udf, RECORDS))


class SparkStage:
    def __init__(self, records: DataFrame) -> None:
        self._records = records

    def collect(self) -> list[Record]:
        try:
            rows = sorted(self._records.collect(), key=lambda row: row[:3])
        except Exception as error:
            if missing := re.search(r"ModuleNotFoundError: No module named '([\w.]+)'", str(error)):
                raise SubdataError(
                    f"Spark's Python workers cannot import {missing[1]!r}. Install it on the cluster, "
                    "or point PYSPARK_PYTHON at an environment that has it."
                ) from None
            if "shuffle map stage with indeterminate output" in str(error):
                raise SubdataError(INPUT_CHANGED) from None
            raise
        if rows and rows[0].key == _FAILED:
            raise SubdataError(pickle.loads(rows[0].payload))
        return [(row.key, pickle.loads(row.payload)) for row in rows]

    def regroup(self, task: Task, tasks: int | None, profile: Any = None) -> Stage:
        from pyspark.sql import functions as sql

        if tasks is None:
            placed = self._records.repartition("key")  # Spark sizes these partitions itself.
        else:
            slots = ",".join(map(str, partition_slots(tasks := min(tasks, _MAX_TASKS))))
            slot = sql.expr(f"array({slots})[CAST(pmod(key, {tasks}) AS INT)]")
            placed = self._records.repartition(tasks, slot)
        # Sorted and streamed: applyInPandas would hold each group three times over.
        ordered = placed.sortWithinPartitions("key", "origin", "serial")
        udf: Any = functools.partial(_run_groups, task)
        return SparkStage(ordered.mapInPandas(udf, RECORDS, **({"profile": profile} if profile else {})))


def partition_slots(count: int) -> list[int]:
    """For each of ``count`` partitions, an int that Spark's Murmur3 hash sends there.

    Hashing the keys themselves would give some tasks two blocks and others none.
    """

    def rotate(value: np.ndarray, bits: int) -> np.ndarray:
        return (value << np.uint32(bits)) | (value >> np.uint32(32 - bits))

    word = np.uint32
    state = rotate(np.arange(40 * count, dtype=word) * word(0xCC9E2D51), 15) * word(0x1B873593)
    state = (rotate(state ^ word(42), 13) * word(5) + word(0xE6546B64)) ^ word(4)
    state = (state ^ (state >> word(16))) * word(0x85EBCA6B)
    state = (state ^ (state >> word(13))) * word(0xC2B2AE35)
    partition = (state ^ (state >> word(16))).view(np.int32).astype(np.int64) % count
    return np.unique(partition, return_index=True)[1].tolist()


def to_dataframe(spark: SparkSession, table: pa.Table, schema: StructType) -> DataFrame:
    """Rows as a DataFrame of exactly this schema. They stay in Arrow, so no value is converted."""
    from pyspark.sql.types import StructField, StructType

    names = [f"c{i}" for i in range(len(schema))]
    stream = pa.BufferOutputStream()
    table = table.rename_columns(names).combine_chunks()
    with pa.ipc.new_stream(stream, table.schema) as writer:
        writer.write_table(table, max_chunksize=10_000)
    content = stream.getvalue().to_pybytes()

    def replay(_: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        yield from pa.ipc.open_stream(content)

    fields = [StructField(name, f.dataType, f.nullable, f.metadata) for name, f in zip(names, schema)]
    return spark.range(0, 1, 1, 1).mapInArrow(replay, StructType(fields)).toDF(*schema.names)


def rows_to_spark(spark: SparkSession, rows: pa.Table, known: Sequence[dict[str, Any]] = ()) -> DataFrame:
    """Arrow rows as a DataFrame. ``known`` holds Spark's own JSON for any of the columns."""
    from pyspark.sql.pandas.types import from_arrow_type
    from pyspark.sql.types import StructField, StructType

    def widened(arrow_type: pa.DataType) -> pa.DataType:
        wider = {"uint8": pa.int16(), "uint16": pa.int32(), "uint32": pa.int64(), "halffloat": pa.float32()}
        return (wider | {"uint64": pa.decimal128(20, 0)}).get(str(arrow_type), arrow_type)

    # A user-defined type names code to load, so only Spark's own vectors are taken from a file.
    def is_plain(entry: dict[str, Any]) -> bool:
        kind = entry["type"]
        return '"udt"' not in json.dumps(kind) or kind == _vector_json()

    given = {entry["name"]: StructField.fromJson(entry) for entry in known if is_plain(entry)}
    fields = [
        given.get(f.name)
        or StructField(f.name, from_arrow_type(widened(f.type), prefer_timestamp_ntz=True), True, _marks(f))
        for f in rows.schema
    ]
    arrays = [column.cast(arrow_field(f).type, safe=False) for column, f in zip(rows.columns, fields)]
    return to_dataframe(spark, pa.table(arrays, rows.column_names), StructType(fields))


def _marks(field: pa.Field) -> dict[str, str]:
    """A column that a reader found unusable stays so as part of a DataFrame."""
    return {key.decode(): value.decode() for key, value in (field.metadata or {}).items() if key == UNUSABLE}


def _vector_json() -> dict[str, Any]:
    from pyspark.ml.linalg import VectorUDT

    return VectorUDT().jsonValue()
