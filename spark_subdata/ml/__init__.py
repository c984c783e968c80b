"""The methods as pyspark.ml stages, for Pipeline, CrossValidator and MLflow."""

from .estimators import DebiasedLasso, DistributedGLM, IBOSSRegression, SplitAndConquerGLM
from .models import DebiasedLassoModel, DistributedGLMModel, IBOSSRegressionModel, SplitAndConquerGLMModel
from .selector import SubdataSelector

__all__ = [
    "DebiasedLasso", "DebiasedLassoModel", "DistributedGLM", "DistributedGLMModel", "IBOSSRegression",
    "IBOSSRegressionModel", "SplitAndConquerGLM", "SplitAndConquerGLMModel", "SubdataSelector",
]  # fmt: skip
