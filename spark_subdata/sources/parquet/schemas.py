"""One schema for files that differ: columns come and go, and types widen."""

import json
from collections import defaultdict
from typing import NamedTuple

import pyarrow as pa

from ...design.columns import UNUSABLE, is_binary, is_text, value_type
from ...design.layouts import plain_layout
from ...design.marks import SPARK_SCHEMA, STORED_INDICES, spark_json_fields, stored_indices
from ..files.location import Location
from .columns import with_every_field, with_key

# pandas and dask store a frame's unnamed index under such names.
_INDEX_COLUMNS = ("__index_level_", "__null_dask_index__")


class _Sighting(NamedTuple):
    file: Location
    name: str
    type: pa.DataType


def plain_type(arrow_type: pa.DataType) -> pa.DataType:
    """Without what only says how a writer held the values."""
    plain = value_type(arrow_type)
    return pa.string() if is_text(plain) else plain_layout(plain)


def merged_schema(schemas: list[tuple[Location, pa.Schema]]) -> pa.Schema:
    """Keyed. A column whose types clash is text, and an error once it is used."""
    # Hive writes names in lower case, so case tells columns apart only if one file has both.
    needs_case = {name.casefold() for _, schema in schemas for name in _names_that_differ_by_case(schema)}
    sightings = defaultdict(list)
    for file, schema in schemas:
        for column in schema:
            if not column.name.startswith(_INDEX_COLUMNS):
                identity = column.name if column.name.casefold() in needs_case else column.name.casefold()
                sightings[identity].append(_Sighting(file, column.name, plain_type(column.type)))
    merged = pa.schema(map(_merged_field, sightings.values()))
    described = {"type": "struct", "fields": _spark_fields_that_hold(schemas, merged)}
    indices = {"index_columns": sorted({name for _, schema in schemas for name in stored_indices(schema)})}
    return merged.with_metadata({SPARK_SCHEMA: json.dumps(described), STORED_INDICES: json.dumps(indices)})


def _names_that_differ_by_case(schema: pa.Schema) -> list[str]:
    first_spelling: dict[str, str] = {}
    return [name for name in schema.names if first_spelling.setdefault(name.casefold(), name) != name]


def _merged_field(sightings: list[_Sighting]) -> pa.Field:
    first, *others = sightings
    column = pa.field(first.name, first.type)
    for other in others:
        wider = _wider(column.type, other.type)
        if wider is None:
            flaw = (
                f"Column {first.name!r} is {other.type} in {other.file!r} but {first.type} in {first.file!r}. "
                "Rewrite the file, or leave the column out."
            )
            column = pa.field(first.name, pa.string(), metadata={UNUSABLE: flaw.encode()})
            break
        column = column.with_type(wider)
    spellings = list(dict.fromkeys(each.name for each in sightings))
    by_name = with_every_field(column, with_key)  # Field ids mean nothing outside their table.
    return with_key(by_name, spellings) if len(spellings) > 1 else by_name


def _wider(first: pa.DataType, second: pa.DataType) -> pa.DataType | None:
    both = (first, second)
    if first == second:
        return first
    if all(is_text(each) or is_binary(each) for each in both) and any(map(is_text, both)):
        return pa.string()
    if all(map(pa.types.is_timestamp, both)) and first.tz != second.tz:
        first, second = (pa.timestamp(each.unit, "UTC") for each in both)
    try:
        schemas = [pa.schema({"column": each}) for each in (first, second)]
        return pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    except pa.ArrowException:
        return None


def _spark_fields_that_hold(schemas: list[tuple[Location, pa.Schema]], merged: pa.Schema) -> list[dict]:
    """Spark's own account of each column that still has the type which Spark gave it."""
    types = dict(zip(merged.names, merged.types))
    holding: dict[str, dict] = {}
    for _, schema in schemas:
        as_written = dict(zip(schema.names, schema.types))
        for described in spark_json_fields(schema):
            name = described["name"]
            is_months = str(described["type"]).startswith(
                ("interval year", "interval month")
            )  # Arrow has them as ints.
            if name in types and as_written.get(name) == types[name] and not is_months:
                holding.setdefault(name, described | {"nullable": True})
    return list(holding.values())
