"""Rows that a likelihood fit reads again and again: in memory, or a whole dataset."""

from __future__ import annotations

import abc
import functools
from collections.abc import Callable
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np

from ...design.rows import Chunk, Rows
from ...engine.dataset import Dataset
from ...kernels.families.base import Family
from ...kernels.linear.moments import Moments
from ...kernels.observations import Observations
from ...kernels.solvers.warm_start import WarmStart
from ...thresholds import THRESHOLDS
from .first_pass import WarmDataset
from .grouped import GroupedDataset
from .sample import SamplePlan
from .thin_levels import ThinLevels

# The expected and observed information, and the products of the scores.
_MATRICES_PER_PASS = 3
# A block in memory is taken in pieces, so that it needs little room beside itself.
_PIECE_ROWS = 1 << 16


class _Sums(Protocol):
    def add(self, rows: Any) -> None: ...

    def merge(self, other: Self) -> None: ...


_Summary = TypeVar("_Summary", bound=_Sums)


class Passes(abc.ABC):
    width: int

    @abc.abstractmethod
    def scan(self, start: Callable[[], _Summary]) -> _Summary:
        """One pass, which adds all rows to the summary that ``start`` makes."""

    def warm_start(self, family: Family, intercept: bool) -> WarmStart:
        """The first pass."""
        return self.scan(functools.partial(WarmStart, family, self.width, intercept))

    def thin_levels(self, first: WarmStart, kept: np.ndarray) -> ThinLevels | None:
        """Those whose rows are worth holding apart, where a pass is costly."""
        return None


class InMemory(Passes):
    def __init__(self, rows: Observations) -> None:
        self._rows = rows
        self.width = rows.x.width

    def scan(self, start: Callable[[], _Summary]) -> _Summary:
        summary = start()
        for rows in self._rows.pieces(_PIECE_ROWS) if isinstance(self._rows, Rows) else [self._rows]:
            summary.add(rows)
        return summary


class OverDataset(Passes):
    """On all terms, or those in ``columns``. A pass gathers at most so many Gram ``matrices``."""

    def __init__(self, dataset: Dataset, columns: np.ndarray | None = None, matrices: int = _MATRICES_PER_PASS) -> None:
        self._matrices = matrices
        self._dataset = dataset
        self._columns = columns
        self._sample_seed: int | None = None
        self._may_wait = False
        self.width = dataset.design.width if columns is None else len(columns)
        self.sample: Rows | None = None

    def request_sample(self, seed: int, may_wait: bool) -> None:
        """Have a pass take ``sample`` on the side. That costs less once the rows are counted, if it ``may_wait``."""
        self._sample_seed = seed
        self._may_wait = may_wait

    def scan(self, start: Callable[[], _Summary]) -> _Summary:
        plan = None
        if self._sample_seed is not None and not (self._may_wait and self._dataset.known_rows() is None):
            plan = SamplePlan.of(self._dataset, self.width, self._sample_seed)
            self._sample_seed = None
        nbytes = self._matrices * Moments.nbytes(self.width) + (plan.nbytes if plan else 0)
        found = self._dataset.scan(functools.partial(_OnColumns, start, self._columns, plan), nbytes)
        if found.sample:
            self.sample = found.sample.selected()
        return found.summary

    def thin_levels(self, first: WarmStart, kept: np.ndarray) -> ThinLevels | None:
        if self._dataset.tally.rows < THRESHOLDS.min_rows_for_thin_levels:
            return None
        factor_of = self._dataset.design.factor_of_columns
        row_bytes = Rows.dense_row_bytes(self._dataset.encoder.row_values)
        return ThinLevels.find(
            first.outcomes, kept, factor_of if self._columns is None else factor_of[self._columns], row_bytes
        )


class OverCells(OverDataset):
    _dataset: GroupedDataset

    def request_sample(self, seed: int, may_wait: bool) -> None:
        self.sample = self._dataset.sample_rows(SamplePlan.of(self._dataset, self.width, seed).size, seed)

    def thin_levels(self, first: WarmStart, kept: np.ndarray) -> None:
        """A pass over cells costs next to nothing."""


class AfterFirstPass(OverDataset):
    """Of a dataset over which the first pass has been made, on all terms."""

    def __init__(
        self, dataset: Dataset, first: WarmStart, sample: Rows | None, columns: np.ndarray | None = None
    ) -> None:
        super().__init__(dataset, columns)
        self._first = first if columns is None else first.narrowed(columns)
        self.sample = sample and sample.narrowed(columns)

    def request_sample(self, seed: int, may_wait: bool) -> None:
        if self.sample is None:
            super().request_sample(seed, may_wait)

    def warm_start(self, family: Family, intercept: bool) -> WarmStart:
        return self._first


def passes_over(dataset: Dataset) -> OverDataset:
    """On all terms, making use of what the dataset has gathered."""
    if isinstance(dataset, WarmDataset) and isinstance(dataset.sums, WarmStart):
        return AfterFirstPass(dataset, dataset.sums, dataset.sample)
    return OverCells(dataset) if isinstance(dataset, GroupedDataset) else OverDataset(dataset)


class _OnColumns(Generic[_Summary]):
    """A summary of each chunk's rows on some of the columns, and perhaps a sample of them."""

    def __init__(self, start: Callable[[], _Summary], columns: np.ndarray | None, plan: SamplePlan | None) -> None:
        self.summary: _Summary = start()
        self.sample = plan.start() if plan else None
        self._columns = columns

    def add(self, chunk: Chunk) -> None:
        rows = chunk.rows.narrowed(self._columns)
        self.summary.add(rows)
        if self.sample:
            self.sample.add(rows)

    def merge(self, other: _OnColumns[_Summary]) -> None:
        self.summary.merge(other.summary)
        if self.sample and other.sample:
            self.sample.merge(other.sample)
