"""A filter's constants, in the type of the column that they are compared with."""

import datetime
import decimal
import re

import pyarrow as pa
import pyarrow.compute as pc

from ...design.columns import is_binary, is_text
from ...errors import SubdataError

Literal = str | bool | decimal.Decimal | float | datetime.date | datetime.datetime

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_TIME = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d{1,6})?)?(Z|[-+]\d\d:\d\d)?)?")
_MAX_DIGITS = 38
_WIDEST_DECIMAL = 76


class UnsupportedFilterError(SubdataError):
    """The readers cannot apply this filter themselves, though Spark may."""


def parse_time(text: str) -> datetime.datetime:
    try:
        if _TIME.fullmatch(text):
            return datetime.datetime.fromisoformat(text)
    except ValueError:
        pass
    raise UnsupportedFilterError(f"where= has {text!r} for a date or time. Write it as '2024-01-31 23:59:00'.")


def typed_literal(literal: Literal, name: str, column: pa.DataType, zone: datetime.tzinfo) -> object:
    """A Python value that compares with the column's own. A time with no zone is one of ``zone``."""
    types = pa.types
    if isinstance(literal, str) and (is_text(column) or is_binary(column)):
        return literal if is_text(column) else literal.encode()
    if isinstance(literal, bool) and types.is_boolean(column):
        return literal
    if types.is_integer(column) or types.is_decimal(column) or types.is_floating(column):
        number = decimal.Decimal(literal) if isinstance(literal, str) and _NUMBER.fullmatch(literal) else literal
        if isinstance(number, decimal.Decimal | float):
            return float(number) if types.is_floating(column) else _exact(number)
    if isinstance(literal, str | datetime.date) and (types.is_date(column) or types.is_timestamp(column)):
        time = _as_time(literal)
        if types.is_timestamp(column) and column.tz:
            return (time if time.tzinfo else time.replace(tzinfo=zone)).astimezone(datetime.UTC)
        if time.tzinfo is None and types.is_timestamp(column):
            return time
        if time.tzinfo is None and time.time() == datetime.time():
            return time.date()
    raise UnsupportedFilterError(
        f"where= compares {name!r}, of type {column}, with {str(literal)!r}. Give a constant of the column's type."
    )


def _exact(number: decimal.Decimal | float) -> decimal.Decimal:
    exact = decimal.Decimal(repr(number)) if isinstance(number, float) else number
    if not exact.is_finite() or exact.adjusted() >= _MAX_DIGITS or _decimals(exact) > _MAX_DIGITS:
        raise UnsupportedFilterError(f"where= has the number {number}, of more than {_MAX_DIGITS} digits. Round it.")
    return exact


def _decimals(number: decimal.Decimal) -> int:
    return max(0, -int(number.as_tuple().exponent))


def _as_time(literal: str | datetime.date) -> datetime.datetime:
    if isinstance(literal, str):
        return parse_time(literal)
    return literal if isinstance(literal, datetime.datetime) else datetime.datetime.combine(literal, datetime.time())


def in_common_type(array: pa.Array, values: list) -> tuple[pa.Array, pa.Array]:
    """A column and its typed literals as arrays of one type, in which neither is rounded."""
    column = array.type
    if pa.types.is_floating(column):
        return pc.add(array.cast(pa.float64()), 0.0), pa.array([value + 0.0 for value in values])  # No -0.0.
    if pa.types.is_signed_integer(column) and all(value % 1 == 0 and abs(value) < 2**63 for value in values):
        return array.cast(pa.int64()), pa.array(map(int, values), pa.int64())
    if pa.types.is_integer(column) or pa.types.is_decimal(column):
        wide = pa.decimal256(_WIDEST_DECIMAL, max(getattr(column, "scale", 0), *map(_decimals, values)))
        return array.cast(wide), pa.array(values, wide)
    if pa.types.is_timestamp(column):
        micros = pa.timestamp("us", column.tz)  # As Spark has them.
        return array.cast(micros, safe=False), pa.array(values, micros)
    if is_binary(column):
        return array.cast(pa.large_binary()), pa.array(values, pa.large_binary())
    return array, pa.array(values, column)
