"""From the solution of equations with one predictor or several to their estimates, under any covariance."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..design.columns.keys import Key
from ..design.encoding.centring import uncentring
from ..design.encoding.terms import Design
from ..kernels.linear.cholesky import Cholesky, kept_by_priority
from ..kernels.linear.least_squares import normal_equations
from ..kernels.linear.moments import Moments
from ..kernels.linear.predictor import LinearPredictor
from ..results.estimates import Aliasing, Estimates, plain_gradients
from .aliases import Aliases
from .clusters import Clusters, sum_cluster_scores
from .covariance import Estimator, Sandwich
from .equations import Equations
from .newton import Optimum
from .passes import OverDataset
from .skew import ColumnTotals
from .solving import sums_at


@dataclass
class SharedTerms:
    """What all predictors have in common, from the moments of the design's columns and of any that follow them."""

    design: Design
    origin: np.ndarray
    gram: np.ndarray
    kept: np.ndarray
    is_indicator: np.ndarray

    @classmethod
    def of(cls, design: Design, moments: Moments) -> SharedTerms:
        own = moments.subset(np.arange(design.width))
        is_indicator = ColumnTotals.of(own.products, own.origin).is_indicator
        # About zero, a separated level takes no intercept with it.
        own = normal_equations(own.about(np.where(is_indicator, 0.0, own.origin)), design.intercept)
        kept = Cholesky(own.products, kept_by_priority(own.products, design.priority)).kept
        return cls(design, own.origin, own.products, kept, np.append(False, is_indicator))

    @property
    def aliases(self) -> Aliases:
        return Aliases(self.gram, self.kept, self.origin)

    @property
    def basis(self) -> np.ndarray | None:
        """Undoes any centres of the design."""
        return self.aliases.plain_basis(uncentring(self.design))


@dataclass
class Errors:
    """An optimum's estimates with their covariance, and what the checks and the result need besides."""

    estimates: Estimates
    clusters: Clusters | None
    high_leverage_rows: int


def with_errors(
    passes: OverDataset,
    equations: Equations,
    optimum: Optimum,
    terms: SharedTerms,
    estimator: Estimator,
    cluster: Key,
    is_stacked: bool = True,
    score_variance: float = 1.0,
) -> Errors:
    """A sandwich costs a pass. ``score_variance`` is that of a score under the model, over its expected information."""
    basis, origin = terms.basis, terms.origin
    predictors = len(optimum.coef) // (1 + len(origin))
    clusters = meat = None
    if cluster:
        clusters = sum_cluster_scores(passes.dataset, equations, optimum, cluster, basis)
        estimator = replace(estimator, clusters=clusters.fewest())
    elif estimator.kind.is_sandwich:
        sandwich = Sandwich(estimator.kind, Cholesky(optimum.sums.expected, optimum.kept), origin, score_variance)
        sums, meat = sums_at(passes, equations, optimum.coef, sandwich)
        optimum = replace(optimum, sums=sums)
    if is_stacked:  # The basis then moves each intercept to zero.
        basis = linalg.block_diag(*[plain_gradients(origin, basis)] * predictors)
        origin = np.zeros(len(optimum.coef) - 1)
    solution = LinearPredictor(origin, optimum.coef), estimator.information(optimum.sums, optimum.kept)
    if clusters:
        estimates = clusters.estimates(estimator, *solution, optimum.ending, basis)
    else:
        estimates = estimator.estimates(*solution, meat.products if meat else None, optimum.ending, basis)
    if aliasing := terms.aliases.attached_to(Estimates.bare(terms.origin, np.zeros(0))).aliasing:
        directions = linalg.block_diag(*[aliasing.directions] * predictors)
        estimates.aliasing = Aliasing(directions, np.tile(aliasing.scales, predictors))
    return Errors(estimates, clusters, meat.high_leverage_rows if meat else 0)
