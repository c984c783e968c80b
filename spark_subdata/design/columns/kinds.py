"""What kind each Arrow column is, and numeric columns as arrays."""

import enum

import numpy as np
import pyarrow as pa

from ...errors import SubdataError, listing, unknown_name

# Field metadata by which a reader says that a column must not be used, and why.
UNUSABLE = b"spark_subdata.unusable"
# The same, for a column that must not even be copied.
UNCOPYABLE = b"spark_subdata.uncopyable"

_FLOAT64 = pa.float64().id
_VECTOR_FIELDS = ["type", "size", "indices", "values"]
TICKS_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_NANOS_PER_MICRO = 1_000
# A double holds every whole number up to this, and every power of ten up to that.
MAX_EXACT_INTEGER = 2**53
_MAX_EXACT_POWER = 22


class Kind(enum.Enum):
    NUMBER = "numeric"
    CATEGORY = "categorical"
    VECTOR = "a vector"


def is_text(arrow_type: pa.DataType) -> bool:
    return str(arrow_type) in ("string", "large_string", "string_view")


def is_binary(arrow_type: pa.DataType) -> bool:
    return str(arrow_type).partition("[")[0] in ("binary", "large_binary", "binary_view", "fixed_size_binary")


def _is_list(arrow_type: pa.DataType) -> bool:
    return isinstance(arrow_type, pa.ListType | pa.LargeListType | pa.FixedSizeListType)


def _is_number(arrow_type: pa.DataType) -> bool:
    types = pa.types
    tests = (
        types.is_floating, types.is_integer, types.is_boolean, types.is_decimal,
        types.is_date, types.is_timestamp, types.is_duration, types.is_null,
    )  # fmt: skip
    return any(test(arrow_type) for test in tests)


def is_ml_vector(arrow_type: pa.DataType) -> bool:
    return pa.types.is_struct(arrow_type) and [child.name for child in arrow_type] == _VECTOR_FIELDS


def value_type(arrow_type: pa.DataType) -> pa.DataType:
    """A dictionary's, or any other type as it is."""
    return arrow_type.value_type if pa.types.is_dictionary(arrow_type) else arrow_type


def matching_names(schema: pa.Schema, name: str) -> list[str]:
    """The name itself if a column has it, and else those that differ from it only in case."""
    if schema.get_all_field_indices(name):
        return [name]
    return [each for each in schema.names if each.casefold() == name.casefold()]


def own_name(schema: pa.Schema, name: str) -> str:
    """The table's own spelling of the column that the user names."""
    found = matching_names(schema, name) if isinstance(name, str) else []
    if len(set(found)) > 1:
        raise SubdataError(f"{name!r} could mean {listing(found)}. Write it in the column's own case.")
    return find_field(schema, found[0] if found else name).name


def find_field(schema: pa.Schema, name: object) -> pa.Field:
    """The one column of this name."""
    indices = schema.get_all_field_indices(name) if isinstance(name, str) else []
    if not indices:
        raise unknown_name("column", name, schema.names)
    if len(indices) > 1:
        raise SubdataError(f"{len(indices)} columns are named {name!r}. Rename or drop all but one.")
    return schema.field(indices[0])


def kind_of(schema: pa.Schema, name: str) -> Kind:
    """How a model uses the column. One that it cannot use is refused."""
    field = find_field(schema, name)
    if field.metadata and UNUSABLE in field.metadata:
        raise SubdataError(field.metadata[UNUSABLE].decode())
    arrow_type = field.type
    if _is_number(arrow_type):
        return Kind.NUMBER
    # Impala and old Hive store strings as plain bytes.
    held = value_type(arrow_type)
    if is_text(held) or is_binary(held) or _is_number(held):
        return Kind.CATEGORY
    if _is_list(arrow_type) and _is_number(arrow_type.value_type):
        return Kind.VECTOR
    if is_ml_vector(arrow_type):
        return Kind.VECTOR
    if pa.types.is_struct(arrow_type) and arrow_type.num_fields:
        raise SubdataError(
            f"Column {name!r} is a struct. Name a field, as in {name}.{arrow_type[0].name}, or leave it out."
        )
    raise SubdataError(
        f"Column {name!r} has type {arrow_type}, which is not a number, string or vector. Convert it or leave it out."
    )


def numbers(array: pa.Array) -> np.ndarray:
    """Float64 with NaN for null. Dates count days, and timestamps seconds, from 1970."""
    arrow_type = array.type
    if arrow_type.id == _FLOAT64:
        return array.to_numpy(zero_copy_only=False)
    if pa.types.is_integer(arrow_type) and not array.null_count:
        return array.to_numpy().astype(np.float64)
    if pa.types.is_date(arrow_type):
        return numbers(array.cast(pa.date32()).cast(pa.int32()))
    if pa.types.is_timestamp(arrow_type) or pa.types.is_duration(arrow_type):
        return _seconds(array.cast(pa.int64()), arrow_type.unit)
    if pa.types.is_decimal(arrow_type):
        return _nearest_doubles(array)
    if pa.types.is_float16(arrow_type):
        return array.to_numpy(zero_copy_only=False).astype(np.float64)
    return numbers(array.cast(pa.float64(), safe=False))


def _seconds(ticks: pa.Array, unit: str) -> np.ndarray:
    """One time gives one double, in whichever unit it is held."""
    if unit != "ns":
        return numbers(ticks) / TICKS_PER_SECOND[unit]
    micros, nanos = np.divmod(ticks.fill_null(0).to_numpy(), _NANOS_PER_MICRO)
    return _with_nan_for_null(micros / TICKS_PER_SECOND["us"] + nanos / TICKS_PER_SECOND["ns"], ticks)


def _nearest_doubles(decimals: pa.Array) -> np.ndarray:
    """Arrow's own cast may miss by one unit in the last place, so that 0.35 comes out above 0.35."""
    arrow_type = decimals.type
    if len(decimals) and arrow_type.bit_width == 128 and 0 <= arrow_type.scale <= _MAX_EXACT_POWER:
        words = np.frombuffer(decimals.buffers()[1], np.int64, 2 * len(decimals), 16 * decimals.offset)
        low, high = words[::2], words[1::2]
        if ((high == low >> 63) & (low < MAX_EXACT_INTEGER) & (low > -MAX_EXACT_INTEGER)).all():
            # Both are exact doubles, so their quotient is rounded only once.
            return _with_nan_for_null(low / float(10**arrow_type.scale), decimals)
    return numbers(decimals.cast(pa.string()).cast(pa.float64()))


def _with_nan_for_null(values: np.ndarray, array: pa.Array) -> np.ndarray:
    if array.null_count:
        values[array.is_null().to_numpy(zero_copy_only=False)] = np.nan
    return values


def as_doubles(array: pa.Array) -> pa.Array:
    """Cast numbers to the doubles that Spark would give. Null stays apart from NaN."""
    if array.type.id == _FLOAT64:
        return array
    return pa.array(numbers(array), mask=array.is_null().to_numpy(zero_copy_only=False))
