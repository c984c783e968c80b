"""Solving any equations by passes. The meat, the model without slopes and the thin levels' rows ride along."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..design.encoding.rows import Rows
from ..engine.progress import purpose
from ..kernels.families.base import Family
from ..kernels.likelihood.observations import Observations
from ..kernels.linear.cholesky import Cholesky
from ..results.history import PastRows
from .covariance import CovarianceType, Meat, Sandwich
from .equations import Equations, Sums
from .newton import NEWTON_STEPS, Optimum, StartingPoint, SummedSurface
from .passes import Passes
from .thin_levels import ThinLevels, minimum_in_rounds

# The model without slopes has converged once a step would gain less than this share of its deviance.
_NULL_TOLERANCE = 1e-6


@dataclass
class NullModel:
    """A family's fit without slopes. An offset makes it iterative, so it takes a step in each pass of the main fit."""

    family: Family
    intercept: float
    is_fitted: bool
    is_done: bool = False
    deviance: float = math.nan
    latest_deviance: float = math.inf

    @np.errstate(all="ignore")
    def sums(self, rows: Observations) -> np.ndarray:
        """The deviance, score and information of these rows."""
        eta = self.intercept + (np.zeros(1) if rows.offset is None else rows.offset)
        found = self.family.derivatives(rows.y, eta)
        by_row = np.broadcast_arrays(found.deviance, found.score, found.observed)
        return np.array([rows.weighted(each).sum() for each in by_row])

    def step(self, deviance: float, score: float, information: float) -> None:
        self.is_done = not (math.isfinite(deviance) and information > 0)
        if self.is_done:
            return
        self.latest_deviance = deviance
        step = score / information if self.is_fitted else 0.0
        self.intercept += step
        if step * score <= _NULL_TOLERANCE * deviance:
            self.is_done = True
            self.deviance = deviance - step * score


@dataclass
class EquationsPass:
    """The sums of some equations at given coefficients, and the meat if there is a ``sandwich``."""

    equations: Equations
    coef: np.ndarray
    sandwich: Sandwich | None = None
    null_model: NullModel | None = None
    thin: ThinLevels | None = None  # Their rows are left out of the sums, and are kept if the pass ``collects``.
    collects: bool = False

    sums: Sums | None = None
    meat: Meat | None = None
    null_sums: np.ndarray = field(default_factory=lambda: np.zeros(3))
    thin_rows: list[Rows] = field(default_factory=list)

    def add(self, rows: Observations) -> None:
        if self.null_model:
            self.null_sums += self.null_model.sums(rows)
        terms = self.equations.at(self.coef, self._without_thin(rows))
        meat = self.sandwich.meat(terms) if self.sandwich and np.isfinite(terms.deviance) else None
        self._include(Sums.of(terms, self.equations.origin), meat)

    def _without_thin(self, rows: Observations) -> Observations:
        if self.thin is None:
            return rows
        assert isinstance(rows, Rows)
        indices = np.flatnonzero(self.thin.has(rows))
        if not len(indices):
            return rows
        if self.collects:
            self.thin_rows.append(self.thin.kept_among(rows.take(indices)))
        weight = rows.prior_weights.copy()
        weight[indices] = 0.0
        return replace(rows, weight=weight)

    def merge(self, other: EquationsPass) -> None:
        if other.sums:
            self._include(other.sums, other.meat)
        self.null_sums += other.null_sums
        self.thin_rows += other.thin_rows

    def include_past(self, past: PastRows) -> None:
        """Add the expansion of the rows that an earlier fit read."""
        past = past.about(self.equations.origin)
        sums = Sums(past.deviance, past.pearson, past.gradient, past.expected, past.observed).moved(
            self.coef - past.coef
        )
        sums.pearson += sums.deviance - past.deviance
        # Rows that needed no sandwich have the model's variance.
        products = past.expected * past.pearson / past.totals.rows if past.meat is None else past.meat
        self._include(sums, self.meat and Meat(products, 0, past.score_powers))

    def _include(self, sums: Sums, meat: Meat | None) -> None:
        self.sums = self.sums + sums if self.sums else sums
        self.meat = self.meat.plus(meat) if self.meat and meat else self.meat or meat

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"sandwich": None}  # Only the sums need to come back.


