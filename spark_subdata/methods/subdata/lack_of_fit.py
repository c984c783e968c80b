"""The test that the subdata's coefficients are those of the table as a whole."""

import math
from dataclasses import replace

import numpy as np

from ...design.rows import Rows
from ...kernels.families.gaussian import Gaussian
from ...kernels.families.links import Identity
from ...kernels.linear.cholesky import Cholesky
from ...kernels.sandwich import CovarianceType
from ...kernels.solvers.newton import Optimum
from ...results.estimates import Estimates
from ...results.inference import WaldTest, two_sided_p
from ..common.likelihood import fit_rows
from .estimation import SelectedFit, residuals_of

# A model that fails at the extremes often fails by little more than the intervals' width, so this is not low.
_LEVEL = 0.04
# A joint test rests on more of the covariance than few rows can give.
_MIN_ROWS_PER_TERM = 5


def lack_of_fit_p_value(fit: SelectedFit, subdata: Rows, sample: Rows, intercept: bool, is_joint: bool) -> float:
    """Wald tests against the rest of a uniform sample, whose variance is taken from the sandwich.

    Each coefficient is tested, and all together if ``is_joint``. The p-value is the least, corrected for their number.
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
    cov = check.covariance.matrix(check.optimum.sums, kept) + _as_the_sample_sees(estimates, check.optimum)
    tested = np.flatnonzero(kept & ~np.isnan(estimates.coef))
    gaps = check.optimum.predictor.coef[tested]
    cov = cov[np.ix_(tested, tested)]
    df = min(estimates.df or math.inf, check.residual_df)
    p_value = len(tested) * float(two_sided_p(gaps / np.sqrt(np.diag(cov)), df).min())
    if is_joint and len(sample) >= _MIN_ROWS_PER_TERM * len(tested):
        p_value = 2 * min(p_value, WaldTest.of_several(gaps, cov, df).p_value)
    return min(p_value, 1.0)


def _as_the_sample_sees(estimates: Estimates, sample_fit: Optimum) -> np.ndarray:
    """The subdata's covariance in the sample's terms: about its origin, and with any term that it lacks absorbed."""
    information = sample_fit.sums.expected
    to_origin = np.eye(len(information))
    to_origin[0, 1:] = sample_fit.predictor.origin - estimates.origin
    mapping = Cholesky(information, among=sample_fit.kept).solve(information @ to_origin)[:, estimates.covered]
    return mapping @ estimates.cov @ mapping.T


def lack_of_fit_doubts(p_value: float) -> list[str]:
    """The warning, if the test rejects."""
    if not p_value < _LEVEL:
        return []
    return [
        f"Lack of fit: the subdata and a uniform sample disagree (p = {p_value:.2g}). The linear model does not "
        "hold at the extremes, so these estimates and intervals mislead. Use sd.glm on all rows, or pass "
        "method='uniform' and cov='hc1'."
    ]
