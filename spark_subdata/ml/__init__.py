"""The methods as pyspark.ml stages, for Pipeline, CrossValidator and MLflow."""

from .estimators import DebiasedLasso, DistributedGLM, IBOSSRegression, SplitAndConquerGLM, SubsampleGLM
from .models import (
    DebiasedLassoModel,
    DistributedGLMModel,
    IBOSSRegressionModel,
    SplitAndConquerGLMModel,
    SubsampleGLMModel,
)
from .selector import SubdataSelector

__all__ = [
    "DebiasedLasso", "DebiasedLassoModel", "DistributedGLM", "DistributedGLMModel", "IBOSSRegression",
    "IBOSSRegressionModel", "SplitAndConquerGLM", "SplitAndConquerGLMModel", "SubdataSelector", "SubsampleGLM",
    "SubsampleGLMModel",
]  # fmt: skip
