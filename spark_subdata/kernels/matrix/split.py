"""A matrix whose columns are held in two ways."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..jit import contiguous
from .base import ColumnSummary, Matrix, shift_origin
from .dense import DenseMatrix, TiledMatrix, tile_quadratic
from .inspection import inspect_column
from .sparse_parts import Indicators, SparseRows, SparseSums, simplest_part, stack_parts

_TRANSFORMED_BYTES = 4 << 20
# A product of dense matrices is about so many times faster, for each value, than one with sparse rows.
_DENSE_ADVANTAGE = 100


@dataclass
class SplitMatrix(Matrix):
    """Columns ``dense_at`` are ``dense``. ``sparse`` is as wide as the whole, and has no entry in those.

    The sparse part is never centred, which would fill it in: its products are taken about zero and then shifted.
    """

    dense: TiledMatrix
    dense_at: np.ndarray
    sparse: SparseRows

    @classmethod
    def of(cls, x: Matrix) -> SplitMatrix:
        if isinstance(x, SplitMatrix):
            return x
        assert isinstance(x, TiledMatrix)
        return cls(x, np.arange(x.width), Indicators.none(*x.shape))

    @property
    def shape(self) -> tuple[int, int]:
        return self.sparse.shape

    @property
    def nbytes(self) -> int:
        return self.dense.nbytes + self.sparse.nbytes

    def _sparse_origin(self, origin: np.ndarray) -> np.ndarray:
        """The origin with zeros for the dense columns."""
        of_sparse = origin.copy()
        of_sparse[self.dense_at] = 0.0
        return of_sparse

    def product(self, slopes: np.ndarray, origin: np.ndarray, intercept: float) -> np.ndarray:
        intercept -= self._sparse_origin(origin) @ slopes
        result = self.dense.product(slopes[self.dense_at], origin[self.dense_at], intercept)
        self.sparse.add_product(slopes, result)
        return result

    def absolute_product(self, slopes: np.ndarray, origin: np.ndarray) -> np.ndarray:
        of_sparse = self._sparse_origin(origin)
        at_zero = np.abs(of_sparse) @ slopes
        return (
            self.dense.absolute_product(slopes[self.dense_at], origin[self.dense_at])
            + self.sparse.growth_of_distance(slopes, of_sparse)
            + at_zero
        )

    def squared_norms(self, transform: np.ndarray, origin: np.ndarray) -> np.ndarray:
        if self.width**2 < _DENSE_ADVANTAGE * len(self):
            transform = np.asarray(transform, float)
            return np.maximum(self.quadratic(transform @ transform.T, origin), 0.0)
        slopes = np.ascontiguousarray(transform[1:], float)
        constant = transform[0] - self._sparse_origin(origin) @ slopes
        dense = self.dense.to_array()
        step = max(1, _TRANSFORMED_BYTES // (8 * max(transform.shape[1], 1)))
        result = np.empty(len(self))
        for first in range(0, len(self), step):
            rows = slice(first, first + step)
            transformed = self.sparse.csr[rows] @ slopes
            transformed += (dense[rows] - origin[self.dense_at]) @ slopes[self.dense_at] + constant
            result[rows] = np.einsum("ij,ij->i", transformed, transformed)
        return result

    def quadratic(self, form: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """A row costs only the pairs of its entries."""
        form = contiguous(form)
        # The sparse columns' origin is the same for every row, so it joins the constant.
        constant = np.append(1.0, -self._sparse_origin(origin))
        across = contiguous(np.column_stack([form @ constant, form[:, self.dense_at + 1]]))
        of_dense = np.vstack([constant @ across, across[self.dense_at + 1]])
        result = np.empty(len(self))
        for rows, tile in self.dense.deviations(origin[self.dense_at]):
            result[rows] = tile_quadratic(of_dense, tile)
            self.sparse.add_quadratic(rows.start, tile, across, form, result[rows])
        return result

    def transformed(self, transform: np.ndarray, origin: np.ndarray) -> np.ndarray:
        slopes = transform[1:]
        result = self.sparse.csr @ slopes + (transform[0] - self._sparse_origin(origin) @ slopes)
        result += (self.dense.to_array() - origin[self.dense_at]) @ slopes[self.dense_at]
        return result

    def transposed_product(self, vector: np.ndarray) -> np.ndarray:
        result = self.sparse.transposed_product(vector)
        result[self.dense_at] = self.dense.transposed_product(vector)
        return result

    def add_by_group(self, sums: np.ndarray, groups: np.ndarray, weight: np.ndarray, origin: np.ndarray) -> None:
        self.dense.add_by_group(sums, groups, weight, origin[self.dense_at], self.dense_at)
        self.sparse.add_by_group(sums, groups, weight)
        off_zero = np.flatnonzero(self._sparse_origin(origin))
        if len(off_zero):
            sums[:, off_zero + 1] -= np.outer(np.bincount(groups, weight, len(sums)), origin[off_zero])

    def in_row_order(self, origin: np.ndarray, y: np.ndarray) -> np.ndarray:
        values = self.sparse.widened(self.width + 1).csr.toarray()
        if self._sparse_origin(origin[:-1]).any():
            values -= origin
        values[:, self.dense_at] = self.dense.to_array() - origin[self.dense_at]
        values[:, -1] = y - origin[-1]
        return values

    def column_moments(self, weight: np.ndarray, origin: np.ndarray) -> np.ndarray:
        values, squares = self.sparse.column_moments(weight)
        total = weight.sum()
        sums = np.array([values - origin * total, squares - origin * (2 * values - origin * total)])
        sums[:, self.dense_at] = self.dense.column_moments(weight, origin[self.dense_at])
        return sums

    def between(self, start: int, stop: int) -> SplitMatrix:
        return SplitMatrix(self.dense.between(start, stop), self.dense_at, self.sparse.take(np.arange(start, stop)))

    def _gram(self, weight: np.ndarray | None, origin: np.ndarray, y: np.ndarray | None) -> np.ndarray:
        centred = self.dense_at if y is None else np.append(self.dense_at, self.width)
        dense_block = np.append(0, centred + 1)
        across = np.zeros((self.width + 1, len(dense_block)))
        products = np.zeros((len(origin) + 1, len(origin) + 1))
        of_dense = self.dense.products_with(SparseSums(self.sparse, across, products), weight, origin[centred], y)
        self.sparse.finish_products(across, products)
        products[: len(across), dense_block] = across
        products[dense_block, : len(across)] = across.T
        products[np.ix_(dense_block, dense_block)] = of_dense
        taken_about = np.zeros(len(origin))
        taken_about[centred] = origin[centred]
        return shift_origin(products, taken_about, origin)

    def take(self, rows: np.ndarray) -> SplitMatrix:
        return SplitMatrix(self.dense.take(rows), self.dense_at, self.sparse.take(rows))

    def take_columns(self, columns: np.ndarray) -> Matrix:
        place_in_dense = np.full(self.width, -1)
        place_in_dense[self.dense_at] = np.arange(len(self.dense_at))
        dense_at = np.flatnonzero(place_in_dense[columns] >= 0)
        dense = self.dense.take_columns(place_in_dense[columns[dense_at]])
        if len(dense_at) == len(columns):
            return dense
        return SplitMatrix(dense, dense_at, self.sparse.take_columns(columns))

    def rearranged(self, sources: np.ndarray) -> Matrix:
        is_new = sources < 0
        wider = SplitMatrix(self.dense, self.dense_at, self.sparse.widened(self.width + int(is_new.sum())))
        return wider.take_columns(np.where(is_new, self.width + np.cumsum(is_new) - 1, sources))

    def with_dense(self, columns: np.ndarray) -> SplitMatrix:
        """The matrix with these sorted columns dense. They must include those that are dense already."""
        if np.array_equal(columns, self.dense_at):
            return self
        rest = self.sparse.csr.copy()
        rest.data[np.isin(rest.indices, columns)] = 0.0
        rest.eliminate_zeros()
        return SplitMatrix(DenseMatrix(self.take_columns(columns).to_array()), columns, simplest_part(rest))

    @classmethod
    def stack(cls, pieces: list[Matrix]) -> SplitMatrix:
        split = [cls.of(piece) for piece in pieces]
        pieces.clear()
        dense_at = np.unique(np.concatenate([piece.dense_at for piece in split]))
        split = [piece.with_dense(dense_at) for piece in split]
        sparse = stack_parts([piece.sparse for piece in split])
        dense: list[Matrix] = [piece.dense for piece in split]
        del split
        return cls(DenseMatrix.stack(dense), dense_at, sparse)

    def nearby_origin(self, shares: np.ndarray) -> np.ndarray:
        origin = np.zeros(self.width)
        origin[self.dense_at] = self.dense.nearby_origin(shares)
        return origin

    def summarize_columns(self) -> ColumnSummary:
        summary = self.sparse.summarize_columns()
        for whole, of_dense in zip(summary, self.dense.summarize_columns()):
            whole[self.dense_at] = of_dense
        return summary

    def checksum(self) -> int:
        return inspect_column(self.take_columns(np.arange(1)).to_array()).checksum

    def to_array(self) -> np.ndarray:
        values = self.sparse.csr.toarray(order="F")
        values[:, self.dense_at] = self.dense.to_array()
        return values


def keeping(x: Matrix, is_needed: np.ndarray) -> SplitMatrix:
    """A matrix of the same shape that is cheaper to multiply by. Columns that are not needed may be zeros in it."""
    split = SplitMatrix.of(x)
    among_dense = np.flatnonzero(is_needed[split.dense_at])
    return SplitMatrix(split.dense.take_columns(among_dense), split.dense_at[among_dense], split.sparse)


def with_columns(x: Matrix, lines: np.ndarray) -> Matrix:
    """The matrix with these lines as its last columns."""
    split = SplitMatrix.of(x)
    dense = DenseMatrix(np.vstack([split.dense.to_array().T, lines]).T)
    if not isinstance(x, SplitMatrix):
        return dense
    dense_at = np.append(split.dense_at, x.width + np.arange(len(lines)))
    return SplitMatrix(dense, dense_at, split.sparse.widened(x.width + len(lines)))


def stack_matrices(pieces: list[Matrix]) -> Matrix:
    """One under another, however each is held. The list is emptied."""
    is_split = any(isinstance(piece, SplitMatrix) for piece in pieces)
    return (SplitMatrix if is_split else DenseMatrix).stack(pieces)
