"""The last pass: each row's score, and the slopes' covariance with fixest's count of parameters."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from ....design.columns.identities import key_hashes
from ....design.columns.keys import Key
from ....engine.keyed.reduction import KeySums, reduce_by_key
from ....engine.keyed.rows import KeyedRows
from ....engine.merging import merged
from ....engine.progress import purpose
from ....errors import SubdataError
from ....estimation.clusters import ClusterMeat, Clusters, cluster_keys, score_reductions
from ....estimation.covariance import CovarianceType, Estimator, over_residual_share
from ....estimation.plan import MAX_INVERTED_LEVELS
from ....kernels.effects.coupling import local_table, scaled_rows
from ....kernels.effects.leverage import shared_leverage
from ....kernels.effects.system import StoredSystem
from ....kernels.keys.by_code import add_by_code, reciprocal, subtract_by_code, widen_by_code
from ....kernels.linear.moments import Moments
from ....kernels.linear.predictor import LinearPredictor
from ....results.estimates import Estimates
from .layout import Layout
from .panel import Estimate, Panel, Sieve
from .solver import Regression, Solved


@dataclass
class Nesting:
    """Whether levels keep to one cluster. Each array has a line for each cluster column."""

    # The least and the greatest hash of each shared level's clusters. That of a whole number is one to one.
    low: np.ndarray
    high: np.ndarray
    are_local_nested: np.ndarray
    # Those of the clusters that are local levels, which need no shuffle.
    local_meat: ClusterMeat | None = None

    @classmethod
    def of(cls, panel: Panel, cluster: Key) -> Nesting:
        low, high = _no_bounds((len(cluster), panel.size))
        are_local_nested = np.ones(len(cluster), bool)
        for c, name in enumerate(cluster):
            hashes = key_hashes(panel.rows.keys, (name,))
            for codes in panel.shared:
                widen_by_code(low[c], high[c], codes, hashes)
            local_low, local_high = _no_bounds((len(panel.index),))
            widen_by_code(local_low, local_high, panel.local, hashes)
            are_local_nested[c] = (local_low >= local_high).all()
        return cls(low, high, are_local_nested)

    def merge(self, other: Nesting) -> None:
        self.low = np.minimum(self.low, other.low)
        self.high = np.maximum(self.high, other.high)
        self.are_local_nested = self.are_local_nested & other.are_local_nested
        if self.local_meat and other.local_meat:
            self.local_meat.merge(other.local_meat)

    def is_nested(self, span: slice, with_local: bool) -> bool:
        """Whether the effect with these shared levels is nested in some cluster column."""
        by_column = (self.low[:, span] >= self.high[:, span]).all(axis=1)
        return bool((by_column & self.are_local_nested if with_local else by_column).any())


def _no_bounds(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    return np.full(shape, np.iinfo(np.uint64).max, np.uint64), np.zeros(shape, np.uint64)


def local_reduction(sieve: Sieve, cluster: Key) -> int | None:
    """The place among the ``cluster_keys`` of one that is the local levels' key."""
    keys = list(map(set, cluster_keys(cluster)))
    return keys.index(set(sieve.local_key)) if sieve.local_key and set(sieve.local_key) in keys else None


@dataclass(frozen=True)
class Scoring:
    sieve: Sieve
    estimate: Estimate
    projections: np.ndarray

    def _residualized(self, rows: KeyedRows) -> tuple[Panel, np.ndarray, np.ndarray]:
        """The panel with the effects taken off its columns, and each row's working weight and score."""
        panel = Panel(rows, self.sieve)
        weight, _ = panel.linearize(self.estimate)
        residual = None if panel.family.is_linear else panel.values[:, -1].copy()
        for codes in panel.shared:
            subtract_by_code(panel.values, codes, self.projections)
        panel.demean(panel.values, weight, panel.local_totals(weight))
        if residual is None:
            residual = panel.values @ np.append(-self.estimate.slopes, 1.0)
        return panel, weight, weight * residual

    def add_to_clusters(self, cluster: Key, rows: KeyedRows, tables: list[KeySums]) -> Nesting:
        panel, _, score = self._residualized(rows)
        nesting = Nesting.of(panel, cluster)
        values = panel.values
        values *= score[:, None]
        values[:, -1] = panel.rows.prior_weights
        for place, table in enumerate(tables):
            if place != local_reduction(self.sieve, cluster):
                table.add(panel.rows.keys, values)
                continue
            sums = np.zeros((len(panel.index), values.shape[1]))
            add_by_code(sums, panel.local, values, np.ones(len(values)))
            nesting.local_meat = ClusterMeat.of(None, sums)
            heavy = np.flatnonzero(panel.local < 0)
            table.add(panel.rows.keys.take(heavy), values[heavy])
        return nesting

    def meat(
        self, kind: CovarianceType, whitener: np.ndarray, inverse: np.ndarray | None, rows: KeyedRows
    ) -> list[np.ndarray]:
        """``inverse`` is that of the shared levels' matrix, where leverages are needed."""
        panel, weight, score = self._residualized(rows)
        x = panel.values[:, :-1]
        copies = panel.rows.observations
        squares = score**2 / copies
        if inverse is not None:
            leverage = weight / copies * (_effects_leverage(panel, weight, inverse) + ((x @ whitener) ** 2).sum(axis=1))
            squares = over_residual_share(squares, leverage, kind.leverage_power)
        scaled = x * np.sqrt(squares)[:, None]
        return [scaled.T @ scaled]


