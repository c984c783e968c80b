"""Spark's types in JSON, as Parquet footers and Delta logs hold them, to and from Arrow's. This needs no PySpark."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import pyarrow as pa

_PLAIN_TYPES = {
    "boolean": pa.bool_(), "byte": pa.int8(), "short": pa.int16(), "integer": pa.int32(), "long": pa.int64(),
    "float": pa.float32(), "double": pa.float64(), "string": pa.string(), "binary": pa.binary(), "date": pa.date32(),
    "timestamp": pa.timestamp("us", "UTC"), "timestamp_ntz": pa.timestamp("us"), "void": pa.null(),
}  # fmt: skip
# What Spark makes of these when it reads them from Parquet.
_READ_AS = {
    pa.uint8(): "short", pa.uint16(): "integer", pa.uint32(): "long", pa.uint64(): "decimal(20,0)",
    pa.large_string(): "string", pa.large_binary(): "binary", pa.null(): "integer",
}  # fmt: skip
_VARIANT = pa.struct([("value", pa.binary()), ("metadata", pa.binary())])
_DECIMAL = re.compile(r"decimal\((\d+), ?(\d+)\)")
DAY_TIME_INTERVALS = ("interval day", "interval hour", "interval minute", "interval second")


class UnknownTypeError(Exception):
    """The type has no counterpart here."""


def arrow_type_of(spark_type: Any, field_of: Callable[[dict[str, Any]], pa.Field]) -> pa.DataType:
    """``field_of`` makes the field for each of a struct's own, so that it can note how files know it."""
    match spark_type:
        case {"type": "struct", "fields": fields}:
            return pa.struct(list(map(field_of, fields)))
        case {"type": "array", "elementType": element}:
            return pa.list_(pa.field("element", arrow_type_of(element, field_of)))
        case {"type": "map", "keyType": key, "valueType": value}:
            return pa.map_(arrow_type_of(key, field_of), arrow_type_of(value, field_of))
        case {"type": "udt", "sqlType": stored}:
            return arrow_type_of(stored, field_of)
        case "variant":
            return _VARIANT
        case str() if spark_type in _PLAIN_TYPES:
            return _PLAIN_TYPES[spark_type]
        case str() if digits := _DECIMAL.fullmatch(spark_type):
            return pa.decimal128(int(digits[1]), int(digits[2]))
        case str() if spark_type.startswith(("char(", "varchar(")):
            return pa.string()
        case str() if spark_type.startswith("interval "):
            return pa.duration("us") if spark_type.startswith(DAY_TIME_INTERVALS) else pa.int32()
    raise UnknownTypeError(spark_type)


def spark_field_of(field: pa.Field) -> dict[str, Any]:
    """The field as Spark reads it from Parquet."""
    return {"name": field.name, "type": _spark_type_of(field.type), "nullable": True, "metadata": {}}


def _spark_type_of(arrow_type: pa.DataType) -> Any:
    types = pa.types
    if types.is_dictionary(arrow_type):
        return _spark_type_of(arrow_type.value_type)
    if types.is_struct(arrow_type):
        return {"type": "struct", "fields": list(map(spark_field_of, arrow_type))}
    if types.is_map(arrow_type):
        key, value = _spark_type_of(arrow_type.key_type), _spark_type_of(arrow_type.item_type)
        return {"type": "map", "keyType": key, "valueType": value, "valueContainsNull": True}
    if isinstance(arrow_type, pa.ListType | pa.LargeListType | pa.FixedSizeListType):
        return {"type": "array", "elementType": _spark_type_of(arrow_type.value_type), "containsNull": True}
    if types.is_decimal128(arrow_type):
        return f"decimal({arrow_type.precision},{arrow_type.scale})"
    if types.is_timestamp(arrow_type) and arrow_type.unit != "ns":
        return "timestamp" if arrow_type.tz else "timestamp_ntz"
    names = {known: name for name, known in _PLAIN_TYPES.items()} | _READ_AS
    if arrow_type not in list(names):
        raise UnknownTypeError(arrow_type)
    return names[arrow_type]
