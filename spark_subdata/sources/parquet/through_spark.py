"""Parquet files that only Spark can open."""

from __future__ import annotations

from typing import TYPE_CHECKING
from urllib.parse import unquote

import pyarrow as pa

from ...design.sql import identifier
from ..dataframe import explained_read
from ..files.connect import escape_wildcards
from ..files.globs import Match
from ..spark_rows import spark_fields
from .listing import ListedFile
from .partitions import null_spellings, partition_texts, spark_type

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession


def read_by_spark(spark: SparkSession, first: Match, files: list[ListedFile]) -> DataFrame:
    """The listed files alone, with any writer's null for a partition value."""
    from pyspark.sql import functions

    texts_by_column = partition_texts(files)
    with explained_read(first.location):
        reader = spark.read.option("mergeSchema", True)
        if texts_by_column:
            reader = reader.option("basePath", first.location.at(first.base).uri)
        frame = reader.parquet(*(escape_wildcards(file.location.uri) for file in files))
        types = dict(frame.dtypes)
    for name, texts in texts_by_column.items():
        nulls = null_spellings(texts, is_from_duckdb=False)
        typed = spark_type({text for text in texts if text is not None} - nulls, "UTC")
        if types.get(name) == "string" and typed != pa.string():
            column = functions.col(identifier(name))
            [as_spark] = spark_fields(pa.schema({name: typed}))
            is_value = ~column.isin([unquote(text) for text in nulls])
            frame = frame.withColumn(name, functions.when(is_value, column).cast(as_spark.dataType))
    return frame
