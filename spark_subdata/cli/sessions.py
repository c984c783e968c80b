"""Starting Spark for a job that needs it."""

from __future__ import annotations

import importlib.util
import os
import shutil
import sys
from typing import TYPE_CHECKING

from ..engine.runners.session import active_session
from ..errors import as_list
from ..sources.files.location import Location
from ..sources.files.paths import UnreachableError, resolve
from .config import Settings, UsageError

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


def has_spark() -> bool:
    return importlib.util.find_spec("pyspark") is not None


def start_spark(settings: Settings) -> SparkSession:
    """The active session, or else a new one."""
    if settings.get("engine") == "local":
        raise UsageError("This job needs Spark, for its input or its flags. Leave out --engine local.")
    if not has_spark():
        raise UsageError("This job needs PySpark. Install the [spark] extra, or run it with spark-submit.")
    from pyspark.sql import SparkSession

    if active := active_session():
        return active
    submitted = "PYSPARK_GATEWAY_PORT" in os.environ or "SPARK_REMOTE" in os.environ
    if not (submitted or os.environ.get("JAVA_HOME") or shutil.which("java")):
        raise UsageError("Spark needs Java 17 or later. Install it, or pass --engine local.")
    # Workers would otherwise take the first python3 on the PATH, which may lack this package.
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    builder = SparkSession.builder.appName("spark-subdata")
    return (builder.master(settings["master"]) if "master" in settings else builder).getOrCreate()


def may_start_spark(settings: Settings) -> bool:
    return settings.get("engine") != "local" and has_spark()


def asked_session(settings: Settings) -> SparkSession | None:
    """A session if the flags ask for one."""
    return start_spark(settings) if settings.get("engine") == "spark" or "master" in settings else None


def locate(path: str, settings: Settings) -> Location:
    return resolve(path, settings.get("storage_options"))


def start_spark_if_needed(settings: Settings) -> None:
    """Start Spark if the flags or any path need it. Call this first, since some paths mean something only to Spark."""
    if settings.get("engine", "auto") not in ("auto", "spark", "local"):
        raise UsageError(f"--engine must be auto, spark or local, not {settings['engine']!r}.")
    if asked_session(settings):
        return
    try:
        for name in ("input", "model", "output"):
            for path in as_list(settings.get(name)):
                locate(path, settings)
    except UnreachableError:
        if not may_start_spark(settings):
            raise
        start_spark(settings)
