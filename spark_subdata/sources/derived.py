"""A table that tasks compute from another. On Spark it stays distributed, and is computed when it is used."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import pyarrow as pa

from ..design.keys import plain_type
from ..design.tables import UserFrame, to_frame
from ..engine.runners.base import Stage
from ..engine.runners.spark import SparkStage
from ..engine.source import Source
from .spark_rows import as_spark_types, numbered_struct, rows_to_spark, spark_fields

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


def with_keys(source: Source, keys: Sequence[str], own: Mapping[str, pa.DataType], keys_at: int = 0) -> pa.Schema:
    """Of a table with the source's key columns and its ``own``. One that a key's name would hide gets an underscore."""
    fields = []
    for name, own_type in own.items():
        while name in keys:
            name += "_"
        fields.append((name, own_type))
    fields[keys_at:keys_at] = [(name, plain_type(source.schema.field(name).type)) for name in keys]
    return pa.schema(fields)


def session_of(source: Source) -> SparkSession | None:
    """The one that the source's rows are returned in."""
    return source.runner.spark or source.spark


def as_user_frame(spark: SparkSession | None, rows: pa.Table) -> UserFrame:
    return to_frame(rows) if spark is None else rows_to_spark(spark, rows)


def derived_table(
    source: Source, stage: Stage, more: pa.Table, in_order: Callable[[pa.Table], pa.Table] = lambda rows: rows
) -> UserFrame:
    """The tables that a stage emits, and ``more`` rows, whose schema they all have.

    Where they are gathered in one place, they are put ``in_order``.
    """
    spark = source.runner.spark
    if spark is None:
        tables = [table.cast(more.schema) for key, table in stage.collect() if key >= 0]
        return as_user_frame(session_of(source), in_order(pa.concat_tables([*tables, more])))
    assert isinstance(stage, SparkStage), "it must not rest on rows that are let go"
    fields = spark_fields(more.schema)
    convert = functools.partial(_in_spark_types, as_spark_types(fields))
    rows = stage.as_frame(convert, numbered_struct(fields)).toDF(*more.column_names)
    return rows.union(rows_to_spark(spark, more)) if len(more) else rows


def _in_spark_types(cast: Callable[[pa.Table], pa.Table], tables: Iterable[pa.Table]) -> Iterator[pa.RecordBatch]:
    for table in tables:
        yield from cast(table).to_batches()
