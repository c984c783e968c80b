"""Estimators. Each passes its Params to the function of the same purpose."""

from __future__ import annotations

from typing import ClassVar

from pyspark.ml import Estimator
from pyspark.sql import DataFrame

from ..design.syntax.variables import quote
from .classifier import MultinomialLogitModel
from .models import (
    DebiasedLassoModel,
    DistributedGLMModel,
    FittedStage,
    IBOSSRegressionModel,
    QuantileRegressionModel,
    SplitAndConquerGLMModel,
    SubsampleGLMModel,
)
from .params import (
    DebiasedParams,
    GLMParams,
    IBOSSParams,
    MultinomialParams,
    QuantileParams,
    Regression,
    SplitAndConquerParams,
    SubsampleParams,
)
from .persistence import Persistent


class _Estimator(Regression, Estimator, Persistent):
    _model: ClassVar[type[FittedStage]]

    def _fit(self, dataset: DataFrame) -> FittedStage:
        intercept = "" if self.getFitIntercept() else " - 1"
        formula = f"{quote(self.getLabelCol())} ~ {quote(self.getFeaturesCol())}{intercept}"
        columns = {"weights": self._optional("weightCol"), "offset": self._optional("offsetCol")}
        given = {name: column for name, column in columns.items() if column}
        model = self._model(type(self)._method(dataset, formula, **given, **self._arguments()))
        model._resetUid(self.uid)
        return self._copyValues(model)


class IBOSSRegression(_Estimator, IBOSSParams):
    """``sd.iboss``: least squares on k selected rows. It takes no weights."""

    _model = IBOSSRegressionModel


class SubsampleGLM(_Estimator, SubsampleParams):
    """``sd.subsample``: a generalised linear model on an optimal subsample of k rows."""

    _model = SubsampleGLMModel


class DistributedGLM(_Estimator, GLMParams):
    """``sd.glm``: a generalised linear model on all rows."""

    _model = DistributedGLMModel


class MultinomialLogit(_Estimator, MultinomialParams):
    """``sd.multinomial``: a classifier with standard errors. As in MLlib, the labels are 0, 1, 2 and so on."""

    _model = MultinomialLogitModel


class QuantileRegression(_Estimator, QuantileParams):
    """``sd.quantreg``: a linear model of one quantile."""

    _model = QuantileRegressionModel


class SplitAndConquerGLM(_Estimator, SplitAndConquerParams):
    """``sd.penalized``: penalised fits of the blocks, a vote, and a refit."""

    _model = SplitAndConquerGLMModel


class DebiasedLasso(_Estimator, DebiasedParams):
    """``sd.debiased``: p-values for each feature of a sparse model."""

    _model = DebiasedLassoModel
