"""``sd.parquet``: plain Parquet files and folders."""

from __future__ import annotations

import contextlib
import datetime
from typing import TYPE_CHECKING, NamedTuple

import pyarrow as pa

from ...engine.runners.local import LocalRunner
from ...engine.runners.session import active_session, session_zone
from ...engine.source import Source
from ...errors import announce
from ..dataframe import DataFrameSource
from ..files.globs import Match, Paths, find_all
from ..files.location import Location
from ..files.options import StorageOptions
from ..filters.binding import checked_filter, read_filter, with_names_of
from ..filters.conditions import Condition, Verdict
from ..filters.on_spark import filter_frame
from .footers import DataFile, Pruning, distinct_schemas, read_footers
from .listing import ListedFile, Listing, list_files
from .partitions import null_spellings, partition_texts, spark_type, typed_value
from .reach import Placement, place
from .schemas import merged_schema, plain_type
from .snapshot import Snapshot, number_row_groups
from .source import ParquetSource
from .stored_file import open_file
from .through_spark import read_by_spark

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


def parquet(
    path: Paths,
    *,
    where: str | None = None,
    storage_options: StorageOptions | None = None,
    spark: SparkSession | None = None,
) -> Source:
    """Parquet files that the workers read directly: the fast route.

    Folders such as ``year=2024`` become columns. Any part of a Delta, Iceberg or Hudi table is refused,
    because its files hold rows that the table does not.

    Args:
        path: A file, a folder, a pattern such as ``"lake/2024-*"``, or a list of these.
        where: Keep only these rows, as in ``"year >= 2023 AND origin IN ('JFK', 'LGA')"``.
        storage_options: The keys, region or endpoint of an object store.
        spark: Where the work runs. By default that is the active session, or else local threads.
    """
    condition = read_filter(where)
    session = active_session(spark)
    return open_parquet(find_all(path, storage_options, session), condition, session)


def open_parquet(matches: list[Match], condition: Condition | None, spark: SparkSession | None) -> Source:
    """With no ``spark``, on local threads."""
    listing = list_files(matches)
    only_through = next((file.location.only_through for file in listing.files if file.location.only_through), None)
    placement = None if only_through else place(spark, listing.files[0].location)
    session = only_through or spark
    source: Source
    if placement is None and session is not None:
        source = DataFrameSource(filter_frame(read_by_spark(session, matches[0], listing.files), condition))
        source.doubts = listing.doubts
    else:
        assert placement is not None
        source = ParquetSource(_take_snapshot(matches, listing, condition, placement), placement)
    announce(source.doubts)
    return source


def read_on_driver(folder: Location) -> pa.Table:
    """All rows of a small table, even one that only Spark can reach."""
    matches = [Match(folder, folder.info, folder.path)]
    placement = Placement(LocalRunner(), None, [])
    return ParquetSource(_take_snapshot(matches, list_files(matches), None, placement), placement).to_table()


class _Writer(NamedTuple):
    """What one file says of how all were written."""

    types: dict[str, pa.DataType]
    is_duckdb: bool = False


class _Partitioned(NamedTuple):
    files: list[DataFile]
    columns: list[pa.Field]

    def not_ruled_out(self, condition: Condition | None, zone: datetime.tzinfo) -> list[int]:
        """The files' numbers. With every partition ruled out, one file still gives the columns."""
        if condition is None:
            return list(range(len(self.files)))
        bound = with_names_of(condition, [column.name for column in self.columns], zone)
        return [i for i, file in enumerate(self.files) if bound.judge(file.partition_extents) is not Verdict.NONE] or [
            0
        ]


def _take_snapshot(
    matches: list[Match], listing: Listing, condition: Condition | None, placement: Placement
) -> Snapshot:
    zone = session_zone(placement.spark)
    writer = _Writer({})
    found = _with_partition_values(listing.files, writer, placement.spark)
    if found.columns or condition:
        writer = _writer_of(found.files[found.not_ruled_out(condition, zone)[0]])
        found = _with_partition_values(listing.files, writer, placement.spark)
    kept = found.not_ruled_out(condition, zone)
    files = [found.files[i] for i in kept]
    pruning = None
    if condition is not None:
        bound = with_names_of(condition, [*writer.types, *(column.name for column in found.columns)], zone)
        pruning = Pruning(bound, [pa.field(name, pa.null()) for name in bound.columns])

    footers = read_footers(files, placement.runner, pruning)
    schema = merged_schema(distinct_schemas(files, footers))
    for column in found.columns:
        index = schema.get_field_index(column.name)
        schema = schema.append(column) if index < 0 else schema.set(index, column)
    more = f" and {len(matches) - 1:,} more" if len(matches) > 1 else ""
    return Snapshot(
        title=f"parquet({matches[0].location!r}{more})",
        schema=schema,
        row_groups=number_row_groups((file, footer, None) for file, footer in zip(files, footers)),
        block_labels=[listing.files[i].relative_path for i in kept],
        condition=condition and checked_filter(condition, schema, zone),
        doubts=listing.doubts,
    )


def _writer_of(file: DataFile) -> _Writer:
    with open_file(file.location) as stored:
        types = {column.name: plain_type(column.type) for column in stored.schema}
        return _Writer(types, (stored.footer.created_by or "").startswith("DuckDB"))


def _with_partition_values(listed: list[ListedFile], writer: _Writer, spark: SparkSession | None) -> _Partitioned:
    files = [DataFile(file.location) for file in listed]
    zone = session_zone(spark)
    columns = []
    for name, texts in partition_texts(listed).items():
        nulls = null_spellings(texts, writer.is_duckdb)
        distinct = {text for text in texts if text is not None} - nulls
        arrow_type = spark_type(distinct, "UTC" if spark else None)  # With no session, a time has no zone.
        values = {text: typed_value(text, arrow_type, zone) for text in distinct}
        if name in writer.types:  # A writer that keeps the column in its files has said what type it is.
            with contextlib.suppress(ValueError, OverflowError, pa.ArrowException):
                values = {text: typed_value(text, writer.types[name], datetime.UTC) for text in distinct}
                arrow_type = writer.types[name]
        values |= dict.fromkeys(nulls, pa.scalar(None, arrow_type))
        columns.append(pa.field(name, arrow_type))
        for file, text in zip(files, texts):
            if text is not None:
                file.partition[name] = values[text]
    return _Partitioned(files, columns)
