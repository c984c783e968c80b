"""Columns that hold Spark's variants, which no model uses. The reader copies them only where they are not shredded."""

from __future__ import annotations

from dataclasses import replace

import pyarrow as pa

from ...design.columns.kinds import UNCOPYABLE, UNUSABLE
from ...design.columns.marks import spark_json_fields
from .columns import StoredFields
from .snapshot import Snapshot

# A shredded variant keeps a part of each value here, and only Spark can put the parts together.
_SHREDDED_PART = "typed_value"


def with_variants_marked(snapshot: Snapshot) -> Snapshot:
    schema = snapshot.schema
    for described in spark_json_fields(schema):
        name = described["name"]
        if not _has_variant(described["type"]):
            continue
        column = schema.field(name)
        marks = dict(column.metadata or {})
        if described["type"] == "variant":
            marks[UNUSABLE] = (
                f"Column {name!r} is a variant. Take its values out in Spark, and pass the DataFrame.".encode()
            )
        found = (StoredFields(stored).find(column) for _, stored in snapshot.stored_schemas)
        if any(each is not None and _is_shredded(each.type) for each in found):
            marks[UNCOPYABLE] = (
                f"Column {name!r} holds a shredded variant, which the direct reader cannot copy. "
                "Read the table with Spark and pass the DataFrame."
            ).encode()
        schema = schema.set(schema.get_field_index(name), column.with_metadata(marks))
    return replace(snapshot, schema=schema)


def _has_variant(spark_type: object) -> bool:
    if not isinstance(spark_type, dict):
        return spark_type == "variant"
    children = [each["type"] for each in spark_type.get("fields", ())]
    children += [spark_type.get(part) for part in ("elementType", "keyType", "valueType")]
    return any(map(_has_variant, children))


def _is_shredded(stored: pa.DataType) -> bool:
    stored = getattr(stored, "storage_type", stored)
    children = map(stored.field, range(stored.num_fields))
    return any(child.name == _SHREDDED_PART or _is_shredded(child.type) for child in children)
