"""Conditions on rows, and what a file's statistics say of them.

No condition is a negation: NOT is pushed down to the tests, so a test on a null is simply false.
As in Spark, NaN equals itself and is above every other number.
"""

from __future__ import annotations

import abc
import bisect
import contextlib
import datetime
import enum
import functools
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...design.categories import decoded
from .literals import Literal, UnsupportedFilterError, in_common_type, typed_literal

_OPPOSITES = {"=": "!=", "!=": "=", "<": ">=", ">=": "<", ">": "<=", "<=": ">"}
_ARROW_FUNCTIONS = {
    "=": "equal", "!=": "not_equal", "<": "less", "<=": "less_equal", ">": "greater", ">=": "greater_equal",
}  # fmt: skip
_TRUE_OF_NAN = ("!=", ">", ">=")
OPERATIONS: dict[str, Callable[[Any, Any], Any]] = {
    "=": operator.eq, "!=": operator.ne, "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge,
}  # fmt: skip


class Verdict(enum.IntEnum):
    """Which rows of a file or row group meet a condition."""

    NONE = 0
    UNKNOWN = 1
    ALL = 2


class Extent(NamedTuple):
    """What is known of a column in some rows. The bounds, if known, leave out null and NaN."""

    type: pa.DataType
    low: Any = None
    high: Any = None
    may_have_nulls: bool = True
    is_all_null: bool = False
    may_have_nan: bool = False

    @classmethod
    def of_constant(cls, scalar: pa.Scalar) -> Extent:
        value = scalar.as_py()
        if value != value:  # NaN
            return cls(scalar.type, may_have_nulls=False, may_have_nan=True)
        return cls(scalar.type, value, value, value is None, value is None)


class Condition(abc.ABC):
    @property
    @abc.abstractmethod
    def columns(self) -> list[str]: ...

    @abc.abstractmethod
    def negated(self) -> Condition:
        """True where this is false, but not where it is null."""

    @abc.abstractmethod
    def bound(self, name_of: Callable[[str], str], zone: datetime.tzinfo) -> Condition:
        """With the table's own names for the columns, and the zone of times that name none."""

    @abc.abstractmethod
    def mask(self, batch: pa.RecordBatch) -> np.ndarray:
        """Whether each row meets it."""

    @abc.abstractmethod
    def judge(self, extents: Mapping[str, Extent]) -> Verdict:
        """From what is known of any of the columns."""


@dataclass(frozen=True)
class _Junction(Condition):
    parts: tuple[Condition, ...]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for part in self.parts for name in part.columns))

    def bound(self, name_of: Callable[[str], str], zone: datetime.tzinfo) -> Condition:
        return replace(self, parts=tuple(part.bound(name_of, zone) for part in self.parts))


class All(_Junction):
    def negated(self) -> Condition:
        return AnyOf(tuple(part.negated() for part in self.parts))

    def mask(self, batch: pa.RecordBatch) -> np.ndarray:
        return functools.reduce(operator.and_, (part.mask(batch) for part in self.parts))

    def judge(self, extents: Mapping[str, Extent]) -> Verdict:
        return min(part.judge(extents) for part in self.parts)


class AnyOf(_Junction):
    def negated(self) -> Condition:
        return All(tuple(part.negated() for part in self.parts))

    def mask(self, batch: pa.RecordBatch) -> np.ndarray:
        return functools.reduce(operator.or_, (part.mask(batch) for part in self.parts))

    def judge(self, extents: Mapping[str, Extent]) -> Verdict:
        return max(part.judge(extents) for part in self.parts)


class Never(_Junction):
    """A comparison with NULL, whose negation holds no more than it does."""

    def negated(self) -> Condition:
        return self

    def mask(self, batch: pa.RecordBatch) -> np.ndarray:
        return np.zeros(batch.num_rows, bool)

    def judge(self, extents: Mapping[str, Extent]) -> Verdict:
        return Verdict.NONE


NEVER = Never(())


@dataclass(frozen=True)
class _ColumnTest(Condition):
    column: str
    zone: datetime.tzinfo = field(default=datetime.UTC, kw_only=True)

    @property
    def columns(self) -> list[str]:
        return [self.column]

    def bound(self, name_of: Callable[[str], str], zone: datetime.tzinfo) -> Condition:
        return replace(self, column=name_of(self.column), zone=zone)


@dataclass(frozen=True)
class IsNull(_ColumnTest):
    is_negated: bool = False

    def negated(self) -> Condition:
        return replace(self, is_negated=not self.is_negated)

    def mask(self, batch: pa.RecordBatch) -> np.ndarray:
        return _as_mask(batch.column(self.column).is_null()) != self.is_negated

    def judge(self, extents: Mapping[str, Extent]) -> Verdict:
        extent = extents.get(self.column)
        if extent is None or (extent.may_have_nulls and not extent.is_all_null):
            return Verdict.UNKNOWN
        return Verdict.ALL if extent.is_all_null != self.is_negated else Verdict.NONE


