"""One schema for files that differ: columns and fields come and go, and types widen."""

from __future__ import annotations

import functools
import json
from collections import defaultdict
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import pyarrow as pa

from ...design.columns.kinds import UNUSABLE, is_binary, is_text, value_type
from ...design.columns.layouts import plain_layout, with_every_field
from ...design.columns.marks import COLLATIONS, SPARK_SCHEMA, STORED_INDICES, spark_json_fields, stored_indices
from ...engine.runners.session import is_case_sensitive, is_set_to
from ..files.location import Location
from .columns import with_key

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# pandas and dask store a frame's unnamed index under such names.
INDEX_COLUMNS = ("__index_level_", "__null_dask_index__")


class _Sighting(NamedTuple):
    """A column or field as one file has it."""

    file: Location
    name: str
    type: pa.DataType


class _ClashError(Exception):
    """Two sightings have types that no one type holds."""


class ReadingRules(NamedTuple):
    """What a session's settings make of a folder's names and types."""

    is_case_sensitive: bool = False
    types_partitions: bool = True
    has_local_partitions: bool = True  # Whether a time in a folder's name has no zone.
    reads_bytes_as_text: bool = False
    reads_nanos_as_long: bool = False
    reads_local_as_utc: bool = False
    takes_times_for_dates: bool = False  # In a folder's name.

    @classmethod
    def of(cls, spark: SparkSession | None) -> ReadingRules:
        return cls(
            is_case_sensitive(spark),
            not is_set_to(spark, "spark.sql.sources.partitionColumnTypeInference.enabled", "false"),
            spark is None or is_set_to(spark, "spark.sql.timestampType", "timestamp_ntz"),
            is_set_to(spark, "spark.sql.parquet.binaryAsString", "true"),
            is_set_to(spark, "spark.sql.legacy.parquet.nanosAsLong", "true"),
            is_set_to(spark, "spark.sql.parquet.inferTimestampNTZ.enabled", "false"),
            is_set_to(spark, "spark.sql.legacy.timeParserPolicy", "legacy"),
        )

    def identity(self, name: str) -> str:
        """What two names share if they are the same column's."""
        return name if self.is_case_sensitive else name.lower()

    def as_read(self, stored: pa.Field) -> pa.Field:
        """A column as Spark reads it from a file that has no account of Spark's types."""
        held = stored.type
        if self.reads_bytes_as_text and held in (pa.binary(), pa.large_binary()):
            return stored.with_type(pa.string())
        if self.reads_nanos_as_long and pa.types.is_timestamp(held) and held.unit == "ns":
            return stored.with_type(pa.int64())
        if self.reads_local_as_utc and pa.types.is_timestamp(held) and not held.tz:
            return stored.with_type(pa.timestamp(held.unit, "UTC"))
        return stored


def plain_type(arrow_type: pa.DataType) -> pa.DataType:
    """A type without what only says how a writer held the values."""
    plain = value_type(arrow_type)
    return pa.string() if is_text(plain) else plain_layout(plain)


def merged_schema(schemas: list[tuple[Location, pa.Schema]], rules: ReadingRules) -> pa.Schema:
    """Keyed. A column whose types clash is text, and an error once it is used."""
    columns = [(file, _columns_as_read(schema, rules)) for file, schema in schemas]
    merged = pa.schema(_merged_column(sightings, rules) for sightings in _by_identity(columns, rules))
    accounts = _spark_fields_that_hold(schemas, merged)
    merged = _without_lost_collations(merged, schemas, accounts)
    described = {"type": "struct", "fields": list(accounts.values())}
    indices = {"index_columns": sorted({name for _, schema in schemas for name in stored_indices(schema)})}
    return merged.with_metadata({SPARK_SCHEMA: json.dumps(described), STORED_INDICES: json.dumps(indices)})


def _columns_as_read(schema: pa.Schema, rules: ReadingRules) -> list[pa.Field]:
    columns = [column for column in schema if not column.name.startswith(INDEX_COLUMNS)]
    has_other_types = rules.reads_bytes_as_text or rules.reads_nanos_as_long or rules.reads_local_as_utc
    if has_other_types and not spark_json_fields(schema):
        return [with_every_field(column, rules.as_read) for column in columns]
    return columns


def _by_identity(fields: list[tuple[Location, list[pa.Field]]], rules: ReadingRules) -> Iterable[list[_Sighting]]:
    """The sightings of each column, or of each field of a struct."""
    # Hive writes names in lower case, so case tells names apart only if one file has both.
    needs_case = {name.lower() for _, of_file in fields for name in _names_that_differ_by_case(of_file)}
    sightings = defaultdict(list)
    for file, of_file in fields:
        for each in of_file:
            identity = each.name if each.name.lower() in needs_case else rules.identity(each.name)
            sightings[identity].append(_Sighting(file, each.name, plain_type(each.type)))
    return sightings.values()


