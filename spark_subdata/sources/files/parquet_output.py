"""Rows into a new Parquet folder, all of them, wherever the executors' disks are."""

from __future__ import annotations

import functools
import itertools
import uuid
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.parquet as pq

from ...design.marks import SPARK_SCHEMA, spark_json_fields
from ...design.tables import arrow_field
from ...engine.runners.session import runs_on_this_machine
from ..spark_rows import from_piece, numbered_columns, to_pieces
from .location import Location
from .stores import ArrowStore, WritableStore

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_ONLY_PART = "part-0.parquet"
_ROW_GROUP_BYTES = 64 << 20


def parquet_bytes(table: pa.Table) -> bytes:
    """The table as a Parquet file that Spark reads."""
    if [each["name"] for each in spark_json_fields(table.schema)] != table.column_names:
        # Spark would see only the columns that its own account names.
        notes = table.schema.metadata or {}
        table = table.replace_schema_metadata({key: note for key, note in notes.items() if key != SPARK_SCHEMA})
    stream = pa.BufferOutputStream()
    pq.write_table(table, stream, coerce_timestamps="us", allow_truncated_timestamps=True)  # Spark has no nanoseconds.
    return stream.getvalue().to_pybytes()


def write_rows(store: WritableStore, folder: Location, rows: DataFrame | pa.Table) -> None:
    if isinstance(rows, pa.Table):
        store.write((folder / _ONLY_PART).path, parquet_bytes(rows))
    elif isinstance(store, ArrowStore) and not _is_the_same_place_to_spark(folder, rows):
        _write_with_pyarrow(store, folder, rows)
    else:
        rows.write.parquet(folder.uri)
        if not folder.exists:
            raise OSError(f"Spark wrote to another place of the name {folder.uri!r}")


def _is_the_same_place_to_spark(folder: Location, rows: DataFrame) -> bool:
    if folder.uri.startswith("file:"):
        return runs_on_this_machine(rows.sparkSession)
    return not folder.has_own_access


def _write_with_pyarrow(store: ArrowStore, folder: Location, rows: DataFrame) -> None:
    """By the tasks if the driver then finds all their files, and else by the driver."""
    schema = pa.schema([arrow_field(each) for each in rows.schema.fields], {SPARK_SCHEMA: rows.schema.json()})
    numbered = rows.toDF(*numbered_columns(len(schema)))
    store.make_folder(folder.path)
    write_part: Any = functools.partial(_write_part, store, folder.path, schema)
    reported = {row[0] for row in numbered.mapInArrow(write_part, "path string").collect()}
    found = {entry.path for entry in folder.entries()} if folder.exists else set()
    is_whole = bool(reported) and reported <= found
    for path in found - reported if is_whole else found:  # A task that ran twice left a file of each attempt.
        store.remove(path)
    if not is_whole:
        to_bytes: Any = _as_pieces
        pieces = numbered.mapInArrow(to_bytes, "piece binary").toLocalIterator()
        with store.create((folder / _ONLY_PART).path) as stream:
            _write_batches(stream, schema, (batch for row in pieces for batch in from_piece(row[0])))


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


def _as_pieces(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        for piece in to_pieces(pa.Table.from_batches([batch])):
            yield pa.record_batch([pa.array([piece])], ["piece"])


def _write_batches(stream: pa.NativeFile, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> None:
    with pq.ParquetWriter(stream, schema) as writer:
        held = []
        held_bytes = 0
        for batch in batches:
            arrays = [array.cast(column.type) for array, column in zip(batch.columns, schema)]
            held.append(pa.RecordBatch.from_arrays(arrays, schema=schema))
            held_bytes += batch.nbytes
            if held_bytes >= _ROW_GROUP_BYTES:
                writer.write_table(pa.Table.from_batches(held))
                held = []
                held_bytes = 0
        if held:
            writer.write_table(pa.Table.from_batches(held))
