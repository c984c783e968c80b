"""``cluster=``: its argument, and the meat that comes of each cluster's summed scores."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ParamSpec, TypeVar

import numpy as np
import pyarrow as pa
from scipy import linalg

from ..design.columns.keys import Key, key_columns
from ..design.encoding.rows import Chunk
from ..engine.dataset import Dataset
from ..engine.keyed.items import TableItems, chunks_of
from ..engine.keyed.reduction import KeySums, Reduction, reduce_by_key
from ..engine.progress import purpose
from ..errors import SubdataError
from ..kernels.keys.by_code import add_lines_by_code
from ..kernels.linear.cholesky import Cholesky
from ..kernels.linear.moments import Moments
from ..kernels.linear.predictor import LinearPredictor
from ..results.estimates import Estimates, plain_gradients
from ..results.satterthwaite import Satterthwaite
from .concentration import Concentration, ShareSampler
from .covariance import ZERO_VARIANCE, CovarianceType, Estimator, score_powers
from .cr2 import Adjusted, WeightedRows, adjust_clusters, check_room
from .equations import Equations
from .newton import Ending, Optimum
from .sparse_scores import SparseScores

_MAX_COLUMNS = 2
# A direction with less than this share of the largest variance is zero, give or take rounding.
_ROUNDING = 1e-9
# A term that rests on one or two clusters is fitted within them if its variance is under this share of the model's.
_ONE_OR_TWO = 2.5
_CANCELLED = 0.01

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
                "Use sd.subsample, which draws informative rows and allows for clusters, or sd.glm."
            )
        return method(*arguments, **options)

    return call


def cluster_columns(schema: pa.Schema, cluster: str | Sequence[str] | None) -> Key:
    """Check the columns of ``cluster=``. There are none if it was not given."""
    columns = () if cluster is None else key_columns(schema, cluster, "cluster")
    if len(columns) > _MAX_COLUMNS:
        raise SubdataError(f"cluster takes one or two columns, not {len(columns)}. Keep the two that matter most.")
    return columns


def check_clustered_cov(cov_type: CovarianceType, columns: Key) -> None:
    if columns and cov_type.leverage_power:
        raise SubdataError(f"cov={cov_type.value!r} is for independent rows. With cluster=, pass cov='cr2' or none.")
    if cov_type is CovarianceType.CR2 and len(columns) > 1:
        raise SubdataError("cov='cr2' takes one cluster column. Keep the coarser one, or leave out cov=.")


def require_clusters(column: str, count: int) -> None:
    if count < 2:
        raise SubdataError(f"All rows are in one cluster of {column!r}, so there are no errors. Bring more clusters.")


@dataclass
class ClusterMeat:
    """The meat and the sizes of some clusters, each of which has all its rows here."""

    products: np.ndarray
    count: int
    # The sum of the clusters' sizes, the sum of their squares, and the largest.
    size: float
    squared_sizes: float
    largest: float
    cubes: float  # The sum of the cubes of the first score.

    @classmethod
    def of(cls, keys: pa.RecordBatch | None, sums: np.ndarray) -> ClusterMeat:
        """``sums`` has a row for each cluster, with its scores and then its size."""
        scores, sizes = sums[:, :-1], sums[:, -1]
        count = int(np.count_nonzero(sizes))
        of_sizes = float(sizes.sum()), float(sizes @ sizes), float(sizes.max(initial=0.0))
        return cls(scores.T @ scores, count, *of_sizes, cubes=float(np.vdot(scores[:, :1] ** 2, scores[:, :1])))

    def merge(self, other: ClusterMeat) -> None:
        self.products = self.products + other.products
        self.count += other.count
        self.cubes += other.cubes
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

    def __init__(
        self, columns: Key, meats: list[ClusterMeat], metric: Cholesky, concentrations: Sequence[Concentration] = ()
    ) -> None:
        self.by_column = dict(zip(columns, meats))
        self.counts = [meat.count for meat in self.by_column.values()]
        # For each column, how many of its clusters each plain coefficient rests on.
        self.effective = {name: each.effective_clusters for name, each in zip(columns, concentrations)}
        products = meats[0].products if len(columns) == 1 else meats[0].products + meats[1].products - meats[2].products
        size = len(metric.kept)
        self.meat = self.unrepaired = products[:size, :size]
        self.side = products[size:, size:]  # That of any scores which rode along.
        self.is_repaired = False
        self.adjusted: Adjusted | None = None  # Under CR2.
        self.powers = np.zeros(2)  # The rows' ``score_powers``.
        if len(columns) > 1:
            self._repair(metric)

    def _repair(self, metric: Cholesky) -> None:
        whitener = metric.whitener()
        variances, axes = np.linalg.eigh(whitener.T @ self.meat @ whitener)
        if variances.min(initial=0.0) < -_ROUNDING * np.abs(variances).max(initial=0.0):
            self.meat = metric.unwhitened(axes * np.maximum(variances, 0.0) @ axes.T)
            self.is_repaired = True

    def widen(self, terms: np.ndarray, width: int) -> None:
        """Give ``effective`` an entry for each coefficient of the design, after a fit on only some ``terms``."""
        for name, narrow in self.effective.items():
            self.effective[name] = np.full(1 + width, np.inf)
            self.effective[name][np.append(0, terms + 1)] = narrow

    def fewest(self) -> int:
        """The smaller number of clusters. A single cluster is refused."""
        for name, meat in self.by_column.items():
            require_clusters(name, meat.count)
        return min(self.counts)

    def estimates(
        self,
        estimator: Estimator,
        predictor: LinearPredictor,
        information: Cholesky,
        ending: Ending | None,
        basis: np.ndarray | None,
    ) -> Estimates:
        """The estimates with their clustered covariance. ``estimator`` must know the number of clusters."""
        effective = np.min([np.full(len(predictor.coef), np.inf), *self.effective.values()], axis=0)
        least_shares = np.where(effective < _ONE_OR_TWO, _CANCELLED, ZERO_VARIANCE)
        if self.is_repaired:
            unrepaired = estimator.estimates(predictor, information, self.unrepaired, ending, basis)
            least_shares[unrepaired.withheld] = np.inf
        meat = self.meat if self.adjusted is None else information.unwhitened(self.adjusted.meat)
        estimates = estimator.estimates(predictor, information, meat, ending, basis, least_shares)
        estimates = replace(estimates, effective_clusters=effective)
        if self.adjusted is None:
            return estimates
        whitening = information.whitener()
        whitening[0] += (estimates.origin - predictor.origin) @ whitening[1 : 1 + len(predictor.origin)]
        satterthwaite = Satterthwaite(whitening[estimates.covered], self.adjusted.seen, *self.adjusted.stacks)
        estimates = replace(estimates, satterthwaite=satterthwaite)
        estimates.df = float(np.fmin.reduce(np.append(np.asarray(estimates.plain_df), self.counts[0] - 1)))
        return estimates


def cluster_keys(columns: Key) -> list[Key]:
    """Each column and, of two, their pairs."""
    return [(name,) for name in columns] + ([columns] if len(columns) > 1 else [])


def score_reductions(columns: Key, scores: int) -> list[Reduction]:
    """A reduction for each of the ``cluster_keys``, which sums so many scores of a cluster and then its size."""
    return [Reduction(key, 1 + scores, ClusterMeat.of) for key in cluster_keys(columns)]


@dataclass
class ScorePowers:
    """The ``score_powers`` of some rows."""

    sums: np.ndarray

    def merge(self, other: ScorePowers) -> None:
        self.sums = self.sums + other.sums


@purpose("sum each cluster's scores")
def sum_cluster_scores(
    dataset: Dataset,
    equations: Equations,
    optimum: Optimum,
    columns: Key,
    basis: np.ndarray | None = None,
    sparse_keys: Sequence[Key] = (),
    terms: np.ndarray | None = None,
    side_scores: int = 0,
) -> Clusters:
    """The clusters of the ``sparse_keys`` have rows in few of the design's levels. The fit may have only some terms."""
    size, rows = len(optimum.coef), dataset.tally.rows
    predictors = size // (1 + len(optimum.origin))
    gradients = linalg.block_diag(*[plain_gradients(optimum.origin, basis)] * predictors)
    sampler = ShareSampler(Cholesky(optimum.sums.expected, among=optimum.kept), gradients, optimum.origin, rows)
    reductions = score_reductions(columns, size + side_scores) + sampler.reductions(columns)
    sparse = {}
    for place, key in enumerate(cluster_keys(columns)):
        if key in sparse_keys and (coded := dataset.encoder.coding.with_indicators):
            sparse[place] = own = SparseScores(key, optimum.origin, *coded)
            finish = functools.partial(_sparse_meat, own)
            reductions[place] = Reduction((*key, *own.code_columns), own.width, finish, together=key)
    add = functools.partial(_add_scores, equations, optimum.coef, columns, sampler, sparse)
    *found, powers = reduce_by_key(_chunks(dataset, terms), reductions, add, rows, Moments.nbytes(size + side_scores))
    metric = Cholesky(optimum.sums.curvature, among=optimum.kept)
    clusters = Clusters(columns, found[: -len(columns)], metric, list(filter(None, found[-len(columns) :])))
    clusters.powers = powers.sums
    return clusters


