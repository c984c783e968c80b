"""The slopes' covariance, with fixest's degrees of freedom."""

import functools
from typing import NamedTuple

import numpy as np

from ....design.keys import Key
from ....engine.keyed.reduction import reduce_by_key
from ....engine.merging import merged
from ....errors import SubdataError
from ....kernels.effects.system import StoredSystem
from ....kernels.linear.moments import Moments
from ....kernels.sandwich import CovarianceType
from ...common.clusters import Clusters, score_reductions
from .plan import MAX_INVERTED_LEVELS, Plan
from .scores import Scoring, local_reduction
from .solver import Solved


class SlopeCovariance(NamedTuple):
    matrix: np.ndarray
    df: int  # Of a t test.
    scale: float
    parameters: int
    cluster_counts: list[int]
    doubts: list[str]


def level_counts(plan: Plan, solved: Solved) -> list[int]:
    """Each effect's levels that have rows left."""
    counts = [int(np.count_nonzero(solved.counts.by_level[0, span])) for span in plan.levels.spans()]
    counts[0] += solved.counts.local_levels
    return counts


def check_leverages(plan: Plan, cov_type: CovarianceType) -> None:
    """Refuse before the rows are shuffled."""
    if cov_type.leverage_power and len(plan.levels.effects) > 1 and len(plan.sieve.dropped) > MAX_INVERTED_LEVELS:
        raise _no_leverages(cov_type)


def _no_leverages(cov_type: CovarianceType) -> SubdataError:
    return SubdataError(
        f"cov={cov_type.value!r} needs each row's leverage, and for that the effects beside the largest may have "
        f"{MAX_INVERTED_LEVELS:,} levels at most. Pass cov='hc1', or cluster=."
    )


def slope_covariance(plan: Plan, solved: Solved, cov_type: CovarianceType, cluster: Key) -> SlopeCovariance:
    """A sandwich costs a pass."""
    information = solved.step.information
    rows = solved.constants.totals.rows
    levels = level_counts(plan, solved)
    parameters = information.rank + 1 + sum(count - 1 for count in levels)
    df = rows - parameters
    if df <= 0 and not cluster:
        raise SubdataError(f"There are {rows:,} rows for {parameters:,} slopes and levels. Absorb fewer effects.")
    is_linear = plan.sieve.family.is_linear
    scale = (solved.deviance / df if df > 0 else np.nan) if is_linear else 1.0
    bread = information.inverse()
    scoring = Scoring(plan.sieve, solved.estimate, solved.step.projections.values)
    nbytes = Moments.nbytes(len(bread)) + 32 * len(plan.sieve.dropped)
    if cluster:
        add = functools.partial(scoring.add_to_clusters, cluster)
        *meats, nesting = reduce_by_key(plan.items, score_reductions(cluster, len(bread)), add, rows, nbytes)
        if (place := local_reduction(plan.sieve, cluster)) is not None:
            meats[place] = merged([meats[place], nesting.local_meat])
        nested = [nesting.is_nested(span, with_local=e == 0) for e, span in enumerate(plan.levels.spans())]
        counted_df = df + sum(count - 1 for count, is_nested in zip(levels, nested) if is_nested)
        clusters = Clusters(cluster, meats)
        found = clusters.covariance(information, rows, counted_df, cov_type)
        return SlopeCovariance(found.matrix, found.df, scale, parameters, clusters.counts, found.doubts)
    if not cov_type.is_sandwich:
        factor = scale if is_linear else (rows - 1) / df
        return SlopeCovariance(factor * bread, df, scale, parameters, [], [])
    inverse = None
    if cov_type.leverage_power:
        if not isinstance(solved.step.system, StoredSystem):
            raise _no_leverages(cov_type)
        inverse = solved.step.system.inverse()
    meat = plan.items.fold(functools.partial(scoring.meat, cov_type, information.whitener(), inverse), nbytes)
    assert meat is not None
    return SlopeCovariance(cov_type.correction(rows, df) * bread @ meat.products @ bread, df, scale, parameters, [], [])
