"""``sd.iceberg``: an Iceberg table, by the pyiceberg library."""

from __future__ import annotations

import functools
import os
import re
from collections import defaultdict
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from ..design.columns.layouts import with_every_field
from ..design.columns.zones import MICROS_PER_DAY
from ..doubts import Doubt, InputWarning
from ..engine.runners.session import active_session
from ..engine.source import Source
from ..errors import SubdataError, UnsupportedTableError, first_line, listing
from ..redaction import without_secrets
from .files.location import Location
from .files.options import Access, StorageOptions
from .files.paths import options_in_uri, resolve
from .files.stores import ArrowStore
from .filters.conditions import Extents
from .filters.syntax import Filter, read_filter
from .lake import LoggedFile, LoggedSnapshot, lake_source, library, unsupported
from .parquet.columns import FIELD_ID, with_key
from .parquet.formats import ICEBERG_METADATA
from .parquet.reach import place
from .parquet.schemas import plain_type
from .parquet.snapshot import Deletions
from .parquet.stored_file import DataFile, open_file

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_MAX_FORMAT_VERSION = 3
_METADATA_NUMBER = re.compile(r"v?(\d+)[-.]")
# A manifest's bounds are exact for these, and are what hidden partitions such as day(time) come down to.
_TYPES_WITH_BOUNDS = ("int", "long", "date", "timestamp", "timestamptz")
_DATE_BYTES = 4


def iceberg(
    table: Any,
    *,
    snapshot: int | str | None = None,
    where: str | None = None,
    storage_options: StorageOptions | None = None,
    spark: SparkSession | None = None,
) -> Source:
    """Open one snapshot of an Iceberg table for the workers to read directly. The driver needs the ``[iceberg]`` extra.

    Args:
        table: A pyiceberg Table, the path of a ``.metadata.json`` file, or the table's folder.
        snapshot: A snapshot's id, or the name of a tag or branch. By default it is the current snapshot.
        where: Keep only the rows that meet this Spark SQL condition, such as ``"year >= 2023 AND origin = 'JFK'"``.
        storage_options: The keys, region or endpoint of an object store. By default they are those of a Table.
        spark: Where the work runs. By default that is the active session, or else local threads.

    Returns:
        A table for the ``data`` of any method.

    Examples:
        >>> import os
        >>> import pyarrow as pa
        >>> from pyiceberg.catalog.sql import SqlCatalog
        >>> rows = pa.Table.from_pandas(sd.datasets.flights())
        >>> catalog = SqlCatalog("local", uri="sqlite://", warehouse=f"file://{os.getcwd()}")
        >>> catalog.create_namespace("lake")
        >>> table = catalog.create_table("lake.flights", rows.schema)
        >>> table.append(rows)
        >>> sd.glm(sd.iceberg(table, where="month = 1"), "arr_delay ~ hour").n_rows
        26398
    """
    return open_iceberg(table, snapshot, read_filter(where), storage_options, active_session(spark))


def open_iceberg(
    table: Any,
    wanted: int | str | None,
    where: Filter | None,
    storage_options: StorageOptions | None,
    spark: SparkSession | None,
) -> Source:
    """Open an Iceberg table. With no ``spark``, it is read on local threads."""
    tables = library("pyiceberg.table", "iceberg")
    if not isinstance(table, str | os.PathLike | tables.Table):
        raise SubdataError(f"sd.iceberg takes a pyiceberg Table or a path, not a {type(table).__name__}.")
    name = table.location() if isinstance(table, tables.Table) else os.fspath(table)
    doubts: list[Doubt] = []
    try:
        if not isinstance(table, tables.Table):
            metadata = _metadata_file(resolve(table, storage_options, spark), doubts)
            storage_options = storage_options or options_in_uri(name)
            has_keys = storage_options and not metadata.is_local
            properties = Access.of(metadata.uri, storage_options or {}).for_pyiceberg() if has_keys else {}
            table = tables.StaticTable.from_metadata(metadata.path if metadata.is_local else metadata.uri, properties)
        logged = _Snapshot(table, wanted, name, storage_options).logged(where.condition.columns if where else [])
    except SubdataError:
        raise
    except Exception as error:  # Its errors share no class.
        if "equality delete" in str(error):
            raise unsupported(name, "equality deletes") from None
        raise UnsupportedTableError(
            f"pyiceberg cannot read {name!r} ({first_line(error)}). Read it with Spark and pass the DataFrame."
        ) from None
    placement = place(spark, logged.files[0].file.location if logged.files else None)
    if placement is None:
        raise UnsupportedTableError(
            f"Spark's Python workers cannot open the files of {name!r}. Pass storage_options=, or read it with Spark "
            "and pass the DataFrame."
        )
    placement = placement._replace(doubts=doubts + placement.doubts)
    return lake_source(logged, where, placement)


def _metadata_file(given: Location, doubts: list[Doubt]) -> Location:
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
            Doubt(
                InputWarning,
                f"Reading {newest!r}, the newest metadata, though only the catalog knows that it was committed. "
                "To be sure, pass the catalog's Table, or a metadata file.",
            )
        )
    return newest


