"""A table whose equal rows were grouped. Each cell counts as often as it occurs, so every sum is the table's own."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from ...design.categories import is_present
from ...design.formula import Formula
from ...design.inputs import Inputs, cell_checksums
from ...design.rows import Rows
from ...design.tally import Tally
from ...design.variables import column_variable
from ...engine.dataset import Dataset
from ...engine.source import GroupedRows, Source
from ...kernels.hashing import Stream
from ...sources.derived import session_of
from ...sources.memory import MemorySource


class GroupedDataset(Dataset):
    """Its scans run on the driver. Its tally, passes and route are those of the table."""

    def __init__(self, table: Source, cells: GroupedRows, inputs: Inputs, formula: Formula, **options: Any) -> None:
        self._table_tally, is_complete = tally_of_cells(cells, inputs)
        if formula.surveyed:
            [batch] = cells.rows.combine_chunks().to_batches()
            self._table_tally.checksums = cell_checksums(inputs, batch, cells.counts)
            self._table_tally.require_same_columns(formula.surveyed)
        self._table_tally.require_rows()
        self._counts = cells.counts[is_complete]
        self._count_column = "rows" + "_" * max(map(len, inputs.names))  # Longer than any other name.
        self._cells = cells.rows.filter(pa.array(is_complete))
        source = MemorySource(self._cells.append_column(self._count_column, pa.array(self._counts)))
        source.route = table.route
        source.doubts = table.doubts
        source.files = table.files  # type: ignore[method-assign]
        source.spark = session_of(table)
        source.may_change_unseen = False
        super().__init__(source, formula, frequency=column_variable(source.schema, self._count_column), **options)
        self.record(self._table_tally)

    def record(self, tally: Tally) -> None:
        self._tally = self._table_tally
        self.passes = 1 + self.formula.passes

    def sample_rows(self, size: int, seed: int) -> Rows:
        """A uniform sample of the table's own rows, not of its cells."""
        rows = self.tally.rows
        positions = np.random.default_rng([seed, Stream.SAMPLE]).choice(rows, min(size, rows), replace=False)
        drawn = self._cells.take(np.searchsorted(np.cumsum(self._counts), positions, side="right"))
        once_each = drawn.append_column(self._count_column, pa.array(np.ones(len(drawn)))).combine_chunks()
        encoder = replace(self.encoder, frequency=None)
        return encoder.encode(once_each.to_batches()[0], positions, 0, Tally()).rows


def tally_of_cells(cells: GroupedRows, inputs: Inputs) -> tuple[Tally, np.ndarray]:
    """That of all the table's rows, and which cells are complete. What a scan refuses is refused here."""
    [batch] = cells.rows.combine_chunks().to_batches()
    mask = inputs.read(batch, Tally()).mask
    is_complete = np.ones(batch.num_rows, bool) if mask is None else mask
    missing = Counter({name: int(cells.counts[~is_present(batch.column(name))].sum()) for name in inputs.names})
    rows = int(cells.counts[is_complete].sum())
    return Tally(rows, dropped=int(cells.counts.sum()) - rows, missing=+missing), is_complete
