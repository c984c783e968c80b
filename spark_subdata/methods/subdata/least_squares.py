"""Least squares on selected rows, and what is measured of it."""

from dataclasses import replace

import numpy as np

from ...design.encoding.rows import Rows
from ...errors import SubdataError
from ...estimation.audit import EXACT_FIT, Audit, Auditor, Residuals
from ...estimation.covariance import CovarianceType, Estimator, Meat, Sandwich
from ...estimation.equations import RowTerms
from ...kernels.families.gaussian import Gaussian
from ...kernels.families.links import Identity
from ...kernels.linear.least_squares import least_squares
from ...kernels.linear.moments import Moments
from ...kernels.linear.predictor import LinearPredictor
from ...kernels.matrix.base import Matrix
from ...kernels.matrix.dense import DenseMatrix
from ...results.estimates import Estimates

# Residuals below this share of the response are rounding.
_ROUNDING = 1e-13


def require_residual_df(rows: int, coefficients: int) -> None:
    """Refuse subdata that leaves nothing to estimate the variance from."""
    if rows <= coefficients:
        raise SubdataError(
            f"{rows:,} rows are too few for {coefficients:,} coefficients and their standard errors. "
            "Raise k, bring more rows, or use fewer terms."
        )


def residuals_of(rows: Rows, predictor: LinearPredictor) -> np.ndarray:
    """The intercept comes off first, so that a large mean costs no digits."""
    return rows.y - predictor.coef[0] - rows.x.product(predictor.coef[1:], predictor.origin, 0.0)


class SelectedFit:
    """Weighted least squares, with the covariance that holds given the selection.

    A row drawn twice is one observation of double weight, not two. With W the weights, A = X'WX and
    B = X'W^2X, the model's covariance is s^2 A^-1 B A^-1 and E[r'Wr] = s^2 (tr W - tr A^-1 B).
    """

    def __init__(self, rows: Rows, weights: np.ndarray | None, intercept: bool, cov_type: CovarianceType) -> None:
        _, first, distinct = np.unique(rows.position, return_index=True, return_inverse=True)
        self._rows = rows.take(first)
        self._weight = np.bincount(distinct, weights)
        x = self._rows.x
        fit = least_squares(Moments.of(x, self._rows.y, self._weight), intercept)
        require_residual_df(len(x), fit.cholesky.rank)
        df = len(x) - fit.cholesky.rank
        self._bread = fit.cholesky.inverse()
        self._residuals = residuals_of(self._rows, fit.predictor)
        b = x.gram(self._weight**2, fit.predictor.origin)
        self.residual_variance = float(
            self._weight @ self._residuals**2 / (self._weight.sum() - np.vdot(self._bread, b))
        )

        meat = Meat(self.residual_variance * b)
        if cov_type.is_sandwich:
            sandwich = Sandwich(cov_type, fit.cholesky, fit.predictor.origin, self.residual_variance)
            terms = RowTerms(fit.rss, x, (self._weight * self._residuals)[None], self._weight[None, None])
            meat = sandwich.meat(terms, variance=self._weight**2)
        self.high_leverage_rows = meat.high_leverage_rows
        estimator = Estimator(cov_type, has_free_scale=True, observations=len(x), residual_df=df)
        self.estimates = estimator.estimates(fit.predictor, fit.cholesky, meat.products)

    @property
    def rounding(self) -> float:
        """The size of a residual that is only rounding."""
        return _ROUNDING * float(np.abs(self._rows.y).max())

    @property
    def is_exact(self) -> bool:
        return not np.abs(self._residuals).max() > self.rounding

    def audit(self, names: list[str]) -> Audit:
        """Check the model's covariance against the sandwich, on all the selected rows."""
        if self.is_exact:
            return EXACT_FIT
        covered = self.estimates.covered
        at_unit_scale = replace(self.estimates, cov=self._bread[np.ix_(covered, covered)])
        residuals = Residuals(self._residuals, self._weight**2, self._weight, frequency=np.ones(len(self._rows)))
        return Auditor(Gaussian(Identity()), at_unit_scale, self._rows.x, residuals, names).of_variance()


def through_the_means(estimates: Estimates, x_mean: np.ndarray, y_mean: float, mean_variance: float) -> Estimates:
    """Equation 25: the line goes through the means of all rows. Their mean is uncorrelated with the slopes."""
    coef = estimates.coef.copy()
    coef[0] = y_mean
    cov = estimates.cov.copy()
    cov[0, :] = cov[:, 0] = 0.0
    cov[0, 0] = mean_variance
    return replace(estimates, origin=x_mean, coef=coef, cov=cov)


def d_efficiency(x: Matrix, ranges: np.ndarray, estimated: np.ndarray) -> float:
    """The (p + 1)th root of det(X'X) over its upper bound, k^(p+1) * prod(range^2 / 4) (Theorem 2)."""
    varied = estimated & (ranges > 0)
    scaled = DenseMatrix(x.to_array()[:, varied] / (ranges[varied] / 2))
    sign, log_determinant = np.linalg.slogdet(Moments.of(scaled).products / len(x))
    return float(np.exp(log_determinant / (varied.sum() + 1))) if sign > 0 else 0.0
