"""Finding the SparkSession and asking it things, without importing PySpark where nobody else has."""

from __future__ import annotations

import contextlib
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


def active_session(spark: SparkSession | None = None) -> SparkSession | None:
    """The given session, or else the active one, if any."""
    if spark is not None or "pyspark" not in sys.modules:
        return spark
    from pyspark.sql import SparkSession

    return SparkSession.getActiveSession()


def setting(spark: SparkSession, name: str) -> str | None:
    """A Spark setting, or None where it is unset or the platform refuses to say."""
    with contextlib.suppress(Exception):
        return spark.conf.get(name, None)
    return None
