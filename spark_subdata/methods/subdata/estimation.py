"""Least squares on selected rows, and what is measured of it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ...design.rows import Rows
from ...errors import SubdataError
from ...kernels.linear.least_squares import least_squares
from ...kernels.linear.moments import Moments, sum_moments
from ...kernels.linear.predictor import LinearPredictor
from ...kernels.matrix.base import Matrix
from ...kernels.matrix.dense import DenseMatrix
from ...results.estimates import Estimates

# Residuals below this share of the response are rounding.
_ROUNDING = 1e-13


class SubdataEstimates(NamedTuple):
    estimates: Estimates
    residual_variance: float


def require_residual_df(rows: int, coefficients: int) -> None:
    """Refuse subdata that leaves nothing to estimate the variance from."""
    if rows <= coefficients:
        raise SubdataError(
            f"{rows:,} rows are too few for {coefficients:,} coefficients and their standard errors. "
            "Raise k, bring more rows, or use fewer terms."
        )


def _residuals(rows: Rows, predictor: LinearPredictor) -> np.ndarray:
    # The intercept comes off first, so that a large mean costs no digits.
    return rows.y - predictor.coef[0] - (rows.x.to_array() - predictor.origin) @ predictor.coef[1:]


def fit_subdata(rows: Rows, weights: np.ndarray | None, intercept: bool) -> SubdataEstimates:
    """Weighted least squares, with the covariance that holds given the selection.

    A row drawn twice is one observation of double weight, not two. With W the weights, A = X'WX and
    B = X'W^2X, the covariance is s^2 A^-1 B A^-1 and E[r'Wr] = s^2 (tr W - tr A^-1 B).
    """
    _, first, distinct = np.unique(rows.position, return_index=True, return_inverse=True)
    rows = rows.take(first)
    weight = np.bincount(distinct, weights)
    fit = least_squares(Moments.of(rows.x, rows.y, weight), intercept)
    require_residual_df(len(rows), fit.cholesky.rank)
    a_inverse = fit.cholesky.inverse()
    a_inverse_b = a_inverse @ rows.x.gram(weight**2, fit.predictor.origin)
    variance = float(weight @ _residuals(rows, fit.predictor) ** 2 / (weight.sum() - np.trace(a_inverse_b)))
    cov = variance * a_inverse_b @ a_inverse
    return SubdataEstimates(
        Estimates.of(fit.predictor, cov, fit.cholesky.kept, len(rows) - fit.cholesky.rank), variance
    )


def through_the_means(estimates: Estimates, x_mean: np.ndarray, y_mean: float, mean_variance: float) -> Estimates:
    """Equation 25: the line goes through the means of all rows. Their mean is uncorrelated with the slopes."""
    coef = estimates.coef.copy()
    coef[0] = y_mean
    cov = estimates.cov.copy()
    cov[0, :] = cov[:, 0] = 0.0
    cov[0, 0] = mean_variance
    return replace(estimates, origin=x_mean, coef=coef, cov=cov)


def lack_of_fit_p_value(subdata: Rows, sample: Rows, intercept: bool) -> float:
    """Chow's F test that the subdata and the rest of the uniform sample share their coefficients."""
    sample = sample.take(np.flatnonzero(~np.isin(sample.position, subdata.position)))
    if not len(sample):
        return np.nan
    # Residuals of the subdata's fit, so that a close fit leaves sums of squares with digits to spare.
    predictor = least_squares(Moments.of(subdata.x, subdata.y), intercept).predictor
    parts = [Moments.of(rows.x, _residuals(rows, predictor)) for rows in (subdata, sample)]
    pooled = least_squares(sum_moments(parts), intercept)
    separate = [least_squares(moments, intercept) for moments in parts]
    separate_rss = sum(fit.rss for fit in separate)
    separate_rank = sum(fit.cholesky.rank for fit in separate)
    numerator_df = separate_rank - pooled.cholesky.rank
    denominator_df = len(subdata) + len(sample) - separate_rank
    rounding = len(subdata) * (_ROUNDING * np.abs(subdata.y).max()) ** 2
    if numerator_df < 1 or denominator_df < 1 or pooled.rss <= rounding:
        return np.nan
    statistic = max(pooled.rss - separate_rss, 0) / numerator_df / (max(separate_rss, rounding) / denominator_df)
    return float(special.fdtrc(numerator_df, denominator_df, statistic))


def d_efficiency(x: Matrix, ranges: np.ndarray, estimated: np.ndarray) -> float:
    """The (p + 1)th root of det(X'X) over its upper bound, k^(p+1) * prod(range^2 / 4) (Theorem 2)."""
    varied = estimated & (ranges > 0)
    scaled = DenseMatrix(x.to_array()[:, varied] / (ranges[varied] / 2))
    sign, log_determinant = np.linalg.slogdet(Moments.of(scaled).products / len(x))
    return float(np.exp(log_determinant / (varied.sum() + 1))) if sign > 0 else 0.0
