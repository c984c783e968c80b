"""Conditions on rows, and what statistics say of them.

No condition is a negation: NOT is pushed down to the tests, so a test on a null is simply false.
As in Spark, NaN equals itself and is above every other number.
"""

from __future__ import annotations

import abc
import datetime
import decimal
import enum
import functools
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...design.columns.categories import decoded
from ...design.columns.kinds import as_doubles
from ...errors import SubdataError

# A constant as it was written. Only a number with an exponent is a float, and only a TIMESTAMP a datetime.
Literal = str | bool | decimal.Decimal | float | datetime.date | datetime.datetime

IN, NOT_IN = "in", "not in"
_OPPOSITES = {"=": "!=", "!=": "=", "<": ">=", ">=": "<", ">": "<=", "<=": ">", IN: NOT_IN, NOT_IN: IN}
_ARROW_FUNCTIONS = {
    "=": "equal", "!=": "not_equal", "<": "less", "<=": "less_equal", ">": "greater", ">=": "greater_equal",
}  # fmt: skip
_ORDERINGS: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge,
}  # fmt: skip
_TRUE_OF_NAN = ("!=", ">", ">=", NOT_IN)


class UnsupportedFilterError(SubdataError):
    """The readers cannot apply this filter themselves, though Spark may."""


class Verdict(enum.IntEnum):
    """Whether none, some or all of the rows of a file or row group meet a condition."""

    NONE = 0
    UNKNOWN = 1
    ALL = 2


class Extents(NamedTuple):
    """What is known of one column in each of several files or row groups. A bound that is not known is null."""

    low: pa.Array
    high: pa.Array
    may_have_nulls: np.ndarray
    is_all_null: np.ndarray
    may_have_nan: np.ndarray  # Which the bounds leave out.

    @classmethod
    def of_constants(cls, values: pa.Array) -> Extents:
        is_null = _as_mask(values.is_null())
        bounds = values
        if pa.types.is_floating(values.type):
            bounds = pc.if_else(pc.is_nan(values), None, values)
        return cls(bounds, bounds, is_null, is_null, _as_mask(bounds.is_null()) & ~is_null)

    @classmethod
    def of_bounds(cls, low: pa.Array, high: pa.Array) -> Extents:
        """Extents of which only the bounds are known."""
        always = np.ones(len(low), bool)
        return cls(low, high, always, ~always, always if pa.types.is_floating(low.type) else ~always)

    @classmethod
    def stack(cls, pieces: list[Extents]) -> Extents:
        lows, highs, *flags = zip(*pieces)
        return cls(pa.concat_arrays(lows), pa.concat_arrays(highs), *map(np.concatenate, flags))


class Condition(abc.ABC):
    """The tests in it can be applied once ``binding`` has given them the table's names and types."""

    @property
    @abc.abstractmethod
    def columns(self) -> list[str]: ...

    @abc.abstractmethod
    def negated(self) -> Condition:
        """The condition that is true where this is false, but not where it is null."""

    @abc.abstractmethod
    def mask(self, batch: pa.RecordBatch) -> np.ndarray:
        """Whether each row meets it."""

    @abc.abstractmethod
    def judge(self, extents: Mapping[str, Extents], count: int) -> np.ndarray:
        """A ``Verdict`` on each of ``count`` files or row groups, from what is known of any of the columns."""


@dataclass(frozen=True)
class Junction(Condition):
    parts: tuple[Condition, ...]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for part in self.parts for name in part.columns))


class All(Junction):
    def negated(self) -> Condition:
        return AnyOf(tuple(part.negated() for part in self.parts))

    def mask(self, batch: pa.RecordBatch) -> np.ndarray:
        return functools.reduce(operator.and_, (part.mask(batch) for part in self.parts))

    def judge(self, extents: Mapping[str, Extents], count: int) -> np.ndarray:
        return functools.reduce(np.minimum, (part.judge(extents, count) for part in self.parts))


class AnyOf(Junction):
    def negated(self) -> Condition:
        return All(tuple(part.negated() for part in self.parts))

    def mask(self, batch: pa.RecordBatch) -> np.ndarray:
        return functools.reduce(operator.or_, (part.mask(batch) for part in self.parts))

    def judge(self, extents: Mapping[str, Extents], count: int) -> np.ndarray:
        return functools.reduce(np.maximum, (part.judge(extents, count) for part in self.parts))


@dataclass(frozen=True)
class Fixed(Condition):
    """A condition that is the same for every row, as is its negation."""

    holds: bool

    @property
    def columns(self) -> list[str]:
        return []

    def negated(self) -> Condition:
        return self

    def mask(self, batch: pa.RecordBatch) -> np.ndarray:
        return np.full(batch.num_rows, self.holds)

    def judge(self, extents: Mapping[str, Extents], count: int) -> np.ndarray:
        return np.full(count, Verdict.ALL if self.holds else Verdict.NONE)


# A comparison with NULL.
NEVER = Fixed(False)
# Stands in for a test that is left to Spark, so that the rest of the filter can still rule rows out.
LEFT_TO_SPARK = Fixed(True)


