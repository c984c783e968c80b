"""A Delta table's columns and partition values in Arrow."""

from __future__ import annotations

import functools
import json
from collections.abc import Collection
from typing import Any
from urllib.parse import quote

import pyarrow as pa

from ...design.columns.kinds import UNCOPYABLE, UNUSABLE, is_text
from ...design.columns.marks import COLLATIONS, SPARK_SCHEMA
from ..clock import SessionClock
from ..parquet.columns import with_key
from ..parquet.partitions import HIVE_NULL, typed_values
from ..spark_types import UnknownTypeError, arrow_type_of

_PHYSICAL_NAME = "delta.columnMapping.physicalName"
_COLUMN_ID = "delta.columnMapping.id"


def keyed_schema(columns: list[dict[str, Any]], mapping: str) -> pa.Schema:
    """The table's schema, with Spark's own account of which columns are vectors, collated or padded."""
    account = {"type": "struct", "fields": _as_spark_shows(columns)}
    return pa.schema([_column(each, mapping) for each in columns], {SPARK_SCHEMA: json.dumps(account)})


def _column(described: dict[str, Any], mapping: str) -> pa.Field:
    try:
        return _field(mapping, described)
    except UnknownTypeError as unknown:
        reason = (
            f"Column {described['name']!r} has the type {unknown}, which the direct reader does not know. "
            "Read the table with Spark and pass the DataFrame."
        )
        return pa.field(described["name"], pa.null(), metadata=dict.fromkeys((UNUSABLE, UNCOPYABLE), reason))


def _field(mapping: str, described: dict[str, Any]) -> pa.Field:
    field = pa.field(described["name"], arrow_type_of(described["type"], functools.partial(_field, mapping)))
    notes = described.get("metadata") or {}
    if mapping == "none" or _PHYSICAL_NAME not in notes:  # The parts of a vector keep their own names.
        return field
    return with_key(field, field_id=notes[_COLUMN_ID]) if mapping == "id" else with_key(field, [notes[_PHYSICAL_NAME]])


def _as_spark_shows(described: Any) -> Any:
    """A described type without Delta's own notes on each field."""
    if isinstance(described, list):
        return list(map(_as_spark_shows, described))
    if not isinstance(described, dict) or described.get("type") == "udt":
        return described
    if "name" not in described:
        return {key: _as_spark_shows(value) for key, value in described.items()}
    notes = {key: note for key, note in (described.get("metadata") or {}).items() if not key.startswith("delta.")}
    if COLLATIONS in notes:
        notes[COLLATIONS] = {path: _without_version(name) for path, name in notes[COLLATIONS].items()}
    return {"name": described["name"], "type": _as_spark_shows(described["type"]), "nullable": True, "metadata": notes}


def _without_version(collation: str) -> str:
    provider, name, *_ = collation.split(".")
    return f"{provider.lower()}.{name}"


def partition_key(described: dict[str, Any], mapping: str) -> str:
    """What the log calls this column among a file's partition values."""
    return described["name"] if mapping == "none" else described["metadata"][_PHYSICAL_NAME]


def partition_values(
    texts: Collection[str | None], arrow_type: pa.DataType, clock: SessionClock
) -> dict[str | None, pa.Scalar]:
    """The partition value for each text of the log. As in Spark, a time with no zone is in the session's."""
    nulls = [None, ""] if is_text(arrow_type) else [None, "", HIVE_NULL]
    escaped = {text: quote(text) for text in texts if text is not None and text not in nulls}
    values = typed_values(list(escaped.values()), arrow_type, clock)
    return dict.fromkeys(nulls, pa.scalar(None, arrow_type)) | {text: values[escaped[text]] for text in escaped}
