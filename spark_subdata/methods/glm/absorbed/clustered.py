"""The clusters of a fit with absorbed effects, which effects are nested in them, and their CR2 adjustment."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ....design.columns.identities import key_hashes
from ....design.columns.keys import Key
from ....engine.keyed.items import SplitItems
from ....engine.keyed.reduction import KeySums, reduce_by_key
from ....engine.keyed.rows import KeyedRows
from ....engine.merging import merged
from ....errors import SubdataError
from ....estimation.clusters import ClusterMeat, Clusters, cluster_keys, score_reductions
from ....estimation.concentration import ShareSampler
from ....estimation.covariance import score_powers
from ....estimation.cr2 import WeightedRows, adjust_clusters, check_room, no_room
from ....kernels.keys.by_code import add_by_code, subtract_by_code, widen_by_code
from ....kernels.linear.cholesky import Cholesky
from ....kernels.matrix.dense import DenseMatrix
from ....results.estimates import plain_gradients
from .layout import Layout
from .panel import Panel, Sieve
from .scoring import Scoring
from .solver import Solved

_PIECE_VALUES = 1 << 21
_MAX_PROJECTED_VALUES = 50_000_000
# Shares of a level's weight: what conjugate gradients may leave, and what is left of a redundant level.
_UNEXPLAINED = 1e-20
_REDUNDANT = 1e-9


@dataclass
class Nesting:
    """Whether levels keep to one cluster. Each array has a line for each cluster column."""

    # The least and the greatest hash of each shared level's clusters. That of a whole number is one to one.
    low: np.ndarray
    high: np.ndarray
    are_local_nested: np.ndarray
    # Those of the clusters that are local levels, which need no shuffle.
    local_meat: ClusterMeat | None = None
    powers: np.ndarray = field(default_factory=lambda: np.zeros(2))  # The rows' ``score_powers``, which ride along.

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
        self.powers = self.powers + other.powers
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


def sum_clusters(
    layout: Layout, solved: Solved, scoring: Scoring, cluster: Key, basis: np.ndarray | None, nbytes: int
) -> tuple[Clusters, list[int]]:
    """The clusters, and the effects that are nested in them."""
    information = solved.regression.information.after_empty_column()
    rows, origin = solved.constants.totals.rows, np.zeros(len(solved.estimate.slopes))
    sampler = ShareSampler(information, plain_gradients(origin, basis), origin, rows)
    add = functools.partial(_add_to_clusters, scoring, cluster, sampler)
    side_scores = scoring.stages.side_scores if scoring.stages else 0
    reductions = score_reductions(cluster, len(origin) + side_scores) + sampler.reductions(cluster)
    *found, nesting = reduce_by_key(layout.items, reductions, add, rows, nbytes)
    meats, concentrations = found[: -len(cluster)], found[-len(cluster) :]
    if (place := local_reduction(layout.sieve, cluster)) is not None:
        meats[place] = merged([meats[place], nesting.local_meat])
    for meat in meats:
        meat.products = np.pad(meat.products, (1, 0))  # The effects hold the intercept.
    clusters = Clusters(cluster, meats, information, concentrations)
    clusters.powers = nesting.powers
    return clusters, [e for e, span in enumerate(layout.levels.spans()) if nesting.is_nested(span, with_local=e == 0)]


def _add_to_clusters(
    scoring: Scoring, cluster: Key, sampler: ShareSampler, rows: KeyedRows, tables: list[KeySums]
) -> Nesting:
    panel, weight, residual, side = scored = scoring.of(rows)
    sampler.add(tables[-len(cluster) :], panel.rows.keys, DenseMatrix(scored.x), weight[None, None])
    score = weight * residual
    nesting = Nesting.of(panel, cluster)
    nesting.powers = score_powers(score, panel.rows.observations)
    values = panel.values
    values *= score[:, None]
    if side is not None:
        values = np.column_stack([values[:, :-1], *side, weight])
    values[:, -1] = panel.rows.prior_weights
    for place, table in enumerate(tables[: -len(cluster)]):
        if place != local_reduction(scoring.sieve, cluster):
            table.add(panel.rows.keys, values)
            continue
        sums = np.zeros((len(panel.index), values.shape[1]))
        add_by_code(sums, panel.local, values, np.ones(len(values)))
        nesting.local_meat = ClusterMeat.of(None, sums)
        heavy = np.flatnonzero(panel.local < 0)
        table.add(panel.rows.keys.take(heavy), values[heavy])
    return nesting


def adjust_absorbed(layout: Layout, solved: Solved, scoring: Scoring, clusters: Clusters, nested: list[int]) -> None:
    """Give the clusters their CR2 adjustment, by a pass.

    A nested effect only takes its own cluster's mean, and drops out. The levels of any other tie clusters together,
    so they join the slopes as columns, less what the nested effects explain of them.
    """
    regression, count = solved.regression, clusters.fewest()
    weights = regression.tabulation.weights
    is_nested = np.zeros(len(weights), bool)
    for e in nested:
        is_nested[layout.levels.spans()[e]] = True
    spanning = np.flatnonzero(~is_nested & (weights > 0))
    columns = len(solved.estimate.slopes) + len(spanning)
    if (layout.levels.has_local and 0 not in nested) or len(weights) * len(spanning) > _MAX_PROJECTED_VALUES:
        raise no_room(count, columns + solved.counts.local_levels * (0 not in nested))
    check_room(count, columns, regression.information.rank)

    system = regression.system
    combinations = np.zeros((len(weights), len(spanning)))
    combinations[spanning, np.arange(len(spanning))] = 1.0
    explained = system.among(is_nested).solve(system.multiply(combinations), _UNEXPLAINED * weights[spanning])
    if not explained.converged:
        raise SubdataError(
            "The nested effects are too weakly connected for cov='cr2'. Absorb fewer, or leave out cov=."
        )
    combinations -= explained.values
    of_levels = Cholesky(combinations.T @ system.multiply(combinations), floor=_REDUNDANT * weights[spanning])
    of_slopes = regression.information.whitener()
    whitener = np.zeros((columns, of_slopes.shape[1] + of_levels.rank))
    whitener[: len(of_slopes), : of_slopes.shape[1]] = of_slopes
    whitener[len(of_slopes) :, of_slopes.shape[1] :] = of_levels.whitener()
    key = tuple(clusters.by_column)
    rows = SplitItems(layout.items, functools.partial(_with_levels, scoring, key, combinations))
    clusters.adjusted = adjust_clusters(rows, key, count, whitener, reported=of_slopes.shape[1])


def _with_levels(scoring: Scoring, key: Key, combinations: np.ndarray, rows: KeyedRows) -> Iterator[WeightedRows]:
    """The rows in pieces, with a column for each of these combinations of the shared levels."""
    panel, weight, residual, _ = scored = scoring.of(rows)
    keys, shares = panel.rows.keys.select(list(key)), scored.local_shares
    step = max(1, _PIECE_VALUES // (combinations.shape[1] + panel.values.shape[1]))
    for at in range(0, len(weight), step):
        piece = slice(at, at + step)
        local = panel.local[piece]
        negated = np.zeros((len(local), combinations.shape[1]))
        for codes in panel.shared:
            subtract_by_code(negated, codes[piece], combinations)
        if shares is not None:
            negated[local >= 0] += shares[local[local >= 0]] @ combinations
        yield WeightedRows(
            keys.slice(at, step), np.column_stack([scored.x[piece], -negated, residual[piece]]), weight[piece]
        )
