"""A one-pass estimate close enough to the maximum that two or three Newton steps finish the job.

Each chunk's likelihood is replaced by its quadratic expansion at the estimate so far, so the result is
an information-weighted combination of local fits at about the price of one Newton step.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..families.base import Derivatives, Family
from ..linear.least_squares import LinearPredictor, least_squares, normal_equations, restricted
from ..linear.moments import Moments, add_moments
from ..matrix.column_stats import ColumnStats
from .newton import Sample, Start, predict, prior_weights, weighted, with_offset

_ROWS_PER_TERM = 10
_MAX_EXPANSIONS = 6
_CLOSE_ENOUGH = 0.1
_RIDGE = 2.0  # In rows.


@dataclass
class Totals:
    """Sums that do not depend on the coefficients."""

    rows: int = 0  # Those with positive weight.
    weight: float = 0.0
    response: float = 0.0
    offset: float = 0.0
    exposure: float = 0.0
    likelihood_constant: float = 0.0

    @classmethod
    def of(cls, family: Family, rows: Sample) -> Totals:
        weight, offset = prior_weights(rows), with_offset(0.0, rows)
        exposure = weight @ np.exp(np.minimum(offset, 500)) if family.link == "log" else 0.0
        sums = weight.sum(), weight @ rows.y, weight @ offset, exposure, family.likelihood_constant(rows.y, weight)
        return cls(int(np.count_nonzero(weight)), *map(float, sums))

    def __add__(self, other: Totals) -> Totals:
        return Totals(*(a + b for a, b in zip(vars(self).values(), vars(other).values())))

    def mean(self, family: Family) -> float:
        """The mean response, nudged inside the family's range where it lies on the edge."""
        mean, nudge = self.response / self.weight, 0.5 / (self.rows + 1)
        if family.name == "binomial" and not 0 < mean < 1:
            return nudge if mean <= 0 else 1 - nudge
        return nudge if mean <= 0 and not (family.name == "gaussian" and family.link != "log") else mean

    def level(self, family: Family) -> float:
        """The intercept of the model without slopes: exact without an offset, else close."""
        if family.link == "log":
            return float(np.log(self.mean(family) * self.weight / self.exposure))
        return float(family.predictor(self.mean(family))) - self.offset / self.weight


def expansion(rows: Sample, eta: np.ndarray, found: Derivatives) -> tuple[np.ndarray, np.ndarray]:
    """The working response, less the offset, and the weights whose least squares is a scoring step."""
    # The floor keeps every row in, so that these moments also tell which columns are collinear.
    usable = np.where(np.isfinite(found.expected), found.expected, 0.0)
    information = np.maximum(usable, 1e-6 * usable.mean() + 1e-200)
    return np.nan_to_num(eta - with_offset(0.0, rows) + found.score / information), weighted(information, rows)


class WarmStart:
    def __init__(self, family: Family, p: int, intercept: bool) -> None:
        self._family, self._intercept = family, intercept
        self.totals, self._stats = Totals(), ColumnStats(p)
        self.moments: Moments | None = None
        self._line: LinearPredictor | None = None

    def add(self, rows: Sample) -> None:
        family = self._family
        self.totals += Totals.of(family, rows)
        if not prior_weights(rows).any():
            return
        if family.is_linear:
            self.moments = add_moments(self.moments, Moments.of(rows.x, rows.y - with_offset(0.0, rows), rows.weight))
            return
        self._stats.add(rows.x)
        mean = self.totals.mean(family)
        flat = np.full(len(rows.y), family.predictor(mean))
        ceiling = 1.1 * weighted(family.derivatives(rows.y, flat).deviance, rows).sum()
        # Sorted or separated rows can send a running fit astray; it is trusted only while it beats the mean.
        point = self._trusted(self._line, rows, ceiling)
        if point is None:
            eta = flat if family.name == "binomial" else family.predictor((np.maximum(rows.y, 0) + abs(mean)) / 2)
            point = eta, family.derivatives(rows.y, eta)
        for _ in range(_MAX_EXPANSIONS):
            response, weight = expansion(rows, *point)
            more = Moments.of(rows.x, response, weight)
            moments = more if self.moments is None else self.moments + more
            if self.totals.rows < _ROWS_PER_TERM * rows.x.shape[1]:
                break
            self._line = self._cautious_line(moments)
            moved = with_offset(predict(self._line, rows.x), rows) - point[0]
            if np.average(moved**2, weights=weight) < (_CLOSE_ENOUGH * self._unit) ** 2:
                break
            if (point := self._trusted(self._line, rows, ceiling)) is None:
                break
        self.moments = moments

    @property
    def _indicators(self) -> np.ndarray:
        return np.append(False, self._stats.range == 1)

    def _cautious_line(self, moments: Moments, kept: np.ndarray | bool = True) -> LinearPredictor:
        """With a slight ridge on indicators: the first few rows of a rare level often all share one response."""
        equations = normal_equations(moments, self._intercept)
        ridge = self._indicators * _RIDGE * moments.weight / self.totals.rows
        usable = np.ones(len(ridge), bool) & kept
        coef = restricted(equations.products[:-1, :-1] + np.diag(ridge), usable).solve(equations.products[:-1, -1])
        coef[0] += equations.origin[-1]
        return LinearPredictor(equations.origin[:-1], coef)

    def _trusted(
        self, line: LinearPredictor | None, rows: Sample, ceiling: float
    ) -> tuple[np.ndarray, Derivatives] | None:
        if line is None:
            return None
        eta = with_offset(predict(line, rows.x), rows)
        found = self._family.derivatives(rows.y, eta)
        with np.errstate(all="ignore"):
            return (eta, found) if weighted(found.deviance, rows).sum() <= ceiling else None

    def merge(self, other: WarmStart) -> None:
        self.totals += other.totals
        self._stats.merge(other._stats)
        self.moments = add_moments(self.moments, other.moments)

    @property
    def _unit(self) -> float:
        """A large change in the linear predictor. It has no units except under the power links."""
        if self._family.link not in ("identity", "inverse", "sqrt"):
            return 1.0
        return abs(float(self._family.predictor(self.totals.mean(self._family)))) or 1.0

    def start(self, held: int = 0) -> Start:
        assert self.moments is not None, "no row has weight"
        family, totals, fit = self._family, self.totals, least_squares(self.moments, self._intercept, held)
        null_line = LinearPredictor(fit.line.origin, np.zeros(len(fit.line.coef)))
        null_line.coef[0] = totals.level(family) if self._intercept else 0.0
        spread = np.sqrt(np.diag(self.moments.products)[:-1] / self.moments.weight)
        # A rare indicator has a small spread, but its own rows feel the whole of its coefficient.
        spread[self._indicators] = 1.0
        scale = (fit.rss if family.has_free_scale else totals.weight) / totals.rows
        kept, information = fit.factor.kept, normal_equations(self.moments, self._intercept).products[:-1, :-1]
        line = self._cautious_line(self.moments, kept)
        return Start(line, null_line, kept, information, self._indicators, spread / self._unit, scale)
