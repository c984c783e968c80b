"""A rough fit that is always finite, for rows that may be too few or separated."""

from typing import NamedTuple

import numpy as np

from ..families.base import Family
from ..likelihood import LikelihoodSums, Totals
from ..linear.cholesky import Cholesky
from ..linear.predictor import LinearPredictor
from ..observations import Observations

_MAX_STEPS = 25
# As a share of the deviance.
_NEGLIGIBLE_GAIN = 1e-5


class RidgeFit(NamedTuple):
    predictor: LinearPredictor
    information: Cholesky  # With the penalty's.


def fit_ridge(rows: Observations, family: Family, share: float) -> RidgeFit | None:
    """With an intercept. Each slope's penalty is this ``share`` of its information under the null model.

    None if the null model has an impossible mean.
    """
    shares = rows.prior_weights / rows.prior_weights.sum()
    origin = rows.x.transposed_product(shares)
    coef = np.append(Totals.of(family, rows).null_intercept(family), np.zeros(rows.x.width))
    sums = LikelihoodSums.of(family, LinearPredictor(origin, coef), rows, None)
    if not np.isfinite(sums.deviance):
        return None
    # A column that is constant here is taken for an indicator that one more row would have had.
    summary = rows.x.summarize_columns()
    of_slopes = np.where(
        summary.low < summary.high, share * np.diag(sums.expected)[1:], sums.expected[0, 0] / len(rows)
    )
    penalty = np.append(0.0, of_slopes)
    fraction = 1.0
    for _ in range(_MAX_STEPS):
        gradient = sums.gradient - penalty * coef
        step = Cholesky(sums.expected + np.diag(penalty)).solve(gradient)
        objective = sums.deviance + penalty @ coef**2
        if step @ gradient <= _NEGLIGIBLE_GAIN * objective:
            break
        trial = coef + fraction * step
        at_trial = LikelihoodSums.of(family, LinearPredictor(origin, trial), rows, None)
        if at_trial.deviance + penalty @ trial**2 < objective:
            coef, sums, fraction = trial, at_trial, 1.0
        else:
            fraction /= 2
    return RidgeFit(LinearPredictor(origin, coef), Cholesky(sums.expected + np.diag(penalty)))
