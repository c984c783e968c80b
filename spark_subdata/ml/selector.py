"""Subdata selection as a pipeline stage."""

from pyspark.ml import Transformer
from pyspark.sql import DataFrame

from ..methods.subdata.select import select
from .params import SelectionParams
from .persistence import Persistent


class SubdataSelector(SelectionParams, Transformer, Persistent):
    """``sd.select`` on the features. Like any Transformer it also acts on the rows that a PipelineModel scores."""

    _method = select

    def _transform(self, dataset: DataFrame) -> DataFrame:
        return select(dataset, [self.getFeaturesCol()], **self._arguments())
