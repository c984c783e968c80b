"""A likelihood's first pass, made while the levels are found, so that a categorical costs none."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from ...design.categories import LabelledLevel, take_decoded
from ...design.formula import Formula
from ...design.rows import Chunk, Rows
from ...design.tally import Tally
from ...engine.dataset import Dataset
from ...engine.open_scan import OpenDesign, OpenFold
from ...engine.scan import fold_partitions, long_batch_rows
from ...engine.source import Source
from ...kernels.families.base import Family
from ...kernels.hashing import Stream, row_hash
from ...kernels.linear.moments import Moments
from ...kernels.solvers.warm_start import WarmStart
from .sample import Reservoir, SamplePlan


@dataclass
class _RowsAsRead:
    """Which need no aligning."""

    table: pa.Table
    position: np.ndarray

    @classmethod
    def of(cls, chunk: Chunk, indices: np.ndarray) -> _RowsAsRead:
        in_batch = indices if chunk.complete is None else np.flatnonzero(chunk.complete)[indices]
        return cls(pa.Table.from_batches([take_decoded(chunk.whole_batch, in_batch)]), chunk.rows.position[indices])

    def __len__(self) -> int:
        return len(self.position)

    def take(self, indices: np.ndarray) -> _RowsAsRead:
        return _RowsAsRead(self.table.take(indices), self.position[indices])

    @classmethod
    def stack(cls, pieces: list[_RowsAsRead]) -> _RowsAsRead:
        table = pa.concat_tables([piece.table for piece in pieces])
        return cls(table, np.concatenate([piece.position for piece in pieces]))


class _FirstPass:
    def __init__(self, family: Family, intercept: bool, plan: SamplePlan | None, width: int) -> None:
        self.warm_start = WarmStart(family, width, intercept)
        self.sample: Reservoir[_RowsAsRead] | None = Reservoir(plan.size, plan.share) if plan else None
        self._seed = plan.seed if plan else 0

    def add(self, chunk: Chunk) -> None:
        self.warm_start.add(chunk.rows)
        if self.sample:
            hashes = row_hash(chunk.rows.position, self._seed, Stream.SAMPLE)
            self.sample.offer_by_hash(hashes, functools.partial(_RowsAsRead.of, chunk))

    def merge(self, other: _FirstPass) -> None:
        self.warm_start.merge(other.warm_start)
        if self.sample and other.sample:
            self.sample.merge(other.sample)

    def rearrange(self, sources: np.ndarray) -> None:
        self.warm_start.rearrange(sources)


class WarmDataset(Dataset):
    """With a categorical, making one also gives the ``warm_start``, and any ``sample``, unless the terms are many."""

    def __init__(self, source: Source, formula: Formula, *, sample_seed: int | None, **options: Any) -> None:
        self._sample_seed = sample_seed
        self._fold: OpenFold[_FirstPass] | None = None
        super().__init__(source, formula, **options)
        found = self._fold.summary_in(self.design) if self._fold else None
        self._fold = None
        self.warm_start = found.warm_start if found else None
        self.sample = self._encoded(found.sample.selected()) if found and found.sample else None

    def _find_levels(self, open_design: OpenDesign) -> Mapping[str, list[LabelledLevel]]:
        family = open_design.encoder.family
        assert family is not None
        plan = None if self._sample_seed is None else SamplePlan.of(self, self.inputs.width, self._sample_seed)
        start = functools.partial(_FirstPass, family, open_design.formula.intercept, plan)
        nbytes = Moments.nbytes(open_design.max_terms) + (plan.nbytes if plan else 0)
        read = self.read_for(open_design.encoder)
        if family.is_linear:  # Any other family gains from renewing its estimate often.
            read = replace(read, batch_rows=long_batch_rows(self.inputs.width))
        self._fold = fold = fold_partitions(
            self.source, read, functools.partial(OpenFold.of, open_design, start), nbytes
        )
        self.record(fold.tally)
        return {name: fold.seen.levels(name) for name in open_design.factors}

    def _encoded(self, rows: _RowsAsRead | None) -> Rows | None:
        """As many as can be afforded at the design's width. Any first ones are a uniform sample."""
        if rows is None:
            return None
        size = SamplePlan.of(self, self.design.width, seed=0).size
        [batch] = rows.table[:size].combine_chunks().to_batches()
        return self.encoder.coded.encode(batch, rows.position[:size], 0, Tally()).rows
