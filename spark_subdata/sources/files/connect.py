"""Files through the DataFrame API alone, which is all that Spark Connect offers."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import pyarrow as pa
from pyarrow import fs

from .hadoop import as_os_error
from .stores import Store

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

# A row must fit in one message.
_PIECE_BYTES = 8 << 20
SCHEME_AND_AUTHORITY = re.compile(r"^[^/]*:(//[^/]*)?")


def escape_wildcards(path: str) -> str:
    """Spark takes every path that it reads for a pattern."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", path)


class ConnectStore(Store):
    """Listings leave out what Spark hides, whose names start with _ or a dot. ``matches`` finds even those."""

    def __init__(self, spark: SparkSession, root: str) -> None:
        self._spark = spark
        self._root = root

    def _load(self, pattern: str) -> DataFrame | None:
        try:
            files = self._spark.read.format("binaryFile").option("recursiveFileLookup", True).load(self._root + pattern)
            files.schema  # noqa: B018  Spark Connect checks a plan only when asked something.
        except Exception as error:
            if "PATH_NOT_FOUND" in str(error):
                return None
            raise
        return files

    def _files(self, path: str) -> list[fs.FileInfo] | None:
        files = self._load(escape_wildcards(path))
        if files is None:
            return None
        rows = files.select("path", "length").collect()
        return [fs.FileInfo(SCHEME_AND_AUTHORITY.sub("", uri), fs.FileType.File, size=size) for uri, size in rows]

    @as_os_error()
    def matches(self, pattern: str) -> bool:
        """Whether any path fits this glob."""
        return self._load(pattern) is not None

    @as_os_error()
    def info(self, path: str) -> fs.FileInfo:
        files = self._files(path)
        if files is None:
            return fs.FileInfo(path, fs.FileType.NotFound)
        return files[0] if [file.path for file in files] == [path] else fs.FileInfo(path, fs.FileType.Directory)

    @as_os_error()
    def entries(self, folder: str, recursive: bool) -> list[fs.FileInfo]:
        prefix = folder.rstrip("/") + "/"
        found = {}
        for file in self._files(folder) or []:
            first, slash, _ = file.path.removeprefix(prefix).partition("/")
            if slash:
                found[prefix + first] = fs.FileInfo(prefix + first, fs.FileType.Directory)
            if recursive or not slash:
                found[file.path] = file
        return list(found.values())

    @as_os_error()
    def open(self, path: str) -> pa.NativeFile:
        files = self._load(escape_wildcards(path))
        if files is None:
            raise FileNotFoundError(f"{path!r} does not exist")
        starts = f"sequence(1, CAST(length AS INT), {_PIECE_BYTES})"
        pieces = files.selectExpr(f"explode(transform({starts}, i -> substring(content, i, {_PIECE_BYTES})))")
        return pa.BufferReader(b"".join(row[0] for row in pieces.collect()))
