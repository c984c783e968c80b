"""A table as a model sees it: structs' fields are columns, periods and UUIDs text, and a collated level one spelling.

Rows that are returned to the user keep the table's own columns and values.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ..design.columns.as_text import stands_for
from ..design.columns.marks import NOT_IN_DOT, collation_of
from ..design.columns.nested import Path, picked, with_nested_fields
from ..design.columns.tables import UserFrame
from ..engine.runners.base import Record, Stage, Task
from ..engine.runners.session import active_session
from ..engine.source import Batch, CellMoments, GroupedRows, MomentRequest, Read, Source
from ..errors import SubdataError
from .collation import Respelling, find_respelling, require_collation
from .derived import session_of

_AS_STORED = " as stored"


def model_view(source: Source) -> Source:
    """The source itself, if a model sees it as it is."""
    if isinstance(source, _ModelView):
        return source
    schema, paths = with_nested_fields(source.schema)
    paths |= {
        each.name: (each.name,) for each in source.schema if stands_for(each.type) or collation_of(schema, each.name)
    }
    return _ModelView(source, schema, paths) if paths else source


class _ModelView(Source):
    """``paths`` says where each column that is not simply the table's own comes from."""

    def __init__(self, table: Source, schema: pa.Schema, paths: dict[str, Path]) -> None:
        self._table = table
        self._paths = paths
        self._respellings: dict[str, Respelling] = {}
        # A column that a model sees changed is carried as it is stored, under another name.
        self._carried_as = {name: name + _AS_STORED for name in table.schema.names if name in paths}
        for name, alias in self._carried_as.items():
            schema = schema.append(pa.field(alias, table.schema.field(name).type, metadata={NOT_IN_DOT: b""}))
        self._stored_as = {alias: name for name, alias in self._carried_as.items()}
        self.schema = schema
        self.keeps_arrow = table.keeps_arrow
        self.may_change_unseen = table.may_change_unseen
        self.runner = table.runner
        self.spark = table.spark
        self.route = table.route
        self.route_reason = table.route_reason
        self.doubts = table.doubts
        self.skips_batches = table.skips_batches
        self.counts_without_reading = table.counts_without_reading

    def files(self) -> Iterator[str]:
        return self._table.files()

    def for_columns(self, columns: Sequence[str]) -> Source:
        table = self._table.for_columns(self._stored(columns))
        return self if table is self._table else model_view(table)

    def _path(self, name: str) -> Path:
        return self._paths.get(name, (self._stored_as.get(name, name),))

    def _stored(self, names: Sequence[str]) -> list[str]:
        return list(dict.fromkeys(self._path(name)[0] for name in names))

    def _as_stored(self, rows: pa.Table) -> pa.Table:
        """The rows with the table's own columns alone, in its order."""
        names = [self._carried_as.get(name, name) for name in self._table.schema.names]
        present = [name for name in names if name in rows.column_names]
        return rows.select(present).rename_columns([self._stored_as.get(name, name) for name in present])

    def read(self, read: Read, task: Task) -> Stage:
        for name in read.columns:
            if collation_of(self.schema, name) and name not in self._respellings:
                spark = active_session(session_of(self._table))
                require_collation(spark, self.schema, name)
                assert spark is not None
                self._respellings[name] = find_respelling(self._table, self._paths[name], spark)
        paths = {name: self._path(name) for name in read.columns}
        as_seen = functools.partial(_as_seen, paths, self._stored_as, self._respellings)
        return self._table.read(
            replace(read, columns=self._stored(read.columns)), functools.partial(_run, as_seen, task)
        )

    def partitions(self, read: Read) -> int:
        return self._table.partitions(replace(read, columns=self._stored(read.columns)))

    def expect_reads(self, columns: Sequence[str], as_codes: Sequence[str], scans: int, queries: int = 0) -> None:
        self._table.expect_reads(self._stored(columns), as_codes, scans, queries)

    def first_rows(self, columns: list[str], rows: int) -> pa.Table | None:
        return self._table.first_rows(columns, rows) if self._paths.keys().isdisjoint(columns) else None

    def first_numbers(self, columns: list[str], rows: int) -> dict[str, np.ndarray] | None:
        return self._table.first_numbers(columns, rows) if self._paths.keys().isdisjoint(columns) else None

    def groups_by_itself(self) -> bool:
        return self._table.groups_by_itself()

    def grouped(self, columns: list[str], max_cells: int) -> GroupedRows | None:
        return self._table.grouped(columns, max_cells)

    def sums_by_itself(self, keys: Sequence[str]) -> bool:
        return self._paths.keys().isdisjoint(keys) and self._table.sums_by_itself(keys)

    def cell_moments(self, request: MomentRequest) -> CellMoments | None:
        return self._table.cell_moments(request) if self._paths.keys().isdisjoint(request.numbers) else None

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
        return [self._carried_as.get(name, name) for name in self._table.carried_columns]

    def complete(self, rows: pa.Table, positions: np.ndarray) -> pa.Table:
        return self._table.complete(self._as_stored(rows), positions)

    def deliver(self, rows: pa.Table, positions: np.ndarray, extra: dict[str, np.ndarray]) -> UserFrame:
        return self._table.deliver(self._as_stored(rows), positions, extra)

    def frame(self) -> UserFrame:
        return self._table.frame()


def _as_seen(
    paths: Mapping[str, Path], aliases: Mapping[str, str], respellings: Mapping[str, Respelling], stored: pa.RecordBatch
) -> pa.RecordBatch:
    arrays = []
    for name, path in paths.items():
        array = stored.column(aliases[name]) if name in aliases else picked(stored, [path], [name]).column(0)
        arrays.append(respellings[name].applied_to(array) if name in respellings else array)
    return pa.record_batch(arrays, list(paths)) if arrays else stored


def _run(
    as_seen: Callable[[pa.RecordBatch], pa.RecordBatch], task: Task, partition: int, batches: Iterator[Batch]
) -> Iterable[Record]:
    return task(partition, (replace(batch, data=as_seen(batch.data)) for batch in batches))
