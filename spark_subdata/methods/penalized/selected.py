"""The selected terms' estimates, and their form without a refit: Chen and Xie's combination of the blocks' fits."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...doubts import Doubt
from ...engine.dataset import Dataset
from ...estimation.audit import Audit
from ...estimation.clusters import Clusters
from ...estimation.covariance import CovarianceType
from ...estimation.newton import Ending
from ...kernels.linear.cholesky import Cholesky
from ...kernels.linear.least_squares import normal_equations
from ...kernels.linear.moments import Moments, sum_moments
from ...results.estimates import Estimates
from ...results.history import PastRows
from .agreement import agreement_doubts, compared_columns
from .block_moments import kept_block_moments, scan_block_moments
from .blocks import LocalFits
from .local_fit import Problem
from .vote import Ballot


class SelectedEstimates(NamedTuple):
    columns: np.ndarray
    estimates: Estimates  # On those columns alone.
    doubts: list[Doubt]
    notes: Sequence[str] = ()
    cov_type: CovarianceType = CovarianceType.MODEL
    audit: Audit | None = None
    ending: Ending | None = None  # With a flag for every coefficient of the design.
    clusters: Clusters | None = None
    past: PastRows | None = None  # With the meat of every term, since an update may select others.


def shrunken_estimates(
    dataset: Dataset, problem: Problem, local: LocalFits, ballot: Ballot, winners: np.ndarray
) -> SelectedEstimates:
    """One block's fit as it is, or the blocks' weighted by their information."""
    fits = local.by_block
    if len(fits) == 1:
        [fit] = fits.values()
        predictor = fit.predictor.narrowed(winners)
        if not problem.intercept:
            predictor.coef[0] = np.nan
        return SelectedEstimates(winners, Estimates.bare(predictor.origin, predictor.coef), [])
    compared = compared_columns(ballot, winners)
    kept = kept_block_moments(local, problem.width)
    moments = kept.narrowed(compared) if kept else scan_block_moments(dataset, problem, local, compared, list(fits))
    estimates = _weighted_combination(local, winners, moments.by_block, problem.intercept)
    return SelectedEstimates(winners, estimates, agreement_doubts(dataset.design, local, moments))


def _weighted_combination(
    local: LocalFits, winners: np.ndarray, moments: dict[int, Moments], intercept: bool
) -> Estimates:
    """Equation 6. A term that lost the vote is held at the block's mean, so the intercept does not suffer."""
    information = {block: each.subset(np.arange(len(winners))) for block, each in moments.items()}
    pooled = normal_equations(sum_moments(information.values()), intercept)
    weighted_sum = np.zeros(len(winners) + 1)
    for block, each in information.items():
        predictor = local.by_block[block].predictor.narrowed(winners)
        weighted_sum += each.about(pooled.origin).products @ predictor.about(pooled.origin).coef
    cholesky = Cholesky(pooled.products)
    return Estimates.bare(pooled.origin, np.where(cholesky.kept, cholesky.solve(weighted_sum), np.nan))
