"""``cluster=``: the variance of each estimate from its clusters' summed influences, by a second pass."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ...design.columns.categories import Level, known_level_codes
from ...design.columns.keys import Key
from ...design.columns.tally import Tally
from ...design.encoding.encoder import finite_values
from ...design.encoding.inputs import Inputs
from ...design.syntax.variables import Variable
from ...engine.keyed.items import TableItems
from ...engine.keyed.reduction import KeySums, Reduction, reduce_by_key
from ...engine.progress import purpose
from ...engine.scan import batch_rows
from ...engine.source import Batch, Read
from ...estimation.checks import cluster_doubts, first_few, recorded
from ...estimation.clusters import ClusterMeat, Clusters, cluster_keys
from ...estimation.covariance import CovarianceType, Estimator
from ...kernels.keys.by_code import groups
from ...kernels.linear.cholesky import Cholesky
from ...kernels.resampling.delta import Influence
from ...kernels.resampling.monomials import Basis
from ...results.error_shape import ErrorShape
from ...results.fits.jackknife import GroupEstimates
from .request import Request

_POWERS = np.array([2, 3, 4])


@dataclass(frozen=True)
class _Influences:
    """Each group's influence function, in the order of ``levels``. A row's group joins its key as ``group``."""

    inputs: Inputs
    variables: tuple[Variable, ...]
    basis: Basis
    by: str | None
    levels: tuple[Level, ...]
    of_group: list[Influence]
    group: str

    def of_batches(self, batches: Iterator[Batch], tally: Tally) -> Iterator[tuple[pa.RecordBatch, np.ndarray]]:
        """The keys of the complete rows, and for each its influences and a 1."""
        for batch in batches:
            complete = self.inputs.read(batch.data, tally)
            if not complete.count:
                continue
            values = np.array([finite_values(variable, complete.numbers) for variable in self.variables])
            codes = np.zeros(complete.count, np.int64)
            if self.by is not None:
                codes = known_level_codes(batch.data.column(self.by), self.by, self.levels, complete.mask)
            rows = np.ones((complete.count, 1 + len(self.of_group[0].loadings)))
            for code, indices in groups(codes):
                own = slice(None) if indices is None else indices
                rows[own, :-1] = self.of_group[code].of(self.basis, values[:, own]).T
            keys = batch.data.select(list(self.inputs.keys))
            keys = keys if complete.selected is None else keys.take(complete.selected)
            yield pa.record_batch([*keys.columns, pa.array(codes)], [*self.inputs.keys, self.group]), rows


class _GroupMeats:
    """Each group's meat, and the sums of its clusters' second to fourth powers."""

    def __init__(self, group: str, keys: pa.RecordBatch, sums: np.ndarray) -> None:
        self.meats: dict[int, ClusterMeat] = {}
        self.powers: dict[int, np.ndarray] = {}
        for code, indices in groups(keys.column(group).to_numpy()):
            own = sums if indices is None else sums[indices]
            self.meats[code] = ClusterMeat.of(None, own)
            with np.errstate(all="ignore"):
                self.powers[code] = (own[:, :-1] ** _POWERS[:, None, None]).sum(axis=1)

    def merge(self, other: _GroupMeats) -> None:
        for code, meat in other.meats.items():
            if code in self.meats:
                self.meats[code].merge(meat)
                self.powers[code] += other.powers[code]
            else:
                self.meats[code], self.powers[code] = meat, other.powers[code]


def _add(item: tuple[pa.RecordBatch, np.ndarray], tables: list[KeySums]) -> None:
    for table in tables:
        table.add(*item)


@purpose("sum each cluster's influences")
def cluster_errors(
    request: Request, basis: Basis, levels: tuple[Level, ...], influences: list[Influence], found: list[GroupEstimates]
) -> list[str]:
    """Give each group its clustered covariance and shape. Returns the doubts about them."""
    table = request.table
    inputs = table.inputs
    group = "group" + "_" * max(map(len, inputs.keys))  # Longer than any other name.
    by_group = _Influences(inputs, tuple(request.variables), basis, request.by, levels, influences, group)
    items = TableItems(table, Read(inputs.names, batch_rows(len(basis)), as_codes=inputs.coded), by_group.of_batches)
    width = 1 + len(request.names)
    reductions = [
        Reduction((*key, group), width, functools.partial(_GroupMeats, group)) for key in cluster_keys(inputs.keys)
    ]
    *by_key, _ = reduce_by_key(items, reductions, _add, table.tally.rows, 8 * len(found) * width**2)
    doubts = []
    for code, estimates in enumerate(found):
        where = "" if estimates.label is None else f"In {request.by}={estimates.label}: "
        doubts += [where + doubt for doubt in _set_errors(estimates, inputs.keys, by_key, code)]
    return recorded("The clusters' number and sizes", first_few(doubts, "groups"))


@np.errstate(all="ignore")
def _set_errors(estimates: GroupEstimates, columns: Key, by_key: list[_GroupMeats], code: int) -> list[str]:
    meats = [each.meats[code] for each in by_key]
    clusters = Clusters(columns, meats, metric=Cholesky(np.diag(np.diag(meats[-1].products))))
    fewest = int(np.argmin(clusters.counts))
    count, rows = clusters.counts[fewest], estimates.rows
    is_unknown = np.isnan(estimates.cov) | ~np.isfinite(clusters.meat) | (count < 2)
    if count > 1:
        # The influences are those of a mean: its bread is 1 / rows, and it has one parameter.
        estimator = Estimator(CovarianceType.HC1, True, rows, residual_df=rows - 1, clusters=count)
        estimates.cov = estimator.covariance(np.eye(len(is_unknown)) / rows, np.where(is_unknown, 0.0, clusters.meat))
    estimates.cov = np.where(is_unknown, np.nan, estimates.cov)
    estimates.shape = ErrorShape.of(by_key[fewest].powers[code] / count, seen=count, worth=count)
    estimates.clusters = count
    return cluster_doubts(clusters)
