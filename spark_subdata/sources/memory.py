"""A pandas frame or Arrow table, read in this process."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyarrow as pa

from ..design.columns.categories import with_codes
from ..design.columns.kinds import UNUSABLE
from ..design.columns.layouts import plain_layouts
from ..design.columns.tables import UserFrame, to_table
from ..design.columns.vectors import first_vector_length
from ..engine.runners.base import Record, Stage, Task
from ..engine.runners.local import LocalRunner
from ..engine.source import Batch, Read, Source, append_columns
from .derived import returned
from .spark_rows import rows_to_spark

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

# Below this many values a second thread costs more than it saves.
_VALUES_PER_THREAD = 2_000_000


class MemorySource(Source):
    route = "memory"

    def __init__(self, data: pd.DataFrame | pa.Table) -> None:
        self._pandas = data.copy(deep=False) if isinstance(data, pd.DataFrame) else None  # The user may sort theirs.
        self._table = plain_layouts(data if self._pandas is None else to_table(data))
        self.schema = self._table.schema
        self.runner = LocalRunner()

    def partitions(self, read: Read) -> int:
        values = self._table.select(read.columns).get_total_buffer_size() // 8
        threads = min(self.runner.cores or 1, values // _VALUES_PER_THREAD, self._table.num_rows // read.batch_rows)
        return 1 if read.whole_blocks else max(threads, 1)

    def stored_blocks(self) -> int:
        return 1

    def read(self, read: Read, task: Task) -> Stage:
        table = self._table.select(read.columns)
        step = read.batch_rows
        shares = np.array_split(np.arange(0, table.num_rows, step), self.partitions(read))

        def batches(share: np.ndarray) -> Iterator[Batch]:
            for first in share.tolist():
                if read.wanted is None or read.wanted(first, min(step, table.num_rows - first)):
                    [rows] = table.slice(first, step).combine_chunks().to_batches()
                    yield Batch(with_codes(rows, read.as_codes), first, 0)

        def run(partition: int, share: np.ndarray) -> Iterator[Record]:
            yield from task(partition, batches(share))

        return self.runner.dispatch(shares, run)

    def count(self) -> int:
        return self._table.num_rows

    def first_rows(self, columns: list[str], rows: int) -> pa.Table:
        return self._table.select(columns).slice(0, rows)

    def vector_width(self, name: str) -> int | None:
        return first_vector_length(self._table.column(name).chunks)

    def deliver(self, rows: pa.Table, positions: np.ndarray, extra: dict[str, np.ndarray]) -> UserFrame:
        if self._pandas is not None:
            return self._pandas.iloc[positions].assign(**extra)
        return returned(self, append_columns(self._table.take(positions), extra))

    def complete(self, rows: pa.Table, positions: np.ndarray) -> pa.Table:
        taken = self._table.take(positions)
        for i, column in enumerate(self.schema):
            if self._pandas is not None and UNUSABLE in (column.metadata or {}):  # Arrow has no type for it.
                texts = self._pandas.iloc[positions, i].map(str, na_action="ignore")
                taken = taken.set_column(i, column.name, pa.array(texts, pa.string(), from_pandas=True))
        return taken

    def frame(self) -> UserFrame:
        return returned(self, self._table) if self._pandas is None else self._pandas

    def column_frame(self, name: str, spark: SparkSession) -> DataFrame:
        return rows_to_spark(spark, self._table.select([name]))

    @property
    def carried_columns(self) -> list[str]:
        return []
