"""The direct route for a DataFrame that is provably a plain Parquet scan.

Its rows keep the partitions and positions that Spark gives them, so stored blocks and seeded choices stay the same.
"""

from __future__ import annotations

import logging
import re
from typing import TYPE_CHECKING
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from ...design.columns.kinds import UNUSABLE
from ...design.columns.zones import arrow_zone
from ...engine.runners.session import session_zone, setting
from ...errors import first_line
from ...redaction import without_secrets
from ..clock import SessionClock
from ..dataframe import ROW_BITS, DataFrameSource
from ..files.paths import resolve
from .columns import with_key
from .footers import Footer, distinct_schemas, read_footers
from .listing import ListedFile
from .partitions import HIVE_NULL, partition_texts, spark_type, typed_values
from .plain_scan import PlainScan, Split, describe_scan, require
from .reach import Placement, workers_can_open
from .schemas import plain_type
from .snapshot import RowGroup, Snapshot
from .source import ParquetSource
from .stored_file import DataFile, open_file

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

SETTING = "spark.subdata.direct"
# Spark takes each escaped byte for a character, which is right only for ASCII.
_ESCAPE_PAST_ASCII = re.compile(r"%[89a-fA-F][0-9a-fA-F]")
_log = logging.getLogger("spark_subdata")


class _DirectFrame(ParquetSource):
    """Rows come back in the DataFrame's own types."""

    def __init__(self, snapshot: Snapshot, through_jvm: DataFrameSource) -> None:
        super().__init__(snapshot, Placement(through_jvm.runner, through_jvm.runner.spark, []))
        self.schema = through_jvm.schema
        self._through_jvm = through_jvm

    def deliver(self, rows: pa.Table, positions: np.ndarray, extra: dict[str, np.ndarray]) -> DataFrame:
        return self._through_jvm.deliver(rows, positions, extra)


def direct_if_plain(source: DataFrameSource) -> ParquetSource | DataFrameSource:
    frame = source.frame()
    if (setting(frame.sparkSession, SETTING) or "true").lower() != "true":
        source.route_reason = f"The direct route: it is turned off. Set {SETTING} to true."
        return source
    try:
        return _DirectFrame(_snapshot(describe_scan(frame), source), source)
    except Exception as error:  # Spark's own reading is right whatever went wrong here.
        reason = without_secrets(first_line(error))
        _log.info("The DataFrame goes through the JVM: %s", reason)
        source.route_reason = (
            f"The direct route: the DataFrame is no plain Parquet scan, as {reason}. If it is in Parquet, Delta or "
            "Iceberg, pass sd.parquet, sd.delta or sd.iceberg, with any filter in where=."
        )
        return source


def _snapshot(scan: PlainScan, source: DataFrameSource) -> Snapshot:
    spark = source.frame().sparkSession
    require(len(set(source.schema.names)) == len(source.schema), "two columns have one name")
    sizes = {split.uri: split.file_size for partition in scan.partitions for split in partition}
    require(sizes, "it has no files")
    root = resolve(scan.root, spark=spark)
    below_root = [unquote(uri).partition(":")[2].lstrip("/") for uri in sizes]
    prefix = unquote(scan.root).partition(":")[2].strip("/")
    require(all(path.startswith(prefix) for path in below_root), "a file lies outside its folder")
    listed = [ListedFile(root.at(root.path + path[len(prefix) :]), path[len(prefix) :]) for path in below_root]
    require(workers_can_open(spark, listed[0].location), "the workers cannot open its files")

    files = _with_partition_values(listed, scan, source.schema)
    footers = read_footers(files, source.runner)
    require(
        [footer.stamp.size for footer in footers] == list(sizes.values()), "a file has changed since Spark listed it"
    )
    require(not any(footer.has_old_calendar for footer in footers), "a file has a legacy calendar")
    for _, stored in distinct_schemas(files, footers):
        for column, name in zip(source.schema, scan.stored_names):
            require(name in scan.partition_names or _is_stored_as(column, name, stored), f"files differ in {name!r}")

    by_uri = dict(zip(sizes, zip(files, footers)))
    zone = arrow_zone(session_zone(spark))
    keyed = [with_key(_shown_in(zone, column), [name]) for column, name in zip(source.schema, scan.stored_names)]
    row_groups = []
    for number, splits in enumerate(scan.partitions):
        position = number << ROW_BITS
        for split in splits:
            file, footer = by_uri[split.uri]
            for index in _groups_in_split(file, footer, split):
                row_groups.append(RowGroup(file, footer.stamp, index, footer.group_rows[index], position, number))
                position += footer.group_rows[index]
    labels = [source.stored_label(number) for number in range(len(scan.partitions))]
    schema = pa.schema(keyed, source.schema.metadata)
    with_rows = [group for group in row_groups if group.rows]
    return Snapshot(f"DataFrame({root!r})", schema, with_rows, labels, locations=[file.location for file in files])


