"""The direct route for a DataFrame that is provably a plain Parquet scan, with or without a filter.

Its rows keep the partitions and positions that Spark gives them, so stored blocks and seeded choices stay the same.
"""

from __future__ import annotations

import functools
import itertools
import json
import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote, urlsplit

import numpy as np
import pyarrow as pa

from ...design.columns.keys import unused_name
from ...design.columns.kinds import UNUSABLE
from ...design.columns.tables import arrow_field
from ...design.columns.zones import arrow_zone
from ...engine.runners.base import Record, Stage, Task
from ...engine.runners.session import session_zone, setting
from ...engine.source import Batch, Read, Source
from ...errors import first_line
from ...redaction import without_secrets
from ..clock import SessionClock
from ..dataframe import ROW_BITS, DataFrameSource
from ..files.location import Location
from ..files.paths import resolve
from ..filters.conditions import Verdict
from .catalyst import FilterReader, require
from .columns import with_key
from .footers import Footer, distinct_schemas, judge_row_groups, read_footers
from .plain_scan import PlainScan, Split, describe_scan
from .reach import Placement, workers_can_open
from .schemas import plain_type
from .snapshot import RowGroup, Snapshot
from .source import ParquetSource
from .stored_file import DataFile, open_file

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

SETTING = "spark.subdata.direct"
_log = logging.getLogger("spark_subdata")


class DirectFrame(ParquetSource):
    """Rows come back in the DataFrame's own types. A column that is ``left_to_spark`` is read through the JVM."""

    def __init__(self, snapshot: Snapshot, through_jvm: DataFrameSource, left_to_spark: dict[str, str]) -> None:
        super().__init__(snapshot, Placement(through_jvm.runner, through_jvm.runner.spark, []))
        self.schema = through_jvm.schema
        self._through_jvm = through_jvm
        self.left_to_spark = left_to_spark

    def for_columns(self, columns: Sequence[str]) -> Source:
        doubt = next((self.left_to_spark[name] for name in columns if name in self.left_to_spark), None)
        return self if doubt is None else _declined(self._through_jvm, doubt)

    def _needs_spark(self, columns: Sequence[str]) -> bool:
        return not self.left_to_spark.keys().isdisjoint(columns)

    def read(self, read: Read, task: Task) -> Stage:
        if self._needs_spark(read.columns):
            return self._through_jvm.read(read, task)
        if self.counts_without_reading:
            return super().read(read, task)
        return super().read(self._in_order(read), functools.partial(_with_sparks_positions, task))

    def _in_order(self, read: Read) -> Read:
        """Spark numbers only the rows that pass its filter, so a task must see all of a partition."""
        if self.counts_without_reading:
            return read
        return replace(read, whole_blocks=True, wanted=read.wanted and _every_batch)

    def partitions(self, read: Read) -> int:
        if self._needs_spark(read.columns):
            return self._through_jvm.partitions(read)
        return super().partitions(self._in_order(read))

    def first_rows(self, columns: list[str], rows: int) -> pa.Table | None:
        if self._needs_spark(columns):
            return self._through_jvm.first_rows(columns, rows)
        return super().first_rows(columns, rows)

    def first_numbers(self, columns: list[str], rows: int) -> dict[str, np.ndarray] | None:
        if self._needs_spark(columns):
            return self._through_jvm.first_numbers(columns, rows)
        return super().first_numbers(columns, rows)

    def vector_width(self, name: str) -> int | None:
        return self._through_jvm.vector_width(name) if self._needs_spark([name]) else super().vector_width(name)

    def column_frame(self, name: str, spark: SparkSession) -> DataFrame:
        return self._through_jvm.column_frame(name, spark)

    def deliver(self, rows: pa.Table, positions: np.ndarray, extra: dict[str, np.ndarray]) -> DataFrame:
        return self._through_jvm.deliver(rows, positions, extra)


def _every_batch(first: int, rows: int) -> bool:
    return True


def _with_sparks_positions(task: Task, number: int, batches: Iterator[Batch]) -> Iterable[Record]:
    def renumbered() -> Iterator[Batch]:
        done: Counter[int] = Counter()
        for batch in batches:
            partition = int(batch.stored)
            yield Batch(batch.data, (partition << ROW_BITS) + done[partition], partition)
            done[partition] += batch.data.num_rows

    return task(number, renumbered())


def direct_if_plain(source: DataFrameSource) -> DirectFrame | DataFrameSource:
    frame = source.frame()
    if (setting(frame.sparkSession, SETTING) or "true").lower() != "true":
        source.route_reason = f"The direct route: it is turned off. Set {SETTING} to true."
        return source
    try:
        return open_directly(source)
    except Exception as error:  # Spark's own reading is right whatever went wrong here.
        return _declined(source, without_secrets(first_line(error)).rstrip("."))


def _declined(source: DataFrameSource, reason: str) -> DataFrameSource:
    _log.info("The DataFrame goes through the JVM: %s", reason)
    source.route_reason = (
        f"The direct route: the DataFrame is no plain Parquet scan, as {reason}. If it is in Parquet, Delta or "
        "Iceberg, pass sd.parquet, sd.delta or sd.iceberg, with any filter in where=."
    )
    return source


