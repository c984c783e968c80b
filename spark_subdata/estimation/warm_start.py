"""A one-pass estimate close enough to the maximum that two or three Newton steps finish the job.

Each chunk's likelihood is replaced by its quadratic expansion at the estimate so far, so the result is
an information-weighted combination of local fits at about the price of one Newton step.
"""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np

from ..kernels.families.base import Derivatives, Family
from ..kernels.likelihood.observations import Expansion, Observations, Totals, total_deviance
from ..kernels.linear.cholesky import Cholesky
from ..kernels.linear.least_squares import least_squares, normal_equations
from ..kernels.linear.moments import Moments, add_moments, with_rows
from ..kernels.linear.predictor import LinearPredictor
from ..kernels.matrix.base import ColumnStats, ColumnSummary
from ..kernels.matrix.split import keeping
from ..results.history import PastRows, with_added_terms
from .newton import StartingPoint

# With fewer rows so far there is no estimate yet.
_MIN_ROWS_PER_TERM = 10
_MAX_EXPANSIONS = 6
# A chunk is expanded again while the estimate moves its predictor by more than this, in the natural unit.
_CLOSE_ENOUGH = 0.1
_RIDGE_IN_ROWS = 2.0
# Over many common levels, the ridge would add up to a pull on the reference level.
_RARE_ROWS = 200
# The estimate is renewed once the rows have grown by this factor, or a chunk's score is this many errors from zero.
_STALE_AT = 1.3
_REFUTING_Z = 6.0
# Sorted or separated rows can send a running fit astray. It is trusted up to this multiple of the mean's deviance.
_TRUSTED_DEVIANCE = 1.1
# Irrational, so that in a signature no number of events passes for a number of rows.
_RESPONSE_MARK = 2**0.5


class _Point(NamedTuple):
    """The linear predictor at which a chunk is expanded, with the derivatives there."""

    eta: np.ndarray
    derivatives: Derivatives


