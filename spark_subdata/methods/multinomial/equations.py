"""The multinomial logit's likelihood, and a start for Newton's steps."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ...estimation.equations import RowTerms, Sums
from ...estimation.newton import StartingPoint, SummedSurface
from ...estimation.stacked import SharedTerms
from ...kernels.likelihood.observations import MIN_INFORMATION, Observations
from ...kernels.linear.predictor import LinearPredictor
from ...kernels.matrix.split import keeping

# The start is drawn towards no slopes by as much as so many rows would draw it.
_RIDGE_IN_ROWS = 0.5

_Rows = TypeVar("_Rows", bound=Observations)


@dataclass(frozen=True)
class Multinomial:
    """A predictor for each outcome but the reference. The rows have the outcome's indicators after their terms."""

    origin: np.ndarray
    numbering: LinearPredictor  # Of such a row: 0 for the reference, and else its predictor's place counted from 1.

    def decoded(self, rows: _Rows) -> _Rows:
        """The rows with their terms alone, and the outcome's number as their response."""
        y = np.rint(self.numbering.at(keeping(rows.x, self.numbering.coef[1:] != 0)))
        return replace(rows, x=rows.x.take_columns(np.arange(len(self.origin))), y=y)

    def at(self, coef: np.ndarray, rows: Observations) -> RowTerms:
        return self.of_decoded(coef, self.decoded(rows))

    @np.errstate(all="ignore")
    def of_decoded(self, coef: np.ndarray, rows: Observations) -> RowTerms:
        by_predictor = coef.reshape(-1, 1 + len(self.origin))
        eta = np.array([np.zeros(len(rows)), *(rows.x.product(own[1:], self.origin, own[0]) for own in by_predictor)])
        eta -= eta.max(axis=0)
        odds = np.exp(eta)
        total = odds.sum(axis=0)
        of_chosen = np.take_along_axis(eta, rows.y.astype(np.intp)[None], axis=0)[0]
        shares = odds[1:] / total
        weighted = rows.weighted(shares)
        information = weighted[:, None] * -shares
        for k, own in enumerate(weighted):
            np.maximum(information[k, k] + own, MIN_INFORMATION, out=information[k, k])
        is_chosen = rows.y == np.arange(1, len(eta))[:, None]
        deviance = 2 * rows.weighted(np.log(total) - of_chosen).sum()
        return RowTerms(float(deviance), rows.x, rows.weighted(is_chosen - shares), information, None, rows.frequency)


def starting_point(
    equations: Multinomial, terms: SharedTerms, weights: np.ndarray, row_weight: float, sample: Observations | None
) -> StartingPoint:
    """The fit on a sample, with a slight ridge. ``weights`` has each outcome's total, with the reference's first."""
    predictors = len(weights) - 1
    null_coef = np.zeros(predictors * len(terms.kept))
    null_coef[:: len(terms.kept)] = np.log(weights[1:] / weights[0]) * terms.design.intercept
    spreads = np.sqrt(np.diag(terms.gram) / weights.sum())
    scales = np.tile(np.where(terms.is_indicator | (spreads == 0), 1.0, spreads), predictors)
    kept, indicators = np.tile(terms.kept, predictors), np.tile(terms.is_indicator, predictors)
    start = StartingPoint(terms.origin, null_coef, null_coef, kept, np.empty(0), indicators, scales, row_weight)
    if sample is None or not sample.has_weight:
        return start
    rows = equations.decoded(sample)
    size = len(null_coef)
    ridge = Sums(0.0, 0.0, np.zeros(size), np.diag(_RIDGE_IN_ROWS * rows.prior_weights.mean() * scales**2))

    def evaluate(coef: np.ndarray) -> Sums:
        return Sums.of(equations.of_decoded(coef, rows), terms.origin) + ridge.moved(coef - null_coef)

    coef = SummedSurface(evaluate, start).minimum_from((null_coef, evaluate(null_coef))).coef
    return replace(start, coef=coef, null_coef=coef)
