"""``sd.parquet``: plain Parquet files and folders."""

from __future__ import annotations

import contextlib
import functools
import itertools
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import unquote

import pyarrow as pa

from ...design.sql import identifier
from ...doubts import announce
from ...engine.runners.local import LocalRunner
from ...engine.runners.session import active_session, is_set_to
from ...engine.source import Source
from ...errors import UnsupportedTableError
from ..clock import SessionClock
from ..dataframe import DataFrameSource, explained_read
from ..files.connect import escape_wildcards
from ..files.globs import Match, Paths, find_all
from ..files.location import Location
from ..files.options import StorageOptions
from ..filters.binding import Binder, filter_frame
from ..filters.conditions import Verdict
from ..filters.syntax import Filter, read_filter
from ..spark_rows import spark_fields
from .calendars import AssumedCalendar
from .footers import distinct_schemas, judge_files, judge_row_groups, read_footers
from .listing import ListedFile, Listing, list_files
from .partitions import HIVE_NULL, null_spellings, partition_texts, spark_type, typed_values
from .reach import Placement, place
from .schemas import ReadingRules, merged_schema, plain_type
from .snapshot import Snapshot, number_row_groups
from .source import ParquetSource, source_of
from .stored_file import DataFile, open_file

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

# With this, Spark moves some writers' times by the session's offset.
_SHIFTS_INT96 = "spark.sql.parquet.int96TimestampConversion"


def parquet(
    path: Paths,
    *,
    where: str | None = None,
    storage_options: StorageOptions | None = None,
    spark: SparkSession | None = None,
) -> Source:
    """Open Parquet files for the workers to read directly, which is the fast route.

    Folders such as ``year=2024`` become columns. Any part of a Delta, Iceberg or Hudi table is refused, because its
    files hold rows that the table does not.

    Args:
        path: A file, a folder, a pattern such as ``"lake/2024-*"``, or a list of these.
        where: Keep only the rows that meet this Spark SQL condition, such as ``"year >= 2023 AND origin = 'JFK'"``.
        storage_options: The keys, region or endpoint of an object store.
        spark: Where the work runs. By default that is the active session, or else local threads.

    Returns:
        A table for the ``data`` of any method.

    Examples:
        >>> sd.datasets.flights().to_parquet("flights.parquet")
        >>> sd.glm(sd.parquet("flights.parquet", where="month = 1"), "arr_delay ~ hour").n_rows
        26398
    """
    parsed = read_filter(where)
    session = active_session(spark)
    return open_parquet(find_all(path, storage_options, session), parsed, session)


def open_parquet(matches: list[Match], where: Filter | None, spark: SparkSession | None) -> Source:
    """Open Parquet files as one table. With no ``spark``, it is read on local threads."""
    listing = list_files(matches)
    only_through = next((file.location.only_through for file in listing.files if file.location.only_through), None)
    is_for_spark = only_through or is_set_to(spark, _SHIFTS_INT96, "true")
    placement = None if is_for_spark else place(spark, listing.files[0].location)
    if placement is not None:
        return _read_directly(matches, listing, where, placement)
    session = only_through or spark
    assert session is not None
    source = DataFrameSource(filter_frame(read_by_spark(session, matches[0], listing.files), where))
    source.doubts = listing.doubts
    announce(source.doubts)
    return source


def read_on_driver(folder: Location) -> pa.Table:
    """Read all rows of a small table, even one that only Spark can reach."""
    matches = [Match(folder, folder.info, folder.path)]
    source = _read_directly(matches, list_files(matches), None, Placement(LocalRunner(), None, []))
    assert isinstance(source, ParquetSource)
    return source.to_table()


class _Writer(NamedTuple):
    """What one file says of how all were written."""

    columns: list[pa.Field]
    is_duckdb: bool = False


class _Partitioned(NamedTuple):
    files: list[DataFile]
    columns: list[pa.Field]

    def not_ruled_out(self, binder: Binder | None) -> list[int]:
        """The files' numbers. With every partition ruled out, one file still gives the columns."""
        if binder is None:
            return list(range(len(self.files)))
        return judge_files(binder.bind_loosely(pa.schema(self.columns)), self.files) or [0]


