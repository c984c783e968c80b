"""The type in which Spark compares two things, in the cases where the readers can compare them exactly as it does.

Every other case raises ``UnsupportedFilterError``, and is left to Spark. Each case here is tested against Spark.
"""

from __future__ import annotations

import datetime
import decimal
import math
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ...design.columns.kinds import is_binary, is_text
from ...design.columns.zones import EPOCH, MICROS_PER_DAY, MICROSECOND
from ..clock import SessionClock
from .conditions import Literal, UnsupportedFilterError
from .syntax import NUMBER, parse_time

_WHOLE_NUMBER = re.compile(r"0|-?[1-9]\d*", re.ASCII)
_MAX_DIGITS = 38
# The digits that Spark gives an integer of so many bits when it meets a decimal.
_INTEGER_DIGITS = {8: 3, 16: 5, 32: 10, 64: 20}
_MAX_EXACT_IN_FLOAT32 = 2**24
_INT64 = np.iinfo(np.int64)
_NANOS_PER_MICRO = 1_000
# No change of the clocks has moved them by more.
_LARGEST_CHANGE = 2 * MICROS_PER_DAY


class Coercion:
    """The rules of one session. ``is_list`` marks an IN list, for which Spark without ANSI has other rules."""

    def __init__(self, clock: SessionClock, is_ansi: bool) -> None:
        self._clock = clock
        self._is_ansi = is_ansi

    def constants(self, literals: Sequence[Literal], column: pa.Field, is_list: bool) -> pa.Array:
        """The literals in the type in which they are compared with the column, sorted."""
        kinds = set(map(type, literals))
        held = column.type
        values = None
        if kinds == {str} and (is_text(held) or (is_binary(held) and not is_list)):
            values = pa.array(literals, pa.string()).cast(pa.large_binary())
        elif kinds == {bool} and pa.types.is_boolean(held):
            values = pa.array(literals)
        elif kinds == {str} and _is_number(held):
            values = self._quoted_numbers(list(map(str, literals)), held, is_list)
        elif kinds <= {decimal.Decimal, float} and _is_number(held):
            values = self._numbers(literals, held)
        elif kinds <= {str, datetime.date, datetime.datetime} and _is_time(held):
            values = self._times(literals, held, is_list)
        if values is None:
            raise UnsupportedFilterError(
                f"where= compares {column.name!r}, of type {held}, with {str(literals[0])!r}. "
                "Give constants of the column's type."
            )
        return values.sort()

    def common_type(self, left: pa.Field, right: pa.Field) -> pa.DataType:
        both = (left.type, right.type)
        common = None
        if all(map(is_text, both)) or all(map(is_binary, both)):
            common = pa.large_binary()
        elif all(map(pa.types.is_boolean, both)) or all(map(pa.types.is_date, both)):
            common = left.type
        elif all(map(pa.types.is_signed_integer, both)):
            common = pa.int64()
        elif all(map(_is_exact_number, both)):
            common = _decimal_for(list(map(_digits_of_type, both)))
        elif all(map(_is_number, both)):
            is_rounded = pa.float32() in both and any(map(pa.types.is_integer, both)) and not self._is_ansi
            common = None if is_rounded else pa.float64()
        elif all(map(_is_time, both)) and _is_instant(left.type) == _is_instant(right.type):
            common = _timestamp_for(*both)
        if common is None:
            raise UnsupportedFilterError(
                f"where= compares {left.name!r}, of type {left.type}, with {right.name!r}, of type {right.type}. "
                "Filter a DataFrame, with a cast."
            )
        return common

    def _quoted_numbers(self, texts: list[str], column: pa.DataType, is_list: bool) -> pa.Array | None:
        if not all(map(NUMBER.fullmatch, texts)):
            return None
        if pa.types.is_signed_integer(column):
            # Without ANSI the text is cast to the column's own type, and with it to a bigint.
            limit = 2 ** ((_INT64.bits if self._is_ansi else column.bit_width) - 1)
            are_whole = all(_WHOLE_NUMBER.fullmatch(text) and -limit <= int(text) < limit for text in texts)
            return pa.array(map(int, texts), pa.int64()) if are_whole else None
        # Without ANSI, Spark casts the text to a decimal that has no fraction.
        is_as_double = column == pa.float64() or (pa.types.is_decimal(column) and column.scale > 0)
        if (self._is_ansi and not pa.types.is_integer(column)) or (is_as_double and not is_list):
            return _doubles(texts)
        return None

    def _numbers(self, numbers: Sequence, column: pa.DataType) -> pa.Array | None:
        digits = [_digits_of_number(each) for each in numbers if isinstance(each, decimal.Decimal)]
        if digits and _decimal_for(digits) is None:
            return None
        has_long_integer = any(each % 1 == 0 and abs(each) > _MAX_EXACT_IN_FLOAT32 for each in map(float, numbers))
        if column == pa.float32() and has_long_integer and not self._is_ansi:  # Spark would round it to a float.
            return None
        if pa.types.is_floating(column) or len(digits) < len(numbers):
            return _doubles(numbers)
        if pa.types.is_integer(column) and column != pa.uint64():
            if not all(_INT64.min <= each <= _INT64.max for each in numbers):
                return None  # Spark takes such a comparison for a constant, even where the column is null.
            if all(each == int(each) for each in numbers):
                return pa.array(map(int, numbers), pa.int64())
        common = _decimal_for([_digits_of_type(column), *digits])
        return None if common is None else pa.array(numbers, common)

    def _times(self, literals: Sequence, column: pa.DataType, is_list: bool) -> pa.Array | None:
        is_quoted = any(isinstance(each, str) for each in literals)
        if is_list and is_quoted and not self._is_ansi:
            # Spark then compares as text, which is the same only for dates that are written in full.
            are_dates = all(isinstance(each, str) and str(parse_time(each).date()) == each for each in literals)
            if not (are_dates and pa.types.is_date(column)):
                return None
        times = list(map(_as_time, literals))
        if _is_instant(column):
            micros = self._clock.instants(times)
        else:
            micros = [(time.replace(tzinfo=None) - EPOCH) // MICROSECOND for time in times]
            if not self._are_clock_readings(literals, times, column):
                return None
        common = _timestamp_for(column)
        if common.unit == "ns":  # No value of the column lies beyond these ends.
            micros = [min(max(each * _NANOS_PER_MICRO, _INT64.min), _INT64.max) for each in micros]
        return pa.array(micros, pa.int64()).cast(common)

    def _are_clock_readings(self, literals: Sequence, times: list[datetime.datetime], column: pa.DataType) -> bool:
        """Whether Spark compares a column of dates, or of times with no zone, with just what these say."""
        if any(time.tzinfo for time in times):
            return False
        quoted = [time for literal, time in zip(literals, times) if isinstance(literal, str)]
        if pa.types.is_date(column) and any(time.time() != datetime.time() for time in quoted):
            return False
        # Beside a TIMESTAMP, all become instants. Those keep their order unless the clocks change nearby.
        has_instant = any(isinstance(each, datetime.datetime) for each in literals)
        return not has_instant or self._clock.is_steady_around(times, _LARGEST_CHANGE)


def _is_exact_number(arrow_type: pa.DataType) -> bool:
    return pa.types.is_integer(arrow_type) or pa.types.is_decimal(arrow_type)


def _is_number(arrow_type: pa.DataType) -> bool:
    return _is_exact_number(arrow_type) or pa.types.is_floating(arrow_type)


def _is_time(arrow_type: pa.DataType) -> bool:
    return pa.types.is_date(arrow_type) or pa.types.is_timestamp(arrow_type)


def _is_instant(arrow_type: pa.DataType) -> bool:
    return pa.types.is_timestamp(arrow_type) and arrow_type.tz is not None


def _timestamp_for(*types: pa.DataType) -> pa.DataType:
    unit = "ns" if any(getattr(each, "unit", None) == "ns" for each in types) else "us"
    return pa.timestamp(unit, "UTC" if _is_instant(types[0]) else None)


def _as_time(literal: str | datetime.date) -> datetime.datetime:
    if isinstance(literal, str):
        return parse_time(literal)
    return literal if isinstance(literal, datetime.datetime) else datetime.datetime.combine(literal, datetime.time())


def _doubles(numbers: Sequence) -> pa.Array | None:
    doubles = [float(each) + 0.0 for each in numbers]  # Adding zero turns -0.0 into 0.0.
    return pa.array(doubles) if all(map(math.isfinite, doubles)) else None


def _digits_of_type(arrow_type: pa.DataType) -> tuple[int, int]:
    """The digits that a type has before the point, and after it."""
    if pa.types.is_decimal(arrow_type):
        return arrow_type.precision - arrow_type.scale, arrow_type.scale
    is_widened = pa.types.is_unsigned_integer(arrow_type)  # Spark has no unsigned types.
    return _INTEGER_DIGITS[min(arrow_type.bit_width << is_widened, _INT64.bits)], 0


def _digits_of_number(number: decimal.Decimal) -> tuple[int, int]:
    _, digits, exponent = number.as_tuple()
    return max(len(digits) + int(exponent), 0), -int(exponent)


def _decimal_for(digits: list[tuple[int, int]]) -> pa.DataType | None:
    """A decimal type that holds all these digits, or None if Spark would have to round."""
    before, after = map(max, zip(*digits))
    return pa.decimal128(_MAX_DIGITS, after) if before + after <= _MAX_DIGITS else None
