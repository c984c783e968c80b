"""What Delta and Iceberg share: a library names one snapshot's files, and our tasks read them."""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from types import ModuleType
from typing import NamedTuple

import pyarrow as pa

from ..engine.runners.session import session_zone
from ..errors import SubdataError, announce
from .filters.binding import checked_filter
from .filters.conditions import Condition, Extent, Verdict
from .parquet.columns import without_keys
from .parquet.footers import DataFile, Pruning, read_footers
from .parquet.reach import Placement
from .parquet.snapshot import Deletions, Snapshot, number_row_groups
from .parquet.source import ParquetSource


class UnsupportedTableError(SubdataError):
    """The table needs something that only Spark's own reader has."""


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
    deletions: Deletions | None
    # What the log knows of its columns, which may spare reading the footer.
    extents: Mapping[str, Extent]


def lake_source(
    title: str, keyed: pa.Schema, logged: list[LoggedFile], condition: Condition | None, placement: Placement
) -> ParquetSource:
    pruning = None
    if condition is not None:
        plain = pa.schema(map(without_keys, keyed))
        condition = checked_filter(condition, plain, session_zone(placement.spark))
        pruning = Pruning(condition, [keyed.field(name) for name in condition.columns])
        logged = [
            each
            for each in logged
            if condition.judge({**each.extents, **each.file.partition_extents}) is not Verdict.NONE
        ]
    # A log's own order changes when it is compacted.
    logged = sorted(logged, key=lambda each: each.file.location.path)
    files = [each.file for each in logged]
    footers = read_footers(files, placement.runner, pruning)
    row_groups = number_row_groups(zip(files, footers, (each.deletions for each in logged)))
    labels = [file.location.name for file in files]
    source = ParquetSource(Snapshot(title, keyed, row_groups, labels, condition), placement)
    announce(source.doubts)
    return source
