"""Arrow rows on the driver as a Spark DataFrame."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from ..design.columns import UNUSABLE
from ..design.tables import arrow_field

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession
    from pyspark.sql.types import StructField

# Where Spark keeps its own schema in a Parquet footer. Only that tells an ML vector from a struct.
SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"
# Arrow's types that Spark lacks, and the next wider ones.
_WIDER_TYPES = {
    pa.uint8(): pa.int16(),
    pa.uint16(): pa.int32(),
    pa.uint32(): pa.int64(),
    pa.uint64(): pa.decimal128(20, 0),
    pa.float16(): pa.float32(),
}
_BATCH_ROWS = 10_000


def numbered_columns(count: int) -> list[str]:
    """Names that no reader of SQL or CSV can misread."""
    return [f"c{i}" for i in range(count)]


def to_dataframe(spark: SparkSession, table: pa.Table, fields: Sequence[StructField]) -> DataFrame:
    """Rows as a DataFrame with exactly these fields. They stay in Arrow, so no value is converted."""
    from pyspark.sql.types import StructField, StructType

    names = numbered_columns(len(fields))
    table = table.rename_columns(names).combine_chunks()
    stream = pa.BufferOutputStream()
    with pa.ipc.new_stream(stream, table.schema) as writer:
        writer.write_table(table, max_chunksize=_BATCH_ROWS)
    content = stream.getvalue().to_pybytes()

    def replay(_: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        yield from pa.ipc.open_stream(content)

    numbered = [StructField(name, each.dataType, each.nullable, each.metadata) for name, each in zip(names, fields)]
    return spark.range(0, 1, 1, 1).mapInArrow(replay, StructType(numbered)).toDF(*(each.name for each in fields))


def rows_to_spark(spark: SparkSession, rows: pa.Table, known: Sequence[dict[str, Any]] = ()) -> DataFrame:
    """Arrow rows as a DataFrame. ``known`` holds Spark's own JSON for any of the columns."""
    from pyspark.sql.types import StructField

    given = {entry["name"]: StructField.fromJson(entry) for entry in known if _is_safe_to_load(entry["type"])}
    fields = [given.get(each.name) or _spark_field(each) for each in rows.schema]
    arrays = [column.cast(arrow_field(each).type, safe=False) for column, each in zip(rows.columns, fields)]
    return to_dataframe(spark, pa.table(arrays, rows.column_names), fields)


def _is_safe_to_load(spark_type: object) -> bool:
    """A user-defined type names code to load, so only Spark's own vectors are taken from a file."""
    if '"udt"' not in json.dumps(spark_type):
        return True
    from pyspark.ml.linalg import VectorUDT

    return spark_type == VectorUDT().jsonValue()


def _spark_field(column: pa.Field) -> StructField:
    from pyspark.sql.pandas.types import from_arrow_type
    from pyspark.sql.types import StructField

    spark_type = from_arrow_type(_WIDER_TYPES.get(column.type, column.type), prefer_timestamp_ntz=True)
    # A column that a reader found unusable stays so as part of a DataFrame.
    marks = {key.decode(): value.decode() for key, value in (column.metadata or {}).items() if key == UNUSABLE}
    return StructField(column.name, spark_type, True, marks)