class _Snapshot:
    """One state of a table, in our terms."""

    def __init__(self, table: Any, wanted: int | str | None, name: str, storage_options: StorageOptions | None) -> None:
        self._table = table
        self._name = name
        self._options = storage_options
        self._arrow = library("pyiceberg.io.pyarrow", "iceberg")
        self._io = self._arrow.PyArrowFileIO(table.io.properties)
        self._buckets: dict[str, Location] = {}
        self._delete_files: dict[str, dict[str, np.ndarray]] = {}
        if table.metadata.format_version > _MAX_FORMAT_VERSION:
            raise unsupported(name, f"format version {table.metadata.format_version}")

        snapshot = table.current_snapshot() if wanted is None else self._find(wanted)
        self._id = snapshot.snapshot_id if snapshot else None
        self._scan = table.scan(snapshot_id=self._id)
        # As in Spark, a branch has the table's columns, and a snapshot or a tag those that it had.
        is_branch = str(wanted) in table.refs() and table.refs()[str(wanted)].snapshot_ref_type == "branch"
        self._schema = table.schema() if wanted is None or is_branch else self._scan.projection()

    def _find(self, wanted: object) -> Any:
        found = None
        if str(wanted) in self._table.refs():  # A flag makes a number of a tag such as 2024.
            found = self._table.snapshot_by_name(str(wanted))
        elif str(wanted).lstrip("-").isdigit():
            found = self._table.snapshot_by_id(int(str(wanted)))
        if found is None:
            known = [*self._table.refs(), *(each.snapshot_id for each in reversed(self._table.snapshots()))]
            raise SubdataError(
                f"{self._name!r} has no snapshot {wanted!r}. It may have expired. Choose from {listing(known)}."
            )
        return found

    def _keyed_schema(self) -> pa.Schema:
        schema = self._schema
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

    def logged(self, filtered: list[str]) -> LoggedSnapshot:
        """The snapshot's files, with what the manifests know of the ``filtered`` columns."""
        schema = self._keyed_schema()
        columns = {int(column.metadata[FIELD_ID]): column for column in schema}
        tasks = list(self._scan.plan_files())
        logged = []
        for task in tasks:
            for file in (task.file, *task.delete_files):
                if file.file_format.name != "PARQUET":
                    kind = "deletion vectors" if file.file_format.name == "PUFFIN" else f"{file.file_format.name} files"
                    raise unsupported(self._name, kind)
                if file.key_metadata:
                    raise unsupported(self._name, "encryption")
            data_file = DataFile(self._location(task.file.file_path), self._partition_values(task.file, columns))
            logged.append(LoggedFile(data_file, functools.partial(self._deletions, task)))
        wanted = {name.lower() for name in filtered}
        extents = {
            column.name: _extents([task.file for task in tasks], field_id, column.type)
            for field_id, column in columns.items()
            if column.name.lower() in wanted and str(self._schema.find_type(field_id)) in _TYPES_WITH_BOUNDS
        }
        return LoggedSnapshot(without_secrets(f"iceberg({self._name!r}, snapshot={self._id})"), schema, logged, extents)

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

    def _deletions(self, task: Any) -> Deletions | None:
        positions = [self._deleted_positions(file.file_path).get(task.file.file_path) for file in task.delete_files]
        found = [each for each in positions if each is not None]
        return Deletions.at(np.concatenate(found)) if found else None

    def _deleted_positions(self, uri: str) -> dict[str, np.ndarray]:
        """The positions that a delete file removes from each data file. One delete file may serve many."""
        if uri not in self._delete_files:
            with open_file(DataFile(self._location(uri))) as stored:
                rows = stored.reader.read(["file_path", "pos"])
            by_file = rows.group_by("file_path").aggregate([("pos", "list")])
            self._delete_files[uri] = {
                path: found.values.to_numpy()
                for path, found in zip(by_file["file_path"].to_pylist(), by_file["pos_list"])
            }
        return self._delete_files[uri]


def _extents(files: list[Any], field_id: int, arrow_type: pa.DataType) -> Extents:
    def value(bounds: dict[int, bytes] | None) -> int | None:
        bound = (bounds or {}).get(field_id)
        if bound is None:
            return None
        # A file keeps the bounds that it had before its column was promoted from dates.
        is_days = pa.types.is_timestamp(arrow_type) and len(bound) == _DATE_BYTES
        return int.from_bytes(bound, "little", signed=True) * (MICROS_PER_DAY if is_days else 1)

    lows, highs = [value(file.lower_bounds) for file in files], [value(file.upper_bounds) for file in files]
    return Extents.of_bounds(pa.array(lows, arrow_type), pa.array(highs, arrow_type))


def _names_by_id(mapped_fields: Any) -> dict[int, list[str]]:
    """What files without field ids call each field."""
    names: dict[int, list[str]] = {}
    for each in mapped_fields:
        names |= {each.field_id: list(each.names)} | _names_by_id(each.fields)
    return names
