"""Some rows of a model with absorbed effects.

A level is *local* if all its rows are in one bucket, where it is eliminated. Any other is *shared*: every task knows
it by one code, and the driver solves for it. Only the largest effect has local levels, and only if there are many.
"""

from __future__ import annotations

import enum
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ....design.columns.keys import Key, KeyIndex
from ....engine.keyed.rows import KeyedRows
from ....kernels.families.base import Family
from ....kernels.keys.by_code import means_by_code, reciprocal, subtract_by_code, totals_by_code

_MAX_ETA = 700.0
_MIN_MEAN = 1e-150


class Dropped(enum.IntEnum):
    """Why a level's rows say nothing of the slopes. Of two reasons, the later counts."""

    NO = 0
    SINGLETON = 1
    SEPARATED = 2  # Its counts are all zero.
    PREDICTED = 3  # Of a row alone: its zero count is predicted perfectly.


def reasons_to_drop(observations: np.ndarray, events: np.ndarray) -> np.ndarray:
    """The reason to drop each level, if there is one."""
    is_separated = (observations > 0) & (events == 0)
    return np.where(is_separated, Dropped.SEPARATED, observations == 1).astype(np.int8)


@dataclass
class Counts:
    """Counts of the rows that are left, and of those that were dropped."""

    by_level: np.ndarray  # A line of each shared level's observations, and one of those that are events.
    local_levels: int
    dropped: np.ndarray  # The rows for each reason.

    def merge(self, other: Counts) -> None:
        self.by_level = self.by_level + other.by_level
        self.local_levels += other.local_levels
        self.dropped = self.dropped + other.dropped


class Estimate(NamedTuple):
    """The local effects are whatever suits these best."""

    slopes: np.ndarray
    shared: np.ndarray

    def moved(self, step: np.ndarray) -> Estimate:
        """``step`` has the slopes' changes, and then the shared effects'."""
        of_slopes, of_shared = np.split(step, [len(self.slopes)])
        return Estimate(self.slopes + of_slopes, self.shared + of_shared)


@dataclass(frozen=True)
class Sieve:
    """The rule for which rows count, given the shared levels that have been dropped so far, and how they are read."""

    family: Family
    local_key: Key | None
    dropped: np.ndarray
    # By shared level, what is taken off the columns as they are read, lest the sums lose their digits.
    taken_off: np.ndarray | None = None
    # A predictor that is 0 for the rows that stay, and -1 or less for the zero counts that it separates.
    separating: Estimate | None = None
    weighs_events_alone: bool = False

    def finer(self, counts: Counts) -> Sieve | None:
        """A sieve that also drops what these counts call for, or None if they call for nothing."""
        reasons = reasons_to_drop(*counts.by_level)
        return replace(self, dropped=np.maximum(self.dropped, reasons)) if reasons.any() else None


