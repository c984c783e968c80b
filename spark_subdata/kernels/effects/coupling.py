"""The off-diagonal part of the shared levels' normal equations.

With D the rows' indicators of shared levels, W their weights and M the projection that takes off each local level's
mean, the matrix is D'WMD. That is the cross-tabulation D'WD, less C'C, where C has a row for each local level: its
weight in each shared level, over the root of its whole weight.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import scipy

from ..keys.by_code import reciprocal

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

# A local level that meets more shared ones keeps its row of C, whose square would be far larger.
_MAX_MULTIPLIED_ENTRIES = 32


def table_of(rows: np.ndarray, columns: np.ndarray, weight: np.ndarray, shape: tuple[int, int]) -> csr_matrix:
    """The weight of each pair of codes. A negative code is none."""
    has_both = (rows >= 0) & (columns >= 0)
    if not has_both.all():
        rows, columns, weight = rows[has_both], columns[has_both], weight[has_both]
    return scipy.sparse.coo_matrix((weight, (rows, columns)), shape).tocsr()


def local_table(local: np.ndarray, shared: np.ndarray, weight: np.ndarray, shape: tuple[int, int]) -> csr_matrix:
    """Each local level's weight in each shared one. ``shared`` has a line of codes for each effect."""
    tables = [table_of(local, codes, weight, shape) for codes in shared]
    return sum(tables[1:], tables[0])


def scaled_rows(table: csr_matrix, scales: np.ndarray) -> csr_matrix:
    """Multiply each row of the table by its scale, in place."""
    table.data *= np.repeat(scales, np.diff(table.indptr))
    return table


def root_table(local: np.ndarray, shared: np.ndarray, weight: np.ndarray, weights: np.ndarray, size: int) -> csr_matrix:
    """C, given each local level's whole weight."""
    return scaled_rows(local_table(local, shared, weight, (len(weights), size)), np.sqrt(reciprocal(weights)))


@dataclass
class Coupling:
    """The matrix is the shared levels' weights on its diagonal, plus ``half + half.T``, less C'C."""

    half: csr_matrix  # Each pair of effects' cross-tabulation, once.
    # C'C is ``narrow + wide.T @ wide``.
    narrow: csr_matrix
    wide: list[csr_matrix]

    @classmethod
    def of(cls, shared: np.ndarray, weight: np.ndarray, size: int, root: csr_matrix | None) -> Coupling:
        half = empty = scipy.sparse.csr_matrix((size, size))
        for first, second in itertools.combinations(shared, 2):
            half = half + table_of(first, second, weight, half.shape)
        if root is None:
            return cls(half, empty, [])
        is_wide = np.diff(root.indptr) > _MAX_MULTIPLIED_ENTRIES
        narrow = root[~is_wide] if is_wide.any() else root
        return cls(half, narrow.T.tocsr() @ narrow, [root[is_wide]] if is_wide.any() else [])

    @property
    def entries(self) -> int:
        return self.half.nnz + self.narrow.nnz + sum(rows.nnz for rows in self.wide)

    @property
    def wide_rows(self) -> csr_matrix | None:
        return scipy.sparse.vstack(self.wide, format="csr") if self.wide else None

    def merge(self, other: Coupling) -> None:
        self.half = self.half + other.half
        self.narrow = self.narrow + other.narrow
        self.wide += other.wide

    def renumbered(self, codes: np.ndarray, size: int) -> Coupling:
        """Level j becomes ``codes[j]``."""
        assert not (self.wide or self.narrow.nnz), "levels are numbered for good before any is local"
        pairs = self.half.tocoo()
        half = table_of(codes[pairs.row], codes[pairs.col], pairs.data, (size, size))
        return Coupling(half, scipy.sparse.csr_matrix((size, size)), [])
