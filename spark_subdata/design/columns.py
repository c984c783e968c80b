"""Arrow columns as numbers, categories and row identities."""

import enum
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..errors import SubdataError, unknown_name
from ..kernels.hashing import Stream, hash_bytes, row_hash

# Field metadata by which a reader says that a column must not be used, and why.
UNUSABLE = b"spark_subdata.unusable"

_FLOAT64 = pa.float64().id
_VECTOR_FIELDS = ["type", "size", "indices", "values"]
_TICKS_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}


class Kind(enum.Enum):
    NUMBER = "numeric"
    CATEGORY = "categorical"
    VECTOR = "a vector"


def is_text(arrow_type: pa.DataType) -> bool:
    return str(arrow_type) in ("string", "large_string", "string_view")


def _is_list(arrow_type: pa.DataType) -> bool:
    return isinstance(arrow_type, pa.ListType | pa.LargeListType | pa.FixedSizeListType)


def _is_number(arrow_type: pa.DataType) -> bool:
    types = pa.types
    tests = (
        types.is_floating, types.is_integer, types.is_boolean, types.is_decimal,
        types.is_date, types.is_timestamp, types.is_duration, types.is_null,
    )  # fmt: skip
    return any(test(arrow_type) for test in tests)


def find_field(schema: pa.Schema, name: object) -> pa.Field:
    indices = schema.get_all_field_indices(name) if isinstance(name, str) else []
    if not indices:
        raise unknown_name("column", name, schema.names)
    if len(indices) > 1:
        raise SubdataError(f"{len(indices)} columns are named {name!r}. Rename or drop all but one.")
    return schema.field(indices[0])


def kind_of(schema: pa.Schema, name: str) -> Kind:
    field = find_field(schema, name)
    if field.metadata and UNUSABLE in field.metadata:
        raise SubdataError(field.metadata[UNUSABLE].decode())
    arrow_type = field.type
    if _is_number(arrow_type):
        return Kind.NUMBER
    if is_text(arrow_type) or pa.types.is_dictionary(arrow_type):
        return Kind.CATEGORY
    if _is_list(arrow_type) and _is_number(arrow_type.value_type):
        return Kind.VECTOR
    if pa.types.is_struct(arrow_type) and [child.name for child in arrow_type] == _VECTOR_FIELDS:
        return Kind.VECTOR
    raise SubdataError(
        f"Column {name!r} has type {arrow_type}, which is not a number, string or vector. Convert it or leave it out."
    )


def numbers(array: pa.Array) -> np.ndarray:
    """Float64 with NaN for null. Dates count days, and timestamps seconds, from 1970."""
    arrow_type = array.type
    if arrow_type.id == _FLOAT64:
        return array.to_numpy(zero_copy_only=False)
    if pa.types.is_date(arrow_type):
        return numbers(array.cast(pa.date32()).cast(pa.int32()))
    if pa.types.is_timestamp(arrow_type) or pa.types.is_duration(arrow_type):
        return numbers(array.cast(pa.int64())) / _TICKS_PER_SECOND[arrow_type.unit]
    if pa.types.is_float16(arrow_type):
        return array.to_numpy(zero_copy_only=False).astype(np.float64)
    return numbers(array.cast(pa.float64(), safe=False))


def vector_lengths(array: pa.Array) -> np.ndarray:
    """Each row's length, and -1 for null."""
    if pa.types.is_struct(array.type):
        _, size, _, values = array.flatten()
        lengths = pc.coalesce(size.cast(pa.int64()), pc.list_value_length(values).cast(pa.int64()))
    else:
        lengths = pc.list_value_length(array).cast(pa.int64())
    return lengths.fill_null(-1).to_numpy()


def vectors(array: pa.Array, name: str, width: int) -> np.ndarray:
    """An array or ML vector column as an (n, width) matrix, with NaN in null rows."""
    lengths = vector_lengths(array)
    present = lengths >= 0
    if (lengths[present] != width).any():
        found = lengths[present & (lengths != width)][0]
        raise SubdataError(
            f"Column {name!r} holds vectors of length {width} and {found}. Give every row the same length."
        )
    if not present.all():
        matrix = np.full((len(array), width), np.nan)
        matrix[present] = vectors(array.filter(pa.array(present)), name, width)
        return matrix
    if not pa.types.is_struct(array.type):
        return numbers(array.flatten()).reshape(len(array), width)
    layout, _, indices, values = array.flatten()
    sparse = layout.to_numpy() == 0
    if not sparse.any():
        return vectors(values, name, width)
    matrix = np.zeros((len(array), width))
    matrix[~sparse] = vectors(values.filter(pa.array(~sparse)), name, width)
    indices, values = indices.filter(pa.array(sparse)), values.filter(pa.array(sparse))
    rows = np.repeat(np.flatnonzero(sparse), pc.list_value_length(values).to_numpy())
    matrix[rows, indices.flatten().to_numpy()] = numbers(values.flatten())
    return matrix


