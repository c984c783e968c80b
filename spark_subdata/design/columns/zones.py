"""Time zones as Spark names them, and clock readings as instants."""

from __future__ import annotations

import datetime
import functools
import re
import zoneinfo

import numpy as np
import pyarrow as pa

from ...errors import SubdataError
from .layouts import with_every_field

EPOCH = datetime.datetime(1970, 1, 1)
MICROSECOND = datetime.timedelta(microseconds=1)
MICROS_PER_DAY = 86_400_000_000

_MICROS_PER_MINUTE = 60_000_000
# Python's dates end here, and zones are taken not to change beyond them.
_FIRST_MICROS = (datetime.datetime(1, 1, 3) - EPOCH) // MICROSECOND
_LAST_MICROS = (datetime.datetime(9999, 12, 29) - EPOCH) // MICROSECOND
_FIXED_OFFSET = re.compile(
    r"(Z|UTC?|GMT|Etc/UTC)?((?P<sign>[-+])(?P<hours>\d\d?)(:?(?P<minutes>\d\d?))?(:?(?P<seconds>\d\d))?)?"
)
# Java's three-letter names. Some differ from the time zone database's of the same spelling.
_SHORT_NAMES = {
    "ACT": "Australia/Darwin", "AET": "Australia/Sydney", "AGT": "America/Argentina/Buenos_Aires",
    "ART": "Africa/Cairo", "AST": "America/Anchorage", "BET": "America/Sao_Paulo", "BST": "Asia/Dhaka",
    "CAT": "Africa/Harare", "CNT": "America/St_Johns", "CST": "America/Chicago", "CTT": "Asia/Shanghai",
    "EAT": "Africa/Addis_Ababa", "ECT": "Europe/Paris", "EST": "-05:00", "HST": "-10:00",
    "IET": "America/Indiana/Indianapolis", "IST": "Asia/Kolkata", "JST": "Asia/Tokyo", "MIT": "Pacific/Apia",
    "MST": "-07:00", "NET": "Asia/Yerevan", "NST": "Pacific/Auckland", "PLT": "Asia/Karachi",
    "PNT": "America/Phoenix", "PRT": "America/Puerto_Rico", "PST": "America/Los_Angeles",
    "SST": "Pacific/Guadalcanal", "VST": "Asia/Ho_Chi_Minh",
}  # fmt: skip


def named_zone(name: str) -> datetime.tzinfo:
    """The zone of a name that Spark takes, such as Europe/Paris, PST or GMT+8."""
    name = _SHORT_NAMES.get(name, name)
    if offset := _FIXED_OFFSET.fullmatch(name):
        span = datetime.timedelta(**{unit: int(offset[unit] or 0) for unit in ("hours", "minutes", "seconds")})
        return datetime.timezone(-span if offset["sign"] == "-" else span)
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError):
        raise SubdataError(f"Python knows no time zone {name!r}. Use a name such as 'Europe/Paris'.") from None


def arrow_zone(name: str) -> str:
    """Arrow's name for the zone to show instants in. It is UTC, which changes no instant, where Arrow has none."""
    try:
        return pa.lib.tzinfo_to_string(named_zone(name))
    except (SubdataError, pa.ArrowException):
        return "UTC"


def with_arrow_zones(array: pa.Array) -> pa.Array:
    """A column from Spark, which marks instants with the session's own name for its zone."""
    known = _with_arrow_zones(array.type)
    return array if known == array.type else array.view(known)


@functools.lru_cache
def _with_arrow_zones(arrow_type: pa.DataType) -> pa.DataType:
    def renamed(field: pa.Field) -> pa.Field:
        zone = getattr(field.type, "tz", None)
        return field.with_type(pa.timestamp(field.type.unit, arrow_zone(zone))) if zone else field

    return with_every_field(pa.field("", arrow_type), renamed).type


def instants_of(readings: np.ndarray, zone: datetime.tzinfo) -> np.ndarray:
    """Clock readings in this zone as instants, both in microseconds from 1970.

    As in Spark, a reading that was skipped or came twice takes the offset from before the change.
    """
    minutes, of_rows = _distinct_minutes(readings)
    return readings - _in_micros([zone.utcoffset(minute) for minute in minutes])[of_rows]


def readings_of(instants: np.ndarray, zone: datetime.tzinfo) -> np.ndarray:
    """What clocks in this zone read at these instants, both in microseconds from 1970."""
    minutes, of_rows = _distinct_minutes(instants)
    offsets = [minute.replace(tzinfo=datetime.UTC).astimezone(zone).utcoffset() for minute in minutes]
    return instants + _in_micros(offsets)[of_rows]


def _distinct_minutes(micros: np.ndarray) -> tuple[list[datetime.datetime], np.ndarray]:
    """Clocks change on the minute. Arrow's own conversion knows no summer time after 2037."""
    minutes, of_rows = np.unique(micros.clip(_FIRST_MICROS, _LAST_MICROS) // _MICROS_PER_MINUTE, return_inverse=True)
    return [EPOCH + datetime.timedelta(minutes=minute) for minute in minutes.tolist()], of_rows


def _in_micros(offsets: list) -> np.ndarray:
    return np.array([offset // MICROSECOND for offset in offsets], np.int64)
