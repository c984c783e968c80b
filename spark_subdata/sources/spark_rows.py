"""Arrow rows as a Spark DataFrame, whether the driver holds them or tasks make them."""

from __future__ import annotations

import contextlib
import copy
import functools
import json
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd
import pyarrow as pa

from ..design.columns.kinds import UNUSABLE, is_binary, is_text
from ..design.columns.layouts import in_plain_layout
from ..design.columns.marks import SPARK_SCHEMA, spark_json_fields
from ..design.columns.tables import arrow_field, travels_as_text
from ..doubts import Doubt, UsageWarning, announce
from ..engine.runners.session import is_connect
from ..engine.runners.spark import explained_failure
from ..errors import SubdataError, listing

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession
    from pyspark.sql.types import StructField, StructType

# Spark Connect takes 128 MB in a request, so larger rows go to it apart from the function that replays them.
CONNECT_FUNCTION_BYTES = 32 << 20
# Arrow's types that Spark lacks, and the next wider ones.
_WIDER_TYPES = {
    pa.uint8(): pa.int16(),
    pa.uint16(): pa.int32(),
    pa.uint32(): pa.int64(),
    pa.uint64(): pa.decimal128(20, 0),
    pa.float16(): pa.float32(),
    pa.date64(): pa.date32(),
}
_MAX_DIGITS = 38
_PIECE_BYTES = 4 << 20


def numbered_columns(count: int) -> list[str]:
    """Names that no reader of SQL or CSV can misread."""
    return [f"c{i}" for i in range(count)]


def numbered_struct(fields: Sequence[StructField]) -> StructType:
    from pyspark.sql.types import StructField, StructType

    names = numbered_columns(len(fields))
    return StructType(
        [StructField(name, each.dataType, each.nullable, each.metadata) for name, each in zip(names, fields)]
    )


def to_pieces(table: pa.Table, piece_bytes: int = _PIECE_BYTES) -> Iterator[bytes]:
    """The rows in order, as Arrow streams of about this size."""
    step = math.ceil(len(table) / math.ceil((table.nbytes + 1) / piece_bytes))
    for first in range(0, len(table), max(step, 1)):
        stream = pa.BufferOutputStream()
        with pa.ipc.new_stream(stream, table.schema) as writer:
            writer.write_table(table.slice(first, step).combine_chunks())
        yield stream.getvalue().to_pybytes()


def from_piece(piece: bytes | pa.Buffer) -> Iterator[pa.RecordBatch]:
    return iter(pa.ipc.open_stream(piece))


# Makes rows in a task, from the batches of a DataFrame that says which.
MakeRows = Callable[[Iterable[pa.RecordBatch]], Iterator[pa.RecordBatch]]


@dataclass(frozen=True)
class TaskRows:
    """Rows that Spark's tasks make in Arrow. They keep the types that Spark lacks until they become a DataFrame."""

    schema: pa.Schema
    carrier: DataFrame
    make: MakeRows

    @classmethod
    def of_frame(cls, frame: DataFrame) -> TaskRows:
        fields = frame.schema.fields
        schema = pa.schema(map(arrow_field, fields))
        names = numbered_columns(len(fields))
        columns = []
        for name, spark_field, column in zip(names, fields, schema):
            if travels_as_text(spark_field.dataType):
                name = f"CAST({name} AS STRING)"
            elif pa.types.is_null(column.type) and spark_field.dataType.typeName() != "void":
                raise SubdataError(column.metadata[UNUSABLE].decode())
            columns.append(name)
        described = [
            each.jsonValue() | ({"type": "string"} if travels_as_text(each.dataType) else {}) for each in fields
        ]
        schema = schema.with_metadata({SPARK_SCHEMA: json.dumps({"type": "struct", "fields": described})})
        return cls(schema, frame.toDF(*names).selectExpr(*columns), functools.partial(_in_schema, schema))

    @classmethod
    def of_table(cls, spark: SparkSession, table: pa.Table) -> TaskRows:
        pieces = list(to_pieces(table))
        if is_connect(spark) and sum(map(len, pieces)) > CONNECT_FUNCTION_BYTES:
            # A function travels inside one request. Rows are uploaded apart, in as many as they need.
            return cls(
                table.schema, spark.createDataFrame(pd.DataFrame({"piece": pieces}), "piece binary"), _replay_rows
            )
        return cls(table.schema, spark.range(0, 1, 1, 1), functools.partial(_replay_pieces, pieces))

    def mapped(self, function: MakeRows, columns: StructType | str) -> DataFrame:
        """A DataFrame of what ``function`` makes of each task's rows."""
        udf: Any = functools.partial(_after, self.make, function)
        return self.carrier.mapInArrow(udf, columns)

    def batches(self) -> Iterator[pa.RecordBatch]:
        """Bring the rows to the driver in order, one task's at a time."""
        with explained_failure():
            for row in self.mapped(_as_pieces, "piece binary").toLocalIterator():
                yield from from_piece(bytes(row[0]))

    def to_frame(self, fields: Sequence[StructField] | None = None) -> DataFrame:
        """The rows as a DataFrame with these fields, or else with the nearest that Spark has."""
        from pyspark.sql import functions
        from pyspark.sql.types import IntegerType, StringType, StructField

        fields = spark_fields(self.schema) if fields is None else fields
        # Python cannot hand Spark an interval with months. Files hold one as a count, and a DataFrame gives its text.
        are_counts = [pa.types.is_integer(each) for each in self.schema.types]
        handed = [
            StructField(each.name, IntegerType() if is_count else StringType())
            if travels_as_text(each.dataType)
            else each
            for each, is_count in zip(fields, are_counts)
        ]
        cast = functools.partial(_in_schema, numbered_schema(handed))
        frame = self.mapped(cast, numbered_struct(handed))
        for name, each, is_count in zip(frame.columns, fields, are_counts):
            if travels_as_text(each.dataType):
                column = functions.col(name).cast("interval month") if is_count else functions.col(name)
                frame = frame.withColumn(name, column.cast(each.dataType))
        return frame.toDF(*(each.name for each in fields))


