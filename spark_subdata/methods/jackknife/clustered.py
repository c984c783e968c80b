"""``cluster=``: the variance of each estimate from its clusters' summed influences, by a second pass."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import scipy

from ...design.columns.keys import Key, KeyIndex, unused_name
from ...design.columns.tally import Tally
from ...design.encoding.encoder import finite_values
from ...design.encoding.inputs import Inputs
from ...design.syntax.variables import Variable
from ...doubts import Doubt, placed
from ...engine.grouping import GroupLevels, group_codes
from ...engine.keyed.items import TableItems
from ...engine.keyed.reduction import ByCode, KeySums, Reduction, reduce_by_key
from ...engine.progress import purpose
from ...engine.scan import batch_rows
from ...engine.source import Batch, Read
from ...estimation.checks import cluster_doubts, first_few, recorded
from ...estimation.clusters import ClusterMeat, Clusters, cluster_keys
from ...estimation.covariance import CovarianceType, Estimator
from ...kernels.effects.coupling import table_of
from ...kernels.keys.by_code import groups
from ...kernels.linear.cholesky import Cholesky
from ...kernels.resampling.delta import Influence
from ...kernels.resampling.monomials import Basis
from ...results.error_shape import ErrorShape
from ...results.fits.jackknife import GroupEstimates
from .quantiles import Thresholds
from .request import Request

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

_POWERS = np.array([2, 3, 4])


@dataclass(frozen=True)
class _Influences:
    """Each group's influence function, in the order of ``levels``. A row's group joins its key as ``group``."""

    inputs: Inputs
    variables: tuple[Variable, ...]
    basis: Basis
    by: Key
    levels: list[GroupLevels]
    of_group: list[Influence]
    thresholds: Thresholds
    group: str

    def of_batches(self, batches: Iterator[Batch], tally: Tally) -> Iterator[tuple[pa.RecordBatch, np.ndarray]]:
        """The keys of the complete rows, and for each its influences and a 1."""
        for batch in batches:
            complete = self.inputs.read(batch.data, tally)
            if not complete.count:
                continue
            values = np.array([finite_values(variable, complete.numbers) for variable in self.variables])
            codes = group_codes(batch.data, self.by, self.levels, complete.mask)
            self.thresholds.apply(values, self.levels, codes)
            rows = np.ones((complete.count, 1 + len(self.of_group[0].loadings)))
            for code, indices in groups(codes):
                own = slice(None) if indices is None else indices
                rows[own, :-1] = self.of_group[code].of(self.basis, values[:, own]).T
            keys = batch.data.select(list(self.inputs.keys))
            keys = keys if complete.selected is None else keys.take(complete.selected)
            yield pa.record_batch([*keys.columns, pa.array(codes)], [*self.inputs.keys, self.group]), rows


@dataclass
class _GroupMeat:
    """One group's meat, and the sums of its clusters' second to fourth powers."""

    meat: ClusterMeat
    powers: np.ndarray

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, group: int, sums: np.ndarray) -> _GroupMeat:
        return cls(ClusterMeat.of(None, sums), (sums[:, :-1] ** _POWERS[:, None, None]).sum(axis=1))

    def merge(self, other: _GroupMeat) -> None:
        self.meat.merge(other.meat)
        self.powers = self.powers + other.powers


@dataclass
class _Meats:
    """Each group's meat, and the products of all groups' statistics within the clusters that they share."""

    by_group: ByCode
    products: csr_matrix

    @classmethod
    def of(cls, key: Key, group: str, groups: int, keys: pa.RecordBatch, sums: np.ndarray) -> _Meats:
        statistics = sums.shape[1] - 1
        products = scipy.sparse.csr_matrix((groups * statistics,) * 2)
        if groups > 1:
            clusters = np.repeat(KeyIndex(key).add(keys), statistics)
            columns = (statistics * keys.column(group).to_numpy()[:, None] + np.arange(statistics)).ravel()
            scores = table_of(clusters, columns, sums[:, :-1].ravel(), (len(sums), groups * statistics))
            products = scores.T.tocsr() @ scores
        return cls(ByCode.of(group, _GroupMeat.of, keys, sums), products)

    def merge(self, other: _Meats) -> None:
        self.by_group.merge(other.by_group)
        self.products = self.products + other.products


def _add(item: tuple[pa.RecordBatch, np.ndarray], tables: list[KeySums]) -> None:
    for table in tables:
        table.add(*item)


@purpose("sum each cluster's influences")
def cluster_errors(
    request: Request,
    basis: Basis,
    levels: list[GroupLevels],
    influences: list[Influence],
    thresholds: Thresholds,
    found: list[GroupEstimates],
) -> tuple[list[Doubt], np.ndarray]:
    """Give each group its clustered covariance and shape. Returns the doubts, and the covariances between groups."""
    table = request.table
    inputs = table.inputs
    group = unused_name("group", inputs.keys)
    by_group = _Influences(inputs, tuple(request.variables), basis, request.by, levels, influences, thresholds, group)
    items = TableItems(table, Read(inputs.names, batch_rows(len(basis)), as_codes=inputs.coded), by_group.of_batches)
    width = 1 + len(request.names)
    reductions = [
        Reduction((*key, group), width, functools.partial(_Meats.of, key, group, len(found)), together=key)
        for key in cluster_keys(inputs.keys)
    ]
    *by_key, _ = reduce_by_key(items, reductions, _add, table.tally.rows, 8 * len(found) * width**2)
    doubts = []
    for code, estimates in enumerate(found):
        where = "" if estimates.label is None else f"In {', '.join(request.by)}={estimates.label}: "
        doubts += [placed(where, doubt) for doubt in _set_errors(estimates, inputs.keys, by_key, code)]
    return recorded("The clusters' number and sizes", first_few(doubts, "groups")), _between_groups(by_key, found)


def _between_groups(by_key: list[_Meats], found: list[GroupEstimates]) -> np.ndarray:
    """A line of rows, one of columns and one of covariances, for the statistics of groups that share clusters."""
    first, *others = (each.products for each in by_key)
    products = (first + others[0] - others[1] if others else first).tocoo()
    statistics = len(found[0].estimate)
    # Each side takes the root of its own group's bread and correction.
    scales = np.repeat(
        [np.sqrt(_estimator(each).correction) / each.rows if each.clusters != 1 else np.nan for each in found],
        statistics,
    )
    between = products.row // statistics < products.col // statistics
    rows, columns = products.row[between], products.col[between]
    return np.array([rows, columns, products.data[between] * scales[rows] * scales[columns]])


def _estimator(estimates: GroupEstimates) -> Estimator:
    """The influences are those of a mean: its bread is 1 / rows, and it has one parameter."""
    return Estimator(CovarianceType.HC1, True, estimates.rows, estimates.rows - 1, clusters=estimates.clusters or 0)


@np.errstate(all="ignore")
def _set_errors(estimates: GroupEstimates, columns: Key, by_key: list[_Meats], code: int) -> list[Doubt]:
    meats = [each.by_group[code].meat for each in by_key]
    clusters = Clusters(columns, meats, metric=Cholesky(np.diag(np.diag(meats[-1].products))))
    fewest = int(np.argmin(clusters.counts))
    count, rows = clusters.counts[fewest], estimates.rows
    is_unknown = np.isnan(estimates.cov) | ~np.isfinite(clusters.meat) | (count < 2)
    # A variance that two clusterings leave negative is not known, although the repair gives it a value.
    is_negative = np.diag(clusters.unrepaired) < 0
    is_unknown |= is_negative[:, None] | is_negative
    estimates.clusters = count
    if count > 1:
        estimates.cov = _estimator(estimates).covariance(
            np.eye(len(is_unknown)) / rows, np.where(is_unknown, 0.0, clusters.meat)
        )
    estimates.cov = np.where(is_unknown, np.nan, estimates.cov)
    estimates.shape = ErrorShape.of(by_key[fewest].by_group[code].powers / count, seen=count, worth=count)
    return cluster_doubts(clusters, "Bring more clusters. To cluster more finely would only hide the correlation.")
