"""A matrix whose columns are held in two ways."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from .base import ColumnSummary, Matrix, shift_origin
from .dense import DenseMatrix


@dataclass
class SplitMatrix(Matrix):
    """Columns ``dense_at`` are ``dense``, and columns ``sparse_at`` are ``sparse``.

    The sparse part is any matrix of mostly zeros, today a coded one. It is never centred, which would fill it in:
    its products are taken about zero and then shifted.
    """

    dense: DenseMatrix
    dense_at: np.ndarray
    sparse: Matrix
    sparse_at: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.dense), self.dense.width + self.sparse.width

    @property
    def nbytes(self) -> int:
        return self.dense.nbytes + self.sparse.nbytes

    def _interleave(self, of_dense: np.ndarray, of_sparse: np.ndarray) -> np.ndarray:
        """Each part's values, by column along the last axis, in the order of the whole."""
        values = np.empty((*of_dense.shape[:-1], self.width))
        values[..., self.dense_at] = of_dense
        values[..., self.sparse_at] = of_sparse
        return values

    def _uncentred(self, origin: np.ndarray) -> np.ndarray:
        """The origin with zero for the sparse columns."""
        moved = origin.copy()
        moved[self.sparse_at] = 0.0
        return moved

    def product(self, slopes: np.ndarray, origin: np.ndarray, intercept: float) -> np.ndarray:
        uncentred = self._uncentred(origin)
        intercept += (uncentred - origin) @ slopes
        of_dense = self.dense.product(slopes[self.dense_at], origin[self.dense_at], intercept)
        return of_dense + self.sparse.product(slopes[self.sparse_at], uncentred[self.sparse_at], 0.0)

    def absolute_product(self, slopes: np.ndarray, origin: np.ndarray) -> np.ndarray:
        of_dense = self.dense.absolute_product(slopes[self.dense_at], origin[self.dense_at])
        return of_dense + self.sparse.absolute_product(slopes[self.sparse_at], origin[self.sparse_at])

    def transposed_product(self, vector: np.ndarray) -> np.ndarray:
        return self._interleave(self.dense.transposed_product(vector), self.sparse.transposed_product(vector))

    def gram(self, weight: np.ndarray | None, origin: np.ndarray, y: np.ndarray | None = None) -> np.ndarray:
        uncentred = self._uncentred(origin)
        centred_at = self.dense_at if y is None else np.append(self.dense_at, self.width)
        centred_columns = [*self.dense.to_array().T] if y is None else [*self.dense.to_array().T, y]
        dense_block = np.append(0, centred_at + 1)
        sparse_block = np.append(0, self.sparse_at + 1)

        products = np.zeros((len(origin) + 1, len(origin) + 1))
        products[np.ix_(sparse_block, sparse_block)] = self.sparse.gram(weight, uncentred[self.sparse_at])
        products[np.ix_(dense_block, dense_block)] = self.dense.gram(weight, origin[centred_at], y)
        for j, column in zip(centred_at, centred_columns):
            deviations = column - origin[j]
            across = self.sparse.transposed_product(deviations if weight is None else weight * deviations)
            products[j + 1, self.sparse_at + 1] = products[self.sparse_at + 1, j + 1] = across
        return shift_origin(products, uncentred, origin)

    def take(self, rows: np.ndarray) -> SplitMatrix:
        return SplitMatrix(self.dense.take(rows), self.dense_at, self.sparse.take(rows), self.sparse_at)

    def take_columns(self, columns: np.ndarray) -> SplitMatrix:
        new_place = np.full(self.width, -1)
        new_place[columns] = np.arange(len(columns))
        dense_kept = np.flatnonzero(new_place[self.dense_at] >= 0)
        sparse_kept = np.flatnonzero(new_place[self.sparse_at] >= 0)
        return SplitMatrix(
            self.dense.take_columns(dense_kept),
            new_place[self.dense_at[dense_kept]],
            self.sparse.take_columns(sparse_kept),
            new_place[self.sparse_at[sparse_kept]],
        )

    @classmethod
    def stack(cls, pieces: list[Self]) -> Self:
        first = pieces[0]
        dense = DenseMatrix.stack([piece.dense for piece in pieces])
        sparse_part = first.sparse.stack([piece.sparse for piece in pieces])
        return cls(dense, first.dense_at, sparse_part, first.sparse_at)

    def nearby_origin(self, shares: np.ndarray) -> np.ndarray:
        return self._interleave(self.dense.nearby_origin(shares), self.sparse.nearby_origin(shares))

    def summarize_columns(self) -> ColumnSummary:
        return ColumnSummary(*map(self._interleave, self.dense.summarize_columns(), self.sparse.summarize_columns()))

    def checksum(self) -> int:
        return self.dense.checksum() + self.sparse.checksum()

    def to_array(self) -> np.ndarray:
        return self._interleave(self.dense.to_array(), self.sparse.to_array())
