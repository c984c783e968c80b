"""The slopes' covariance, with fixest's count of parameters."""

import functools

import numpy as np

from ....design.columns.keys import Key
from ....engine.keyed.reduction import reduce_by_key
from ....engine.merging import merged
from ....engine.progress import purpose
from ....errors import SubdataError
from ....estimation.clusters import Clusters, score_reductions
from ....estimation.covariance import CovarianceType, Estimator
from ....estimation.plan import MAX_INVERTED_LEVELS
from ....kernels.effects.system import StoredSystem
from ....kernels.linear.moments import Moments
from ....kernels.linear.predictor import LinearPredictor
from ....results.estimates import Estimates
from .layout import Layout
from .scores import Scoring, local_reduction
from .solver import Regression, Solved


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
