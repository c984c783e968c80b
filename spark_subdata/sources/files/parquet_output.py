"""Rows into a new Parquet folder, all of them, wherever the executors' disks are."""

from __future__ import annotations

import functools
import itertools
import json
import uuid
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, TypeAlias

import pyarrow as pa
import pyarrow.parquet as pq

from ...design.columns.marks import SPARK_SCHEMA, spark_json_fields
from ...design.columns.tables import to_frame
from ...doubts import Doubt, UsageWarning, announce
from ...engine.runners.session import runs_on_this_machine
from ...engine.runners.spark import explained_failure
from ...errors import listing
from ..spark_rows import TaskRows, has_nanoseconds
from ..spark_types import UnknownTypeError, spark_field_of
from .location import Location
from .stores import ArrowStore, WritableStore

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

# What a job writes.
Rows: TypeAlias = "DataFrame | TaskRows | pa.Table"

_ONLY_PART = "part-0.parquet"
# Spark leaves this in a folder that it has finished, and later stages may wait for it.
_DONE = "_SUCCESS"
_ROW_GROUP_BYTES = 64 << 20


def parquet_bytes(table: pa.Table) -> bytes:
    """The table as a Parquet file, with every column in its own type."""
    notes = _notes_for_spark(table.schema) | _notes_for_pandas(table)
    stream = pa.BufferOutputStream()
    pq.write_table(table.replace_schema_metadata(notes), stream)
    return stream.getvalue().to_pybytes()


def _notes_for_spark(schema: pa.Schema) -> dict[bytes, bytes]:
    """Spark's account of the columns, which alone tells it of an ML vector or a collation. It must list them all."""
    known = {each["name"]: each for each in spark_json_fields(schema)}
    try:
        fields = [known.get(column.name) or spark_field_of(column) for column in schema]
    except UnknownTypeError:
        return {}
    return {SPARK_SCHEMA: json.dumps({"type": "struct", "fields": fields}).encode()} if known else {}


def _notes_for_pandas(table: pa.Table) -> dict[bytes, bytes]:
    """The notes without which pandas would read integers that have a null as floats."""
    nullable = [i for i, column in enumerate(table.columns) if pa.types.is_integer(column.type) and column.null_count]
    if not nullable or len(set(table.column_names)) < table.num_columns:
        return {}
    return pa.Schema.from_pandas(to_frame(table.select(nullable))[:0], preserve_index=False).metadata


def write_rows(store: WritableStore, folder: Location, rows: Rows) -> None:
    if isinstance(rows, pa.Table):
        store.write((folder / _ONLY_PART).path, parquet_bytes(rows))
        return
    with explained_failure():
        if isinstance(store, ArrowStore) and (
            isinstance(rows, TaskRows) or not _is_the_same_place_to_spark(folder, rows)
        ):
            _write_with_pyarrow(store, folder, rows if isinstance(rows, TaskRows) else TaskRows.of_frame(rows))
            return
        as_frame(rows).write.parquet(folder.uri)
    if not folder.exists:
        raise OSError(f"Spark wrote to another place of the name {folder.uri!r}")


def as_frame(rows: DataFrame | TaskRows) -> DataFrame:
    """The rows as a DataFrame, for work that only Spark can do."""
    if not isinstance(rows, TaskRows):
        return rows
    if with_nanoseconds := [column.name for column in rows.schema if has_nanoseconds(column.type)]:
        announce(
            [
                Doubt(
                    UsageWarning,
                    f"These rows must pass through Spark, so any nanoseconds of {listing(with_nanoseconds)} are cut.",
                )
            ]
        )
    return rows.to_frame()


def _is_the_same_place_to_spark(folder: Location, rows: DataFrame) -> bool:
    if folder.uri.startswith("file:"):
        return runs_on_this_machine(rows.sparkSession)
    return not folder.has_own_access


def _write_with_pyarrow(store: ArrowStore, folder: Location, rows: TaskRows) -> None:
    """Write the rows by the tasks if the driver then finds all their files, and else by the driver."""
    schema = rows.schema.with_metadata(_notes_for_spark(rows.schema))
    store.make_folder(folder.path)
    write_part: Any = functools.partial(_write_part, store, folder.path, schema)
    reported = {row[0] for row in rows.mapped(write_part, "path string").collect()}
    found = {entry.path for entry in folder.entries()} if folder.exists else set()
    is_whole = bool(reported) and reported <= found
    for path in found - reported if is_whole else found:  # A task that ran twice left a file of each attempt.
        store.remove(path)
    if not is_whole:
        with store.create((folder / _ONLY_PART).path) as stream:
            _write_batches(stream, schema, rows.batches())
    store.write((folder / _DONE).path, b"")


def _write_part(
    store: ArrowStore, folder: str, schema: pa.Schema, batches: Iterator[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    """Gives the file's path, or null if this executor has no such folder."""
    from pyspark import TaskContext

    first = next(batches, None)
    if first is None:
        return
    context = TaskContext.get()
    path = f"{folder}/part-{context.partitionId() if context else 0:05}-{uuid.uuid4().hex}.parquet"
    try:
        stream = store.create(path)
    except OSError:
        yield pa.record_batch([pa.nulls(1, pa.string())], ["path"])
        return
    with stream:
        _write_batches(stream, schema, itertools.chain([first], batches))
    yield pa.record_batch([pa.array([path])], ["path"])


def _write_batches(stream: pa.NativeFile, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> None:
    with pq.ParquetWriter(stream, schema) as writer:
        held = []
        held_bytes = 0
        for batch in batches:
            held.append(pa.RecordBatch.from_arrays(batch.columns, schema=schema))
            held_bytes += batch.nbytes
            if held_bytes >= _ROW_GROUP_BYTES:
                writer.write_table(pa.Table.from_batches(held))
                held = []
                held_bytes = 0
        if held:
            writer.write_table(pa.Table.from_batches(held))
