"""The fit that weighs each drawn row by its inverse probability, and its two sandwiches."""

import math
from dataclasses import dataclass, replace

from ....kernels.families.base import Family
from ....kernels.linear.cholesky import Cholesky
from ....kernels.sandwich import CovarianceType, RowScores, trusted_squares
from ....kernels.solvers.newton import Optimum
from ....results.estimates import Estimates
from ...common.likelihood import fit_rows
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
    df = fit.covariance.residual_df
    optimum = fit.optimum
    origin = optimum.predictor.origin

    found = family.derivatives(rows.y, rows.eta(optimum.predictor))
    information = rows.weighted(found.expected)
    norms = rows.x.squared_norms(Cholesky(optimum.sums.expected, among=optimum.kept).whitener(), origin)
    scale = optimum.sums.pearson / (1 / probabilities).sum() * len(rows) / df
    scores = RowScores(rows.weighted(found.score), information, information / probabilities)
    squares = trusted_squares(
        CovarianceType.HC3, scores, information * norms, scale if family.has_free_scale else max(scale, 1.0)
    )
    of_draw = squares * (1 - probabilities)
    bread = Cholesky(optimum.sums.curvature, among=optimum.kept).inverse()
    of_population, of_all_rows = (
        fit.estimates_with(bread @ rows.x.gram(each, origin) @ bread, df) for each in (squares, of_draw)
    )
    # A uniform sample of n of the N rows adds N / n - 1 times the variance that all rows have.
    of_table = (squares * probabilities) @ norms
    uniform_rows = (1 / probabilities).sum() * of_table / (squares @ norms) if of_table > 0 else math.nan
    return WeightedFit(optimum, of_population, of_all_rows, float(uniform_rows))
