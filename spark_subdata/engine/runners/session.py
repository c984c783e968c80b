"""Finding the SparkSession and asking it things, without importing PySpark where nobody else has."""

from __future__ import annotations

import contextlib
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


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
    """One of Spark's own settings, or its default. None where there is no session or the platform refuses to say."""
    with contextlib.suppress(Exception):
        return spark.conf.get(name) if spark else None
    return None


def setting(spark: SparkSession, name: str) -> str | None:
    """A Spark setting, or None where it is unset or the platform refuses to say."""
    with contextlib.suppress(Exception):
        return spark.conf.get(name, None)
    return None
