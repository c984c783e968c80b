"""A one-pass estimate close enough to the maximum that two or three Newton steps finish the job.

Each chunk's likelihood is replaced by its quadratic expansion at the estimate so far, so the result is
an information-weighted combination of local fits at about the price of one Newton step.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..families.base import Derivatives, Family
from ..likelihood import Expansion, Totals, total_deviance
from ..linear.cholesky import Cholesky
from ..linear.least_squares import least_squares, normal_equations
from ..linear.moments import Moments, add_moments
from ..linear.predictor import LinearPredictor
from ..matrix.column_stats import ColumnStats
from ..observations import Observations
from .newton import StartingPoint

# With fewer rows so far there is no estimate yet.
_MIN_ROWS_PER_TERM = 10
_MAX_EXPANSIONS = 6
# A chunk is expanded again while the estimate moves its predictor by more than this, in the natural unit.
_CLOSE_ENOUGH = 0.1
_RIDGE_IN_ROWS = 2.0
# Sorted or separated rows can send a running fit astray. It is trusted up to this multiple of the mean's deviance.
_TRUSTED_DEVIANCE = 1.1


class _Point(NamedTuple):
    """Where a chunk is expanded."""

    eta: np.ndarray
    derivatives: Derivatives


class WarmStart:
    """The first pass's summary. For the linear model its ``moments`` are the exact ones."""

    def __init__(self, family: Family, width: int, intercept: bool) -> None:
        self._family = family
        self._intercept = intercept
        self._stats = ColumnStats(width)
        self._estimate: LinearPredictor | None = None
        self.totals = Totals()
        self.moments: Moments | None = None

    def add(self, rows: Observations) -> None:
        self.totals += Totals.of(self._family, rows)
        if not rows.has_weight:
            return
        if self._family.is_linear:
            self.moments = add_moments(self.moments, Moments.of(rows.x, rows.y - rows.offsets, rows.weight))
        else:
            self._stats.add(rows.x)
            self.moments = self._with_expansion_of(rows)

    def merge(self, other: WarmStart) -> None:
        self.totals += other.totals
        self._stats.merge(other._stats)
        self.moments = add_moments(self.moments, other.moments)

    def rearrange(self, sources: np.ndarray) -> None:
        """Term j becomes what term ``sources[j]`` was. Where that is -1, it was zero in all rows so far."""
        self._stats.rearrange(sources)
        if self.moments is not None:
            response = len(self.moments.origin) - 1
            self.moments = self.moments.rearranged(np.append(sources, response))
        if self._estimate is not None:
            origin = np.append(self._estimate.origin, 0.0)[sources]
            slopes = np.append(self._estimate.coef[1:], 0.0)[sources]
            self._estimate = LinearPredictor(origin, np.append(self._estimate.coef[0], slopes))

    def _with_expansion_of(self, rows: Observations) -> Moments:
        """The moments so far and those of these rows, expanded anew while that moves the estimate."""
        mean = self.totals.interior_mean(self._family)
        at_mean = self._point(rows, np.full(len(rows), self._family.eta(mean)))
        ceiling = _TRUSTED_DEVIANCE * total_deviance(rows, at_mean.derivatives)
        point = self._trusted_point(rows, ceiling) or self._point(rows, self._family.starting_eta(rows.y, mean))
        for _ in range(_MAX_EXPANSIONS):
            expansion = Expansion.at(rows, point.eta, point.derivatives)
            more = Moments.of(rows.x, expansion.response, expansion.weight)
            moments = more if self.moments is None else self.moments + more
            if self.totals.rows < _MIN_ROWS_PER_TERM * rows.x.width:
                break
            self._estimate = self._cautious_estimate(moments)
            moves = rows.eta(self._estimate) - point.eta
            if np.average(moves**2, weights=expansion.weight) < (_CLOSE_ENOUGH * self._natural_unit) ** 2:
                break
            next_point = self._trusted_point(rows, ceiling)
            if next_point is None:
                break
            point = next_point
        return moments

    def _point(self, rows: Observations, eta: np.ndarray) -> _Point:
        return _Point(eta, self._family.derivatives(rows.y, eta))

    def _trusted_point(self, rows: Observations, ceiling: float) -> _Point | None:
        """At the estimate so far, if there is one and its deviance is below the ceiling."""
        if self._estimate is None:
            return None
        point = self._point(rows, rows.eta(self._estimate))
        return point if total_deviance(rows, point.derivatives) <= ceiling else None

    def _cautious_estimate(self, moments: Moments, kept: np.ndarray | None = None) -> LinearPredictor:
        """With a slight ridge on indicators: the first few rows of a rare level often all share one response."""
        equations = normal_equations(moments, self._intercept)
        ridge = self._indicators * _RIDGE_IN_ROWS * moments.weight / self.totals.rows
        cholesky = Cholesky(equations.products[:-1, :-1] + np.diag(ridge), among=kept)
        coef = cholesky.solve(equations.products[:-1, -1])
        coef[0] += equations.origin[-1]
        return LinearPredictor(equations.origin[:-1], coef)

    @property
    def _indicators(self) -> np.ndarray:
        return np.append(False, self._stats.range == 1)

    @property
    def _natural_unit(self) -> float:
        """A large change in the linear predictor."""
        if not self._family.link.has_units:
            return 1.0
        return abs(float(self._family.eta(self.totals.interior_mean(self._family)))) or 1.0

    def starting_point(self, held: int = 0) -> StartingPoint:
        """Where Newton's steps begin. The last ``held`` terms stay at zero."""
        assert self.moments is not None, "no row has weight"
        fit = least_squares(self.moments, self._intercept, held)
        null_coef = np.zeros(len(fit.predictor.coef))
        if self._intercept:
            null_coef[0] = self.totals.null_intercept(self._family)
        spread = np.sqrt(np.diag(self.moments.products)[:-1] / self.moments.weight)
        # A rare indicator has a small spread, but its own rows feel the whole of its coefficient.
        spread[self._indicators] = 1.0
        typical_deviance = fit.rss if self._family.has_free_scale else self.totals.weight
        return StartingPoint(
            predictor=self._cautious_estimate(self.moments, fit.cholesky.kept),
            null_predictor=LinearPredictor(fit.predictor.origin, null_coef),
            kept=fit.cholesky.kept,
            information=normal_equations(self.moments, self._intercept).products[:-1, :-1],
            indicators=self._indicators,
            column_scales=spread / self._natural_unit,
            row_deviance=typical_deviance / self.totals.rows,
        )
