"""Finding the SparkSession and asking it things, without importing PySpark where nobody else has."""

from __future__ import annotations

import contextlib
import sys
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_SETTING = "spark.sql.execution.arrow.maxRecordsPerBatch"
_SPARK_DEFAULT = 10_000


def active_session(spark: SparkSession | None = None) -> SparkSession | None:
    """The given session, or else this thread's, or else the process's, if any."""
    if spark is not None or "pyspark" not in sys.modules:
        return spark
    from pyspark.sql import SparkSession

    with contextlib.suppress(Exception):  # The error for having none has a class for each version.
        return SparkSession.active()
    return None


def is_connect(spark: SparkSession) -> bool:
    return "connect" in type(spark).__module__


def has_local_master(spark: SparkSession) -> bool:
    return (setting(spark, "spark.master") or "").partition("[")[0] == "local"


def runs_on_this_machine(spark: SparkSession) -> bool:
    """Whether tasks surely see this process's disk. A Connect server may be anywhere."""
    return not is_connect(spark) and has_local_master(spark)


def major_version(spark: SparkSession) -> int:
    return int(spark.version.split(".")[0])


def session_zone(spark: SparkSession | None) -> str:
    """Spark's name for the zone of a time that names none. Without a session it is UTC."""
    return effective_setting(spark, "spark.sql.session.timeZone") or "UTC"


def is_ansi(spark: SparkSession | None) -> bool:
    """Whether casts follow ANSI rules. Without a session they do, as by default in Spark 4."""
    return spark is None or effective_setting(spark, "spark.sql.ansi.enabled") == "true"


def is_case_sensitive(spark: SparkSession | None) -> bool:
    return is_set_to(spark, "spark.sql.caseSensitive", "true")


def is_set_to(spark: SparkSession | None, name: str, value: str) -> bool:
    """Whether a setting was given this value, in any letter case."""
    return spark is not None and (setting(spark, name) or "").strip().lower() == value


def effective_setting(spark: SparkSession | None, name: str) -> str | None:
    """The value of one of Spark's own settings, or its default. None without a session, or if the platform refuses."""
    with contextlib.suppress(Exception):
        return spark.conf.get(name) if spark else None
    return None


def setting(spark: SparkSession, name: str) -> str | None:
    """A Spark setting, or None where it is unset or the platform refuses to say."""
    with contextlib.suppress(Exception):
        return spark.conf.get(name, None)
    return None


@dataclass
class _Override:
    """Threads that share a session share its setting, so the last to finish puts it back."""

    original: str | None
    holders: int = 0


_overrides: dict[int, _Override] = {}
_lock = threading.Lock()


@contextlib.contextmanager
def bounded_batches(spark: SparkSession, rows: int | None) -> Iterator[None]:
    """What runs inside gets at most this many rows at a time."""
    if rows is None or rows >= _SPARK_DEFAULT or major_version(spark) >= 4:
        yield
        return
    with _lock:
        current = setting(spark, _SETTING)
        override = _overrides.setdefault(id(spark), _Override(current))
        override.holders += 1
        if not 0 < int(current or _SPARK_DEFAULT) <= rows:
            _set(spark, str(rows))
    try:
        yield
    finally:
        with _lock:
            override.holders -= 1
            if not override.holders:
                _set(spark, _overrides.pop(id(spark)).original)


def _set(spark: SparkSession, value: str | None) -> None:
    with contextlib.suppress(Exception):  # Serverless platforms refuse it.
        if value is None:
            spark.conf.unset(_SETTING)
        else:
            spark.conf.set(_SETTING, value)
