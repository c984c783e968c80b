"""Fitted stages."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from pyspark.ml import Model
from pyspark.ml.functions import array_to_vector
from pyspark.ml.linalg import DenseVector
from pyspark.sql import Column, DataFrame, functions

from ..errors import SubdataError, check_number
from ..kernels.families.binomial import Binomial
from ..kernels.families.gaussian import Gaussian
from ..kernels.families.links import Identity
from ..results.fits.regression import Fit
from ..results.prediction.on_spark import predict_on_spark
from ..results.prediction.predictor import Predictor
from .params import (
    DebiasedParams,
    GLMParams,
    IBOSSParams,
    QuantileParams,
    Regression,
    SplitAndConquerParams,
    SubsampleParams,
)
from .persistence import Persistent

_MEAN = "_subdata_mean"
_ETA = "_subdata_eta"


class FittedStage(Regression, Model, Persistent):
    """``summary`` is the fit itself, with its table, plot and report."""

    hasSummary = True

    def __init__(self, summary: Fit, **params: Any) -> None:
        super().__init__(**params)
        self.summary = summary

    @property
    def numFeatures(self) -> int:
        return self.summary.design.width

    def _values(self, features: Any) -> np.ndarray:
        values = features.toArray() if hasattr(features, "toArray") else np.asarray(features, float)
        if values.shape != (self.numFeatures,):
            raise SubdataError(
                f"The model takes vectors of length {self.numFeatures}, not {values.size}. Assemble them anew."
            )
        return values

    def _predictor(self, column: str) -> Predictor:
        """The fit's, for the columns that the Params name now."""
        fit = self.summary
        renamed = {fit.design.parts[0].column: self.getFeaturesCol()}
        if fit.offset:
            renamed[fit.offset.value] = self._optional("offsetCol")
        return dataclasses.replace(fit._predictor(column), renamed=renamed)

    def _class_column(self, param: str, dataset: DataFrame) -> str | None:
        """A default name never replaces a column, which may be an earlier stage's."""
        name = self._optional(param) if isinstance(self.summary.family, Binomial) else None
        return name if name and (self.isSet(param) or name not in dataset.columns) else None


class FittedModel(FittedStage):
    """A stage with one linear predictor."""

    @property
    def coefficients(self) -> DenseVector:
        """A dropped feature has 0 here, and NaN in the summary."""
        return DenseVector(np.nan_to_num(self.summary.estimates.plain_coef()[1:]))

    @property
    def intercept(self) -> float:
        return float(np.nan_to_num(self.summary.estimates.plain_coef()[0]))

    @property
    def _is_classifier(self) -> bool:
        return isinstance(self.summary.family, Binomial)

    def _threshold(self) -> float | None:
        threshold = self._optional("threshold")
        if threshold is None:
            return None
        if not self._is_classifier:
            raise SubdataError("A threshold needs family='binomial'. Leave it unset.")
        return check_number("threshold", threshold, 0, 1, "[]")

    def _eta(self, features: Any) -> float:
        if self.summary.offset:
            raise SubdataError("This model has an offset, which a vector lacks. Use transform().")
        return float(self.intercept + self._values(features) @ self.coefficients.toArray())

    def _mean(self, features: Any) -> float:
        return float(self.summary.family.mean(np.array([self._eta(features)]))[0])

    def predict(self, value: Any) -> float:
        """Predict for one vector of features."""
        threshold = self._threshold()
        return self._mean(value) if threshold is None else float(self._mean(value) > threshold)

    def predictProbability(self, value: Any) -> DenseVector:
        self._require_classifier()
        mean = self._mean(value)
        return DenseVector([1 - mean, mean])

    def predictRaw(self, value: Any) -> DenseVector:
        self._require_classifier()
        eta = self._eta(value)
        return DenseVector([-eta, eta])

    def _require_classifier(self) -> None:
        if not self._is_classifier:
            raise SubdataError("Only a binomial model has classes. Use predict().")

    def _transform(self, dataset: DataFrame) -> DataFrame:
        threshold = self._threshold()
        predictor = self._predictor(_MEAN)
        scored = predict_on_spark(predictor, dataset)
        mean, eta = functions.col(_MEAN), functions.col(_ETA)
        if name := self._class_column("rawPredictionCol", dataset):
            scored = predict_on_spark(dataclasses.replace(predictor, family=Gaussian(Identity()), column=_ETA), scored)
            scored = scored.withColumn(name, _pair(-eta, eta))
        if name := self._class_column("probabilityCol", dataset):
            scored = scored.withColumn(name, _pair(1 - mean, mean))
        prediction = mean if threshold is None else (mean > threshold).cast("double")
        return scored.withColumn(self.getPredictionCol(), prediction).drop(_MEAN, _ETA)


def _pair(of_zero: Column, of_one: Column) -> Column:
    return functions.when(of_one.isNotNull(), array_to_vector(functions.array(of_zero, of_one)))


class IBOSSRegressionModel(FittedModel, IBOSSParams):
    pass


class SubsampleGLMModel(FittedModel, SubsampleParams):
    pass


class DistributedGLMModel(FittedModel, GLMParams):
    pass


class QuantileRegressionModel(FittedModel, QuantileParams):
    pass


class SplitAndConquerGLMModel(FittedModel, SplitAndConquerParams):
    pass


class DebiasedLassoModel(FittedModel, DebiasedParams):
    pass
