"""Paths as users write them."""

import os
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
from pyarrow import fs

from ..errors import SubdataError

PathLike = str | os.PathLike[str]

# Spark's spellings of places that pyarrow knows by another name.
_ALIASES = {"s3a://": "s3://", "s3n://": "s3://", "dbfs:/Volumes/": "/Volumes/", "dbfs:/": "/dbfs/"}


class Location(NamedTuple):
    """A file system, and a path as that file system spells it."""

    filesystem: fs.FileSystem
    path: str

    @property
    def file_type(self) -> fs.FileType:
        return self.filesystem.get_file_info(self.path).type

    @property
    def is_folder(self) -> bool:
        return self.file_type == fs.FileType.Directory

    @property
    def is_local(self) -> bool:
        return isinstance(self.filesystem, fs.LocalFileSystem)

    def entries(self, recursive: bool = False) -> list[fs.FileInfo]:
        """What the folder holds, in order of path."""
        found = self.filesystem.get_file_info(fs.FileSelector(self.path, recursive=recursive))
        return sorted(found, key=lambda entry: entry.path)


def resolve(path: PathLike) -> Location:
    """Where pyarrow finds the path. One that it cannot reach is refused."""
    text = os.fspath(path)
    for spelling, replacement in _ALIASES.items():
        # Not every Databricks cluster mounts DBFS.
        if text.startswith(spelling) and ("://" in replacement or os.path.isdir(replacement)):
            text = replacement + text.removeprefix(spelling)
    if "://" not in text and not text.startswith(("file:", "dbfs:")):
        return Location(fs.LocalFileSystem(), Path(os.path.abspath(os.path.expanduser(text))).as_posix())
    try:
        filesystem, inner = fs.FileSystem.from_uri(text)
    except (pa.ArrowException, OSError) as error:
        raise SubdataError(f"pyarrow cannot reach {text!r} ({error}). Go through Spark instead.") from None
    return Location(filesystem, inner.rstrip("/"))


def spark_path(path: PathLike) -> str:
    """The same place for Spark, which would take a bare path to be on the cluster's file system."""
    location = resolve(path)
    text = os.fspath(path)
    return "file://" + location.path if location.is_local and not text.startswith("dbfs:") else text


def exists(path: PathLike) -> bool:
    return resolve(path).file_type != fs.FileType.NotFound
