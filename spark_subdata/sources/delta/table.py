"""``sd.delta``: one version of a Delta table."""

from __future__ import annotations

import contextlib
import datetime
import functools
import json
import struct
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING
from urllib.parse import unquote

import pyarrow as pa

from ...engine.runners.session import active_session
from ...engine.source import Source
from ...errors import SubdataError, UnsupportedTableError, check_integer, first_line
from ..clock import SessionClock
from ..dataframe import DataFrameSource, explained_read
from ..files.location import Location
from ..files.options import StorageOptions
from ..files.paths import PathLike, resolve
from ..filters.binding import filter_frame
from ..filters.syntax import Filter, read_filter
from ..lake import LoggedFile, LoggedSnapshot, lake_source, unsupported
from ..parquet.formats import DELTA, table_around
from ..parquet.reach import place
from ..parquet.stored_file import DataFile
from .deletions import DeletionVectors
from .log import Log, State
from .schema import keyed_schema, partition_key, partition_values

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

Timestamp = str | datetime.date

_MAX_READER_VERSION = 3
# Each may also be named with "-preview". Those after the first line concern only the columns that use them.
_READER_FEATURES = {
    "columnMapping", "deletionVectors", "timestampNtz", "typeWidening", "v2Checkpoint", "vacuumProtocolCheck",
    "collations", "geospatial", "variantShredding", "variantType",
}  # fmt: skip


def delta(
    path: PathLike,
    *,
    version: int | None = None,
    timestamp: Timestamp | None = None,
    where: str | None = None,
    storage_options: StorageOptions | None = None,
    spark: SparkSession | None = None,
) -> Source:
    """Open one version of a Delta table for the workers to read directly. The driver needs the ``[delta]`` extra.

    Args:
        path: The table's folder.
        version: By default it is the latest, at the time of this call.
        timestamp: Read the last version that was committed by then, as in ``"2024-01-31 23:59:00"``. A time that names
            no zone is the session's, or UTC without one.
        where: Keep only the rows that meet this Spark SQL condition, such as ``"year >= 2023 AND origin = 'JFK'"``.
        storage_options: The keys, region or endpoint of an object store.
        spark: Where the work runs. By default that is the active session, or else local threads.

    Returns:
        A table for the ``data`` of any method.

    Examples:
        >>> from deltalake import write_deltalake
        >>> write_deltalake("flights", sd.datasets.flights())
        >>> sd.glm(sd.delta("flights", version=0, where="month = 1"), "arr_delay ~ hour").n_rows
        26398
    """
    parsed = read_filter(where)
    session = active_session(spark)
    return open_delta(resolve(path, storage_options, session), version, timestamp, parsed, storage_options, session)


def open_delta(
    root: Location,
    version: int | None,
    timestamp: Timestamp | None,
    where: Filter | None,
    storage_options: StorageOptions | None,
    spark: SparkSession | None,
) -> Source:
    """Open a Delta table. With no ``spark``, it is read on local threads."""
    if version is not None and timestamp is not None:
        raise SubdataError("A Delta table is read at a version or at a timestamp. Leave out one of the two.")
    version = None if version is None else check_integer("version", version, 0)
    time = None if timestamp is None else _as_time(timestamp)
    _require_table_root(root)
    if root.only_through is not None:
        as_of = {"versionAsOf": version, "timestampAsOf": time}
        return _read_by_spark(
            root.only_through, root, {key: str(at) for key, at in as_of.items() if at is not None}, where
        )

    clock = SessionClock(spark)
    with _explained_log(root):
        log = Log(root)
        if time is not None:
            version = log.version_at(*clock.instants([time]))
        state = log.state(log.latest if version is None else version)
        snapshot = _snapshot(root, state, _locator(root, storage_options), clock)
    placement = place(spark, snapshot.files[0].file.location if snapshot.files else None)
    if placement is None:
        assert spark is not None
        return _read_by_spark(spark, root, {"versionAsOf": str(state.version)}, where)
    return lake_source(snapshot, where, placement)


