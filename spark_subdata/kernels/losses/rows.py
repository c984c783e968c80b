"""Any canonical family's likelihood, from rows."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..families.base import Family
from ..jit import contiguous, kernel
from ..likelihood.observations import Observations
from ..linear.cholesky import COLLINEAR, collinear_columns
from .base import Evaluation, Loss, Standardization, inverse_spreads

_TILE_BYTES = 1 << 20
_MIN_TILE_ROWS = 512


class _HeldOut(NamedTuple):
    beta: np.ndarray
    deviance: float


class RowLoss(Loss):
    """Half the weighted mean deviance. It keeps a standardised copy of the rows with weight, ordered by fold.

    ``columns`` has a row for the intercept and one for each term. A constant or collinear term's is all zeros.
    """

    def __init__(self, rows: Observations, family: Family, intercept: bool, fold: np.ndarray | None = None) -> None:
        self.family = family
        self.is_quadratic = family.is_linear
        counted = np.flatnonzero(rows.prior_weights > 0)
        if fold is None or len(np.unique(fold[counted])) < 2:
            fold = np.zeros(len(rows), np.int64)
        order = counted[np.argsort(fold[counted].astype(np.uint16), kind="stable")]
        self.y = rows.y[order]
        self.weight = rows.prior_weights[order]
        self.offset = rows.offsets[order]
        self._standardize(rows, order, intercept)

        self._fold_bounds = np.concatenate([[0], np.flatnonzero(np.diff(fold[order])) + 1, [len(order)]])
        fold_weights = np.add.reduceat(self.weight, self._fold_bounds[:-1])
        self.fold_weights = fold_weights if len(fold_weights) > 1 else np.empty(0)
        self._problem_weights = self.weight.sum() - np.append(0.0, self.fold_weights)
        self._held_out: dict[int, _HeldOut] = {}

    def _centre_response(self, intercept: bool) -> float:
        """Centre a linear model's response. Returns the mean that was taken off."""
        is_centred = intercept and self.family.is_linear
        mean = float(self.weight / self.weight.sum() @ (self.y - self.offset)) if is_centred else 0.0
        self.y = self.y - mean
        return mean

    def _standardize(self, rows: Observations, order: np.ndarray, intercept: bool) -> None:
        width = rows.x.width
        shares = self.weight / self.weight.sum()
        response_mean = self._centre_response(intercept)
        origin = rows.x.transposed_product(rows.prior_weights / self.weight.sum()) if intercept else np.zeros(width)
        self.columns = np.empty((width + 1, len(order)))
        self.columns[0] = 1.0
        mean_squares = _centre(contiguous(rows.x.to_array().T), order, origin, shares, self.columns)
        inverse_spread = inverse_spreads(mean_squares, np.zeros(width), intercept)
        self.columns *= inverse_spread[:, None]
        self.constant = inverse_spread[1:] == 0
        self.collinear = collinear_columns(self.columns)
        self.columns[list(self.collinear)] = 0.0
        inverse_spread[list(self.collinear)] = 0.0
        self.standardization = Standardization(origin, inverse_spread, response_mean)

    def _tiles(self) -> Iterator[tuple[int, slice]]:
        """Runs of rows that fit the cache, each with its fold."""
        tile_rows = max(_MIN_TILE_ROWS, _TILE_BYTES // (8 * self.size))
        for fold, (start, end) in enumerate(itertools.pairwise(self._fold_bounds)):
            for first in range(start, end, tile_rows):
                yield fold, slice(first, min(first + tile_rows, end))

    def eta(self, beta: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """The linear predictor of each row of ``beta``."""
        used = np.flatnonzero(beta.any(axis=0))
        if self._mostly_zero(used):
            return beta[:, used] @ self.columns[used, rows] + self.offset[rows]
        return beta @ self.columns[:, rows] + self.offset[rows]

    def _gradients(self, score: np.ndarray, rows: slice) -> np.ndarray:
        return score @ self.columns[:, rows].T

    def _information(self, working: np.ndarray, weight: np.ndarray, rows: slice) -> np.ndarray:
        scaled = self.columns[working, rows]
        scaled *= np.sqrt(weight)
        return scaled @ scaled.T

    def evaluate(self, beta: np.ndarray, which: np.ndarray) -> Evaluation:
        # Tile by tile and all problems together, so that the rows are read from memory once.
        deviances = np.zeros((len(self._fold_bounds) - 1, len(which)))
        gradients = np.zeros((len(which), self.size))
        for fold, rows in self._tiles():
            found = self.family.derivatives(self.y[rows], self.eta(beta, rows))
            with np.errstate(all="ignore"):
                deviances[fold] += found.deviance @ self.weight[rows]
                score = found.score * self.weight[rows]
                score[which == fold + 1] = 0.0
                gradients += self._gradients(score, rows)
        for i, m in enumerate(which):
            if m:
                self._held_out[m] = _HeldOut(beta[i].copy(), deviances[m - 1, i])
                deviances[m - 1, i] = 0.0
        weights = self._problem_weights[which]
        return Evaluation(deviances.sum(axis=0) / (2 * weights), gradients / weights[:, None])

    def held_out(self, beta: np.ndarray, values: np.ndarray) -> np.ndarray:
        folds = range(1, self.problems)
        stale = np.array([m for m in folds if not np.array_equal(self._held_out[m].beta, beta[m])])
        if len(stale):
            self.evaluate(beta[stale], stale)
        return np.array([self._held_out[m].deviance for m in folds]) / (2 * self.fold_weights)

    def hessians(self, working: np.ndarray, beta: np.ndarray, own: np.ndarray) -> np.ndarray:
        hessians = np.zeros((self.problems, len(working), len(working)))
        if self.problems == 1:
            self._add_information(working, beta[0], hessians)
        else:  # Every problem's for the price of one: all folds, less its own.
            self._add_information(working, beta[0], hessians[1:])
            hessians[0] = hessians[1:].sum(axis=0)
            np.subtract(hessians[0], hessians[1:], out=hessians[1:])
        for m in own[own > 0]:
            by_fold = np.zeros_like(hessians[1:])
            self._add_information(working, beta[m], by_fold)
            hessians[m] = by_fold.sum(axis=0) - by_fold[m - 1]
        hessians /= self._problem_weights[:, None, None]
        return hessians

    def _add_information(self, working: np.ndarray, beta: np.ndarray, by_fold: np.ndarray) -> None:
        for fold, rows in self._tiles():
            information = self.family.derivatives(self.y[rows], self.eta(beta[None], rows)[0]).expected
            by_fold[fold] += self._information(working, information * self.weight[rows], rows)


@kernel
def _centre(
    columns: np.ndarray, order: np.ndarray, origin: np.ndarray, shares: np.ndarray, out: np.ndarray
) -> np.ndarray:
    """Write the centred columns to ``out[1:]`` in the given row order. Returns their weighted mean squares."""
    mean_squares = np.zeros(len(columns))
    for j in range(len(columns)):
        source = columns[j]
        target = out[j + 1]
        mean = 0.0
        mean_square = 0.0
        for i in range(len(order)):
            target[i] = source[order[i]] - origin[j]
            mean += shares[i] * target[i]
            mean_square += shares[i] * target[i] * target[i]
        # A constant column is off centre by rounding alone.
        if origin[j] == 0 or mean_square - mean * mean > COLLINEAR * mean_square:
            mean_squares[j] = mean_square
    return mean_squares
