"""The rows of some groups, over which sums can be taken again and again. A row's first code is its group."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ....engine.keyed.items import Items
from ....engine.keyed.rows import KeyedRows

# Arrays that have a first axis for the groups, and add over rows.
Measure = Callable[[KeyedRows], list[np.ndarray]]


class Groups(Protocol):
    count: int

    def sum(self, measure: Measure, active: np.ndarray) -> list[np.ndarray]:
        """Only the ``active`` groups' sums need be right."""


class GroupsInMemory:
    def __init__(self, rows: KeyedRows, count: int) -> None:
        self.count = count
        self._all_rows = self._rows = rows
        self._held = np.ones(count, bool)

    def sum(self, measure: Measure, active: np.ndarray) -> list[np.ndarray]:
        if (active & ~self._held).any():
            self._rows, self._held = self._all_rows, np.ones(self.count, bool)
        # Most groups converge together, and the few that go on should not cost a pass over all.
        if active.sum() < self._held.sum() / 2:
            self._rows = self._rows.take(np.flatnonzero(active[self._rows.codes[0]]))
            self._held = active.copy()
        return measure(self._rows)


@dataclass
class _Sums:
    arrays: list[np.ndarray]

    @classmethod
    def of(cls, measure: Measure, active: np.ndarray, rows: KeyedRows) -> _Sums | None:
        wanted = np.flatnonzero(np.append(active, False)[rows.codes[0]])
        return cls(measure(rows if len(wanted) == len(rows) else rows.take(wanted))) if len(wanted) else None

    def merge(self, other: _Sums) -> None:
        self.arrays = [own + theirs for own, theirs in zip(self.arrays, other.arrays)]


@dataclass
class GroupsInTable:
    """Those that are too large for one task. Each sum is a pass."""

    items: Items[KeyedRows]
    count: int
    nbytes: int

    def sum(self, measure: Measure, active: np.ndarray) -> list[np.ndarray]:
        found = self.items.fold(functools.partial(_Sums.of, measure, active), self.nbytes)
        assert found is not None, "a heavy group has rows"
        return found.arrays


def numbered(rows: KeyedRows, numbers: np.ndarray) -> KeyedRows:
    """With these as their groups."""
    return replace(rows, codes=numbers[None])
