"""Which route a table takes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd
import pyarrow as pa

from ..design.columns.tables import is_spark_frame
from ..engine.source import Source
from ..errors import SubdataError, first_line
from .dataframe import DataFrameSource
from .memory import MemorySource
from .model_view import model_view
from .parquet.automatic import direct_if_plain

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

# What the methods take as ``data``.
Data: TypeAlias = "DataFrame | pd.DataFrame | pa.Table | Source"


def as_known_table(data: Any) -> Data:
    """Another library's table as a Spark DataFrame or an Arrow table. Anything that is not a table is refused."""
    if isinstance(data, Source | pd.DataFrame | pa.Table) or is_spark_frame(data):
        return data
    library, kind = type(data).__module__.partition(".")[0], type(data).__name__
    if type(data).__module__.startswith("pyspark.pandas") and kind == "DataFrame":
        return data.to_spark()
    try:
        if library == "polars" and kind in ("DataFrame", "LazyFrame"):
            return (data.collect() if kind == "LazyFrame" else data).to_arrow()
        if isinstance(data, pa.RecordBatch):
            return pa.Table.from_batches([data])
        if isinstance(data, pa.RecordBatchReader):
            return data.read_all()
        if hasattr(type(data), "__arrow_c_stream__"):
            return pa.table(data)
    except (pa.ArrowException, TypeError) as error:
        raise SubdataError(f"The {library} {kind} is no table that Arrow can read: {first_line(error)}.") from None
    raise SubdataError(
        f"The data is a {kind}. Pass a Spark, pandas or polars DataFrame, an Arrow table or stream, "
        "or what sd.parquet, sd.delta, sd.iceberg or sd.csv returns."
    )


def as_source(data: Data) -> Source:
    """The source that reads this table."""
    table = as_known_table(data)
    if is_spark_frame(table):
        return model_view(direct_if_plain(DataFrameSource(table)))
    return model_view(table if isinstance(table, Source) else MemorySource(table))
