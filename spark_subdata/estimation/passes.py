"""Rows that a fit reads again and again: in memory, or a whole dataset."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from ..design.encoding.rows import Chunk, Rows
from ..engine.dataset import Dataset
from ..engine.open_scan import OpenFold
from ..engine.progress import purpose
from ..engine.reservoir import SamplePlan
from ..engine.scan import fold_partitions
from ..kernels.likelihood.observations import Observations
from ..kernels.linear.moments import Moments
from ..results.history import PastRows

# The expected and observed information, and the meat.
_MATRICES_PER_PASS = 3
# A block in memory is taken in pieces, so that it needs little room beside itself.
_PIECE_ROWS = 1 << 16


class RowSums(Protocol):
    def add(self, rows: Any) -> None: ...

    def merge(self, other: Self) -> None: ...


_Sums = TypeVar("_Sums", bound=RowSums)


class InMemory:
    priority = None
    past = None

    def __init__(self, rows: Observations) -> None:
        self._rows = rows
        self.width = rows.x.width

    def scan(self, start: Callable[[], _Sums]) -> _Sums:
        """Add all rows to the sums that ``start`` makes."""
        sums = start()
        for rows in self._rows.pieces(_PIECE_ROWS) if isinstance(self._rows, Rows) else [self._rows]:
            sums.add(rows)
        return sums


@dataclass
class OverDataset:
    """Passes over a frozen dataset's rows, with whatever they have gathered so far."""

    dataset: Dataset
    columns: np.ndarray | None = None  # The terms to read, if not all.
    first: Any = None  # The sums of a first pass over those terms, if one has been made.
    sample: Rows | None = None  # A uniform sample, for the audit.
    # While there is no sample, a pass takes one with this seed. If it ``may_wait``, that is the first pass which knows
    # the number of rows, where it costs less.
    sample_seed: int | None = None
    may_wait: bool = False
    matrices: int = _MATRICES_PER_PASS  # How many Gram matrices a pass gathers at most.
    summary_bytes: int = 0  # What it gathers besides.
    encoded: InMemory | None = None  # All its rows, if they are cells and few enough to encode only once.
    past: PastRows | None = None  # The rows of a fit that these update.

    @property
    def width(self) -> int:
        return self.dataset.design.width if self.columns is None else len(self.columns)

    @property
    def priority(self) -> np.ndarray | None:
        """The order in which collinear coefficients are kept, if it is not their own."""
        return self.dataset.design.priority if self.columns is None else None

    def scan(self, start: Callable[[], _Sums]) -> _Sums:
        """Make one pass, which adds all rows to the sums that ``start`` makes."""
        if self.encoded:
            return self.encoded.scan(start)
        plan = None
        is_waiting = self.may_wait and self.dataset.known_rows() is None
        if self.sample is None and self.sample_seed is not None and not is_waiting:
            plan = SamplePlan.of(self.dataset, self.width, self.sample_seed)
        nbytes = self.matrices * Moments.nbytes(self.width) + self.summary_bytes + (plan.nbytes if plan else 0)
        found = self.dataset.scan(functools.partial(SumsAndSample, start, plan, self.columns), nbytes)
        if found.sample:
            self.sample = found.sample.selected()
        return found.sums


Passes = InMemory | OverDataset


class SumsAndSample:
    """The sums of each chunk's rows on some of the columns, and perhaps a sample of those rows."""

    def __init__(self, start: Callable, plan: SamplePlan | None, columns: np.ndarray | None, *width: int) -> None:
        self.sums = start(*width)
        self.sample = plan.start() if plan else None
        self._columns = columns

    def add(self, chunk: Chunk) -> None:
        rows = chunk.rows.narrowed(self._columns)
        self.sums.add(rows)
        if self.sample:
            self.sample.add(rows)

    def merge(self, other: SumsAndSample) -> None:
        self.sums.merge(other.sums)
        if self.sample and other.sample:
            self.sample.merge(other.sample)

    def rearrange(self, sources: np.ndarray) -> None:
        self.sums.rearrange(sources)
        if self.sample:
            self.sample.rearrange(sources)


@purpose("find the levels, and sum the rows meanwhile")
def sum_while_finding_levels(
    dataset: Dataset, start: Callable[[int], RowSums], max_terms: int, matrices: int, sample_seed: int | None
) -> OverDataset:
    """Freeze the dataset by a pass that also gathers the sums that ``start`` makes for a width, up to ``max_terms``."""
    open_design = replace(dataset.open_design, max_terms=max_terms)
    plan = None if sample_seed is None else SamplePlan.of(dataset, dataset.inputs.width, sample_seed)
    summarize = functools.partial(OpenFold.of, open_design, functools.partial(SumsAndSample, start, plan, None))
    nbytes = matrices * Moments.nbytes(max_terms) + (plan.nbytes if plan else 0)
    fold = fold_partitions(dataset.source, dataset.read_for(dataset.encoder), summarize, nbytes)
    dataset.record(fold.tally)
    found = fold.summary_in(dataset.freeze(fold.seen).design)
    if found is None:
        return OverDataset(dataset)
    sample = found.sample and found.sample.selected()
    if sample:  # Any first rows of it are a uniform sample too, and only so many can be afforded at this width.
        affordable = SamplePlan.of(dataset, dataset.design.width, seed=0).size
        sample = sample if len(sample) <= affordable else sample.take(np.arange(affordable))
    return OverDataset(dataset, first=found.sums, sample=sample or None)
