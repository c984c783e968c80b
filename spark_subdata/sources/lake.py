"""What Delta and Iceberg share: a library names one snapshot's files, and our tasks read them."""

from __future__ import annotations

import functools
import importlib
from collections.abc import Callable
from dataclasses import replace
from types import ModuleType
from typing import NamedTuple

import pyarrow as pa

from ..engine.source import Source
from ..errors import UnsupportedTableError
from .clock import SessionClock
from .filters.binding import Binder
from .filters.conditions import Extents
from .filters.syntax import Filter
from .parquet.calendars import AssumedCalendar
from .parquet.columns import StoredFields, without_keys
from .parquet.footers import distinct_schemas, judge_files, judge_row_groups, read_footers
from .parquet.reach import Placement
from .parquet.snapshot import Deletions, Snapshot, number_row_groups
from .parquet.source import source_of
from .parquet.stored_file import DataFile


def unsupported(table: object, feature: str) -> UnsupportedTableError:
    return UnsupportedTableError(
        f"{table!r} uses {feature}, which the direct reader does not implement. "
        "Read it with Spark and pass the DataFrame."
    )


def library(name: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise UnsupportedTableError(
            f"sd.{extra} needs {name.partition('.')[0]} on the driver ({error}). Install the [{extra}] extra, "
            "or read the table with Spark and pass the DataFrame."
        ) from None


class LoggedFile(NamedTuple):
    file: DataFile
    # Read only if the filter leaves the file in.
    deletions: Callable[[], Deletions | None]


class LoggedSnapshot(NamedTuple):
    """One snapshot of a table, as its log describes it."""

    title: str
    schema: pa.Schema  # Keyed.
    files: list[LoggedFile]
    # What the log knows of some columns in each file, which may spare reading its footer.
    extents: dict[str, Extents]


def lake_source(table: LoggedSnapshot, where: Filter | None, placement: Placement) -> Source:
    keyed = table.schema
    logged = table.files
    condition = left_to_spark = wanted = None
    if where is not None:
        plain = pa.schema(map(without_keys, keyed), keyed.metadata)
        condition, left_to_spark = Binder(where, SessionClock(placement.spark)).bind(plain)
        wanted = functools.partial(_stored_names, [keyed.field(name) for name in condition.columns])
        logged = [logged[i] for i in judge_files(condition, [each.file for each in logged], table.extents)]
    # A log's own order changes when it is compacted.
    logged = sorted(logged, key=lambda each: each.file.location.path)
    assumed_calendar = AssumedCalendar.of(placement.spark)
    files = [replace(each.file, assumed_calendar=assumed_calendar) for each in logged]
    footers = read_footers(files, placement.runner, wanted)
    verdicts = judge_row_groups(condition, keyed, files, footers)
    snapshot = Snapshot(
        title=table.title,
        schema=keyed,
        row_groups=number_row_groups(files, footers, verdicts, (each.deletions() for each in logged)),
        block_labels=[file.location.name for file in files],
        condition=condition,
        where=where,
        locations=[each.file.location for each in table.files],
        stored_schemas=distinct_schemas(files, footers),
    )
    return source_of(snapshot, placement, left_to_spark)


def _stored_names(columns: list[pa.Field], schema: pa.Schema) -> list[str]:
    stored = StoredFields(schema)
    return [found.name for column in columns if (found := stored.find(column))]
