"""The sparse part of a matrix, in two forms. Indices are unsigned, which spares a test for negative ones."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy

from ..jit import contiguous, kernel
from .base import ColumnSummary

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

# Every row pays for the most that any row has.
_MAX_INDICATOR_SLOTS = 8


class SparseSums(NamedTuple):
    """A sparse part's products with a weighted tile's lines, and with itself. Row 0 of each is the intercept's."""

    part: SparseRows
    across: np.ndarray
    products: np.ndarray


class SparseRows:
    """The sparse part of a matrix, with any entries, held row by row."""

    def __init__(self, csr: csr_matrix) -> None:
        self.csr = csr
        self.shape: tuple[int, int] = csr.shape

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self._entries())

    def _entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The index at which each row's entries start, their columns and their values."""
        csr = self.csr
        starts, columns = (contiguous(each.astype(np.int32, copy=False)) for each in (csr.indptr, csr.indices))
        return starts.view(np.uint32), columns.view(np.uint32), contiguous(csr.data)

    def add_product(self, slopes: np.ndarray, result: np.ndarray) -> None:
        result += self.csr @ slopes

    def transposed_product(self, vector: np.ndarray) -> np.ndarray:
        return self.csr.T @ vector

    def column_moments(self, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weighted sums of each column, and of its squares."""
        return self.csr.T @ weight, self.csr.power(2).T @ weight

    def growth_of_distance(self, slopes: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """``(abs(x - origin) - abs(origin)) @ slopes``."""
        growth = self.csr.copy()
        centres = origin[growth.indices]
        growth.data = np.abs(growth.data - centres) - np.abs(centres)
        return growth @ slopes

    def add_products(self, first: int, tile: np.ndarray, across: np.ndarray, products: np.ndarray) -> None:
        """Add to the ``SparseSums`` those of a weighted tile of the rows from ``first`` on."""
        starts, columns, values = self._entries()
        _add_row_products(starts[first:], columns, values, tile, across, products)

    def add_quadratic(
        self, first: int, tile: np.ndarray, across: np.ndarray, form: np.ndarray, out: np.ndarray
    ) -> None:
        """Add what these entries give a quadratic form. ``across`` has its columns for a 1 and the tile's lines."""
        starts, columns, values = self._entries()
        _add_row_quadratic(starts[first:], columns, values, tile, across, form, out)

    def finish_products(self, across: np.ndarray, products: np.ndarray) -> None:
        """Complete the products after the last tile."""

    def add_by_group(self, sums: np.ndarray, groups: np.ndarray, weight: np.ndarray) -> None:
        """Add each row's ``weight * row`` to its group's sums, whose column 0 is an intercept's."""
        _add_entries_by_group(sums, groups, weight, *self._entries())

    def take(self, rows: np.ndarray) -> SparseRows:
        return SparseRows(self.csr[rows])

    def take_columns(self, columns: np.ndarray) -> SparseRows:
        return SparseRows(self.csr[:, columns])

    def widened(self, width: int) -> SparseRows:
        """The rows with columns of zeros at their end."""
        csr = self.csr
        return SparseRows(scipy.sparse.csr_matrix((csr.data, csr.indices, csr.indptr), (self.shape[0], width)))

    def summarize_columns(self) -> ColumnSummary:
        rows, width = self.shape
        _, columns, values = self._entries()
        summary = ColumnSummary(np.zeros(width), np.full(width, np.inf), np.full(width, -np.inf))
        entries = np.zeros(width, np.int64)
        _summarize_entries(columns, values, entries, *summary)
        np.minimum(summary.low, 0.0, out=summary.low, where=entries < rows)
        np.maximum(summary.high, 0.0, out=summary.high, where=entries < rows)
        return summary


class Indicators(SparseRows):
    """A sparse part of ones, with at most one for each row of each term, which makes the products faster.

    ``codes[t, i]`` is the column of term t's 1 in row i, counted from 1. It is 0 where there is none.
    """

    def __init__(self, codes: np.ndarray, width: int) -> None:
        self.codes = codes
        self.shape = (codes.shape[1], width)

    @classmethod
    def none(cls, rows: int, width: int = 0) -> Indicators:
        return cls(np.empty((0, rows), np.uint32), width)

    def __reduce__(self) -> tuple:
        return Indicators, (self.codes, self.shape[1])

    @cached_property
    def csr(self) -> csr_matrix:
        by_row = self.codes.T
        is_entry = by_row > 0
        starts = np.append(0, np.cumsum(is_entry.sum(axis=1)))
        return scipy.sparse.csr_matrix((np.ones(starts[-1]), by_row[is_entry].view(np.int32) - 1, starts), self.shape)

    @property
    def nbytes(self) -> int:
        return self.codes.nbytes

    def add_product(self, slopes: np.ndarray, result: np.ndarray) -> None:
        _add_effects(self.codes, np.append(0.0, slopes), result)

    def add_by_group(self, sums: np.ndarray, groups: np.ndarray, weight: np.ndarray) -> None:
        _add_codes_by_group(sums, groups, weight, self.codes)

    def transposed_product(self, vector: np.ndarray) -> np.ndarray:
        sums = np.zeros(self.shape[1] + 1)
        _add_by_code(self.codes, contiguous(vector), sums)
        return sums[1:]

    def column_moments(self, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sums = self.transposed_product(weight)
        return sums, sums

    def growth_of_distance(self, slopes: np.ndarray, origin: np.ndarray) -> np.ndarray:
        result = np.zeros(self.shape[0])
        self.add_product((np.abs(1 - origin) - np.abs(origin)) * slopes, result)
        return result

    def add_products(self, first: int, tile: np.ndarray, across: np.ndarray, products: np.ndarray) -> None:
        add_indicator_products(self.codes, first, tile, across, products)

    def add_quadratic(
        self, first: int, tile: np.ndarray, across: np.ndarray, form: np.ndarray, out: np.ndarray
    ) -> None:
        _add_indicator_quadratic(self.codes, first, tile, across, form, out)

    def finish_products(self, across: np.ndarray, products: np.ndarray) -> None:
        if len(self.codes) > 1:  # Each pair of terms was summed on one side of the diagonal.
            products += products.T
        own = np.arange(len(across))
        products[own, own] = across[:, 0]  # An indicator is its own square.

    def take(self, rows: np.ndarray) -> Indicators:
        return Indicators(self.codes.take(rows, axis=1), self.shape[1])

    def take_columns(self, columns: np.ndarray) -> Indicators:
        new_code = np.zeros(self.shape[1] + 1, np.uint32)
        new_code[columns + 1] = np.arange(1, len(columns) + 1)
        return Indicators(new_code.take(self.codes), len(columns))

    def widened(self, width: int) -> Indicators:
        return Indicators(self.codes, width)

    def summarize_columns(self) -> ColumnSummary:
        ones = self.transposed_product(np.ones(self.shape[0]))
        return ColumnSummary(sums=ones, low=1.0 * (ones == self.shape[0]), high=1.0 * (ones > 0))


def simplest_part(csr: csr_matrix) -> SparseRows:
    """Hold sparse rows as indicators if each has only a few ones, as one-hot vectors do."""
    per_row = np.diff(csr.indptr)
    slots = per_row.max(initial=0)
    if slots > _MAX_INDICATOR_SLOTS or not (csr.data == 1).all():
        return SparseRows(csr)
    codes = np.zeros((slots, len(per_row)), np.uint32)
    for slot, out in enumerate(codes):
        out[:] = (csr.indices.take(csr.indptr[:-1] + slot, mode="clip") + 1) * (per_row > slot)
    return Indicators(codes, csr.shape[1])


def stack_parts(parts: list[SparseRows]) -> SparseRows:
    codes = [part.codes for part in parts if isinstance(part, Indicators)]
    if len(codes) == len(parts) and len(set(map(len, codes))) == 1:
        return Indicators(np.hstack(codes), parts[0].shape[1])
    return SparseRows(scipy.sparse.vstack([part.csr for part in parts], format="csr"))


@kernel
def _add_row_products(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    tile: np.ndarray,
    across: np.ndarray,
    products: np.ndarray,
) -> None:
    one = np.uint32(1)
    for i in range(tile.shape[1]):
        root = tile[0, i]
        for a in range(starts[i], starts[i + 1]):
            place = columns[a] + one
            scaled = values[a] * root
            for j in range(across.shape[1]):
                across[place, j] += scaled * tile[j, i]
            for b in range(starts[i], starts[i + 1]):
                products[place, columns[b] + one] += scaled * root * values[b]


@kernel
def _add_row_quadratic(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    tile: np.ndarray,
    across: np.ndarray,
    form: np.ndarray,
    out: np.ndarray,
) -> None:
    one = np.uint32(1)
    for i in range(len(out)):
        for a in range(starts[i], starts[i + 1]):
            place = columns[a] + one
            total = 2 * across[place, 0]
            for j in range(len(tile)):
                total += 2 * across[place, j + 1] * tile[j, i]
            for b in range(starts[i], starts[i + 1]):
                total += form[place, columns[b] + one] * values[b]
            out[i] += values[a] * total


@kernel
def _add_indicator_quadratic(
    codes: np.ndarray, first: int, tile: np.ndarray, across: np.ndarray, form: np.ndarray, out: np.ndarray
) -> None:
    for t in range(len(codes)):
        term = codes[t, first:]
        for i in range(len(out)):
            code = term[i]
            total = across[code, 0] + form[code, code] / 2
            for j in range(len(tile)):
                total += across[code, j + 1] * tile[j, i]
            for s in range(t):
                other = codes[s, first + i]
                total += form[code, other] * (other > 0)
            out[i] += 2 * total * (code > 0)


@kernel
def _summarize_entries(
    columns: np.ndarray, values: np.ndarray, entries: np.ndarray, sums: np.ndarray, low: np.ndarray, high: np.ndarray
) -> None:
    for a in range(len(values)):
        column = columns[a]
        entries[column] += 1
        sums[column] += values[a]
        low[column] = min(low[column], values[a])
        high[column] = max(high[column], values[a])


@kernel
def _add_effects(codes: np.ndarray, effects: np.ndarray, result: np.ndarray) -> None:
    for t in range(len(codes)):
        term = codes[t]
        for i in range(len(result)):
            result[i] += effects[term[i]]


@kernel
def _add_by_code(codes: np.ndarray, values: np.ndarray, sums: np.ndarray) -> None:
    for t in range(len(codes)):
        term = codes[t]
        for i in range(len(values)):
            sums[term[i]] += values[i]


@kernel
def add_indicator_products(
    codes: np.ndarray, first: int, tile: np.ndarray, across: np.ndarray, products: np.ndarray
) -> None:
    """A code of 0 lands in the intercept's place, which is overwritten later. That saves a branch."""
    root = tile[0]
    lines = across.shape[1]
    for t in range(len(codes)):
        term = codes[t, first:]
        # Four lines at a time, so that rows of one level need not wait for each other.
        for j in range(0, lines - 3, 4):
            a, b, c, d = tile[j], tile[j + 1], tile[j + 2], tile[j + 3]
            sums = across[:, j:]
            for i in range(len(root)):
                code = term[i]
                of_row = (root[i] * a[i], root[i] * b[i], root[i] * c[i], root[i] * d[i])
                for k in range(4):
                    sums[code, k] += of_row[k]
        for j in range(lines - lines % 4, lines):
            for i in range(len(root)):
                across[term[i], j] += root[i] * tile[j, i]
        for s in range(t):
            other = codes[s, first:]
            for i in range(len(root)):
                products[term[i], other[i]] += root[i] * root[i]


@kernel
def _add_entries_by_group(
    sums: np.ndarray,
    groups: np.ndarray,
    weight: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
) -> None:
    for i in range(len(groups)):
        for at in range(starts[i], starts[i + 1]):
            sums[np.uint32(groups[i]), columns[at] + 1] += weight[i] * values[at]


@kernel
def _add_codes_by_group(sums: np.ndarray, groups: np.ndarray, weight: np.ndarray, codes: np.ndarray) -> None:
    for i in range(len(groups)):
        for t in range(len(codes)):
            # A branch on the reference level would be a coin toss.
            sums[np.uint32(groups[i]), codes[t, i]] += weight[i] * (codes[t, i] > 0)
