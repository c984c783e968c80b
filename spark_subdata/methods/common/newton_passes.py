"""What the passes of an exact fit gather."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...design.rows import Rows
from ...kernels.families.base import Family
from ...kernels.likelihood import LikelihoodSums
from ...kernels.linear.predictor import LinearPredictor
from ...kernels.observations import Observations
from ...kernels.sandwich import Sandwich
from .thin_levels import ThinLevels

# The null model has converged once a step would gain less than this share of its deviance.
_NULL_TOLERANCE = 1e-6


class NullSums(NamedTuple):
    """The deviance, score and information of the model without slopes."""

    deviance: float
    score: float
    information: float


class NewtonPass:
    """The sums at one predictor and, if given its intercept, those of the model without slopes."""

    def __init__(
        self, family: Family, predictor: LinearPredictor, sandwich: Sandwich | None, null_intercept: float | None
    ) -> None:
        self._family = family
        self._predictor = predictor
        self._sandwich = sandwich
        self._null_intercept = null_intercept
        self._sums: LikelihoodSums | None = None
        self._null = np.zeros(len(NullSums._fields))

    def add(self, rows: Observations) -> None:
        self._include(LikelihoodSums.of(self._family, self._predictor, rows, self._sandwich))
        self._add_to_null(rows)

    @np.errstate(all="ignore")
    def _add_to_null(self, rows: Observations) -> None:
        if self._null_intercept is None:
            return
        eta = self._null_intercept + (np.zeros(1) if rows.offset is None else rows.offset)
        found = self._family.derivatives(rows.y, eta)
        by_row = np.broadcast_arrays(found.deviance, found.score, found.observed)
        self._null += [rows.weighted(each).sum() for each in by_row]

    def merge(self, other: NewtonPass) -> None:
        if other._sums:
            self._include(other._sums)
        self._null += other._null

    def _include(self, sums: LikelihoodSums) -> None:
        self._sums = self._sums + sums if self._sums else sums

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_sandwich": None}  # Only the sums need to come back.

    @property
    def sums(self) -> LikelihoodSums:
        assert self._sums is not None, "the pass saw no rows"
        return self._sums

    @property
    def null_sums(self) -> NullSums:
        return NullSums(*self._null)


class BulkPass(NewtonPass):
    """One whose sums leave out the rows of thin levels. If it ``collects``, it keeps those rows."""

    def __init__(self, thin: ThinLevels, collects: bool, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._thin = thin
        self._collects = collects
        self.thin_rows: list[Rows] = []

    def add(self, rows: Observations) -> None:
        assert isinstance(rows, Rows)
        self._add_to_null(rows)
        indices = np.flatnonzero(self._thin.has(rows))
        if len(indices):
            if self._collects:
                self.thin_rows.append(self._thin.kept_among(rows.take(indices)))
            weight = rows.prior_weights.copy()
            weight[indices] = 0.0
            rows = replace(rows, weight=weight)
        self._include(LikelihoodSums.of(self._family, self._predictor, rows, self._sandwich))

    def merge(self, other: NewtonPass) -> None:
        assert isinstance(other, BulkPass)
        super().merge(other)
        self.thin_rows += other.thin_rows


class NullModel:
    """The fit without slopes. An offset makes it iterative, so it rides along with the main fit's passes."""

    def __init__(self, intercept: float, is_fitted: bool) -> None:
        # Where the next pass should take its sums, or None once it needs no more.
        self.next_intercept: float | None = intercept
        self._is_fitted = is_fitted
        self.deviance = math.nan
        self.latest_deviance = math.inf

    def update(self, sums: NullSums) -> None:
        """Take one Newton step."""
        if self.next_intercept is None or not (math.isfinite(sums.deviance) and sums.information > 0):
            self.next_intercept = None
            return
        self.latest_deviance = sums.deviance
        step = sums.score / sums.information if self._is_fitted else 0.0
        gain = step * sums.score
        if gain <= _NULL_TOLERANCE * sums.deviance:
            self.next_intercept = None
            self.deviance = sums.deviance - gain
        else:
            self.next_intercept += step
