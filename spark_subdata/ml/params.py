"""The Params of the stages, each with a getter and a setter as MLlib has them."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, ClassVar, Self

from pyspark.ml.param import Param, Params, TypeConverters
from pyspark.ml.param.shared import (
    HasFeaturesCol,
    HasFitIntercept,
    HasLabelCol,
    HasPredictionCol,
    HasProbabilityCol,
    HasRawPredictionCol,
    HasWeightCol,
)

from ..errors import unknown_name
from ..methods.debiased.fit import debiased
from ..methods.glm.fit import glm
from ..methods.multinomial.fit import multinomial
from ..methods.penalized.fit import penalized
from ..methods.quantile.fit import quantreg
from ..methods.subdata.iboss import iboss
from ..methods.subdata.optimal.fit import subsample

_TEXT = TypeConverters.toString
_WHOLE = TypeConverters.toInt
_NUMBER = TypeConverters.toFloat
# Params that the functions know by another name.
_ARGUMENTS = {
    "keyCol": "key",
    "freqWeightCol": "freq_weights",
    "byCol": "by",
    "clusterCols": "cluster",
    "l1Ratio": "l1_ratio",
    "variancePower": "power",
    "pilotSize": "pilot_size",
    "numFolds": "folds",
}


def add_accessors(stage: type) -> None:
    """Give a stage the getters and setters that it lacks. A getter gives the default of a Param that is not set."""
    for name in dir(stage):
        param = getattr(stage, name, None)
        if isinstance(param, Param):
            suffix = name[0].upper() + name[1:]
            for verb, method in (("get", _getter(name)), ("set", _setter(name))):
                if not hasattr(stage, verb + suffix):
                    method.__name__ = verb + suffix
                    method.__doc__ = f"{verb.title()} {name}: {param.doc}."
                    setattr(stage, verb + suffix, method)


def _getter(name: str) -> Callable[..., Any]:
    return lambda self: self._value_or_default(name)


def _setter(name: str) -> Callable[..., Any]:
    return lambda self, value: self._set(**{name: value})


def _param(name: str, doc: str, convert: Callable[[Any], Any]) -> Param[Any]:
    return Param(Params._dummy(), name, doc, typeConverter=convert)


def _text_or(convert: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda value: value if isinstance(value, str) else convert(value)


class Stage(HasFeaturesCol):
    seed = _param("seed", "seed of all randomness", _WHOLE)
    missing = _param("missing", "drop or raise, for rows with a null or NaN", _TEXT)

    # The function that it passes its Params to.
    _method: ClassVar[Callable[..., Any]]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        add_accessors(cls)

    def __init__(self, **params: Any) -> None:
        super().__init__()
        self.setParams(**params)

    def setParams(self, **params: Any) -> Self:
        for name in params:
            if not self.hasParam(name):
                raise unknown_name("Param", name, [param.name for param in self.params])
        return self._set(**params)

    def _value_or_default(self, name: str) -> Any:
        argument = inspect.signature(type(self)._method).parameters.get(_ARGUMENTS.get(name, name))
        return self.getOrDefault(name) if self.isDefined(name) else argument and argument.default

    def _optional(self, name: str) -> Any:
        return self.getOrDefault(name) if self.hasParam(name) and self.isDefined(name) else None

    def _arguments(self) -> dict[str, Any]:
        """The Params that were set, as keyword arguments. Those of the formula and the output are left out."""
        arguments = {}
        for param, value in self.extractParamMap().items():
            name = _ARGUMENTS.get(param.name, param.name)
            is_argument = not (name.endswith("Col") or name in ("fitIntercept", "threshold"))
            if is_argument and value not in (None, "", []):
                arguments[name] = value
        return arguments


class Regression(Stage, HasLabelCol, HasPredictionCol, HasFitIntercept):
    pass


class HasBlocks(Params):
    blocks = _param("blocks", "number of random blocks, or 'stored'", _text_or(_WHOLE))
    byCol = _param("byCol", "column whose values make the blocks", _TEXT)


class HasRowsToSelect(Params):
    k = _param("k", "rows to select", _WHOLE)
    keyCol = _param("keyCol", "column that identifies a row, so that no partitioning changes the choice", _TEXT)


class SelectionParams(Stage, HasRowsToSelect, HasBlocks):
    method = _param("method", "iboss, iboss-dc, uniform, leverage or shrinkage-leverage", _TEXT)


class HasCovariance(Params):
    cov = _param("cov", "model, or the sandwich hc0, hc1, hc2 or hc3; with clusters, also cr2", _TEXT)


class IBOSSParams(SelectionParams, Regression, HasCovariance):
    _method = iboss


class WeightedRegression(Regression, HasWeightCol):
    clusterCols = _param("clusterCols", "columns whose values make the clusters", TypeConverters.toListString)

    def getWeightCol(self) -> Any:
        return self._optional("weightCol")


class HasOffset(Params):
    offsetCol = _param("offsetCol", "column added to the linear predictor", _TEXT)


class HasFrequencies(Params):
    freqWeightCol = _param("freqWeightCol", "column of how many identical rows each row stands for", _TEXT)


class LikelihoodParams(WeightedRegression, HasOffset, HasProbabilityCol, HasRawPredictionCol):
    family = _param("family", "distribution of the label", _TEXT)
    threshold = _param("threshold", "if set, a binomial model predicts 1 above this probability, and else 0", _NUMBER)


class EveryFamilyParams(LikelihoodParams):
    link = _param("link", "link function", _TEXT)
    variancePower = _param("variancePower", "variance power of the tweedie family", _NUMBER)
    dispersion = _param("dispersion", "dispersion of the negative_binomial family", _NUMBER)


class SubsampleParams(EveryFamilyParams, HasRowsToSelect):
    _method = subsample

    pilotSize = _param("pilotSize", "rows of the pilot", _WHOLE)


class GLMParams(EveryFamilyParams, HasFrequencies, HasCovariance, HasBlocks):
    _method = glm

    combine = _param("combine", "exact, average or weighted", _TEXT)


class MultinomialParams(WeightedRegression, HasFrequencies, HasCovariance, HasProbabilityCol, HasRawPredictionCol):
    _method = multinomial

    reference = _param("reference", "the label that the others are compared with", _NUMBER)


class QuantileParams(WeightedRegression, HasOffset, HasFrequencies, HasCovariance):
    _method = quantreg

    q = _param("q", "the quantile, between 0 and 1", _NUMBER)


class SplitAndConquerParams(LikelihoodParams, HasCovariance, HasBlocks):
    _method = penalized

    inference = _param("inference", "adjusted, split or assumed", _TEXT)
    penalty = _param("penalty", "lasso, elasticnet, ridge, scad or mcp", _TEXT)
    lam = _param("lam", "strength of the penalty, or cv, cv1se or bic", _text_or(_NUMBER))
    gamma = _param("gamma", "concavity of scad or mcp", _NUMBER)
    l1Ratio = _param("l1Ratio", "share of the lasso in the elastic net", _NUMBER)
    numFolds = _param("numFolds", "cross-validation folds in each block", _WHOLE)
    vote = _param("vote", "share of the blocks that a term must exceed", _NUMBER)
    refit = _param("refit", "refit the selected terms without penalty", TypeConverters.toBoolean)


class DebiasedParams(LikelihoodParams, HasBlocks):
    _method = debiased

    method = _param("method", "nodewise or min-variance", _TEXT)
    pilot = _param("pilot", "refit, lasso, scad or mcp", _TEXT)
    adjust = _param("adjust", "holm, bh or bootstrap", _TEXT)
    bootstrap = _param("bootstrap", "draws of the multiplier bootstrap", _WHOLE)
    lam = _param("lam", "the pilot's lambda", _NUMBER)
