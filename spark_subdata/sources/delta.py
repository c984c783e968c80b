"""``sd.delta``: a Delta table, by the deltalake library."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from ..engine.runners.session import active_session
from ..engine.source import Source
from ..errors import SubdataError, check_integer, first_line
from .dataframe import DataFrameSource, explained_read
from .files.location import Location
from .files.options import Access, StorageOptions
from .files.paths import PathLike, resolve
from .filters.binding import read_filter
from .filters.conditions import Condition
from .filters.on_spark import filter_frame
from .lake import LoggedFile, UnsupportedTableError, lake_source, library, unsupported
from .parquet.columns import with_every_field, with_key
from .parquet.footers import DataFile
from .parquet.formats import DELTA, table_around
from .parquet.reach import place
from .parquet.snapshot import Deletions

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_MAX_READER_VERSION = 3
# Writers declare variantType on tables that have no such column, so the schema decides on that one.
_READER_FEATURES = {
    "columnMapping", "deletionVectors", "timestampNtz", "typeWidening", "v2Checkpoint", "vacuumProtocolCheck",
    "variantType",
}  # fmt: skip
_PHYSICAL_NAME = b"delta.columnMapping.physicalName"
_COLUMN_ID = b"delta.columnMapping.id"


def delta(
    path: PathLike,
    *,
    version: int | None = None,
    where: str | None = None,
    storage_options: StorageOptions | None = None,
    spark: SparkSession | None = None,
) -> Source:
    """One version of a Delta table, whose files the workers read directly. The driver needs the [delta] extra.

    Args:
        path: The table's folder.
        version: By default the latest, at the time of this call.
        where, storage_options, spark: As for ``parquet``.
    """
    condition = read_filter(where)
    session = active_session(spark)
    return open_delta(resolve(path, storage_options, session), version, condition, storage_options, session)


def open_delta(
    root: Location,
    version: int | None,
    condition: Condition | None,
    storage_options: StorageOptions | None,
    spark: SparkSession | None,
) -> Source:
    """With no ``spark``, on local threads."""
    version = None if version is None else check_integer("version", version, 0)
    _require_table_root(root)
    if root.only_through is not None:
        return _read_by_spark(root.only_through, root, version, condition)
    deltalake = library("deltalake", "delta")
    options = Access.of(root.uri, storage_options).for_deltalake() if storage_options and not root.is_local else None
    try:
        table = deltalake.DeltaTable(str(root), version=version, storage_options=options)
        _require_known_features(table, root)
        schema = _keyed_schema(table, root)
        logged = _logged_files(table, root, schema, storage_options)
    except SubdataError:
        raise
    except Exception as error:  # Its errors share no class.
        remedy = "Read it with Spark and pass the DataFrame" if version is None else "Check that it has that version"
        raise UnsupportedTableError(f"deltalake cannot read {root!r} ({first_line(error)}). {remedy}.") from None
    placement = place(spark, logged[0].file.location if logged else None)
    if placement is None:
        assert spark is not None
        return _read_by_spark(spark, root, table.version(), condition)
    return lake_source(f"delta({root!r}, version={table.version()})", schema, logged, condition, placement)


def _require_table_root(root: Location) -> None:
    around = table_around(root)
    if around is None or around.format != DELTA:
        raise SubdataError(f"{root!r} is not a Delta table: it has no _delta_log. Check the path, or use sd.parquet.")
    if not (root / "_delta_log").exists:
        raise SubdataError(f"{root!r} is only a part of the Delta table {around.root!r}. Give that, and where=.")


def _read_by_spark(spark: SparkSession, root: Location, version: int | None, condition: Condition | None) -> Source:
    with explained_read(root):
        reader = spark.read.format("delta")
        frame = (reader if version is None else reader.option("versionAsOf", version)).load(root.uri)
        frame.schema  # noqa: B018  Spark Connect checks a plan only when asked something.
    return DataFrameSource(filter_frame(frame, condition))


def _require_known_features(table: Any, root: Location) -> None:
    protocol = table.protocol()
    if protocol.min_reader_version > _MAX_READER_VERSION:
        raise unsupported(root, f"reader version {protocol.min_reader_version}")
    for feature in sorted(set(protocol.reader_features or ()) - _READER_FEATURES):
        raise unsupported(root, f"the feature {feature}")
    if _has_variant(json.loads(table.schema().to_json())):
        raise unsupported(root, "a variant column")


def _has_variant(delta_type: Any) -> bool:
    if not isinstance(delta_type, dict):
        return delta_type == "variant"
    children = [each["type"] for each in delta_type.get("fields", ())]
    children += [delta_type.get(part) for part in ("elementType", "keyType", "valueType")]
    return any(map(_has_variant, children))


def _keyed_schema(table: Any, root: Location) -> pa.Schema:
    mode = table.metadata().configuration.get("delta.columnMapping.mode", "none").lower()
    if mode not in ("none", "name", "id"):
        raise unsupported(root, f"the column mapping {mode!r}")

    def keyed(field: pa.Field) -> pa.Field:
        notes = field.metadata or {}
        bare = field.remove_metadata()
        if mode == "none" or _PHYSICAL_NAME not in notes:  # The items of lists and maps have no names.
            return bare
        if mode == "id":
            return with_key(bare, field_id=int(notes[_COLUMN_ID]))
        return with_key(bare, [notes[_PHYSICAL_NAME].decode()])

    columns = pa.schema(table.schema().to_arrow())
    return pa.schema(with_every_field(column, keyed).with_nullable(True) for column in columns)


def _logged_files(
    table: Any, root: Location, schema: pa.Schema, storage_options: StorageOptions | None
) -> list[LoggedFile]:
    actions = pa.table(table.get_add_actions(flatten=False))
    partition = {
        name: actions["partition"].combine_chunks().field(name).cast(schema.field(name).type)
        for name in (table.metadata().partition_columns if len(actions) else ())
    }
    vectors = actions["deletion_vector"].to_pylist() if "deletion_vector" in actions.column_names else None
    may_have_vectors = any(vectors) if vectors else "deletionVectors" in (table.protocol().reader_features or ())
    deletions = _deletions(table) if may_have_vectors else {}
    logged = []
    for i, path in enumerate(actions["path"].to_pylist()):
        # A shallow clone names the files of another table in full.
        is_absolute = ":/" in path.partition("/")[0] + "/"
        location = resolve(path, storage_options) if is_absolute else root / unquote(path)
        deleted = deletions.pop(_without_scheme(path if is_absolute else f"{table.table_uri.rstrip('/')}/{path}"), None)
        if vectors and (vectors[i] or {}).get("cardinality", 0) != (deleted.count if deleted else 0):
            raise unsupported(root, f"a deletion vector of {location!r} that deltalake does not give")
        logged.append(
            LoggedFile(DataFile(location, {name: values[i] for name, values in partition.items()}), deleted, {})
        )
    if any(deletions.values()):
        raise unsupported(root, f"a deletion vector for the unknown file {next(iter(deletions))!r}")
    return logged


def _without_scheme(uri: str) -> str:
    return unquote(uri).partition(":")[2].lstrip("/")


def _deletions(table: Any) -> dict[str, Deletions | None]:
    found = {}
    for batch in table.deletion_vectors():
        files, masks = pa.record_batch(batch).columns
        for uri, is_kept in zip(files.to_pylist(), masks):
            found[_without_scheme(uri)] = Deletions.of(np.logical_not(is_kept.values.to_numpy(zero_copy_only=False)))
    return found