class _ValueTest(_ColumnTest):
    """Of a column against constants."""

    @abc.abstractmethod
    def negated(self) -> _ValueTest: ...

    @abc.abstractmethod
    def _literals(self) -> tuple[Literal, ...]: ...

    @abc.abstractmethod
    def _holds(self, array: pa.Array, values: pa.Array) -> pa.Array: ...

    @abc.abstractmethod
    def _may_hold(self, extent: Extent, values: list) -> bool:
        """For some value within the bounds, or for NaN if there may be one."""

    def values(self, column: pa.DataType) -> list:
        """The constants in the column's type, sorted."""
        known = self.__dict__.setdefault("_values_by_type", {})  # A long IN list is typed once, not for each batch.
        if column not in known:
            known[column] = sorted(typed_literal(each, self.column, column, self.zone) for each in self._literals())  # type: ignore[type-var]
        return known[column]

    def mask(self, batch: pa.RecordBatch) -> np.ndarray:
        array = decoded(batch.column(self.column))
        if pa.types.is_null(array.type):
            return np.zeros(len(array), bool)
        return _as_mask(self._holds(*in_common_type(array, self.values(array.type)))) & _as_mask(array.is_valid())

    def judge(self, extents: Mapping[str, Extent]) -> Verdict:
        extent = extents.get(self.column)
        if extent is not None and extent.is_all_null:
            return Verdict.NONE
        if extent is None or extent.low is None or extent.high is None:
            return Verdict.UNKNOWN
        try:
            values = self.values(extent.type)
            if not self._may_hold(extent, values):
                return Verdict.NONE
            may_fail = extent.may_have_nulls or self.negated()._may_hold(extent, values)
        except (UnsupportedFilterError, TypeError):  # The file's type is not the table's.
            return Verdict.UNKNOWN
        return Verdict.UNKNOWN if may_fail else Verdict.ALL


@dataclass(frozen=True)
class Comparison(_ValueTest):
    operator: str
    literal: Literal

    def negated(self) -> Comparison:
        return replace(self, operator=_OPPOSITES[self.operator])

    def _literals(self) -> tuple[Literal, ...]:
        return (self.literal,)

    def _holds(self, array: pa.Array, values: pa.Array) -> pa.Array:
        return _compared(array, self.operator, values[0])

    def _may_hold(self, extent: Extent, values: list) -> bool:
        if extent.may_have_nan and self.operator in _TRUE_OF_NAN:
            return True
        if self.operator == "=":
            return extent.low <= values[0] <= extent.high
        return any(OPERATIONS[self.operator](bound, values[0]) for bound in (extent.low, extent.high))


@dataclass(frozen=True)
class Among(_ValueTest):
    literals: tuple[Literal, ...]
    is_negated: bool = False

    def negated(self) -> Among:
        return replace(self, is_negated=not self.is_negated)

    def _literals(self) -> tuple[Literal, ...]:
        return self.literals

    def _holds(self, array: pa.Array, values: pa.Array) -> pa.Array:
        found = pc.is_in(array, value_set=values)
        return pc.invert(found) if self.is_negated else found

    def _may_hold(self, extent: Extent, values: list) -> bool:
        has_one_within = bisect.bisect_left(values, extent.low) < bisect.bisect_right(values, extent.high)
        if not self.is_negated:
            return has_one_within
        return extent.may_have_nan or extent.low != extent.high or not has_one_within


@dataclass(frozen=True)
class ColumnComparison(Condition):
    left: str
    operator: str
    right: str

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([self.left, self.right]))

    def negated(self) -> Condition:
        return replace(self, operator=_OPPOSITES[self.operator])

    def bound(self, name_of: Callable[[str], str], zone: datetime.tzinfo) -> Condition:
        return replace(self, left=name_of(self.left), right=name_of(self.right))

    def mask(self, batch: pa.RecordBatch) -> np.ndarray:
        left, right = decoded(batch.column(self.left)), decoded(batch.column(self.right))
        if pa.types.is_floating(left.type) or pa.types.is_floating(right.type):
            left, right = (_as_double(side) for side in (left, right))
        # A date or a time without a zone has no one place among instants.
        if bool(getattr(left.type, "tz", None)) == bool(getattr(right.type, "tz", None)):
            with contextlib.suppress(pa.ArrowNotImplementedError):
                return _as_mask(_compared(left, self.operator, right))
        raise UnsupportedFilterError(
            f"where= compares {self.left!r}, of type {left.type}, with {self.right!r}, of type {right.type}. "
            "Filter a DataFrame, with a cast."
        )

    def judge(self, extents: Mapping[str, Extent]) -> Verdict:
        return Verdict.UNKNOWN


def _as_double(array: pa.Array) -> pa.Array:
    is_number = pa.types.is_floating(array.type) or pa.types.is_integer(array.type) or pa.types.is_decimal(array.type)
    return array.cast(pa.float64(), safe=False) if is_number else array


def _compared(left: pa.Array, symbol: str, right: pa.Array | pa.Scalar) -> pa.Array:
    function = _ARROW_FUNCTIONS[symbol]
    compared = pc.call_function(function, [left, right])
    if not pa.types.is_floating(left.type):
        return compared
    are_nan = [pc.is_nan(left), pc.is_nan(right)]
    return pc.if_else(pc.or_(*are_nan), pc.call_function(function, are_nan), compared)


def _as_mask(truths: pa.Array) -> np.ndarray:
    return truths.fill_null(False).to_numpy(zero_copy_only=False)
