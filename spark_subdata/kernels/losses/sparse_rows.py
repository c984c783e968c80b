"""A likelihood from rows that stay sparse. Their standardisation is applied to the coefficients instead."""

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..families.base import Family
from ..likelihood.observations import Observations
from ..linear.cholesky import COLLINEAR, combinations_in, is_factored, twins_by_projection
from ..matrix.split import SplitMatrix
from .base import Standardization, inverse_spreads
from .rows import RowLoss

_TILE_ROWS = 8_192


class _Tile(NamedTuple):
    fold: int
    x: SplitMatrix
    centred: np.ndarray  # The dense part, with a line for each column.
    sparse: Any


class SparseRowLoss(RowLoss):
    """The loss of rows whose sparse part stays sparse. Unlike ``RowLoss``, it has no ``columns``."""

    def _standardize(self, rows: Observations, order: np.ndarray, intercept: bool) -> None:
        response_mean = self._centre_response(intercept)
        self._x = x = SplitMatrix.of(rows.x.take(order))
        shares = self.weight / self.weight.sum()
        near = x.nearby_origin(shares) * intercept
        deviations, squares = x.column_moments(shares, near)
        origin = (near + deviations) * intercept
        inverse_spread = inverse_spreads(squares - intercept * deviations**2, COLLINEAR * squares, intercept)
        self.constant = inverse_spread[1:] == 0
        self.collinear = _collinear_columns(x, origin, inverse_spread)
        inverse_spread[list(self.collinear)] = 0.0
        self.standardization = Standardization(origin, inverse_spread, response_mean)
        self._sparse_origin = origin.copy()
        self._sparse_origin[x.dense_at] = 0.0

    @cached_property
    def _tile_at(self) -> dict[int, _Tile]:
        """The tiles of rows, each under the number of its first row."""
        tiles = {}
        origin = self.standardization.origin[self._x.dense_at]
        for fold, (start, end) in enumerate(itertools.pairwise(self._fold_bounds.tolist())):
            for first in range(start, end, _TILE_ROWS):
                x = self._x.between(first, min(first + _TILE_ROWS, end))
                tiles[first] = _Tile(fold, x, (x.dense.to_array() - origin).T, x.sparse.csr)
        return tiles

    def _tiles(self) -> Iterator[tuple[int, slice]]:
        return ((tile.fold, slice(first, first + len(tile.x))) for first, tile in self._tile_at.items())

    def eta(self, beta: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """The linear predictors for the rows of one tile."""
        tile = self._tile_at[rows.start]
        coef = beta * self.standardization.inverse_spread
        slopes = coef[:, 1:]
        constant = coef[:, 0] - slopes @ self._sparse_origin
        of_dense = slopes[:, tile.x.dense_at] @ tile.centred
        return of_dense + (tile.sparse @ slopes.T).T + constant[:, None] + self.offset[rows]

    def _gradients(self, score: np.ndarray, rows: slice) -> np.ndarray:
        tile = self._tile_at[rows.start]
        total = score.sum(axis=1, keepdims=True)
        of_slopes = (tile.sparse.T @ score.T).T - total * self._sparse_origin
        of_slopes[:, tile.x.dense_at] = score @ tile.centred.T
        return np.hstack([total, of_slopes]) * self.standardization.inverse_spread

    def _information(self, working: np.ndarray, weight: np.ndarray, rows: slice) -> np.ndarray:
        slopes = working[working > 0] - 1
        products = self._tile_at[rows.start].x.take_columns(slopes).gram(weight, self.standardization.origin[slopes])
        places = np.cumsum(working > 0) * (working > 0)
        scales = self.standardization.inverse_spread[working]
        return products[np.ix_(places, places)] * np.outer(scales, scales)


def row_loss(rows: Observations, family: Family, intercept: bool, fold: np.ndarray) -> RowLoss:
    """The kind that suits how the rows are held."""
    return (SparseRowLoss if isinstance(rows.x, SplitMatrix) else RowLoss)(rows, family, intercept, fold)


def _collinear_columns(x: SplitMatrix, origin: np.ndarray, scales: np.ndarray) -> dict[int, np.ndarray]:
    if is_factored(len(scales), len(x)):
        return combinations_in(x.gram(None, origin) * np.outer(scales, scales))

    def project(direction: np.ndarray) -> np.ndarray:
        return np.append(direction.sum(), x.transposed_product(direction) - direction.sum() * origin) * scales

    return twins_by_projection(lambda directions: np.column_stack(list(map(project, directions.T))), len(x))
