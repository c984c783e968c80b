"""``sd.iceberg``: an Iceberg table, by the pyiceberg library."""

from __future__ import annotations

import contextlib
import os
import re
from collections import defaultdict
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from ..engine.runners.session import active_session
from ..engine.source import Source
from ..errors import SubdataError, first_line
from .files.location import Location
from .files.options import Access, StorageOptions
from .files.paths import resolve
from .files.stores import ArrowStore
from .filters.binding import read_filter
from .filters.conditions import Condition, Extent
from .lake import LoggedFile, UnsupportedTableError, lake_source, library, unsupported
from .parquet.columns import FIELD_ID, with_every_field, with_key
from .parquet.footers import DataFile
from .parquet.formats import ICEBERG_METADATA
from .parquet.reach import place
from .parquet.schemas import plain_type
from .parquet.snapshot import Deletions
from .parquet.stored_file import open_file

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_MAX_FORMAT_VERSION = 3
_METADATA_NUMBER = re.compile(r"v?(\d+)[-.]")
# A manifest's bounds are exact for these, and are what hidden partitions such as day(time) come down to.
_TYPES_WITH_BOUNDS = ("int", "long", "date", "timestamp", "timestamptz")


def iceberg(
    table: Any,
    *,
    where: str | None = None,
    storage_options: StorageOptions | None = None,
    spark: SparkSession | None = None,
) -> Source:
    """An Iceberg table's current snapshot, whose files the workers read directly. The driver needs the [iceberg] extra.

    Args:
        table: A pyiceberg Table, the path of a ``.metadata.json`` file, or the table's folder.
        where, storage_options, spark: As for ``parquet``. A Table's own keys are used unless others are given.
    """
    return open_iceberg(table, read_filter(where), storage_options, active_session(spark))


def open_iceberg(
    table: Any, condition: Condition | None, storage_options: StorageOptions | None, spark: SparkSession | None
) -> Source:
    """With no ``spark``, on local threads."""
    tables = library("pyiceberg.table", "iceberg")
    if not isinstance(table, str | os.PathLike | tables.Table):
        raise SubdataError(f"sd.iceberg takes a pyiceberg Table or a path, not a {type(table).__name__}.")
    name = table.location() if isinstance(table, tables.Table) else os.fspath(table)
    doubts: list[str] = []
    try:
        if not isinstance(table, tables.Table):
            metadata = _metadata_file(resolve(table, storage_options, spark), doubts)
            has_keys = storage_options and not metadata.is_local
            properties = Access.of(metadata.uri, storage_options or {}).for_pyiceberg() if has_keys else {}
            table = tables.StaticTable.from_metadata(str(metadata), properties)
        snapshot = _Snapshot(table, name, storage_options)
        schema = snapshot.keyed_schema()
        logged = snapshot.logged_files(schema, condition.columns if condition else [])
    except SubdataError:
        raise
    except Exception as error:  # Its errors share no class.
        if "equality delete" in str(error):
            raise unsupported(name, "equality deletes") from None
        raise UnsupportedTableError(
            f"pyiceberg cannot read {name!r} ({first_line(error)}). Read it with Spark and pass the DataFrame."
        ) from None
    placement = place(spark, logged[0].file.location if logged else None)
    if placement is None:
        raise UnsupportedTableError(
            f"Spark's Python workers cannot open the files of {name!r}. Pass storage_options=, or read it with Spark "
            "and pass the DataFrame."
        )
    placement = placement._replace(doubts=doubts + placement.doubts)
    return lake_source(f"iceberg({name!r})", schema, logged, condition, placement)


def _metadata_file(given: Location, doubts: list[str]) -> Location:
    if given.only_through is not None:
        raise UnsupportedTableError(f"Only Spark can reach {given!r}. Read it with Spark and pass the DataFrame.")
    if given.info.is_file:
        return given
    folder = given / "metadata"
    by_number = defaultdict(list)
    for entry in folder.entries() if folder.is_folder else []:
        if ICEBERG_METADATA in entry.base_name and (number := _METADATA_NUMBER.match(entry.base_name)):
            by_number[int(number[1])].append(folder.at(entry.path))
    if not by_number:
        raise SubdataError(f"{given!r} is not an Iceberg table. Give its folder, or a .metadata.json file.")
    newest, *rivals = by_number[max(by_number)]
    if rivals:
        raise SubdataError(
            f"Only the catalog knows whether {newest!r} or {rivals[0]!r} was committed. Pass its Table, or that file."
        )
    # A table with no catalog commits by giving its metadata such a name.
    if not newest.name.startswith("v"):
        doubts.append(
            f"Reading {newest!r}, the newest metadata, though only the catalog knows that it was committed. "
            "To be sure, pass the catalog's Table, or a metadata file."
        )
    return newest


