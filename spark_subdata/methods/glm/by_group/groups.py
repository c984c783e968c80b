"""The rows of some groups, and the sums that are taken over them. A row's first code is its group."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ....engine.keyed.items import Items
from ....engine.keyed.rows import KeyedRows
from ....estimation.covariance import CovarianceType, trusted_squares
from ....kernels.families.base import Derivatives, Family
from ....kernels.keys.by_code import add_by_code, totals_by_code
from ....kernels.likelihood import many_fits
from ....kernels.likelihood.observations import MIN_INFORMATION

# Arrays that have a first axis for the groups, and add over rows.
Measure = Callable[[KeyedRows], list[np.ndarray]]


class GroupsInMemory:
    def __init__(self, rows: KeyedRows, count: int) -> None:
        self.count = count
        self._all_rows = self._rows = rows
        self._held = np.ones(count, bool)

    def sum(self, measure: Measure, active: np.ndarray) -> list[np.ndarray]:
        """Sum a measure by group. Only the ``active`` groups' sums are sure to be right."""
        if (active & ~self._held).any():
            self._rows, self._held = self._all_rows, np.ones(self.count, bool)
        # Most groups converge together, and the few that go on should not cost a pass over all.
        if active.sum() < self._held.sum() / 2:
            self._rows = self._rows.take(np.flatnonzero(active[self._rows.codes[0]]))
            self._held = active.copy()
        return measure(self._rows)


@dataclass
class GroupsInTable:
    """Groups that are too large for one task. Each sum is a pass."""

    items: Items[KeyedRows]
    count: int
    nbytes: int

    def sum(self, measure: Measure, active: np.ndarray) -> list[np.ndarray]:
        return self.items.add_up(functools.partial(_of_active, measure, active), self.nbytes)


Groups = GroupsInMemory | GroupsInTable


def _of_active(measure: Measure, active: np.ndarray, rows: KeyedRows) -> list[np.ndarray]:
    wanted = np.flatnonzero(np.append(active, False)[rows.codes[0]])
    return measure(rows if len(wanted) == len(rows) else rows.take(wanted)) if len(wanted) else []


def numbered(rows: KeyedRows, numbers: np.ndarray) -> KeyedRows:
    """The rows with these numbers as their groups."""
    return replace(rows, codes=numbers[None])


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
        found = self.family.derivatives(rows.values[:, -1].copy(), eta)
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
        copies = np.maximum(rows.observations, 1.0)
        leverage = many_fits.quadratic_forms(rows.values, groups, self.origin, inverses) * found.expected / copies
        squares = trusted_squares(kind, found.score**2 / copies, leverage, scales[groups] * found.expected)
        return [self._products(rows, squares, np.zeros(len(rows)))[:, :-1, :-1]]
