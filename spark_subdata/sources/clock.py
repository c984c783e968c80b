"""Times that name no zone, as the instants that the session takes them for."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

from ..design.columns.zones import EPOCH, MICROSECOND
from ..engine.runners.session import session_zone

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_UTC_NAMES = ("UTC", "Etc/UTC", "GMT", "Z", "+00:00")


class SessionClock:
    """Spark itself converts, so that its zone may have any name and its own rules hold. Without it the zone is UTC."""

    def __init__(self, spark: SparkSession | None) -> None:
        self.spark = spark
        self._known: dict[datetime.datetime, int] = {}

    @cached_property
    def is_utc(self) -> bool:
        return session_zone(self.spark) in _UTC_NAMES

    def instants(self, times: Sequence[datetime.datetime]) -> list[int]:
        """Each in microseconds from 1970. A time that has a zone keeps it."""
        unzoned = sorted({time for time in times if time.tzinfo is None} - self._known.keys())
        if unzoned:
            self._known |= zip(unzoned, map(_in_utc, unzoned) if self.is_utc else self._by_spark(unzoned))
        return [_in_utc(time) if time.tzinfo else self._known[time] for time in times]

    def is_steady_around(self, times: Sequence[datetime.datetime], micros: int) -> bool:
        """Whether the clocks stay as they are from so long before each time until so long after it."""
        span = micros * MICROSECOND
        try:
            ends = self.instants([end for time in times for end in (time - span, time + span)])
        except OverflowError:  # Past Python's first or last year.
            return self.is_utc
        return all(after - before == 2 * micros for before, after in zip(ends[::2], ends[1::2]))

    def _by_spark(self, times: list[datetime.datetime]) -> list[int]:
        assert self.spark is not None
        values = ", ".join(f"('{time.isoformat()}')" for time in times)
        query = f"SELECT unix_micros(CAST(reading AS TIMESTAMP_LTZ)) FROM VALUES {values} AS readings(reading)"
        return [row[0] for row in self.spark.sql(query).collect()]


def _in_utc(time: datetime.datetime) -> int:
    return (time.replace(tzinfo=None) - EPOCH - (time.utcoffset() or datetime.timedelta())) // MICROSECOND