def _shown_in(zone: str, column: pa.Field) -> pa.Field:
    """Spark hands over instants in the session's zone, and the names of their levels show it."""
    is_instant = pa.types.is_timestamp(column.type) and column.type.tz
    return column.with_type(pa.timestamp(column.type.unit, zone)) if is_instant else column


def _with_partition_values(listed: list[ListedFile], scan: PlainScan, schema: pa.Schema) -> list[DataFile]:
    files = [DataFile(file.location) for file in listed]
    for column, name in zip(schema, scan.stored_names):
        if name not in scan.partition_names:
            continue
        texts = partition_texts(listed)[name]
        distinct = {text for text in texts if text is not None} - {HIVE_NULL}
        is_plain = None not in texts and not any(map(_ESCAPE_PAST_ASCII.search, distinct))
        # A time's type never matches, which leaves its zone to Spark.
        require(is_plain and spark_type(distinct, "none") == column.type, f"partition column {name!r} is not plain")
        values = typed_values(distinct, column.type, SessionClock(None))
        for file, text in zip(files, texts):
            file.partition[column.name] = values.get(text or "", pa.scalar(None, column.type))
    return files


def _is_stored_as(column: pa.Field, name: str, stored: pa.Schema) -> bool:
    alike = [each for each in stored if each.name.casefold() == name.casefold()]
    is_usable = UNUSABLE not in (column.metadata or {})
    return is_usable and [each.name for each in alike] == [name] and _is_same_type(alike[0].type, column.type)


def _is_same_type(stored: pa.DataType, wanted: pa.DataType) -> bool:
    """Whether two types agree, apart from nullability, the names of list items, and the zone that shows an instant."""
    stored = plain_type(stored)
    if stored.id != wanted.id or pa.types.is_duration(stored):
        return False
    if pa.types.is_timestamp(stored):
        return stored.unit == wanted.unit and bool(stored.tz) == bool(wanted.tz)
    if pa.types.is_struct(stored) and [each.name for each in stored] != [each.name for each in wanted]:
        return False
    if stored.num_fields:
        return all(_is_same_type(stored.field(i).type, wanted.field(i).type) for i in range(stored.num_fields))
    return stored == wanted


def _groups_in_split(file: DataFile, footer: Footer, split: Split) -> list[int]:
    """The row groups of a split. As in Spark, those are the ones whose middle byte it has."""
    if split.length == split.file_size:
        return list(range(len(footer.group_rows)))
    within = []
    with open_file(file) as stored:
        for index in range(stored.footer.num_row_groups):
            group = stored.footer.row_group(index)
            chunks = [group.column(j) for j in range(group.num_columns)]
            start = min(chunks[0].dictionary_page_offset or chunks[0].data_page_offset, chunks[0].data_page_offset)
            middle = start + sum(chunk.total_compressed_size for chunk in chunks) // 2
            if split.start <= middle < split.start + split.length:
                within.append(index)
    return within
