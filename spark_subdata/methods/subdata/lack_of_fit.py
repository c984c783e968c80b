"""The test that the subdata's coefficients are those of the table as a whole."""

import math
from dataclasses import replace

import numpy as np

from ...design.encoding.rows import Rows
from ...doubts import Doubt, LackOfFitWarning
from ...estimation.covariance import CovarianceType
from ...estimation.likelihood import fit_rows
from ...estimation.newton import Optimum
from ...kernels.families.gaussian import Gaussian
from ...kernels.families.links import Identity
from ...kernels.linear.cholesky import Cholesky
from ...results.estimates import Estimates
from ...results.inference import WaldTest, two_sided_p
from .least_squares import SelectedFit, residuals_of

# A model that fails at the extremes often fails by little more than the intervals' width, so this is not low.
_LEVEL = 0.04
# A joint test rests on more of the covariance than few rows can give.
_MIN_ROWS_PER_TERM = 5
# The share of the sample in each tail of a column, and of the level that the tails' test gets.
_TAIL = 0.05
_LEVEL_SHARE_OF_TAILS = 0.2
_MIN_TAIL_ROWS = 50


def lack_of_fit_p_value(fit: SelectedFit, subdata: Rows, sample: Rows, intercept: bool, is_joint: bool) -> float:
    """Wald tests against the rest of a uniform sample, whose variance is taken from the sandwich.

    Each coefficient is tested, and all together if ``is_joint``. The p-value is the least of theirs and that of
    the sample's tails, corrected for their number.
    """
    sample = sample.take(np.flatnonzero(~np.isin(sample.position, subdata.position)))
    estimates = fit.estimates
    if len(sample) <= len(estimates.coef):
        return math.nan
    # A fit of what the subdata leaves unexplained estimates the difference between the two.
    unexplained = replace(sample, y=residuals_of(sample, estimates.predictor))
    check = fit_rows(unexplained, Gaussian(Identity()), intercept, CovarianceType.HC1)
    assert check is not None, "every row has weight"
    if fit.is_exact and check.optimum.sums.pearson <= len(sample) * fit.rounding**2:
        return math.nan
    kept = check.optimum.kept
    cov = check.covariance() + _as_the_sample_sees(estimates, check.optimum)
    tested = np.flatnonzero(kept & ~np.isnan(estimates.coef))
    gaps = check.optimum.predictor.coef[tested]
    cov = cov[np.ix_(tested, tested)]
    df = min(estimates.df or math.inf, check.residual_df)
    p_value = len(tested) * float(two_sided_p(gaps / np.sqrt(np.diag(cov)), df).min())
    if is_joint and len(sample) >= _MIN_ROWS_PER_TERM * len(tested):
        p_value = 2 * min(p_value, WaldTest.of_several(gaps, cov, df).p_value)
    of_tails = _tails_p_value(unexplained, check.optimum)
    return min(p_value / (1 - _LEVEL_SHARE_OF_TAILS), of_tails / _LEVEL_SHARE_OF_TAILS, 1.0)


def _tails_p_value(sample: Rows, fit: Optimum) -> float:
    """Score tests that the sample's own residuals average zero in each column's two tails, corrected for their number.

    Comparing coefficients has no more power than the subdata's few rows give. This has that of the whole sample.
    """
    x = sample.x.to_array()
    low, high = np.quantile(x, [_TAIL, 1 - _TAIL], axis=0)
    in_tail = np.hstack([x < low, x > high])
    tails = in_tail[:, in_tail.sum(axis=0) >= _MIN_TAIL_ROWS].astype(float)
    terms = np.column_stack([np.ones(len(x)), x - fit.predictor.origin])
    tails -= terms @ Cholesky(fit.sums.expected, among=fit.kept).solve(terms.T @ tails)
    lengths = np.einsum("ij,ij->j", tails, tails)
    is_testable = lengths > 1  # An indicator's tail is the indicator itself.
    if not is_testable.any():
        return 1.0
    residuals = residuals_of(sample, fit.predictor)
    variances = np.maximum(lengths * np.mean(residuals**2), residuals**2 @ tails**2)
    statistics = (residuals @ tails)[is_testable] / np.sqrt(variances[is_testable])
    return len(statistics) * float(two_sided_p(statistics, None).min())


def _as_the_sample_sees(estimates: Estimates, sample_fit: Optimum) -> np.ndarray:
    """The subdata's covariance in the sample's terms: about its origin, and with any term that it lacks absorbed."""
    information = sample_fit.sums.expected
    to_origin = np.eye(len(information))
    to_origin[0, 1:] = sample_fit.predictor.origin - estimates.origin
    mapping = Cholesky(information, among=sample_fit.kept).solve(information @ to_origin)[:, estimates.covered]
    return mapping @ estimates.cov @ mapping.T


def lack_of_fit_doubts(p_value: float) -> list[Doubt]:
    """The warning, if the test rejects."""
    if not p_value < _LEVEL:
        return []
    return [
        Doubt(
            LackOfFitWarning,
            f"Lack of fit: the subdata and a uniform sample disagree (p = {p_value:.2g}). The linear model does not "
            "hold at the extremes, so these estimates and intervals mislead. Use sd.subsample, which aims at the "
            "fit on all rows, or sd.glm, or pass method='uniform' and cov='hc1'.",
        )
    ]
