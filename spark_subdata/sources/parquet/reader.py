"""A task's reading of its row groups."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from ...engine.source import Batch
from ...errors import INPUT_CHANGED, SubdataError, first_line

# Reading page by page keeps memory flat however large a row group is.
_BUFFER_BYTES = 1 << 14


@dataclass(frozen=True)
class RowGroup:
    path: str
    partition: dict[str, object]  # The values of the file's partition columns.
    stored: int  # The file's number.
    index: int  # Within the file.
    first: int  # The position of its first row in the table.
    rows: int


def open_file(filesystem: fs.FileSystem, path: str) -> pq.ParquetFile:
    return pq.ParquetFile(
        path,
        filesystem=filesystem,
        buffer_size=_BUFFER_BYTES,
        pre_buffer=filesystem.type_name != "local",  # Over a network, few large requests matter more than memory.
        coerce_int96_timestamp_unit="us",  # As nanoseconds, Spark's timestamps would overflow past the year 2262.
    )


def unreadable(path: str, error: Exception) -> SubdataError:
    """The error for a file that pyarrow refuses."""
    return SubdataError(f"{path!r} is not a whole Parquet file ({first_line(error)}). Rewrite or remove it.")


def read_row_groups(
    filesystem: fs.FileSystem, schema: pa.Schema, rows: int, row_groups: list[RowGroup]
) -> Iterator[Batch]:
    """The columns of ``schema``, in batches of at most this many rows."""
    for path, of_file in itertools.groupby(row_groups, lambda group: group.path):
        try:
            with open_file(filesystem, path) as file:
                footer = file.metadata
                for group in of_file:
                    if group.index >= footer.num_row_groups or footer.row_group(group.index).num_rows != group.rows:
                        raise SubdataError(f"{INPUT_CHANGED} {path!r} was rewritten.")
                    yield from _read_row_group(file, schema, rows, group)
        except (pa.ArrowException, OSError, KeyError) as error:
            raise unreadable(path, error) from None


def _read_row_group(file: pq.ParquetFile, schema: pa.Schema, rows: int, group: RowGroup) -> Iterator[Batch]:
    in_file = [name for name in schema.names if name not in group.partition]
    pieces = file.iter_batches(rows, [group.index], in_file, use_threads=False) if in_file else None
    done = 0
    while done < group.rows:
        data = next(pieces, None) if pieces else None
        if pieces and data is None:
            raise OSError("a row group ends early")
        size = min(rows, group.rows - done) if data is None else data.num_rows
        if data is None or not data.schema.equals(schema):
            data = _conformed(data, size, schema, group.partition)
        yield Batch(data, group.first + done, group.stored)
        done += size


def _conformed(
    data: pa.RecordBatch | None, size: int, schema: pa.Schema, partition: dict[str, object]
) -> pa.RecordBatch:
    """In the table's types, and with the partition columns."""
    arrays = [
        pa.repeat(pa.scalar(partition[column.name]).cast(column.type), size)
        if data is None or column.name in partition
        else data.column(column.name).cast(column.type)
        for column in schema
    ]
    return pa.RecordBatch.from_arrays(arrays, schema=schema)
