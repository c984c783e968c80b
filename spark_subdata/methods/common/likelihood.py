"""The maximum-likelihood fit, over a whole dataset or one block's rows."""

from __future__ import annotations

import abc
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from ...design.rows import Chunk
from ...engine.dataset import Dataset
from ...errors import SubdataError
from ...kernels.covariance import Covariance, CovarianceType
from ...kernels.families.base import Family
from ...kernels.likelihood import LikelihoodSums, Totals
from ...kernels.linear.least_squares import least_squares, normal_equations
from ...kernels.linear.moments import Moments
from ...kernels.linear.predictor import LinearPredictor
from ...kernels.observations import Observations
from ...kernels.solvers.newton import Optimum, maximize
from ...kernels.solvers.warm_start import WarmStart
from ...results.estimates import Estimates
from .newton_passes import NewtonPass, NullModel

# Below this share of the total, a residual sum of squares taken from moments has lost its digits.
_TRUSTED_RSS = 1e-9
# The expected and observed information, and the products of the scores.
_MATRICES_PER_PASS = 3

_Summary = TypeVar("_Summary", WarmStart, NewtonPass)


@dataclass
class LikelihoodFit:
    family: Family
    optimum: Optimum
    totals: Totals
    null_deviance: float
    cov_type: CovarianceType = CovarianceType.MODEL

    @property
    def residual_df(self) -> int:
        return self.totals.rows - int(self.optimum.kept.sum())

    @property
    def covariance(self) -> Covariance:
        return Covariance(self.cov_type, self.family, self.totals.rows, self.residual_df, self.optimum.sums.pearson)

    @property
    def log_likelihood(self) -> float:
        totals = self.totals
        return self.family.log_likelihood(self.optimum.deviance, totals.likelihood_constant, totals.rows, totals.weight)

    def estimates(self) -> Estimates:
        optimum = self.optimum
        matrix = self.covariance.matrix(optimum.sums, optimum.kept)
        estimates = Estimates.of(optimum.predictor, matrix, optimum.kept, self.covariance.test_df)
        # A coefficient on its way to infinity has no standard error worth showing.
        return estimates.without_errors(optimum.diverging) if optimum.separated else estimates


class _Passes(abc.ABC):
    """Rows that can be read again and again."""

    width: int

    @abc.abstractmethod
    def scan(self, start: Callable[[], _Summary]) -> _Summary: ...


class _InMemory(_Passes):
    def __init__(self, rows: Observations) -> None:
        self._rows = rows
        self.width = rows.x.width

    def scan(self, start: Callable[[], _Summary]) -> _Summary:
        summary = start()
        summary.add(self._rows)
        return summary


class _OverDataset(_Passes):
    def __init__(self, dataset: Dataset, columns: np.ndarray | None) -> None:
        self._dataset = dataset
        self._columns = columns
        self.width = dataset.design.width if columns is None else len(columns)

    def scan(self, start: Callable[[], _Summary]) -> _Summary:
        nbytes = _MATRICES_PER_PASS * Moments.nbytes(self.width)
        return self._dataset.scan(functools.partial(_OnColumns, start, self._columns), nbytes, coded=True).summary


class _OnColumns(Generic[_Summary]):
    """A summary of each chunk's rows, on some of the columns."""

    def __init__(self, start: Callable[[], _Summary], columns: np.ndarray | None) -> None:
        self.summary: _Summary = start()
        self._columns = columns

    def add(self, chunk: Chunk) -> None:
        self.summary.add(chunk.rows.narrowed(self._columns))

    def merge(self, other: _OnColumns[_Summary]) -> None:
        self.summary.merge(other.summary)


def fit_dataset(
    dataset: Dataset,
    family: Family,
    cov_type: CovarianceType = CovarianceType.MODEL,
    columns: np.ndarray | None = None,
    held: int = 0,
) -> LikelihoodFit:
    """The fit on all rows, of all terms or those in ``columns``. The last ``held`` stay at zero."""
    fit = _fit(_OverDataset(dataset, columns), family, dataset.design.intercept, cov_type, held)
    if fit is None:
        raise no_weight()
    return fit


def fit_rows(
    rows: Observations, family: Family, intercept: bool, cov_type: CovarianceType = CovarianceType.MODEL
) -> LikelihoodFit | None:
    """The fit on rows in memory, or None if they have no weight."""
    return _fit(_InMemory(rows), family, intercept, cov_type, held=0)


def no_weight() -> SubdataError:
    """The error for a table in which no row counts."""
    return SubdataError("There are no usable rows: every weight is zero. Check the weights column.")


def _fit(passes: _Passes, family: Family, intercept: bool, cov_type: CovarianceType, held: int) -> LikelihoodFit | None:
    first = passes.scan(functools.partial(WarmStart, family, passes.width, intercept))
    if first.moments is None:
        return None

    def newton_pass(predictor: LinearPredictor, null_intercept: float | None = None) -> NewtonPass:
        return passes.scan(functools.partial(NewtonPass, family, predictor, cov_type, null_intercept))

    if family.is_linear:
        fit = linear_fit(family, first.moments, first.totals, intercept, held)
        if cov_type.is_sandwich or fit.optimum.deviance < _TRUSTED_RSS * fit.null_deviance:
            fit.optimum.sums = newton_pass(fit.optimum.predictor).sums
            fit.optimum.deviance = fit.optimum.sums.deviance
        return replace(fit, cov_type=cov_type)

    start = first.starting_point(held)
    null_model = NullModel(start.null_predictor.coef[0], is_fitted=intercept)

    def evaluate(predictor: LinearPredictor) -> LikelihoodSums:
        found = newton_pass(predictor, null_model.next_intercept)
        null_model.update(found.null_sums)
        return found.sums

    optimum = maximize(evaluate, start, lambda: null_model.latest_deviance)
    if optimum is None:
        raise SubdataError(f"The {family.link.name} link finds no possible mean for these rows. Use another link.")
    return LikelihoodFit(family, optimum, first.totals, null_model.deviance, cov_type)


def linear_fit(family: Family, moments: Moments, totals: Totals, intercept: bool, held: int = 0) -> LikelihoodFit:
    """The linear model's fit from the moments of (x, y) alone. The last ``held`` terms stay at zero."""
    fit = least_squares(moments, intercept, held)
    products = normal_equations(moments, intercept).products
    information = products[:-1, :-1]
    centred_coef = fit.predictor.coef.copy()
    centred_coef[0] -= moments.origin[-1] * intercept
    gradient = products[:-1, -1] - information @ centred_coef
    sums = LikelihoodSums(deviance=fit.rss, pearson=fit.rss, gradient=gradient, expected=information)
    optimum = Optimum(fit.predictor, fit.cholesky.kept, sums, fit.rss, True, np.zeros(len(information), bool))
    response_alone = moments.subset(np.array([len(moments.origin) - 1]))
    return LikelihoodFit(family, optimum, totals, null_deviance=least_squares(response_alone, intercept).rss)
