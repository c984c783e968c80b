"""Which files, row groups and columns a Parquet table has, from its listing and footers."""

import datetime
import posixpath
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from ...design.columns import is_text
from ...engine.runners.local import LocalRunner, Record, Runner
from ...errors import SubdataError, first_line

# Folders whose log, not their listing, says which rows exist.
_LOGGED_FORMATS = {"_delta_log": "Delta", ".hoodie": "Hudi", "_spark_metadata": "streaming sink"}
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_FOOTERS_PER_TASK = 5_000


@dataclass
class File:
    path: str
    partition: dict[str, Any]
    group_rows: list[int] = field(default_factory=list)


@dataclass
class Layout:
    files: list[File]
    schema: pa.Schema


def unreadable(path: str, error: Exception) -> SubdataError:
    return SubdataError(f"{path!r} is not a whole Parquet file ({first_line(error)}). Rewrite or remove it.")


def logged_format(filesystem: fs.FileSystem, root: str) -> str | None:
    """The table format that governs ``root``, which may be a file or partition inside the table."""
    folder = posixpath.dirname(root) if filesystem.get_file_info(root).type == fs.FileType.File else root
    while True:
        for marker, name in _LOGGED_FORMATS.items():
            if filesystem.get_file_info(f"{folder}/{marker}").type != fs.FileType.NotFound:
                return name
        if filesystem.get_file_info(f"{folder}/metadata").type == fs.FileType.Directory:
            entries = filesystem.get_file_info(fs.FileSelector(f"{folder}/metadata"))
            if any(".metadata.json" in entry.base_name for entry in entries):
                return "Iceberg"
        folder, leaf = posixpath.split(folder)
        if "=" not in leaf and leaf != "data":
            return None


def _refuse_logged(root: str, name: str | None) -> None:
    if name:
        raise SubdataError(
            f"{root!r} holds a {name} table, whose files include rows that are not in the table. "
            "Read it with Spark and pass the DataFrame."
        )


def read_layout(filesystem: fs.FileSystem, root: str, runner: Runner) -> Layout:
    files = _list_files(filesystem, root)
    paths = [file.path for file in files]
    shares = [paths[i : i + _FOOTERS_PER_TASK] for i in range(0, len(paths), _FOOTERS_PER_TASK)]

    def task(index: int, share: list[str]) -> Iterator[Record]:
        yield index, _read_footers(filesystem, share)

    footers = [each for _, each in (runner if len(shares) > 1 else LocalRunner()).dispatch(shares, task).collect()]
    for file, group_rows in zip(files, (rows for _, share in footers for rows in share)):
        file.group_rows = group_rows
    schema = _common_schema([pair for schemas, _ in footers for pair in schemas])
    for name in files[0].partition:
        values = _typed([file.partition[name] for file in files])
        for file, value in zip(files, values.to_pylist()):
            file.partition[name] = value
        if name not in schema.names:
            schema = schema.append(pa.field(name, values.type))
    return Layout(files, schema)


def _list_files(filesystem: fs.FileSystem, root: str) -> list[File]:
    found = filesystem.get_file_info(root).type
    if found == fs.FileType.NotFound:
        raise SubdataError(f"{root!r} does not exist. Give the path of a Parquet file or folder.")
    _refuse_logged(root, logged_format(filesystem, root))
    if found == fs.FileType.File:
        return [File(root, {})]
    files = []
    for entry in sorted(filesystem.get_file_info(fs.FileSelector(root, recursive=True)), key=lambda e: e.path):
        *folders, name = parts = entry.path[len(root) :].strip("/").split("/")
        _refuse_logged(root, "Iceberg" if ".metadata.json" in name else _LOGGED_FORMATS.get(name))
        hidden = any(part.startswith((".", "_")) and "=" not in part for part in parts)
        if entry.is_file and not hidden:
            pairs = (folder.split("=", 1) for folder in folders if "=" in folder)
            files.append(File(entry.path, {unquote(key): unquote(value) for key, value in pairs}))
    if not files:
        raise SubdataError(f"{root!r} holds no Parquet files. Check the path.")
    for file in files:
        if list(file.partition) != list(files[0].partition):
            raise SubdataError(
                f"{file.path!r} and {files[0].path!r} lie under different partition columns. Read them separately."
            )
    return files


def _read_footers(filesystem: fs.FileSystem, paths: list[str]) -> tuple[list[tuple[str, pa.Schema]], list[list[int]]]:
    """Each distinct schema with a file that has it, and every file's rows per row group."""

    def read(path: str) -> tuple[pa.Schema, list[int]]:
        try:
            with open_file(filesystem, path) as file:
                footer = file.metadata
                return file.schema_arrow, [footer.row_group(i).num_rows for i in range(footer.num_row_groups)]
        except (pa.ArrowException, OSError) as error:
            raise unreadable(path, error) from None

    schemas: list[tuple[str, pa.Schema]] = []
    group_rows = []
    with ThreadPoolExecutor(min(16, len(paths))) as pool:
        for path, (schema, rows) in zip(paths, pool.map(read, paths)):
            group_rows.append(rows)
            if not any(schema.equals(seen) for _, seen in schemas):
                schemas.append((path, schema))
    return schemas, group_rows


def open_file(filesystem: fs.FileSystem, path: str) -> pq.ParquetFile:
    # Reading page by page keeps memory flat however large a row group is; over a network, few large
    # requests matter more. Spark's INT96 timestamps would overflow as nanoseconds past the year 2262.
    remote = filesystem.type_name != "local"
    return pq.ParquetFile(
        path, filesystem=filesystem, buffer_size=1 << 14, pre_buffer=remote, coerce_int96_timestamp_unit="us"
    )


def _common_schema(schemas: list[tuple[str, pa.Schema]]) -> pa.Schema:
    def types(schema: pa.Schema) -> dict[str, pa.DataType]:
        plain = {f.name: f.type.value_type if pa.types.is_dictionary(f.type) else f.type for f in schema}
        # pandas stores a shuffled frame's index under such names.
        return {n: pa.string() if is_text(t) else t for n, t in plain.items() if not n.startswith("__index_level_")}

    first_path, first = schemas[0]
    common = types(first)
    for path, schema in schemas[1:]:
        other = types(schema)
        for name in common | other:
            pair = common.get(name), other.get(name)
            if None in pair or (pair[0] != pair[1] and pa.null() not in pair):
                raise SubdataError(
                    f"Column {name!r} is {pair[1] or 'absent'} in {path!r} but {pair[0] or 'absent'} in "
                    f"{first_path!r}. Rewrite the file, or read the table with Spark and pass the DataFrame."
                )
            if pair[0] == pa.null():
                common[name] = other[name]
    return pa.schema(common.items(), metadata=first.metadata)


def _typed(texts: list[str]) -> pa.Array:
    """Partition values in the narrowest type that holds them all, as Spark infers it."""
    values = [None if text == _NULL_PARTITION else text for text in texts]
    candidates: list[tuple[str, Any, pa.DataType]] = [
        (r"-?\d+", int, pa.int32()),
        (r"-?\d+", int, pa.int64()),
        (r"-?\d{1,15}(\.\d+)?([eE]-?\d+)?", float, pa.float64()),
        (r"\d{4}-\d\d-\d\d", datetime.date.fromisoformat, pa.date32()),
    ]
    for pattern, parse, arrow_type in candidates:
        if all(value is None or re.fullmatch(pattern, value) for value in values):
            try:
                return pa.array([value and parse(value) for value in values], arrow_type)
            except (ValueError, OverflowError):
                continue
    return pa.array(values, pa.string())
