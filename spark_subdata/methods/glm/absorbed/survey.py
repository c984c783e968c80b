"""The first pass. It counts each effect's levels and, while they are few, tabulates them too."""

from __future__ import annotations

import numpy as np

from ....design.rows import Chunk
from ....engine.keyed.census import Census, CensusPlan
from ....engine.keyed.rows import KeyedRows
from ....kernels.families.base import Family
from ....kernels.linear.moments import nearby_origin
from .panel import Sieve
from .tabulation import Tabulation


def panel_rows(chunk: Chunk, family: Family, origin: np.ndarray, codes: np.ndarray, keys: list[str]) -> KeyedRows:
    """About the origin. A linear model's offset is taken off its response."""
    rows = chunk.rows
    y, offset = (rows.less_offset(rows.y), None) if family.is_linear else (rows.y, rows.offset)
    values = rows.x.in_row_order(origin, y)
    return KeyedRows(values, codes, chunk.keys(keys), rows.weight, offset, rows.frequency, rows.position)


class Survey:
    """In its ``tabulation``, level i of effect e has the code ``i * effects + e``, so that each effect can grow."""

    def __init__(self, family: Family, plans: list[CensusPlan], few_levels: int) -> None:
        self._family = family
        self._columns = list(dict.fromkeys(name for plan in plans for name in plan.key))
        self._few_levels = few_levels
        self.censuses = list(map(Census, plans))
        self.origin: np.ndarray | None = None
        self.tabulation: Tabulation | None = None

    @property
    def has_few_levels(self) -> bool:
        are_known = all(census.index is not None for census in self.censuses)
        return are_known and sum(census.count for census in self.censuses) <= self._few_levels

    @property
    def _size(self) -> int:
        return len(self.censuses) * max(census.count for census in self.censuses)

    def add(self, chunk: Chunk) -> None:
        rows = chunk.rows
        if self.origin is None:
            y = rows.less_offset(rows.y) if self._family.is_linear else np.zeros(len(rows))
            self.origin = nearby_origin(rows.x, y, rows.weight)
        keys = chunk.keys(self._columns)
        numbers = [census.add(keys, rows.position) for census in self.censuses]
        if not self.has_few_levels:
            self.tabulation = None
            return
        codes = np.array(numbers) * np.int32(len(numbers)) + np.arange(len(numbers), dtype=np.int32)[:, None]
        sieve = Sieve(self._family, None, np.zeros(self._size, np.int8))
        self._include(
            Tabulation.of(sieve, None, True, panel_rows(chunk, self._family, self.origin, codes, self._columns))
        )

    def merge(self, other: Survey) -> None:
        if other.origin is None:
            return
        self.origin = other.origin if self.origin is None else self.origin
        numbers = [own.merge(theirs) for own, theirs in zip(self.censuses, other.censuses)]
        if not self.has_few_levels or other.tabulation is None:
            self.tabulation = None
            return
        codes = [np.asarray(each) * len(numbers) + e for e, each in enumerate(numbers)]
        self._include(other.renumbered(codes, self._size).shifted(other.origin - self.origin))

    def renumbered(self, codes: list[np.ndarray], size: int) -> Tabulation:
        """Its tabulation, with these codes for each effect's levels."""
        assert self.tabulation is not None
        interleaved = np.full((len(self.tabulation.weights) // len(codes), len(codes)), -1)
        for e, own in enumerate(codes):
            interleaved[: len(own), e] = own
        return self.tabulation.renumbered(interleaved.ravel(), size)

    def _include(self, more: Tabulation) -> None:
        if self.tabulation is not None:
            known = len(self.tabulation.weights)
            more.merge(
                self.tabulation if known == self._size else self.tabulation.renumbered(np.arange(known), self._size)
            )
        self.tabulation = more
