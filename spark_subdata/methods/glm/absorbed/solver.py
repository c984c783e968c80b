"""The slopes and the shared effects: by one least squares, or by Newton's steps for a Poisson model."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ....engine.progress import purpose
from ....errors import SubdataError
from ....estimation.newton import PART_OF_A_MOVE, Ending, Step, descend, has_risen
from ....estimation.plan import record_no_coupling
from ....kernels.effects.system import Solution, StoredSystem, System
from ....kernels.linear.cholesky import Cholesky
from .layout import Layout
from .panel import Counts, Estimate
from .tabulation import Constants, Tabulation, counts_of, levels_product

# Conjugate gradients may leave this share of a column's sum of squares, and besides this share of its total one.
_UNEXPLAINED = 1e-20
_ROUNDING = 1e-28
# A slope is collinear when the effects and the earlier slopes leave less than this share of its variance.
_COLLINEAR = 1e-10
# Or less than rounding makes of its squares, as for a constant.
_SUMMING_ERROR = 1e-12
# Dropping one level can make a singleton of the next, all along a chain. Each round costs a pass.
_MAX_DROPPING_ROUNDS = 30

_Point = tuple[Estimate, Tabulation]


@dataclass
class Regression:
    """One least squares of the last column on the others and the effects."""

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
    regression: Regression  # The last.
    counts: Counts
    constants: Constants
    deviance: float
    ending: Ending
    doubts: list[str]


class PanelSolver:
    """Supplies Newton's method with its sums, by passes over the table or its buckets."""

    def __init__(self, layout: Layout, width: int) -> None:
        self._layout = layout
        self._nbytes = Tabulation.nbytes(len(layout.sieve.dropped), width)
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
        self._latest = first = self._regress(tabulation, None, None)
        estimate, deviance, ending = first.change, first.rss, Ending.exact(1 + len(first.change.slopes))
        if not self._layout.sieve.family.is_linear:
            self._extents = constants.extents
            self._kept = first.information.kept
            # Only rows with no count can gain less than any count would.
            self.row_deviance = min(constants.totals.weight / constants.totals.rows, constants.least_count)
            with purpose("take a Newton step"):
                (estimate, last), final, ending = descend(self, (estimate, self._tabulate(estimate)))
            estimate = estimate.moved(final.direction) if final else estimate
            deviance = last.deviance
        projections = self._latest.projections
        if not projections.converged:
            self._doubts.append(
                f"The effects did not converge in {projections.steps:,} steps of conjugate gradients, as "
                "their levels are too weakly connected. Do not rely on the fit; absorb fewer or coarser effects."
            )
        return Solved(estimate, self._latest, tabulation.counts, constants, deviance, ending, self._doubts)

    def step_from(self, point: _Point) -> Step:
        estimate, tabulation = point
        self._latest = regression = self._regress(tabulation, estimate, self._latest)
        direction = np.concatenate(regression.change)
        weightless = np.flatnonzero(self._kept & ~regression.information.kept)
        flat_directions = [np.arange(len(direction)) == slope for slope in weightless]
        return Step(direction, self._moves(direction).max(initial=0.0), regression.gain, flat_directions)

    def moved(self, point: _Point, step: Step, fraction: float) -> _Point:
        estimate = point[0].moved(fraction * step.direction)
        return estimate, self._tabulate(estimate)

    def is_worse(self, trial: _Point, current: _Point) -> bool:
        (_, new), (_, old) = trial, current
        return has_risen(new.deviance, old.deviance, least_size=old.weight)

    def moving_along(self, directions: Iterable[np.ndarray]) -> np.ndarray:
        moving = np.zeros(len(self._extents), bool)
        for moves in map(self._moves, directions):
            moving |= moves[: len(moving)] > PART_OF_A_MOVE * moves.max()
        return np.append(False, moving)  # The effects hold the intercept.

    def _moves(self, direction: np.ndarray) -> np.ndarray:
        """The most that each slope and each shared effect moves any row's predictor."""
        of_slopes, of_shared = np.split(np.abs(direction), [len(self._extents)])
        return np.append(of_slopes * self._extents, of_shared)

    def _tabulate(self, estimate: Estimate | None) -> Tabulation:
        layout = self._layout
        found = layout.items.fold(functools.partial(Tabulation.of, layout.sieve, estimate, self._couples), self._nbytes)
        assert found is not None, "a pass refuses a table without rows"
        self._couples = found.coupling is not None
        return found

    @purpose("tabulate the effects, without singletons and levels whose counts are all zero")
    def _without_dropped_levels(self) -> Tabulation:
        """Singletons and all-zero levels go, again and again, until none is left."""
        layout = self._layout
        tabulation: Tabulation | None = layout.first or self._tabulate(None)
        counts = tabulation.counts if tabulation else None
        for rounds in range(_MAX_DROPPING_ROUNDS + 1):
            assert counts is not None
            finer = layout.sieve.finer(counts)
            if finer is None:
                break
            layout.sieve = finer
            # Over the table, reading is most of a pass, so each round may as well be the last.
            tabulation = None if layout.levels.has_local and rounds else self._tabulate(None)
            counts = (
                tabulation.counts
                if tabulation
                else layout.items.fold(functools.partial(counts_of, finer), self._nbytes)
            )
        else:
            self._doubts.append(
                f"Some singletons are left after {_MAX_DROPPING_ROUNDS} rounds of dropping them. They change no slope, "
                "but count among the rows and clusters."
            )
        return tabulation or self._tabulate(None)

    def _system(self, tabulation: Tabulation, estimate: Estimate | None) -> System:
        layout = self._layout
        if tabulation.coupling is not None:
            signs = np.where(np.arange(len(tabulation.weights)) < layout.levels.starts[1], -1.0, 1.0)
            return StoredSystem(tabulation.weights, tabulation.diagonal, tabulation.coupling, signs)

        record_no_coupling()

        @purpose("take a step of conjugate gradients")
        def multiply(columns: np.ndarray) -> np.ndarray:
            product = functools.partial(levels_product, layout.sieve, estimate, columns)
            return layout.items.add_up(product, columns.nbytes)[0]

        return System(tabulation.weights, tabulation.diagonal, multiply)

    def _regress(self, tabulation: Tabulation, estimate: Estimate | None, previous: Regression | None) -> Regression:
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
        return Regression(tabulation, system, solution, within, information, change)
