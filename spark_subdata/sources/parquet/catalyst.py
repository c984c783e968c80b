"""The constants and filters of Spark's optimised plan, in the readers' terms. Any others are refused."""

from __future__ import annotations

import datetime
import decimal
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from ...design.columns.zones import EPOCH, MICROSECOND
from ..clock import SessionClock
from ..filters.coercion import Coercion
from ..filters.conditions import IN, All, AnyOf, ColumnComparison, Condition, IsNull, Literal, ValueTest
from ..filters.syntax import MIRRORED

SQL = "org.apache.spark.sql."
_EXPRESSIONS = SQL + "catalyst.expressions."
_COMPARISONS = {
    "EqualTo": "=",
    "LessThan": "<",
    "LessThanOrEqual": "<=",
    "GreaterThan": ">",
    "GreaterThanOrEqual": ">=",
}
# Each type with those that hold all its values exactly.
_WIDER_TYPES = {
    "tinyint": ("smallint", "int", "bigint", "double"),
    "smallint": ("int", "bigint", "double"),
    "int": ("bigint", "double"),
    "float": ("double",),
}
_FROM_INTERNAL: dict[str, Callable[[Any], Literal]] = {
    **dict.fromkeys(["tinyint", "smallint", "int", "bigint"], decimal.Decimal),
    "boolean": bool,
    "double": float,
    "float": lambda value: float(np.float32(value)),  # It arrives as its shortest text.
    "decimal": lambda value: decimal.Decimal(value.toJavaBigDecimal()),
    "string": lambda value: bytes(value.getBytes()).decode(),
    "date": lambda days: EPOCH.date() + datetime.timedelta(days),
    "timestamp": lambda micros: (EPOCH + micros * MICROSECOND).replace(tzinfo=datetime.UTC),
    "timestamp_ntz": lambda micros: EPOCH + micros * MICROSECOND,
}


class NotPlainError(Exception):
    """Spark must read this DataFrame itself. The message says why."""


def require(holds: object, doubt: str) -> None:
    if not holds:
        raise NotPlainError(doubt)


def class_of(java_object: Any) -> str:
    return java_object.getClass().getName()


def kind_of(expression: Any) -> str:
    return class_of(expression).removeprefix(_EXPRESSIONS)


def items(sequence: Any) -> list[Any]:
    return [sequence.apply(i) for i in range(sequence.size())]


def constant(value: Any, data_type: Any) -> Literal:
    """A value as Spark holds it inside a plan."""
    name = data_type.simpleString().partition("(")[0]
    require(name in _FROM_INTERNAL and value is not None, f"it has a constant that is null or of type {name}")
    return _FROM_INTERNAL[name](value)


class FilterReader:
    """Makes a bound condition of a filter. ``column`` gives the table's field for one of the plan's attributes."""

    def __init__(self, column: Callable[[Any], pa.Field], clock: SessionClock) -> None:
        self._field_of = column
        # The plan spells out every cast, so no session's rules for implicit ones apply.
        self._coercion = Coercion(clock, is_ansi=True)

    def condition(self, test: Any) -> Condition:
        kind = kind_of(test)
        if kind in ("And", "Or"):
            return (All if kind == "And" else AnyOf)((self.condition(test.left()), self.condition(test.right())))
        if kind == "Not":
            return self.condition(test.child()).negated()
        if kind in ("IsNull", "IsNotNull"):
            return IsNull(self._column(test.child()).name, is_negated=kind == "IsNotNull")
        if kind == "AttributeReference":
            return self._value_test(test, "=", [True])
        if kind in _COMPARISONS:
            return self._comparison(test.left(), _COMPARISONS[kind], test.right())
        if kind == "In":
            return self._value_test(test.value(), IN, list(map(_literal, items(test.list()))))
        if kind == "InSet":
            values = [constant(each, test.child().dataType()) for each in items(test.hset().toList())]
            require(not isinstance(values[0], float), "its filter has a long list of floats")  # -0.0 is then no 0.0.
            return self._value_test(test.child(), IN, values)
        raise NotPlainError(f"its filter uses {test.prettyName()}")

    def whole_filter(self, test: Any) -> Condition:
        """Like ``condition``, but it also takes the test of ``dropna``, which must not be negated."""
        kind = kind_of(test)
        if kind == "And":
            return All((self.whole_filter(test.left()), self.whole_filter(test.right())))
        if kind == "AtLeastNNonNulls" and test.n() == test.children().size() > 0:
            return All(tuple(_has_value(self._column(each)) for each in items(test.children())))
        return self.condition(test)

    def _comparison(self, left: Any, operator: str, right: Any) -> Condition:
        if kind_of(left) == "Literal":
            left, operator, right = right, MIRRORED.get(operator, operator), left
        if kind_of(right) == "Literal":
            return self._value_test(left, operator, [_literal(right)])
        first, second = self._compared_column(left), self._compared_column(right)
        return ColumnComparison(first.name, operator, second.name, self._coercion.common_type(first, second))

    def _value_test(self, operand: Any, operator: str, literals: list[Literal]) -> Condition:
        column = self._compared_column(operand)
        values = self._coercion.constants(literals, column, is_list=operator == IN)
        return ValueTest(column.name, operator, tuple(literals), values)

    def _compared_column(self, operand: Any) -> pa.Field:
        require(" collate " not in operand.dataType().simpleString(), "its filter follows a collation")
        return self._column(operand)

    def _column(self, operand: Any) -> pa.Field:
        if kind_of(operand) == "Cast":
            wider, own = (each.dataType().simpleString() for each in (operand, operand.child()))
            require(wider in _WIDER_TYPES.get(own, ()), f"its filter casts {own} to {wider}")
            operand = operand.child()
        require(kind_of(operand) == "AttributeReference", f"its filter uses {operand.prettyName()}")
        return self._field_of(operand)


def _literal(expression: Any) -> Literal:
    require(kind_of(expression) == "Literal", "its filter has a list of more than constants")
    return constant(expression.value(), expression.dataType())


def _has_value(column: pa.Field) -> Condition:
    if pa.types.is_floating(column.type):
        return ValueTest(column.name, "<=", (np.inf,), pa.array([np.inf]))  # Only NaN is above that.
    return IsNull(column.name, is_negated=True)
