"""A filter as a Spark column, for a table that only Spark can read."""

from __future__ import annotations

import datetime
import functools
import operator
from typing import TYPE_CHECKING

import pyarrow as pa

from ...design.sql import identifier
from ...design.tables import arrow_field
from ...engine.runners.session import session_zone
from .binding import checked_filter
from .conditions import OPERATIONS, All, Among, AnyOf, ColumnComparison, Comparison, Condition, IsNull

if TYPE_CHECKING:
    from pyspark.sql import Column, DataFrame


def filter_frame(frame: DataFrame, condition: Condition | None) -> DataFrame:
    if condition is None:
        return frame
    schema = pa.schema([arrow_field(each) for each in frame.schema.fields])
    return frame.where(_as_column(checked_filter(condition, schema, session_zone(frame.sparkSession)), schema))


def _as_column(condition: Condition, schema: pa.Schema) -> Column:
    from pyspark.sql import functions

    columns = [functions.col(identifier(name)) for name in condition.columns]
    match condition:
        case All(parts) | AnyOf(parts):
            join = operator.and_ if isinstance(condition, All) else operator.or_
            return functools.reduce(join, (_as_column(part, schema) for part in parts))
        case IsNull():
            return columns[0].isNotNull() if condition.is_negated else columns[0].isNull()
        case ColumnComparison():
            return OPERATIONS[condition.operator](columns[0], columns[-1])
        case Comparison() | Among() if not pa.types.is_null(arrow_type := schema.field(condition.column).type):
            values = [_literal(value) for value in condition.values(arrow_type)]
            if isinstance(condition, Comparison):
                return OPERATIONS[condition.operator](columns[0], values[0])
            return ~columns[0].isin(values) if condition.is_negated else columns[0].isin(values)
    return functions.lit(False)


def _literal(value: object) -> Column:
    from pyspark.sql import functions

    if isinstance(value, datetime.datetime):  # PySpark would read it in Python's own zone.
        return functions.lit(value.isoformat()).cast("timestamp" if value.tzinfo else "timestamp_ntz")
    return functions.lit(value)
