"""A table that tasks compute from another. On Spark it stays distributed, and is computed when it is used."""

from __future__ import annotations

import contextlib
import functools
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd
import pyarrow as pa

from ..design.columns.as_text import text_mark
from ..design.columns.keys import plain_type
from ..design.columns.marks import RESPELT
from ..design.columns.tables import UserFrame, is_spark_frame, to_frame
from ..doubts import Doubt, UsageWarning, announce
from ..engine.runners.base import Stage
from ..engine.runners.session import session_zone
from ..engine.runners.spark import SparkStage
from ..engine.runners.stored import keep_setting
from ..engine.source import Source
from .spark_rows import TaskRows, rows_to_spark

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession


def with_keys(source: Source, keys: Sequence[str], own: Mapping[str, pa.DataType], keys_at: int = 0) -> pa.Schema:
    """The schema of the source's keys and the table's ``own`` columns. An own name that is taken gets an underscore."""
    fields = []
    for name, own_type in own.items():
        while name in keys:
            name += "_"
        fields.append(pa.field(name, own_type))
    of_keys = map(source.schema.field, keys)
    fields[keys_at:keys_at] = [pa.field(key.name, plain_type(key.type), metadata=text_mark(key)) for key in of_keys]
    return pa.schema(fields)


def session_of(source: Source) -> SparkSession | None:
    """The one that the source's rows are returned in."""
    return source.runner.spark or source.spark


def zone_of(source: Source) -> str | None:
    """The time zone of the source's session, if it has one."""
    spark = session_of(source)
    return None if spark is None else session_zone(spark)


def as_user_frame(spark: SparkSession | None, rows: pa.Table) -> UserFrame:
    return to_frame(rows) if spark is None else rows_to_spark(spark, rows)


def respelling_doubts(schema: pa.Schema) -> list[Doubt]:
    """Warnings about the CSV columns that a copy spells otherwise than their file does."""
    return [
        Doubt(
            UsageWarning,
            f"Column {column.name!r} holds {cell.decode()!r}, which is copied as a number. To keep it as it is "
            "written, list the column in text=, or in a job's --option text=.",
        )
        for column in schema
        if (cell := (column.metadata or {}).get(RESPELT))
    ]


def returned(source: Source, rows: pa.Table) -> Any:
    """Rows on the driver, as the user of this source gets them."""
    announce(respelling_doubts(rows.schema))
    return rows if source.keeps_arrow else as_user_frame(session_of(source), rows)


def derived_table(
    source: Source, stage: Stage, more: pa.Table, in_order: Callable[[pa.Table], pa.Table] = lambda rows: rows
) -> UserFrame:
    """The tables that a stage emits, and ``more`` rows, whose schema they all have.

    Where they are gathered in one place, they are put ``in_order``.
    """
    spark = source.runner.spark
    if spark is None:
        tables = [table.cast(more.schema) for key, table in stage.collect() if key >= 0]
        return returned(source, in_order(pa.concat_tables([*tables, more])))
    assert isinstance(stage, SparkStage), "it must not rest on rows that are let go"
    rows = TaskRows(more.schema, *stage.as_rows(_batches_of)).to_frame()
    return rows.union(rows_to_spark(spark, more)) if len(more) else rows


def computed_once(compute: Callable[[], UserFrame]) -> Callable[[], UserFrame]:
    """A function that gives the same table each time. Spark caches its rows for as long as the function lives."""

    @functools.cache
    def kept() -> UserFrame:
        table = compute()
        if is_spark_frame(table) and keep_setting(table.sparkSession) != "false":
            with contextlib.suppress(Exception):  # Some platforms have no cache.
                weakref.finalize(give, _uncache, table.persist()).atexit = False
        return table

    def give() -> UserFrame:
        table = kept()
        return table.copy() if isinstance(table, pd.DataFrame) else table

    return give


def _uncache(frame: DataFrame) -> None:
    with contextlib.suppress(Exception):  # Its session may have ended.
        frame.unpersist()


def _batches_of(tables: Iterable[pa.Table]) -> Iterator[pa.RecordBatch]:
    return (batch for table in tables for batch in table.to_batches())