class WarmStart:
    """The first pass's summary. For the linear model its ``moments`` are the exact ones."""

    def __init__(self, family: Family, width: int, intercept: bool) -> None:
        self._family = family
        self.has_intercept = intercept
        self._stats = ColumnStats(width)
        self._estimate: LinearPredictor | None = None
        self._rows_at_estimate = 0
        self.totals = Totals()
        self.outcomes = Outcomes(family, width)
        self.moments: Moments | None = None
        self._signature = np.zeros(1 + width)

    def add(self, rows: Observations) -> None:
        self.totals += Totals.of(self._family, rows)
        if not rows.has_weight:
            return
        if self._family.is_linear:
            self.moments = with_rows(self.moments, rows.x, rows.less_offset(rows.y), rows.weight)
        else:
            summary = rows.x.summarize_columns()
            self._stats.include(len(rows), summary)
            self.outcomes.add(rows, summary)
            marks = rows.weighted(1 + _RESPONSE_MARK * rows.y)
            self._signature += np.append(marks.sum(), rows.x.transposed_product(marks))
            self.moments = self._with_expansion_if_typical(rows) or self._with_expansion_of(rows)

    def merge(self, other: WarmStart) -> None:
        self.totals += other.totals
        self._stats.merge(other._stats)
        self.outcomes.merge(other.outcomes)
        self._signature = self._signature + other._signature
        self.moments = add_moments(self.moments, other.moments)

    def rearrange(self, sources: np.ndarray) -> None:
        """Term j becomes what term ``sources[j]`` was. Where that is -1, it was zero in all rows so far."""
        self._stats.rearrange(sources)
        self.outcomes.rearrange(sources)
        self._signature = with_added_terms(self._signature, sources)
        if self.moments is not None:
            response = len(self.moments.origin) - 1
            self.moments = self.moments.rearranged(np.append(sources, response))
        if self._estimate is not None:
            origin = np.append(self._estimate.origin, 0.0)[sources]
            slopes = np.append(self._estimate.coef[1:], 0.0)[sources]
            self._estimate = LinearPredictor(origin, np.append(self._estimate.coef[0], slopes))

    def narrowed(self, columns: np.ndarray) -> WarmStart:
        """A copy with only these terms."""
        narrow = copy.copy(self)
        narrow._stats = copy.copy(self._stats)
        narrow.outcomes = copy.copy(self.outcomes)
        narrow.rearrange(columns)
        return narrow

    def after(self, past: PastRows) -> WarmStart:
        """A copy that has the earlier rows too."""
        joined = copy.copy(self)
        joined.moments = add_moments(self.moments, past.moments())
        joined.totals = self.totals + past.totals
        return joined

    @property
    def signature(self) -> np.ndarray:
        """The sums of the constant and of each column, weighted by the response. No plan or order changes them."""
        if not self._family.is_linear:
            return self._signature
        assert self.moments is not None, "no row has weight"
        products = self.moments.about(np.zeros(len(self.moments.origin))).products
        return products[0, :-1] + _RESPONSE_MARK * products[-1, :-1]

    @property
    def column_sizes(self) -> np.ndarray:
        """The root mean square of the constant and of each column, or 1 where that is zero."""
        assert self.moments is not None, "no row has weight"
        products, origin = self.moments.products, np.append(0.0, self.moments.origin[:-1])
        sizes = np.sqrt(np.diag(products)[:-1] / products[0, 0] + origin**2)
        return np.where(sizes > 0, sizes, 1.0)

    def _with_expansion_if_typical(self, rows: Observations) -> Moments | None:
        """Add the rows' expansion at the estimate so far, with no solving. None if it is stale or they refute it."""
        if self._estimate is None or self.moments is None or self.totals.rows > _STALE_AT * self._rows_at_estimate:
            return None
        point = self._point(rows, rows.eta(self._estimate))
        if not np.isfinite(total_deviance(rows, point.derivatives)):
            return None
        expansion = Expansion.at(rows, point.eta, point.derivatives)
        origin = self.moments.origin
        products = rows.x.gram(expansion.weight, origin, expansion.response)
        to_residual = np.append(-self._estimate.about(origin[:-1]).coef, 1.0)
        to_residual[0] += origin[-1]
        scores = products @ to_residual
        scale = to_residual @ scores / len(rows)
        if not (scores[:-1] ** 2 <= _REFUTING_Z**2 * scale * np.diag(products)[:-1]).all():
            return None
        products += self.moments.products
        return Moments(origin, products)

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
            self._rows_at_estimate = self.totals.rows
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
        """The point at the estimate so far, if there is one and its deviance is below the ceiling."""
        if self._estimate is None:
            return None
        point = self._point(rows, rows.eta(self._estimate))
        return point if total_deviance(rows, point.derivatives) <= ceiling else None

    def _cautious_estimate(self, moments: Moments, kept: np.ndarray | None = None) -> LinearPredictor:
        """Solve with a slight ridge on rare indicators: the first few rows of a level often all share one response."""
        equations = normal_equations(moments, self.has_intercept)
        row_weight = moments.weight / self.totals.rows
        is_rare = self._indicators & (np.diag(moments.products)[:-1] < _RARE_ROWS * row_weight)
        ridge = is_rare * _RIDGE_IN_ROWS * row_weight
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

    def _typical_changes(self, moments: Moments) -> np.ndarray:
        """Each column's spread. One that is mostly zero has little, but its own rows feel the whole of their values."""
        spread = np.sqrt(np.diag(moments.products)[:-1] / moments.weight)
        size = np.abs(np.append(0.0, moments.mean[:-1]))
        is_mostly_zero = np.append(False, self._stats.ends_at_zero) & (size > 0) & (size < spread)
        spread[is_mostly_zero] = size[is_mostly_zero] + spread[is_mostly_zero] ** 2 / size[is_mostly_zero]
        spread[self._indicators] = 1.0
        return spread

    def starting_point(self, held: int = 0, priority: np.ndarray | None = None) -> StartingPoint:
        """The point at which Newton's steps begin. The last ``held`` terms stay at zero."""
        assert self.moments is not None, "no row has weight"
        fit = least_squares(self.moments, self.has_intercept, held, priority)
        null_coef = np.zeros(len(fit.predictor.coef))
        if self.has_intercept:
            null_coef[0] = self.totals.null_intercept(self._family)
        # A response of zeros has no scale of its own.
        has_own_scale = self._family.has_free_scale and not np.isinf(self._family.eta(self.totals.response))
        typical_deviance = fit.rss if has_own_scale else self.totals.weight
        return StartingPoint(
            origin=fit.predictor.origin,
            coef=self._cautious_estimate(self.moments, fit.cholesky.kept).coef,
            null_coef=null_coef,
            kept=fit.cholesky.kept,
            information=normal_equations(self.moments, self.has_intercept).products[:-1, :-1],
            indicators=self._indicators,
            column_scales=self._typical_changes(self.moments) / self._natural_unit,
            row_deviance=typical_deviance / self.totals.rows,
        )


class Outcomes:
    """``counts`` has a line for the rows with weight, and one for those at each edge. Its column 0 is of all rows.

    A column that is not 0/1 has NaN.
    """

    def __init__(self, family: Family, width: int) -> None:
        self._edges = [mean for mean in (0.0, 1.0) if np.isinf(family.eta(mean))]
        self.counts = np.zeros((1 + len(self._edges), 1 + width))

    def add(self, rows: Observations, summary: ColumnSummary) -> None:
        is_indicator = ((summary.low == 0) | (summary.low == 1)) & ((summary.high == 0) | (summary.high == 1))
        self.counts[:, 1:][:, ~is_indicator] = np.nan
        counted = ~np.isnan(self.counts[0, 1:])
        if not counted.any():
            return
        x = keeping(rows.x, counted)
        for counts, edge in zip(self.counts, [None, *self._edges]):
            if edge is None and rows.weight is None:
                counts += np.append(len(rows), summary.sums)
                continue
            flags = rows.prior_weights > 0 if edge is None else rows.y == edge
            ones = (flags if edge is None or rows.weight is None else flags & (rows.weight > 0)).astype(float)
            counts += np.append(ones.sum(), x.transposed_product(ones))

    def merge(self, other: Outcomes) -> None:
        self.counts += other.counts

    def rearrange(self, sources: np.ndarray) -> None:
        """Column j becomes what column ``sources[j]`` was, and all zeros where that is -1."""
        by_column = np.pad(self.counts[:, 1:], ((0, 0), (0, 1)))
        self.counts = np.column_stack([self.counts[:, 0], by_column[:, sources]])
