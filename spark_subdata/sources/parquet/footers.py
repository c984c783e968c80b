"""What files' footers say: their columns and row groups, and which of those a filter rules out."""

from __future__ import annotations

import contextlib
import decimal
import functools
import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ...design.columns.kinds import is_binary, is_text
from ...design.columns.marks import SPARK_SCHEMA
from ...engine.runners.base import Record, Runner
from ...engine.runners.local import LocalRunner
from ...errors import SubdataError
from ..files.location import Location
from ..files.stamps import Stamp
from ..filters.conditions import Condition, Extents, Verdict
from .calendars import Calendar
from .columns import StoredFields, conformed
from .schemas import plain_type
from .stored_file import DataFile, StoredFile, open_file

# With more files than this, the executors read the footers.
FOOTERS_PER_TASK = 5_000
FOOTER_THREADS = 16

# Given a file's schema, the names of those of its columns whose statistics are wanted.
Wanted = Callable[[pa.Schema], list[str]]


class Footer(NamedTuple):
    schema: pa.Schema
    stamp: Stamp
    has_old_calendar: bool
    group_rows: list[int]
    extents: dict[str, Extents]  # Of the row groups, under the file's own names and in its own types.


def read_footers(files: list[DataFile], runner: Runner, wanted: Wanted | None = None) -> list[Footer]:
    """Read the files' footers: here, or in tasks where they are many. Equal schemas are then one object."""
    step = FOOTERS_PER_TASK
    shares = [files[first : first + step] for first in range(0, len(files), step)]
    reader = runner if len(shares) > 1 else LocalRunner()
    records = reader.dispatch(shares, functools.partial(_read_share, wanted)).collect()
    return [footer for _, footers in records for footer in footers]


def distinct_schemas(files: list[DataFile], footers: list[Footer]) -> list[tuple[Location, pa.Schema]]:
    """Each with the first file that has it."""
    first_of: dict[int, tuple[Location, pa.Schema]] = {}
    for file, footer in zip(files, footers):
        first_of.setdefault(id(footer.schema), (file.location, footer.schema))
    return list(first_of.values())


def _read_share(wanted: Wanted | None, share: int, files: list[DataFile]) -> Iterator[Record]:
    schemas: list[pa.Schema] = []
    footers = []
    with ThreadPoolExecutor(min(FOOTER_THREADS, len(files))) as pool:
        for footer in pool.map(functools.partial(_read_footer, wanted), files):
            shared = next((seen for seen in schemas if _are_alike(seen, footer.schema)), None)
            if shared is None:
                schemas.append(footer.schema)
            footers.append(footer if shared is None else footer._replace(schema=shared))
    yield share, footers


def _are_alike(first: pa.Schema, second: pa.Schema) -> bool:
    """Equal types may differ in field ids, and in what Spark's account says of them."""
    if not first.equals(second):
        return False
    accounts = [(schema.metadata or {}).get(SPARK_SCHEMA) for schema in (first, second)]
    return accounts[0] == accounts[1] and first.remove_metadata().equals(second.remove_metadata(), check_metadata=True)


def _read_footer(wanted: Wanted | None, file: DataFile) -> Footer:
    with open_file(file) as stored:
        groups = [stored.footer.row_group(i) for i in range(stored.footer.num_row_groups)]
        names = [name for name in (wanted(stored.schema) if wanted else ()) if name in stored.leaves]
        extents = {name: _extents(stored, groups, name) for name in names}
        return Footer(stored.schema, stored.stamp, stored.calendar.is_old, [each.num_rows for each in groups], extents)


def _extents(stored: StoredFile, groups: list[pq.RowGroupMetaData], name: str) -> Extents:
    arrow_type = plain_type(stored.schema.field(name).type)
    statistics = [group.column(stored.leaves[name]).statistics for group in groups]
    nulls = np.array([each.null_count if each is not None and each.has_null_count else -1 for each in statistics])
    bounds = _no_bounds(len(groups), arrow_type)
    if not stored.calendar.affects(arrow_type):
        with contextlib.suppress(pa.ArrowException, ValueError, OverflowError, TypeError):
            bounds = _bounds(statistics, arrow_type)
    # Writers leave NaN out of the bounds, and do not say whether there was one.
    return bounds._replace(may_have_nulls=nulls != 0, is_all_null=nulls == [group.num_rows for group in groups])


