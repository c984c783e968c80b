"""pandas and Spark tables in Arrow's terms, without losing types."""

from __future__ import annotations

import functools
import inspect
import operator
import uuid
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard

import numpy as np
import pandas as pd
import pyarrow as pa

from .as_text import STANDS_FOR, UUID, restored
from .kinds import UNUSABLE
from .marks import declaring

if TYPE_CHECKING:
    from pyspark.sql import DataFrame
    from pyspark.sql.types import DataType, StructField

# Rows as users get them: Spark's where Spark ran the job, and else pandas.
UserFrame: TypeAlias = "DataFrame | pd.DataFrame"


def _has_plain_categories(dtype: pd.CategoricalDtype) -> bool:
    """Others, such as the intervals of ``pd.cut``, go by their text."""
    return dtype.categories.inferred_type not in ("interval", "period", "mixed", "mixed-integer", "time")


def _first_object(series: pd.Series) -> object:
    """The first value that is not missing, if the column holds Python objects."""
    return (
        next((value for value in series.array if pd.isna(value) is not True), None) if series.dtype == object else None
    )


def _to_array(series: pd.Series) -> pa.Array:
    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    if isinstance(series.dtype, pd.CategoricalDtype) and not _has_plain_categories(series.dtype):
        series = series.cat.rename_categories(list(map(str, series.dtype.categories)))
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "fiub":
        return pa.array(series.to_numpy())
    if isinstance(_first_object(series), uuid.UUID):
        in_bytes = series.map(operator.attrgetter("bytes"), na_action="ignore")
        return pa.ExtensionArray.from_storage(pa.uuid(), pa.array(in_bytes, pa.binary(16), from_pandas=True))
    if hasattr(_first_object(series), "toArray"):
        series = series.map(lambda vector: vector.toArray(), na_action="ignore")  # ML vectors
    array = pa.array(series, from_pandas=True)
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def to_table(frame: pd.DataFrame) -> pa.Table:
    """Every column as Arrow. One that has no Arrow type is marked, and fails only if it is used."""
    arrays = []
    fields = []
    for name, series in frame.items():
        metadata = None
        try:
            if isinstance(_first_object(series), uuid.UUID) and not hasattr(pa, "uuid"):
                series = series.map(str, na_action="ignore")
                metadata = {STANDS_FOR: UUID.encode()}
            array = _to_array(series)
            if isinstance(series.dtype, pd.CategoricalDtype):
                metadata = declaring(array.dictionary)
        except (pa.ArrowException, AttributeError, OverflowError, TypeError, ValueError):
            reason = f"Column {str(name)!r} mixes types or has one that is not supported. Give it one plain type."
            array = pa.nulls(len(frame))
            metadata = {UNUSABLE: reason.encode()}
        arrays.append(array)
        fields.append(pa.field(str(name), array.type, metadata=metadata))
    return pa.Table.from_arrays(arrays, schema=pa.schema(fields))


def _converted(table: pa.Table) -> pd.DataFrame:
    """A column that pandas has no type for keeps Arrow's."""
    try:
        return table.to_pandas()
    except (pa.ArrowException, ValueError, OverflowError):
        if table.num_columns == 1:
            return pd.DataFrame({table.column_names[0]: pd.arrays.ArrowExtensionArray(table.column(0))})
        return pd.concat([_converted(table.select([i])) for i in range(table.num_columns)], axis=1)


def to_frame(table: pa.Table) -> pd.DataFrame:
    """Every value stays as it is. Integers and booleans with nulls get pandas' nullable types, never floats."""
    table = table.replace_schema_metadata(None)
    frame = _converted(table)
    for i, array in enumerate(table.columns):
        if array.null_count and (pa.types.is_integer(array.type) or pa.types.is_boolean(array.type)):
            name = "boolean" if pa.types.is_boolean(array.type) else str(array.type)
            dtype = pd.api.types.pandas_dtype(name.replace("uint", "UInt").replace("int", "Int"))
            frame.isetitem(i, dtype.__from_arrow__(array))
        elif array.type.num_fields and any(map(_pandas_would_alter, array.chunks)):
            frame.isetitem(i, pd.Series(array.to_pylist(), dtype=object))
        elif mark := (table.field(i).metadata or {}).get(STANDS_FOR):
            frame.isetitem(i, restored(frame.iloc[:, i], mark.decode()))
    return frame


def _pandas_would_alter(array: pa.Array) -> bool:
    """Whether pandas would make floats of nested numbers that have a null, or integers of nested times."""
    if pa.types.is_struct(array.type):
        return any(map(_pandas_would_alter, array.flatten()))
    if isinstance(array, pa.ListArray | pa.LargeListArray | pa.FixedSizeListArray):
        return _pandas_would_alter(array.values)
    is_number = pa.types.is_integer(array.type) or pa.types.is_floating(array.type)
    return pa.types.is_timestamp(array.type) or pa.types.is_duration(array.type) or (is_number and array.null_count > 0)


def is_spark_frame(data: object) -> TypeGuard[DataFrame]:
    # By shape, because classic and Connect frames share no class before Spark 4.
    return type(data).__module__.startswith("pyspark.sql") and hasattr(type(data), "mapInArrow")


@functools.cache
def _takes_zone(function: Callable[..., Any]) -> bool:
    return "timezone" in inspect.signature(function).parameters


def travels_as_text(data_type: DataType) -> bool:
    """Whether it is an interval with months, which Python cannot take from Spark."""
    return type(data_type).__name__ in ("YearMonthIntervalType", "CalendarIntervalType")


def arrow_field(spark_field: StructField) -> pa.Field:
    """A Spark column's field in Arrow. One that has no Arrow type is marked, and fails only if it is used."""
    from pyspark.sql.pandas.types import to_arrow_type

    data_type = spark_field.dataType
    flaw = spark_field.metadata.get(UNUSABLE.decode())
    marks = {UNUSABLE: flaw.encode()} if flaw else None
    # Newer Spark asks for the zone that older Spark assumes.
    zone: dict[str, Any] = {"timezone": "UTC"} if _takes_zone(to_arrow_type) else {}
    if travels_as_text(data_type):
        reason = f"Column {spark_field.name!r} has type {data_type.simpleString()}, which has no fixed length. Cast it."
        return pa.field(spark_field.name, pa.string(), metadata={UNUSABLE: reason.encode()})
    try:
        return pa.field(spark_field.name, to_arrow_type(data_type, **zone), metadata=marks)
    except Exception:  # The error's class differs between Spark versions.
        reason = f"Column {spark_field.name!r} has type {data_type.simpleString()}, which Arrow lacks. Cast it."
        return pa.field(spark_field.name, pa.null(), metadata={UNUSABLE: reason.encode()})
