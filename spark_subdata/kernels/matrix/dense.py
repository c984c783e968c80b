"""Matrices of plain numbers. Their products are taken tile by tile, each of about the cache's size."""

from __future__ import annotations

import abc
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..jit import compiling_pays, contiguous
from ..keys.by_code import add_lines_by_code
from .base import ColumnSummary, Matrix
from .inspection import Reading, inspect_column
from .sparse_parts import Indicators, SparseSums
from .transpose import transpose_tile

if TYPE_CHECKING:
    from .fused import Columns

_TILE_BYTES = 1 << 20
_MIN_TILE_ROWS = 1_024
# BLAS spends half its time on packing so few columns. With more it is faster than the fused kernel.
_MAX_FUSED_COLUMNS = 100
_NONE = np.empty(0)


def require_fit(fits: object) -> None:
    """Guard the kernels that read by address. They trust every length, and no bounds check can see past an address."""
    if not fits:
        raise IndexError("a length or a row does not fit the matrix")


class TiledMatrix(Matrix):
    """A matrix that can copy any of its rows into a tile, which has a line for each column."""

    @abc.abstractmethod
    def load(self, out: np.ndarray, rows: slice, origin: np.ndarray) -> None:
        """Write ``(x[rows] - origin).T``."""

    @abc.abstractmethod
    def _locate(self) -> tuple[Sequence[int] | np.ndarray, int, np.ndarray | None] | None:
        """Each column's address, their length and any selected rows. None if the columns are not contiguous."""

    @cached_property
    def _for_kernels(self) -> Columns | None:
        """The columns' addresses for the compiled kernels, or None while NumPy does the work."""
        located = self._locate() if compiling_pays(len(self) * self.width) else None
        if located is None or not len(self):
            return None
        from .fused import Columns

        addresses, length, selected = located
        selected = np.empty(0, np.int64) if selected is None else contiguous(selected.astype(np.int64, copy=False))
        require_fit(selected.min(initial=0) >= 0 and selected.max(initial=0) < length)
        return Columns(np.array(addresses, np.int64), length, selected.view(np.uint64))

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
        """The Gram matrix of these columns. On the way, this adds to the sums of any sparse part of the same rows."""
        size = len(origin) + 1
        part, across, of_sparse = sparse or (Indicators.none(len(self)), np.empty((0, 0)), np.empty((0, 0)))
        require_fit(len(origin) == self.width + (y is not None))
        require_fit(all(each is None or len(each) == len(self) for each in (y, weight)) and part.shape[0] == len(self))
        if self.width <= _MAX_FUSED_COLUMNS and isinstance(part, Indicators) and self._for_kernels:
            from .fused import fused_products

            y, weight = (_NONE if each is None else contiguous(each) for each in (y, weight))
            sums = fused_products(self._for_kernels, y, weight, contiguous(origin), part.codes, across, of_sparse)
            return np.where(np.tri(size, dtype=bool), sums[:size, :size], sums[:size, :size].T)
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
                part.add_products(rows.start, tile, across, of_sparse)
        return products

    def product(self, slopes: np.ndarray, origin: np.ndarray, intercept: float) -> np.ndarray:
        require_fit(len(slopes) == len(origin) == self.width)
        result = np.full(len(self), float(intercept))
        if self._for_kernels:
            from .fused import add_centred_product

            add_centred_product(self._for_kernels, contiguous(origin), contiguous(slopes), result)
        elif self.width:
            for rows, tile in self.deviations(origin):
                result[rows] += slopes @ tile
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

    def quadratic(self, form: np.ndarray, origin: np.ndarray) -> np.ndarray:
        result = np.empty(len(self))
        for rows, tile in self.deviations(origin):
            result[rows] = tile_quadratic(form, tile)
        return result

    def transposed_product(self, vector: np.ndarray) -> np.ndarray:
        result = np.zeros(self.width)
        for rows, tile in self.deviations(np.zeros(self.width)):
            result += tile @ vector[rows]
        return result

    def add_by_group(
        self, sums: np.ndarray, groups: np.ndarray, weight: np.ndarray, origin: np.ndarray, at: np.ndarray | None = None
    ) -> None:
        """Add the rows to their groups' sums. The columns may be those ``at`` some places in a wider matrix."""
        places = (np.arange(self.width) if at is None else at) + 1
        for rows, tile in self.deviations(origin):
            add_lines_by_code(sums, places, groups[rows], tile, weight[rows])

    def in_row_order(self, origin: np.ndarray, y: np.ndarray) -> np.ndarray:
        values = np.empty((len(self), self.width + 1))
        for rows, tile in self._tiles(self.width + 1):
            self.load(tile[:-1], rows, origin[:-1])
            np.subtract(y[rows], origin[-1], out=tile[-1])
            transpose_tile(tile, values[rows])
        return values

    def column_moments(self, weight: np.ndarray, origin: np.ndarray) -> np.ndarray:
        sums = np.zeros((2, self.width))
        for rows, tile in self.deviations(origin):
            sums[0] += tile @ weight[rows]
            sums[1] += np.square(tile, out=tile) @ weight[rows]
        return sums

    @abc.abstractmethod
    def between(self, start: int, stop: int) -> TiledMatrix: ...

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


def tile_quadratic(form: np.ndarray, tile: np.ndarray) -> np.ndarray:
    """``Matrix.quadratic`` for a tile of deviations."""
    halves = form[1:, 1:] @ tile
    halves += 2 * form[1:, :1]
    return np.einsum("ji,ji->i", halves, tile) + form[0, 0]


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

    def __reduce__(self) -> tuple:
        return DenseMatrix, (self._values,)  # Without any addresses, which hold only here.

    def _locate(self) -> tuple[np.ndarray, int, None] | None:
        values = self._values
        if values.dtype != np.float64 or values.strides[0] != values.itemsize:
            return None
        return values.ctypes.data + values.strides[1] * np.arange(self.width), len(self), None

    def between(self, start: int, stop: int) -> DenseMatrix:
        return DenseMatrix(self._values[start:stop])

    def load(self, out: np.ndarray, rows: slice, origin: np.ndarray) -> None:
        np.subtract(self._values[rows].T, origin[:, None], out=out)

    def product(self, slopes: np.ndarray, origin: np.ndarray, intercept: float) -> np.ndarray:
        if (
            self._values.strides[1] == self._values.itemsize and not origin.any()
        ):  # In row order, a tile costs a transpose.
            return self._values @ slopes + intercept
        return super().product(slopes, origin, intercept)

    def transposed_product(self, vector: np.ndarray) -> np.ndarray:
        return vector @ self._values

    def take(self, rows: np.ndarray) -> DenseMatrix:
        if self.width > 1 and self._values.strides[1] == self._values.itemsize:  # In row order.
            return DenseMatrix(self._values[rows])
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