def _no_bounds(count: int, arrow_type: pa.DataType) -> Extents:
    return Extents.of_bounds(*2 * [pa.nulls(count, arrow_type)])


def _bounds(statistics: list[pq.Statistics | None], arrow_type: pa.DataType) -> Extents:
    # Python has no type for some times, and none is needed: they are stored as their ticks.
    are_ticks = pa.types.is_date32(arrow_type) or (pa.types.is_timestamp(arrow_type) and arrow_type.unit != "s")
    known = [each if each is not None and each.has_min_max else None for each in statistics]
    ends = []
    for end in ("min_raw", "max_raw") if are_ticks else ("min", "max"):
        values = [None if each is None else getattr(each, end) for each in known]
        # Older pyarrow gives a decimal's digits without its point.
        if pa.types.is_decimal(arrow_type) and not all(isinstance(each, decimal.Decimal | None) for each in values):
            return _no_bounds(len(values), arrow_type)
        ends.append(pa.array(values, arrow_type, from_pandas=True))  # A bound of NaN is none.
    return Extents.of_bounds(*ends)


def judge_files(condition: Condition, files: list[DataFile], logged: dict[str, Extents] | None = None) -> list[int]:
    """The numbers of the files that are not ruled out by their partition values, or by what a log knows."""
    extents = dict(logged or {})
    for name in condition.columns:
        values = [file.partition.get(name) for file in files]
        if files and all(value is not None for value in values):
            extents[name] = Extents.of_constants(pa.concat_arrays([pa.repeat(value, 1) for value in values]))
    return np.flatnonzero(condition.judge(extents, len(files)) != Verdict.NONE).tolist()


def judge_row_groups(
    condition: Condition | None, keyed: pa.Schema, files: list[DataFile], footers: list[Footer]
) -> list[list[Verdict]]:
    """A verdict on each row group of each file. Statistics are judged in the table's types, as the rows will be."""
    counts = [len(footer.group_rows) for footer in footers]
    verdicts = np.full(sum(counts), Verdict.ALL)
    if condition is not None and files:
        extents = {name: _of_all_files(keyed.field(name), files, footers) for name in condition.columns}
        verdicts = condition.judge(extents, sum(counts))
    in_order = map(Verdict, verdicts.tolist())
    return [list(itertools.islice(in_order, count)) for count in counts]


def _of_all_files(column: pa.Field, files: list[DataFile], footers: list[Footer]) -> Extents:
    found_in = {id(schema): StoredFields(schema).find(column) for _, schema in distinct_schemas(files, footers)}
    pieces = []
    for file, footer in zip(files, footers):
        count = len(footer.group_rows)
        found = found_in[id(footer.schema)]
        if column.name in file.partition:
            pieces.append(Extents.of_constants(pa.repeat(file.partition[column.name], count)))
        elif found is None:
            pieces.append(Extents.of_constants(pa.nulls(count, column.type)))
        elif found.name in footer.extents:
            pieces.append(_in_table_type(footer.extents[found.name], column))
        else:
            pieces.append(_no_bounds(count, column.type))
    return Extents.stack(pieces)


def _in_table_type(extents: Extents, column: pa.Field) -> Extents:
    """Cast bounds to the table's type. Only a cast that keeps the order of values keeps them."""
    stored = extents.low.type
    if stored == column.type:
        return extents
    bounds = _no_bounds(len(extents.low), column.type)
    if (is_text(stored) or is_binary(stored)) == (is_text(column.type) or is_binary(column.type)):
        with contextlib.suppress(pa.ArrowException, SubdataError):
            bounds = Extents.of_bounds(*(conformed(end, column, Calendar()) for end in (extents.low, extents.high)))
    return extents._replace(low=bounds.low, high=bounds.high)
