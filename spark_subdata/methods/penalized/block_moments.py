"""Each block's S_k (equation 5) on some columns, with its working response, at its own fit."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...design.encoding.rows import Chunk, Rows
from ...engine.blocks.blocking import Blocking
from ...engine.dataset import Dataset
from ...engine.progress import purpose
from ...engine.reservoir import SamplePlan
from ...errors import INPUT_CHANGED, SubdataError
from ...kernels.families.base import Family
from ...kernels.likelihood.observations import Expansion
from ...kernels.linear.moments import Moments, sum_moments
from ...kernels.linear.predictor import LinearPredictor
from .blocks import LocalFits
from .local_fit import Problem


class BlockMoments(NamedTuple):
    """The moments of ``columns`` and the response in some blocks, and any uniform sample of all rows."""

    columns: np.ndarray
    by_block: dict[int, Moments]
    sample: Rows | None

    def pooled(self) -> BlockMoments:
        """Pool the moments, as if all rows were one block."""
        return self._replace(by_block={0: sum_moments(self.by_block.values())})

    def narrowed(self, columns: np.ndarray) -> BlockMoments:
        """The moments of only these columns, in this order."""
        order = np.argsort(self.columns)
        places = order[np.searchsorted(self.columns, columns, sorter=order)]
        with_response = np.append(places, len(self.columns))
        by_block = {block: moments.subset(with_response) for block, moments in self.by_block.items()}
        return BlockMoments(columns, by_block, self.sample and self.sample.narrowed(places))


class _BlockMomentsScan:
    """Blocks that have no predictor here are only counted."""

    def __init__(
        self,
        blocking: Blocking,
        family: Family,
        predictors: dict[int, LinearPredictor],
        columns: np.ndarray,
        plan: SamplePlan | None,
    ) -> None:
        self.sample = plan.start() if plan else None
        self._blocking = blocking
        self._family = family
        self._predictors = predictors
        self._columns = columns
        self.moments: dict[int, Moments] = {}
        self.rows: Counter[int] = Counter()  # Those with weight.

    def add(self, chunk: Chunk) -> None:
        if self.sample:
            self.sample.add(chunk.rows.narrowed(self._columns))
        for block, rows in chunk.rows.split(self._blocking.assign(chunk)):
            if not rows.has_weight:
                continue
            self.rows[block] += int(np.count_nonzero(rows.prior_weights))
            if block in self._predictors:
                eta = rows.eta(self._predictors[block])
                expansion = Expansion.at(rows, eta, self._family.derivatives(rows.y, eta))
                self._include(block, Moments.of(rows.x.take_columns(self._columns), *expansion))

    def merge(self, other: _BlockMomentsScan) -> None:
        self.rows.update(other.rows)
        if self.sample and other.sample:
            self.sample.merge(other.sample)
        for block, moments in other.moments.items():
            self._include(block, moments)

    def _include(self, block: int, more: Moments) -> None:
        self.moments[block] = self.moments[block] + more if block in self.moments else more


def kept_block_moments(local: LocalFits, width: int) -> BlockMoments | None:
    """The moments that Gaussian blocks sent back, if they did."""
    by_block = {block: fit.moments for block, fit in local.by_block.items() if fit.moments}
    return BlockMoments(np.arange(width), by_block, local.sample) if by_block else None


@purpose("compare the blocks on the selected terms")
def scan_block_moments(
    dataset: Dataset,
    problem: Problem,
    local: LocalFits,
    columns: np.ndarray,
    blocks: Sequence[int],
    audits: bool = False,
) -> BlockMoments:
    """Sum these blocks' moments by one more pass."""
    predictors = {block: local.by_block[block].predictor for block in blocks}
    plan = SamplePlan.of(dataset, len(columns), problem.seed) if audits else None
    start = functools.partial(_BlockMomentsScan, local.blocking, problem.family, predictors, columns, plan)
    scan = dataset.scan(start, len(blocks) * Moments.nbytes(len(columns)))
    # The tally shows the same rows, but a DataFrame may have dealt them into other partitions.
    # That does random blocks no harm, as long as each has a fit.
    fitted_rows = {block: fit.totals.rows for block, fit in local.by_block.items()}
    is_same = scan.rows.keys() <= fitted_rows.keys() if local.blocking.is_random else scan.rows == fitted_rows
    if not is_same:
        raise SubdataError(INPUT_CHANGED)
    return BlockMoments(columns, scan.moments, scan.sample.selected() if scan.sample else None)
