"""The second pass, which draws rows by their importance, and the fit that weighs each by its inverse probability."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from ....design.columns.keys import Key
from ....design.encoding.rows import Chunk, Rows
from ....engine.dataset import Dataset
from ....engine.progress import purpose
from ....engine.reservoir import Reservoir
from ....errors import SubdataError
from ....estimation.clusters import ClusterMeat, Clusters
from ....estimation.concentration import Concentration
from ....estimation.covariance import HIGH_LEVERAGE, ZERO_VARIANCE, CovarianceType, caution, row_squares
from ....estimation.equations import RowTerms
from ....estimation.held_clusters import CR3, HeldClusters
from ....estimation.likelihood import fit_rows
from ....estimation.newton import Optimum
from ....kernels.families.base import Family
from ....kernels.hashing import Stream, unit_interval
from ....kernels.linear.cholesky import Cholesky
from ....results.estimates import Estimates, plain_gradients
from ..selected_rows import RowSeeds, SelectedRows
from .importance import UNIFORM_SHARE, Importance
from .pilot import Pilot, require_distinct

# Where the table is large, the uniform share alone bounds the threshold. This is the margin for chance.
_CUTOFF_MARGIN = 1.3
_MAX_BOUNDED_SHARE = 0.05
_COPIES_OF_A_TERM = 2


@dataclass
class Subsample:
    """The drawn rows in the order of their identities, each with its probability of being drawn in either pass."""

    selected: SelectedRows
    probabilities: np.ndarray
    pilot_size: int


class _Draw:
    """A row's priority is its uniform number over its importance. The lowest that is left out is the threshold."""

    def __init__(self, importance: Importance, seeds: RowSeeds, taken: np.ndarray, size: int, cutoff: float) -> None:
        self._importance: Importance | None = importance
        self._seeds = seeds
        self._taken = taken
        self.reservoir: Reservoir[SelectedRows] = Reservoir(size + 1, cutoff)

    def add(self, chunk: Chunk) -> None:
        assert self._importance is not None
        identity = self._seeds.identity(chunk)
        draws = unit_interval(self._seeds.hash(identity, Stream.DRAWS))
        places, importance = self._importance.above(chunk.rows, draws / self.reservoir.cutoff)
        is_new = ~np.isin(identity[places], self._taken) & (chunk.rows.prior_weights[places] > 0)
        places = places[is_new]
        priorities = draws[places] / importance[is_new]
        self.reservoir.offer(priorities, lambda offered: SelectedRows.of(chunk, identity, places[offered]))

    def merge(self, other: _Draw) -> None:
        self.reservoir.merge(other.reservoir)

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_importance": None}  # It is large, and merging has no use for it.


@purpose("draw the other rows by their importance")
def draw_subsample(dataset: Dataset, pilot: Pilot, family: Family, k: int, seeds: RowSeeds) -> Subsample:
    size = k - len(pilot.selected)
    if size < 1:
        raise SubdataError(
            f"The pilot has {len(pilot.selected):,} rows, with some of every level, and leaves nothing of k={k:,}. "
            "Raise k, or merge levels."
        )
    importance, of_pilot = Importance.of(pilot, family)
    share = (size + 1) / dataset.tally.rows
    is_bounded = share < _MAX_BOUNDED_SHARE and dataset.encoder.weight is None  # Most rows may have no weight.
    cutoff = _CUTOFF_MARGIN * share / UNIFORM_SHARE if is_bounded else np.inf
    start = functools.partial(_Draw, importance, seeds, pilot.selected.identity, size, cutoff)
    nbytes = 8 * size * _COPIES_OF_A_TERM * (dataset.design.width + len(seeds.key) + 1)
    reservoir = dataset.scan(start, nbytes, carry=seeds.key).reservoir

    pieces, in_pilot, importances = [pilot.selected], [pilot.probabilities], [of_pilot]
    if drawn := reservoir.selected():
        drawn = drawn.take(np.arange(min(size, len(drawn))))
        pieces.append(drawn)
        in_pilot.append(pilot.probabilities_of(drawn))
        importances.append(importance.at(drawn.rows))
    first = np.concatenate(in_pilot)
    probabilities = first + (1 - first) * np.minimum(reservoir.cutoff * np.concatenate(importances), 1.0)
    selected = SelectedRows.stack(pieces)
    require_distinct(selected.identity, seeds)
    order = np.argsort(selected.identity)
    return Subsample(selected.take(order), probabilities[order], len(pilot.selected))


