"""Paths as users write them, and writes that never leave half an output."""

import contextlib
import ctypes
import os
import posixpath
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from ..errors import SubdataError, first_line

PathLike = str | os.PathLike[str]

# Spark's spellings of places that pyarrow knows by another name.
_ALIASES = {"s3a://": "s3://", "s3n://": "s3://", "dbfs:/Volumes/": "/Volumes/", "dbfs:/": "/dbfs/"}


def resolve(path: PathLike) -> tuple[fs.FileSystem, str]:
    text = os.fspath(path)
    for spelling, replacement in _ALIASES.items():
        # Not every Databricks cluster mounts DBFS.
        if text.startswith(spelling) and ("://" in replacement or os.path.isdir(replacement)):
            text = replacement + text.removeprefix(spelling)
    if "://" not in text and not text.startswith(("file:", "dbfs:")):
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


def parquet_bytes(table: pa.Table) -> bytes:
    stream = pa.BufferOutputStream()
    pq.write_table(table, stream, coerce_timestamps="us", allow_truncated_timestamps=True)  # Spark has no nanoseconds.
    return stream.getvalue().to_pybytes()


def _spark_for(path: PathLike) -> Any:
    """None where pyarrow can reach the path, and else the session to go through."""
    try:
        resolve(path)
    except SubdataError:
        if spark := sys.modules.get("pyspark.sql") and sys.modules["pyspark.sql"].SparkSession.getActiveSession():
            return spark
        raise
    return None


def write_text(path: PathLike, text: str) -> None:
    """Replace a file. Where only Spark reaches, it is a folder of one part, as Spark writes text."""
    if spark := _spark_for(path):
        rows = spark.createDataFrame([(text,)], "value string")
        rows.coalesce(1).write.mode("overwrite" if _is_spark_text(spark, path) else "error").text(os.fspath(path))
        return
    filesystem, inner = resolve(path)
    if filesystem.get_file_info(inner).type == fs.FileType.Directory:
        raise SubdataError(f"{os.fspath(path)!r} is a folder. Give the path of a file.")
    with replacing(path) as staging:
        write_bytes(staging, text.encode())


def _is_spark_text(spark: Any, path: PathLike) -> bool:
    """Spark's overwrite deletes a whole folder, so it is kept for one that holds a single text file."""
    try:
        files = spark.read.option("recursiveFileLookup", True).text(os.fspath(path)).inputFiles()
    except Exception:
        return False
    return len(files) == 1 and files[0].endswith(".txt")


def read_text(path: PathLike, in_folder: str = "") -> str:
    """A file's text. For a folder, that of the file ``in_folder``, or of the one part that Spark wrote."""
    spark = _spark_for(path)
    try:
        if spark:
            return spark.read.text(os.fspath(path), wholetext=True).first()[0]
        filesystem, inner = resolve(path)
        if filesystem.get_file_info(inner).type == fs.FileType.Directory:
            parts = [f.path for f in filesystem.get_file_info(fs.FileSelector(inner)) if f.path.endswith("-c000.txt")]
            inner = parts[0] if parts else f"{inner}/{in_folder}"
        with filesystem.open_input_stream(inner, compression=None) as stream:
            content = stream.read()
    except Exception as error:
        raise SubdataError(f"Cannot read {os.fspath(path)!r} ({first_line(error)}). Check the path.") from None
    return decode_text(content)


def decode_text(content: bytes) -> str:
    """UTF-8, or UTF-16 as Windows editors save it."""
    return content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")
