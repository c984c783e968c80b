"""What a pass sums for each group."""

from dataclasses import dataclass

import numpy as np

from ....engine.keyed.rows import KeyedRows
from ....kernels import many_fits
from ....kernels.by_code import add_by_code, totals_by_code
from ....kernels.families.base import Derivatives, Family
from ....kernels.likelihood import MIN_INFORMATION
from ....kernels.sandwich import CovarianceType, RowScores, trusted_squares


def sizes(count: int, rows: KeyedRows) -> list[np.ndarray]:
    """The rows, the observations, the weight, and the weighted sums of the offset and of the values."""
    groups, weight = rows.codes[0], rows.prior_weights
    sums = np.zeros((count, rows.values.shape[1]))
    add_by_code(sums, groups, rows.values, weight)
    by_row = [np.ones(len(rows)), rows.observations, weight, weight * _offset(rows)]
    return [*(totals_by_code(groups, values, count) for values in by_row), sums]


def _offset(rows: KeyedRows) -> np.ndarray | float:
    return 0.0 if rows.offset is None else rows.offset


def _weighted(rows: KeyedRows, values: np.ndarray) -> np.ndarray:
    """A row of weight zero counts for nothing, even if undefined."""
    return values if rows.weight is None else np.where(rows.weight > 0, values * rows.weight, 0.0)


@dataclass(frozen=True)
class Measures:
    family: Family
    origin: np.ndarray

    def _products(self, rows: KeyedRows, weight: np.ndarray, last: np.ndarray) -> np.ndarray:
        return many_fits.products(rows.values, rows.codes[0], self.origin, weight, last)

    @np.errstate(all="ignore")
    def at_start(self, means: np.ndarray, intercepts: np.ndarray, rows: KeyedRows) -> list[np.ndarray]:
        """The least squares of the first scoring step, less the intercepts, and the terms' fourth powers."""
        groups, y = rows.codes[0], rows.values[:, -1].copy()
        if self.family.is_linear:
            gram = self._products(rows, rows.prior_weights, y - _offset(rows) - intercepts[groups])
            return [gram, np.zeros(self.origin.shape)]
        eta = self.family.starting_eta(y, means[groups])
        found = self.family.derivatives(y, eta)
        weight = np.nan_to_num(_weighted(rows, found.expected), posinf=0.0)
        response = np.nan_to_num(eta - _offset(rows) - intercepts[groups] + found.score / found.expected)
        return [
            self._products(rows, weight, response),
            many_fits.fourth_powers(rows.values, groups, self.origin, weight),
        ]

    def _derivatives(self, coef: np.ndarray, rows: KeyedRows) -> Derivatives:
        eta = many_fits.predictors(rows.values, rows.codes[0], self.origin, coef) + _offset(rows)
        y = rows.values[:, -1].copy()
        if self.family.is_linear:
            ones = np.ones(len(y))
            found = Derivatives((y - eta) ** 2, y - eta, ones, ones)
        else:
            found = self.family.derivatives(y, eta)
        deviance, score, expected, observed = (_weighted(rows, each) for each in found)
        return Derivatives(deviance, score, np.maximum(expected, MIN_INFORMATION), observed)

    @np.errstate(all="ignore")
    def at(self, coef: np.ndarray, rows: KeyedRows) -> list[np.ndarray]:
        """The deviance, the expected information with the gradient and Pearson's sum, and any observed information."""
        found = self._derivatives(coef, rows)
        residual = found.score / found.expected
        sums = [
            totals_by_code(rows.codes[0], found.deviance, len(coef)),
            self._products(rows, found.expected, residual),
        ]
        return sums if self.family.is_canonical else [*sums, self._products(rows, found.observed, residual)]

    @np.errstate(all="ignore")
    def meat(
        self, kind: CovarianceType, coef: np.ndarray, inverses: np.ndarray, scales: np.ndarray, rows: KeyedRows
    ) -> list[np.ndarray]:
        groups = rows.codes[0]
        found = self._derivatives(coef, rows)
        scores = RowScores(found.score, found.expected, found.expected, rows.frequency)
        forms = many_fits.quadratic_forms(rows.values, groups, self.origin, inverses)
        squares = trusted_squares(kind, scores, forms * scores.information / scores.copies, scales[groups])
        return [self._products(rows, squares, np.zeros(len(rows)))[:, :-1, :-1]]
