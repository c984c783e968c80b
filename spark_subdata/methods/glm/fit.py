"""Generalised linear models on all rows: exact, or combined from local fits in one pass."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from ...design.encoder import Rows
from ...engine.blocks.blocking import Blocking, plan_blocks
from ...engine.blocks.run import Step, fit_blocks
from ...engine.dataset import Dataset
from ...engine.progress import reported
from ...errors import SubdataError, check_choice, check_integer
from ...kernels.families.base import Family
from ...kernels.linear.least_squares import Cholesky, restricted
from ...kernels.linear.moments import Moments
from ...results.estimates import Estimates
from ...results.fits.glm import GlmFit
from ..common.doubts import check_moment_size, collinear_doubts, first_few, run_facts
from ..common.likelihood import (
    Likelihood,
    bind_model,
    convergence_doubts,
    covariance,
    estimates_of,
    fit_dataset,
    fit_rows,
    require_weight,
    scale_of,
)


@reported
def glm(
    data: Any,
    formula: str,
    *,
    family: str = "gaussian",
    link: str | None = None,
    weights: str | None = None,
    offset: str | None = None,
    cov: str = "model",
    combine: str = "exact",
    blocks: int | str | None = None,
    by: str | None = None,
    power: float | None = None,
    dispersion: float | None = None,
    seed: int = 0,
    missing: str = "drop",
) -> GlmFit:
    """Fit a generalised linear model by maximum likelihood.

    Args:
        family: "gaussian", "binomial", "poisson", "gamma", "tweedie" (variance mean^``power``, by
            default 1.5) or "negative_binomial" (variance mean + ``dispersion`` * mean^2).
        link: By default as in R: identity, logit, log, inverse, log and log, in that order.
        weights: A column of precision weights; for a binomial share, its number of trials.
        offset: A column or expression, such as ``"log(exposure)"``, added to the linear predictor.
        cov: "model", or the sandwich "hc0" or "hc1".
        combine: "exact" takes Newton passes to the full-data maximum. "average" (by block size) and
            "weighted" (by information) combine one fit per block, in one pass.
        blocks, by: For "average" and "weighted": a number of random blocks, "stored", or a column.
        missing: "drop" or "raise", for rows with a null or NaN in a used column.
    """
    chosen = Family.of(family, link, power, dispersion)
    check_choice("cov", cov, ("model", "hc0", "hc1"))
    check_choice("combine", combine, ("exact", "average", "weighted"))
    check_integer("seed", seed, 0)
    dataset = bind_model(data, formula, chosen, weights, offset, blocks, by, missing)
    design = dataset.design
    check_moment_size(len(design.names))
    measures: dict[str, Any] = dict.fromkeys(("deviance", "null_deviance", "log_likelihood"), math.nan)
    if combine == "exact":  # Which is the same fit however the rows are split.
        fit = fit_dataset(dataset, chosen, robust=cov != "model")
        optimum, totals = fit.optimum, fit.totals
        estimates, doubts = estimates_of(fit, chosen, cov), convergence_doubts(optimum, design.names)
        measures = {
            "deviance": optimum.deviance,
            "null_deviance": fit.null_deviance,
            "log_likelihood": chosen.log_likelihood(
                optimum.deviance, totals.likelihood_constant, totals.rows, totals.weight
            ),
            "scale": scale_of(chosen, optimum.sums.pearson, fit.residual_df),
            "converged": optimum.converged,
            "blocks": None,
        }
    else:
        blocking = plan_blocks(dataset, blocks, by, seed)
        estimates, doubts, more = _combine_blocks(dataset, blocking, chosen, combine, cov)
        measures |= more
    doubts = collinear_doubts(design, ~np.isnan(estimates.coef)) + doubts
    return GlmFit(
        title="Generalised linear model",
        formula=formula,
        estimates=estimates,
        family=chosen,
        cov_type=cov,
        combine=combine,
        **measures,
        **run_facts(dataset, doubts),
    )


def _local_fit(family: Family, intercept: bool, robust: bool, block: int, rows: Rows) -> tuple[Likelihood | None, None]:
    return fit_rows(rows, family, intercept, robust), None


def _combine_blocks(
    dataset: Dataset, blocking: Blocking, family: Family, combine: str, cov: str
) -> tuple[Estimates, list[str], dict[str, Any]]:
    """The estimate (sum of W_k)^-1 (sum of W_k b_k), where W_k is a block's information or its size."""
    design, robust = dataset.design, cov != "model"
    nbytes = 8 * (1 + robust + (not family.is_canonical)) * (len(design.names) + 2) ** 2
    step = Step(functools.partial(_local_fit, family, design.intercept, robust), nbytes)
    found, _ = fit_blocks(dataset, blocking, step)
    fits: dict[int, Likelihood] = require_weight({block: fit for block, fit in found.items() if fit})
    residual_df = sum(fit.residual_df for fit in fits.values())
    if residual_df <= 0:
        raise SubdataError("No block has more rows than coefficients. Use fewer blocks, or combine='exact'.")
    scale = scale_of(family, sum(fit.optimum.sums.pearson for fit in fits.values()), residual_df)

    first, *others = (Moments(fit.optimum.line.origin, fit.optimum.sums.expected) for fit in fits.values())
    pooled = sum(others, first)
    origin = pooled.mean if design.intercept else pooled.origin
    information = pooled.about(origin).products
    kept = restricted(information, np.append(design.intercept, np.ones(len(origin), bool))).kept
    total, target, spread = (np.zeros(shape) for shape in (information.shape, len(kept), information.shape))
    for fit in fits.values():
        optimum = fit.optimum
        to_common = np.eye(len(kept))
        to_common[0, 1:] = origin - optimum.line.origin
        weight = Moments(optimum.line.origin, optimum.sums.expected).about(origin).products
        if combine == "average":
            weight = fit.totals.weight * _estimable(fit, to_common, np.diag(information))
        total += weight
        target += weight @ to_common @ optimum.line.coef
        spread += weight @ to_common @ covariance(optimum, scale) @ to_common.T @ weight
    factor = restricted(total, kept)
    bread, rows = factor.inverse(), sum(fit.totals.rows for fit in fits.values())
    matrix = bread @ spread @ bread * (rows / residual_df if cov == "hc1" else 1.0)
    estimates = Estimates.of(
        origin, factor.solve(target), matrix, factor.kept, residual_df if family.has_free_scale else None
    )

    doubts = first_few([
        doubt
        for block, fit in fits.items()
        for doubt in convergence_doubts(fit.optimum, design.names, f" in {blocking.label(dataset, block)}")
    ])  # fmt: skip
    measures = {"scale": scale, "converged": not doubts, "blocks": blocking.describe(len(found))}
    # A local fit is biased by about p / n_k, which averaging does not shrink.
    if not family.is_linear and len(fits) * factor.rank > math.sqrt(rows) and len(fits) > 1:
        doubts.append(
            f"{len(fits):,} blocks are many for {rows:,} rows and {factor.rank:,} coefficients: the local fits' "
            "bias may exceed the standard errors. Use fewer blocks, or combine='exact'."
        )
    return estimates, doubts, measures


def _estimable(fit: Likelihood, to_common: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Equal weight on whatever the block can estimate, and none on the rest.

    A block that lacks a level says nothing of it, and one that lacks the reference level knows only
    differences. With nothing lacking this is a constant diagonal, and the combination a plain mean.
    """
    optimum, metric = fit.optimum, np.diag(np.where(squares > 0, squares, 1.0))
    lacking = np.flatnonzero(~optimum.kept[1:]) + 1
    factor = restricted(optimum.sums.expected, optimum.kept)
    blind = metric @ to_common @ (np.eye(len(metric))[:, lacking] - factor.solve(optimum.sums.expected[:, lacking]))
    if not len(lacking):
        return metric
    return metric - blind @ Cholesky(blind.T @ (blind / np.diag(metric)[:, None])).solve(blind.T)
