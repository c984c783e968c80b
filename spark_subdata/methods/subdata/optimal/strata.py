"""The strata of the pilot. A row is in several: all rows, its class of response, and that class within each level.

A row is drawn if its uniform number is below the threshold of any of them. A stratum's threshold is the lowest number
that its quota leaves out. A row's highest threshold then serves as its probability, as in priority sampling.
"""

from __future__ import annotations

import enum

import numpy as np
import pyarrow as pa

from ....design.columns.categories import rows_per_level
from ....design.columns.keys import KeyIndex
from ....design.encoding.rows import Rows
from ....engine.levels import MAX_LEVELS, too_many_levels
from ....kernels.families.base import Family

ROWS_PER_LEVEL = 5


class Outcome(enum.IntEnum):
    NO_EVENT = 0
    EVENT = 1
    # Such rows serve only to show their levels.
    WEIGHTLESS = 2


class Strata:
    """The pilot's strata. Their codes have a line for each way of dividing the rows, and hold only in this object."""

    def __init__(self, family: Family, factors: tuple[str, ...], size: int) -> None:
        self._levels = {name: KeyIndex((name,)) for name in factors}
        self._size = size
        self._has_events, self._is_binary = np.isinf(family.eta(np.array([0.0, 1.0])))

    def codes(self, rows: Rows, keys: pa.RecordBatch) -> np.ndarray:
        outcome = (rows.y > 0) * self._has_events + np.zeros(len(rows), np.int32)
        if rows.weight is not None:
            outcome[rows.weight == 0] = Outcome.WEIGHTLESS
        lines = [outcome == Outcome.WEIGHTLESS, outcome]
        for name, index in self._levels.items():
            lines.append(index.add(keys) * len(Outcome) + outcome)
            if len(index) > MAX_LEVELS:
                raise too_many_levels(name, rows_per_level(index.values.column(0), name))
        return np.array(lines, np.int32)

    @property
    def of_levels(self) -> int:
        """How many strata with weight the levels can make."""
        return sum(map(len, self._levels.values())) * (1 + int(self._has_events))

    def thresholds(self, codes: np.ndarray, draws: np.ndarray, per_level: int = ROWS_PER_LEVEL) -> list[np.ndarray]:
        """The thresholds by line and code, given the lowest draws. A stratum within its quota gets 1."""
        half = self._size // 2
        of_all = [half if self._has_events else self._size, 0]
        of_outcomes = [half * self._is_binary, half * self._has_events, 0]
        of_levels = [np.full(len(index) * len(Outcome), per_level) for index in self._levels.values()]
        quotas = [np.array(of_all), np.array(of_outcomes), *of_levels]
        return [_first_left_out(line, draws, quota) for line, quota in zip(codes, quotas)]


def _first_left_out(codes: np.ndarray, draws: np.ndarray, quotas: np.ndarray) -> np.ndarray:
    counts = np.bincount(codes, minlength=len(quotas))
    is_full = counts > quotas
    thresholds = np.ones(len(quotas))
    thresholds[is_full] = draws[np.lexsort([draws, codes])[(np.cumsum(counts) - counts + quotas)[is_full]]]
    return thresholds


def highest_thresholds(thresholds: list[np.ndarray], codes: np.ndarray) -> np.ndarray:
    """Each row's highest threshold. A stratum that is new since they were found has 1."""
    return np.max([np.append(by_code, 1.0).take(line, mode="clip") for by_code, line in zip(thresholds, codes)], axis=0)
