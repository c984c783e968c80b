"""The exact quantile regression of a table, from passes that each hold a bounded number of its rows.

Only a row near the fit can change sides, and any other counts by its side alone (Portnoy and Koenker, 1997). So a pass
sums every row's pull, and holds the rows near the fit. It also holds a sample of the others, weighted up, in case the
fit moves far. The driver solves the held rows exactly, and that is a step. It is the last if it is too short
to carry any other row across.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...design.encoding.rows import Rows
from ...engine.progress import purpose
from ...engine.reservoir import Reservoir
from ...errors import SubdataError
from ...estimation.newton import Ending, Step, descend, has_risen
from ...estimation.passes import OverDataset
from ...estimation.stacked import SharedTerms
from ...kernels.hashing import Stream, row_hash, unit_interval
from ...kernels.linear.cholesky import Cholesky
from ...kernels.linear.predictor import LinearPredictor
from ...kernels.solvers.check_loss import Programme, check_loss, least_check_loss

# A pass holds so many rows for each quantile, or so many for each term if that is more and fits in the bytes.
HELD_ROWS = 20_000
HELD_ROWS_PER_TERM = 500
_MAX_HELD_BYTES = 256 << 20
# The rows within a standard error of the fit grow as the root of the table's length. From so many on, so do the held.
LONG_TABLE_ROWS = 5_000_000
_MAX_GROWTH = 5.0
# This share of them is drawn by leverage alone, which holds a rare level whole.
_BY_LEVERAGE = 0.2
# A step leaves about this share of its own length to go.
_CONTRACTION = 0.1
# A residual below this share of the scale is zero, and so is one below this share of the response.
_TIE = 1e-6
_ROUNDING = 1e-14
# Where the fit is exact, the scale is this share of the response's spread.
_LEAST_SCALE = 1e-5
# Where several fits have the least loss, lowering each row's q by about so much picks one, whatever the rows' order.
_TILT = 1e-6
_MAX_TILT_IN_ERRORS = 1e-3
# Where the held rows do not bound a step, a ridge with this share of the loss's usual curvature does.
_RIDGE = 0.03
# Under heavy ties no step is sure to be the last. One of less than so many standard errors is taken for it.
_NEGLIGIBLE_STEP = 1e-3


@dataclass(frozen=True)
class Problem:
    """What stays the same in every pass. Weights are in units of a row's mean weight."""

    qs: np.ndarray
    origin: np.ndarray
    whitener: np.ndarray  # Of the terms' Gram matrix.
    row_weight: float
    scale: float  # A typical residual.
    observations: int
    capacity: int
    holds_all: bool
    seed: int

    def residuals(self, coef: np.ndarray, rows: Rows) -> np.ndarray:
        """Those of the rows that the fit passes through are exactly zero."""
        residual = rows.y - rows.eta(LinearPredictor(self.origin, coef))
        residual[np.abs(residual) <= _TIE * self.scale + _ROUNDING * np.abs(rows.y)] = 0.0
        return residual

    def tilts(self, rows: Rows) -> np.ndarray:
        """By how much each row's q is lowered, as a share of q(1 - q). Equal responses have equal tilts."""
        size = min(_TILT, _MAX_TILT_IN_ERRORS / np.sqrt(self.observations))
        return size * (1 + unit_interval(row_hash((rows.y + 0.0).view(np.int64), 0, Stream.TIES)))

    def leverages(self, rows: Rows) -> np.ndarray:
        """Those of rows with the mean weight."""
        return rows.x.squared_norms(self.whitener, self.origin)

    def floors(self, leverage: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """The least chance of being held."""
        return _BY_LEVERAGE * self.capacity / self.whitener.shape[1] * leverage * weight


class _Outlook(NamedTuple):
    """What a pass expects of one quantile's fit, and so which rows it holds."""

    doubt: float  # A row's fit may be off by this times the root of its leverage.
    tie_whitener: np.ndarray  # Of the Gram matrix of the rows that tie with the fit.

    def importance(self, rows: Rows, origin: np.ndarray, residual: np.ndarray, leverage: np.ndarray) -> np.ndarray:
        """A row's chance of being held, up to a factor. For a tie it is its leverage among the ties."""
        found = leverage / (residual**2 + self.doubt**2 * leverage + np.finfo(float).tiny)
        if len(tied := np.flatnonzero(residual == 0)):
            found[tied] = rows.x.take(tied).squared_norms(self.tie_whitener, origin)
        return found


def _pulls(residual: np.ndarray, q: np.ndarray) -> np.ndarray:
    return np.where(residual == 0, 0.0, q - (residual < 0))


def _typical_size(values: np.ndarray) -> float:
    """The upper quartile of the sizes, which no outlier moves. If most are zero, it is that of the others."""
    sizes = np.abs(values)
    others = sizes[sizes > _TIE * np.quantile(sizes, 0.98)]
    return float(np.quantile(sizes if 2 * len(others) > len(sizes) else others, 0.75)) if len(others) else 0.0


def _capacity(rows: int, terms: int, quantiles: int, row_bytes: int) -> int:
    """The rows that a pass holds for each quantile. More of them only save passes, so the quantiles share that room."""
    room = _MAX_HELD_BYTES // row_bytes
    least = min(max(HELD_ROWS, HELD_ROWS_PER_TERM * terms), room)
    growth = min(np.sqrt(rows / LONG_TABLE_ROWS), _MAX_GROWTH)
    return max(least, min(int(least * growth), room // quantiles))


def _taken(rows: Rows, offered: np.ndarray, chosen: np.ndarray) -> Rows:
    return rows.take(offered[chosen])


class _Round:
    """One pass at some coefficients, which have a line for each quantile."""

    def __init__(self, problem: Problem, coef: np.ndarray, outlooks: list[_Outlook]) -> None:
        self.problem, self.coef, self.outlooks = problem, coef, outlooks
        self.losses = np.zeros(len(coef))
        self.pulls = np.zeros(coef.shape)
        # Rows that tie with the fit are drawn apart, lest they crowd out all others.
        self.held: list[list[Reservoir[Rows]]] = [[Reservoir(problem.capacity, np.inf) for _ in range(2)] for _ in coef]

    @np.errstate(all="ignore")
    def add(self, rows: Rows) -> None:
        problem = self.problem
        weight, tilts = rows.prior_weights / problem.row_weight, problem.tilts(rows)
        leverage = np.ones(len(rows)) if problem.holds_all else problem.leverages(rows)
        draws = unit_interval(row_hash(rows.position, problem.seed, Stream.DRAWS))
        draws[(draws < problem.floors(leverage, weight)) | problem.holds_all] = 0.0
        draws[weight == 0] = np.inf
        draws /= np.maximum(weight, 1.0)
        for k, (q, coef) in enumerate(zip(problem.qs, self.coef)):
            residual = problem.residuals(coef, rows)
            pulls = weight * _pulls(residual, q - q * (1 - q) * tilts)
            self.losses[k] += pulls @ residual
            self.pulls[k] += np.append(pulls.sum(), rows.x.column_moments(pulls, problem.origin)[0])
            priorities = draws / self.outlooks[k].importance(rows, problem.origin, residual, leverage)
            for reservoir, is_own in zip(self.held[k], (residual != 0, residual == 0)):
                offered = np.flatnonzero(is_own & (priorities < reservoir.cutoff))
                reservoir.offer(priorities[offered], functools.partial(_taken, rows, offered))

    def merge(self, other: _Round) -> None:
        self.losses += other.losses
        self.pulls += other.pulls
        for own, theirs in zip(self.held, other.held):
            for reservoir, more in zip(own, theirs):
                reservoir.merge(more)

    def held_rows(self, k: int) -> tuple[Rows, float]:
        """The rows of one quantile, each weighted for those that it stands for, and the longest step that is exact."""
        problem, outlook, pieces = self.problem, self.outlooks[k], []
        for reservoir in self.held[k]:
            if rows := reservoir.selected():
                weight, chance = rows.prior_weights / problem.row_weight, np.ones(len(rows))
                if np.isfinite(reservoir.cutoff):
                    leverage, residual = problem.leverages(rows), problem.residuals(self.coef[k], rows)
                    importance = np.maximum(weight, 1.0) * outlook.importance(rows, problem.origin, residual, leverage)
                    chance = np.maximum(reservoir.cutoff * importance, problem.floors(leverage, weight))
                pieces.append(replace(rows, weight=weight / np.minimum(chance, 1.0)))
        of_others, of_ties = (reservoir.cutoff for reservoir in self.held[k])
        reach = 0.0 if np.isfinite(of_ties) else np.sqrt(max(of_others - outlook.doubt**2, 0.0))
        return Rows.stack(pieces), reach


class QuantileSolver:
    """Supplies the shared policy for steps with its surface. ``problem`` is known once it is made."""

    row_deviance = 0.0  # The loss cannot fall for ever, so nothing is separated.

    def __init__(self, passes: OverDataset, terms: SharedTerms, qs: np.ndarray, seed: int) -> None:
        """``passes`` has the sums of least squares, and a sample."""
        self._passes, self._kept = passes, terms.kept
        totals, rows = passes.first.totals, passes.dataset.tally.rows
        self._rows = rows
        row_weight = totals.weight / min(rows, totals.rows)
        self._gram = terms.gram / row_weight
        row_bytes = Rows.dense_row_bytes(passes.dataset.encoder.row_values)
        capacity = _capacity(rows, int(terms.kept.sum()), len(qs), row_bytes)
        whitener = Cholesky(self._gram, terms.kept).whitener()
        self.problem = Problem(
            qs, terms.origin, whitener, row_weight, 0.0, totals.rows, capacity, rows < capacity, seed
        )
        passes.summary_bytes = len(qs) * min(capacity, rows) * row_bytes
        self._start = np.zeros((len(qs), len(terms.kept)))
        self._distance = np.sqrt(rows)
        self._start_from(passes.sample)

    def _start_from(self, sample: Rows | None) -> None:
        """Move the start to the fits of a uniform sample, which also shows how large a residual is."""
        self.problem = replace(self.problem, scale=1.0)
        if sample is None or not sample.has_weight:
            return
        sample = sample.take(np.flatnonzero(sample.prior_weights > 0))
        share = len(sample) / self._rows
        sample = replace(sample, weight=sample.prior_weights / sample.prior_weights.mean() / share)
        self._distance = 1 / np.sqrt(share)
        y = sample.less_offset(sample.y)
        self._start[:, 0] = np.quantile(y, self.problem.qs) * self._kept[0]
        spread = _typical_size(y - np.median(y) * self._kept[0]) or np.abs(y).max() or 1.0
        self.problem = replace(self.problem, scale=spread)
        for coef, q in zip(self._start, self.problem.qs):
            # The ridge holds a level that the sample lacks.
            step = least_check_loss(self._programme(sample, coef, q), spread, _RIDGE**2 * self._ridge)
            coef += 0.0 if step is None else step
        residual = sample.y - sample.eta(LinearPredictor(self.problem.origin, self._start[0]))
        self.problem = replace(self.problem, scale=max(_typical_size(residual), _LEAST_SCALE * spread))

    @property
    def _ridge(self) -> np.ndarray:
        return _RIDGE * self._gram / self.problem.scale

    def _programme(self, rows: Rows, coef: np.ndarray, q: float, of_all_rows: np.ndarray | None = None) -> Programme:
        """The rows' own programme or, given the pull of all rows, one in which the others pull as they do now."""
        problem = self.problem
        residual = rows.y - rows.eta(LinearPredictor(problem.origin, coef))
        tilted = q - q * (1 - q) * problem.tilts(rows)
        found = Programme(rows.x, problem.origin, residual, rows.prior_weights, tilted, np.zeros(len(coef)), self._kept)
        if of_all_rows is None:
            return found
        return found._replace(
            pull=of_all_rows - found.sums(found.weight * _pulls(problem.residuals(coef, rows), tilted))
        )

    @purpose("hold the rows near the fit, and sum the pull of the others")
    def solve(self) -> tuple[np.ndarray, np.ndarray, Ending]:
        """A line of coefficients for each quantile, the mean loss of each, and how the steps ended."""
        outlook = _Outlook(self._distance * self.problem.scale, self.problem.whitener)
        last, final, ending = descend(self, self._round(self._start, [outlook] * len(self._start)))
        coef = last.coef + (final.direction if final else 0.0)
        losses = np.maximum(last.losses - (self._gains if final else 0.0), 0.0)
        return coef, losses * self.problem.row_weight / self._passes.first.totals.weight, ending

    def _round(self, coef: np.ndarray, outlooks: list[_Outlook]) -> _Round:
        return self._passes.scan(functools.partial(_Round, self.problem, coef, outlooks))

    def _lengths(self, steps: np.ndarray) -> np.ndarray:
        """No row's fit moves by more than a step's length times the root of its leverage."""
        return np.sqrt(np.maximum(np.einsum("kj,kj->k", steps @ self._gram, steps), 0.0))

    def step_from(self, point: _Round) -> Step:
        problem = self.problem
        steps, reaches, self._gains = np.zeros(point.coef.shape), np.zeros(len(problem.qs)), np.zeros(len(problem.qs))
        for k, q in enumerate(problem.qs):
            rows, reaches[k] = point.held_rows(k)
            programme = self._programme(rows, point.coef[k], q, None if problem.holds_all else point.pulls[k])
            step = least_check_loss(programme, problem.scale)
            if step is None:
                step, reaches[k] = least_check_loss(programme, problem.scale, self._ridge), 0.0
            if step is None:
                raise SubdataError(
                    f"The quantile {q:g} cannot be solved for, because the values span too many orders of magnitude. "
                    "Cap the outliers, or take logs."
                )
            before, after = (
                check_loss(programme.residual - moves, programme.q) for moves in (0.0, programme.moves(step))
            )
            steps[k], self._gains[k] = step, programme.weight @ (before - after) + programme.pull @ step
        # A standard error, as a length.
        error = problem.scale * np.sqrt(min(self._rows / problem.observations, 1.0))
        is_last = self._lengths(steps) <= np.maximum(reaches, _NEGLIGIBLE_STEP * error)
        return Step(steps, 0.0 if is_last.all() else np.inf, np.inf)

    def moved(self, point: _Round, step: Step, fraction: float) -> _Round:
        problem, coef = self.problem, point.coef + fraction * step.direction
        left = self._lengths(step.direction) * max(_CONTRACTION, 1 - fraction) / np.sqrt(self._kept.sum())
        outlooks = []
        for k, doubt in enumerate(left + _TIE * problem.scale):
            rows, _ = point.held_rows(k)
            ties = rows.x.gram(rows.prior_weights * (problem.residuals(coef[k], rows) == 0), problem.origin)
            # As if one typical row tied too, so that a direction without ties has a high leverage and not none.
            outlooks.append(_Outlook(doubt, Cholesky(ties + self._gram / self._rows, self._kept).whitener()))
        return self._round(coef, outlooks)

    def is_worse(self, trial: _Round, current: _Round) -> bool:
        return bool(has_risen(trial.losses.sum(), current.losses.sum()))

    def moving_along(self, directions: Iterable[np.ndarray]) -> np.ndarray:
        return np.any([np.zeros(self._start.size), *map(np.ravel, directions)], axis=0)
