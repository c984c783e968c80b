"""Any file system that classic Spark has, used from the driver through its JVM."""

from __future__ import annotations

import contextlib
import io
import posixpath
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import pyarrow as pa
from pyarrow import fs

from ...errors import first_line
from .stores import WritableStore

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# Bytes cross to the JVM as one line of text, so they go in pieces.
_PIECE_BYTES = 4 << 20


@contextlib.contextmanager
def as_os_error() -> Iterator[None]:
    """Spark's errors have a class for each version and kind of session."""
    try:
        yield
    except Exception as error:
        raise OSError(first_line(getattr(error, "java_exception", error))) from None


def hadoop_settings(spark: SparkSession) -> Any:
    """The session's Hadoop Configuration. This fails where there is no JVM at hand, as on Spark Connect."""
    return spark._jsparkSession.sessionState().newHadoopConf()


class HadoopStore(WritableStore):
    """``root`` is a scheme and authority, or empty for Spark's default file system."""

    replaces_files = False

    def __init__(self, spark: SparkSession, root: str) -> None:
        self._root = root
        self._spark = spark
        self._jvm = cast(Any, spark._jvm)

    @cached_property
    def _path_class(self) -> Any:
        return self._jvm.org.apache.hadoop.fs.Path

    @cached_property
    def _filesystem(self) -> Any:
        """Hadoop's file system. It is asked for late, because a data source's address may be no file system's."""
        return self._path("/").getFileSystem(hadoop_settings(self._spark))

    def _path(self, path: str) -> Any:
        return self._path_class(self._root + path)

    @as_os_error()
    def scheme(self) -> str:
        return self._filesystem.getUri().getScheme()

    @as_os_error()
    def info(self, path: str) -> fs.FileInfo:
        if not self._filesystem.exists(self._path(path)):
            return fs.FileInfo(path, fs.FileType.NotFound)
        return _described(path, self._filesystem.getFileStatus(self._path(path)))

    @as_os_error()
    def entries(self, folder: str, recursive: bool) -> list[fs.FileInfo]:
        found = []
        for status in self._filesystem.listStatus(self._path(folder)):
            entry = _described(posixpath.join(folder, status.getPath().getName()), status)
            found.append(entry)
            if recursive and not entry.is_file:
                found += self.entries(entry.path, recursive)
        return found

    @as_os_error()
    def open(self, path: str) -> pa.NativeFile:
        size = self._filesystem.getFileStatus(self._path(path)).getLen()
        stream = self._filesystem.open(self._path(path))
        return pa.PythonFile(_JavaFile(stream, size, self._jvm.org.apache.commons.io.IOUtils), mode="r")

    @as_os_error()
    def make_folder(self, path: str) -> None:
        self._filesystem.mkdirs(self._path(path))

    @as_os_error()
    def write(self, path: str, content: bytes) -> None:
        with contextlib.closing(self._filesystem.create(self._path(path), True)) as stream:
            for start in range(0, len(content), _PIECE_BYTES):
                stream.write(content[start : start + _PIECE_BYTES])

    @as_os_error()
    def move(self, source: str, target: str) -> None:
        if not self._filesystem.rename(self._path(source), self._path(target)):
            raise OSError(f"{source!r} could not be renamed")

    @as_os_error()
    def remove(self, path: str) -> None:
        self._filesystem.delete(self._path(path), True)


def _described(path: str, status: Any) -> fs.FileInfo:
    if status.isDirectory():
        return fs.FileInfo(path, fs.FileType.Directory)
    return fs.FileInfo(path, fs.FileType.File, size=status.getLen(), mtime=status.getModificationTime() / 1e3)


class _JavaFile(io.RawIOBase):
    """A Hadoop input stream as a Python file."""

    def __init__(self, stream: Any, size: int, io_utils: Any) -> None:
        self._stream = stream
        self._size = size
        self._io_utils = io_utils
        self._position = 0

    def readable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origin = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}[whence]
        self._position = origin + offset
        return self._position

    @as_os_error()
    def read(self, size: int = -1) -> bytes:
        end = self._size if size < 0 else min(self._position + size, self._size)
        pieces = []
        while self._position < end:
            count = min(_PIECE_BYTES, end - self._position)
            self._stream.seek(self._position)
            pieces.append(self._io_utils.toByteArray(self._stream, count))
            self._position += count
        return b"".join(pieces)

    def close(self) -> None:
        if not self.closed:
            with contextlib.suppress(Exception):  # The session may have stopped.
                self._stream.close()
        super().close()
