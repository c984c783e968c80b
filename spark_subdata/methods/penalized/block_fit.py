"""One block's fit: from its moments if it is Gaussian and they are small enough, and else from its rows."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from ...design.encoding.rows import Rows
from ...doubts import Doubt, SmallSampleWarning
from ...engine.blocks.tasks import LocalOutput
from ...engine.reservoir import SamplePlan
from ...estimation.likelihood import first_pass
from ...estimation.passes import InMemory
from ...estimation.plan import FOLD_GRAM_BYTES
from ...kernels.families.base import Family
from ...kernels.likelihood.observations import Totals
from ...kernels.linear.cholesky import COLLINEAR, Cholesky
from ...kernels.linear.least_squares import normal_equations
from ...kernels.linear.moments import Moments, nearby_origin
from ...kernels.linear.predictor import LinearPredictor
from ...kernels.losses.base import Standardization
from ...kernels.losses.gram import GramLoss
from ...kernels.losses.sparse_rows import row_loss
from ...kernels.matrix.base import shift_origin
from .local_fit import BlockColumns, Folds, LocalFit, Problem, tune_and_solve
from .tall import fit_tall, is_large


class FoldMoments:
    """Each fold's moments: all that a Gaussian block needs for its whole cross-validated path."""

    def __init__(self, family: Family, folds: Folds, sample_plan: SamplePlan | None = None) -> None:
        self._family = family
        self._folds = folds
        self.sample = sample_plan.start() if sample_plan else None
        self.totals = Totals()
        self.moments: Moments | None = None

    def add(self, rows: Rows) -> None:
        self.totals += Totals.of(self._family, rows)
        if self.sample:
            self.sample.add(rows)
        if not rows.has_weight:
            return
        rows = replace(rows, y=rows.less_offset(rows.y), offset=None)
        if self.moments is None:
            size = rows.x.width + 2
            origin = nearby_origin(rows.x, rows.y, rows.weight)
            self.moments = Moments(origin, np.zeros((self._folds.count, size, size)))
        for fold, part in rows.split(self._folds.of(rows)):
            self.moments.products[fold] += part.x.gram(part.weight, self.moments.origin, part.y)

    @classmethod
    def of_width(cls, family: Family, folds: Folds, width: int) -> FoldMoments:
        """Start the moments for a first pass. The width is ignored, since the first rows show it."""
        return cls(family, folds)

    def rearrange(self, sources: np.ndarray) -> None:
        if self.moments is not None:
            self.moments = self.moments.rearranged(np.append(sources, len(self.moments.origin) - 1))

    def merge(self, other: FoldMoments) -> None:
        self.totals += other.totals
        if self.sample and other.sample:
            self.sample.merge(other.sample)
        if self.moments is None or other.moments is None:
            self.moments = self.moments or other.moments
            return
        # Fold by fold, so that no second copy of them all is made.
        for fold, products in enumerate(other.moments.products):
            self.moments.products[fold] += shift_origin(products, other.moments.origin, self.moments.origin)


def fit_from_moments(problem: Problem, keep_moments: bool, block: int, summary: FoldMoments) -> LocalOutput:
    """The local step. It empties the summary, whose memory the solver needs."""
    if summary.moments is None:
        return LocalOutput(None)
    total = summary.moments.pooled()
    covariates = total.subset(np.arange(problem.width))
    if summary.totals.rows >= 2 * problem.width:
        usable = Cholesky(normal_equations(covariates, problem.intercept).products).kept
    else:
        usable = _without_twins(covariates, problem.intercept)
    standardization = Standardization.of(total, problem.intercept, usable)
    solver = problem.solver(GramLoss(summary.moments, summary.moments.products[:, 0, 0], standardization))
    summary.moments = None
    columns = BlockColumns(covariates.mean, _is_constant(covariates))
    fit, pooled = tune_and_solve(problem, solver, summary.totals, columns)
    fit.moments = total if keep_moments else None
    pooled.sample = summary.sample
    return LocalOutput(fit, pooled)


def _is_constant(moments: Moments) -> np.ndarray:
    squares = np.diag(moments.products)[1:]
    return squares - moments.products[0, 1:] ** 2 / moments.weight <= COLLINEAR * squares


def _without_twins(moments: Moments, intercept: bool) -> np.ndarray:
    """Flag the usable columns. With few rows any is a mix of others, so only a multiple of one earlier column goes."""
    products = moments.about(moments.mean * intercept).products[1:, 1:]
    squares = np.where(_is_constant(moments), np.inf, np.diag(products))
    with np.errstate(invalid="ignore"):
        are_twins = products**2 > (1 - COLLINEAR) * np.outer(squares, squares)
    return np.append(intercept, ~np.tril(are_twins, -1).any(axis=1))


def fit_from_rows(problem: Problem, block: int, rows: Rows) -> LocalOutput:
    """The local step."""
    family = problem.family
    if family.is_linear and len(rows) >= problem.width and problem.gram_bytes <= FOLD_GRAM_BYTES:
        summary = InMemory(rows).scan(functools.partial(FoldMoments, family, problem.folds))
        return fit_from_moments(problem, False, block, summary)
    totals = Totals.of(family, rows)
    if not totals.rows:
        return LocalOutput(None)
    mean = rows.x.transposed_product(rows.prior_weights / totals.weight)
    if totals.interior_mean(family) != totals.mean:
        return LocalOutput(_fit_of_constant_response(family, totals, mean))

    if isinstance(problem.lam, str) and is_large(problem, len(rows)):
        passes = InMemory(rows)
        found = fit_tall(problem, passes, first_pass(passes, family, problem.intercept), is_rough=False)
        if found:
            return LocalOutput(*found)
    loss = row_loss(rows, family, problem.intercept, problem.folds.of(rows))
    intercept = totals.null_intercept(family) if problem.intercept and not family.is_linear else 0.0
    solver = problem.solver(loss, intercept)
    return LocalOutput(*tune_and_solve(problem, solver, totals, BlockColumns(mean, loss.constant)))


def _fit_of_constant_response(family: Family, totals: Totals, mean: np.ndarray) -> LocalFit:
    width = len(mean)
    return LocalFit(
        totals,
        LinearPredictor(mean, np.append(totals.null_intercept(family), np.zeros(width))),
        lam=np.nan,
        can_judge=np.zeros(width, bool),
        columns=BlockColumns(mean, constant=np.ones(width, bool)),
        gradient=np.zeros(width),
        trouble=Doubt(SmallSampleWarning, "its response is constant"),
    )
