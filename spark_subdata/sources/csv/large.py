"""A large CSV table as a source. Each pass splits and types its lines anew, on the workers."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from ...design.columns.categories import with_codes
from ...design.columns.tables import UserFrame
from ...doubts import announce
from ...engine.progress import current_call
from ...engine.runners.base import Record, Stage, Task
from ...engine.source import Batch, Read, Source, append_columns
from ...errors import INPUT_CHANGED, SubdataError
from ..dataframe import ROW_BITS, DataFrameSource
from ..derived import respelling_doubts, returned
from ..files.location import Location
from ..spark_rows import TaskRows
from .columns import Columns
from .lines import BATCH_LINES, LINE_COLUMNS, Layout, pieces_of, spark_lines
from .survey import Surveyed

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


class LargeCsv(Source):
    """``require_unchanged`` refuses files that are no longer those that were surveyed."""

    route = "dataframe"
    route_reason = "The direct route: CSV is parsed again in every pass. Write it as Parquet, and pass sd.parquet."
    skips_batches = False

    def __init__(
        self, spark: SparkSession, files: list[Location], surveyed: Surveyed, require_unchanged: Callable[[], None]
    ) -> None:
        self._surveyed = surveyed
        self._require_unchanged = require_unchanged
        layout = surveyed.layout
        self._lines = DataFrameSource(
            spark_lines(spark, files, layout.line_break, layout.needs_whole_files).select(LINE_COLUMNS)
        )
        self.runner = self._lines.runner
        self.schema = surveyed.columns.schema
        self.doubts = surveyed.doubts

    def read(self, read: Read, task: Task) -> Stage:
        self._require_unchanged()
        if call := current_call():
            call.at_end.callback(self._require_unchanged)
        typed = functools.partial(_typed, self._surveyed.layout, self._surveyed.columns.only(read.columns))
        of_lines = replace(read, columns=LINE_COLUMNS, batch_rows=BATCH_LINES, as_codes=())
        return self._lines.read(of_lines, functools.partial(_run, typed, read, task))

    def partitions(self, read: Read) -> int:
        return self._lines.partitions(read)

    def stored_blocks(self) -> int:
        return self._lines.stored_blocks()

    def count(self) -> int:
        return self._surveyed.rows

    def vector_width(self, name: str) -> None:
        """CSV has no vectors."""

    def deliver(self, rows: pa.Table, positions: np.ndarray, extra: dict[str, np.ndarray]) -> UserFrame:
        return returned(self, append_columns(rows, extra))

    def frame(self) -> Any:
        """A DataFrame in any case, since Spark has every type that CSV gives."""
        self._require_unchanged()
        announce(respelling_doubts(self.schema))
        typed = functools.partial(_typed, self._surveyed.layout, self._surveyed.columns)
        return TaskRows(self.schema, self._lines.frame(), typed).to_frame()


def _typed(layout: Layout, columns: Columns, lines: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    schema = columns.schema
    for piece in pieces_of(lines):
        for cells in filter(len, layout.cells_of(piece)):
            arrays, flaws = columns.try_typing(cells)
            if flaws:  # The survey found none.
                raise SubdataError(INPUT_CHANGED)
            yield pa.RecordBatch.from_arrays(arrays, schema=schema)


def _run(
    typed: Callable[[Iterable[pa.RecordBatch]], Iterator[pa.RecordBatch]],
    read: Read,
    task: Task,
    partition: int,
    lines: Iterator[Batch],
) -> Iterable[Record]:
    def batches() -> Iterator[Batch]:
        first = partition << ROW_BITS
        for rows in typed(batch.data for batch in lines):
            yield from Batch(with_codes(rows, read.as_codes), first, partition).split(read.batch_rows)
            first += len(rows)

    return task(partition, batches())
