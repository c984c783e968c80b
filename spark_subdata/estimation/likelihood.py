"""A generalised linear model's maximum likelihood, over a whole dataset or one block's rows."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np

from ..design.columns.keys import Key
from ..engine.dataset import Dataset
from ..engine.progress import purpose
from ..errors import SubdataError
from ..kernels.families.base import Family
from ..kernels.likelihood.observations import Observations, Totals
from ..kernels.linear.cholesky import Cholesky
from ..kernels.linear.least_squares import least_squares, normal_equations
from ..kernels.linear.moments import Moments
from ..results.estimates import Estimates
from .aliases import Aliases
from .clusters import Clusters, adjust_for_cr2, sum_cluster_scores
from .covariance import CovarianceType, Estimator, Meat, Sandwich, exact_fit_rounding
from .equations import Equations, Likelihood, Sums
from .newton import Ending, Optimum, StartingPoint
from .passes import InMemory, OverDataset, Passes
from .plan import plan_thin_levels
from .solving import NullModel, Solver, sums_at
from .warm_start import WarmStart

# Below this share of the total, a residual sum of squares taken from moments has lost its digits.
TRUSTED_RSS = 1e-9


@dataclass
class LikelihoodFit:
    family: Family
    optimum: Optimum
    totals: Totals
    null_deviance: float
    cov_type: CovarianceType = CovarianceType.MODEL
    meat: Meat | None = None

    @property
    def equations(self) -> Likelihood:
        return Likelihood(self.family, self.optimum.origin)

    @property
    def residual_df(self) -> int:
        return self.totals.rows - int(self.optimum.kept.sum())

    @property
    def estimator(self) -> Estimator:
        family, totals, sums = self.family, self.totals, self.optimum.sums
        rounding = exact_fit_rounding(family, totals.weight, totals.mean, self.null_deviance)
        return Estimator(self.cov_type, family.has_free_scale, totals.rows, self.residual_df, sums.pearson, 0, rounding)

    @property
    def log_likelihood(self) -> float:
        totals = self.totals
        return self.family.log_likelihood(self.optimum.deviance, totals.likelihood_constant, totals.rows, totals.weight)

    @property
    def high_leverage_rows(self) -> int:
        """How many rows' residuals the sandwich did not trust."""
        return self.meat.high_leverage_rows if self.meat else 0

    def narrowed(self, columns: np.ndarray) -> LikelihoodFit:
        """The fit with only these terms. The others must have been held at zero."""
        optimum, places = self.optimum, np.append(0, columns + 1)
        ending = replace(optimum.ending, diverging=optimum.ending.diverging[places])
        own = (optimum.origin[columns], optimum.coef[places], optimum.kept[places], optimum.sums.among(places))
        meat = self.meat and self.meat._replace(products=self.meat.products[np.ix_(places, places)])
        return replace(self, optimum=Optimum(*own, optimum.deviance, ending), meat=meat)

    def covariance(self) -> np.ndarray:
        """The coefficients' covariance about the origin, with zeros for a collinear term."""
        information = self.estimator.information(self.optimum.sums, self.optimum.kept)
        return self.estimator.covariance(information.inverse(), self.meat.products if self.meat else None)

    def estimates(self, clusters: Clusters | None = None, basis: np.ndarray | None = None) -> Estimates:
        """``basis`` undoes any centres of the design."""
        estimator = replace(self.estimator, clusters=clusters.fewest()) if clusters else self.estimator
        optimum = self.optimum
        information = estimator.information(optimum.sums, optimum.kept)
        aliases = Aliases(optimum.sums.expected, optimum.kept, optimum.origin)
        basis = aliases.plain_basis(basis)
        if clusters:
            estimates = clusters.estimates(estimator, optimum.predictor, information, optimum.ending, basis)
        else:
            meat = self.meat.products if self.meat else None
            estimates = estimator.estimates(optimum.predictor, information, meat, optimum.ending, basis)
        return aliases.attached_to(estimates)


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


def first_pass(passes: Passes, family: Family, intercept: bool) -> WarmStart:
    """The sums that a fit starts from. They cost a pass, unless an earlier one has gathered them."""
    if isinstance(passes, OverDataset) and passes.first is not None:
        return passes.first
    with purpose("sum the least squares" if family.is_linear else "find a starting point"):
        return passes.scan(functools.partial(WarmStart, family, passes.width, intercept))


