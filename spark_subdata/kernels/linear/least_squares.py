"""Least squares from moments, dropping collinear columns as R does: the later one goes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .moments import Moments

# A column is collinear when the earlier ones leave less than this share of its sum of squares.
COLLINEAR = 1e-11


class Cholesky:
    """The Cholesky factor of a symmetric matrix's independent columns, taken in order."""

    def __init__(self, matrix: np.ndarray) -> None:
        diagonal = np.diag(matrix)
        self.kept = diagonal > 0
        lower, failed = linalg.lapack.dpotrf(matrix[np.ix_(self.kept, self.kept)], lower=1, clean=1)
        if failed or (np.diag(lower) ** 2 <= COLLINEAR * diagonal[self.kept]).any():
            self.kept, lower = _factor_column_by_column(matrix)
        self.lower = lower

    @property
    def rank(self) -> int:
        return len(self.lower)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The solution with zeros at the dropped columns."""
        solution = np.zeros(right.shape)
        if self.rank:
            solution[self.kept] = linalg.cho_solve((self.lower, True), right[self.kept], check_finite=False)
        return solution

    def inverse(self) -> np.ndarray:
        return self.solve(np.eye(len(self.kept)))

    def log_determinant(self) -> float:
        return 2 * float(np.log(np.diag(self.lower)).sum()) if self.kept.all() else -np.inf


def restricted(matrix: np.ndarray, kept: np.ndarray) -> Cholesky:
    return Cholesky(matrix if kept.all() else matrix * np.outer(kept, kept))


def _factor_column_by_column(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    size = len(matrix)
    kept, lower, rank = np.zeros(size, bool), np.zeros((size, size)), 0
    for j in range(size):
        column = matrix[j:, j] - lower[j:, :rank] @ lower[j, :rank]
        if column[0] > COLLINEAR * matrix[j, j] > 0:
            lower[j:, rank], kept[j] = column / np.sqrt(column[0]), True
            rank += 1
    return kept, lower[kept, :rank]


@dataclass
class LinearPredictor:
    """The linear predictor ``coef[0] + (x - origin) @ coef[1:]``."""

    origin: np.ndarray
    coef: np.ndarray

    def about(self, origin: np.ndarray) -> LinearPredictor:
        coef = self.coef.copy()
        coef[0] += (origin - self.origin) @ coef[1:]
        return LinearPredictor(origin, coef)


@dataclass
class LeastSquares:
    line: LinearPredictor
    factor: Cholesky
    rss: float


def normal_equations(moments: Moments, intercept: bool) -> Moments:
    """Moments of ``(x, y)`` ready to solve. Without an intercept, the column of ones is zeroed."""
    if intercept:
        return moments
    products = moments.about(np.zeros_like(moments.origin)).products.copy()
    products[0, :] = products[:, 0] = 0.0
    return Moments(np.zeros_like(moments.origin), products)


def least_squares(moments: Moments, intercept: bool, held: int = 0) -> LeastSquares:
    """Regress the last column of ``moments`` on the others, of which the last ``held`` stay at zero."""
    equations = normal_equations(moments, intercept)
    products = equations.products
    factor = restricted(products[:-1, :-1], np.arange(len(products) - 1) < len(products) - 1 - held)
    coef = factor.solve(products[:-1, -1])
    rss = max(float(products[-1, -1] - coef @ products[:-1, -1]), 0.0)
    coef[0] += equations.origin[-1]
    return LeastSquares(LinearPredictor(equations.origin[:-1], coef), factor, rss)
