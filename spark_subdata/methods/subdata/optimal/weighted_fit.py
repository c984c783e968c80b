"""The fit that weighs each drawn row by its inverse probability, and its two sandwiches."""

import math
from dataclasses import dataclass, replace

from ....estimation.covariance import CovarianceType, trusted_squares
from ....estimation.likelihood import fit_rows
from ....estimation.newton import Optimum
from ....kernels.families.base import Family
from ....kernels.linear.cholesky import Cholesky
from ....results.estimates import Estimates
from .draw import Subsample


@dataclass
class WeightedFit:
    optimum: Optimum
    of_population: Estimates
    of_all_rows: Estimates  # The same, with the covariance that comes of the draw alone.
    uniform_rows: float


def fit_subsample(subsample: Subsample, family: Family, intercept: bool) -> WeightedFit:
    drawn = subsample.selected.rows
    probabilities = subsample.probabilities
    rows = replace(drawn, weight=drawn.prior_weights / probabilities)
    fit = fit_rows(rows, family, intercept)
    assert fit is not None, "every drawn row has weight"
    optimum = fit.optimum
    terms = fit.equations.at(optimum.coef, rows)
    information = terms.expected[0, 0]
    norms = rows.x.squared_norms(Cholesky(optimum.sums.expected, among=optimum.kept).whitener(), optimum.origin)
    # The sandwich is estimated from the drawn rows alone, so its tests are t tests in every family.
    estimator = replace(fit.estimator, kind=CovarianceType.HC3, has_free_scale=True)
    scale = estimator.scale * len(rows) / (1 / probabilities).sum()
    variance = (scale if family.has_free_scale else max(scale, 1.0)) * information / probabilities
    squares = trusted_squares(estimator.kind, terms.score[0] ** 2, information * norms, variance)
    bread = estimator.information(optimum.sums, optimum.kept)
    of_population, of_all_rows = (
        estimator.estimates(optimum.predictor, bread, rows.x.gram(each, optimum.origin), optimum.ending)
        for each in (squares, squares * (1 - probabilities))
    )
    # A uniform sample of n of the N rows adds N / n - 1 times the variance that all rows have.
    of_table = (squares * probabilities) @ norms
    uniform_rows = (1 / probabilities).sum() * of_table / (squares @ norms) if of_table > 0 else math.nan
    return WeightedFit(optimum, of_population, of_all_rows, float(uniform_rows))
