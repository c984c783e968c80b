"""How many rows each 0/1 column has, and how many of them have a response that no finite predictor reaches."""

from __future__ import annotations

import numpy as np

from ..families.base import Family
from ..matrix.base import ColumnSummary
from ..matrix.split import keeping
from ..observations import Observations


class Outcomes:
    """``counts`` has a line for the rows with weight, and one for those at each edge. Its column 0 is of all rows.

    A column that is not 0/1 has NaN.
    """

    def __init__(self, family: Family, width: int) -> None:
        self._edges = [mean for mean in (0.0, 1.0) if np.isinf(family.eta(mean))]
        self.counts = np.zeros((1 + len(self._edges), 1 + width))

    def add(self, rows: Observations, summary: ColumnSummary) -> None:
        is_indicator = ((summary.low == 0) | (summary.low == 1)) & ((summary.high == 0) | (summary.high == 1))
        self.counts[:, 1:][:, ~is_indicator] = np.nan
        counted = ~np.isnan(self.counts[0, 1:])
        if not counted.any():
            return
        x = keeping(rows.x, counted)
        for counts, edge in zip(self.counts, [None, *self._edges]):
            if edge is None and rows.weight is None:
                counts += np.append(len(rows), summary.sums)
                continue
            flags = rows.prior_weights > 0 if edge is None else rows.y == edge
            ones = (flags if edge is None or rows.weight is None else flags & (rows.weight > 0)).astype(float)
            counts += np.append(ones.sum(), x.transposed_product(ones))

    def merge(self, other: Outcomes) -> None:
        self.counts += other.counts

    def rearrange(self, sources: np.ndarray) -> None:
        """Column j becomes what column ``sources[j]`` was, and all zeros where that is -1."""
        by_column = np.pad(self.counts[:, 1:], ((0, 0), (0, 1)))
        self.counts = np.column_stack([self.counts[:, 0], by_column[:, sources]])
