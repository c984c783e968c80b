"""Finding the SparkSession and asking it things, without importing PySpark where nobody else has."""

from __future__ import annotations

import contextlib
import datetime
import re
import sys
import zoneinfo
from typing import TYPE_CHECKING

from ...errors import SubdataError

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_FIXED_OFFSET = re.compile(r"(Z|UTC?|GMT|Etc/UTC)?((?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?")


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


def session_zone(spark: SparkSession | None) -> datetime.tzinfo:
    """The zone of a time that names none."""
    return named_zone((spark and setting(spark, "spark.sql.session.timeZone")) or "UTC")


def named_zone(name: str) -> datetime.tzinfo:
    """From a name that Java takes, such as Europe/Paris or GMT+08:00."""
    if offset := _FIXED_OFFSET.fullmatch(name):
        span = datetime.timedelta(hours=int(offset["hours"] or 0), minutes=int(offset["minutes"] or 0))
        return datetime.timezone(-span if offset["sign"] == "-" else span)
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError):
        raise SubdataError(f"Python knows no time zone {name!r}. Use a name such as 'Europe/Paris'.") from None


def setting(spark: SparkSession, name: str) -> str | None:
    """A Spark setting, or None where it is unset or the platform refuses to say."""
    with contextlib.suppress(Exception):
        return spark.conf.get(name, None)
    return None
