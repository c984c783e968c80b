"""The maximum-likelihood fit, over a whole dataset or one block's rows."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np

from ...errors import SubdataError
from ...kernels.covariance import Covariance
from ...kernels.families.base import Family
from ...kernels.likelihood import LikelihoodSums, Totals
from ...kernels.linear.cholesky import Cholesky
from ...kernels.linear.least_squares import least_squares, normal_equations
from ...kernels.linear.moments import Moments
from ...kernels.observations import Observations
from ...kernels.sandwich import CovarianceType, Sandwich
from ...kernels.solvers.newton import Optimum
from ...kernels.solvers.warm_start import WarmStart
from ...results.estimates import Estimates
from .newton_passes import NewtonPass
from .newton_steps import NewtonSteps
from .passes import InMemory, OverDataset, Passes

# Below this share of the total, a residual sum of squares taken from moments has lost its digits.
_TRUSTED_RSS = 1e-9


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

    @property
    def high_leverage_rows(self) -> int:
        """Those whose residuals the sandwich did not trust."""
        meat = self.optimum.sums.meat
        return meat.high_leverage_rows if meat else 0

    def without_held(self, held: int) -> LikelihoodFit:
        """The same fit, less its last terms, which were held at zero."""
        optimum = self.optimum
        size = len(optimum.kept) - held
        narrowed = replace(
            optimum,
            predictor=optimum.predictor.narrowed(np.arange(size - 1)),
            kept=optimum.kept[:size],
            sums=optimum.sums.leading(size),
            diverging=optimum.diverging[:size],
        )
        return replace(self, optimum=narrowed)

    def estimates(self) -> Estimates:
        return self.estimates_with(
            self.covariance.matrix(self.optimum.sums, self.optimum.kept), self.covariance.test_df
        )

    def estimates_with(self, cov: np.ndarray, df: int | None) -> Estimates:
        optimum = self.optimum
        estimates = Estimates.of(optimum.predictor, cov, optimum.kept, df)
        # A coefficient on its way to infinity has no standard error worth showing.
        return estimates.without_errors(optimum.diverging) if optimum.separated else estimates


def fit_dataset(
    passes: OverDataset, family: Family, intercept: bool, cov_type: CovarianceType = CovarianceType.MODEL, held: int = 0
) -> LikelihoodFit:
    """The fit on all rows. The last ``held`` terms stay at zero."""
    fit = _fit(passes, family, intercept, cov_type, held)
    if fit is None:
        raise no_weight()
    return fit


def fit_rows(
    rows: Observations, family: Family, intercept: bool, cov_type: CovarianceType = CovarianceType.MODEL
) -> LikelihoodFit | None:
    """The fit on rows in memory, or None if they have no weight."""
    return _fit(InMemory(rows), family, intercept, cov_type, held=0)


def no_weight() -> SubdataError:
    """The error for a table in which no row counts."""
    return SubdataError("There are no usable rows: every weight is zero. Check the weights column.")


def with_covariance(passes: Passes, fit: LikelihoodFit, cov_type: CovarianceType) -> LikelihoodFit:
    """The fit with its sums taken again at its estimate, for this covariance. It costs a pass."""
    optimum = fit.optimum
    sandwich = None
    if cov_type.is_sandwich:
        information = Cholesky(optimum.sums.expected, among=optimum.kept)
        # A block with no more rows than coefficients says nothing of the scale.
        scale = fit.covariance.cautious_scale if fit.residual_df > 0 else 1.0
        sandwich = Sandwich(cov_type, information, optimum.predictor.origin, scale)
    sums = passes.scan(functools.partial(NewtonPass, fit.family, optimum.predictor, sandwich, None)).sums
    return replace(fit, optimum=replace(optimum, sums=sums, deviance=sums.deviance), cov_type=cov_type)


def _fit(passes: Passes, family: Family, intercept: bool, cov_type: CovarianceType, held: int) -> LikelihoodFit | None:
    first = passes.warm_start(family, intercept)
    if first.moments is None:
        return None
    if family.is_linear:
        fit = linear_fit(family, first.moments, first.totals, intercept, held)
        needs_pass = cov_type.is_sandwich or fit.optimum.deviance < _TRUSTED_RSS * fit.null_deviance
    else:
        fit = _newton_fit(passes, family, first, intercept, cov_type, held)
        # The last step's pass knew the leverages only roughly, which is enough where none of them counts.
        needs_pass = cov_type.is_sandwich and (fit.optimum.sums.meat is None or fit.high_leverage_rows > 0)
    return with_covariance(passes, fit, cov_type) if needs_pass else fit


def _newton_fit(
    passes: Passes, family: Family, first: WarmStart, intercept: bool, cov_type: CovarianceType, held: int
) -> LikelihoodFit:
    steps = NewtonSteps(passes, family, first.starting_point(held), intercept, cov_type)
    optimum = steps.maximize(passes.thin_levels(first, steps.start.kept))
    if optimum is None:
        raise SubdataError(f"The {family.link.name} link finds no possible mean for these rows. Use another link.")
    return LikelihoodFit(family, optimum, first.totals, steps.null_model.deviance, cov_type)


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