def _decoded(array: pa.Array) -> pa.Array:
    return array.dictionary_decode() if pa.types.is_dictionary(array.type) else array


def categories(array: pa.Array) -> pa.Array:
    """The column as strings, int64 or float64: the three types in which levels are compared."""
    array = _decoded(array)
    if is_text(array.type):
        return array.cast(pa.large_string())
    if pa.types.is_integer(array.type) or pa.types.is_boolean(array.type):
        return array.cast(pa.int64(), safe=False)
    return pa.array(numbers(array) + 0.0, from_pandas=True)  # Adding zero turns -0.0 into 0.0.


def is_present(array: pa.Array) -> np.ndarray:
    return ~_decoded(array).is_null(nan_is_null=True).to_numpy(zero_copy_only=False)


def level_counts(array: pa.Array) -> dict[tuple[Any, str], int]:
    """Rows per (level, label) of a column without nulls."""
    values, counts = pc.value_counts(array).flatten()
    found: dict[tuple[Any, str], int] = {}
    for level, value, count in zip(categories(values).to_pylist(), values.to_pylist(), counts.to_pylist()):
        key = level, str(value + 0.0 if isinstance(value, float) else value)
        found[key] = found.get(key, 0) + count
    return found


def level_codes(array: pa.Array, name: str, levels: tuple[Any, ...]) -> np.ndarray:
    """Each row's index in ``levels``, and -1 for null or any other value."""
    if array.null_count == len(array):
        return np.full(len(array), -1)
    if pa.types.is_dictionary(array.type):
        codes = np.append(level_codes(array.dictionary, name, levels), -1)
        return codes[array.indices.cast(pa.int64()).fill_null(-1).to_numpy()]
    values, known = categories(array), categories(pa.array(levels))
    if is_text(values.type) != is_text(known.type):
        expected = "strings" if is_text(known.type) else "numbers"
        raise SubdataError(f"Column {name!r} held {expected} at the fit but is {array.type} here. Cast it.")
    if values.type != known.type:
        values, known = pa.array(numbers(values)), pa.array(numbers(known))
    return pc.index_in(values, value_set=known).cast(pa.int64()).fill_null(-1).to_numpy()


def identities(batch: pa.RecordBatch, key: list[str]) -> np.ndarray:
    """A 64-bit identity per row from the key's values, whatever width they are stored in."""
    combined = np.zeros(batch.num_rows, np.uint64)
    for name in key:
        array = _decoded(batch.column(name))
        if not is_present(array).all():
            raise SubdataError(f"Key column {name!r} has nulls. Give every row a key, or leave out key=.")
        combined = row_hash(combined, 0, Stream.TIES) + _identity(array)
    return combined


def _identity(array: pa.Array) -> np.ndarray:
    if pa.types.is_timestamp(array.type):
        # Float seconds would merge neighbouring instants.
        ticks = array.cast(pa.int64()).to_numpy()
        return (ticks * int(1e9 / _TICKS_PER_SECOND[array.type.unit])).view(np.uint64)
    if pa.types.is_decimal(array.type):
        array = array.cast(pa.string())
    if is_text(array.type) or "binary" in str(array.type):
        array = array.cast(pa.large_binary())
        _, offsets, data = array.buffers()
        bounds = np.frombuffer(offsets, np.int64)[array.offset : array.offset + len(array) + 1]
        return hash_bytes(np.frombuffer(data or b"", np.uint8), bounds)
    values = categories(array).to_numpy()
    if values.dtype == np.int64:
        return values.view(np.uint64)
    whole = (values == np.floor(values)) & (np.abs(values) < 2.0**63)
    return np.where(whole, np.where(whole, values, 0).astype(np.int64), values.view(np.int64)).view(np.uint64)


def category_checksum(array: pa.Array) -> int:
    """A sum over rows that changes when a category does."""
    return int(row_hash(_identity(_decoded(array).drop_null()), 0, Stream.TIES).sum())


def first_vector_length(arrays: Iterable[pa.Array]) -> int | None:
    for array in arrays:
        lengths = vector_lengths(array)
        if (lengths >= 0).any():
            return int(lengths[lengths >= 0][0])
    return None
