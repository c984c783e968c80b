"""Which way a table is predicted for."""

from __future__ import annotations

import functools
from typing import Any

import pandas as pd
import pyarrow as pa

from ...design.columns.layouts import plain_layouts
from ...design.columns.nested import with_nested_fields
from ...design.columns.tables import is_spark_frame, to_frame, to_table
from ...engine.source import Source
from ...sources.collation import require_collation
from ...sources.derived import session_of, zone_of
from ...sources.files.parquet_output import as_frame
from ...sources.parquet.source import AddedColumns, ParquetSource
from ...sources.routes import Data, as_known_table
from ...sources.spark_rows import rows_to_spark
from .in_memory import predict_in_memory
from .on_spark import predict_on_spark
from .predictor import Predictor


def with_predictions(predictor: Predictor, data: Data) -> Any:
    """The same rows, with the predictor's output columns."""
    data = as_known_table(data)
    if isinstance(data, Source):
        return _for_source(predictor, data)
    if is_spark_frame(data):
        return predict_on_spark(predictor, data)
    if isinstance(data, pd.DataFrame):
        return data.assign(**predict_in_memory(predictor, None, plain_layouts(to_table(data))))
    table = plain_layouts(data)
    return to_frame(table).assign(**predict_in_memory(predictor, None, table))


def _for_source(predictor: Predictor, source: Source) -> Any:
    spark = session_of(source)
    schema = with_nested_fields(source.schema)[0]
    collated = predictor.matched_to(schema).collated_inputs(schema)
    for name in collated:
        require_collation(spark, schema, name)
    needs_join = predictor.effects is not None and not predictor.effects.is_on_driver
    if spark is not None and (collated or needs_join):
        rows = source.frame()
        return predict_on_spark(predictor, rows_to_spark(spark, rows) if isinstance(rows, pa.Table) else as_frame(rows))

    compute = functools.partial(predict_in_memory, predictor, zone_of(source), warns=source.runner.spark is None)
    added = AddedColumns(predictor.output_columns, compute)
    if isinstance(source, ParquetSource):
        # In the reader's own tasks, because Spark has no type for some values, such as nanoseconds.
        return source.frame(added)
    rows = source.frame()
    return added.added_to(rows) if isinstance(rows, pa.Table) else with_predictions(predictor, rows)
