"""A clustered linear fit of a few terms, from one pass.

With v = (1, terms, response), a cluster's scores are linear in its sums of the products of pairs from v. So the
clusters' products of those sums give the meat at any coefficients, which need not be known while the rows are read.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ..design.columns.keys import Key
from ..design.encoding.rows import Chunk
from ..engine.dataset import Dataset
from ..engine.keyed.items import chunks_of
from ..engine.keyed.reduction import KeySums, Reduction, reduce_by_key
from ..engine.progress import purpose
from ..kernels.families.base import Family
from ..kernels.keys.by_code import add_lines_by_code
from ..kernels.linear.cholesky import Cholesky
from ..results.estimates import plain_gradients
from .clusters import ClusterMeat, Clusters, cluster_keys
from .concentration import Concentration
from .newton import Optimum
from .warm_start import WarmStart

# A variance that is a smaller share of its summands has under nine digits left.
_TRUSTED_SHARE = 1e-7
_TILE_ROWS = 8_192


def _pairs(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The two factors of each product. Those with the 1 come first, and the response's square is last."""
    first, second = np.triu_indices(size)
    return first, second


@dataclass
class _OfClusters:
    """Sums over some whole clusters: of their sums of the products, and of those two and three at a time."""

    totals: np.ndarray
    products: np.ndarray
    cubes: np.ndarray  # Only of the sums of v itself.
    count: int
    largest: float

    @classmethod
    def of(cls, size: int, keys: pa.RecordBatch, sums: np.ndarray) -> _OfClusters:
        lines = np.ascontiguousarray(sums[:, :size].T)
        cubes = np.array([(lines * line) @ lines.T for line in lines])
        return cls(np.ones(len(sums)) @ sums, sums.T @ sums, cubes, int(np.count_nonzero(lines[0])), lines[0].max())

    def merge(self, other: _OfClusters) -> None:
        self.totals = self.totals + other.totals
        self.products = self.products + other.products
        self.cubes = self.cubes + other.cubes
        self.count += other.count
        self.largest = max(self.largest, other.largest)


@dataclass
class _OfRows:
    """The least squares, and the sums from which the rows' squared and cubed scores follow."""

    first: WarmStart
    squares: np.ndarray
    cubes: np.ndarray

    def merge(self, other: _OfRows) -> None:
        self.first.merge(other.first)
        self.squares = self.squares + other.squares
        self.cubes = self.cubes + other.cubes


def _add(
    family: Family, intercept: bool, origin: np.ndarray, columns: Key, chunk: Chunk, tables: list[KeySums]
) -> _OfRows:
    rows, size = chunk.rows, 1 + len(origin)
    first, second = _pairs(size)
    found = _OfRows(WarmStart(family, rows.x.width, intercept), np.zeros(len(first)), np.zeros((len(first), size)))
    found.first.add(rows)
    places = [table.places(chunk.keys(columns)) for table in tables]
    y, weight = rows.less_offset(rows.y), rows.prior_weights
    each = None if rows.weight is None else weight / np.maximum(rows.frequencies, 1.0)  # One copy's weight.
    for start in range(0, len(rows), _TILE_ROWS):
        tile = slice(start, min(start + _TILE_ROWS, len(rows)))
        products = np.empty((len(first), tile.stop - start))
        v = products[:size]
        v[0] = 1.0
        np.subtract(rows.x.between(start, tile.stop).to_array().T, origin[:-1, None], out=v[1:-1])
        np.subtract(y[tile], origin[-1], out=v[-1])
        for pair in range(size, len(first)):
            np.multiply(v[first[pair]], v[second[pair]], out=products[pair])
        for sums, numbers in places:
            add_lines_by_code(sums, np.arange(len(first) - 1), numbers[tile], products[:-1], weight[tile])
        found.squares += products @ (weight[tile] if each is None else weight[tile] * each[tile])
        found.cubes += products @ (v if each is None else v * (weight[tile] * each[tile] ** 2)).T
    return found


class ClusterMoments:
    """What the pass gathers. ``origin`` is a guess at the means of the terms and the response."""

    @purpose("sum the least squares, and each cluster's products")
    def __init__(self, dataset: Dataset, family: Family, origin: np.ndarray, columns: Key, rows: int) -> None:
        self._origin, self._columns = origin, columns
        size = 1 + len(origin)
        width = len(_pairs(size)[0]) - 1
        reductions = [Reduction(key, width, functools.partial(_OfClusters.of, size)) for key in cluster_keys(columns)]
        add = functools.partial(_add, family, dataset.design.intercept, origin, columns)
        *self._of_clusters, self._of_rows = reduce_by_key(chunks_of(dataset), reductions, add, rows, 8 * width**2)
        self.first: WarmStart = self._of_rows.first

    def clusters(self, optimum: Optimum, basis: np.ndarray | None) -> Clusters | None:
        """The clusters at the fit. None if the sums have too few digits for that, so that it takes a pass."""
        slopes = optimum.coef[1:]
        at_origin = optimum.coef[0] + (self._origin[:-1] - optimum.origin) @ slopes
        to_residual = np.array([self._origin[-1] - at_origin, *-slopes, 1.0])
        to_terms = np.eye(len(to_residual))[:-1]
        to_terms[1:, 0] = self._origin[:-1] - optimum.origin
        to_scores = _on_pairs(to_terms, to_residual)[:, :-1]

        information = Cholesky(optimum.sums.expected, among=optimum.kept)
        loadings = plain_gradients(optimum.origin, basis) @ information.inverse()
        influences, sizes = loadings @ to_scores, np.abs(loadings) @ np.abs(to_scores)
        for each in self._of_clusters:
            if (_forms(influences, each.products) < _TRUSTED_SHARE * _forms(sizes, np.abs(each.products))).any():
                return None

        meats = [
            ClusterMeat(
                to_scores @ each.products @ to_scores.T,
                each.count,
                size=each.totals[0],
                squared_sizes=each.products[0, 0],
                largest=each.largest,
                cubes=each.cubes @ to_residual @ to_residual @ to_residual,
            )
            for each in self._of_clusters
        ]
        to_shares = _on_pairs(loadings @ to_terms, loadings @ to_terms)[:, :-1]
        of_columns = self._of_clusters[: len(self._columns)]
        concentrations = [
            Concentration(to_shares @ each.totals, _forms(to_shares, each.products)) for each in of_columns
        ]
        clusters = Clusters(self._columns, meats, information, concentrations)
        [to_square] = _on_pairs(to_residual[None], to_residual)
        clusters.powers = np.array([to_square @ self._of_rows.squares, to_square @ self._of_rows.cubes @ to_residual])
        return clusters


def _on_pairs(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """For each line, ``(left @ v) * (right @ v)`` as a combination of the products."""
    first, second = _pairs(left.shape[1])
    return left[:, first] * right[..., second] + (first != second) * left[:, second] * right[..., first]


def _forms(lines: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", lines @ matrix, lines)
