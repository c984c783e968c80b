"""A lake table as Spark's own scan of its files, where that provably has the same rows.

Spark can then leave unread the columns that a query does not use, and passes none through Python.
"""

from __future__ import annotations

import functools
import logging
from typing import TYPE_CHECKING

import pyarrow as pa

from ...design import sql
from ...errors import first_line
from ...redaction import without_secrets
from ..clock import SessionClock
from ..dataframe import DataFrameSource
from ..filters.binding import Binder, filter_frame
from ..spark_rows import spark_fields
from .automatic import open_directly
from .catalyst import require
from .columns import StoredFields, has_nested_keys
from .snapshot import Snapshot
from .source import ParquetSource

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

# A smaller table goes through Python in less time than the proof takes.
MIN_SCANNED_VALUES = 2_000_000
# Spark reads the largest files first. A table that may be collected keeps its order, at the cost of a scan a file.
_MAX_ORDERED_FILES = 64
_MAX_ORDERED_ROWS = 2_000_000
_log = logging.getLogger("spark_subdata")


def as_sparks_scan(source: ParquetSource) -> DataFrame | None:
    """None at any doubt."""
    spark, groups = source.runner.spark, source.snapshot.row_groups
    if spark is None or sum(group.rows for group in groups) * len(source.schema) < max(MIN_SCANNED_VALUES, 1):
        return None
    source.check_unread_files()
    try:
        return _scan(source, spark)
    except Exception as error:  # Our own reader is right whatever went wrong here.
        _log.info("The table's rows go through Python: %s", without_secrets(first_line(error)))
        return None


def _scan(source: ParquetSource, spark: SparkSession) -> DataFrame:
    from pyspark.sql import functions
    from pyspark.sql.types import StructType

    snapshot = source.snapshot
    _require_plain(snapshot)
    if snapshot.where:
        bound = Binder(snapshot.where, SessionClock(spark)).bind(source.schema)
        require(bound == (snapshot.condition, None), "the session now reads its filter otherwise")
        filtered = [source.schema.field(name).type for name in snapshot.condition.columns] if snapshot.condition else []
        require(not any(map(pa.types.is_floating, filtered)), "Spark's scan may skip the NaN that its filter keeps")
    uris = list(dict.fromkeys(group.file.location.uri for group in snapshot.row_groups))
    root = uris[0].rsplit("/", 1 + len(snapshot.row_groups[0].file.partition))[0]
    reader = spark.read.schema(StructType(spark_fields(source.schema)))
    if snapshot.row_groups[0].file.partition:
        reader = reader.option("basePath", root)
    columns = [functions.col(sql.identifier(name)) for name in source.carried_columns]
    frame = reader.parquet(*uris).select(*columns)

    seen = open_directly(DataFrameSource(frame))
    require(not seen.left_to_spark, "the files do not all hold its columns in Spark's types")
    require(_files(snapshot) == _files(seen.snapshot), "Spark finds other files or partition values")
    if 1 < len(uris) <= _MAX_ORDERED_FILES and sum(group.rows for group in snapshot.row_groups) <= _MAX_ORDERED_ROWS:
        frame = functools.reduce(lambda a, b: a.union(b), (reader.parquet(uri).select(*columns) for uri in uris))
    return filter_frame(frame, snapshot.where)


def _require_plain(snapshot: Snapshot) -> None:
    require(not any(group.deletions for group in snapshot.row_groups), "it has deleted rows")
    require(not any(map(has_nested_keys, snapshot.schema)), "it knows nested fields by their ids")
    for _, stored in snapshot.stored_schemas:
        fields = StoredFields(stored)
        for column in snapshot.schema:
            found = fields.find(column)
            is_partition = column.name in snapshot.row_groups[0].file.partition
            require(is_partition or (found and found.name == column.name), f"a file has no column {column.name!r}")


def _files(snapshot: Snapshot) -> dict[str, object]:
    """Each file's stamp and partition values."""
    return {
        group.file.location.uri: (group.stamp, {name: each.as_py() for name, each in group.file.partition.items()})
        for group in snapshot.row_groups
    }