def _effects_leverage(panel: Panel, weight: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    per_weight = reciprocal(panel.local_totals(weight))
    shares = None
    if len(per_weight) and len(panel.shared):
        shares = scaled_rows(local_table(panel.local, panel.shared, weight, (len(per_weight), panel.size)), per_weight)
    return np.append(per_weight, 0.0)[panel.local] + shared_leverage(panel.shared, inverse, panel.local, shares)


def level_counts(layout: Layout, solved: Solved) -> list[int]:
    """Each effect's levels that have rows left."""
    counts = [int(np.count_nonzero(solved.counts.by_level[0, span])) for span in layout.levels.spans()]
    counts[0] += solved.counts.local_levels
    return counts


def check_leverages(layout: Layout, cov_type: CovarianceType) -> None:
    """Refuse before the rows are shuffled."""
    if cov_type.leverage_power and len(layout.levels.effects) > 1 and len(layout.sieve.dropped) > MAX_INVERTED_LEVELS:
        raise _no_leverages(cov_type)


def _no_leverages(cov_type: CovarianceType) -> SubdataError:
    return SubdataError(
        f"cov={cov_type.value!r} needs each row's leverage, and for that the effects beside the largest may have "
        f"{MAX_INVERTED_LEVELS:,} levels at most. Pass cov='hc1', or cluster=."
    )


def count_parameters(layout: Layout, solved: Solved) -> int:
    """The slopes, the constant, and each effect's levels but one."""
    return solved.regression.information.rank + 1 + sum(count - 1 for count in level_counts(layout, solved))


@purpose("sum the residuals at the estimates")
def slope_estimates(
    layout: Layout, solved: Solved, cov_type: CovarianceType, cluster: Key
) -> tuple[Estimates, Clusters | None]:
    """The slopes about zero, with no intercept. A sandwich costs a pass."""
    regression = solved.regression
    rows = solved.constants.totals.rows
    parameters = count_parameters(layout, solved)
    if rows <= parameters and not cluster:
        raise SubdataError(f"There are {rows:,} rows for {parameters:,} slopes and levels. Absorb fewer effects.")
    scoring = Scoring(layout.sieve, solved.estimate, regression.projections.values)
    nbytes = Moments.nbytes(len(regression.within)) + 32 * len(layout.sieve.dropped)
    meat = clusters = None
    if cluster:
        clusters, nested_parameters = _clusters(layout, solved, scoring, cluster, nbytes)
        meat = clusters.meat
        parameters -= nested_parameters
    elif cov_type.is_sandwich:
        meat = _row_meat(layout, regression, scoring, cov_type, nbytes)

    counts = (rows, rows - parameters, solved.deviance, clusters.fewest() if clusters else 0)
    estimator = Estimator(cov_type, layout.sieve.family.is_linear, *counts)
    slopes = solved.estimate.slopes
    predictor = LinearPredictor(np.zeros(len(slopes)), np.append(0.0, slopes))
    information = regression.information.after_empty_column()
    meat = None if meat is None else np.pad(meat, (1, 0))
    return estimator.estimates(predictor, information, meat, solved.ending), clusters


def _clusters(layout: Layout, solved: Solved, scoring: Scoring, cluster: Key, nbytes: int) -> tuple[Clusters, int]:
    """The clusters, and the parameters of the effects that are nested in them, which fixest does not count."""
    information = solved.regression.information
    add = functools.partial(scoring.add_to_clusters, cluster)
    reductions = score_reductions(cluster, len(information.kept))
    *meats, nesting = reduce_by_key(layout.items, reductions, add, solved.constants.totals.rows, nbytes)
    if (place := local_reduction(layout.sieve, cluster)) is not None:
        meats[place] = merged([meats[place], nesting.local_meat])
    nested = [nesting.is_nested(span, with_local=e == 0) for e, span in enumerate(layout.levels.spans())]
    nested_parameters = sum(count - 1 for count, is_nested in zip(level_counts(layout, solved), nested) if is_nested)
    return Clusters(cluster, meats, information), nested_parameters


def _row_meat(
    layout: Layout, regression: Regression, scoring: Scoring, kind: CovarianceType, nbytes: int
) -> np.ndarray:
    inverse = None
    if kind.leverage_power:
        if not isinstance(regression.system, StoredSystem):
            raise _no_leverages(kind)
        inverse = regression.system.inverse()
    return layout.items.add_up(
        functools.partial(scoring.meat, kind, regression.information.whitener(), inverse), nbytes
    )[0]
