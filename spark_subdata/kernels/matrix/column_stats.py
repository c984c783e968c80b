"""The means and ranges of a matrix that arrives in chunks."""

from __future__ import annotations

import numpy as np

from .base import ColumnSummary, Matrix


class ColumnStats:
    def __init__(self, width: int) -> None:
        self._rows = 0
        self._summary = ColumnSummary(np.zeros(width), np.full(width, np.inf), np.full(width, -np.inf))

    def add(self, x: Matrix) -> None:
        self.include(len(x), x.summarize_columns())

    def merge(self, other: ColumnStats) -> None:
        self.include(other._rows, other._summary)

    def rearrange(self, sources: np.ndarray) -> None:
        """Column j becomes what column ``sources[j]`` was, and all zeros where that is -1."""
        of_zeros = ColumnStats(1)._summary if self._rows == 0 else np.zeros((len(self._summary), 1))
        self._summary = ColumnSummary(*(np.append(old, new)[sources] for old, new in zip(self._summary, of_zeros)))

    def include(self, rows: int, more: ColumnSummary) -> None:
        self._rows += rows
        self._summary = ColumnSummary(
            sums=self._summary.sums + more.sums,
            low=np.minimum(self._summary.low, more.low),
            high=np.maximum(self._summary.high, more.high),
        )

    @property
    def mean(self) -> np.ndarray:
        return self._summary.sums / self._rows

    @property
    def range(self) -> np.ndarray:
        return self._summary.high - self._summary.low

    @property
    def ends_at_zero(self) -> np.ndarray:
        return (self._summary.low == 0) | (self._summary.high == 0)
