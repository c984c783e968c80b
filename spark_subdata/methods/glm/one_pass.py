"""One fit per block, combined as (sum of W_k)^-1 (sum of W_k b_k), where W_k is its information or its size."""

import functools
import math
from dataclasses import replace

import numpy as np

from ...design.encoding.centring import uncentring
from ...design.encoding.rows import Rows
from ...design.encoding.terms import Design
from ...doubts import BiasWarning, Doubt
from ...engine.blocks.blocking import plan_blocks
from ...engine.blocks.run import LocalStep, fit_blocks
from ...engine.blocks.tasks import LocalOutput
from ...engine.reservoir import SamplePlan
from ...errors import SubdataError
from ...estimation.aliases import Aliases
from ...estimation.checks import convergence_doubts, first_few, recorded
from ...estimation.covariance import CovarianceType, Estimator
from ...estimation.likelihood import LikelihoodFit, fit_rows, no_weight
from ...estimation.model import Model, check_dense_width
from ...estimation.newton import Optimum
from ...estimation.plan import record_plan
from ...kernels.families.base import Family
from ...kernels.linear.cholesky import Cholesky, kept_by_priority
from ...kernels.linear.moments import Moments, sum_moments
from ...kernels.linear.predictor import LinearPredictor
from ...results.estimates import Estimates
from .outcome import GlmOutcome


def combine_blocks(
    model: Model, blocks: int | str | None, cov_type: CovarianceType, by_information: bool, seed: int
) -> GlmOutcome:
    """Fit every block in one pass, and combine the fits."""
    dataset = model.dataset().freeze()
    design, family = dataset.design, model.family
    check_dense_width(design.width)
    matrices = 1 + cov_type.is_sandwich + (not family.is_canonical)
    fit_bytes = matrices * Moments.nbytes(design.width)
    blocking = plan_blocks(dataset, blocks, model.by, seed, fit_bytes)
    plan = None if cov_type.is_sandwich else SamplePlan.of(dataset, design.width, seed)
    local_fit = functools.partial(_fit_block, family, design.intercept, cov_type, plan)
    results = fit_blocks(dataset, blocking, LocalStep(local_fit, fit_bytes, plan.nbytes if plan else 0))
    fits: dict[int, LikelihoodFit] = {block: fit for block, fit in results.by_block.items() if fit}
    if not fits:
        raise no_weight()
    record_plan("Each block is fitted alone, and the fits are combined, as combine= asks.")
    estimator = _pooled_estimator(list(fits.values()), family, cov_type)
    estimates = _weighted_mean(list(fits.values()), estimator, design, by_information)

    doubts = []
    for block, fit in fits.items():
        doubts += convergence_doubts(
            fit.optimum.ending, design.coefficient_names(), f" in {blocking.label(dataset, block)}"
        )
    bias = _bias_doubts(family, len(fits), estimator.observations, len(estimates.covered))
    return GlmOutcome(
        dataset=dataset,
        family=model.family,
        estimates=estimates,
        estimator=estimator,
        converged=not doubts,
        high_leverage_rows=sum(fit.high_leverage_rows for fit in fits.values()),
        sample=results.pooled and results.pooled.selected(),
        weight=sum(fit.totals.weight for fit in fits.values()),
        under_model=None if cov_type.is_sandwich else estimates,
        blocks=blocking.describe(len(results.by_block)),
        doubts=recorded("Convergence and separation in each block", first_few(doubts))
        + recorded("The blocks' bias", bias),
    )


def _fit_block(
    family: Family, intercept: bool, cov_type: CovarianceType, plan: SamplePlan | None, block: int, rows: Rows
) -> LocalOutput:
    sample = plan.start() if plan else None
    if sample:
        sample.add(rows)
    return LocalOutput(fit_rows(rows, family, intercept, cov_type), sample)


def _pooled_estimator(fits: list[LikelihoodFit], family: Family, cov_type: CovarianceType) -> Estimator:
    residual_df = sum(fit.residual_df for fit in fits)
    if residual_df <= 0:
        raise SubdataError("No block has more rows than coefficients. Use fewer blocks, or combine='exact'.")
    rows = sum(fit.totals.rows for fit in fits)
    pearson = sum(fit.optimum.sums.pearson for fit in fits)
    return Estimator(cov_type, family.has_free_scale, rows, residual_df, pearson)


def _information(fit: LikelihoodFit) -> Moments:
    return Moments(fit.optimum.origin, fit.optimum.sums.expected)


def _weighted_mean(fits: list[LikelihoodFit], estimator: Estimator, design: Design, by_information: bool) -> Estimates:
    intercept = design.intercept
    pooled = sum_moments(map(_information, fits))
    origin = pooled.mean if intercept else pooled.origin
    information = pooled.about(origin).products
    allowed = kept_by_priority(information, design.priority) & np.append(intercept, np.ones(len(origin), bool))
    kept = Cholesky(information, among=allowed).kept
    aliases = Aliases(information, kept, origin)

    total_weight = np.zeros(information.shape)
    weighted_sum = np.zeros(len(kept))
    variance_of_sum = np.zeros(information.shape)
    for fit in fits:
        optimum = fit.optimum
        to_origin = np.eye(len(kept))
        to_origin[0, 1:] = origin - optimum.predictor.origin
        if by_information:
            weight = _information(fit).about(origin).products
        else:
            weight = fit.totals.weight * _estimable(optimum, to_origin, np.diag(information))
        total_weight += weight
        weighted_sum += weight @ to_origin @ optimum.predictor.coef
        bread = estimator.information(optimum.sums, optimum.kept).inverse()
        own = estimator.covariance(bread, fit.meat.products if fit.meat else None)
        variance_of_sum += weight @ to_origin @ own @ to_origin.T @ weight

    cholesky = Cholesky(total_weight, among=kept)
    predictor = LinearPredictor(origin, cholesky.solve(weighted_sum))
    # Each block's covariance has had the correction already, and these weights are no model's information.
    uncorrected = replace(estimator, kind=CovarianceType.HC0, pearson=math.nan)
    basis = aliases.plain_basis(uncentring(design))
    return aliases.attached_to(uncorrected.estimates(predictor, cholesky, variance_of_sum, basis=basis))


def _estimable(optimum: Optimum, to_origin: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Equal weight on whatever the block can estimate, and none on the rest.

    A block that lacks a level says nothing of it, and one that lacks the reference level knows only
    differences. With nothing lacking this is a constant diagonal, and the combination a plain mean.
    """
    metric = np.diag(np.where(squares > 0, squares, 1.0))
    lacking = np.flatnonzero(~optimum.kept[1:]) + 1
    if not len(lacking):
        return metric
    information = optimum.sums.expected
    aliases = Cholesky(information, among=optimum.kept).solve(information[:, lacking])
    unseen = metric @ to_origin @ (np.eye(len(metric))[:, lacking] - aliases)
    return metric - unseen @ Cholesky(unseen.T @ (unseen / np.diag(metric)[:, None])).solve(unseen.T)


def _bias_doubts(family: Family, blocks: int, rows: int, coefficients: int) -> list[Doubt]:
    """A local fit is biased by about p / n_k, which averaging does not shrink."""
    if family.is_linear or blocks == 1 or blocks * coefficients <= math.sqrt(rows):
        return []
    return [
        Doubt(
            BiasWarning,
            f"{blocks:,} blocks are many for {rows:,} rows and {coefficients:,} coefficients: the local fits' "
            "bias may exceed the standard errors. Use fewer blocks, or combine='exact'.",
        )
    ]
