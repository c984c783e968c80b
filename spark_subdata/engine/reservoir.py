"""Keeping a bounded sample of the rows that pass by."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np

from ..design.encoding.rows import Rows
from ..kernels.hashing import Stream, largest_hash_below, row_hash, unit_interval
from .checked_table import CheckedTable

# A summary joins the pieces that it holds once they are this many.
MAX_PIECES = 256
# A reservoir is cut back to k rows once it holds this many times as many.
_MAX_FILL = 1.5

_MAX_SAMPLE_ROWS = 20_000
_MIN_SAMPLE_ROWS = 2_000
# Sending the sample is most of what an audit costs, so on a large table it is kept to a small share of the pass.
_MIN_SAMPLE_BYTES = 1 << 20
_MAX_SAMPLE_BYTES = 8 << 20
_SHARE_OF_TABLE = 1 / 2_000
# Up to this many rows a fit is quick whatever the sample.
_SMALL_TABLE_ROWS = 500_000
# Where the rows have been counted, the tasks keep this much more than is needed, since their number is random.
# Otherwise every task keeps a whole sample.
_SURPLUS = 1.05


class Stackable(Protocol):
    def __len__(self) -> int: ...

    def take(self, indices: np.ndarray) -> Self: ...

    @classmethod
    def stack(cls, pieces: list[Any]) -> Any: ...


_Held = TypeVar("_Held", bound=Stackable)


class Reservoir(Generic[_Held]):
    """The k rows of lowest priority. None at or above the cut-off can be among them."""

    def __init__(self, k: int, cutoff: float) -> None:
        self._k = k
        self.cutoff = cutoff
        self._pieces: list[_Held] = []
        self._priorities: list[np.ndarray] = []

    def keep(self, rows: _Held, priorities: np.ndarray) -> None:
        self._pieces.append(rows)
        self._priorities.append(priorities)
        if sum(map(len, self._priorities)) >= _MAX_FILL * self._k or len(self._pieces) > MAX_PIECES:
            self.selected()

    def offer_by_hash(self, hashes: np.ndarray, take: Callable[[np.ndarray], _Held]) -> None:
        """Offer rows with uniform priorities. ``take`` is asked only for those that may stay."""
        indices = np.flatnonzero(hashes <= largest_hash_below(self.cutoff))
        self.offer(unit_interval(hashes[indices]), lambda offered: take(indices[offered]))

    def offer(self, priorities: np.ndarray, take: Callable[[np.ndarray], _Held]) -> None:
        """Offer rows that are below the cut-off."""
        indices = np.arange(len(priorities))
        if len(indices) > self._k:
            indices = np.argpartition(priorities, self._k)[: self._k]
            self.cutoff = priorities[indices].max()
        if len(indices):
            self.keep(take(indices), priorities[indices])

    def merge(self, other: Reservoir[_Held]) -> None:
        for rows, priorities in zip(other._pieces, other._priorities):
            self.keep(rows, priorities)

    def selected(self) -> _Held | None:
        """The rows now held, in order of priority. None if there are none."""
        if not self._pieces:
            return None
        priorities = np.concatenate(self._priorities)
        lowest = np.argsort(priorities, kind="stable")[: self._k]
        self._pieces = [self._pieces[0].stack(self._pieces).take(lowest)]
        self._priorities = [priorities[lowest]]
        if len(lowest) == self._k:
            self.cutoff = min(self.cutoff, self._priorities[0][-1])
        return self._pieces[0]

    def __getstate__(self) -> dict[str, object]:
        self.selected()  # So that at most k travel, in one piece.
        return self.__dict__


class UniformSample(Reservoir[Rows]):
    """A simple random sample without replacement."""

    def __init__(self, k: int, cutoff: float, seed: int) -> None:
        super().__init__(k, cutoff)
        self._seed = seed

    def add(self, rows: Rows, identity: np.ndarray | None = None) -> None:
        """Rows are known by their position, unless given another identity."""
        identity = rows.position if identity is None else identity
        self.offer_by_hash(row_hash(identity, self._seed, Stream.SAMPLE), rows.take)

    def rearrange(self, sources: np.ndarray) -> None:
        """Column j becomes what column ``sources[j]`` was, and all zeros where that is -1."""
        if self._pieces:
            rows = Rows.stack(self._pieces)
            self._pieces = [replace(rows, x=rows.x.rearranged(sources))]
            self._priorities = [np.concatenate(self._priorities)]

    def pool(self, other: UniformSample) -> None:
        """Add the sample of another block. Below the lower cut-off both hold every row, so the whole stays uniform."""
        for each in (self, other):
            if sum(map(len, each._priorities)) >= each._k:
                each.selected()  # Which lowers its cut-off.
        self._k += other._k
        self.cutoff = min(self.cutoff, other.cutoff)
        self._pieces += other._pieces
        self._priorities += other._priorities

    def selected(self) -> Rows | None:
        rows = super().selected()
        if rows is None or self._priorities[0][-1] <= self.cutoff:
            return rows
        below = np.flatnonzero(self._priorities[0] <= self.cutoff)
        self._pieces = [rows.take(below)] if len(below) else []
        self._priorities = [self._priorities[0][below]] if len(below) else []
        return self._pieces[0] if self._pieces else None


def _affordable_bytes(rows: int | None, row_bytes: int) -> int:
    if rows is None:
        return _MIN_SAMPLE_BYTES
    if rows <= _SMALL_TABLE_ROWS:
        return _MAX_SAMPLE_BYTES
    return int(np.clip(_SHARE_OF_TABLE * rows * row_bytes, _MIN_SAMPLE_BYTES, _MAX_SAMPLE_BYTES))


@dataclass(frozen=True)
class SamplePlan:
    """The sample that a pass takes on the side, for the checks on a fit."""

    size: int
    share: float  # Of the rows, that can be in it.
    seed: int
    # What it adds to each task's summary. Samples of a known share are no larger together than one.
    nbytes: int

    @classmethod
    def of(cls, table: CheckedTable, width: int, seed: int, min_rows: int = 0) -> SamplePlan:
        rows = table.known_rows()
        row_bytes = Rows.dense_row_bytes(width)
        affordable = _affordable_bytes(rows, row_bytes) // row_bytes
        size = max(min_rows, _MIN_SAMPLE_ROWS, min(_MAX_SAMPLE_ROWS, affordable))
        if rows is None:
            return cls(size, 1.0, seed, size * row_bytes)
        return cls(size, min(1.0, _SURPLUS * size / max(rows, 1)), seed, nbytes=0)

    def per_block(self, blocks: int) -> SamplePlan:
        """The plan for one of several blocks that each keep a sample, to ``pool`` later."""
        if self.nbytes == 0:
            return self
        return replace(self, size=math.ceil(self.size / blocks), nbytes=self.nbytes // blocks + 1)

    def start(self) -> UniformSample:
        return UniformSample(self.size, self.share, self.seed)
