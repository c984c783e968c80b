"""The slopes and the shared effects: by one least squares, or by Newton's steps for a Poisson model."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field

import numpy as np

from ....errors import SubdataError
from ....kernels.effects.system import Solution, StoredSystem, System
from ....kernels.linear.cholesky import Cholesky
from ....thresholds import THRESHOLDS
from .panel import Counts, Estimate
from .plan import Plan
from .tabulation import Constants, Product, Tabulation, counts_of

# Conjugate gradients may leave this share of a column's sum of squares, and besides this share of its total one.
_UNEXPLAINED = 1e-20
_ROUNDING = 1e-28
# A slope is collinear when the effects and the earlier slopes leave less than this share of its variance.
_COLLINEAR = 1e-10
# Or less than rounding makes of its squares, as for a constant.
_SUMMING_ERROR = 1e-12
# Dropping one level can make a singleton of the next, all along a chain. Each round costs a pass.
_MAX_DROPPING_ROUNDS = 30

# In the linear predictor of any row.
_FINAL_MOVE = 1e-6
_DEVIANCE_ROUNDING = 1e-11
# Under separation the steps stay above this size while they gain less than this share of one row's weight.
_DIVERGING_MOVE = 0.1
_DWINDLING_GAIN = 1e-7


@dataclass
class Step:
    """One least squares of the last column."""

    tabulation: Tabulation
    system: System
    projections: Solution  # Each column's shared effects.
    within: np.ndarray  # The Gram matrix of what all effects leave of the columns.
    information: Cholesky
    change: Estimate

    @property
    def rss(self) -> float:
        return max(float(self.within[-1, -1] - self.change.slopes @ self.within[:-1, -1]), 0.0)

    @property
    def gain(self) -> float:
        of_shared = self.tabulation.sums[:, -1] @ self.projections.values[:, -1]
        return float(of_shared + self.change.slopes @ self.within[:-1, -1])


@dataclass
class Solved:
    estimate: Estimate
    step: Step  # The last.
    counts: Counts
    constants: Constants
    deviance: float
    doubts: list[str]
    converged: bool = True
    separated: bool = False
    diverging: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))  # By slope, unless it converged.


class Solver:
    def __init__(self, plan: Plan, width: int) -> None:
        self._plan = plan
        self._nbytes = Tabulation.nbytes(len(plan.sieve.dropped), width)
        self._couples = True
        self._doubts: list[str] = []

    def solve(self) -> Solved:
        tabulation = self._without_dropped_levels()
        constants = tabulation.constants
        assert constants is not None
        if not constants.totals.rows:
            raise SubdataError(
                "No rows are left: each is alone in a level of some effect, or in one whose counts are all zero, "
                "or has no weight. Absorb coarser effects."
            )
        step = self._step(tabulation, None, None)
        solved = Solved(step.change, step, tabulation.counts, constants, step.rss, self._doubts)
        if not self._plan.sieve.family.is_linear:
            self._iterate(solved)
        if not solved.step.projections.converged:
            solved.converged = False
            solved.doubts.append(
                f"The effects did not converge in {solved.step.projections.steps:,} steps of conjugate gradients, as "
                "their levels are too weakly connected. Do not rely on the fit; absorb fewer or coarser effects."
            )
        return solved

    def _tabulate(self, estimate: Estimate | None) -> Tabulation:
        plan = self._plan
        found = plan.items.fold(functools.partial(Tabulation.of, plan.sieve, estimate, self._couples), self._nbytes)
        assert found is not None, "a pass refuses a table without rows"
        self._couples = found.coupling is not None
        return found

    def _without_dropped_levels(self) -> Tabulation:
        """Singletons and all-zero levels go, again and again, until none is left."""
        plan = self._plan
        tabulation: Tabulation | None = plan.first or self._tabulate(None)
        counts = tabulation.counts if tabulation else None
        for rounds in range(_MAX_DROPPING_ROUNDS + 1):
            assert counts is not None
            finer = plan.sieve.finer(counts)
            if finer is None:
                break
            plan.sieve = finer
            # Over the table, reading is most of a pass, so each round may as well be the last.
            tabulation = None if plan.levels.has_local and rounds else self._tabulate(None)
            counts = (
                tabulation.counts if tabulation else plan.items.fold(functools.partial(counts_of, finer), self._nbytes)
            )
        else:
            self._doubts.append(
                f"Some singletons are left after {_MAX_DROPPING_ROUNDS} rounds of dropping them. They change no slope, "
                "but count among the rows and clusters."
            )
        return tabulation or self._tabulate(None)

    def _system(self, tabulation: Tabulation, estimate: Estimate | None) -> System:
        plan = self._plan
        if tabulation.coupling is not None:
            signs = np.where(np.arange(len(tabulation.weights)) < plan.levels.starts[1], -1.0, 1.0)
            return StoredSystem(tabulation.weights, tabulation.diagonal, tabulation.coupling, signs)

        def multiply(columns: np.ndarray) -> np.ndarray:
            product = plan.items.fold(functools.partial(Product.of, plan.sieve, estimate, columns), columns.nbytes)
            assert product is not None
            return product.values

        return System(tabulation.weights, tabulation.diagonal, multiply)

    def _step(self, tabulation: Tabulation, estimate: Estimate | None, previous: Step | None) -> Step:
        system = self._system(tabulation, estimate)
        squares = np.diag(tabulation.gram).copy()
        start = None
        if previous is not None:  # The slopes' columns change little from step to step.
            start = previous.projections.values * (np.arange(len(squares)) < len(squares) - 1)
            squares[-1] = min(squares[-1], tabulation.weight)
        solution = system.solve(tabulation.sums, _UNEXPLAINED * squares + _ROUNDING * tabulation.column_squares, start)
        # In this form, the solution's error enters only by its square.
        within = tabulation.gram - solution.values.T @ (tabulation.sums + solution.residual)
        within = (within + within.T) / 2
        floor = _COLLINEAR * tabulation.total_squares[:-1] + _SUMMING_ERROR * tabulation.column_squares[:-1]
        information = Cholesky(within[:-1, :-1], among=previous.information.kept if previous else None, floor=floor)
        slopes = information.solve(within[:-1, -1])
        change = Estimate(slopes, solution.values @ np.append(-slopes, 1.0))
        return Step(tabulation, system, solution, within, information, change)

    def _iterate(self, solved: Solved) -> None:
        """From the first least squares on, halving any step that raises the deviance."""
        extents = solved.constants.extents
        first = solved.step
        current = trial = solved.estimate
        solved.deviance = previous_size = np.inf
        fraction = 1.0
        for _ in range(THRESHOLDS.newton_steps):
            tabulation = self._tabulate(trial)
            if not tabulation.deviance <= solved.deviance + _DEVIANCE_ROUNDING * tabulation.weight:
                fraction /= 2
                trial = current.moved(solved.step.change, fraction)
                previous_size = np.inf
                continue
            solved.estimate = current = trial
            solved.deviance = tabulation.deviance
            solved.step = step = self._step(tabulation, current, solved.step)
            moves = np.abs(step.change.slopes) * extents
            size = max(moves.max(initial=0.0), np.abs(step.change.shared).max(initial=0.0))
            weightless = first.information.kept & ~step.information.kept
            solved.diverging = weightless | (moves > _DIVERGING_MOVE * size)
            if size < _FINAL_MOVE and not weightless.any():
                solved.estimate = current.moved(step.change, 1.0)
                return
            gains_nothing = step.gain < _DWINDLING_GAIN * tabulation.weight / solved.constants.totals.rows
            if weightless.any() or (gains_nothing and size > max(_DIVERGING_MOVE, previous_size / 2)):
                solved.separated = True
                break
            fraction = 1.0
            previous_size = size
            trial = current.moved(step.change, fraction)
        solved.converged = False
