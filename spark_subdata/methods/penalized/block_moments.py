"""Each block's S_k (equation 5) on some columns, with its working response, at its own fit."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ...design.rows import Chunk
from ...engine.blocks.blocking import Blocking
from ...engine.dataset import Dataset
from ...errors import INPUT_CHANGED, SubdataError
from ...kernels.families.base import Family
from ...kernels.likelihood import Expansion
from ...kernels.linear.moments import Moments
from ...kernels.linear.predictor import LinearPredictor
from .blocks import LocalFits


class _BlockMomentsScan:
    """Blocks that have no predictor here are only counted."""

    def __init__(
        self, blocking: Blocking, family: Family, predictors: dict[int, LinearPredictor], columns: np.ndarray
    ) -> None:
        self._blocking = blocking
        self._family = family
        self._predictors = predictors
        self._columns = columns
        self.moments: dict[int, Moments] = {}
        self.rows: Counter[int] = Counter()  # Those with weight.

    def add(self, chunk: Chunk) -> None:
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
        for block, moments in other.moments.items():
            self._include(block, moments)

    def _include(self, block: int, more: Moments) -> None:
        self.moments[block] = self.moments[block] + more if block in self.moments else more


def kept_block_moments(local: LocalFits, columns: np.ndarray) -> dict[int, Moments]:
    """From the moments that Gaussian blocks sent back. Empty if they sent none."""
    return {
        block: fit.moments.subset(np.append(columns, len(fit.chosen)))
        for block, fit in local.by_block.items()
        if fit.moments
    }


def scan_block_moments(
    dataset: Dataset, local: LocalFits, family: Family, columns: np.ndarray, blocks: Sequence[int]
) -> dict[int, Moments]:
    """By one more pass, for these blocks."""
    predictors = {block: local.by_block[block].predictor for block in blocks}
    start = functools.partial(_BlockMomentsScan, local.blocking, family, predictors, columns)
    scan = dataset.scan(start, len(blocks) * Moments.nbytes(len(columns)))
    # The tally shows the same rows, but a DataFrame may have dealt them into other partitions.
    # That does random blocks no harm, as long as each has a fit.
    fitted_rows = {block: fit.totals.rows for block, fit in local.by_block.items()}
    is_same = scan.rows.keys() <= fitted_rows.keys() if local.blocking.is_random else scan.rows == fitted_rows
    if not is_same:
        raise SubdataError(INPUT_CHANGED)
    return scan.moments