class Panel:
    """The rows that a sieve keeps. A panel owns its rows, and changes their values as it goes."""

    def __init__(self, rows: KeyedRows, sieve: Sieve) -> None:
        self.family = sieve.family
        self.size = len(sieve.dropped)
        self.index = KeyIndex(sieve.local_key or ())
        self.local = np.full(len(rows), -1, np.int32)
        self._has_shared_largest = bool((rows.codes[0] >= 0).any())
        if sieve.local_key:
            self.local = self.index.add(rows.keys)
            self.local[rows.codes[0] >= 0] = -1
        self.rows = rows = rows if sieve.taken_off is None else rows.densified()
        self._weighs_events_alone = sieve.weighs_events_alone
        if sieve.taken_off is not None:
            for codes in rows.codes:
                subtract_by_code(rows.values, codes, sieve.taken_off)
        self._drop_rows(sieve)
        self.shared = self.rows.codes if self._has_shared_largest else self.rows.codes[1:]
        self.values = self.rows.values

    def _events(self, observations: np.ndarray) -> np.ndarray:
        return observations if self.family.is_linear else observations * (self.rows.values[:, -1] > 0)

    def _drop_rows(self, sieve: Sieve) -> None:
        observations = self.rows.observations
        reasons = np.zeros(len(self.rows), np.int8)
        if sieve.dropped.any():
            reasons = np.append(sieve.dropped, np.int8(Dropped.NO))[self.rows.codes].max(axis=0)
        if sieve.separating:
            is_left = (reasons == Dropped.NO) & (observations > 0)
            reasons[is_left & (self.along(sieve.separating, is_left) < -0.5)] = Dropped.PREDICTED
        left = observations * (reasons == Dropped.NO)
        self.local_observations = self.local_totals(left)
        events = self.local_observations if self.family.is_linear else self.local_totals(self._events(left))
        of_local = reasons_to_drop(self.local_observations, events)
        if of_local.any():
            reasons = np.where(reasons, reasons, np.append(of_local, np.int8(Dropped.NO))[self.local])
            self.local_observations[of_local > 0] = 0
        self._dropped = np.zeros(len(Dropped), np.int64)
        if reasons.any() or not observations.all():
            self._dropped = np.bincount(reasons[observations > 0], minlength=len(Dropped))
            kept = np.flatnonzero((reasons == Dropped.NO) & (observations > 0))
            self.rows = self.rows.take(kept)
            self.local = self.local[kept]

    def local_totals(self, values: np.ndarray) -> np.ndarray:
        return totals_by_code(self.local, values, len(self.index))

    def shared_totals(self, values: np.ndarray) -> np.ndarray:
        return sum((totals_by_code(codes, values, self.size) for codes in self.shared), np.zeros(self.size))

    def counts(self) -> Counts:
        """Count the rows by level. Call it while the response is still the rows' own."""
        observations = self.rows.observations
        by_level = self.shared_totals(observations)
        events = by_level if self.family.is_linear else self.shared_totals(self._events(observations))
        return Counts(np.array([by_level, events]), int(np.count_nonzero(self.local_observations)), self._dropped)

    def demean(self, values: np.ndarray, weight: np.ndarray, local_weights: np.ndarray) -> np.ndarray:
        """Take each local level's weighted mean off these values of its rows, and return the means."""
        means = means_by_code(self.local, values, weight, local_weights)
        subtract_by_code(values, self.local, means)
        return means

    def _at_rows(self, by_local_level: np.ndarray) -> np.ndarray:
        return np.append(by_local_level, 0.0)[self.local]

    def _without_local(self, estimate: Estimate) -> np.ndarray:
        rows, slopes = self.rows, estimate.slopes
        eta = rows.values @ np.append(slopes[rows.dense_at] if rows.indicators else slopes, 0.0)
        if rows.indicators:
            rows.indicators.add_product(slopes, eta)
        for codes in self.rows.codes[int(not self._has_shared_largest) :]:
            eta += np.append(estimate.shared, 0.0)[codes]
        return eta

    def along(self, direction: Estimate, is_counted: np.ndarray | bool = True) -> np.ndarray:
        """How far a direction moves each row's predictor, if the local effects keep those of the events in place."""
        moves = self._without_local(direction)
        events = 1.0 * (is_counted & (self.rows.values[:, -1] > 0))
        return moves - self._at_rows(self.local_totals(events * moves) * reciprocal(self.local_totals(events)))

    def of_local_levels(self, values: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Each local level's value, where these rows of it have one and the same."""
        by_level = np.zeros(len(self.index) + 1, values.dtype)
        by_level[self.local[rows]] = values[rows]
        return by_level[:-1]

    def predictor(self, estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
        """Each row's linear predictor with its offset and effects, and the local effects."""
        eta = self._without_local(estimate)
        if self.rows.offset is not None:
            eta += self.rows.offset
        if not len(self.index):
            return eta, np.empty(0)
        weight, y = self.rows.prior_weights, self.values[:, -1]
        per_weight = reciprocal(self.local_totals(weight))
        if self.family.is_linear:
            effects = self.local_totals(weight * (y - eta)) * per_weight
        else:  # About each level's mean, so that no exponential overflows.
            centres = self.local_totals(weight * eta) * per_weight
            expected = self.local_totals(weight * np.exp(np.minimum(eta - self._at_rows(centres), _MAX_ETA)))
            effects = np.log(np.maximum(self.local_totals(weight * y) * reciprocal(expected), _MIN_MEAN)) - centres
        return eta + self._at_rows(effects), effects

    @np.errstate(all="ignore")
    def linearize(self, estimate: Estimate | None) -> tuple[np.ndarray, float]:
        """Put a Poisson step's working residual in place of the response. Returns its weights, and the deviance.

        With no estimate yet, it is the working response instead. A linear model's rows stay as they are.
        """
        weight = self.rows.prior_weights
        if self.family.is_linear or not len(weight):
            return weight, 0.0
        y = self.values[:, -1].copy()
        if self._weighs_events_alone:
            return 1.0 * (y > 0), 0.0
        if estimate is None:
            eta = self.family.starting_eta(y, self.family.interior_mean(np.average(y, weights=weight), 1 / len(y)))
        else:
            eta = np.minimum(self.predictor(estimate)[0], _MAX_ETA)
        mean = np.maximum(np.exp(eta), _MIN_MEAN)
        self.values[:, -1] = y / mean - 1
        if estimate is None:
            self.values[:, -1] += eta if self.rows.offset is None else eta - self.rows.offset
        deviance = 2 * weight @ (y * (np.log(np.where(y > 0, y, 1.0)) - eta) - y + mean)
        return weight * mean, float(deviance)
