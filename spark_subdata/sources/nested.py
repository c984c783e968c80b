"""A table with structs, whose fields it offers as columns too."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ..design.nested import Path, picked, with_nested_fields
from ..design.tables import UserFrame
from ..engine.runners.base import Record, Stage, Task
from ..engine.source import Batch, GroupedRows, Read, Source
from ..errors import SubdataError


def with_fields(source: Source) -> Source:
    """The source itself, if it has no struct."""
    schema, paths = with_nested_fields(source.schema)
    return _WithFields(source, schema, paths) if paths else source


class _WithFields(Source):
    def __init__(self, table: Source, schema: pa.Schema, paths: dict[str, Path]) -> None:
        self._table = table
        self._paths = paths
        self.schema = schema
        self.runner = table.runner
        self.spark = table.spark
        self.route = table.route
        self.doubts = table.doubts
        self.skips_batches = table.skips_batches
        self.counts_without_reading = table.counts_without_reading

    def _path(self, name: str) -> Path:
        return self._paths.get(name, (name,))

    def _stored(self, names: Sequence[str]) -> list[str]:
        return list(dict.fromkeys(self._path(name)[0] for name in names))

    def _without_fields(self, rows: pa.Table) -> pa.Table:
        return rows.select([i for i, name in enumerate(rows.column_names) if name not in self._paths])

    def read(self, read: Read, task: Task) -> Stage:
        with_picked = functools.partial(_on_picked, list(map(self._path, read.columns)), read.columns, task)
        return self._table.read(replace(read, columns=self._stored(read.columns)), with_picked)

    def partitions(self, read: Read) -> int:
        return self._table.partitions(replace(read, columns=self._stored(read.columns)))

    def expect_reads(self, columns: Sequence[str], as_codes: Sequence[str], scans: int, queries: int = 0) -> None:
        self._table.expect_reads(self._stored(columns), as_codes, scans, queries)

    def first_rows(self, columns: list[str], rows: int) -> pa.Table | None:
        return self._table.first_rows(columns, rows) if self._paths.keys().isdisjoint(columns) else None

    def groups_by_itself(self) -> bool:
        return self._table.groups_by_itself()

    def grouped(self, columns: list[str], max_cells: int) -> GroupedRows | None:
        return self._table.grouped(columns, max_cells)

    def vector_width(self, name: str) -> int | None:
        if name in self._paths:
            raise SubdataError(f"The field {name!r} is a vector within a struct. Make it a column of its own.")
        return self._table.vector_width(name)

    def stored_blocks(self) -> int:
        return self._table.stored_blocks()

    def stored_label(self, stored: int) -> str:
        return self._table.stored_label(stored)

    def count(self) -> int:
        return self._table.count()

    @property
    def carried_columns(self) -> list[str]:
        return self._table.carried_columns

    def complete(self, rows: pa.Table, positions: np.ndarray) -> pa.Table:
        return self._table.complete(self._without_fields(rows), positions)

    def deliver(self, rows: pa.Table, positions: np.ndarray, extra: dict[str, np.ndarray]) -> UserFrame:
        return self._table.deliver(self._without_fields(rows), positions, extra)

    def frame(self) -> UserFrame:
        return self._table.frame()


def _on_picked(
    paths: list[Path], names: list[str], task: Task, partition: int, batches: Iterator[Batch]
) -> Iterable[Record]:
    return task(partition, (replace(batch, data=picked(batch.data, paths, names)) for batch in batches))