def _as_time(timestamp: object) -> datetime.datetime:
    if isinstance(timestamp, str | datetime.date):
        with contextlib.suppress(ValueError):
            return datetime.datetime.fromisoformat(timestamp if isinstance(timestamp, str) else timestamp.isoformat())
    raise SubdataError(f"timestamp must be a datetime, or text such as '2024-01-31 23:59:00', not {timestamp!r}.")


def _require_table_root(root: Location) -> None:
    around = table_around(root)
    if around is None or around.format != DELTA:
        raise SubdataError(f"{root!r} is not a Delta table: it has no _delta_log. Check the path, or use sd.parquet.")
    if not (root / "_delta_log").exists:
        raise SubdataError(f"{root!r} is only a part of the Delta table {around.root!r}. Give that, and where=.")


def _read_by_spark(spark: SparkSession, root: Location, as_of: dict[str, str], where: Filter | None) -> Source:
    with explained_read(root):
        frame = spark.read.format("delta").options(**as_of).load(root.uri)
        frame.schema  # noqa: B018  Spark Connect checks a plan only when asked something.
    return DataFrameSource(filter_frame(frame, where))


@contextlib.contextmanager
def _explained_log(root: Location) -> Iterator[None]:
    try:
        yield
    except SubdataError:
        raise
    except (OSError, LookupError, ValueError, TypeError, AttributeError, struct.error, pa.ArrowException) as error:
        raise UnsupportedTableError(
            f"The log of {root!r} cannot be read ({type(error).__name__}: {first_line(error)}). Restore it, or read "
            "the table with Spark and pass the DataFrame."
        ) from None


def _snapshot(root: Location, state: State, locate: Callable[[str], Location], clock: SessionClock) -> LoggedSnapshot:
    if state.protocol["minReaderVersion"] > _MAX_READER_VERSION:
        raise unsupported(root, f"reader version {state.protocol['minReaderVersion']}")
    for feature in state.protocol.get("readerFeatures") or ():
        if feature.removesuffix("-preview") not in _READER_FEATURES:
            raise unsupported(root, f"the feature {feature}")
    mapping = state.settings.get("delta.columnMapping.mode", "none").lower()
    if mapping not in ("none", "name", "id"):
        raise unsupported(root, f"the column mapping {mapping!r}")
    columns = json.loads(state.metadata["schemaString"])["fields"]
    schema = keyed_schema(columns, mapping)

    added = list(state.files.values())
    files = [DataFile(locate(action["path"])) for action in added]
    if len({file.location.uri for file in files}) < len(files):
        raise ValueError("a file is in the table twice")
    logged_texts = [dict(action.get("partitionValues") or {}) for action in added]
    partitioned_by = {name.lower() for name in state.metadata["partitionColumns"]}
    for described, column in zip(columns, schema):
        if column.name.lower() in partitioned_by:
            texts = [of_file.get(partition_key(described, mapping)) for of_file in logged_texts]
            values = partition_values(set(texts), column.type, clock)
            for file, text in zip(files, texts):
                file.partition[column.name] = values[text]

    deletions = _explained_log(root)(DeletionVectors(locate).deletions)
    logged = [
        LoggedFile(file, functools.partial(deletions, each.get("deletionVector"))) for file, each in zip(files, added)
    ]
    return LoggedSnapshot(f"delta({root!r}, version={state.version})", schema, logged, {})


def _locator(root: Location, storage_options: StorageOptions | None) -> Callable[[str], Location]:
    """The place of each path in the log. A shallow clone names the files of another table in full."""
    other_folder = functools.cache(lambda uri: resolve(unquote(uri) if storage_options else uri, storage_options))

    def locate(path: str) -> Location:
        if ":/" not in path.partition("/")[0] + "/":
            return root / unquote(path)
        folder, _, name = path.rpartition("/")
        return other_folder(folder) / unquote(name)

    return locate
