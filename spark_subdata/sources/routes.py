"""Which route a table takes."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeAlias

import pandas as pd
import pyarrow as pa

from ..design.tables import is_spark_frame
from ..engine.source import Source
from ..errors import SubdataError
from .dataframe import DataFrameSource
from .memory import MemorySource
from .parquet.automatic import direct_if_plain

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

# What the methods take as ``data``.
Data: TypeAlias = "DataFrame | pd.DataFrame | pa.Table | Source"


def as_source(data: Data) -> Source:
    """The source that reads this table. Anything that is not a table is refused."""
    if isinstance(data, Source):
        return data
    if isinstance(data, pd.DataFrame | pa.Table):
        return MemorySource(data)
    if is_spark_frame(data):
        return direct_if_plain(DataFrameSource(data))
    raise SubdataError(
        f"The data is a {type(data).__name__}. Pass a Spark or pandas DataFrame, a pyarrow Table, "
        "or what sd.parquet, sd.delta, sd.iceberg or sd.csv returns."
    )
