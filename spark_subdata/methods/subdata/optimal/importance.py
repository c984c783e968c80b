"""How much each row would add to the fit, by what the pilot says."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ....design.encoding.rows import Rows
from ....estimation.equations import Likelihood, Sums
from ....estimation.newton import Optimum, StartingPoint, SummedSurface
from ....kernels.families.base import Family
from ....kernels.likelihood.observations import Observations, Totals
from ....kernels.linear.cholesky import Cholesky
from ....kernels.linear.predictor import LinearPredictor
from .pilot import Pilot

# The share of the draw that is uniform, which bounds the weights where the pilot is wrong.
UNIFORM_SHARE = 0.2
# The pilot's ridge is worth this many rows for each term, and at least one row.
_RIDGE_ROWS_PER_TERM = 0.25
_MAX_LEVERAGE = 0.9
# What a row counts for, in typical rows, if the pilot gives it an impossible mean or none that is finite.
_IMPOSSIBLE = 100.0
_MAX_IMPORTANCE = 1e100
# With more terms, a cheap bound spares most rows their norm.
_MAX_UNBOUNDED_TERMS = 30


@dataclass(frozen=True)
class Importance:
    """A row's score, times the norm of its terms in the inverse information, mixed with a constant. It averages 1."""

    family: Family
    predictor: LinearPredictor
    whitener: np.ndarray
    typical: float = 1.0

    @classmethod
    def of(cls, pilot: Pilot, family: Family) -> tuple[Importance, np.ndarray]:
        """Fit the pilot. Also returns each pilot row's importance, as it would have been without that row."""
        rows = pilot.selected.rows
        weighted = replace(rows, weight=rows.prior_weights / pilot.probabilities)
        fit = _fit_ridge(weighted, family, max(1.0, _RIDGE_ROWS_PER_TERM * rows.x.width) / len(rows))
        if fit is None:
            nothing = LinearPredictor(np.zeros(rows.x.width), np.zeros(1 + rows.x.width))
            return cls(family, nothing, np.zeros((1 + rows.x.width, 1)), typical=0.0), np.ones(len(rows))
        unscaled = cls(family, fit.predictor, Cholesky(fit.sums.expected).whitener())
        norms = unscaled._norms(rows)
        found = family.derivatives(rows.y, rows.eta(fit.predictor))
        leverage = np.minimum(weighted.weighted(found.expected) * norms**2, _MAX_LEVERAGE)
        # Leaving a row out enlarges its residual by 1 / (1 - leverage), and its norm by the root of that.
        left_out = np.abs(rows.weighted(found.score)) * norms / (1 - leverage) ** 1.5
        importance = replace(unscaled, typical=float(np.average(left_out, weights=1 / pilot.probabilities)))
        return importance, importance._mixed(left_out)

    def _norms(self, rows: Rows) -> np.ndarray:
        return np.sqrt(rows.x.squared_norms(self.whitener, self.predictor.origin))

    def _scores(self, rows: Rows) -> np.ndarray:
        return np.abs(rows.weighted(self.family.derivatives(rows.y, rows.eta(self.predictor)).score))

    @np.errstate(all="ignore")
    def _mixed(self, sizes: np.ndarray) -> np.ndarray:
        if not self.typical:
            return np.ones(len(sizes))
        relative = np.nan_to_num(sizes / self.typical, nan=_IMPOSSIBLE, posinf=_MAX_IMPORTANCE)
        return UNIFORM_SHARE + (1 - UNIFORM_SHARE) * relative

    @np.errstate(all="ignore")
    def at(self, rows: Rows) -> np.ndarray:
        return self._mixed(self._scores(rows) * self._norms(rows))

    @np.errstate(all="ignore")
    def above(self, rows: Rows, needed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The places of the rows with at least the importance that each ``needed``, and their importance."""
        scores = self._scores(rows)
        places = np.arange(len(rows))
        if rows.x.width > _MAX_UNBOUNDED_TERMS:
            lengths = np.linalg.norm(self.whitener, axis=1)
            bounds = lengths[0] + rows.x.absolute_product(lengths[1:], self.predictor.origin)
            places = np.flatnonzero(self._mixed(scores * bounds) >= needed)
            rows = rows.take(places)
        importance = self._mixed(scores[places] * self._norms(rows))
        is_enough = importance >= needed[places]
        return places[is_enough], importance[is_enough]


def _fit_ridge(rows: Observations, family: Family, share: float) -> Optimum | None:
    """A fit that is finite even for too few or separated rows. None if the null model has an impossible mean.

    Each slope's penalty is this ``share`` of its information under the null model.
    """
    shares = rows.prior_weights / rows.prior_weights.sum()
    origin = rows.x.transposed_product(shares)
    coef = np.append(Totals.of(family, rows).null_intercept(family), np.zeros(rows.x.width))
    equations = Likelihood(family, origin)
    sums = Sums.of(equations.at(coef, rows), origin)
    if not np.isfinite(sums.deviance):
        return None
    # A column that is constant here is taken for an indicator that one more row would have had.
    summary = rows.x.summarize_columns()
    of_slopes = np.where(
        summary.low < summary.high, share * np.diag(sums.expected)[1:], sums.expected[0, 0] / len(rows)
    )
    penalty = np.append(0.0, of_slopes)

    def penalized(coef: np.ndarray) -> Sums:
        of_penalty = Sums(penalty @ coef**2, 0.0, -penalty * coef, np.diag(penalty))
        return Sums.of(equations.at(coef, rows), origin) + of_penalty  # With no observed information: Fisher scoring.

    return SummedSurface(penalized, StartingPoint.at(origin, coef, penalized(coef), row_deviance=0.0)).minimum()
