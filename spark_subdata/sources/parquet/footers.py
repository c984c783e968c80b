"""What files' footers say: their columns and row groups, and which of those a filter rules out."""

import decimal
import functools
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from ...engine.runners.base import Record, Runner
from ...engine.runners.local import LocalRunner
from ...thresholds import THRESHOLDS
from ..files.location import Location
from ..filters.conditions import Condition, Extent, Verdict
from .columns import StoredFields
from .schemas import plain_type
from .stored_file import StoredFile, open_file

_FOOTER_THREADS = 16


@dataclass(frozen=True)
class DataFile:
    location: Location
    # By the table's name for the column. They hold whatever the file itself has.
    partition: dict[str, pa.Scalar] = field(default_factory=dict)

    @property
    def partition_extents(self) -> dict[str, Extent]:
        return {name: Extent.of_constant(value) for name, value in self.partition.items()}


class Footer(NamedTuple):
    schema: pa.Schema
    size: int
    has_old_calendar: bool
    group_rows: list[int]
    verdicts: list[Verdict]


class Pruning(NamedTuple):
    """A filter, and the keyed fields of those of its columns that the files may hold."""

    condition: Condition
    columns: list[pa.Field]


def read_footers(files: list[DataFile], runner: Runner, pruning: Pruning | None = None) -> list[Footer]:
    """Here, or by the runner's tasks where the files are many. Footers share the object of a schema that they share."""
    step = THRESHOLDS.footers_per_task
    shares = [files[first : first + step] for first in range(0, len(files), step)]
    reader = runner if len(shares) > 1 else LocalRunner()
    records = reader.dispatch(shares, functools.partial(_read_share, pruning)).collect()
    return [footer for _, footers in records for footer in footers]


def distinct_schemas(files: list[DataFile], footers: list[Footer]) -> list[tuple[Location, pa.Schema]]:
    """Each with the first file that has it."""
    first_of: dict[int, tuple[Location, pa.Schema]] = {}
    for file, footer in zip(files, footers):
        first_of.setdefault(id(footer.schema), (file.location, footer.schema))
    return list(first_of.values())


def _read_share(pruning: Pruning | None, share: int, files: list[DataFile]) -> Iterator[Record]:
    schemas: list[pa.Schema] = []
    footers = []
    with ThreadPoolExecutor(min(_FOOTER_THREADS, len(files))) as pool:
        for footer in pool.map(functools.partial(_read_footer, pruning), files):
            shared = next((seen for seen in schemas if seen.equals(footer.schema)), None)
            if shared is None:
                schemas.append(footer.schema)
            footers.append(footer if shared is None else footer._replace(schema=shared))
    yield share, footers


def _read_footer(pruning: Pruning | None, file: DataFile) -> Footer:
    with open_file(file.location) as stored:
        groups = [stored.footer.row_group(i) for i in range(stored.footer.num_row_groups)]
        verdicts = [Verdict.ALL] * len(groups) if pruning is None else _verdicts(pruning, file, stored, groups)
        return Footer(stored.schema, stored.size, stored.calendar.is_old, [each.num_rows for each in groups], verdicts)


def _verdicts(pruning: Pruning, file: DataFile, stored: StoredFile, groups: list[pq.RowGroupMetaData]) -> list[Verdict]:
    fields = StoredFields(stored.schema)
    with_statistics = {}
    for column in pruning.columns:
        found = fields.find(column)
        if found is not None and found.name in stored.leaves and not stored.calendar.affects(found.type):
            with_statistics[column.name] = (stored.leaves[found.name], plain_type(found.type))
    verdicts = []
    for group in groups:
        extents = {name: _extent(group.column(j), arrow_type) for name, (j, arrow_type) in with_statistics.items()}
        verdicts.append(pruning.condition.judge(extents | file.partition_extents))
    return verdicts


def _extent(chunk: pq.ColumnChunkMetaData, arrow_type: pa.DataType) -> Extent:
    statistics = chunk.statistics
    if statistics is None:
        return Extent(arrow_type)
    nulls = statistics.null_count if statistics.has_null_count else None
    low, high = _bounds(statistics, arrow_type)
    # Writers leave NaN out of the bounds, and do not say whether there was one.
    return Extent(arrow_type, low, high, nulls != 0, nulls == chunk.num_values, pa.types.is_floating(arrow_type))


def _bounds(statistics: pq.Statistics, arrow_type: pa.DataType) -> list:
    unknown = [None, None]
    try:
        bounds = [statistics.min, statistics.max] if statistics.has_min_max else unknown
        # Older pyarrow gives a decimal's digits without its point.
        if pa.types.is_decimal(arrow_type) and not isinstance(bounds[0], decimal.Decimal):
            return unknown
        typed = pa.array(bounds, arrow_type, from_pandas=True)  # A bound of NaN is none.
        is_timestamp = pa.types.is_timestamp(arrow_type)
        return (typed.cast(pa.timestamp("us", arrow_type.tz), safe=False) if is_timestamp else typed).to_pylist()
    except (pa.ArrowException, ValueError, OverflowError, TypeError):
        return unknown