def _scanned(passes: Passes, start: Callable[[], EquationsPass]) -> EquationsPass:
    found = passes.scan(start)
    if passes.past:
        found.include_past(passes.past)
    return found


def sums_at(
    passes: Passes, equations: Equations, coef: np.ndarray, sandwich: Sandwich | None = None
) -> tuple[Sums, Meat | None]:
    """Take the sums, and any meat, by one pass."""
    found = _scanned(passes, functools.partial(EquationsPass, equations, coef, sandwich))
    assert found.sums is not None, "a pass refuses a table without rows"
    return found.sums, found.meat


@dataclass
class _NullPass:
    null_model: NullModel
    sums: np.ndarray = field(default_factory=lambda: np.zeros(3))

    def add(self, rows: Observations) -> None:
        self.sums += self.null_model.sums(rows)

    def merge(self, other: _NullPass) -> None:
        self.sums += other.sums


@purpose("fit the model without slopes")
def null_deviance(passes: Passes, family: Family, intercept: float, is_fitted: bool) -> float:
    """The deviance of a ``NullModel`` by passes of its own, for a fit that took too few to carry it along."""
    null_model = NullModel(family, intercept, is_fitted)
    for _ in range(NEWTON_STEPS):
        null_model.step(*passes.scan(functools.partial(_NullPass, null_model)).sums)
        if null_model.is_done:
            break
    return null_model.deviance


@dataclass
class Solver:
    """Newton's method with a pass for each step. Any pass may prove the last, so for hc0 and hc1 each sums a meat."""

    passes: Passes
    equations: Equations
    start: StartingPoint
    cov_type: CovarianceType = CovarianceType.MODEL
    null_model: NullModel | None = None

    def __post_init__(self) -> None:
        self._sandwich: Sandwich | None = None
        self._thin_rows: Rows | None = None
        self._latest: EquationsPass | None = None

    def solve(self, thin: ThinLevels | None = None) -> tuple[Optimum | None, Meat | None]:
        """The optimum, unless no mean is possible, and the meat there if the last pass gave one."""
        found: Optimum | StartingPoint | None = self.start
        with purpose("take a Newton step"):
            if thin is not None:
                bulk = functools.partial(self._pass, thin=thin)
                found = minimum_in_rounds(bulk, self._of_thin_rows, thin.own_columns, self.start, self._null_deviance)
            if isinstance(found, StartingPoint):
                found = SummedSurface(self._pass, found).minimum(self._null_deviance)
        return found, self._meat_at(found) if found else None

    def _null_deviance(self) -> float:
        return self.null_model.latest_deviance if self.null_model else math.inf

    def _pass(self, coef: np.ndarray, thin: ThinLevels | None = None) -> Sums:
        null_model = None if self.null_model is None or self.null_model.is_done else self.null_model
        collects = thin is not None and self._thin_rows is None
        start = functools.partial(EquationsPass, self.equations, coef, self._sandwich, null_model, thin, collects)
        self._latest = found = _scanned(self.passes, start)
        assert found.sums is not None, "a pass refuses a table without rows"
        if null_model:
            null_model.step(*found.null_sums)
        if collects:
            self._thin_rows = Rows.stack(found.thin_rows)
        if self.cov_type.is_sandwich and not self.cov_type.leverage_power:
            sums = found.sums + self._of_thin_rows(coef) if thin else found.sums
            self._sandwich = Sandwich(self.cov_type, Cholesky(sums.expected, self.start.kept), self.start.origin, 1.0)
        return found.sums

    def _of_thin_rows(self, coef: np.ndarray) -> Sums:
        assert self._thin_rows is not None, "no pass has collected them"
        return Sums.of(self.equations.at(coef, self._thin_rows), self.equations.origin)

    def _meat_at(self, optimum: Optimum) -> Meat | None:
        latest = self._latest
        assert latest is not None
        if latest.meat is None or not (optimum.ending.converged or optimum.ending.separated):
            return None  # The last pass may have been a step that was not taken.
        if latest.thin is None:
            return latest.meat
        assert self._sandwich and self._thin_rows
        return latest.meat.plus(self._sandwich.meat(self.equations.at(optimum.coef, self._thin_rows)))
