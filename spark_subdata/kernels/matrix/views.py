"""A matrix whose columns stay where they were read."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..jit import contiguous
from .base import ColumnSummary
from .dense import DenseMatrix, TiledMatrix, require_fit, summary_of
from .inspection import Reading, inspect_column

# NumPy loads a tile one column at a time, so its tiles are long.
_NUMPY_TILE_ROWS = 16_384
_NUMPY_TILE_BYTES = 32 << 20


class ColumnViews(TiledMatrix):
    """A matrix of separate arrays that are ``length`` long. Its rows are those ``selected``, or all.

    ``readings`` are those of the whole arrays, if they have been inspected.
    """

    def __init__(
        self,
        columns: Sequence[np.ndarray],
        length: int,
        selected: np.ndarray | None = None,
        readings: Sequence[Reading] | None = None,
    ) -> None:
        self._columns = [np.ascontiguousarray(column, np.float64) for column in columns]
        require_fit(all(column.shape == (length,) for column in self._columns))
        self._length = length
        self._selected = selected
        self._readings = readings

    @property
    def shape(self) -> tuple[int, int]:
        return self._length if self._selected is None else len(self._selected), len(self._columns)

    @property
    def nbytes(self) -> int:
        return 8 * self._length * self.width

    def _locate(self) -> tuple[list[int], int, np.ndarray | None]:
        return [column.ctypes.data for column in self._columns], self._length, self._selected

    def _tile_rows(self) -> int:
        if self._for_kernels:
            return super()._tile_rows()
        return max(super()._tile_rows(), min(_NUMPY_TILE_ROWS, _NUMPY_TILE_BYTES // (8 * (self.width + 2))))

    def load(self, out: np.ndarray, rows: slice, origin: np.ndarray) -> None:
        require_fit(len(out) == len(origin) == self.width and 0 <= rows.start <= len(self) - out.shape[1])
        if self._for_kernels:
            from .fused import load_tile

            load_tile(self._for_kernels, rows.start, contiguous(origin), out)
            return
        in_arrays = rows if self._selected is None else self._selected[rows]
        for line, column, centre in zip(out, self._columns, origin.tolist()):
            np.subtract(column[in_arrays], centre, out=line)

    def take(self, rows: np.ndarray) -> DenseMatrix:
        in_arrays = rows if self._selected is None else self._selected[rows]
        require_fit(not len(rows) or 0 <= in_arrays.min() <= in_arrays.max() < self._length)
        taken = ColumnViews(self._columns, self._length, in_arrays)
        return DenseMatrix(taken.to_array())

    def between(self, start: int, stop: int) -> ColumnViews:
        if self._selected is not None:
            return ColumnViews(self._columns, self._length, self._selected[start:stop])
        return ColumnViews([column[start:stop] for column in self._columns], stop - start)

    def take_columns(self, columns: np.ndarray) -> ColumnViews:
        readings = self._readings and [self._readings[j] for j in columns]
        return ColumnViews([self._columns[j] for j in columns], self._length, self._selected, readings)

    def summarize_columns(self) -> ColumnSummary:
        if self._selected is None:
            return summary_of(self._readings or list(map(inspect_column, self._columns)))
        return DenseMatrix(self.to_array()).summarize_columns()

    def to_array(self) -> np.ndarray:
        lines = np.empty((self.width, len(self)))
        self.load(lines, slice(0, len(self)), np.zeros(self.width))
        return lines.T

    def __reduce__(self) -> tuple:
        return DenseMatrix, (self.to_array(),)
