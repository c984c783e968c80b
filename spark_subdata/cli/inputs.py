"""A job's input, on the fastest route that is safe for it."""

from __future__ import annotations

import importlib.util
import os
import shutil
import sys
from typing import TYPE_CHECKING, Any, NamedTuple

from ..engine.source import Source
from ..errors import SubdataError, first_line
from ..sources.csv.source import csv
from ..sources.parquet.listing import logged_format
from ..sources.parquet.source import ParquetSource
from ..sources.paths import resolve, spark_path
from ..sources.routes import Data
from .config import Settings, UsageError

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

_FORMAT_BY_SUFFIX = {"csv": "csv", "tsv": "csv", "txt": "csv", "json": "json", "jsonl": "json", "orc": "orc"}
_CSV_OPTIONS = {"delimiter", "decimal", "encoding", "na", "text"}
_SPARK_FORMATS = {"Delta": "delta", "Iceberg": "iceberg", "Hudi": "hudi", "streaming sink": "parquet"}


class _Format(NamedTuple):
    name: str
    is_direct: bool  # Whether this package can read it without the JVM.


def has_spark() -> bool:
    return importlib.util.find_spec("pyspark") is not None


def start_spark(master: str | None) -> SparkSession:
    """The active session, or else a new one."""
    if not has_spark():
        raise UsageError("This job needs PySpark. Install the [spark] extra, or run it with spark-submit.")
    from pyspark.sql import SparkSession

    if active := SparkSession.getActiveSession():
        return active
    submitted = "PYSPARK_GATEWAY_PORT" in os.environ or "SPARK_REMOTE" in os.environ
    if not (submitted or os.environ.get("JAVA_HOME") or shutil.which("java")):
        raise UsageError("Spark needs Java 17 or later. Install it, or pass --engine local.")
    # Workers would otherwise take the first python3 on the PATH, which may lack this package.
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    builder = SparkSession.builder.appName("spark-subdata")
    return (builder.master(master) if master else builder).getOrCreate()


def open_input(settings: Settings) -> Data:
    """The table that the input options name."""
    if ("input" in settings) == ("table" in settings):
        raise UsageError("Give exactly one of --input and --table.")
    engine = settings.get("engine", "auto")
    if engine not in ("auto", "spark", "local"):
        raise UsageError(f"--engine must be auto, spark or local, not {engine!r}.")
    found = _format(settings)
    needs_spark = not found.is_direct or "where" in settings or "master" in settings
    if needs_spark and engine == "local":
        raise UsageError("--engine local reads only plain Parquet and CSV, without --where. Use --engine spark.")
    spark = start_spark(settings.get("master")) if needs_spark or engine == "spark" else None
    source = _open_directly(settings, found.name, spark) if found.is_direct else None
    if source is not None and "where" not in settings:
        return source
    assert spark is not None
    try:
        frame = _spark_frame(settings, found.name, spark) if source is None else source.frame()
        frame = frame.where(settings["where"]) if "where" in settings else frame
        frame.schema  # noqa: B018  Spark Connect checks a plan only when asked something.
    except Exception as error:
        cause = first_line(getattr(error, "java_exception", error))
        raise SubdataError(f"Spark cannot read {settings.get('input') or settings['table']!r}: {cause}") from None
    return frame


def _open_directly(settings: Settings, format_name: str, spark: SparkSession | None) -> Source:
    if format_name == "csv":
        return csv(settings["input"], spark=spark, **_csv_options(settings.get("option", {})))
    return ParquetSource(settings["input"], spark)


def _spark_frame(settings: Settings, format_name: str, spark: SparkSession) -> DataFrame:
    reader = spark.read.options(**settings.get("option", {}))
    path = settings.get("input")
    if not path:
        return reader.table(settings["table"])
    return reader.format(format_name).load(path if ":" in path else spark_path(path))


def _csv_options(given: dict[str, Any]) -> dict[str, Any]:
    """A flag gives a list as one string with commas."""
    return {
        name: value.split(",") if name in ("na", "text") and isinstance(value, str) else value
        for name, value in given.items()
    }


def _format(settings: Settings) -> _Format:
    path = settings.get("input")
    if not path:
        return _Format("table", is_direct=False)
    suffix = path.lower().rstrip("/").removesuffix(".gz").rpartition(".")[2]
    name = settings.get("format") or _FORMAT_BY_SUFFIX.get(suffix, "parquet")
    if name not in ("parquet", "csv"):
        return _Format(name, is_direct=False)
    try:
        logged = logged_format(resolve(path))
    except (SubdataError, OSError):
        return _Format(name, is_direct=False)  # Only Spark may be able to reach it.
    if logged:
        return _Format(_SPARK_FORMATS[logged], is_direct=False)
    # Options that only Spark knows send the file to Spark's own reader.
    our_options = _CSV_OPTIONS if name == "csv" else set()
    return _Format(name, is_direct=set(settings.get("option", {})) <= our_options)
