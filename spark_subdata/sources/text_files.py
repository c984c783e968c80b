"""Small text files, on any path that pyarrow or Spark can reach."""

from __future__ import annotations

import codecs
import os
from typing import TYPE_CHECKING

from ..engine.runners.session import active_session
from ..errors import SubdataError, first_line
from .paths import PathLike, resolve
from .writing import replacing, write_bytes

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


def _session_for(path: PathLike) -> SparkSession | None:
    """None where pyarrow can reach the path, and else the session to go through."""
    try:
        resolve(path)
    except SubdataError:
        spark = active_session()
        if spark is None:
            raise
        return spark
    return None


def write_text(path: PathLike, text: str) -> None:
    """Replace a file. Where only Spark reaches, it is a folder of one part, as Spark writes text."""
    spark = _session_for(path)
    if spark:
        mode = "overwrite" if _is_spark_text(spark, path) else "error"
        spark.createDataFrame([(text,)], "value string").coalesce(1).write.mode(mode).text(os.fspath(path))
        return
    if resolve(path).is_folder:
        raise SubdataError(f"{os.fspath(path)!r} is a folder. Give the path of a file.")
    with replacing(path) as staging:
        write_bytes(staging, text.encode())


def _is_spark_text(spark: SparkSession, path: PathLike) -> bool:
    """Spark's overwrite deletes a whole folder, so it is kept for one that holds a single text file."""
    try:
        files = spark.read.option("recursiveFileLookup", True).text(os.fspath(path)).inputFiles()
    except Exception:
        return False
    return len(files) == 1 and files[0].endswith(".txt")


def read_text(path: PathLike, in_folder: str = "") -> str:
    """A file's text. For a folder, that of the file ``in_folder``, or of the one part that Spark wrote."""
    spark = _session_for(path)
    try:
        if spark:
            return spark.read.text(os.fspath(path), wholetext=True).take(1)[0].value
        location = resolve(path)
        file = location.path
        if location.is_folder:
            parts = [entry.path for entry in location.entries() if entry.path.endswith("-c000.txt")]
            file = parts[0] if parts else f"{location.path}/{in_folder}"
        with location.filesystem.open_input_stream(file, compression=None) as stream:
            content = stream.read()
    except Exception as error:
        raise SubdataError(f"Cannot read {os.fspath(path)!r} ({first_line(error)}). Check the path.") from None
    return decode_text(content)


def decode_text(content: bytes) -> str:
    """UTF-8, or UTF-16 as Windows editors save it."""
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return content.decode("utf-16" if is_utf16 else "utf-8-sig", "replace")
