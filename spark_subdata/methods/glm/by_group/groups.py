"""The rows of some groups, and the sums that are taken over them. A row's first code is its group."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ....engine.keyed.items import Items
from ....engine.keyed.reduction import KeySums, Reduction, reduce_by_key
from ....engine.keyed.rows import KeyedRows
from ....estimation.covariance import HIGH_LEVERAGE, CovarianceType, caution, row_squares, slight_loadings
from ....kernels.families.base import Derivatives, Family
from ....kernels.jit import contiguous
from ....kernels.keys.by_code import add_by_code, reciprocal, totals_by_code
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

    def reduce(self, reductions: list[Reduction], add: Callable[[KeyedRows, list[KeySums]], None]) -> list[Any]:
        """Sum by key, over all groups."""
        tables = list(map(KeySums, reductions))
        add(self._all_rows, tables)
        return [table.finished() for table in tables]


@dataclass
class GroupsInTable:
    """Groups that are too large for one task. Each sum is a pass."""

    items: Items[KeyedRows]
    count: int
    nbytes: int
    rows: int

    def sum(self, measure: Measure, active: np.ndarray) -> list[np.ndarray]:
        return self.items.add_up(functools.partial(_of_active, measure, active), self.nbytes)

    def reduce(self, reductions: list[Reduction], add: Callable[[KeyedRows, list[KeySums]], None]) -> list[Any]:
        return reduce_by_key(self.items, reductions, functools.partial(_add_own, add), self.rows, self.nbytes)[:-1]


Groups = GroupsInMemory | GroupsInTable


def _of_active(measure: Measure, active: np.ndarray, rows: KeyedRows) -> list[np.ndarray]:
    wanted = np.flatnonzero(np.append(active, False)[rows.codes[0]])
    return measure(rows if len(wanted) == len(rows) else rows.take(wanted)) if len(wanted) else []


def _add_own(add: Callable[[KeyedRows, list[KeySums]], None], rows: KeyedRows, tables: list[KeySums]) -> None:
    own = np.flatnonzero(rows.codes[0] >= 0)
    if len(own):
        add(rows.take(own), tables)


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

    def products(self, rows: KeyedRows, weight: np.ndarray, last: np.ndarray) -> np.ndarray:
        return many_fits.products(rows.values, rows.codes[0], self.origin, weight, last)

    @np.errstate(all="ignore")
    def at_start(self, means: np.ndarray, intercepts: np.ndarray, rows: KeyedRows) -> list[np.ndarray]:
        """The least squares of the first scoring step, less the intercepts, and the terms' fourth powers."""
        groups, y = rows.codes[0], rows.values[:, -1].copy()
        if self.family.is_linear:
            gram = self.products(rows, rows.prior_weights, y - _offset(rows) - intercepts[groups])
            return [gram, np.zeros(self.origin.shape)]
        eta = self.family.starting_eta(y, means[groups])
        found = self.family.derivatives(y, eta)
        weight = np.nan_to_num(_weighted(rows, found.expected), posinf=0.0)
        response = np.nan_to_num(eta - _offset(rows) - intercepts[groups] + found.score / found.expected)
        return [
            self.products(rows, weight, response),
            many_fits.fourth_powers(rows.values, groups, self.origin, weight),
        ]

    def transformed(self, rows: KeyedRows, matrices: np.ndarray) -> np.ndarray:
        return many_fits.transformed(rows.values, rows.codes[0], self.origin, matrices)

    def leverages(self, rows: KeyedRows, inverses: np.ndarray, information: np.ndarray) -> np.ndarray:
        """``information`` is that of one of a row's copies."""
        return many_fits.quadratic_forms(rows.values, rows.codes[0], self.origin, inverses) * information

    @np.errstate(all="ignore")
    def derivatives(self, coef: np.ndarray, rows: KeyedRows) -> Derivatives:
        """The rows' derivatives, with their weights."""
        eta = many_fits.predictors(rows.values, rows.codes[0], self.origin, coef) + _offset(rows)
        found = self.family.derivatives(rows.values[:, -1].copy(), eta)
        deviance, score, expected, observed = (_weighted(rows, each) for each in found)
        return Derivatives(deviance, score, np.maximum(expected, MIN_INFORMATION), observed)

    @np.errstate(all="ignore")
    def at(self, coef: np.ndarray, rows: KeyedRows) -> list[np.ndarray]:
        """The deviance, the expected information with the gradient and Pearson's sum, and any observed information."""
        found = self.derivatives(coef, rows)
        residual = found.score / found.expected
        sums = [totals_by_code(rows.codes[0], found.deviance, len(coef)), self.products(rows, found.expected, residual)]
        return sums if self.family.is_canonical else [*sums, self.products(rows, found.observed, residual)]

    @np.errstate(all="ignore")
    def meat(
        self,
        kind: CovarianceType,
        coef: np.ndarray,
        information: np.ndarray,
        inverses: np.ndarray,
        scales: np.ndarray,
        rows: KeyedRows,
    ) -> list[np.ndarray]:
        """What a ``Sandwich`` sums of each group: the products, and the scores' powers."""
        found = self.derivatives(coef, rows)
        copies = np.maximum(rows.observations, 1.0)
        each = found.expected / copies
        leverage = self.leverages(rows, inverses, each)
        squares = found.score**2 / copies
        products = self.products(rows, row_squares(kind, squares, leverage), np.zeros(len(rows)))[:, :-1, :-1]
        high = np.flatnonzero(leverage > HIGH_LEVERAGE)
        if len(high):
            own = rows.take(high)
            groups = own.codes[0]
            more = caution(kind, squares[high], leverage[high], scales[groups] * found.expected[high])
            variances = np.einsum("gjj->gj", inverses)[groups, 1:]
            slight = slight_loadings(self.transformed(own, inverses)[:, 1:], each[high], variances)
            # The slopes' information about their means, with a first column for the intercept that ``slight`` lacks.
            means = information[:, 1:, :1] * (reciprocal(information[:, :1, :1]) * (inverses[:, :1, :1] > 0))
            centred = information[:, 1:] - means * information[:, :1]
            centred[:, :, 0] = 0.0
            own.values[:, :-1] -= many_fits.transformed(
                slight, groups, np.zeros(self.origin.shape), contiguous(centred.swapaxes(1, 2))
            )
            products += self.products(own, more, np.zeros(len(high)))[:, :-1, :-1]
        return [products, powers_by_group(len(coef), rows, found.score)]


def powers_by_group(count: int, rows: KeyedRows, score: np.ndarray) -> np.ndarray:
    """Each group's ``score_powers``."""
    each = score / np.maximum(rows.observations, 1.0)
    return np.column_stack([totals_by_code(rows.codes[0], each**power * score, count) for power in (1, 2)])
