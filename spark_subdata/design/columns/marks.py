"""What a schema says of its columns beside their types."""

import functools
import json
import re
from collections.abc import Collection
from typing import Any

import pyarrow as pa

# Where Spark keeps its own schema in a Parquet footer. Only that tells an ML vector from a struct.
SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"
# Where a table that was made of files keeps what pandas said of their index.
STORED_INDICES = b"spark_subdata.indices"
# Field metadata: that the dot leaves a column out, and a categorical's levels in their declared order.
NOT_IN_DOT = b"spark_subdata.not_in_dot"
DECLARED = b"spark_subdata.declared"
# Field metadata: a CSV cell whose spelling its number does not keep, such as 02134.
RESPELT = b"spark_subdata.respelt"

# In the metadata of Spark's account of a field.
COLLATIONS = "__COLLATIONS"
_CHAR_TYPE = "__CHAR_VARCHAR_TYPE_STRING"
BY_BYTES = "UTF8_BINARY"
_INDEX_NAME = re.compile(r"__index_level_\d+__|__null_dask_index__|Unnamed: 0")


@functools.lru_cache(maxsize=4)
def _parsed(text: bytes) -> dict[str, Any]:
    try:
        return dict(json.loads(text))
    except (ValueError, TypeError):
        return {}


def spark_json_fields(schema: pa.Schema) -> list[dict[str, Any]]:
    """Spark's own account of any of the columns."""
    return list(_parsed((schema.metadata or {}).get(SPARK_SCHEMA, b"{}")).get("fields", []))


def without_accounts(schema: pa.Schema, names: Collection[str]) -> dict[bytes, bytes]:
    """The schema's metadata, with Spark's account of these columns left out."""
    kept = [each for each in spark_json_fields(schema) if each["name"] not in names]
    return {**(schema.metadata or {}), SPARK_SCHEMA: json.dumps({"type": "struct", "fields": kept}).encode()}


def _spark_metadata(schema: pa.Schema, name: str) -> dict[str, Any]:
    """Spark's metadata for a column, or for a struct's field under its dotted name."""
    return _metadata_by_name((schema.metadata or {}).get(SPARK_SCHEMA, b"{}")).get(name, {})


@functools.lru_cache(maxsize=4)
def _metadata_by_name(account: bytes) -> dict[str, dict[str, Any]]:
    def within(struct: object) -> dict[str, dict[str, Any]]:
        fields = struct.get("fields", []) if isinstance(struct, dict) else []
        nested = {f"{each['name']}.{name}": notes for each in fields for name, notes in within(each["type"]).items()}
        return nested | {each["name"]: each.get("metadata", {}) for each in fields}

    return within(_parsed(account))


def collation_of(schema: pa.Schema, name: str) -> str | None:
    """Spark's name for how a text column's values compare. None if they compare as bytes."""
    by_path = _spark_metadata(schema, name).get(COLLATIONS, {})
    own = [collation for path, collation in by_path.items() if name == path or name.endswith(f".{path}")]
    collation = own[0].partition(".")[2] if own else BY_BYTES
    return None if collation.upper() == BY_BYTES else collation


def char_length(schema: pa.Schema, name: str) -> int | None:
    """The n of a CHAR(n) column, whose values are padded with spaces. None for any other column."""
    declared = re.match(r"char\((\d+)\)", _spark_metadata(schema, name).get(_CHAR_TYPE, ""), re.IGNORECASE)
    return int(declared[1]) if declared else None


def entry_names(schema: pa.Schema, name: str) -> tuple[str, ...]:
    """The names that MLlib gave a vector's entries. An entry without one gets an empty name."""
    by_type = _spark_metadata(schema, name).get("ml_attr", {}).get("attrs", {})
    named = {each["idx"]: str(each["name"]) for attributes in by_type.values() for each in attributes if "name" in each}
    return tuple(named.get(i, "") for i in range(max(named, default=-1) + 1))


def declaring(levels: pa.Array) -> dict[bytes, bytes]:
    """The field metadata that declares these levels, in this order."""
    return {DECLARED: json.dumps(list(map(str, levels.to_pylist()))).encode()}


def declared_levels(field: pa.Field) -> tuple[str, ...]:
    return tuple(json.loads((field.metadata or {}).get(DECLARED, b"[]")))


def stored_indices(schema: pa.Schema) -> list[str]:
    """The columns that pandas wrote a frame's index to."""
    notes = schema.metadata or {}
    listed = _parsed(notes.get(STORED_INDICES, notes.get(b"pandas", b"{}"))).get("index_columns", [])
    return [name for name in listed if isinstance(name, str)]


def in_the_dot(schema: pa.Schema) -> list[bool]:
    """Flag the columns that a formula's dot stands for. A stored index is not one, nor is a struct's field."""
    indices = stored_indices(schema)
    return [
        not (NOT_IN_DOT in (each.metadata or {}) or each.name in indices or _INDEX_NAME.fullmatch(each.name))
        for each in schema
    ]
