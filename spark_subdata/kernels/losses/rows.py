"""Mean negative log-likelihoods on standardised columns, from Gram matrices or from rows.

A loss holds several problems at once: number 0 uses all rows, and number f + 1 leaves out fold f.
Coordinate 0 is the intercept. A value is half the mean deviance, and a pull is its downhill slope.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..families.base import Family
from ..jit import kernel, plain
from ..linear.collinearity import collinear_columns
from ..linear.least_squares import COLLINEAR, LinearPredictor
from ..linear.moments import Moments, nearby_origin
from ..solvers.descent import gram_pull
from ..solvers.newton import Sample, prior_weights, with_offset

_TILE_BYTES = 1 << 20


@dataclass
class Scaling:
    """Coordinate j is ``(x - origin) * inverse[j]``. A zero in ``inverse`` takes the column out."""

    origin: np.ndarray
    inverse: np.ndarray
    level: float = 0.0  # Taken off the response beforehand.

    @classmethod
    def of(cls, moments: Moments, intercept: bool, usable: np.ndarray) -> Scaling:
        """From the moments of (x, y)."""
        origin = moments.mean * intercept
        squares = np.diag(moments.about(origin).products)[1:-1] / moments.weight
        rounding = COLLINEAR * np.diag(moments.products)[1:-1] / moments.weight
        return cls(origin[:-1], _inverse_spread(squares, rounding, intercept) * usable, origin[-1])

    def line(self, beta: np.ndarray) -> LinearPredictor:
        coef = beta * self.inverse
        coef[0] += self.level
        return LinearPredictor(self.origin, coef)


def _inverse_spread(squares: np.ndarray, rounding: np.ndarray, intercept: bool) -> np.ndarray:
    varies = squares > rounding
    return np.append(float(intercept), np.where(varies, 1 / np.sqrt(np.where(varies, squares, 1.0)), 0.0))


class GramLoss:
    """Weighted least squares from each fold's moments of (x, y)."""

    is_quadratic = True

    def __init__(self, folds: Moments, fold_weights: np.ndarray, scaling: Scaling) -> None:
        total = Moments(folds.origin, folds.products.sum(axis=0))
        self.scaling, self.size = scaling, len(scaling.inverse)
        origin, inverse = np.append(scaling.origin, scaling.level), np.append(scaling.inverse, 1.0)
        filled = np.flatnonzero(fold_weights) if np.count_nonzero(fold_weights) > 1 else np.arange(0)
        held, self.fold_weights = [folds.products[fold] for fold in filled], fold_weights[filled]
        self.problems = 1 + len(held)
        self._weights = fold_weights.sum() - np.append(0.0, self.fold_weights)
        self._grams = np.empty((self.problems, self.size + 1, self.size + 1))
        for m, left_out in enumerate([0.0, *held]):
            products = Moments(folds.origin, total.products - left_out).about(origin).products
            np.multiply(products, np.outer(inverse / self._weights[m], inverse), out=self._grams[m])
        self._corner = np.empty((self.problems, 0, 0))
        self._filled = 0

    def evaluate(self, beta: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, pulls = np.empty(len(which)), np.empty((len(which), self.size))
        for i, m in enumerate(which):
            target = self._grams[m, -1, :-1]
            pulls[i] = gram_pull(self._grams[m], target, beta[i])
            values[i] = (self._grams[m, -1, -1] - beta[i] @ (target + pulls[i])) / 2
        return values, pulls

    def held_out(self, beta: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Each fold's value at the fit that left it out: that of all rows, less that of the others."""
        gram, used = self._grams[0], np.flatnonzero(beta[1:].any(axis=0))
        if len(used) > self.size // 3:
            used, square = np.arange(self.size), gram[:-1, :-1]
        else:
            square = gram[np.ix_(used, used)]
        fits = beta[1:, used]
        everywhere = (gram[-1, -1] + np.einsum("mj,mj->m", fits @ square - 2 * gram[-1, used], fits)) / 2
        return (self._weights[0] * everywhere - self._weights[1:] * values[1:]) / self.fold_weights

    def hessians(self, working: np.ndarray, beta: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Each problem's Hessian on the working set, in a corner. The set only grows, or becomes all."""
        if len(working) == self.size:
            self._corner, self._filled = self._corner[:, :0, :0].copy(), 0
            return self._grams
        if len(working) > self._corner.shape[1]:
            room = min(2 * len(working), self.size)
            self._corner, self._filled = np.empty((self.problems, room, room)), 0
        old, new = self._filled, len(working)
        for corner, gram in zip(self._corner, self._grams):
            corner[old:new, :new] = gram[working[old:]][:, working]
            corner[:old, old:new] = corner[old:new, :old].T
        self._filled = new
        return self._corner


@kernel
def _standardize(
    columns: np.ndarray, order: np.ndarray, origin: np.ndarray, share: np.ndarray, out: np.ndarray
) -> np.ndarray:
    """Write the centred columns to ``out[1:]`` in the given row order. Returns their weighted mean squares."""
    squares = np.zeros(len(columns))
    for j in range(len(columns)):
        source, target, total, mean = columns[j], out[j + 1], 0.0, 0.0
        for i in range(len(order)):
            target[i] = source[order[i]] - origin[j]
            mean += share[i] * target[i]
            total += share[i] * target[i] * target[i]
        # A constant column is off centre by rounding alone.
        squares[j] = total if origin[j] == 0 or total - mean * mean > COLLINEAR * total else 0.0
    return squares


class RowLoss:
    """Any canonical family, from rows. It keeps a standardised copy, ordered by fold."""

    def __init__(self, rows: Sample, family: Family, intercept: bool, fold: np.ndarray | None) -> None:
        n, p = rows.x.shape
        weight = prior_weights(rows)
        if fold is None or len(np.unique(fold[weight > 0])) < 2:
            fold = np.zeros(n, np.int64)
        self.order = np.flatnonzero(weight > 0)
        self.order = self.order[np.argsort(fold[self.order].astype(np.uint16), kind="stable")]
        self.family, self.is_quadratic, self.size = family, family.is_linear, p + 1
        self.y, self.weight, self.offset = rows.y[self.order], weight[self.order], with_offset(0.0, rows)[self.order]
        share = self.weight / self.weight.sum()
        level = float(share @ (self.y - self.offset)) if intercept and family.is_linear else 0.0
        self.y = self.y - level

        origin = nearby_origin(rows.x, None, rows.weight) if intercept else np.zeros(p)
        self.columns = np.empty((p + 1, len(self.order)))
        self.columns[0] = 1.0
        squares = _standardize(plain(rows.x.T), self.order, origin, share, self.columns)
        inverse = _inverse_spread(squares, np.zeros(p), intercept)
        self.columns *= inverse[:, None]
        self.constant, self.collinear = inverse[1:] == 0, collinear_columns(self.columns)
        self.columns[list(self.collinear)] = inverse[list(self.collinear)] = 0.0
        self.scaling = Scaling(origin, inverse, level)

        self._bounds = np.concatenate([[0], np.flatnonzero(np.diff(fold[self.order])) + 1, [len(self.order)]])
        folds = np.add.reduceat(self.weight, self._bounds[:-1])
        self.fold_weights = folds if len(folds) > 1 else np.empty(0)
        self.problems = 1 + len(self.fold_weights)
        self._weights = self.weight.sum() - np.append(0.0, self.fold_weights)
        self._tile = max(512, _TILE_BYTES // (8 * self.size))
        self._held_out: dict[int, tuple[np.ndarray, float]] = {}

    def _tiles(self) -> list[tuple[int, slice]]:
        return [
            (fold, slice(first, min(first + self._tile, end)))
            for fold, (start, end) in enumerate(zip(self._bounds, self._bounds[1:]))
            for first in range(start, end, self._tile)
        ]

    def predictor(self, beta: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """The linear predictor of each row of ``beta``."""
        used = np.flatnonzero(beta.any(axis=0))
        if len(used) > self.size // 3:
            return beta @ self.columns[:, rows] + self.offset[rows]
        return beta[:, used] @ self.columns[used, rows] + self.offset[rows]

    def evaluate(self, beta: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Tile by tile and all problems together, so that the rows are read from memory once.
        deviances, pulls = np.zeros((len(self._bounds) - 1, len(which))), np.zeros((len(which), self.size))
        for fold, rows in self._tiles():
            found = self.family.derivatives(self.y[rows], self.predictor(beta, rows))
            with np.errstate(all="ignore"):
                deviances[fold] += found.deviance @ self.weight[rows]
                score = found.score * self.weight[rows]
                score[which == fold + 1] = 0.0
                pulls += score @ self.columns[:, rows].T
        for i, m in enumerate(which):
            if m:
                self._held_out[m] = beta[i].copy(), deviances[m - 1, i]
                deviances[m - 1, i] = 0.0
        return deviances.sum(axis=0) / (2 * self._weights[which]), pulls / self._weights[which, None]

    def held_out(self, beta: np.ndarray, values: np.ndarray) -> np.ndarray:
        stale = np.array([m for m in range(1, self.problems) if not np.array_equal(self._held_out[m][0], beta[m])])
        if len(stale):
            self.evaluate(beta[stale], stale)
        return np.array([self._held_out[m][1] for m in range(1, self.problems)]) / (2 * self.fold_weights)

    def _fold_hessians(self, working: np.ndarray, beta: np.ndarray, out: np.ndarray) -> None:
        """Add each fold's information to its matrix in ``out``, or all to the only one."""
        for fold, rows in self._tiles():
            information = self.family.derivatives(self.y[rows], self.predictor(beta[None], rows)[0]).expected
            scaled = self.columns[working, rows]
            scaled *= np.sqrt(information * self.weight[rows])
            out[fold % len(out)] += scaled @ scaled.T

    def hessians(self, working: np.ndarray, beta: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Hessians at problem 0's fit, for the price of one. Those in ``own`` get theirs at their own fit."""
        hessians = np.zeros((self.problems, len(working), len(working)))
        self._fold_hessians(working, beta[0], hessians[1:] if self.problems > 1 else hessians)
        if self.problems > 1:
            hessians[0] = hessians[1:].sum(axis=0)
            np.subtract(hessians[0], hessians[1:], out=hessians[1:])
        for m in own[own > 0]:
            parts = np.zeros_like(hessians[1:])
            self._fold_hessians(working, beta[m], parts)
            hessians[m] = parts.sum(axis=0) - parts[m - 1]
        hessians /= self._weights[:, None, None]
        return hessians


Loss = GramLoss | RowLoss
