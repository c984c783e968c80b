"""Estimating the terms that won the vote: by a refit, or by Chen and Xie's weighted combination."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...engine.dataset import Dataset
from ...errors import SubdataError
from ...kernels.likelihood import Totals
from ...kernels.linear.cholesky import Cholesky
from ...kernels.linear.least_squares import normal_equations
from ...kernels.linear.moments import Moments, sum_moments
from ...results.estimates import Estimates
from ...thresholds import THRESHOLDS
from ..common.doubts import convergence_doubts
from ..common.likelihood import LikelihoodFit, fit_dataset, linear_fit
from .block_moments import kept_block_moments, scan_block_moments
from .blocks import LocalFits
from .local_fit import Problem
from .vote_checks import disagreement_doubts, omission_doubts

_RUNNERS_UP = 20


class SelectedEstimates(NamedTuple):
    """On the selected columns alone."""

    estimates: Estimates
    doubts: list[str]


class Estimation:
    """The winners' estimates, and the checks on them and on the runners-up."""

    def __init__(self, dataset: Dataset, problem: Problem, local: LocalFits, winners: np.ndarray, votes: np.ndarray):
        self._dataset = dataset
        self._problem = problem
        self._local = local
        self._winners = winners
        by_votes = np.argsort(-votes, kind="stable")
        self._runners_up = by_votes[(votes[by_votes] > 0) & ~np.isin(by_votes, winners)][:_RUNNERS_UP]
        self._compared = np.append(winners, self._runners_up)
        self._names = [dataset.design.names[j] for j in self._compared]
        # Random blocks differ only by chance, so there is nothing to test.
        self._tests_agreement = not local.blocking.is_random and len(local.by_block) > 1

    def shrunken(self) -> SelectedEstimates:
        """The blocks' own fits, combined. They have no standard errors."""
        fits = self._local.by_block
        if len(fits) == 1:
            [fit] = fits.values()
            predictor = fit.predictor.narrowed(self._winners)
            if not self._problem.intercept:
                predictor.coef[0] = np.nan
            return SelectedEstimates(Estimates.bare(predictor.origin, predictor.coef), [])
        moments = kept_block_moments(self._local, self._compared) or self._scan_moments(list(fits))
        return SelectedEstimates(self._weighted_combination(moments), self._disagreement_doubts(moments))

    def refitted(self) -> SelectedEstimates:
        """The fit of the winners on all rows, without penalty."""
        moments = kept_block_moments(self._local, self._compared)
        if not moments and self._tests_agreement:
            moments = self._scan_moments(self._evenly_spaced_blocks())
        fit = self._refit(moments)
        count = len(self._winners)
        if fit.residual_df <= 0:
            raise SubdataError(f"{count:,} terms were selected, too many to refit. Raise lam, or pass refit=False.")
        doubts = self._disagreement_doubts(moments)
        doubts += convergence_doubts(fit.optimum, self._names)
        doubts += omission_doubts(fit, self._names[count:], self._problem.width)
        estimates = fit.estimates()
        of_winners = replace(estimates, origin=estimates.origin[:count], coef=estimates.coef[: count + 1])
        return SelectedEstimates(of_winners, doubts)

    def _refit(self, moments: dict[int, Moments]) -> LikelihoodFit:
        """The runners-up are held at zero, which gives their scores."""
        family = self._problem.family
        fits = self._local.by_block
        held = len(self._runners_up)
        if family.is_linear and len(moments) == len(fits):
            totals = sum((fit.totals for fit in fits.values()), Totals())
            return linear_fit(family, sum_moments(moments.values()), totals, self._problem.intercept, held)
        return fit_dataset(self._dataset, family, columns=self._compared, held=held)

    def _scan_moments(self, blocks: list[int]) -> dict[int, Moments]:
        return scan_block_moments(self._dataset, self._local, self._problem.family, self._compared, blocks)

    def _evenly_spaced_blocks(self) -> list[int]:
        blocks = list(self._local.by_block)
        affordable = max(2, THRESHOLDS.compared_moments_bytes // Moments.nbytes(len(self._compared)))
        return blocks[:: math.ceil(len(blocks) / affordable)]

    def _disagreement_doubts(self, moments: dict[int, Moments]) -> list[str]:
        if not self._tests_agreement:
            return []
        sizes = {block: fit.totals.rows for block, fit in self._local.by_block.items()}
        return disagreement_doubts(moments, sizes, self._problem.intercept, self._names, self._problem.width)

    def _weighted_combination(self, moments: dict[int, Moments]) -> Estimates:
        """Equation 6. A term that lost the vote is held at the block's mean, so the intercept does not suffer."""
        information = {block: each.subset(np.arange(len(self._winners))) for block, each in moments.items()}
        pooled = normal_equations(sum_moments(information.values()), self._problem.intercept)
        weighted_sum = np.zeros(len(self._winners) + 1)
        for block, each in information.items():
            predictor = self._local.by_block[block].predictor.narrowed(self._winners)
            weighted_sum += each.about(pooled.origin).products @ predictor.about(pooled.origin).coef
        cholesky = Cholesky(pooled.products)
        return Estimates.bare(pooled.origin, np.where(cholesky.kept, cholesky.solve(weighted_sum), np.nan))
