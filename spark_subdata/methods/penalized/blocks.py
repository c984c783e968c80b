"""Fitting every block: from moments where they are small enough, and else from rows."""

import functools
import math
from typing import NamedTuple

from ...design.rows import Rows
from ...engine.blocks.blocking import Blocking, RandomBlocks, plan_blocks
from ...engine.blocks.run import LocalStep, fit_blocks, summarize_blocks
from ...engine.dataset import Dataset
from ...errors import SubdataError
from ...kernels.linear.moments import Moments
from ...results.fits.penalized import PathSummary
from ...thresholds import THRESHOLDS
from ..common.likelihood import no_weight
from ..common.sample import SamplePlan
from .from_moments import FoldMoments, fit_from_moments
from .from_rows import fit_from_rows
from .local_fit import LocalFit, Problem

# The blocks' moments spare the refit its pass, if the driver can hold them all.
_KEPT_MOMENTS_BYTES = 256 << 20


class LocalFits(NamedTuple):
    blocking: Blocking
    by_block: dict[int, LocalFit]
    largest_path: PathSummary | None
    # For the audit of a refit that takes no pass of its own.
    sample: Rows | None


def fit_locally(
    dataset: Dataset, problem: Problem, blocks: int | str | None, by: str | None, audits: bool
) -> LocalFits:
    """One pass. Blocks without weight are left out."""
    moments_fit = problem.family.is_linear and problem.gram_bytes <= THRESHOLDS.lone_block_gram_bytes
    if blocks is None and by is None and moments_fit:
        blocking: Blocking = RandomBlocks(1, problem.seed, automatic=True)
    else:
        blocking = plan_blocks(dataset, blocks, by, problem.seed)
    blocks_per_task = blocking.count or 1
    result_bytes = LocalFit.nbytes(problem.width)
    if moments_fit and (blocks_per_task == 1 or blocks_per_task * problem.gram_bytes <= THRESHOLDS.fold_gram_bytes):
        keep_moments = blocking.planned(dataset) * Moments.nbytes(problem.width) <= _KEPT_MOMENTS_BYTES
        plan = None
        if keep_moments and audits:
            plan = SamplePlan.of(dataset, problem.width, problem.seed).per_block(blocking.planned(dataset))
        sample_bytes = plan.nbytes if plan else 0
        local_step = functools.partial(fit_from_moments, problem, keep_moments)
        step = LocalStep(local_step, result_bytes, PathSummary.NBYTES + sample_bytes)
        start = functools.partial(FoldMoments, problem, plan)
        found = summarize_blocks(dataset, blocking, start, problem.gram_bytes + sample_bytes, step)
    else:
        step = LocalStep(functools.partial(fit_from_rows, problem), result_bytes, PathSummary.NBYTES)
        found = fit_blocks(dataset, blocking, step)

    fits = {block: fit for block, fit in found.by_block.items() if fit}
    if not fits:
        raise no_weight()
    if all(math.isnan(fit.lam) for fit in fits.values()):
        raise SubdataError("The response is constant within every block. Check it, or split the rows at random.")
    pooled = found.pooled
    return LocalFits(blocking, fits, pooled.path, pooled.sample and pooled.sample.selected())
