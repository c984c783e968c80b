"""``cluster=`` for a batch of groups. The sums are taken side by side, and each group then goes through the core."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from ....design.columns.keys import Key, unused_name
from ....doubts import Doubt, MissingResultWarning, validity_bits
from ....engine.keyed.reduction import ByCode, KeySums, Reduction
from ....engine.keyed.rows import KeyedRows
from ....engine.merging import Mergeable
from ....estimation.checks import Evidence, doubts_of
from ....estimation.clusters import ClusterMeat, Clusters, cluster_keys
from ....estimation.concentration import Concentration
from ....estimation.covariance import CovarianceType
from ....estimation.cr2 import Adjusted, check_room, gram_width
from ....estimation.equations import Sums
from ....estimation.skew import ColumnTotals, arm_skewness, can_be_skewed
from ....kernels.families.binomial import Binomial
from ....kernels.keys.by_code import add_products_by_code
from ....kernels.linear.cholesky import Cholesky
from ....kernels.linear.predictor import LinearPredictor
from .checks import unfitted_doubts
from .errors import FittedGroups, GroupErrors
from .groups import Measures, powers_by_group

_ONE_CLUSTER = Doubt(MissingResultWarning, "All the group's rows are in one cluster, so there are no errors.")


@dataclass(frozen=True)
class _ClusterSums:
    """Adds rows to the sums of each cluster within each group. A row's group joins its keys as ``group``."""

    measures: Measures
    coef: np.ndarray
    loadings: np.ndarray
    columns: Key
    group: str

    def _keys(self, rows: KeyedRows) -> pa.RecordBatch:
        arrays = [*rows.keys.select(list(self.columns)).columns, pa.array(rows.codes[0])]
        return pa.record_batch(arrays, [*self.columns, self.group])

    def _centred(self, rows: KeyedRows, last: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(rows)), rows.values[:, :-1] - self.measures.origin[rows.codes[0]], last])

    def reduction(self, key: Key, width: int, finish: Callable[[int, np.ndarray], Mergeable | None]) -> Reduction:
        return Reduction((*key, self.group), width, functools.partial(ByCode.of, self.group, finish))

    @np.errstate(all="ignore")
    def add_scores(self, rows: KeyedRows, tables: list[KeySums]) -> None:
        found, keys = self.measures.derivatives(self.coef, rows), self._keys(rows)
        scores = self._centred(rows, found.score) * found.score[:, None]
        scores[:, -1] = rows.prior_weights
        shares = self.measures.transformed(rows, self.loadings) ** 2 * found.expected[:, None]
        for table in tables[: -len(self.columns)]:
            table.add(keys, scores)
        for table in tables[-len(self.columns) :]:
            table.add(keys, shares)

    @np.errstate(all="ignore")
    def add_grams(self, rows: KeyedRows, tables: list[KeySums]) -> None:
        found = self.measures.derivatives(self.coef, rows)
        values = np.nan_to_num(self._centred(rows, found.score / found.expected))
        add_products_by_code(*tables[0].places(self._keys(rows)), values, np.nan_to_num(found.expected))

    def powers(self, rows: KeyedRows) -> list[np.ndarray]:
        return [powers_by_group(len(self.coef), rows, self.measures.derivatives(self.coef, rows).score)]


def _meat(group: int, sums: np.ndarray) -> ClusterMeat:
    return ClusterMeat.of(None, sums)


def _concentration(group: int, shares: np.ndarray) -> Concentration:
    return Concentration(shares.sum(axis=0), (shares**2).sum(axis=0))


def _adjusted(whiteners: dict[int, np.ndarray], group: int, sums: np.ndarray) -> Adjusted | None:
    whitener = whiteners.get(group)
    return None if whitener is None else Adjusted.of(whitener, whitener.shape[1], None, sums)