@purpose("sum the residuals at the estimates")
def with_covariance(
    passes: Passes, fit: LikelihoodFit, cov_type: CovarianceType, equations: Equations | None = None
) -> LikelihoodFit:
    """The fit with its sums taken again at its estimates, by its own equations or these. It costs a pass."""
    optimum = fit.optimum
    sandwich = None
    if cov_type.is_sandwich:
        # A block with no more rows than coefficients says nothing of the scale.
        scale = fit.estimator.cautious_scale if fit.residual_df > 0 else 1.0
        sandwich = Sandwich(cov_type, Cholesky(optimum.sums.expected, among=optimum.kept), optimum.origin, scale)
    sums, meat = sums_at(passes, equations or fit.equations, optimum.coef, sandwich)
    return replace(fit, optimum=replace(optimum, sums=sums, deviance=sums.deviance), cov_type=cov_type, meat=meat)


def clustered_refit(
    dataset: Dataset, terms: np.ndarray, fit: LikelihoodFit, key: Key, cov_type: CovarianceType
) -> tuple[Estimates, Clusters]:
    """The clustered estimates of a fit on some terms, by a pass, and its clusters as the checks want them."""
    clusters = sum_cluster_scores(dataset, fit.equations, fit.optimum, key, terms=terms)
    if cov_type is CovarianceType.CR2:
        adjust_for_cr2(dataset, fit.equations, fit.optimum, clusters, terms)
    estimates = replace(fit, cov_type=cov_type).estimates(clusters)
    clusters.widen(terms, dataset.design.width)
    return estimates, clusters


def _fit(passes: Passes, family: Family, intercept: bool, cov_type: CovarianceType, held: int) -> LikelihoodFit | None:
    first = first_pass(passes, family, intercept)
    if passes.past:
        first = first.after(passes.past)
    if first.moments is None:
        return None
    if family.is_linear:
        fit = linear_fit(family, first.moments, first.totals, intercept, held, passes.priority)
        needs_pass = cov_type.is_sandwich or fit.optimum.deviance < TRUSTED_RSS * fit.null_deviance
        return with_covariance(passes, fit, cov_type) if needs_pass else fit
    return newton_fit(passes, family, first, first.starting_point(held, passes.priority), cov_type)


def newton_fit(
    passes: Passes, family: Family, first: WarmStart, start: StartingPoint, cov_type: CovarianceType
) -> LikelihoodFit:
    """The fit by Newton's steps from this start."""
    null_model = None if passes.past else NullModel(family, start.null_coef[0], is_fitted=first.has_intercept)
    solver = Solver(passes, Likelihood(family, start.origin), start, cov_type, null_model)
    optimum, meat = solver.solve(plan_thin_levels(passes, first.outcomes.counts, start.kept))
    if optimum is None:
        raise no_possible_mean(family)
    fit = LikelihoodFit(family, optimum, first.totals, null_model.deviance if null_model else np.nan, cov_type, meat)
    # The last step's pass knew the leverages only roughly, which is enough where none of them counts.
    needs_pass = cov_type.is_sandwich and (meat is None or fit.high_leverage_rows > 0)
    return with_covariance(passes, fit, cov_type) if needs_pass else fit


def no_possible_mean(family: Family) -> SubdataError:
    return SubdataError(f"The {family.link.name} link finds no possible mean for these rows. Use another link.")


def linear_fit(
    family: Family, moments: Moments, totals: Totals, intercept: bool, held: int = 0, priority: np.ndarray | None = None
) -> LikelihoodFit:
    """The linear model's fit from the moments of (x, y) alone. The last ``held`` terms stay at zero."""
    fit = least_squares(moments, intercept, held, priority)
    products = normal_equations(moments, intercept).products
    information = products[:-1, :-1]
    centred_coef = fit.predictor.coef.copy()
    centred_coef[0] -= moments.origin[-1] * intercept
    gradient = products[:-1, -1] - information @ centred_coef
    sums = Sums(deviance=fit.rss, pearson=fit.rss, gradient=gradient, expected=information)
    ending = Ending.exact(len(information))
    optimum = Optimum(fit.predictor.origin, fit.predictor.coef, fit.cholesky.kept, sums, fit.rss, ending)
    response_alone = moments.subset(np.array([len(moments.origin) - 1]))
    return LikelihoodFit(family, optimum, totals, null_deviance=least_squares(response_alone, intercept).rss)
