"""Which files a folder's table has, and the values of their partition columns."""

import contextlib
import datetime
import posixpath
import re
from collections.abc import Callable
from typing import NamedTuple
from urllib.parse import unquote

import pyarrow as pa
from pyarrow import fs

from ...errors import SubdataError
from ..paths import Location

# Folders whose log, not their listing, says which rows exist.
_LOGGED_FORMATS = {"_delta_log": "Delta", ".hoodie": "Hudi", "_spark_metadata": "streaming sink"}
_ICEBERG_METADATA = ".metadata.json"
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
# The types that partition values may have, the narrowest first, each with its spelling and its parser.
_PARTITION_TYPES: list[tuple[pa.DataType, str, Callable[[str], object]]] = [
    (pa.int32(), r"-?\d+", int),
    (pa.int64(), r"-?\d+", int),
    (pa.float64(), r"-?\d{1,15}(\.\d+)?([eE]-?\d+)?", float),
    (pa.date32(), r"\d{4}-\d\d-\d\d", datetime.date.fromisoformat),
]


class ListedFile(NamedTuple):
    path: str
    partition: dict[str, str]


def logged_format(root: Location) -> str | None:
    """The table format that governs ``root``, which may be a file or partition inside the table."""
    folder = posixpath.dirname(root.path) if root.file_type == fs.FileType.File else root.path
    while True:
        for marker, name in _LOGGED_FORMATS.items():
            if Location(root.filesystem, f"{folder}/{marker}").file_type != fs.FileType.NotFound:
                return name
        metadata = Location(root.filesystem, f"{folder}/metadata")
        if metadata.is_folder and any(_ICEBERG_METADATA in entry.base_name for entry in metadata.entries()):
            return "Iceberg"
        folder, leaf = posixpath.split(folder)
        if "=" not in leaf and leaf != "data":
            return None


def _refuse_logged(root: Location, name: str | None) -> None:
    if name:
        raise SubdataError(
            f"{root.path!r} holds a {name} table, whose files include rows that are not in the table. "
            "Read it with Spark and pass the DataFrame."
        )


def list_files(root: Location) -> list[ListedFile]:
    """The data files, in order of path. All lie under the same partition columns."""
    if root.file_type == fs.FileType.NotFound:
        raise SubdataError(f"{root.path!r} does not exist. Give the path of a Parquet file or folder.")
    _refuse_logged(root, logged_format(root))
    if not root.is_folder:
        return [ListedFile(root.path, {})]
    files = []
    for entry in root.entries(recursive=True):
        *folders, name = entry.path[len(root.path) :].strip("/").split("/")
        _refuse_logged(root, "Iceberg" if _ICEBERG_METADATA in name else _LOGGED_FORMATS.get(name))
        is_hidden = any(part.startswith((".", "_")) and "=" not in part for part in [*folders, name])
        if entry.is_file and not is_hidden:
            pairs = (folder.split("=", 1) for folder in folders if "=" in folder)
            files.append(ListedFile(entry.path, {unquote(key): unquote(value) for key, value in pairs}))
    if not files:
        raise SubdataError(f"{root.path!r} holds no Parquet files. Check the path.")
    for file in files:
        if list(file.partition) != list(files[0].partition):
            raise SubdataError(
                f"{file.path!r} and {files[0].path!r} lie under different partition columns. Read them separately."
            )
    return files


def typed_partition_values(texts: list[str]) -> pa.Array:
    """In the narrowest type that holds them all, as Spark infers it."""
    values = [None if text == _NULL_PARTITION else text for text in texts]
    for arrow_type, pattern, parse in _PARTITION_TYPES:
        if all(value is None or re.fullmatch(pattern, value) for value in values):
            with contextlib.suppress(ValueError, OverflowError):
                return pa.array([value and parse(value) for value in values], arrow_type)
    return pa.array(values, pa.string())
