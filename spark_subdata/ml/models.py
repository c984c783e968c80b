"""Fitted stages."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from pyspark.ml import Model
from pyspark.ml.linalg import DenseVector
from pyspark.sql import DataFrame

from ..results.fits.regression import Fit
from ..results.prediction.on_spark import predict_on_spark
from .params import DebiasedParams, GLMParams, IBOSSParams, Regression, SplitAndConquerParams, SubsampleParams
from .persistence import Persistent


class FittedModel(Regression, Model, Persistent):
    """``summary`` is the fit itself, with its table, plot and report. The prediction is the mean response."""

    hasSummary = True

    def __init__(self, summary: Fit, **params: Any) -> None:
        super().__init__(**params)
        self.summary = summary

    @property
    def coefficients(self) -> DenseVector:
        """A dropped feature has 0 here, and NaN in the summary."""
        return DenseVector(np.nan_to_num(self.summary.estimates.plain_coef()[1:]))

    @property
    def intercept(self) -> float:
        return float(np.nan_to_num(self.summary.estimates.plain_coef()[0]))

    @property
    def numFeatures(self) -> int:
        return self.summary.design.width

    def _transform(self, dataset: DataFrame) -> DataFrame:
        fit = self.summary
        renamed = {fit.design.parts[0].column: self.getFeaturesCol()}
        if fit.offset:
            renamed[fit.offset.value] = self._optional("offsetCol")
        predictor = dataclasses.replace(fit._predictor(self.getPredictionCol()), renamed=renamed)
        return predict_on_spark(predictor, dataset)


class IBOSSRegressionModel(FittedModel, IBOSSParams):
    pass


class SubsampleGLMModel(FittedModel, SubsampleParams):
    pass


class DistributedGLMModel(FittedModel, GLMParams):
    pass


class SplitAndConquerGLMModel(FittedModel, SplitAndConquerParams):
    pass


class DebiasedLassoModel(FittedModel, DebiasedParams):
    pass
