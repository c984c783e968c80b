"""A job's input, on the fastest route that is safe for it."""

from __future__ import annotations

import importlib.util
import os
import shutil
import sys
from typing import TYPE_CHECKING, Any

from ..errors import SubdataError, first_line
from ..sources.csv.source import csv
from ..sources.parquet.layout import logged_format
from ..sources.parquet.source import ParquetSource
from ..sources.paths import resolve, spark_path
from .config import Settings, UsageError

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_CSV_OPTIONS = {"delimiter", "decimal", "encoding", "na", "text"}
_SPARK_FORMATS = {"Delta": "delta", "Iceberg": "iceberg", "Hudi": "hudi", "streaming sink": "parquet"}


def has_spark() -> bool:
    return importlib.util.find_spec("pyspark") is not None


def start_spark(master: str | None) -> SparkSession:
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


def open_input(settings: Settings) -> Any:
    if ("input" in settings) == ("table" in settings):
        raise UsageError("Give exactly one of --input and --table.")
    engine, path = settings.get("engine", "auto"), settings.get("input")
    if engine not in ("auto", "spark", "local"):
        raise UsageError(f"--engine must be auto, spark or local, not {engine!r}.")
    kind, direct = _format(path, settings.get("format")) if path else ("table", False)
    reader_options = settings.get("option", {})
    # Options that only Spark knows send the file to Spark's own reader.
    direct = direct and set(reader_options) <= (_CSV_OPTIONS if kind == "csv" else set())
    needs_spark = not direct or "where" in settings or "master" in settings
    if needs_spark and engine == "local":
        raise UsageError("--engine local reads only plain Parquet and CSV, without --where. Use --engine spark.")
    spark = start_spark(settings.get("master")) if needs_spark or engine == "spark" else None
    if direct and path:
        source = csv(path, spark=spark, **_csv_options(reader_options)) if kind == "csv" else ParquetSource(path, spark)
        if "where" not in settings:
            return source
    assert spark is not None
    try:
        reader = spark.read.options(**reader_options)
        if direct:
            frame = source.frame()
        else:
            frame = reader.format(kind).load(_for_spark(path)) if path else reader.table(settings["table"])
        frame = frame.where(settings["where"]) if "where" in settings else frame
        frame.schema  # noqa: B018  Spark Connect checks a plan only when asked something.
    except Exception as error:
        cause = first_line(getattr(error, "java_exception", error))
        raise SubdataError(f"Spark cannot read {path or settings['table']!r}: {cause}") from None
    return frame


def _csv_options(given: dict[str, Any]) -> dict[str, Any]:
    """A flag gives a list as one string with commas."""
    return {n: v.split(",") if n in ("na", "text") and isinstance(v, str) else v for n, v in given.items()}


def _for_spark(path: str) -> str:
    return path if ":" in path else spark_path(path)


def _format(path: str, given: str | None) -> tuple[str, bool]:
    """The format, and whether this package can read it without the JVM."""
    suffix = path.lower().rstrip("/").removesuffix(".gz").rpartition(".")[2]
    by_suffix = {"csv": "csv", "tsv": "csv", "txt": "csv", "json": "json", "jsonl": "json", "orc": "orc"}
    kind = given or by_suffix.get(suffix, "parquet")
    if kind not in ("parquet", "csv"):
        return kind, False
    try:
        logged = logged_format(*resolve(path))
    except (SubdataError, OSError):
        return kind, False  # Only Spark may be able to reach it.
    return (_SPARK_FORMATS[logged], False) if logged else (kind, True)
