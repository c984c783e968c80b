"""A matrix of plain numbers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Self

import numpy as np

from ..jit import contiguous, kernel
from .base import ColumnSummary, Matrix
from .inspection import Reading, from_ordered, inspect_column

# A Gram matrix is summed tile by tile, each of about the cache's size.
_TILE_BYTES = 1 << 20
_MIN_TILE_ROWS = 1024


class DenseMatrix(Matrix):
    """``values`` is best in column order. ``readings`` has those of any columns that were inspected already."""

    def __init__(self, values: np.ndarray, readings: Mapping[int, Reading] | None = None) -> None:
        self._values = values
        self._readings = readings or {}

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self._values.shape
        return rows, columns

    @property
    def nbytes(self) -> int:
        return self._values.nbytes

    def product(self, slopes: np.ndarray, origin: np.ndarray, intercept: float) -> np.ndarray:
        return _centred_product(contiguous(self._values.T), contiguous(origin), contiguous(slopes), float(intercept))

    def absolute_product(self, slopes: np.ndarray, origin: np.ndarray) -> np.ndarray:
        return _absolute_product(contiguous(self._values.T), contiguous(origin), contiguous(slopes))

    def squared_norms(self, transform: np.ndarray, origin: np.ndarray) -> np.ndarray:
        transformed = (self._values - origin) @ transform[1:] + transform[0]
        return np.einsum("ij,ij->i", transformed, transformed)

    def transposed_product(self, vector: np.ndarray) -> np.ndarray:
        return vector @ self._values

    def gram(self, weight: np.ndarray | None, origin: np.ndarray, y: np.ndarray | None = None) -> np.ndarray:
        # Rows are scaled by the root of their weight, so each sign is summed apart.
        if weight is not None and len(weight) and weight.min() < 0:
            return self.gram(np.maximum(weight, 0), origin, y) - self.gram(np.maximum(-weight, 0), origin, y)
        n = len(self)
        size = len(origin) + 1
        columns = contiguous(self._values.T)
        tile_rows = max(_MIN_TILE_ROWS, _TILE_BYTES // (8 * size))
        buffer = np.empty(size * min(tile_rows, n))
        products = np.zeros((size, size))
        for first in range(0, n, tile_rows):
            rows = slice(first, min(first + tile_rows, n))
            tile = buffer[: size * (rows.stop - first)].reshape(size, -1)
            tile[0] = 1.0 if weight is None else np.sqrt(weight[rows])
            _scale_deviations(columns, origin, first, tile)
            if y is not None:
                tile[-1] = (y[rows] - origin[-1]) * tile[0]
            products += tile @ tile.T
        return products

    def take(self, rows: np.ndarray) -> DenseMatrix:
        return DenseMatrix(self._values.T.take(rows, axis=1).T)

    def take_columns(self, columns: np.ndarray) -> DenseMatrix:
        return DenseMatrix(self._values.T[columns].T)

    @classmethod
    def stack(cls, pieces: list[Self]) -> Self:
        end = sum(map(len, pieces))
        values = np.empty((end, pieces[0].width), order="F")
        while pieces:
            piece = pieces.pop()
            values[end - len(piece) : end] = piece._values
            end -= len(piece)
        return cls(values)

    def nearby_origin(self, shares: np.ndarray) -> np.ndarray:
        return self.transposed_product(shares)

    def summarize_columns(self) -> ColumnSummary:
        readings = [self._readings.get(j) or inspect_column(self._values[:, j]) for j in range(self.width)]
        return ColumnSummary(
            sums=np.array([reading.total for reading in readings]),
            low=from_ordered(np.array([reading.low for reading in readings], np.int64)),
            high=from_ordered(np.array([reading.high for reading in readings], np.int64)),
        )

    def checksum(self) -> int:
        return inspect_column(self._values[:, :1]).checksum

    def to_array(self) -> np.ndarray:
        return self._values


@kernel
def _centred_product(columns: np.ndarray, origin: np.ndarray, slopes: np.ndarray, intercept: float) -> np.ndarray:
    result = np.full(columns.shape[1], intercept)
    for j in range(len(columns)):
        values = columns[j]
        centre = origin[j]
        slope = slopes[j]
        if slope != 0:
            for i in range(len(result)):
                result[i] += (values[i] - centre) * slope
    return result


@kernel
def _absolute_product(columns: np.ndarray, origin: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    result = np.zeros(columns.shape[1])
    for j in range(len(columns)):
        values = columns[j]
        for i in range(len(result)):
            result[i] += abs(values[i] - origin[j]) * slopes[j]
    return result


@kernel
def _scale_deviations(columns: np.ndarray, origin: np.ndarray, first: int, tile: np.ndarray) -> None:
    """Write ``(columns - origin) * tile[0]``, from row ``first`` on, into ``tile[1:]``."""
    scale = tile[0]
    for j in range(len(columns)):
        source = columns[j, first:]
        target = tile[j + 1]
        centre = origin[j]
        for i in range(len(scale)):
            target[i] = (source[i] - centre) * scale[i]
