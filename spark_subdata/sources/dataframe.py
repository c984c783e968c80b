"""Any Spark DataFrame, classic or Connect.

Moving rows out of the JVM is the cost here. Only the needed columns go, those of one primitive type
packed into one array, and they arrive as Arrow: pandas would lose types and measures slower.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from ..design import sql
from ..design.columns.categories import decoded, with_codes
from ..design.columns.kinds import find_field, is_text
from ..design.columns.marks import SPARK_SCHEMA
from ..design.columns.tables import arrow_field, travels_as_text
from ..engine.progress import current_call
from ..engine.runners.base import Record, Stage, Task
from ..engine.runners.session import bounded_batches
from ..engine.runners.spark import SparkRunner, SparkStage, explained_failure
from ..engine.runners.stored import RecoverableStage, recovering
from ..engine.runners.worker import RECORD_COLUMNS, RECORD_SCHEMA, run_task
from ..engine.scan import batch_rows
from ..engine.source import Batch, CellMoments, GroupedRows, MomentRequest, Read, Source, append_columns
from ..errors import SubdataError, first_line
from .kept import PIECES_PER_BATCH, KeptColumns, as_pieces, from_pieces, is_large_and_cheap, keeping_pays
from .packing import Packs, joined, pack_by_type, packed_vectors, unpack
from .pushdown import Aliases, cell_moments
from .spark_rows import numbered_columns, rows_to_spark

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession
    from pyspark.sql.types import StructField

# A position is the partition's number, then the row's within it.
ROW_BITS = 33
# A DataFrame does not say how many partitions it has without being run, so merges are planned for many.
_MIN_PLANNED_PARTITIONS = 4_096
_PLANNED_PER_CORE = 32
_ASSUMED_CORES = 1_024
_PEEKED_PIECES = 16
_SCANS_OF_A_SLOW_FIT = 5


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
        self._kept: KeptColumns | None = None
        self._may_keep = True
        self._scans = 0

    def expect_reads(self, columns: Sequence[str], as_codes: Sequence[str], scans: int, queries: int = 0) -> None:
        call = current_call()
        types = [find_field(self.schema, name).type for name in columns]
        if self._kept or not (self._may_keep and call and keeping_pays(self._frame, types, scans, queries)):
            return
        packs = self._packs(columns)
        encode = functools.partial(_keep_partition, packs, list(columns), tuple(as_codes))
        with bounded_batches(self._frame.sparkSession, batch_rows(len(columns))):
            self._kept = KeptColumns.of(columns, self._packed(packs), encode)
        self._may_keep = False
        call.at_end.callback(self._forget)

    def files(self) -> Iterator[str]:
        yield from self.uris
        with contextlib.suppress(Exception):  # Its session may have ended.
            yield from self._frame.inputFiles()

    def _forget(self) -> None:
        if self._kept:
            self._kept.release()
        self._kept = None

    def _kept_with(self, columns: Sequence[str]) -> KeptColumns | None:
        return self._kept if self._kept and self._kept.columns.issuperset(columns) else None

    def read(self, read: Read, task: Task) -> Stage:
        if read.outlives_call:
            return self._stage(read, task)
        self._scans += 1
        if self._scans >= _SCANS_OF_A_SLOW_FIT:  # Which may well take as many again.
            self.expect_reads(read.columns, read.as_codes, self._scans)
        return RecoverableStage(functools.partial(self._stage, read, task), self._forget)

    def _stage(self, read: Read, task: Task) -> Stage:
        udf: Any
        kept = None if read.outlives_call else self._kept_with(read.columns)
        if kept:
            udf = functools.partial(_read_partition, functools.partial(_from_kept, read), task)
            return SparkStage(kept.pieces.mapInArrow(udf, RECORD_COLUMNS), max_batch_rows=PIECES_PER_BATCH)
        packs = self._packs(read.columns)
        udf = functools.partial(_read_partition, functools.partial(_from_packed, packs, read), task)
        records = self._packed(packs).mapInArrow(udf, RECORD_COLUMNS)
        return SparkStage(records, max_batch_rows=min(read.batch_rows, batch_rows(len(read.columns))))

    def _packs(self, columns: Sequence[str]) -> Packs:
        for name in columns:
            find_field(self.schema, name)  # Refuses a name that two columns have.
        return pack_by_type({name: self._fields[name].dataType.simpleString() for name in columns})

    def _packed(self, packs: Packs) -> DataFrame:
        from pyspark.sql.functions import expr

        projection = []
        for i, names in enumerate(packs):
            aliases = ",".join(self._alias[name] for name in names)
            spark_type = self._fields[names[0]].dataType
            if travels_as_text(spark_type):
                aliases = f"CAST({aliases} AS STRING) AS g{i}"
            if spark_type.simpleString() == "vector":
                projection.append(packed_vectors(aliases))
            else:
                projection.append(expr(f"array({aliases}) AS g{i}" if len(names) > 1 else aliases))
        return self._numbered.select(*projection)

    def partitions(self, read: Read) -> int:
        return self.stored_blocks()

    def stored_blocks(self) -> int:
        return max(_MIN_PLANNED_PARTITIONS, _PLANNED_PER_CORE * (self.runner.cores or _ASSUMED_CORES))

    def count(self) -> int:
        with explained_failure():
            return recovering(lambda: (self._kept or self._frame).count(), self._forget)

    def groups_by_itself(self) -> bool:
        return self._kept is None

    def first_rows(self, columns: list[str], rows: int) -> pa.Table | None:
        with explained_failure():
            return recovering(functools.partial(self._first_rows, columns, rows), self._forget)

    def _first_rows(self, columns: list[str], rows: int) -> pa.Table | None:
        """The first rows if they are kept, and else their hashes, which need no Python worker."""
        if kept := self._kept_with(columns):
            batches = kept.first_batches(_PEEKED_PIECES)
            return pa.Table.from_batches(batches).select(columns).slice(0, rows) if batches else None
        # A hash passes over a null, so nulls are hashed apart.
        values = ",".join(f"{self._alias[name]},isnull({self._alias[name]})" for name in columns)
        hashes = self._numbered.selectExpr(f"xxhash64({values})").take(rows)
        return pa.table({"": pa.array([row[0] for row in hashes], pa.int64())})

    def first_numbers(self, columns: list[str], rows: int) -> dict[str, np.ndarray] | None:
        with explained_failure():
            first = self._numbered.selectExpr(*map(self._as_number, columns)).take(rows)
        return dict(zip(columns, np.array(first, float).T)) if first else None

    def _as_number(self, name: str) -> str:
        return sql.number(self._alias[name], self._fields[name].dataType.simpleString())

    def grouped(self, columns: list[str], max_cells: int) -> GroupedRows | None:
        table = _collected(self._numbered.groupBy(*(self._alias[name] for name in columns)).count(), max_cells)
        if table is None:
            return None
        *arrays, counts = table.columns
        return GroupedRows(pa.table(arrays, columns), counts.to_numpy())

    def sums_by_itself(self, keys: Sequence[str]) -> bool:
        has_strings = any(is_text(self.schema.field(name).type) for name in keys)
        return has_strings and self._kept is None and is_large_and_cheap(self._frame)

    def cell_moments(self, request: MomentRequest) -> CellMoments | None:
        numbers = list(map(self._as_number, request.numbers))
        aliases = Aliases([self._alias[name] for name in request.keys], numbers)
        return cell_moments(self._numbered, aliases, request, _collected)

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
        return rows_to_spark(self._frame.sparkSession, append_columns(rows, extra), fields)

    def column_frame(self, name: str, spark: SparkSession) -> DataFrame:
        return self._numbered.select(self._alias[name])

    def frame(self) -> DataFrame:
        return self._frame


def _collected(frame: DataFrame, max_rows: int) -> pa.Table | None:
    """Collect a frame in Arrow. None if it has no rows, or more than ``max_rows``."""
    source = DataFrameSource(frame.limit(max_rows + 1).toDF(*numbered_columns(len(frame.columns))))
    batches = [batch for _, batch in source.read(Read(source.schema.names, max_rows + 1), _as_records).collect()]
    return pa.Table.from_batches(batches) if 0 < sum(map(len, batches)) <= max_rows else None


def _as_records(partition: int, batches: Iterator[Batch]) -> Iterator[Record]:
    return ((partition, batch.data) for batch in batches)


def _keep_partition(
    packs: Packs, columns: list[str], as_codes: tuple[str, ...], packed: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    return as_pieces(with_codes(unpack(data, packs, columns), as_codes) for data in packed)


def _in_batches(read: Read, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    # A sampler's draws depend on where its batches start, so those are not joined.
    for data in batches if read.wanted else joined(batches, read.batch_rows):
        yield from (batch.data for batch in Batch(data, 0, 0).split(read.batch_rows))


def _from_packed(packs: Packs, read: Read, packed: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    return (with_codes(unpack(data, packs, read.columns), read.as_codes) for data in _in_batches(read, packed))


def _from_kept(read: Read, pieces: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for data in _in_batches(read, (batch.select(read.columns) for batch in from_pieces(pieces))):
        arrays = [array if name in read.as_codes else decoded(array) for name, array in zip(read.columns, data.columns)]
        yield pa.record_batch(arrays, read.columns)


def _read_partition(
    decode: Callable[[Iterable[pa.RecordBatch]], Iterator[pa.RecordBatch]],
    task: Task,
    handed_over: Iterable[pa.RecordBatch],
) -> Iterator[pa.RecordBatch]:
    from pyspark import TaskContext

    context = TaskContext.get()
    partition = context.partitionId() if context else 0

    def batches() -> Iterator[Batch]:
        first = partition << ROW_BITS
        for data in decode(handed_over):
            yield Batch(data, first, partition)
            first += data.num_rows

    for records in run_task(task, partition, batches()):
        arrays = [pa.array(records[each.name], each.type) for each in RECORD_SCHEMA]
        yield pa.RecordBatch.from_arrays(arrays, schema=RECORD_SCHEMA)
