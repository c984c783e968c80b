"""The fitted multinomial stage. Its vectors and matrices have an entry for each label from 0 to the highest."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyspark.ml.functions import array_to_vector
from pyspark.ml.linalg import DenseMatrix, DenseVector
from pyspark.sql import DataFrame, functions
from scipy import special

from ..design import sql
from ..errors import SubdataError, listing
from ..results.fits.stacked import MultinomialFit
from ..results.prediction.on_spark import predict_on_spark
from .models import FittedStage
from .params import MultinomialParams

_SHARE = "_subdata_share"
_MAX_LABEL = 1_000


class MultinomialLogitModel(FittedStage, MultinomialParams):
    """A label that the fit never saw has a probability of 0. A raw prediction is the log of a probability."""

    summary: MultinomialFit

    def __init__(self, summary: MultinomialFit, **params: Any) -> None:
        super().__init__(summary, **params)
        texts = [str(outcome).removesuffix(".0") for outcome in summary.outcomes]
        if others := [text for text in texts if not (text.isdecimal() and int(text) <= _MAX_LABEL)]:
            raise SubdataError(f"The labels must be 0, 1, 2 and so on, not {listing(others)}. Use a StringIndexer.")
        self._labels = list(map(int, texts))

    @property
    def numClasses(self) -> int:
        return max(self._labels) + 1

    @property
    def _plain(self) -> np.ndarray:
        """A line for each class: its intercept and slopes. The reference's are zeros."""
        fit = self.summary
        lines = np.zeros((self.numClasses, 1 + self.numFeatures))
        lines[np.setdiff1d(np.arange(self.numClasses), self._labels), 0] = -np.inf
        estimated = np.delete(self._labels, fit.outcomes.index(fit.reference))
        lines[estimated] = np.nan_to_num(fit.estimates.plain_coef()).reshape(len(estimated), -1)
        return lines

    @property
    def coefficientMatrix(self) -> DenseMatrix:
        return DenseMatrix(self.numClasses, self.numFeatures, self._plain[:, 1:].ravel("F"))

    @property
    def interceptVector(self) -> DenseVector:
        return DenseVector(self._plain[:, 0])

    def predictRaw(self, value: Any) -> DenseVector:
        return DenseVector(special.log_softmax(self._plain @ np.append(1.0, self._values(value))))

    def predictProbability(self, value: Any) -> DenseVector:
        return DenseVector(np.exp(self.predictRaw(value).toArray()))

    def predict(self, value: Any) -> float:
        """The likeliest label for one vector of features."""
        return float(np.argmax(self.predictRaw(value).toArray()))

    def _transform(self, dataset: DataFrame) -> DataFrame:
        predictor = self._predictor(_SHARE)
        scored = predict_on_spark(predictor, dataset)
        own = dict(zip(self._labels, map(sql.identifier, predictor.output_columns)))
        shares = [own.get(label, "0D") for label in range(self.numClasses)]
        logs = [f"coalesce(ln({share}), CAST('-Infinity' AS DOUBLE))" for share in shares]
        is_known = functions.expr(f"isnotnull({own[self._labels[0]]})")
        for param, entries in (("rawPredictionCol", logs), ("probabilityCol", shares)):
            if name := self._class_column(param, dataset):
                vector = array_to_vector(functions.expr(f"array({', '.join(entries)})"))
                scored = scored.withColumn(name, functions.when(is_known, vector))
        listed = ", ".join(shares)
        likeliest = functions.expr(f"CAST(array_position(array({listed}), greatest({listed})) - 1 AS DOUBLE)")
        scored = scored.withColumn(self.getPredictionCol(), functions.when(is_known, likeliest))
        return scored.drop(*predictor.output_columns)