def _after(make: MakeRows, function: MakeRows, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    return function(make(batches))


def _replay_pieces(pieces: Iterable[bytes], _: object) -> Iterator[pa.RecordBatch]:
    for piece in pieces:
        yield from from_piece(piece)


def _replay_rows(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    return _replay_pieces((piece.as_py() for batch in batches for piece in batch.column(0)), None)


def _as_pieces(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        for piece in to_pieces(pa.Table.from_batches([batch])):
            yield pa.record_batch([pa.array([piece])], ["piece"])


def _in_schema(schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        arrays = [
            array if array.type == wanted else in_plain_layout(array).cast(wanted, safe=False)
            for array, wanted in zip(batch.columns, schema.types)
        ]
        yield pa.RecordBatch.from_arrays(arrays, schema=schema)


def rows_to_spark(spark: SparkSession, rows: pa.Table, fields: Sequence[StructField] | None = None) -> DataFrame:
    """Arrow rows as a DataFrame. They stay in Arrow, so no value passes through Python's types."""
    announce_lost_nanoseconds(rows)
    return TaskRows.of_table(spark, rows).to_frame(fields)


def has_nanoseconds(arrow_type: pa.DataType) -> bool:
    return "[ns" in str(arrow_type)


def announce_lost_nanoseconds(rows: pa.Table) -> None:
    """Warn if these rows, or more like them, would lose nanoseconds on their way to Spark."""
    losing = []
    for column, values in zip(rows.schema, rows.columns):
        if has_nanoseconds(column.type):
            try:
                values.cast(arrow_field(_spark_field(column)).type)
            except pa.ArrowInvalid:
                losing.append(column.name)
    if losing:
        announce(
            [
                Doubt(
                    UsageWarning,
                    f"Spark has no nanoseconds, so those of {listing(losing)} are cut. To keep them, work without "
                    "Spark.",
                )
            ]
        )


def spark_fields(schema: pa.Schema) -> list[StructField]:
    """Spark's own account of each column, or else the nearest that it has."""
    from pyspark.sql.types import StructField

    known = {}
    for described in spark_json_fields(schema):
        if _is_safe_to_load(described["type"]):
            with contextlib.suppress(Exception):  # A type that this version of Spark lacks.
                known[described["name"]] = StructField.fromJson(copy.deepcopy(described))  # Which changes its argument.
    return [known[each.name] if _can_hand_over(known.get(each.name)) else _spark_field(each) for each in schema]


def _can_hand_over(spark_field: StructField | None) -> bool:
    return spark_field is not None and not pa.types.is_null(arrow_field(spark_field).type)


def numbered_schema(fields: Sequence[StructField]) -> pa.Schema:
    """The Arrow types in which Spark takes these fields."""
    return pa.schema(zip(numbered_columns(len(fields)), (arrow_field(each).type for each in fields)))


def _is_safe_to_load(spark_type: object) -> bool:
    """A user-defined type names code to load, so only Spark's own vectors are taken from a file."""
    if '"udt"' not in json.dumps(spark_type):
        return True
    from pyspark.ml.linalg import VectorUDT

    return spark_type == VectorUDT().jsonValue()


def _spark_field(column: pa.Field) -> StructField:
    from pyspark.sql.pandas.types import from_arrow_type
    from pyspark.sql.types import StructField

    spark_type = from_arrow_type(_nearest_in_spark(column.type), prefer_timestamp_ntz=True)
    # A column that a reader found unusable stays so as part of a DataFrame.
    marks = {key.decode(): value.decode() for key, value in (column.metadata or {}).items() if key == UNUSABLE}
    return StructField(column.name, spark_type, True, marks)


def _nearest_in_spark(arrow_type: pa.DataType) -> pa.DataType:
    types = pa.types
    if isinstance(arrow_type, pa.BaseExtensionType):
        return _nearest_in_spark(arrow_type.storage_type)
    if types.is_dictionary(arrow_type):
        return _nearest_in_spark(arrow_type.value_type)
    if types.is_struct(arrow_type):
        return pa.struct([(each.name, _nearest_in_spark(each.type)) for each in arrow_type])
    if types.is_map(arrow_type):
        return pa.map_(_nearest_in_spark(arrow_type.key_type), _nearest_in_spark(arrow_type.item_type))
    if isinstance(arrow_type, pa.ListType | pa.LargeListType | pa.FixedSizeListType):
        return pa.list_(_nearest_in_spark(arrow_type.value_type))
    if types.is_decimal(arrow_type):
        is_too_long = arrow_type.precision > _MAX_DIGITS
        return pa.string() if is_too_long else pa.decimal128(arrow_type.precision, arrow_type.scale)
    if is_text(arrow_type) or types.is_time(arrow_type):
        return pa.string()
    return pa.binary() if is_binary(arrow_type) else _WIDER_TYPES.get(arrow_type, arrow_type)