class _Columns:
    """The DataFrame's columns that files may hold, and any others that its filter needs."""

    def __init__(self, scan: PlainScan, source: DataFrameSource) -> None:
        self._scan = scan
        self._all_names = source.schema.names
        self._zone = arrow_zone(session_zone(source.frame().sparkSession))
        self.fields = {each.name: _shown_in(self._zone, each) for each in source.schema}
        self.stored_names = {own: name for own, name in zip(self.fields, scan.stored_names) if name is not None}

    def of_attribute(self, attribute: Any) -> pa.Field:
        from pyspark.sql.types import StructField

        stored_name = self._scan.name_of(attribute)
        name = next((own for own, each in self.stored_names.items() if each == stored_name), None)
        if name is None:
            name = unused_name(stored_name, self._all_names)
            require(name not in self.fields, "two columns of its filter have one name")
            described = {
                "name": name,
                "type": json.loads(attribute.dataType().json()),
                "nullable": True,
                "metadata": {},
            }
            self.fields[name] = _shown_in(self._zone, arrow_field(StructField.fromJson(described)))
            self.stored_names[name] = stored_name
        return self.fields[name]

    def keyed(self, metadata: dict | None) -> pa.Schema:
        return pa.schema([with_key(self.fields[own], [name]) for own, name in self.stored_names.items()], metadata)

    def partition(self, values: dict[str, Any]) -> dict[str, pa.Scalar]:
        pairs = self.stored_names.items()
        return {own: pa.scalar(values[name], self.fields[own].type) for own, name in pairs if name in values}

    def doubts(self, file: DataFile, schemas: list[pa.Schema]) -> dict[str, str]:
        """Why only Spark can read some of them."""
        doubts = {own: f"it computes {own!r}" for own in self.fields if own not in self.stored_names}
        for own, name in self.stored_names.items():
            if own not in file.partition and not all(_is_stored_as(self.fields[own], name, each) for each in schemas):
                doubts[own] = f"the files do not all hold {name!r} in Spark's type"
        return doubts


def open_directly(source: DataFrameSource) -> DirectFrame:
    """Raises ``NotPlainError``, or any other error, unless the DataFrame is a plain scan."""
    scan = describe_scan(source.frame())
    spark = source.frame().sparkSession
    require(len(set(source.schema.names)) == len(source.schema), "two columns have one name")
    require(any(scan.stored_names), "it computes every column")
    columns = _Columns(scan, source)
    condition = scan.filter and FilterReader(columns.of_attribute, SessionClock(spark)).whole_filter(scan.filter)
    filtered = condition.columns if condition else []

    sizes = {split.uri: split.file_size for partition in scan.partitions for split in partition}
    locations = _locations(list(sizes), spark)
    require(workers_can_open(spark, locations[0]), "the workers cannot open its files")
    files = [DataFile(each, columns.partition(scan.partition_values[uri])) for uri, each in zip(sizes, locations)]
    wanted = functools.partial(_among, [columns.stored_names[name] for name in filtered])
    footers = read_footers(files, source.runner, wanted)
    require(
        [footer.stamp.size for footer in footers] == list(sizes.values()), "a file has changed since Spark listed it"
    )
    require(not any(footer.has_old_calendar for footer in footers), "a file has a legacy calendar")
    doubts = columns.doubts(files[0], [schema for _, schema in distinct_schemas(files, footers)])
    for name in filtered:
        require(name not in doubts, doubts.get(name, ""))

    schema = columns.keyed(source.schema.metadata)
    verdicts = judge_row_groups(condition, schema, files, footers)
    if any(pa.types.is_floating(schema.field(name).type) for name in filtered):
        # Parquet's bounds leave out NaN, and Spark skips a row group by them although NaN would meet its filter.
        by_bounds = judge_row_groups(condition, schema, files, list(map(_without_nan, footers)))
        pairs = zip(itertools.chain(*verdicts), itertools.chain(*by_bounds))
        require(not any(own > sparks == Verdict.NONE for own, sparks in pairs), "Spark may skip NaN in its filter")
    by_uri = dict(zip(sizes, zip(files, footers, verdicts)))
    labels = [source.stored_label(number) for number in range(len(scan.partitions))]
    snapshot = Snapshot("DataFrame", schema, list(_row_groups(scan, by_uri)), labels, condition, locations=locations)
    return DirectFrame(snapshot, source, doubts)


def _without_nan(footer: Footer) -> Footer:
    never = np.zeros(len(footer.group_rows), bool)
    return footer._replace(extents={name: each._replace(may_have_nan=never) for name, each in footer.extents.items()})


def _among(names: list[str], schema: pa.Schema) -> list[str]:
    return [name for name in names if schema.names.count(name) == 1]


def _locations(uris: list[str], spark: SparkSession) -> list[Location]:
    """The files, which must all be in the first one's store."""
    parts = list(map(urlsplit, uris))
    require(len({(each.scheme, each.netloc) for each in parts}) == 1, "its files are in several stores")
    first, paths = resolve(uris[0], spark=spark), [unquote(each.path) for each in parts]
    require(first.path.endswith(paths[0]), "its files' paths are not plain")
    return [first.at(first.path.removesuffix(paths[0]) + path) for path in paths]


def _row_groups(scan: PlainScan, by_uri: dict[str, tuple[DataFile, Footer, list[Verdict]]]) -> Iterator[RowGroup]:
    """Each partition of Spark's is a stored block."""
    for number, splits in enumerate(scan.partitions):
        position = number << ROW_BITS
        for split in splits:
            file, footer, verdicts = by_uri[split.uri]
            for index in _groups_in_split(file, footer, split):
                rows, verdict = footer.group_rows[index], verdicts[index]
                if rows and verdict is not Verdict.NONE:
                    yield RowGroup(file, footer.stamp, index, rows, position, number, None, verdict is Verdict.UNKNOWN)
                    position += rows


def _shown_in(zone: str, column: pa.Field) -> pa.Field:
    """Spark hands over instants in the session's zone, and the names of their levels show it."""
    is_instant = pa.types.is_timestamp(column.type) and column.type.tz
    return column.with_type(pa.timestamp(column.type.unit, zone)) if is_instant else column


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
