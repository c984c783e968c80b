"""Dates and times in files that were written in the Julian calendar up to 1582, as Spark 2 and Hive wrote them."""

from __future__ import annotations

import datetime
import re
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ...design.columns.zones import EPOCH, MICROS_PER_DAY, MICROSECOND, named_zone
from ...engine.runners.session import is_set_to
from ...errors import SubdataError

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_SPARK = b"org.apache.spark."
# Spark wrote the old calendar before these versions, and since then says when it does.
_PROLEPTIC_SINCE = (3, 0)
_PROLEPTIC_INT96_SINCE = (3, 1)

_FIRST_GREGORIAN_DAY = -141_427  # 1582-10-15
_JULIAN_DAY_OF_1970 = 2_440_588
# Before 1900, Java's old time zones differ from today's as well.
_START_OF_1900 = -25_567 * MICROS_PER_DAY
_EARLIEST_LOCAL_TIME = (datetime.datetime(1, 1, 2) - EPOCH) // MICROSECOND


class AssumedCalendar(NamedTuple):
    """Whether the session takes the files of writers other than Spark to be in the old calendar."""

    is_old: bool = False
    is_old_int96: bool = False

    @classmethod
    def of(cls, spark: SparkSession | None) -> AssumedCalendar:
        settings = (f"spark.sql.parquet.{values}RebaseModeInRead" for values in ("datetime", "int96"))
        return cls(*(is_set_to(spark, name, "legacy") for name in settings))


class Calendar(NamedTuple):
    """The kinds of value that a file holds in the old calendar, and the time zone that wrote them."""

    old_dates: bool = False
    old_instants: bool = False
    zone: str | None = None

    @classmethod
    def of(cls, footer: pq.FileMetaData, has_int96: bool, assumed: AssumedCalendar) -> Calendar:
        notes = footer.metadata or {}
        version = tuple(map(int, re.findall(rb"\d+", notes.get(_SPARK + b"version", b""))[:2]))
        is_old, is_old_int96 = assumed
        if version:
            is_old = version < _PROLEPTIC_SINCE or _SPARK + b"legacyDateTime" in notes
            is_old_int96 = version < _PROLEPTIC_INT96_SINCE or _SPARK + b"legacyINT96" in notes
        return cls(
            old_dates=is_old or notes.get(b"writer.date.proleptic") == b"false",
            old_instants=is_old_int96 if has_int96 else is_old,
            zone=notes.get(_SPARK + b"timeZone", b"").decode() or None,
        )

    @property
    def is_old(self) -> bool:
        return self.old_dates or self.old_instants

    def affects(self, arrow_type: pa.DataType) -> bool:
        if pa.types.is_timestamp(arrow_type):
            return self.old_instants and arrow_type.tz is not None
        return self.old_dates and pa.types.is_date32(arrow_type)

    def rebased(self, array: pa.Array, name: str) -> pa.Array:
        """The values that have the same year, month, day and local time in today's calendar."""
        if not self.affects(array.type):
            return array
        is_null = array.is_null().to_numpy(zero_copy_only=False)
        if pa.types.is_date32(array.type):
            days = array.cast(pa.int32()).fill_null(0).to_numpy().astype(np.int64)
            return pa.array(_proleptic_days(days).astype(np.int32), mask=is_null).cast(array.type)
        as_micros = pa.timestamp("us", array.type.tz)
        micros = array.cast(as_micros, safe=False).cast(pa.int64())
        if (pc.min(micros).as_py() or 0) >= _START_OF_1900:
            return array
        if self.zone is None:
            raise SubdataError(
                f"Column {name!r} has times before 1900, in an old calendar of a time zone that the file does not "
                "name. Read it with Spark and pass the DataFrame."
            )
        rebased = _proleptic_instants(micros.fill_null(0).to_numpy(), named_zone(self.zone))
        return pa.array(rebased, mask=is_null).cast(as_micros)


def _proleptic_days(days: np.ndarray) -> np.ndarray:
    # Julian years repeat every 1,461 days. Counted from March, five months take 153.
    since_march = days + _JULIAN_DAY_OF_1970 + 32_082
    years = (4 * since_march + 3) // 1461
    day_of_year = since_march - 1461 * years // 4
    months = (5 * day_of_year + 2) // 153
    day_of_month = day_of_year - (153 * months + 2) // 5
    months_since_1970 = 12 * (years - 4800 - 1970) + months + 2
    first_of_month = months_since_1970.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
    return np.where(days < _FIRST_GREGORIAN_DAY, first_of_month + day_of_month, days)


def _proleptic_instants(micros: np.ndarray, zone: datetime.tzinfo) -> np.ndarray:
    is_early = micros < _START_OF_1900
    days, time_of_day = np.divmod(micros[is_early] + _standard_offset(zone), MICROS_PER_DAY)
    local, inverse = np.unique(_proleptic_days(days) * MICROS_PER_DAY + time_of_day, return_inverse=True)
    times = (EPOCH + max(each, _EARLIEST_LOCAL_TIME) * MICROSECOND for each in local.tolist())
    offsets = np.array([_offset(zone, time) for time in times])
    rebased = micros.copy()
    rebased[is_early] = (local - offsets)[inverse]
    return rebased


def _offset(zone: datetime.tzinfo, time: datetime.datetime) -> int:
    """A time that came twice is taken as the second, as Spark takes it."""
    return (zone.utcoffset(time.replace(fold=1)) or datetime.timedelta()) // MICROSECOND


def _standard_offset(zone: datetime.tzinfo) -> int:
    """Java's old zones gave today's winter offset to all times before 1900."""
    year = datetime.date.today().year
    return min(_offset(zone, datetime.datetime(year, month, 1)) for month in (1, 7))
