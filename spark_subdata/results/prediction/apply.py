"""Which way a table is predicted for."""

import functools

import pandas as pd

from ...design.layouts import plain_layouts
from ...design.nested import with_nested_fields
from ...design.tables import UserFrame, is_spark_frame, to_frame, to_table
from ...engine.source import Source
from ...sources.parquet.source import AddedColumns, ParquetSource
from ...sources.routes import Data, as_known_table
from .in_memory import predict_in_memory
from .on_spark import predict_on_spark
from .predictor import Predictor


def with_predictions(predictor: Predictor, data: Data) -> UserFrame:
    """The same rows, with the predictor's output columns."""
    data = as_known_table(data)
    if isinstance(data, Source):
        predictor.matched_to(with_nested_fields(data.schema)[0])
        if isinstance(data, ParquetSource):
            # In the reader's own tasks, because Spark has no type for some values, such as nanoseconds.
            compute = functools.partial(predict_in_memory, predictor, warns=data.runner.spark is None)
            return data.frame(AddedColumns(predictor.output_columns, compute))
        data = data.frame()
    if is_spark_frame(data):
        return predict_on_spark(predictor, data)
    if isinstance(data, pd.DataFrame):
        return data.assign(**predict_in_memory(predictor, plain_layouts(to_table(data))))
    table = plain_layouts(data)
    return to_frame(table).assign(**predict_in_memory(predictor, table))