def _chunks(dataset: Dataset, terms: np.ndarray | None, dense: bool = False) -> TableItems[Chunk]:
    chunks = chunks_of(dataset, dense)
    return chunks if terms is None else chunks.converted(functools.partial(_narrowed, terms))


def _narrowed(terms: np.ndarray, chunk: Chunk) -> Chunk:
    return replace(chunk, rows=chunk.rows.narrowed(terms))


def _sparse_meat(scores: SparseScores, keys: pa.RecordBatch, sums: np.ndarray) -> ClusterMeat:
    dense, products = scores.by_cluster(keys, sums)
    return replace(ClusterMeat.of(None, dense), products=products)


def _add_scores(
    equations: Equations,
    coef: np.ndarray,
    columns: Key,
    sampler: ShareSampler,
    sparse: dict[int, SparseScores],
    chunk: Chunk,
    tables: list[KeySums],
) -> ScorePowers:
    rows = chunk.rows
    terms = equations.at(coef, rows)
    keys = chunk.keys(columns)
    others = [*([] if terms.side is None else terms.side), rows.prior_weights]
    # Where each predictor's intercept is among a cluster's sums, then any side scores, and last its size.
    starts = np.append(np.arange(0, len(coef), 1 + len(equations.origin)), len(coef) + np.arange(len(others)))
    lines = np.vstack([terms.score, *others])
    for place, table in enumerate(tables[: -len(columns)]):
        if place in sparse:
            sparse[place].add(table, keys, terms.instruments, lines)
            continue
        sums, numbers = table.places(keys)
        add_lines_by_code(sums, starts, numbers, lines, np.ones(len(rows)))
        for start, score in zip(starts, terms.score):
            terms.instruments.add_by_group(sums[:, start:], numbers, score, equations.origin)
    sampler.add(tables[-len(columns) :], keys, terms.instruments, terms.expected)
    return ScorePowers(score_powers(terms.score[0], terms.copies))


def adjust_for_cr2(
    dataset: Dataset, equations: Equations, optimum: Optimum, clusters: Clusters, terms: np.ndarray | None = None
) -> None:
    """Give the clusters of a model with one predictor their CR2 adjustment, by a pass."""
    key, count = tuple(clusters.by_column), clusters.fewest()
    whitener = Cholesky(optimum.sums.expected, among=optimum.kept).whitener()
    check_room(count, *whitener.shape)
    rows = _chunks(dataset, terms, dense=True).converted(
        functools.partial(_weighted_rows, equations, optimum.coef, key)
    )
    clusters.adjusted = adjust_clusters(rows, key, count, whitener, reported=whitener.shape[1])


def _weighted_rows(equations: Equations, coef: np.ndarray, key: Key, chunk: Chunk) -> WeightedRows:
    terms = equations.at(coef, chunk.rows)
    information = terms.expected[0, 0]
    values = terms.instruments.in_row_order(np.append(equations.origin, 0.0), terms.score[0] / information)
    return WeightedRows(chunk.keys(key), np.column_stack([np.ones(len(values)), values]), information)
