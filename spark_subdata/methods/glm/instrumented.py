"""``sd.glm`` with instruments and no absorbed effects.

With each endogenous term replaced by its projection, and the response moved by as much as that moves the fit, the rows
have the estimates and residuals of two-stage least squares as their plain least squares.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ...design.encoding.centring import uncentring
from ...estimation.clusters import sum_cluster_scores
from ...estimation.covariance import CovarianceType
from ...estimation.equations import Likelihood, RowTerms, Sums
from ...estimation.likelihood import TRUSTED_RSS, LikelihoodFit, first_pass, linear_fit, no_weight, with_covariance
from ...estimation.model import Model, check_dense_width
from ...estimation.newton import Ending, Optimum
from ...estimation.plan import plan_exact_fit, record_plan
from ...kernels.likelihood.observations import Observations
from ...kernels.linear.least_squares import normal_equations
from ...kernels.matrix.split import with_columns
from .outcome import GlmOutcome
from .stages import NO_UPDATE, Stages

_Rows = TypeVar("_Rows", bound=Observations)


@dataclass(frozen=True)
class TwoStage:
    """The second stage's equations, for rows that have the instruments too."""

    stages: Stages
    second: Likelihood
    all_origins: np.ndarray  # Of all columns, and last of the response.

    @property
    def origin(self) -> np.ndarray:
        return self.second.origin

    def projected(self, rows: _Rows) -> tuple[_Rows, np.ndarray]:
        """The rows of the second stage, and their side scores."""
        stages, origin = self.stages, self.all_origins[:-1]
        y = rows.less_offset(rows.y) - self.all_origins[-1]
        lines = np.array([rows.x.product(each[1:-1], origin, each[0]) for each in stages.combinations.T])
        lines += stages.combinations[-1][:, None] * y
        endogenous, side = stages.split(lines, rows.prior_weights)
        endogenous += self.origin[stages.exogenous :, None]
        x = with_columns(rows.x.take_columns(np.arange(stages.exogenous)), endogenous)
        fitted = x.product(stages.coef[1:], self.origin, stages.coef[0] + self.all_origins[-1])
        return replace(rows, x=x, y=fitted + lines[-1], offset=None), side

    def at(self, coef: np.ndarray, rows: Observations) -> RowTerms:
        projected, side = self.projected(rows)
        return self.second.at(coef, projected)._replace(side=side)


def fit_with_instruments(model: Model, cov_type: CovarianceType, seed: int) -> GlmOutcome:
    dataset, passes = plan_exact_fit(model, cov_type, seed)
    record_plan("Both stages come from those sums, and the instruments' tests share the sandwich's pass.")
    design = dataset.design
    check_dense_width(design.width)
    first = first_pass(passes, model.family, design.intercept)
    if first.moments is None:
        raise no_weight()
    on_all_columns = linear_fit(model.family, first.moments, first.totals, design.intercept, priority=passes.priority)
    moments = normal_equations(first.moments, design.intercept)
    stages = Stages(model.formula, design, moments.products, on_all_columns.optimum.kept)
    dataset.working_values = stages.side_scores

    origin, coef = moments.origin[: stages.design.width], stages.coef.copy()
    coef[0] += moments.origin[-1]
    sums = Sums(stages.rss, stages.rss, np.zeros(len(coef)), stages.gram)
    optimum = Optimum(origin, coef, stages.information.kept, sums, stages.rss, Ending.exact(len(coef)))
    fit = LikelihoodFit(model.family, optimum, first.totals, on_all_columns.null_deviance)
    equations = TwoStage(stages, fit.equations, moments.origin)
    of_rows = CovarianceType.MODEL if model.cluster else cov_type
    if of_rows.is_sandwich or stages.rss < TRUSTED_RSS * fit.null_deviance:
        fit = with_covariance(passes, fit, of_rows, equations)
    fit.cov_type = cov_type

    basis, clusters = uncentring(stages.design), None
    if model.cluster:
        clusters = sum_cluster_scores(dataset, equations, optimum, model.cluster, basis, side_scores=stages.side_scores)
    estimates, sandwich = fit.estimates(clusters, basis), clusters or fit.meat
    estimator = replace(fit.estimator, clusters=clusters.fewest() if clusters else 0)
    instruments = stages.diagnostics(estimator, sandwich.side if sandwich else None, estimates.plain_coef())
    return GlmOutcome(
        dataset=dataset.use_design(stages.design),
        family=model.family,
        estimates=estimates,
        estimator=estimator,
        converged=True,
        high_leverage_rows=fit.high_leverage_rows,
        sample=equations.projected(passes.sample)[0] if passes.sample else None,
        weight=fit.totals.weight,
        under_model=None if clusters else replace(fit, cov_type=CovarianceType.MODEL, meat=None).estimates(basis=basis),
        doubts=stages.doubts(instruments),
        obstacle=NO_UPDATE,
        clusters=clusters,
        deviance=fit.optimum.deviance,
        null_deviance=fit.null_deviance,
        log_likelihood=math.nan,
        instruments=instruments,
    )
