"""Paths as users write them, and writes that never leave half an output."""

import contextlib
import ctypes
import os
import posixpath
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
from pyarrow import fs

from .errors import SubdataError

PathLike = str | os.PathLike[str]

# Spark's spellings of places that pyarrow knows by another name.
_ALIASES = {"s3a://": "s3://", "s3n://": "s3://", "dbfs:/Volumes/": "/Volumes/", "dbfs:/": "/dbfs/"}


def resolve(path: PathLike) -> tuple[fs.FileSystem, str]:
    text = os.fspath(path)
    for spelling, replacement in _ALIASES.items():
        if text.startswith(spelling):
            text = replacement + text.removeprefix(spelling)
    if "://" not in text and not text.startswith("file:"):
        return fs.LocalFileSystem(), Path(os.path.abspath(os.path.expanduser(text))).as_posix()
    try:
        filesystem, inner = fs.FileSystem.from_uri(text)
    except (pa.ArrowException, OSError) as error:
        raise SubdataError(f"pyarrow cannot reach {text!r} ({error}). Go through Spark instead.") from None
    return filesystem, inner.rstrip("/")


def spark_path(path: PathLike) -> str:
    """The same place for Spark, which would take a bare path to be on the cluster's file system."""
    filesystem, inner = resolve(path)
    local = isinstance(filesystem, fs.LocalFileSystem) and not os.fspath(path).startswith("dbfs:")
    return "file://" + inner if local else os.fspath(path)


def exists(path: PathLike) -> bool:
    filesystem, inner = resolve(path)
    return filesystem.get_file_info(inner).type != fs.FileType.NotFound


def write_bytes(path: PathLike, content: bytes) -> None:
    filesystem, inner = resolve(path)
    filesystem.create_dir(posixpath.dirname(inner))
    with filesystem.open_output_stream(inner, compression=None) as stream:
        stream.write(content)


def _sibling(path: PathLike, suffix: str) -> str:
    # The leading underscore hides it from Spark and from sd.parquet.
    text = os.fspath(path)
    folder, slash, name = (text if ":" in text else resolve(text)[1]).rstrip("/").rpartition("/")
    return f"{folder}{slash}_{name.replace('=', '-')}.{suffix}"


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[str]:
    """Yield a path to write a file or folder to. It takes the place of ``path`` only once whole."""
    staging = _sibling(path, f"{uuid.uuid4().hex[:8]}.partial")
    (filesystem, target), (_, staged) = resolve(path), resolve(staging)
    try:
        recover(path)
        yield staging
        kinds = {info.type for info in filesystem.get_file_info([staged, target])}
        if fs.FileType.NotFound in kinds or kinds == {fs.FileType.File}:
            _move(filesystem, staged, target)
        elif not (isinstance(filesystem, fs.LocalFileSystem) and _exchange(staged, target)):
            previous = resolve(_sibling(path, "previous"))[1]
            _move(filesystem, target, previous)
            _move(filesystem, staged, target)
            _remove(filesystem, previous)
    except OSError as error:
        raise SubdataError(f"Cannot write {os.fspath(path)!r} ({error}). Choose another path.") from None
    finally:
        _remove(filesystem, staged)


def recover(path: PathLike) -> None:
    """Put the old output back if a job died between the two moves that replace a folder."""
    (filesystem, target), previous = resolve(path), _sibling(path, "previous")
    if exists(previous):
        if exists(path):
            _remove(filesystem, resolve(previous)[1])
        else:
            _move(filesystem, resolve(previous)[1], target)


def _exchange(first: str, second: str) -> bool:
    """Swap two paths in one step, where the system can (Linux's renameat2)."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    here, exchange = -100, 2
    return rename is not None and rename(here, os.fsencode(first), here, os.fsencode(second), exchange) == 0


def _move(filesystem: fs.FileSystem, source: str, target: str) -> None:
    is_folder = filesystem.get_file_info(source).type == fs.FileType.Directory
    if is_folder and filesystem.type_name in ("s3", "gcs", "abfs"):  # These cannot rename a folder.
        fs.copy_files(source, target, source_filesystem=filesystem, destination_filesystem=filesystem)
        filesystem.delete_dir(source)
    else:
        filesystem.move(source, target)


def _remove(filesystem: fs.FileSystem, path: str) -> None:
    with contextlib.suppress(OSError):
        if filesystem.get_file_info(path).type == fs.FileType.Directory:
            filesystem.delete_dir(path)
        else:
            filesystem.delete_file(path)
