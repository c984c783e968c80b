"""Writes that never leave half an output."""

import contextlib
import ctypes
import os
import posixpath
import sys
import uuid
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from ..errors import SubdataError
from .paths import Location, PathLike, exists, resolve

# These cannot rename a folder.
_OBJECT_STORES = ("s3", "gcs", "abfs")
# Of Linux's renameat2.
_AT_FDCWD = -100
_RENAME_EXCHANGE = 2


def write_bytes(path: PathLike, content: bytes) -> None:
    """Write a file, making its folder if need be."""
    location = resolve(path)
    location.filesystem.create_dir(posixpath.dirname(location.path))
    with location.filesystem.open_output_stream(location.path, compression=None) as stream:
        stream.write(content)


def parquet_bytes(table: pa.Table) -> bytes:
    """The table as a Parquet file that Spark reads."""
    stream = pa.BufferOutputStream()
    pq.write_table(table, stream, coerce_timestamps="us", allow_truncated_timestamps=True)  # Spark has no nanoseconds.
    return stream.getvalue().to_pybytes()


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[str]:
    """Yield a path to write a file or folder to. It takes the place of ``path`` only once whole."""
    staging = _hidden_sibling(path, f"{uuid.uuid4().hex[:8]}.partial")
    staged = resolve(staging)
    try:
        recover(path)
        yield staging
        _put_in_place(staged, path)
    except OSError as error:
        raise SubdataError(f"Cannot write {os.fspath(path)!r} ({error}). Choose another path.") from None
    finally:
        _remove(staged)


def recover(path: PathLike) -> None:
    """Put the old output back if a job died between the two moves that replace a folder."""
    target = resolve(path)
    previous = _hidden_sibling(path, "previous")
    if not exists(previous):
        return
    if exists(path):
        _remove(resolve(previous))
    else:
        _move(resolve(previous), target)


def swap_in_one_step(first: str, second: str) -> bool:
    """Swap two local paths where the system can, and say whether it did."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    if rename is None:
        return False
    return rename(_AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second), _RENAME_EXCHANGE) == 0


def _put_in_place(staged: Location, path: PathLike) -> None:
    target = resolve(path)
    file_types = {staged.file_type, target.file_type}
    if fs.FileType.NotFound in file_types or file_types == {fs.FileType.File}:
        _move(staged, target)
    elif not (target.is_local and swap_in_one_step(staged.path, target.path)):
        previous = resolve(_hidden_sibling(path, "previous"))
        _move(target, previous)
        _move(staged, target)
        _remove(previous)


def _hidden_sibling(path: PathLike, suffix: str) -> str:
    # The leading underscore hides it from Spark and from sd.parquet.
    text = os.fspath(path)
    folder, slash, name = (text if ":" in text else resolve(text).path).rstrip("/").rpartition("/")
    return f"{folder}{slash}_{name.replace('=', '-')}.{suffix}"


def _move(source: Location, target: Location) -> None:
    filesystem = source.filesystem
    if source.is_folder and filesystem.type_name in _OBJECT_STORES:
        fs.copy_files(source.path, target.path, source_filesystem=filesystem, destination_filesystem=filesystem)
        filesystem.delete_dir(source.path)
    else:
        filesystem.move(source.path, target.path)


def _remove(location: Location) -> None:
    with contextlib.suppress(OSError):
        if location.is_folder:
            location.filesystem.delete_dir(location.path)
        else:
            location.filesystem.delete_file(location.path)
