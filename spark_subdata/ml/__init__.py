"""The methods as pyspark.ml stages, for Pipeline, CrossValidator and MLflow."""

from .classifier import MultinomialLogitModel
from .estimators import (
    DebiasedLasso,
    DistributedGLM,
    IBOSSRegression,
    MultinomialLogit,
    QuantileRegression,
    SplitAndConquerGLM,
    SubsampleGLM,
)
from .models import (
    DebiasedLassoModel,
    DistributedGLMModel,
    IBOSSRegressionModel,
    QuantileRegressionModel,
    SplitAndConquerGLMModel,
    SubsampleGLMModel,
)
from .selector import SubdataSelector

__all__ = [
    "DebiasedLasso", "DebiasedLassoModel", "DistributedGLM", "DistributedGLMModel", "IBOSSRegression",
    "IBOSSRegressionModel", "MultinomialLogit", "MultinomialLogitModel", "QuantileRegression",
    "QuantileRegressionModel", "SplitAndConquerGLM", "SplitAndConquerGLMModel", "SubdataSelector", "SubsampleGLM",
    "SubsampleGLMModel",
]  # fmt: skip
