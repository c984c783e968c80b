"""Solving symmetric systems, and finding collinear columns. As in R, the later of two such columns goes."""

import copy
from collections.abc import Callable
from typing import Self

import numpy as np
from scipy import linalg

# A column is collinear when the earlier ones leave less than this share of its sum of squares.
COLLINEAR = 1e-11
# Added to a unit diagonal, so that a plain solver never meets an exactly singular matrix.
SINGULARITY_GUARD = 1e-12

_MAX_FACTORED_COLUMNS = 4_000
# An earlier column with a smaller coefficient takes no part in a collinear one.
_NEGLIGIBLE_COEFFICIENT = 1e-6
# Two columns are twins if this many random projections of them agree to this many decimals.
_PROJECTIONS = 3
_DECIMALS = 7


class Cholesky:
    """The factor of a symmetric matrix's independent columns, taken in order ``among`` those allowed.

    A column also counts as collinear when the earlier ones leave no more of it than its ``floor``.
    """

    def __init__(self, matrix: np.ndarray, among: np.ndarray | None = None, floor: np.ndarray | float = 0.0) -> None:
        if among is not None and not among.all():
            matrix = matrix * np.outer(among, among)
        diagonal = np.diag(matrix)
        negligible = np.maximum(COLLINEAR * diagonal, floor)
        kept = diagonal > negligible
        lower, failed = linalg.lapack.dpotrf(matrix[np.ix_(kept, kept)], lower=1, clean=1)
        if failed or (np.diag(lower) ** 2 <= negligible[kept]).any():
            kept, lower = _factor_column_by_column(matrix, negligible)
        self.kept: np.ndarray = kept
        self.lower: np.ndarray = lower

    @property
    def rank(self) -> int:
        return len(self.lower)

    def after_empty_column(self) -> Self:
        """The factor of the same matrix with a first row and column of zeros."""
        wider = copy.copy(self)
        wider.kept = np.append(False, self.kept)
        return wider

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The solution with zeros at the dropped columns."""
        solution = np.zeros(right.shape)
        if self.rank:
            solution[self.kept] = linalg.cho_solve((self.lower, True), right[self.kept], check_finite=False)
        return solution

    def null_vectors(self, matrix: np.ndarray, dropped: np.ndarray) -> np.ndarray:
        """A row for each flagged column of the factored matrix: that column less the kept ones that make it."""
        columns = np.flatnonzero(dropped)
        vectors = -self.solve(matrix[:, columns]).T
        vectors[np.arange(len(columns)), columns] = 1.0
        return vectors

    def whitener(self) -> np.ndarray:
        """W such that ``W @ W.T`` is the inverse."""
        whitener = np.zeros((len(self.kept), self.rank))
        if self.rank:
            whitener[self.kept] = linalg.lapack.dtrtri(self.lower, lower=1)[0].T
        return whitener

    def unwhitened(self, products: np.ndarray) -> np.ndarray:
        """The matrix M for which ``W.T @ M @ W`` is this one."""
        back = np.zeros((len(self.kept), self.rank))
        back[self.kept] = self.lower
        return back @ products @ back.T

    def inverse(self) -> np.ndarray:
        """The inverse, with zeros in the dropped rows and columns."""
        return self.solve(np.eye(len(self.kept)))


def kept_by_priority(matrix: np.ndarray, priority: np.ndarray | None, floor: np.ndarray | None = None) -> np.ndarray:
    """Flag the columns that stay if they are taken in this order. With no order, all may still stay."""
    kept = np.ones(len(matrix), bool)
    if priority is not None:
        floors = 0.0 if floor is None else floor[priority]
        kept[priority] = Cholesky(matrix[np.ix_(priority, priority)], floor=floors).kept
    return kept


def _factor_column_by_column(matrix: np.ndarray, negligible: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    size = len(matrix)
    kept = np.zeros(size, bool)
    lower = np.zeros((size, size))
    rank = 0
    for j in range(size):
        remainder = matrix[j:, j] - lower[j:, :rank] @ lower[j, :rank]
        if remainder[0] > negligible[j] > 0:
            lower[j:, rank] = remainder / np.sqrt(remainder[0])
            kept[j] = True
            rank += 1
    return kept, lower[kept, :rank]


def collinear_columns(columns: np.ndarray) -> dict[int, np.ndarray]:
    """Each collinear row of ``columns``, with the earlier ones that it is made of. Rows of zeros are passed over.

    With few observations any column is a mix of others, so then only a multiple of a single one counts.
    """
    size, n = columns.shape
    if is_factored(size, n):
        return combinations_in(columns @ columns.T)
    return twins_by_projection(lambda directions: columns @ directions, n)


def is_factored(size: int, observations: int) -> bool:
    """Whether any combination counts, and not only twins."""
    return observations >= 2 * size and size <= _MAX_FACTORED_COLUMNS


def combinations_in(gram: np.ndarray) -> dict[int, np.ndarray]:
    """Find the ``collinear_columns`` from the Gram matrix of standardised columns."""
    cholesky = Cholesky(gram)
    dropped = np.flatnonzero(~cholesky.kept & (np.diag(gram) > 0))
    return {int(j): np.flatnonzero(np.abs(cholesky.solve(gram[j])) > _NEGLIGIBLE_COEFFICIENT) for j in dropped}


def twins_by_projection(project: Callable[[np.ndarray], np.ndarray], observations: int) -> dict[int, np.ndarray]:
    """``project`` multiplies the standardised columns by some directions."""
    if observations <= _PROJECTIONS:
        return {}
    projections = project(np.random.default_rng(0).standard_normal((observations, _PROJECTIONS)))
    nonzero = np.flatnonzero(projections.any(axis=1))
    signatures = np.round(np.abs(projections[nonzero]), _DECIMALS)
    _, first, group = np.unique(signatures, axis=0, return_index=True, return_inverse=True)
    earliest = nonzero[first[group.ravel()]]
    return {int(j): np.array([twin]) for j, twin in zip(nonzero, earliest) if j != twin}