def _read_directly(matches: list[Match], listing: Listing, where: Filter | None, placement: Placement) -> Source:
    rules = ReadingRules.of(placement.spark)
    clock = SessionClock(placement.spark)
    binder = where and Binder(where, clock)
    found = _with_partition_values(listing.files, _Writer([]), rules, clock)
    if found.columns:
        writer = _writer_of(found.files[found.not_ruled_out(binder)[0]])
        found = _with_partition_values(listing.files, writer, rules, clock)
    kept = found.not_ruled_out(binder)
    files = [found.files[i] for i in kept]

    footers = read_footers(files, placement.runner, where and functools.partial(_named_like, where.condition.columns))
    stored_schemas = distinct_schemas(files, footers)
    schema = merged_schema(stored_schemas, rules)
    for column in found.columns:
        alike = [i for i, name in enumerate(schema.names) if rules.identity(name) == rules.identity(column.name)]
        schema = schema.set(alike[0], column) if alike else schema.append(column)
    condition, left_to_spark = binder.bind(schema) if binder else (None, None)
    verdicts = judge_row_groups(condition, schema, files, footers)

    more = f" and {len(matches) - 1:,} more" if len(matches) > 1 else ""
    snapshot = Snapshot(
        title=f"parquet({matches[0].location!r}{more})",
        schema=schema,
        row_groups=number_row_groups(files, footers, verdicts, itertools.repeat(None)),
        block_labels=[listing.files[i].relative_path for i in kept],
        condition=condition,
        where=where,
        doubts=listing.doubts,
        locations=[file.location for file in listing.files],
        stored_schemas=stored_schemas,
        unread=[
            (file, footer.stamp)
            for file, footer, of_file in zip(files, footers, verdicts)
            if set(of_file) <= {Verdict.NONE}
        ],
    )
    return source_of(snapshot, placement, left_to_spark)


def _named_like(names: list[str], schema: pa.Schema) -> list[str]:
    wanted = {name.lower() for name in names}
    return [name for name in schema.names if name.lower() in wanted]


def _writer_of(file: DataFile) -> _Writer:
    with open_file(file) as stored:
        columns = [column.with_type(plain_type(column.type)) for column in stored.schema]
        return _Writer(columns, (stored.footer.created_by or "").startswith("DuckDB"))


def _with_partition_values(
    listed: list[ListedFile], writer: _Writer, rules: ReadingRules, clock: SessionClock
) -> _Partitioned:
    assumed_calendar = AssumedCalendar.of(clock.spark)
    files = [DataFile(file.location, {}, assumed_calendar) for file in listed]
    in_files = {rules.identity(column.name): column.type for column in writer.columns}
    columns = []
    for name, texts in partition_texts(listed).items():
        nulls = null_spellings(texts, writer.is_duckdb) if rules.types_partitions else {HIVE_NULL}
        distinct = {text for text in texts if text is not None} - nulls
        arrow_type = pa.string()
        if rules.types_partitions:
            arrow_type = spark_type(distinct, None if rules.has_local_partitions else "UTC")
        if pa.types.is_timestamp(arrow_type) and rules.takes_times_for_dates:
            raise UnsupportedTableError(
                f"Spark's legacy time parser cuts the times in the folders of {name!r} to dates. "
                "Unset spark.sql.legacy.timeParserPolicy, or read the table with Spark and pass the DataFrame."
            )
        values = typed_values(distinct, arrow_type, clock)
        written = in_files.get(rules.identity(name))
        if written is not None:  # A writer that keeps the column in its files has said what type it is.
            with contextlib.suppress(ValueError, OverflowError, pa.ArrowException):
                values = typed_values(distinct, written, SessionClock(None))
                arrow_type = written
        values |= dict.fromkeys(nulls, pa.scalar(None, arrow_type))
        columns.append(pa.field(name, arrow_type))
        for file, text in zip(files, texts):
            if text is not None:
                file.partition[name] = values[text]
    return _Partitioned(files, columns)


def read_by_spark(spark: SparkSession, first: Match, files: list[ListedFile]) -> DataFrame:
    """The listed files alone, with any writer's null for a partition value."""
    from pyspark.sql import functions

    texts_by_column = partition_texts(files)
    with explained_read(first.location):
        reader = spark.read.option("mergeSchema", True)
        if texts_by_column:
            reader = reader.option("basePath", first.location.at(first.base).uri)
        frame = reader.parquet(*(escape_wildcards(file.location.uri) for file in files))
        types = dict(frame.dtypes)
    for name, texts in texts_by_column.items():
        nulls = null_spellings(texts, is_from_duckdb=False)
        typed = spark_type({text for text in texts if text is not None} - nulls, "UTC")
        if types.get(name) == "string" and typed != pa.string():
            column = functions.col(identifier(name))
            [as_spark] = spark_fields(pa.schema({name: typed}))
            is_value = ~column.isin([unquote(text) for text in nulls])
            frame = frame.withColumn(name, functions.when(is_value, column).cast(as_spark.dataType))
    return frame
