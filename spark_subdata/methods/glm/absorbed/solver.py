"""The slopes and the shared effects: by one least squares, or by Newton's steps for a Poisson model."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ....design.encoding.terms import Design
from ....doubts import ConvergenceWarning, Doubt, UsageWarning
from ....engine.keyed.rows import KeyedRows
from ....engine.progress import purpose
from ....errors import SubdataError
from ....estimation.newton import PART_OF_A_MOVE, Ending, Step, descend, has_risen
from ....estimation.plan import record_no_coupling
from ....kernels.effects.sets import Sets
from ....kernels.effects.system import Solution, StoredSystem, System
from ....kernels.linear.cholesky import Cholesky, kept_by_priority
from .layout import Layout
from .panel import Counts, Estimate
from .separation import separating_direction
from .tabulation import Constants, Tabulation, UnitSample, counts_of, levels_product

# Conjugate gradients may leave this share of a column's sum of squares, and besides this share of its total one.
_UNEXPLAINED = 1e-20
_ROUNDING = 1e-28
# A slope is collinear when the effects and the earlier slopes leave less than this share of the squares that were
# summed, or of its variance, or of its squares about zero.
_COLLINEAR = 1e-10
_COLLINEAR_OF_VARIANCE = 1e-22
_COLLINEAR_ABOUT_ZERO = 1e-28
# Where the effects leave less than this share of a column's squares, what they leave has too few digits.
TOO_LITTLE_LEFT = 1e-7
# A separated row's predictor is reported as lower by so much, at least.
_FAR_DOWN = 30.0
_PART_OF_A_DIRECTION = 1e-6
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
    floor: np.ndarray  # A slope of which no more is left is collinear.

    @property
    def rss(self) -> float:
        return max(float(self.within[-1, -1] - self.change.slopes @ self.within[:-1, -1]), 0.0)

    def null_directions(self, slopes: np.ndarray) -> list[Estimate]:
        """For each of these collinear slopes, the change in the slopes and effects that moves no row with weight."""
        vectors = self.information.null_vectors(self.within[:-1, :-1], slopes)
        return [Estimate(each, -self.projections.values[:, :-1] @ each) for each in vectors]

    @property
    def gain(self) -> float:
        of_shared = self.tabulation.sums[:, -1] @ self.projections.values[:, -1]
        return float(of_shared + self.change.slopes @ self.within[:-1, -1])


@dataclass
class Solved:
    estimate: Estimate
    reported: Estimate  # The same, but far along any direction in which slopes separate.
    regression: Regression  # The last.
    first: Tabulation  # Of the columns as the table has them.
    counts: Counts
    constants: Constants
    sets: Sets
    sample: KeyedRows | None
    deviance: float
    ending: Ending
    doubts: list[Doubt]


class PanelSolver:
    """Supplies Newton's method with its sums, by passes over the table or its buckets."""

    def __init__(self, layout: Layout, design: Design) -> None:
        self._layout = layout
        self._nbytes = Tabulation.nbytes(len(layout.sieve.dropped), design.width)
        self._priority = None if design.priority is None else design.priority[1:] - 1
        self._couples = True
        self._doubts: list[Doubt] = []

    def solve(self) -> Solved:
        layout = self._layout
        first = self._without_dropped_levels(layout.first)
        mean_squares = first.column_squares / first.weight + layout.origin**2
        self._floor_per_weight = (
            _COLLINEAR_OF_VARIANCE * first.total_squares / first.weight + _COLLINEAR_ABOUT_ZERO * mean_squares
        )
        start = self._with_all_digits(self._regress(first, None, None))
        separated = np.zeros(len(start.change.slopes), bool)
        if _constants_of(first).has_zeros:
            start, separated = self._without_separated_rows(start)
        tabulation = start.tabulation
        constants = _constants_of(first if layout.sieve.family.is_linear else tabulation)
        self._latest = start
        estimate, deviance, ending = start.change, start.rss, Ending.exact(1 + len(separated))
        if not layout.sieve.family.is_linear:
            estimate, deviance, ending = self._descend(start, constants)
        reported = estimate
        if layout.sieve.separating and separated.any():
            reported = estimate.moved(_FAR_DOWN * np.concatenate(layout.sieve.separating))
            reported.slopes[~separated] = estimate.slopes[~separated]
            ending = Ending(False, True, ending.diverging | np.append(False, separated))
        projections = self._latest.projections
        if not projections.converged:
            self._doubts.append(
                Doubt(
                    ConvergenceWarning,
                    f"The effects did not converge in {projections.steps:,} steps of conjugate gradients, as "
                    "their levels are too weakly connected. Do not rely on the fit; absorb fewer or coarser effects.",
                )
            )
        sample = KeyedRows.stack(first.sample) if first.sample else layout.sample
        found = (self._latest, first, tabulation.counts, constants, self._sets(tabulation), sample)
        return Solved(estimate, reported, *found, deviance, ending, self._doubts)

    def _sets(self, tabulation: Tabulation) -> Sets:
        return Sets(tabulation.coupling, tabulation.weights, self._layout.levels.spans())

    def _with_all_digits(self, regression: Regression) -> Regression:
        """The regression again, by a pass, if the effects leave too little of a column for its sums to show."""
        layout, tabulation = self._layout, regression.tabulation
        squares = np.diag(tabulation.gram)
        is_lost = (np.diag(regression.within) < TOO_LITTLE_LEFT * squares) & (
            squares > self._floor_per_weight * tabulation.weight
        )
        # What is left of a column of zeros and ones is either plain or nothing.
        is_lost[:-1] &= ~tabulation.column_totals(layout.origin).is_indicator
        is_lost[-1] &= layout.sieve.family.is_linear
        if not is_lost.any():
            return regression
        layout.sieve = replace(layout.sieve, taken_off=regression.projections.values * is_lost)
        with purpose("tabulate again what the effects leave of the columns"):
            return self._regress(self._tabulate(None), None, None)

    def _without_separated_rows(self, of_all: Regression) -> tuple[Regression, np.ndarray]:
        """The regression on the rows that are not separated, and flags for the slopes that separate the others."""
        layout, sieve = self._layout, self._layout.sieve
        extents = _constants_of(of_all.tabulation).extents
        layout.sieve = replace(sieve, weighs_events_alone=True)
        with purpose("tabulate the rows whose count is not zero"):
            of_events = self._regress(self._tabulate(None), None, None, among=of_all.information.kept)
        layout.sieve = sieve
        lost = of_all.information.kept & ~of_events.information.kept
        directions = [
            Estimate(*(part / np.abs(each.slopes * extents).max() for part in each))
            for each in of_events.null_directions(lost)
        ]
        separating = separating_direction(layout, directions, self._sets(of_events.tabulation))
        if separating is None:
            return of_all, np.zeros(len(lost), bool)
        layout.sieve = replace(sieve, separating=separating)
        of_rest = self._regress(self._without_dropped_levels(None), None, None, among=of_all.information.kept)
        separated = np.zeros(len(lost), bool)
        for direction in of_rest.null_directions(lost & ~of_rest.information.kept):
            moves = np.abs(direction.slopes) * extents
            separated |= moves > _PART_OF_A_DIRECTION * moves.max()
        return of_rest, separated

    @purpose("take a Newton step")
    def _descend(self, start: Regression, constants: Constants) -> tuple[Estimate, float, Ending]:
        self._extents = constants.extents
        self._kept = start.information.kept
        # Only rows with no count can gain less than any count would.
        self.row_deviance = min(constants.totals.weight / constants.totals.rows, constants.least_count)
        (estimate, last), final, ending = descend(self, (start.change, self._tabulate(start.change)))
        return estimate.moved(final.direction) if final else estimate, last.deviance, ending

    def step_from(self, point: _Point) -> Step:
        estimate, tabulation = point
        self._latest = regression = self._regress(
            tabulation, estimate, self._latest, among=self._latest.information.kept
        )
        direction = np.concatenate(regression.change)
        flat_directions = map(np.concatenate, regression.null_directions(self._kept & ~regression.information.kept))
        return Step(direction, self._moves(direction).max(initial=0.0), regression.gain, list(flat_directions))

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

    def _tabulate(self, estimate: Estimate | None, units: UnitSample | None = None) -> Tabulation:
        layout = self._layout
        summarize = functools.partial(Tabulation.of, layout.sieve, estimate, self._couples, units=units)
        found = layout.items.fold(summarize, self._nbytes)
        assert found is not None, "a pass refuses a table without rows"
        self._couples = found.coupling is not None
        return found

    @purpose("tabulate the effects, without singletons and levels whose counts are all zero")
    def _without_dropped_levels(self, known: Tabulation | None) -> Tabulation:
        """Singletons and all-zero levels go, again and again, until none is left."""
        layout = self._layout
        tabulation: Tabulation | None = known or self._tabulate(None, layout.units)
        counts = tabulation.counts if tabulation else None
        for rounds in range(_MAX_DROPPING_ROUNDS + 1):
            assert counts is not None
            finer = layout.sieve.finer(counts)
            if finer is None:
                break
            layout.sieve = finer
            # Over the table, reading is most of a pass, so each round may as well be the last.
            tabulation = None if layout.levels.has_local and rounds else self._tabulate(None, layout.units)
            counts = (
                tabulation.counts
                if tabulation
                else layout.items.fold(functools.partial(counts_of, finer), self._nbytes)
            )
        else:
            self._doubts.append(
                Doubt(
                    UsageWarning,
                    f"Some singletons are left after {_MAX_DROPPING_ROUNDS} rounds of dropping them. They change no "
                    "slope, but count among the rows and clusters.",
                )
            )
        tabulation = tabulation or self._tabulate(None, layout.units)
        if not _constants_of(tabulation).totals.rows:
            raise SubdataError(
                "No rows are left: each is alone in a level of some effect, or in one whose counts are all zero, "
                "or has no weight. Absorb coarser effects."
            )
        return tabulation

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

    def _regress(
        self,
        tabulation: Tabulation,
        estimate: Estimate | None,
        previous: Regression | None,
        among: np.ndarray | None = None,
    ) -> Regression:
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
        floor = (_COLLINEAR * np.diag(tabulation.gram) + self._floor_per_weight * tabulation.weight)[:-1]
        among = kept_by_priority(within[:-1, :-1], self._priority, floor) if among is None else among
        information = Cholesky(within[:-1, :-1], among, floor)
        slopes = information.solve(within[:-1, -1])
        change = Estimate(slopes, solution.values @ np.append(-slopes, 1.0))
        return Regression(tabulation, system, solution, within, information, change, floor)


def _constants_of(tabulation: Tabulation) -> Constants:
    assert tabulation.constants is not None, "it was taken at an estimate"
    return tabulation.constants
