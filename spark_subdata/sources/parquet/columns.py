"""Finding a table's column in a file, which may have it under another name or type, or not at all.

A *keyed* field says in its metadata how files know it, at every depth. One that says nothing goes by its name.
"""

import json
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...design.columns.kinds import as_doubles
from ...design.columns.layouts import with_every_field
from ...errors import SubdataError
from .calendars import Calendar

FIELD_ID = b"PARQUET:field_id"
_STORED_NAMES = b"spark_subdata.stored_names"
_WIDEST_INTEGER = pa.decimal128(20, 0)


def with_key(field: pa.Field, names: Sequence[str] | None = None, field_id: int | None = None) -> pa.Field:
    """Files that have field ids are searched by ``field_id``, and the others by ``names``."""
    key = {} if names is None else {_STORED_NAMES: json.dumps(list(names)).encode()}
    key |= {} if field_id is None else {FIELD_ID: str(field_id).encode()}
    return field.with_metadata(_other_notes(field) | key)


def _other_notes(field: pa.Field) -> dict[bytes, bytes]:
    return {name: note for name, note in (field.metadata or {}).items() if name not in (FIELD_ID, _STORED_NAMES)}


def without_keys(field: pa.Field) -> pa.Field:
    return with_every_field(
        field, lambda each: pa.field(each.name, each.type, each.nullable, _other_notes(each) or None)
    )


def has_nested_keys(field: pa.Field) -> bool:
    """Whether a file may know a field inside this one by something other than its name."""
    children = map(field.type.field, range(field.type.num_fields))
    return any(_other_notes(child) != (child.metadata or {}) or has_nested_keys(child) for child in children)


class StoredFields:
    """The columns of a file, or the fields of one of its structs."""

    def __init__(self, fields: Iterable[pa.Field]) -> None:
        self._by_name: dict[str, pa.Field] = {}
        self._by_id: dict[bytes, pa.Field] = {}
        for each in fields:
            self._by_name[each.name] = each
            if field_id := (each.metadata or {}).get(FIELD_ID):
                self._by_id[field_id] = each

    def find(self, keyed: pa.Field) -> pa.Field | None:
        key = keyed.metadata or {}
        if FIELD_ID in key and self._by_id:
            return self._by_id.get(key[FIELD_ID])
        if FIELD_ID in key and _STORED_NAMES not in key:
            raise SubdataError(
                f"The table knows column {keyed.name!r} by a field id, but one of its files has none. "
                "Read it with Spark and pass the DataFrame."
            )
        names = json.loads(key[_STORED_NAMES]) if _STORED_NAMES in key else [keyed.name]
        return next((self._by_name[name] for name in names if name in self._by_name), None)


def conformed(array: pa.Array, keyed: pa.Field, calendar: Calendar) -> pa.Array:
    """A file's column in the table's type."""
    wanted = without_keys(keyed).type if keyed.type.num_fields else keyed.type
    if pa.types.is_null(array.type):
        return pa.nulls(len(array), wanted)
    if pa.types.is_struct(wanted) and pa.types.is_struct(array.type):
        stored = StoredFields(array.type)
        children = [
            conformed(array.field(found.name), child, calendar)
            if (found := stored.find(child))
            else pa.nulls(len(array), plain.type)
            for child, plain in zip(keyed.type, wanted)
        ]
        return pa.StructArray.from_arrays(children, fields=list(wanted), mask=array.is_null())
    if pa.types.is_map(wanted) and pa.types.is_map(array.type):
        keys = conformed(array.keys, keyed.type.key_field, calendar)
        items = conformed(array.items, keyed.type.item_field, calendar)
        return pa.MapArray.from_arrays(_offsets(array), keys, items).cast(wanted)
    if _has_offsets(wanted) and _has_offsets(array.type):
        values = conformed(array.values, keyed.type.value_field, calendar)
        return type(array).from_arrays(_offsets(array), values).cast(wanted)
    return _cast(calendar.rebased(array, keyed.name), wanted)


def _has_offsets(arrow_type: pa.DataType) -> bool:
    return pa.types.is_list(arrow_type) or pa.types.is_large_list(arrow_type)


def _offsets(array: pa.Array) -> pa.Array:
    """A null offset makes a null list."""
    if not array.null_count:
        return array.offsets
    return pa.array(array.offsets.to_numpy(), mask=np.append(array.is_null().to_numpy(zero_copy_only=False), False))


def _cast(array: pa.Array, wanted: pa.DataType) -> pa.Array:
    if array.type == wanted:
        return array
    if isinstance(array, pa.ExtensionArray):
        return _cast(array.storage, wanted)
    if pa.types.is_decimal(array.type) and pa.types.is_floating(wanted):
        return as_doubles(array).cast(wanted)
    if pa.types.is_integer(array.type) and pa.types.is_decimal(wanted):  # Arrow asks for room for any integer.
        return array.cast(_WIDEST_INTEGER).cast(wanted)
    return pc.cast(array, options=pc.CastOptions(wanted, allow_time_truncate=True))
