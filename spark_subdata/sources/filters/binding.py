"""A filter and a table's columns. What the readers cannot apply exactly as Spark would is left to Spark."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import pyarrow as pa

from ...design.columns.kinds import UNUSABLE
from ...design.columns.marks import char_length, collation_of
from ...engine.runners.session import is_ansi, is_case_sensitive, is_set_to
from ...errors import SubdataError, listing, unknown_name
from ..clock import SessionClock
from ..collation import require_collation
from ..dataframe import explained_read
from .coercion import Coercion
from .conditions import (
    IN,
    LEFT_TO_SPARK,
    NEVER,
    NOT_IN,
    ColumnComparison,
    Condition,
    IsNull,
    Junction,
    Literal,
    UnsupportedFilterError,
    ValueTest,
)
from .syntax import FieldPath, Filter

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

# With any of these, Spark may read a filter's text otherwise.
_UNUSUAL_SETTINGS = {
    "spark.sql.ansi.doubleQuotedIdentifiers": "true",
    "spark.sql.ansi.enforceReservedKeywords": "true",
    "spark.sql.legacy.charVarcharAsString": "true",
    "spark.sql.legacy.exponentLiteralAsDecimal.enabled": "true",
    "spark.sql.legacy.typeCoercion.datetimeToString.enabled": "true",
    "spark.sql.parser.escapedStringLiterals": "true",
    "spark.sql.parser.quotedRegexColumnNames": "true",
    "spark.sql.timestampType": "timestamp_ntz",
}
# Spark puts a setting or an environment variable in place of ${name}, even within quotes.
_SUBSTITUTION = "${"


class Bound(NamedTuple):
    """What the readers apply. If the filter is also ``left_to_spark``, this passes more rows than the filter does."""

    condition: Condition
    left_to_spark: Filter | None


class Binder:
    """Gives one filter the names and types of a table, by the rules of one session."""

    def __init__(self, where: Filter, clock: SessionClock) -> None:
        spark = clock.spark
        self.where = where
        self._spark = spark
        self._is_case_sensitive = is_case_sensitive(spark)
        self._coercion = Coercion(clock, is_ansi(spark))
        self._is_plain = spark is None or _reads_it_as_we_do(spark, where)

    def bind(self, schema: pa.Schema) -> Bound:
        """Bind the filter to the whole table. Without a session, what would be left to Spark is refused."""
        self._require_columns(schema)
        refusals: list[SubdataError] = []
        condition = self._bound(self.where.condition, schema, refusals)
        if refusals and self._spark is None:
            raise UnsupportedFilterError(f"{refusals[0]} With a SparkSession, Spark would apply this filter.")
        for name in self.where.condition.columns if refusals or not self._is_plain else ():
            require_collation(self._spark, schema, name)
        return Bound(condition, None if self._is_plain and not refusals else self.where)

    def bind_loosely(self, schema: pa.Schema) -> Condition:
        """Bind the filter to some of the table's columns. No row that the result rules out meets the filter."""
        return self._bound(self.where.condition, schema, [])

    def _require_columns(self, schema: pa.Schema) -> None:
        names = [name for name in self.where.condition.columns if not isinstance(name, FieldPath)]
        for name in names if self._is_plain else ():
            flaw = (self._column(name, schema).metadata or {}).get(UNUSABLE)
            if flaw:
                raise SubdataError(flaw.decode())

    def _column(self, name: str, schema: pa.Schema) -> pa.Field:
        found = [each for each in schema if each.name == name]
        if not self._is_case_sensitive:
            found = [each for each in schema if each.name.lower() == name.lower()]
        if len(found) > 1:
            raise UnsupportedFilterError(
                f"In where=, {name!r} could mean {listing([each.name for each in found])}. "
                "Set spark.sql.caseSensitive to true, or rename one."
            )
        if not found:
            raise UnsupportedFilterError(f"In where=: {unknown_name('column', name, schema.names)}")
        return found[0]

    def _bound(self, condition: Condition, schema: pa.Schema, refusals: list[SubdataError]) -> Condition:
        if not self._is_plain:
            return LEFT_TO_SPARK
        if isinstance(condition, Junction):
            return replace(condition, parts=tuple(self._bound(part, schema, refusals) for part in condition.parts))
        try:
            return self._bound_test(condition, schema)
        except UnsupportedFilterError as refusal:
            refusals.append(refusal)
            return LEFT_TO_SPARK

    def _bound_test(self, test: Condition, schema: pa.Schema) -> Condition:
        for name in test.columns:
            if isinstance(name, FieldPath):
                raise UnsupportedFilterError(f"where= names {name!r}, a field within a column.")
        columns = [self._column(name, schema) for name in test.columns]
        if isinstance(test, IsNull):
            return replace(test, column=columns[0].name)
        if any(pa.types.is_null(column.type) for column in columns):
            return NEVER
        for column in columns:
            if collation := collation_of(schema, column.name):
                raise UnsupportedFilterError(f"where= compares {column.name!r}, which has the collation {collation}.")
        if isinstance(test, ValueTest):
            literals = [_padded(each, columns[0].name, schema) for each in test.literals]
            values = self._coercion.constants(literals, columns[0], is_list=test.operator in (IN, NOT_IN))
            return replace(test, column=columns[0].name, values=values)
        if isinstance(test, ColumnComparison):
            left, right = columns[0], columns[-1]
            if char_length(schema, left.name) != char_length(schema, right.name):
                raise UnsupportedFilterError(f"where= compares {left.name!r} and {right.name!r}, padded differently.")
            return replace(test, left=left.name, right=right.name, common_type=self._coercion.common_type(left, right))
        return test


def _reads_it_as_we_do(spark: SparkSession, where: Filter) -> bool:
    # Older Spark takes a doubled quote for the end of one string and the start of another.
    is_unusual = where.has_doubled_quote or _SUBSTITUTION in where.text
    return not (is_unusual or any(is_set_to(spark, name, value) for name, value in _UNUSUAL_SETTINGS.items()))


def _padded(literal: Literal, name: str, schema: pa.Schema) -> Literal:
    """Text as long as the values of a CHAR column."""
    length = char_length(schema, name)
    if length is None or not isinstance(literal, str):
        return literal
    if len(literal) > length:
        raise UnsupportedFilterError(f"where= compares {name!r}, of {length} characters, with the longer {literal!r}.")
    return literal.ljust(length)


def filter_frame(frame: DataFrame, where: Filter | None) -> DataFrame:
    """Spark's own filtering. The text has been parsed, so it holds nothing but columns, constants and tests."""
    if where is None:
        return frame
    if _SUBSTITUTION in where.text:
        raise SubdataError(
            f"where= holds {_SUBSTITUTION!r}, for which Spark would put in a variable. Filter a DataFrame by a Column."
        )
    with explained_read(where.text):
        filtered = frame.where(where.text)
        filtered.inputFiles()  # Spark checks names and constants only when it plans.
    return filtered
