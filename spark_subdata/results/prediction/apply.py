"""Which way a table is predicted for."""

import functools

import pandas as pd
import pyarrow as pa

from ...design.tables import UserFrame, is_spark_frame, to_frame, to_table
from ...engine.source import Source
from ...errors import SubdataError
from ...sources.parquet.source import AddedColumns, ParquetSource
from ...sources.routes import Data
from .in_memory import predict_in_memory
from .on_spark import predict_on_spark
from .predictor import Predictor


def with_predictions(predictor: Predictor, data: Data) -> UserFrame:
    """The same rows, with the predictor's output columns."""
    if isinstance(data, Source):
        predictor.check_schema(data.schema)
        if isinstance(data, ParquetSource):
            # In the reader's own tasks, because Spark has no type for some values, such as nanoseconds.
            compute = functools.partial(predict_in_memory, predictor, warns=data.runner.spark is None)
            return data.frame(AddedColumns(predictor.output_columns, compute))
        data = data.frame()
    if is_spark_frame(data):
        return predict_on_spark(predictor, data)
    if isinstance(data, pd.DataFrame):
        return data.assign(**predict_in_memory(predictor, to_table(data)))
    if isinstance(data, pa.Table):
        return to_frame(data).assign(**predict_in_memory(predictor, data))
    raise SubdataError(f"Cannot predict for a {type(data).__name__}. Pass a table, as for the fit.")
