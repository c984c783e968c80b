"""Arrow rows on the driver as a Spark DataFrame."""

from __future__ import annotations

import functools
import json
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd
import pyarrow as pa

from ..design.columns import UNUSABLE, is_binary, is_text
from ..design.marks import spark_json_fields
from ..design.tables import arrow_field
from ..engine.runners.session import is_connect
from ..thresholds import THRESHOLDS

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession
    from pyspark.sql.types import StructField, StructType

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


def to_dataframe(spark: SparkSession, table: pa.Table, fields: Sequence[StructField]) -> DataFrame:
    """Rows as a DataFrame with exactly these fields. They stay in Arrow, so no value is converted."""
    pieces = list(to_pieces(table.rename_columns(numbered_columns(len(fields)))))
    replay: Any
    if is_connect(spark) and sum(map(len, pieces)) > THRESHOLDS.connect_function_bytes:
        # A function travels inside one request. Rows are uploaded apart, in as many as they need.
        carrier = spark.createDataFrame(pd.DataFrame({"piece": pieces}), "piece binary")
        replay = _replay_rows
    else:
        carrier = spark.range(0, 1, 1, 1)
        replay = functools.partial(_replay_pieces, pieces)
    return carrier.mapInArrow(replay, numbered_struct(fields)).toDF(*(each.name for each in fields))


def _replay_pieces(pieces: Iterable[bytes], _: object) -> Iterator[pa.RecordBatch]:
    for piece in pieces:
        yield from from_piece(piece)


def _replay_rows(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    return _replay_pieces((piece.as_py() for batch in batches for piece in batch.column(0)), None)


def rows_to_spark(spark: SparkSession, rows: pa.Table) -> DataFrame:
    """Arrow rows as a DataFrame."""
    fields = spark_fields(rows.schema)
    return to_dataframe(spark, as_spark_types(fields)(rows), fields)


def spark_fields(schema: pa.Schema, ignoring: Collection[str] = ()) -> list[StructField]:
    """The nearest that Spark has to each column. Its own account holds for all that are not among ``ignoring``."""
    from pyspark.sql.types import StructField

    known = {
        each["name"]: StructField.fromJson(each)
        for each in spark_json_fields(schema)
        if each["name"] not in ignoring and _is_safe_to_load(each["type"])
    }
    return [known.get(each.name) or _spark_field(each) for each in schema]


def as_spark_types(fields: Sequence[StructField]) -> Callable[[pa.Table], pa.Table]:
    """A function that casts rows to these fields, under numbered names."""
    return functools.partial(_cast_columns, [arrow_field(each).type for each in fields])


def _cast_columns(types: list[pa.DataType], rows: pa.Table) -> pa.Table:
    arrays = [column.cast(each, safe=False) for column, each in zip(rows.columns, types)]
    return pa.table(arrays, numbered_columns(len(types)))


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
