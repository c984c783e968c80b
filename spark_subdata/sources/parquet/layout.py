"""Which row groups and columns a Parquet table has, from its listing and footers."""

import functools
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import pyarrow as pa
from pyarrow import fs

from ...design.columns import is_text
from ...engine.runners.base import Record, Runner
from ...engine.runners.local import LocalRunner
from ...errors import SubdataError
from ...thresholds import THRESHOLDS
from ..paths import Location
from .listing import list_files, typed_partition_values
from .reader import open_file, unreadable

_FOOTER_THREADS = 16


class DataFile(NamedTuple):
    path: str
    partition: dict[str, object]
    group_rows: list[int]


class Layout(NamedTuple):
    files: list[DataFile]
    schema: pa.Schema


class _Footers(NamedTuple):
    """Each distinct schema with a file that has it, and every file's rows per row group."""

    schemas: list[tuple[str, pa.Schema]]
    group_rows: list[list[int]]


def read_layout(root: Location, runner: Runner) -> Layout:
    """List the table and read every footer: here, or by the runner's tasks where they are many."""
    listed = list_files(root)
    paths = [file.path for file in listed]
    step = THRESHOLDS.footers_per_task
    shares = [paths[first : first + step] for first in range(0, len(paths), step)]
    reader = runner if len(shares) > 1 else LocalRunner()
    records = reader.dispatch(shares, functools.partial(_read_footers, root.filesystem)).collect()
    group_rows = [rows for _, footers in records for rows in footers.group_rows]
    schema = _common_schema([pair for _, footers in records for pair in footers.schemas])

    files = [DataFile(path, {}, rows) for path, rows in zip(paths, group_rows)]
    for name in listed[0].partition:
        values = typed_partition_values([file.partition[name] for file in listed])
        for file, value in zip(files, values.to_pylist()):
            file.partition[name] = value
        if name not in schema.names:
            schema = schema.append(pa.field(name, values.type))
    return Layout(files, schema)


def _read_footers(filesystem: fs.FileSystem, share: int, paths: list[str]) -> Iterator[Record]:
    def read(path: str) -> tuple[pa.Schema, list[int]]:
        try:
            with open_file(filesystem, path) as file:
                footer = file.metadata
                return file.schema_arrow, [footer.row_group(i).num_rows for i in range(footer.num_row_groups)]
        except (pa.ArrowException, OSError) as error:
            raise unreadable(path, error) from None

    footers = _Footers([], [])
    with ThreadPoolExecutor(min(_FOOTER_THREADS, len(paths))) as pool:
        for path, (schema, rows) in zip(paths, pool.map(read, paths)):
            footers.group_rows.append(rows)
            if not any(schema.equals(seen) for _, seen in footers.schemas):
                footers.schemas.append((path, schema))
    yield share, footers


def _plain_types(schema: pa.Schema) -> dict[str, pa.DataType]:
    types = {}
    for column in schema:
        if column.name.startswith("__index_level_"):  # pandas stores a shuffled frame's index under such names.
            continue
        plain = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
        types[column.name] = pa.string() if is_text(plain) else plain
    return types


def _common_schema(schemas: list[tuple[str, pa.Schema]]) -> pa.Schema:
    first_path, first = schemas[0]
    common = _plain_types(first)
    for path, schema in schemas[1:]:
        other = _plain_types(schema)
        for name in common | other:
            known = common.get(name)
            found = other.get(name)
            if known is None or found is None or (known != found and pa.null() not in (known, found)):
                raise SubdataError(
                    f"Column {name!r} is {found or 'absent'} in {path!r} but {known or 'absent'} in "
                    f"{first_path!r}. Rewrite the file, or read the table with Spark and pass the DataFrame."
                )
            if known == pa.null():
                common[name] = found
    return pa.schema(common.items(), metadata=first.metadata)
