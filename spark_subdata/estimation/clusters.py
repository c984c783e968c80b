"""``cluster=``: its argument, and the meat that comes of each cluster's summed scores."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ParamSpec, TypeVar

import numpy as np
import pyarrow as pa

from ..design.columns.keys import Key, key_columns
from ..design.encoding.rows import Chunk
from ..engine.dataset import Dataset
from ..engine.keyed.items import chunks_of
from ..engine.keyed.reduction import KeySums, Reduction, reduce_by_key
from ..engine.progress import purpose
from ..errors import SubdataError
from ..kernels.keys.by_code import add_lines_by_code
from ..kernels.linear.cholesky import Cholesky
from ..kernels.linear.moments import Moments
from .covariance import CovarianceType
from .equations import Equations
from .newton import Optimum

_MAX_COLUMNS = 2
# A direction with less than this share of the largest variance is zero, give or take rounding.
_ROUNDING = 1e-9

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")


def refuses_clusters(method: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Make a method that takes its rows to be independent refuse ``cluster=`` with a remedy."""
    assert "cluster" not in inspect.signature(method).parameters

    @functools.wraps(method)
    def call(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Returned:
        if options.pop("cluster", None) is not None:
            raise SubdataError(
                f"sd.{method.__name__} takes its rows to be independent, and has no cluster=. "
                "Use sd.glm or sd.jackknife, or first sum the rows of each cluster."
            )
        return method(*arguments, **options)

    return call


def cluster_columns(schema: pa.Schema, cluster: str | Sequence[str] | None) -> Key:
    """Check the columns of ``cluster=``. There are none if it was not given."""
    columns = () if cluster is None else key_columns(schema, cluster, "cluster")
    if len(columns) > _MAX_COLUMNS:
        raise SubdataError(f"cluster takes one or two columns, not {len(columns)}. Keep the two that matter most.")
    return columns


def check_clustered_cov(cov_type: CovarianceType) -> None:
    if cov_type.leverage_power:
        raise SubdataError(f"cov={cov_type.value!r} has no clustered form here. Leave out cov=, or cluster=.")


@dataclass
class ClusterMeat:
    """The meat and the sizes of some clusters, each of which has all its rows here."""

    products: np.ndarray
    count: int
    # The sum of the clusters' sizes, the sum of their squares, and the largest.
    size: float
    squared_sizes: float
    largest: float

    @classmethod
    def of(cls, keys: pa.RecordBatch | None, sums: np.ndarray) -> ClusterMeat:
        """``sums`` has a row for each cluster, with its scores and then its size."""
        scores, sizes = sums[:, :-1], sums[:, -1]
        count = int(np.count_nonzero(sizes))
        return cls(scores.T @ scores, count, float(sizes.sum()), float(sizes @ sizes), float(sizes.max(initial=0.0)))

    def merge(self, other: ClusterMeat) -> None:
        self.products = self.products + other.products
        self.count += other.count
        self.size += other.size
        self.squared_sizes += other.squared_sizes
        self.largest = max(self.largest, other.largest)

    @property
    def effective_count(self) -> float:
        """How many clusters of one size would be as informative (Kish)."""
        return self.size**2 / self.squared_sizes


class Clusters:
    """The meat of one cluster column, or that of two less that of their pairs.

    The difference may have negative variances. They are set to zero along its principal axes, which are taken in
    the ``metric`` so that the repair depends on no unit.
    """

    def __init__(self, columns: Key, meats: list[ClusterMeat], metric: Cholesky) -> None:
        self.by_column = dict(zip(columns, meats))
        self.counts = [meat.count for meat in self.by_column.values()]
        self.meat = meats[0].products
        self.is_repaired = False
        if len(columns) > 1:
            first, second, of_pairs = (meat.products for meat in meats)
            self.meat = first + second - of_pairs
            self._repair(metric)

    def _repair(self, metric: Cholesky) -> None:
        whitener = metric.whitener()
        variances, axes = np.linalg.eigh(whitener.T @ self.meat @ whitener)
        if variances.min(initial=0.0) < -_ROUNDING * np.abs(variances).max(initial=0.0):
            back = np.zeros(whitener.shape)
            back[metric.kept] = metric.lower @ axes
            self.meat = back * np.maximum(variances, 0.0) @ back.T
            self.is_repaired = True

    def fewest(self) -> int:
        """The smaller number of clusters. A single cluster is refused."""
        for name, meat in self.by_column.items():
            if meat.count < 2:
                raise SubdataError(f"All rows are in one cluster of {name!r}. Cluster by a finer column.")
        return min(self.counts)


def cluster_keys(columns: Key) -> list[Key]:
    """Each column and, of two, their pairs."""
    return [(name,) for name in columns] + ([columns] if len(columns) > 1 else [])


def score_reductions(columns: Key, scores: int) -> list[Reduction]:
    """A reduction for each of the ``cluster_keys``, which sums so many scores of a cluster and then its size."""
    return [Reduction(key, 1 + scores, ClusterMeat.of) for key in cluster_keys(columns)]


@purpose("sum each cluster's scores")
def sum_cluster_scores(dataset: Dataset, equations: Equations, optimum: Optimum, columns: Key) -> Clusters:
    size = len(optimum.coef)
    add = functools.partial(_add_scores, equations, optimum.coef, columns)
    reductions = score_reductions(columns, size)
    *meats, _ = reduce_by_key(chunks_of(dataset), reductions, add, dataset.tally.rows, Moments.nbytes(size - 1))
    return Clusters(columns, meats, Cholesky(optimum.sums.curvature, among=optimum.kept))


def _add_scores(equations: Equations, coef: np.ndarray, columns: Key, chunk: Chunk, tables: list[KeySums]) -> None:
    rows = chunk.rows
    terms = equations.at(coef, rows)
    keys = chunk.keys(columns)
    # Where each predictor's intercept is among a cluster's sums, and last its size.
    starts = np.arange(0, len(coef) + 1, 1 + len(equations.origin))
    lines = np.vstack([terms.score, rows.prior_weights])
    for table in tables:
        sums, numbers = table.places(keys)
        add_lines_by_code(sums, starts, numbers, lines, np.ones(len(rows)))
        for start, score in zip(starts, terms.score):
            terms.instruments.add_by_group(sums[:, start:], numbers, score, equations.origin)
