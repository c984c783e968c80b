"""A method's first pass, made while the levels are found, so that a categorical costs none."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np

from ...design.categories import LabelledLevel
from ...design.formula import Formula
from ...design.rows import Chunk, Rows
from ...engine.dataset import Dataset
from ...engine.open_scan import OpenDesign, OpenFold
from ...engine.scan import fold_partitions
from ...engine.source import Source
from ...kernels.linear.moments import Moments
from .sample import SamplePlan


class RowSums(Protocol):
    def add(self, rows: Rows) -> None: ...

    def merge(self, other: Self) -> None: ...

    def rearrange(self, sources: np.ndarray) -> None: ...


_Sums = TypeVar("_Sums", bound=RowSums)


@dataclass(frozen=True)
class FirstPass(Generic[_Sums]):
    """What to gather: the sums that ``start`` makes for a given width, and a sample if given its seed."""

    start: Callable[[int], _Sums]
    matrices: int = 1  # How many Gram matrices the sums hold.
    sample_seed: int | None = None


class _Gathered(Generic[_Sums]):
    def __init__(self, start: Callable[[int], _Sums], plan: SamplePlan | None, width: int) -> None:
        self.sums = start(width)
        self.sample = plan.start() if plan else None

    def add(self, chunk: Chunk) -> None:
        self.sums.add(chunk.rows)
        if self.sample:
            self.sample.add(chunk.rows)

    def merge(self, other: _Gathered[_Sums]) -> None:
        self.sums.merge(other.sums)
        if self.sample and other.sample:
            self.sample.merge(other.sample)

    def rearrange(self, sources: np.ndarray) -> None:
        self.sums.rearrange(sources)
        if self.sample:
            self.sample.rearrange(sources)


class WarmDataset(Dataset, Generic[_Sums]):
    """With a categorical, making one also gives the first pass's ``sums`` and ``sample``, unless the terms are many."""

    def __init__(self, source: Source, formula: Formula, *, first_pass: FirstPass[_Sums], **options: Any) -> None:
        self._first_pass = first_pass
        self._fold: OpenFold[_Gathered[_Sums]] | None = None
        super().__init__(source, formula, **options)
        self._gather()

    def _gather(self) -> None:
        """Once the design is frozen."""
        found = self._fold.summary_in(self.design) if self._fold else None
        self._fold = None
        self.sums: _Sums | None = found.sums if found else None
        self.sample = self._affordable(found.sample.selected()) if found and found.sample else None

    def _find_levels(self, open_design: OpenDesign) -> Mapping[str, list[LabelledLevel]]:
        wanted = self._first_pass
        plan = None if wanted.sample_seed is None else SamplePlan.of(self, self.inputs.width, wanted.sample_seed)
        start = functools.partial(_Gathered, wanted.start, plan)
        nbytes = wanted.matrices * Moments.nbytes(open_design.max_terms) + (plan.nbytes if plan else 0)
        summarize = functools.partial(OpenFold.of, open_design, start)
        self._fold = fold = fold_partitions(self.source, self.read_for(open_design.encoder), summarize, nbytes)
        self.record(fold.tally)
        return {name: fold.seen.levels(name) for name in open_design.factors}

    def _affordable(self, rows: Rows | None) -> Rows | None:
        """As many as can be afforded at the design's width. Any first ones are a uniform sample."""
        size = SamplePlan.of(self, self.design.width, seed=0).size
        return rows if rows is None or len(rows) <= size else rows.take(np.arange(size))
