"""A scan that finds the levels as it goes. Summaries widen as levels appear, and are aligned when they merge."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from ..design.columns.categories import UnknownLevelError
from ..design.columns.tally import Tally
from ..design.encoding.contrasts import column_sources, with_every_level
from ..design.encoding.encoder import Encoder
from ..design.encoding.rows import Chunk
from ..design.encoding.terms import Design
from ..design.syntax.formula import Formula
from ..errors import SubdataError
from .levels import LevelCounts
from .scan import long_batch_rows
from .source import Batch


class Alignable(Protocol):
    def add(self, chunk: Chunk) -> None: ...

    def merge(self, other: Self) -> None: ...

    def rearrange(self, sources: np.ndarray) -> None:
        """Column j becomes what column ``sources[j]`` was. Where that is -1, it was zero in all rows so far."""


_Summary = TypeVar("_Summary", bound=Alignable)


@dataclass(frozen=True)
class OpenDesign:
    """An encoding that still lacks the levels of its ``factors``. The encoder's own design is a stand-in."""

    formula: Formula
    factors: tuple[str, ...]
    widths: Mapping[str, int]
    encoder: Encoder
    max_terms: int = 0  # Past this many, the scan gives up its summary.


class OpenFold(Generic[_Summary]):
    """A summary that widens as levels appear. If they make too many terms, it is given up and only levels are found."""

    def __init__(self, open_design: OpenDesign, start: Callable[[int], _Summary]) -> None:
        self._open = open_design
        self._start = start
        self._encoder: Encoder | None = None
        self._summary: _Summary | None = None
        self._is_too_wide = False
        # Only batches that may have a new level are counted.
        self.seen = LevelCounts(open_design.factors)
        self.tally = Tally()

    @classmethod
    def of(cls, open_design: OpenDesign, start: Callable[[int], _Summary], batches: Iterator[Batch]) -> Self:
        """Fold one partition's batches. ``start`` makes a summary of a given width."""
        fold = cls(open_design, start)
        for batch in batches:
            width = fold._encoder.row_values if fold._encoder else open_design.max_terms
            for piece in batch.split(long_batch_rows(width)):
                if not fold._add_if_known(piece):
                    fold._add_with_new_levels(piece)
        return fold

    def _add_if_known(self, batch: Batch) -> bool:
        if self._encoder is None or self._summary is None:
            return False
        tally = Tally()
        try:
            chunk = self._encoder.encode(batch.data, batch.positions, batch.stored, tally)
        except UnknownLevelError:
            return False
        self.tally.merge(tally)
        if len(chunk.rows):
            self._summary.add(chunk)
        return True

    def _add_with_new_levels(self, batch: Batch) -> None:
        tally = Tally()
        self.seen.add(batch.data, self._open.encoder.inputs.read(batch.data, tally).mask)
        if tally.rows:
            self._widen()
        if not self._add_if_known(batch):
            self.tally.merge(tally)

    def _widen(self) -> None:
        """Widen the summary to all the levels that have been seen."""
        design = None
        if not self._is_too_wide:
            levels = {name: self.seen.levels(name) for name in self._open.factors}
            with contextlib.suppress(SubdataError):  # The driver refuses it, once it knows all levels.
                design = with_every_level(self._open.formula, levels, self._open.widths)
        if design is None or design.width > self._open.max_terms:
            self._is_too_wide = True
            self._encoder = self._summary = None
            return
        self._summary = self.summary_in(design) or self._start(design.width)
        self._encoder = replace(self._open.encoder, design=design)

    def merge(self, other: OpenFold[_Summary]) -> None:
        self.tally.merge(other.tally)
        has_new_levels = any(counts.keys() - self.seen.rows[name].keys() for name, counts in other.seen.rows.items())
        self.seen.merge(other.seen)
        self._is_too_wide |= other._is_too_wide
        if not other.tally.rows:
            return
        if has_new_levels or self._encoder is None or self._is_too_wide:
            self._widen()
        theirs = other.summary_in(self._encoder.design) if self._encoder else None
        if self._summary and theirs:
            self._summary.merge(theirs)

    def summary_in(self, design: Design) -> _Summary | None:
        """The summary itself, moved to the columns of this design. None if it was given up."""
        if self._summary and self._encoder and self._encoder.design != design:
            self._summary.rearrange(column_sources(self._encoder.design, design))
        return self._summary