@dataclass(frozen=True)
class IsNull(Condition):
    column: str
    is_negated: bool = False

    @property
    def columns(self) -> list[str]:
        return [self.column]

    def negated(self) -> Condition:
        return replace(self, is_negated=not self.is_negated)

    def mask(self, batch: pa.RecordBatch) -> np.ndarray:
        return _as_mask(batch.column(self.column).is_null()) != self.is_negated

    def judge(self, extents: Mapping[str, Extents], count: int) -> np.ndarray:
        if self.column not in extents:
            return np.full(count, Verdict.UNKNOWN)
        may_be_null, may_be_set = extents[self.column].may_have_nulls, ~extents[self.column].is_all_null
        return _verdicts(may_be_set, may_be_null) if self.is_negated else _verdicts(may_be_null, may_be_set)


@dataclass(frozen=True)
class ValueTest(Condition):
    """A column against one constant, or against several with IN or NOT IN."""

    column: str
    operator: str
    literals: tuple[Literal, ...]
    # Once bound: the literals in the type in which Spark would compare them with the column, sorted.
    values: Any = None

    @property
    def columns(self) -> list[str]:
        return [self.column]

    def negated(self) -> ValueTest:
        return replace(self, operator=_OPPOSITES[self.operator])

    def mask(self, batch: pa.RecordBatch) -> np.ndarray:
        array = _in_type(batch.column(self.column), self.values.type)
        if self.operator in (IN, NOT_IN):
            is_among = _as_mask(pc.is_in(array, value_set=self.values))
            return (is_among == (self.operator == IN)) & _as_mask(array.is_valid())
        return _as_mask(_compared(array, self.operator, self.values[0]))

    def judge(self, extents: Mapping[str, Extents], count: int) -> np.ndarray:
        if self.column not in extents:
            return np.full(count, Verdict.UNKNOWN)
        known = extents[self.column]
        low, high = (_in_type(bound, self.values.type) for bound in (known.low, known.high))
        has_no_bounds = _as_mask(low.is_null()) | _as_mask(high.is_null())
        lows, highs = (_in_numpy(bound.fill_null(self.values[0])) for bound in (low, high))
        may_hold = self._may_hold(lows, highs, known.may_have_nan) | has_no_bounds
        may_fail = self.negated()._may_hold(lows, highs, known.may_have_nan) | has_no_bounds
        return _verdicts(may_hold & ~known.is_all_null, may_fail | known.may_have_nulls)

    def _may_hold(self, low: np.ndarray, high: np.ndarray, may_have_nan: np.ndarray) -> np.ndarray:
        """Whether the test may hold for some value within the bounds, or for NaN."""
        values = _in_numpy(self.values)
        if ordering := _ORDERINGS.get(self.operator):
            within = ordering(low, values[:1]) | ordering(high, values[:1])
        else:
            has_one = np.searchsorted(values, low, "left") < np.searchsorted(values, high, "right")
            within = has_one if self.operator in ("=", IN) else ~has_one | (low != high)
        return within | may_have_nan if self.operator in _TRUE_OF_NAN else within


@dataclass(frozen=True)
class ColumnComparison(Condition):
    left: str
    operator: str
    right: str
    # Once bound: the type in which Spark would compare them.
    common_type: pa.DataType | None = None

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([self.left, self.right]))

    def negated(self) -> Condition:
        return replace(self, operator=_OPPOSITES[self.operator])

    def mask(self, batch: pa.RecordBatch) -> np.ndarray:
        left, right = (_in_type(batch.column(name), self.common_type) for name in (self.left, self.right))
        return _as_mask(_compared(left, self.operator, right))

    def judge(self, extents: Mapping[str, Extents], count: int) -> np.ndarray:
        return np.full(count, Verdict.UNKNOWN)


def _verdicts(may_hold: np.ndarray, may_fail: np.ndarray) -> np.ndarray:
    return np.where(may_hold, np.where(may_fail, Verdict.UNKNOWN, Verdict.ALL), Verdict.NONE)


def _in_type(array: pa.Array, common_type: pa.DataType) -> pa.Array:
    """No such cast changes the order of values, so bounds stay bounds."""
    if pa.types.is_floating(common_type):
        return pc.add(as_doubles(decoded(array)), 0.0)  # Adding zero turns -0.0 into 0.0.
    return decoded(array).cast(common_type)


def _in_numpy(array: pa.Array) -> np.ndarray:
    """Times go by their ticks, since Python compares those of a repeated hour wrongly."""
    return (array.cast(pa.int64()) if pa.types.is_timestamp(array.type) else array).to_numpy(zero_copy_only=False)


def _compared(left: pa.Array, symbol: str, right: pa.Array | pa.Scalar) -> pa.Array:
    function = _ARROW_FUNCTIONS[symbol]
    compared = pc.call_function(function, [left, right])
    if not pa.types.is_floating(left.type):
        return compared
    are_nan = [pc.is_nan(left), pc.is_nan(right)]
    return pc.if_else(pc.or_(*are_nan), pc.call_function(function, are_nan), compared)


def _as_mask(truths: pa.Array) -> np.ndarray:
    return truths.fill_null(False).to_numpy(zero_copy_only=False)
