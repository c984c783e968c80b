"""One open Parquet file, with the types that its writer meant."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import pyarrow as pa
import pyarrow.parquet as pq

from ...design.columns.layouts import with_every_field
from ...design.columns.marks import SPARK_SCHEMA, spark_json_fields
from ...errors import SubdataError, first_line
from ..files.location import Location
from ..files.stamps import Stamp
from ..files.stores import ArrowStore
from ..spark_types import DAY_TIME_INTERVALS
from .calendars import AssumedCalendar, Calendar

# Reading page by page keeps memory flat however large a row group is.
_BUFFER_BYTES = 1 << 14
_INT96_AS_READ = pa.timestamp("us")
INSTANT = pa.timestamp("us", "UTC")
# pyarrow gives a column as codes only if its pages have no encodings but these.
_ENCODINGS_WITH_CODES = {"PLAIN", "PLAIN_DICTIONARY", "RLE_DICTIONARY", "RLE", "BIT_PACKED"}


@dataclass(frozen=True)
class DataFile:
    location: Location
    # By the table's name for the column. They hold whatever the file itself has.
    partition: dict[str, pa.Scalar] = field(default_factory=dict)
    assumed_calendar: AssumedCalendar = field(default_factory=AssumedCalendar)


class StoredFile:
    def __init__(self, file: DataFile, stream: pa.NativeFile, stamp: Stamp) -> None:
        self.stamp = stamp
        self._assumed_calendar = file.assumed_calendar
        is_remote = isinstance(file.location.store, ArrowStore) and not file.location.is_local
        self._open = functools.partial(
            pq.ParquetFile,
            stream,
            buffer_size=_BUFFER_BYTES,
            pre_buffer=is_remote,  # Over a network, few large requests matter more than memory.
            coerce_int96_timestamp_unit="us",  # As nanoseconds, Spark's timestamps would overflow past the year 2262.
        )
        self.reader = self._open()
        self.footer = self.reader.metadata
        self.schema_as_read = self.reader.schema_arrow

    def reader_of_codes(self, names: Iterable[str], row_groups: list[int]) -> pq.ParquetFile:
        """A reader that gives these string columns as a dictionary and its codes, where their encoding allows."""
        coded = [name for name in names if self._can_give_codes(name, row_groups)]
        return self._open(metadata=self.footer, read_dictionary=coded) if coded else self.reader

    def _can_give_codes(self, name: str, row_groups: list[int]) -> bool:
        chunks = (self.footer.row_group(index).column(self.leaves[name]) for index in row_groups)
        return name in self.leaves and all(_ENCODINGS_WITH_CODES.issuperset(chunk.encodings) for chunk in chunks)

    @cached_property
    def leaves(self) -> dict[str, int]:
        """The place in the footer of each column that is not nested."""
        columns = map(self.footer.schema.column, range(self.footer.num_columns))
        return {column.name: j for j, column in enumerate(columns) if column.path == column.name}

    @cached_property
    def _is_int96(self) -> list[bool]:
        """Flag the footer's INT96 columns, nested ones included. The list is empty if the file has none."""
        if not any("timestamp" in str(each) for each in set(self.schema_as_read.types)):
            return []
        found = [self.footer.schema.column(j).physical_type == "INT96" for j in range(self.footer.num_columns)]
        return found if any(found) else []

    @cached_property
    def calendar(self) -> Calendar:
        return Calendar.of(self.footer, bool(self._is_int96), self._assumed_calendar)

    @cached_property
    def schema(self) -> pa.Schema:
        """Parquet's own types do not say that an INT96 is an instant, or that Spark's interval is a duration."""
        schema = self._with_instants() if self._is_int96 else self.schema_as_read
        if b'"interval ' not in (schema.metadata or {}).get(SPARK_SCHEMA, b""):
            return schema
        intervals = {each["name"] for each in spark_json_fields(schema) if _is_day_time(each["type"])}
        fields = [each.with_type(pa.duration("us")) if each.name in intervals else each for each in schema]
        return pa.schema(fields, schema.metadata)

    def _with_instants(self) -> pa.Schema:
        in_footer_order = iter(self._is_int96)

        def as_meant(nested: pa.Field) -> pa.Field:
            is_int96 = not nested.type.num_fields and next(in_footer_order, False)
            return nested.with_type(INSTANT) if is_int96 and nested.type == _INT96_AS_READ else nested

        fields = [with_every_field(each, as_meant) for each in self.schema_as_read]
        return pa.schema(fields, self.schema_as_read.metadata)


def _is_day_time(spark_type: object) -> bool:
    return isinstance(spark_type, str) and spark_type.startswith(DAY_TIME_INTERVALS)


@contextlib.contextmanager
def open_file(file: DataFile, expected: Stamp | None = None) -> Iterator[StoredFile]:
    """Whatever goes wrong while it is open is put down to the file. It must keep any ``expected`` stamp throughout."""
    location = file.location
    try:
        with location.store.open(location.path) as stream:
            if expected is None:
                yield StoredFile(file, stream, Stamp.of(location, stream))
                return
            expected.require_same(location, stream)
            try:
                yield StoredFile(file, stream, expected)
            finally:
                expected.require_same(location, stream)
    except FileNotFoundError:
        raise SubdataError(
            f"{location!r} is not there for the task that reads it. Either it was removed, and the table must be "
            "opened again, or only some machines have it, and it must be put where all can reach it."
        ) from None
    except (pa.ArrowException, OSError, KeyError) as error:
        if isinstance(error, pa.ArrowNotImplementedError) or "Not yet implemented" in str(error):
            raise SubdataError(
                f"pyarrow cannot read a part of {location!r} ({first_line(error)}). Upgrade pyarrow, or read it with "
                "Spark and pass the DataFrame."
            ) from None
        raise SubdataError(
            f"{location!r} is not a whole Parquet file ({first_line(error)}). Rewrite or remove it."
        ) from None