@np.errstate(all="ignore")
def clustered_errors(fitted: FittedGroups, columns: Key) -> GroupErrors:
    fits, groups = fitted.fits, fitted.groups
    size = fits.coef.shape[1]
    std_error, df = np.full((2, groups.count, size), np.nan)
    by_group = [[] if is_fitted else unfitted_doubts(fitted, g) for g, is_fitted in enumerate(fitted.is_fitted)]
    for g, clusters in _clusters_of_groups(fitted, columns).items():
        if min(clusters.counts) < 2:
            by_group[g] = [_ONE_CLUSTER]
            continue
        evidence = _evidence(fitted, g, clusters)
        std_error[g] = evidence.estimates.std_errors()
        df[g] = evidence.estimates.plain_df
        by_group[g] = doubts_of(evidence)
    has_df = fits.family.has_free_scale or fitted.estimator.kind is CovarianceType.CR2
    texts = np.array([" ".join(doubts) for doubts in by_group], object)
    classes = np.array(list(map(validity_bits, by_group)), np.int64)
    return GroupErrors(fitted.estimate, std_error, df if has_df else None, texts, 1.0 * (classes == 0), classes)


def _clusters_of_groups(fitted: FittedGroups, columns: Key) -> dict[int, Clusters]:
    """The clusters of each group that was fitted."""
    fits, groups = fitted.fits, fitted.groups
    size = fits.coef.shape[1]
    if not fitted.is_fitted.any():
        return {}
    sums = _ClusterSums(fits.measures, fits.coef, fitted.loadings, columns, unused_name("group", columns))
    reductions = [sums.reduction(key, size + 1, _meat) for key in cluster_keys(columns)]
    reductions += [sums.reduction((name,), size, _concentration) for name in columns]
    by_reduction = groups.reduce(reductions, sums.add_scores)
    [powers] = groups.sum(sums.powers, fitted.is_fitted)
    found = {}
    for g in np.flatnonzero(fitted.is_fitted).tolist():
        own = [each[g] for each in by_reduction]
        metric = Cholesky(fits.observed[g, :-1, :-1], among=fits.kept[g])
        found[g] = Clusters(columns, own[: -len(columns)], metric, own[-len(columns) :])
        found[g].powers = powers[g]
    if fitted.estimator.kind is CovarianceType.CR2:
        check_room(max(clusters.counts[0] for clusters in found.values()), size, size)
        whiteners = {g: Cholesky(fitted.information[g], among=fits.kept[g]).whitener() for g in found}
        reduction = sums.reduction(columns, gram_width(size), functools.partial(_adjusted, whiteners))
        [adjusted] = groups.reduce([reduction], sums.add_grams)
        for g, clusters in found.items():
            clusters.adjusted = adjusted[g]
    return found


def _evidence(fitted: FittedGroups, g: int, clusters: Clusters) -> Evidence:
    fits, design, of_all = fitted.fits, fitted.design, fitted.estimator
    counts = {name: getattr(of_all, name)[g] for name in ("observations", "residual_df", "pearson", "rounding")}
    estimator = replace(of_all, clusters=min(clusters.counts), **counts)
    sums = Sums(fits.deviance[g], estimator.pearson, np.empty(0), fitted.information[g], fits.observed[g, :-1, :-1])
    predictor, ending = LinearPredictor(fits.origin[g], fits.coef[g]), fitted.ending(g)
    basis = None if fitted.uncentring is None else fitted.bases[g]
    estimates = clusters.estimates(estimator, predictor, estimator.information(sums, fits.kept[g]), ending, basis)
    skewness = None
    if can_be_skewed(fits.family, estimator.dispersion):
        totals = ColumnTotals.of(sums.expected, predictor.origin)
        skewness = arm_skewness(design, totals, estimator.observations, clusters.powers, clusters)
    trials = fits.weight[g] if isinstance(fits.family, Binomial) else None
    return Evidence(design, estimates, None, ending, clusters, skewness=skewness, trials=trials)
