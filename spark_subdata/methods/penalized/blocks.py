"""Fitting every block: from moments where they are small enough, and else from rows."""

import functools
import math
from typing import Any, NamedTuple

from ...design.encoding.rows import Rows
from ...engine.blocks.blocking import Blocking, RandomBlocks, plan_blocks
from ...engine.blocks.run import LocalStep, fit_blocks, summarize_blocks
from ...engine.dataset import Dataset
from ...engine.reservoir import SamplePlan
from ...errors import SubdataError
from ...estimation.likelihood import first_pass, no_weight
from ...estimation.model import Model
from ...estimation.passes import OverDataset
from ...estimation.plan import (
    FOLD_GRAM_BYTES,
    LONE_BLOCK_GRAM_BYTES,
    NEWTON_SCANS,
    OPEN_SCAN_TERMS,
    plan_first_pass,
    record_declined,
    record_plan,
)
from ...estimation.warm_start import WarmStart
from ...kernels.linear.moments import Moments
from ...results.fits.penalized import PathSummary
from .block_fit import FoldMoments, fit_from_moments, fit_from_rows
from .local_fit import Folds, LocalFit, Problem
from .tall import fit_tall, is_large

# The blocks' moments spare the refit its pass, if the driver can hold them all.
_KEPT_MOMENTS_BYTES = 256 << 20


class LocalFits(NamedTuple):
    blocking: Blocking
    by_block: dict[int, LocalFit]
    largest_path: PathSummary | None
    # For the audit of a refit that takes no pass of its own.
    sample: Rows | None
    # Of all rows, which spares a refit its own first pass.
    first_pass: WarmStart | None = None


def bind(model: Model, folds: Folds, blocks: int | str | None, audits: bool) -> OverDataset:
    """Freeze the table. Where one block may take all rows, the pass that finds the levels is also its first."""
    is_linear = model.family.is_linear
    dataset = model.dataset().expecting(1 if is_linear else 1 + NEWTON_SCANS)
    is_too_wide = is_linear and folds.count * Moments.nbytes(OPEN_SCAN_TERMS) > LONE_BLOCK_GRAM_BYTES
    if blocks not in (None, 1) or model.by is not None or is_too_wide:
        return OverDataset(dataset.freeze())
    if not is_linear:
        return plan_first_pass(dataset, model)
    start = functools.partial(FoldMoments.of_width, model.family, folds)
    return plan_first_pass(dataset, model, start, folds.count, folds.seed if audits else None)


def fit_locally(
    passes: OverDataset, problem: Problem, blocks: int | str | None, by: str | None, audits: bool, refits: bool
) -> LocalFits:
    """Fit every block that has weight."""
    dataset, first = passes.dataset, passes.first
    lone_block = RandomBlocks(1, problem.seed, automatic=blocks is None)
    if isinstance(first, FoldMoments):
        record_plan("All rows are one block, whose path is found from each fold's Gram matrix.")
        fit, pooled = fit_from_moments(problem, True, 0, first)
        return _checked(lone_block, {0: fit}, pooled)._replace(sample=passes.sample)
    is_lone = blocks in (None, 1) and by is None
    if is_lone and not problem.family.is_linear and is_large(problem, dataset.row_count()):
        passes.matrices = problem.folds.count
        first = first_pass(passes, problem.family, problem.intercept)
        found = fit_tall(problem, passes, first, is_rough=refits)
        if found:
            record_plan("All rows are one block, whose path is found from a few passes' quadratic expansions.")
            return _checked(lone_block, {0: found[0]}, found[1])._replace(first_pass=first)
        record_declined("One block, from sums", "the events are too few for the terms, or are separated.")
    return _fit_in_blocks(dataset, problem, blocks, by, audits)._replace(first_pass=first)


def _fit_in_blocks(
    dataset: Dataset, problem: Problem, blocks: int | str | None, by: str | None, audits: bool
) -> LocalFits:
    """Fit each block, in one pass."""
    result_bytes = LocalFit.nbytes(problem.width)
    moments_fit = problem.family.is_linear and problem.gram_bytes <= LONE_BLOCK_GRAM_BYTES
    if blocks is None and by is None and moments_fit:
        blocking: Blocking = RandomBlocks(1, problem.seed, automatic=True)
    else:
        blocking = plan_blocks(dataset, blocks, by, problem.seed, result_bytes)
    blocks_per_task = blocking.count or 1
    if moments_fit and (blocks_per_task == 1 or blocks_per_task * problem.gram_bytes <= FOLD_GRAM_BYTES):
        keep_moments = blocking.planned(dataset) * Moments.nbytes(problem.width) <= _KEPT_MOMENTS_BYTES
        plan = None
        if keep_moments and audits:
            plan = SamplePlan.of(dataset, problem.width, problem.seed).per_block(blocking.planned(dataset))
        sample_bytes = plan.nbytes if plan else 0
        local_step = functools.partial(fit_from_moments, problem, keep_moments)
        step = LocalStep(local_step, result_bytes, PathSummary.NBYTES + sample_bytes)
        start = functools.partial(FoldMoments, problem.family, problem.folds, plan)
        record_plan("Each block's path is found from its folds' Gram matrices.")
        found = summarize_blocks(dataset, blocking, start, problem.gram_bytes + sample_bytes, step)
    else:
        record_plan("Each block's path is found from its rows, in a task of its own.")
        if problem.family.is_linear:
            record_declined("Blocks from Gram matrices", "theirs are too large. Use fewer blocks or folds.")
        step = LocalStep(functools.partial(fit_from_rows, problem), result_bytes, PathSummary.NBYTES)
        found = fit_blocks(dataset, blocking, step)
    return _checked(blocking, found.by_block, found.pooled)


def _checked(blocking: Blocking, by_block: dict[int, Any], pooled: Any) -> LocalFits:
    fits = {block: fit for block, fit in by_block.items() if fit}
    if not fits:
        raise no_weight()
    if all(math.isnan(fit.lam) for fit in fits.values()):
        raise SubdataError("The response is constant within every block. Check it, or split the rows at random.")
    return LocalFits(blocking, fits, pooled.path, pooled.sample and pooled.sample.selected())
