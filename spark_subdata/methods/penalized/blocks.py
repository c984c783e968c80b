"""Fitting every block: from moments where they are small enough, and else from rows."""

import functools
import math
from typing import Any, NamedTuple

from ...design.rows import Rows
from ...engine.blocks.blocking import Blocking, RandomBlocks, plan_blocks
from ...engine.blocks.run import LocalStep, fit_blocks, summarize_blocks
from ...engine.dataset import Dataset
from ...errors import SubdataError
from ...kernels.linear.moments import Moments
from ...kernels.solvers.warm_start import WarmStart
from ...results.fits.penalized import PathSummary
from ...thresholds import THRESHOLDS
from ..common.binding import NEWTON_SCANS, Model
from ..common.first_pass import FirstPass, WarmDataset
from ..common.likelihood import no_weight
from ..common.passes import OverDataset
from ..common.sample import SamplePlan
from .from_moments import FoldMoments, fit_from_moments
from .from_rows import fit_from_rows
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


def bind(model: Model, folds: Folds, blocks: int | str | None, audits: bool) -> Dataset:
    """Where one block may take all rows, the pass that finds the levels is also its first."""
    scans = 1 if model.family.is_linear else 1 + NEWTON_SCANS
    if blocks not in (None, 1) or model.by is not None:
        return model.bind(scans)
    if not model.family.is_linear:
        return model.bind_with(model.warm_start(), scans)
    if folds.count * Moments.nbytes(THRESHOLDS.open_scan_terms) > THRESHOLDS.lone_block_gram_bytes:
        return model.bind()
    start = functools.partial(FoldMoments.of_width, model.family, folds)
    return model.bind_with(FirstPass(start, folds.count, folds.seed if audits else None), scans)


def fit_locally(
    dataset: Dataset, problem: Problem, blocks: int | str | None, by: str | None, audits: bool, refits: bool
) -> LocalFits:
    """Blocks without weight are left out."""
    lone_block = RandomBlocks(1, problem.seed, automatic=blocks is None)
    first_pass, sample = (dataset.sums, dataset.sample) if isinstance(dataset, WarmDataset) else (None, None)
    if isinstance(first_pass, FoldMoments):
        fit, pooled = fit_from_moments(problem, True, 0, first_pass)
        return _checked(lone_block, {0: fit}, pooled)._replace(sample=sample)
    is_lone = blocks in (None, 1) and by is None
    if is_lone and not problem.family.is_linear and is_large(problem, dataset.row_count()):
        passes = OverDataset(dataset, matrices=problem.folds.count)
        first_pass = first_pass or passes.warm_start(problem.family, problem.intercept)
        found = fit_tall(problem, passes, first_pass, is_rough=refits)
        if found:
            return _checked(lone_block, {0: found[0]}, found[1])._replace(first_pass=first_pass)
    return _fit_in_blocks(dataset, problem, blocks, by, audits)._replace(first_pass=first_pass)


def _fit_in_blocks(
    dataset: Dataset, problem: Problem, blocks: int | str | None, by: str | None, audits: bool
) -> LocalFits:
    """One pass."""
    result_bytes = LocalFit.nbytes(problem.width)
    moments_fit = problem.family.is_linear and problem.gram_bytes <= THRESHOLDS.lone_block_gram_bytes
    if blocks is None and by is None and moments_fit:
        blocking: Blocking = RandomBlocks(1, problem.seed, automatic=True)
    else:
        blocking = plan_blocks(dataset, blocks, by, problem.seed, result_bytes)
    blocks_per_task = blocking.count or 1
    if moments_fit and (blocks_per_task == 1 or blocks_per_task * problem.gram_bytes <= THRESHOLDS.fold_gram_bytes):
        keep_moments = blocking.planned(dataset) * Moments.nbytes(problem.width) <= _KEPT_MOMENTS_BYTES
        plan = None
        if keep_moments and audits:
            plan = SamplePlan.of(dataset, problem.width, problem.seed).per_block(blocking.planned(dataset))
        sample_bytes = plan.nbytes if plan else 0
        local_step = functools.partial(fit_from_moments, problem, keep_moments)
        step = LocalStep(local_step, result_bytes, PathSummary.NBYTES + sample_bytes)
        start = functools.partial(FoldMoments, problem.family, problem.folds, plan)
        found = summarize_blocks(dataset, blocking, start, problem.gram_bytes + sample_bytes, step)
    else:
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