@dataclass
class WeightedFit:
    optimum: Optimum
    of_population: Estimates
    of_all_rows: Estimates  # The same, with the covariance that comes of the draw alone.
    uniform_rows: float
    clusters: Clusters | None  # Those that have a drawn row.


def fit_subsample(subsample: Subsample, family: Family, intercept: bool, cluster: Key = ()) -> WeightedFit:
    drawn = subsample.selected.rows
    probabilities = subsample.probabilities
    rows = replace(drawn, weight=drawn.prior_weights / probabilities)
    fit = fit_rows(rows, family, intercept)
    assert fit is not None, "every drawn row has weight"
    optimum = fit.optimum
    terms = fit.equations.at(optimum.coef, rows)
    information = terms.expected[0, 0]
    norms = rows.x.squared_norms(Cholesky(optimum.sums.expected, among=optimum.kept).whitener(), optimum.origin)
    # The sandwich is estimated from the drawn rows alone, so its tests are t tests in every family.
    estimator = replace(fit.estimator, kind=CovarianceType.HC3, has_free_scale=True)
    scale = estimator.scale * len(rows) / (1 / probabilities).sum()
    variance = (scale if family.has_free_scale else max(scale, 1.0)) * information / probabilities
    leverage = information * norms
    more = caution(estimator.kind, terms.score[0] ** 2, leverage, variance) * (leverage > HIGH_LEVERAGE)
    squares = row_squares(estimator.kind, terms.score[0] ** 2, leverage) + more
    bread = estimator.information(optimum.sums, optimum.kept)
    of_population, of_all_rows = (
        estimator.estimates(optimum.predictor, bread, rows.x.gram(each, optimum.origin), optimum.ending, None, least)
        # The draw adds no error where every row is drawn.
        for each, least in [(squares, ZERO_VARIANCE), (squares * (1 - probabilities), -1.0)]
    )
    clusters = None
    if cluster:
        clusters = _drawn_clusters(cluster, rows, optimum, terms, more)
        by_cluster = replace(estimator, kind=CovarianceType.HC0, clusters=clusters.fewest())
        of_population = clusters.estimates(by_cluster, optimum.predictor, bread, optimum.ending, None)
    # A uniform sample of n of the N rows adds N / n - 1 times the variance that all rows have.
    of_table = (squares * probabilities) @ norms
    uniform_rows = (1 / probabilities).sum() * of_table / (squares @ norms) if of_table > 0 else math.nan
    return WeightedFit(optimum, of_population, of_all_rows, float(uniform_rows), clusters)


def _drawn_clusters(key: Key, rows: Rows, optimum: Optimum, terms: RowTerms, caution: np.ndarray) -> Clusters:
    """CR3, which is HC3 where each cluster has one drawn row.

    The square of a cluster's weighted score estimates that of its whole score and the draw's variance together.
    """
    assert rows.cluster is not None
    held = HeldClusters(rows.cluster)
    information = Cholesky(optimum.sums.expected, among=optimum.kept)
    whitener = information.whitener()
    root = np.sqrt(terms.expected[0, 0])
    basis = rows.x.transformed(whitener, optimum.origin).T * root
    scores = held.sums(basis, held.corrected(terms.score[0] / root, basis, CR3).residual)
    [sizes] = held.sums(rows.prior_weights[None])
    meat = ClusterMeat.of(None, np.vstack([scores, sizes]).T)
    meat.products = information.unwhitened(meat.products) + rows.x.gram(caution, optimum.origin)
    shares = held.sums((plain_gradients(optimum.origin, None) @ whitener @ basis) ** 2)
    return Clusters(key, [meat], information, [Concentration(shares.sum(axis=1), (shares**2).sum(axis=1))])
