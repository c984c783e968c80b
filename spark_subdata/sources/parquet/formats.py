"""Folders whose log, not their listing, says which rows exist."""

import contextlib
import os
import re
from collections.abc import Iterator
from typing import NamedTuple

from ...errors import SubdataError
from ..files.connect import ConnectStore, escape_wildcards
from ..files.globs import Match, is_hidden
from ..files.location import Location

DELTA = "Delta"
ICEBERG = "Iceberg"
HUDI = "Hudi"
STREAMING_SINK = "streaming sink"
HIVE_ACID = "transactional Hive"
ICEBERG_METADATA = ".metadata.json"

_MARKERS = {"_delta_log": DELTA, ".hoodie": HUDI, "_spark_metadata": STREAMING_SINK}
_HIVE_ACID_FOLDER = re.compile(r"(delete_)?delta_\d{7}_\d{7}(_\w+)?|base_\d{7}(_v\d+)?")
_READERS = {DELTA: "sd.delta, or with ", ICEBERG: "sd.iceberg, or with "}


class LoggedTable(NamedTuple):
    format: str
    root: Location

    def refusal(self) -> SubdataError:
        return SubdataError(
            f"{self.root!r} holds {'an' if self.format == ICEBERG else 'a'} {self.format} table, whose files include "
            f"rows that are not in the table. Read it with {_READERS.get(self.format, '')}Spark and pass the DataFrame."
        )


def table_around(folder: Location) -> LoggedTable | None:
    """The table that this folder is, or is any part of. A table's subfolders can have any names."""
    folders = [folder, *folder.ancestors]
    if folder.is_local:
        linked = folder.at(os.path.realpath(folder.path))
        folders += [] if linked.path == folder.path else [linked, *linked.ancestors]
    for candidate in folders:
        if name := format_of(candidate):
            return LoggedTable(name, candidate)
    return None


def format_of(folder: Location) -> str | None:
    """The format of the table whose own folder this is, if it is any table's."""
    with contextlib.suppress(OSError):  # Access often ends above the folder that was shared.
        for marker, name in _MARKERS.items():
            if (folder / marker).exists:
                return name
        metadata = folder / "metadata"
        if metadata.is_folder and any(ICEBERG_METADATA in entry.base_name for entry in metadata.entries()):
            return ICEBERG
    return None


def table_marked_by(entry: Location) -> LoggedTable | None:
    """The table of which a listing's entry is a sign."""
    if entry.name in _MARKERS:
        return LoggedTable(_MARKERS[entry.name], entry.parent)
    if ICEBERG_METADATA in entry.name and entry.parent.name == "metadata":
        return LoggedTable(ICEBERG, entry.parent.parent)
    if _HIVE_ACID_FOLDER.fullmatch(entry.parent.name):
        return LoggedTable(HIVE_ACID, entry.parent.parent)
    return None


def refuse_unlisted_markers(root: Location, depth: int) -> None:
    """Spark Connect lists no hidden file, so the markers down to this depth are asked for by name."""
    if not isinstance(root.store, ConnectStore):
        return
    for level in range(depth + 1):
        folders = escape_wildcards(root.path) + "/*" * level
        for marker, name in _MARKERS.items():
            if root.store.matches(f"{folders}/{marker}"):
                raise LoggedTable(name, root.at(root.path + "/*" * level)).refusal()
        if root.store.matches(f"{folders}/_started_*"):
            raise SubdataError(
                f"{root!r} has Databricks' commit markers, which cannot be read through Spark Connect. "
                "Read it with spark.read.parquet on Databricks, and pass the DataFrame."
            )


def table_files(match: Match) -> Iterator[str]:
    """The URIs of a file or folder that was named as a table, and of what it holds: its data and any log."""
    root = match.location
    if match.info.is_file and (logged := table_marked_by(root)):  # An Iceberg table's metadata names other files.
        root = logged.root
    yield match.location.uri
    for entry in root.entries(recursive=True) if root.is_folder else ():
        names = entry.path.removeprefix(root.path).split("/")
        if _MARKERS.keys() & names or not any(map(is_hidden, names)):
            yield root.at(entry.path).uri
