"""The fit of a block with many more rows than terms, from a few passes' sums. No row moves, and none is made dense.

With many events for each term, lambda is chosen on each fold's quadratic expansion. With few, it is chosen on all
the events and a sample of the other rows. The fit at that lambda then takes proximal Newton steps on all rows.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...design.encoding.rows import Rows
from ...engine.progress import purpose
from ...estimation.passes import Passes
from ...estimation.plan import EXPANDED_BLOCK_VALUES, LONE_BLOCK_GRAM_BYTES
from ...estimation.warm_start import WarmStart
from ...kernels.linear.cholesky import COLLINEAR
from ...kernels.linear.least_squares import least_squares
from ...kernels.linear.predictor import LinearPredictor
from ...kernels.losses.base import Standardization, inverse_spreads
from ...kernels.losses.gram import GramLoss
from ...kernels.losses.sparse_rows import row_loss
from ...kernels.solvers.path import PathSolver
from ...kernels.solvers.penalties import costs_and_violations
from ...kernels.solvers.tuning import polish
from .expansions import EventsAndSample, FoldExpansions
from .local_fit import NO_FOLDS, BlockColumns, Folds, LocalFit, Pooled, Problem, Tuned, tune

# With this many events per term, the likelihood is as good as quadratic wherever lambda may be chosen.
_EVENTS_PER_TERM = 40
# With this many other rows for each event, sampling them adds 5% to the variance.
_ROWS_PER_EVENT = 20
_MIN_SAMPLED_ROWS = 5_000
_MAX_SAMPLED_BYTES = 128 << 20
# The folds are expanded again until the maximum is this near, in the linear predictor. Under separation it never is.
_NEAR_THE_MAXIMUM = 0.1
_MAX_EXPANSIONS = 3

_MAX_STEPS = 30
# The error that a step leaves is about its square.
_FINAL_MOVE = 1e-5
# Only which terms are chosen matters to a refit. For that the square may be this share of lambda.
_SHARE_OF_LAMBDA = 0.05
_ROUGH_COEFFICIENT_MOVE = 0.3
_OBJECTIVE_ROUNDING = 1e-12


def is_large(problem: Problem, rows: int) -> bool:
    """Whether a likelihood of so many rows is worth a look at its events."""
    has_rows = rows * problem.width >= EXPANDED_BLOCK_VALUES and rows >= _EVENTS_PER_TERM * problem.width
    return has_rows and not problem.family.is_linear and problem.gram_bytes <= LONE_BLOCK_GRAM_BYTES


@purpose("expand the likelihood for the penalised fit")
def fit_tall(problem: Problem, passes: Passes, first: WarmStart, is_rough: bool) -> tuple[LocalFit, Pooled] | None:
    """Fit a tall block, or give None if its rows are too few or separated. A rough fit has only the right terms."""
    totals = first.totals
    if first.moments is None or totals.interior_mean(problem.family) != totals.mean:
        return None
    events = totals.rows * problem.family.event_rate(totals.mean)
    block = _TallBlock(problem, passes, first)
    found = block.from_expansions() if events >= _EVENTS_PER_TERM * problem.width else block.from_events(events)
    if found is None:
        return None
    return block.finish(*found, is_rough and isinstance(problem.lam, str))


class _Expanded(NamedTuple):
    predictor: LinearPredictor
    sums: FoldExpansions


@dataclass
class _TallBlock:
    problem: Problem
    passes: Passes
    first: WarmStart

    def __post_init__(self) -> None:
        self._start = self.first.starting_point()
        self._columns: BlockColumns | None = None

    def _expand(self, predictor: LinearPredictor, folds: Folds) -> _Expanded:
        """Expand the likelihood by one pass. The first pass also finds how to standardise."""
        predictor = predictor.about(self._start.origin)
        is_first = self._columns is None
        sums = self.passes.scan(functools.partial(FoldExpansions, self.problem.family, predictor, folds, is_first))
        if is_first:
            self._standardize(predictor.origin, *sums.column_sums / sums.weights.sum())
        return _Expanded(predictor, sums)

    def _standardize(self, origin: np.ndarray, deviations: np.ndarray, squares: np.ndarray) -> None:
        mean = origin + deviations
        variance = squares - deviations**2
        self._columns = BlockColumns(mean, constant=variance <= COLLINEAR * squares)
        intercept = self.problem.intercept
        mean_squares = variance if intercept else variance + mean**2
        inverse_spread = inverse_spreads(mean_squares, COLLINEAR * squares, intercept) * self._start.kept
        self._standardization = Standardization(mean * intercept, inverse_spread)

    def _solver(self, expanded: _Expanded, by_fold: bool) -> PathSolver:
        moments, weights = expanded.sums.moments, expanded.sums.weights
        if not by_fold:
            moments = replace(moments, products=moments.products.sum(axis=0, keepdims=True))
            weights = weights.sum(keepdims=True)
        return self.problem.solver(GramLoss(moments, weights, self._standardization))

    def from_expansions(self) -> tuple[Tuned, _Expanded] | None:
        predictor = LinearPredictor(self._start.origin, self._start.coef)
        for _ in range(_MAX_EXPANSIONS):
            expanded = self._expand(predictor, self.problem.folds)
            if not math.isfinite(expanded.sums.deviance):
                return None
            predictor = least_squares(expanded.sums.moments.pooled(), self.problem.intercept).predictor
            if self._predictor_move(expanded, predictor) < _NEAR_THE_MAXIMUM:
                return tune(self.problem, self._solver(expanded, by_fold=True), self.first.totals), expanded
        return None

    def from_events(self, events: float) -> tuple[Tuned, _Expanded] | None:
        problem = self.problem
        totals = self.first.totals
        others = max(_ROWS_PER_EVENT * events, _MIN_SAMPLED_ROWS)
        if others > totals.rows / 2 or (events + others) * Rows.dense_row_bytes(problem.width) > _MAX_SAMPLED_BYTES:
            return None
        start = functools.partial(EventsAndSample, round(totals.mean), others / totals.rows, problem.folds.seed)
        rows = self.passes.scan(start).rows()
        loss = row_loss(rows, problem.family, problem.intercept, problem.folds.of(rows))
        tuned = tune(problem, problem.solver(loss, totals.null_intercept(problem.family) * problem.intercept), totals)
        return tuned, self._expand(tuned.predictor, NO_FOLDS)

    def finish(self, tuned: Tuned, expanded: _Expanded, is_rough: bool) -> tuple[LocalFit, Pooled] | None:
        """Proximal Newton steps, each halved while it raises the objective."""
        guess = tuned.predictor
        for _ in range(_MAX_STEPS):
            if not math.isfinite(expanded.sums.deviance):
                return None
            solver = self._solver(expanded, by_fold=False)
            solver.move_to(self._standardization.beta(guess))
            is_solved = polish(solver, tuned.lam)
            guess = self._standardization.predictor(solver.beta[0])
            if is_solved and self._is_final(expanded, guess, tuned.lam if is_rough else 0.0):
                assert self._columns is not None
                usable = self._standardization.usable[1:]
                totals = self.first.totals
                fit = LocalFit(totals, guess, tuned.lam, usable, self._columns, solver.gradient[1:], tuned.trouble)
                return fit, Pooled(totals.rows, tuned.path)
            lower = self._descend(expanded, guess, tuned.lam)
            if lower is None:
                return None
            expanded = lower
            guess = expanded.predictor
        return None

    def _descend(self, expanded: _Expanded, target: LinearPredictor, lam: float) -> _Expanded | None:
        before = self._objective(expanded, lam)
        step = target.about(expanded.predictor.origin).coef - expanded.predictor.coef
        for fraction in (1, 1 / 2, 1 / 8, 1 / 64):
            trial = self._expand(expanded.predictor.moved(fraction * step), NO_FOLDS)
            if self._objective(trial, lam) <= before * (1 + _OBJECTIVE_ROUNDING):
                return trial
        return None

    def _objective(self, expanded: _Expanded, lam: float) -> float:
        beta = self._standardization.beta(expanded.predictor)[None]
        shape = self.problem.penalty.shape(lam)
        [cost], _ = costs_and_violations(beta, np.zeros(beta.shape), self.problem.penalized, shape)
        return expanded.sums.deviance / (2 * expanded.sums.weights.sum()) + cost

    def _is_final(self, expanded: _Expanded, solution: LinearPredictor, rough_lam: float) -> bool:
        step = solution.about(expanded.predictor.origin).coef - expanded.predictor.coef
        largest = np.abs(step * self._start.column_scales).max()
        move = self._predictor_move(expanded, solution)
        is_near = move**2 < _SHARE_OF_LAMBDA * rough_lam and largest < _ROUGH_COEFFICIENT_MOVE
        return is_near or max(move, largest) < _FINAL_MOVE

    @staticmethod
    def _predictor_move(expanded: _Expanded, other: LinearPredictor) -> float:
        """The root mean square change in the predictor, where rows count by their information."""
        step = other.about(expanded.predictor.origin).coef - expanded.predictor.coef
        information = expanded.sums.moments.pooled().products[:-1, :-1]
        return math.sqrt(max(step @ information @ step, 0.0) / information[0, 0])
