"""Fitting every block: from moments where they are small enough, and else from rows."""

import functools
import math
from typing import NamedTuple

from ...engine.blocks.blocking import Blocking, RandomBlocks, plan_blocks
from ...engine.blocks.run import LocalStep, fit_blocks, summarize_blocks
from ...engine.dataset import Dataset
from ...errors import SubdataError
from ...kernels.linear.moments import Moments
from ...results.fits.penalized import PathSummary
from ...thresholds import THRESHOLDS
from ..common.likelihood import no_weight
from .from_moments import FoldMoments, fit_from_moments
from .from_rows import fit_from_rows
from .local_fit import LocalFit, Problem

# The blocks' moments spare the refit its pass, if the driver can hold them all.
_KEPT_MOMENTS_BYTES = 256 << 20


class LocalFits(NamedTuple):
    blocking: Blocking
    by_block: dict[int, LocalFit]
    largest_path: PathSummary | None


def fit_locally(dataset: Dataset, problem: Problem, blocks: int | str | None, by: str | None) -> LocalFits:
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
        step = LocalStep(functools.partial(fit_from_moments, problem, keep_moments), result_bytes, PathSummary.NBYTES)
        found = summarize_blocks(dataset, blocking, functools.partial(FoldMoments, problem), problem.gram_bytes, step)
    else:
        step = LocalStep(functools.partial(fit_from_rows, problem), result_bytes, PathSummary.NBYTES)
        found = fit_blocks(dataset, blocking, step)

    fits = {block: fit for block, fit in found.by_block.items() if fit}
    if not fits:
        raise no_weight()
    if all(math.isnan(fit.lam) for fit in fits.values()):
        raise SubdataError("The response is constant within every block. Check it, or split the rows at random.")
    return LocalFits(blocking, fits, found.pooled.path)