def _names_that_differ_by_case(fields: list[pa.Field]) -> list[str]:
    first_spelling: dict[str, str] = {}
    return [each.name for each in fields if first_spelling.setdefault(each.name.lower(), each.name) != each.name]


def _merged_column(sightings: list[_Sighting], rules: ReadingRules) -> pa.Field:
    try:
        return _merged_field(sightings, rules)
    except _ClashError as clash:
        first, other = clash.args
        name = sightings[0].name
        flaw = (
            f"Column {name!r} is {other.type} in {other.file!r} but {first.type} in {first.file!r}. "
            "Rewrite the file, or leave the column out."
        )
        return _keyed(pa.field(name, pa.string(), metadata={UNUSABLE: flaw.encode()}), sightings)


def _merged_field(sightings: list[_Sighting], rules: ReadingRules) -> pa.Field:
    return _keyed(pa.field(sightings[0].name, _merged_type(sightings, rules)), sightings)


def _keyed(merged: pa.Field, sightings: list[_Sighting]) -> pa.Field:
    spellings = list(dict.fromkeys(each.name for each in sightings))
    return with_key(merged, spellings) if len(spellings) > 1 else merged


def _merged_type(sightings: list[_Sighting], rules: ReadingRules) -> pa.DataType:
    typed = [each for each in sightings if not pa.types.is_null(each.type)] or sightings
    types = [each.type for each in typed]
    if all(each == types[0] for each in types):
        return with_every_field(pa.field("", types[0]), with_key).type  # Field ids mean nothing outside their table.

    def part(name: str, attribute: str) -> pa.Field:
        return _merged_field(
            [_Sighting(each.file, name, plain_type(getattr(each.type, attribute))) for each in typed], rules
        )

    if all(map(pa.types.is_struct, types)):
        fields = _by_identity([(each.file, list(each.type)) for each in typed], rules)
        return pa.struct([_merged_field(of_field, rules) for of_field in fields])
    if all(map(pa.types.is_map, types)):
        return pa.map_(part("key", "key_type").with_nullable(False), part("value", "item_type"))
    if all(type(each) in (pa.ListType, pa.LargeListType, pa.FixedSizeListType) for each in types):
        return pa.list_(part("element", "value_type"))
    return functools.reduce(_wider, typed).type


def _wider(first: _Sighting, second: _Sighting) -> _Sighting:
    both = (first.type, second.type)
    if all(is_text(each) or is_binary(each) for each in both) and any(map(is_text, both)):
        return first._replace(type=pa.string())
    if all(pa.types.is_timestamp(each) and each.tz for each in both):  # Either zone shows the same instants.
        both = (pa.timestamp(first.type.unit, "UTC"), pa.timestamp(second.type.unit, "UTC"))
    try:
        schemas = [pa.schema({"column": each}) for each in both]
        return first._replace(type=pa.unify_schemas(schemas, promote_options="permissive").field(0).type)
    except pa.ArrowException:
        raise _ClashError(first, second) from None


def _spark_fields_that_hold(schemas: list[tuple[Location, pa.Schema]], merged: pa.Schema) -> dict[str, dict]:
    """Spark's own account of each column that still has the type which Spark gave it."""
    types = dict(zip(merged.names, merged.types))
    holding: dict[str, dict] = {}
    for _, schema in schemas:
        as_written = dict(zip(schema.names, schema.types))
        for described in spark_json_fields(schema):
            name = described["name"]
            # Each file shreds a variant in its own way.
            if name in types and (as_written.get(name) == types[name] or described["type"] == "variant"):
                holding.setdefault(name, described | {"nullable": True})
    return holding


def _without_lost_collations(
    merged: pa.Schema, schemas: list[tuple[Location, pa.Schema]], accounts: dict[str, dict]
) -> pa.Schema:
    """A column is unusable if a file gives it a collation that the table does not have."""
    places = {name.lower(): i for i, name in enumerate(merged.names)}
    for file, schema in schemas:
        for described in spark_json_fields(schema):
            place = places.get(described["name"].lower())
            if place is None or not _collations(described):
                continue
            column = merged.field(place)
            if _collations(described) != _collations(accounts.get(column.name)):
                flaw = f"Column {column.name!r} has another collation in {file!r} than elsewhere. Rewrite the files."
                merged = merged.set(place, column.with_metadata((column.metadata or {}) | {UNUSABLE: flaw.encode()}))
    return merged


def _collations(described: object) -> list[str]:
    """The collations that Spark's account of a column names, at any depth."""
    if isinstance(described, dict):
        return [*described.get(COLLATIONS, {}).values(), *_collations(list(described.values()))]
    return [name for each in described for name in _collations(each)] if isinstance(described, list) else []