class _Snapshot:
    """A table's current state, in our terms."""

    def __init__(self, table: Any, name: str, storage_options: StorageOptions | None) -> None:
        self._table = table
        self._name = name
        self._options = storage_options
        self._arrow = library("pyiceberg.io.pyarrow", "iceberg")
        self._io = self._arrow.PyArrowFileIO(table.io.properties)
        self._buckets: dict[str, Location] = {}
        self._delete_files: dict[str, dict[str, np.ndarray]] = {}
        if table.metadata.format_version > _MAX_FORMAT_VERSION:
            raise unsupported(name, f"format version {table.metadata.format_version}")

    def keyed_schema(self) -> pa.Schema:
        schema = self._table.schema()
        for field_id in schema.field_ids:
            if schema.find_field(field_id).initial_default is not None:
                raise unsupported(self._name, f"a default value for {schema.find_column_name(field_id)!r}")
        mapping = self._table.name_mapping()
        names = _names_by_id(mapping or [])

        def keyed(field: pa.Field) -> pa.Field:
            field_id = int(field.metadata[FIELD_ID])
            arrow_type = plain_type(getattr(field.type, "storage_type", field.type))
            bare = pa.field(field.name, arrow_type, field.nullable)
            return with_key(bare, None if mapping is None else names.get(field_id, []), field_id)

        return pa.schema(
            with_every_field(each, keyed).with_nullable(True) for each in self._arrow.schema_to_pyarrow(schema)
        )

    def logged_files(self, schema: pa.Schema, filtered: list[str]) -> list[LoggedFile]:
        columns = {int(column.metadata[FIELD_ID]): column for column in schema}
        wanted = {name.casefold() for name in filtered}
        bounded = {field_id: column for field_id, column in columns.items() if column.name.casefold() in wanted}
        logged = []
        for task in self._table.scan().plan_files():
            for file in (task.file, *task.delete_files):
                if file.file_format.name != "PARQUET":
                    kind = "deletion vectors" if file.file_format.name == "PUFFIN" else f"{file.file_format.name} files"
                    raise unsupported(self._name, kind)
                if file.key_metadata:
                    raise unsupported(self._name, "encryption")
            data_file = DataFile(self._location(task.file.file_path), self._partition_values(task.file, columns))
            logged.append(LoggedFile(data_file, self._deletions(task), self._extents(task.file, bounded)))
        return logged

    def _location(self, uri: str) -> Location:
        scheme, authority, path = self._io.parse_location(uri)
        if scheme == "file":
            return resolve(path)
        root = f"{scheme}://{authority}"
        if root not in self._buckets:
            filesystem = (
                Access.of(root, self._options).open(root)[0]
                if self._options
                else self._io.fs_by_scheme(scheme, authority)
            )
            self._buckets[root] = Location(ArrowStore(filesystem), "", root, has_own_access=True)
        in_store = re.sub(r"^([^/@]*)@[^/]*", r"\1", path)  # Azure names the account after the container.
        return replace(self._buckets[root], path=in_store, uri=uri)

    def _partition_values(self, file: Any, columns: dict[int, pa.Field]) -> dict[str, pa.Scalar]:
        """Files that were added from a Hive table lack these columns."""
        values = {}
        for i, part in enumerate(self._table.specs()[file.spec_id].fields):
            column = columns.get(part.source_id)
            if str(part.transform) == "identity" and column is not None:
                values[column.name] = pa.scalar(getattr(file.partition[i], "bytes", file.partition[i]), column.type)
        return values

    def _extents(self, file: Any, columns: dict[int, pa.Field]) -> dict[str, Extent]:
        extents = {}
        for field_id, column in columns.items():
            bounds = [each[field_id] for each in (file.lower_bounds, file.upper_bounds) if field_id in (each or {})]
            if len(bounds) == 2 and str(self._table.schema().find_type(field_id)) in _TYPES_WITH_BOUNDS:
                numbers = [int.from_bytes(bound, "little", signed=True) for bound in bounds]
                with contextlib.suppress(OverflowError):  # Past Python's last year.
                    extents[column.name] = Extent(column.type, *pa.array(numbers, column.type).to_pylist())
        return extents

    def _deletions(self, task: Any) -> Deletions | None:
        positions = [self._deleted_positions(file.file_path).get(task.file.file_path) for file in task.delete_files]
        found = [each for each in positions if each is not None]
        if not found:
            return None
        is_deleted = np.zeros(max(each.max() for each in found) + 1, bool)
        is_deleted[np.concatenate(found)] = True
        return Deletions.of(is_deleted)

    def _deleted_positions(self, uri: str) -> dict[str, np.ndarray]:
        """By data file. One delete file may serve many."""
        if uri not in self._delete_files:
            with open_file(self._location(uri)) as stored:
                rows = stored.reader.read(["file_path", "pos"])
            by_file = rows.group_by("file_path").aggregate([("pos", "list")])
            self._delete_files[uri] = {
                path: found.values.to_numpy()
                for path, found in zip(by_file["file_path"].to_pylist(), by_file["pos_list"])
            }
        return self._delete_files[uri]


def _names_by_id(mapped_fields: Any) -> dict[int, list[str]]:
    """What files without field ids call each field."""
    names: dict[int, list[str]] = {}
    for each in mapped_fields:
        names |= {each.field_id: list(each.names)} | _names_by_id(each.fields)
    return names
