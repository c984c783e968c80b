"""Matrices of plain numbers. Their products are taken tile by tile, each of about the cache's size."""

from __future__ import annotations

import abc
from collections.abc import Iterator, Sequence

import numpy as np

from .base import ColumnSummary, Matrix
from .inspection import Reading, inspect_column
from .sparse_parts import SparseSums

_TILE_BYTES = 1 << 20
_MIN_TILE_ROWS = 1_024


class TiledMatrix(Matrix):
    """One that can copy any of its rows into a tile, which has a line for each column."""

    @abc.abstractmethod
    def load(self, out: np.ndarray, rows: slice, origin: np.ndarray) -> None:
        """Write ``(x[rows] - origin).T``."""

    def _tile_rows(self) -> int:
        return max(_MIN_TILE_ROWS, _TILE_BYTES // (8 * (self.width + 2)))

    def _tiles(self, lines: int) -> Iterator[tuple[slice, np.ndarray]]:
        """Each run of rows, with room for it. The room is used again."""
        step = self._tile_rows()
        buffer = np.empty(lines * min(step, len(self)))
        for first in range(0, len(self), step):
            count = min(step, len(self) - first)
            yield slice(first, first + count), buffer[: lines * count].reshape(lines, count)

    def deviations(self, origin: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Each run of rows, with its tile about the origin."""
        for rows, tile in self._tiles(self.width):
            self.load(tile, rows, origin)
            yield rows, tile

    def products_with(
        self, sparse: SparseSums | None, weight: np.ndarray | None, origin: np.ndarray, y: np.ndarray | None
    ) -> np.ndarray:
        """Its own Gram matrix. On the way it adds to the sums of any sparse part of the same rows."""
        size = len(origin) + 1
        products = np.zeros((size, size))
        for rows, tile in self._tiles(size):
            self.load(tile[1 : self.width + 1], rows, origin[: self.width])
            if y is not None:
                np.subtract(y[rows], origin[-1], out=tile[-1])
            tile[0] = 1.0 if weight is None else np.sqrt(weight[rows])
            if weight is not None:
                tile[1:] *= tile[0]
            products += tile @ tile.T
            if sparse:
                sparse.part.add_products(rows.start, tile, sparse.across, sparse.products)
        return products

    def product(self, slopes: np.ndarray, origin: np.ndarray, intercept: float) -> np.ndarray:
        result = np.empty(len(self))
        for rows, tile in self.deviations(origin):
            np.dot(slopes, tile, out=result[rows])
        result += intercept
        return result

    def absolute_product(self, slopes: np.ndarray, origin: np.ndarray) -> np.ndarray:
        result = np.empty(len(self))
        for rows, tile in self.deviations(origin):
            np.dot(slopes, np.abs(tile, out=tile), out=result[rows])
        return result

    def squared_norms(self, transform: np.ndarray, origin: np.ndarray) -> np.ndarray:
        result = np.empty(len(self))
        for rows, tile in self.deviations(origin):
            transformed = tile.T @ transform[1:] + transform[0]
            result[rows] = np.einsum("ij,ij->i", transformed, transformed)
        return result

    def transposed_product(self, vector: np.ndarray) -> np.ndarray:
        result = np.zeros(self.width)
        for rows, tile in self.deviations(np.zeros(self.width)):
            result += tile @ vector[rows]
        return result

    def _gram(self, weight: np.ndarray | None, origin: np.ndarray, y: np.ndarray | None) -> np.ndarray:
        return self.products_with(None, weight, origin, y)

    @abc.abstractmethod
    def take(self, rows: np.ndarray) -> DenseMatrix: ...

    @abc.abstractmethod
    def take_columns(self, columns: np.ndarray) -> TiledMatrix: ...

    def rearranged(self, sources: np.ndarray) -> DenseMatrix:
        return DenseMatrix(np.pad(self.to_array(), ((0, 0), (0, 1)))).take_columns(sources)

    @classmethod
    def stack(cls, pieces: list[Matrix]) -> DenseMatrix:
        end = sum(map(len, pieces))
        values = np.empty((end, pieces[0].width), order="F")
        while pieces:
            piece = pieces.pop()
            values[end - len(piece) : end] = piece.to_array()
            end -= len(piece)
        return DenseMatrix(values)

    def nearby_origin(self, shares: np.ndarray) -> np.ndarray:
        return self.transposed_product(shares)

    def checksum(self) -> int:
        return inspect_column(self.take_columns(np.arange(min(self.width, 1))).to_array()).checksum


def summary_of(readings: Sequence[Reading]) -> ColumnSummary:
    _, sums, low, high = np.array(readings, float).reshape(len(readings), len(Reading._fields)).T
    return ColumnSummary(sums, low, high)


class DenseMatrix(TiledMatrix):
    """``values`` is best in column order."""

    def __init__(self, values: np.ndarray) -> None:
        self._values = values

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self._values.shape
        return rows, columns

    @property
    def nbytes(self) -> int:
        return self._values.nbytes

    def load(self, out: np.ndarray, rows: slice, origin: np.ndarray) -> None:
        np.subtract(self._values[rows].T, origin[:, None], out=out)

    def transposed_product(self, vector: np.ndarray) -> np.ndarray:
        return vector @ self._values

    def take(self, rows: np.ndarray) -> DenseMatrix:
        return DenseMatrix(self._values.T.take(rows, axis=1).T)

    def take_columns(self, columns: np.ndarray) -> DenseMatrix:
        return DenseMatrix(self._values.T[columns].T)

    def summarize_columns(self) -> ColumnSummary:
        values = self._values
        return ColumnSummary(
            values.sum(axis=0), values.min(axis=0, initial=np.inf), values.max(axis=0, initial=-np.inf)
        )

    def to_array(self) -> np.ndarray:
        return self._values
