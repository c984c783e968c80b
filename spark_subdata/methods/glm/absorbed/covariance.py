"""The slopes' covariance, and the count of parameters behind it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ....design.columns.keys import Key
from ....design.encoding.centring import uncentring
from ....design.encoding.terms import Design
from ....engine.progress import purpose
from ....errors import SubdataError
from ....estimation.aliases import Aliases
from ....estimation.clusters import Clusters
from ....estimation.covariance import CovarianceType, Estimator, Meat, exact_fit_rounding
from ....estimation.plan import MAX_INVERTED_LEVELS
from ....kernels.effects.system import StoredSystem
from ....kernels.families.base import Family
from ....kernels.linear.moments import Moments
from ....kernels.linear.predictor import LinearPredictor
from ....results.estimates import Estimates
from .clustered import adjust_absorbed, sum_clusters
from .layout import Layout
from .scoring import RowMeat, Scoring
from .solver import TOO_LITTLE_LEFT, Solved

# Conjugate gradients may leave a residual with this share of the response's squares.
_UNSOLVED = 1e-18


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


class Covariance:
    """The ``estimates`` are the slopes about zero, with no intercept. A sandwich costs a pass, and CR2 another."""

    @purpose("sum the residuals at the estimates")
    def __init__(
        self, layout: Layout, solved: Solved, design: Design, cov_type: CovarianceType, cluster: Key, scoring: Scoring
    ) -> None:
        self._layout, self._solved = layout, solved
        regression, family, totals = solved.regression, layout.sieve.family, solved.constants.totals
        self.scoring = scoring
        self._nbytes = Moments.nbytes(len(regression.within)) + 32 * len(layout.sieve.dropped)
        self.parameters = regression.information.rank + self._rank(range(len(layout.levels.effects)))
        if totals.rows < self.parameters + (family.has_free_scale or cov_type.is_sandwich) and not cluster:
            raise SubdataError(
                f"There are {totals.rows:,} rows for {self.parameters:,} slopes and levels. Absorb fewer effects."
            )
        self.deviance = solved.deviance
        if family.is_linear and solved.deviance < TOO_LITTLE_LEFT * regression.within[-1, -1]:
            self.deviance = float(layout.items.add_up(self.scoring.squares, 1)[0])

        slopes = solved.reported.slopes
        self._predictor = LinearPredictor(np.zeros(len(slopes)), np.append(0.0, slopes))
        self._information = regression.information.after_empty_column()
        aliases = Aliases(
            np.pad(regression.within[:-1, :-1], (1, 0)),
            self._information.kept | (self._predictor.coef != 0),
            self._predictor.origin,
        )
        self._basis = aliases.plain_basis(uncentring(design))
        self.clusters: Clusters | None = None
        self.meat: Meat | None = None
        if cluster:
            self.estimates = self._clustered(cov_type, cluster)
        else:
            self.estimator = self._estimator(cov_type, self.parameters)
            self.meat = self._row_meat() if cov_type.is_sandwich else None
            self.estimates = self._estimates(self.estimator, self.meat.products if self.meat else None)
        # What the effects leave of a collinear column is rounding, and no measure of its size.
        squares = np.append(solved.first.weight, solved.first.column_squares[: len(slopes)])
        self.estimates = aliases.attached_to(self.estimates, squares)

    @property
    def under_model(self) -> Estimates:
        """The estimates with the model's covariance."""
        return self._estimates(replace(self.estimator, kind=CovarianceType.MODEL), None)

    def _rank(self, effects: Sequence[int]) -> int:
        solved = self._solved
        return solved.sets.rank(effects, level_counts(self._layout, solved), solved.constants.totals.rows)

    def _estimator(self, kind: CovarianceType, parameters: int, clusters: int = 0) -> Estimator:
        solved, family = self._solved, self._layout.sieve.family
        totals, last = solved.constants.totals, solved.regression.tabulation
        mean = totals.mean + self._layout.origin[-1]
        rounding = exact_fit_rounding(family, totals.weight, mean, null_deviance(family, solved))
        pearson = last.column_squares[-1]
        if family.is_linear:
            pearson, rounding = self.deviance, rounding + _UNSOLVED * last.gram[-1, -1]
        return Estimator(
            kind, family.has_free_scale, totals.rows, totals.rows - parameters, pearson, clusters, rounding
        )

    def _estimates(self, estimator: Estimator, meat: np.ndarray | None) -> Estimates:
        return estimator.estimates(self._predictor, self._information, meat, self._solved.ending, self._basis)

    def _clustered(self, kind: CovarianceType, cluster: Key) -> Estimates:
        layout, solved = self._layout, self._solved
        self.clusters, nested = sum_clusters(layout, solved, self.scoring, cluster, self._basis, self._nbytes)
        # As in fixest, the effects that are nested in the clusters are not counted.
        self.estimator = self._estimator(kind, self.parameters - (self._rank(nested) - 1), self.clusters.fewest())
        if kind is CovarianceType.CR2 and self._information.rank:
            adjust_absorbed(layout, solved, self.scoring, self.clusters, nested)
        return self.clusters.estimates(self.estimator, self._predictor, self._information, solved.ending, self._basis)

    def _row_meat(self) -> Meat:
        """Exact leverages need the shared levels' inverse. For hc0 and hc1 that waits until some row matters."""
        regression, kind = self._solved.regression, self.estimator.kind
        system, weights = regression.system, regression.tabulation.weights
        if kind.leverage_power and not isinstance(system, StoredSystem):
            raise _no_leverages(kind)
        measure = RowMeat(self.scoring, kind, regression.information, self.estimator.cautious_scale, weights, None)
        if not kind.leverage_power:
            *meat, swaying_rows = self._layout.items.add_up(measure, self._nbytes)
            if not swaying_rows or len(self._layout.levels.effects) == 1 or len(weights) > MAX_INVERTED_LEVELS:
                return Meat(meat[0], int(meat[1]), *meat[2:])
        inverse = system.inverse() if isinstance(system, StoredSystem) else None
        products, high_leverage_rows, powers, side, _ = self._layout.items.add_up(
            replace(measure, inverse=inverse), self._nbytes
        )
        return Meat(products, int(high_leverage_rows), powers, side)


def null_deviance(family: Family, solved: Solved) -> float:
    """The deviance of a constant alone."""
    if family.is_linear:
        return float(solved.first.total_squares[-1])
    totals = solved.constants.totals
    return 2 * (solved.constants.saturated - totals.response * totals.null_intercept(family))
