"""One open Parquet file, with the types that its writer meant."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from functools import cached_property

import pyarrow as pa
import pyarrow.parquet as pq

from ...design.marks import SPARK_SCHEMA, spark_json_fields
from ...errors import SubdataError, first_line
from ..files.location import Location
from ..files.stores import ArrowStore
from .calendars import Calendar

# Reading page by page keeps memory flat however large a row group is.
_BUFFER_BYTES = 1 << 14
_INT96_AS_READ = pa.timestamp("us")
INSTANT = pa.timestamp("us", "UTC")
_DAY_TIME_INTERVALS = ("interval day", "interval hour", "interval minute", "interval second")


class StoredFile:
    def __init__(self, stream: pa.NativeFile, is_remote: bool) -> None:
        self.size = stream.size()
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

    def reader_of_codes(self, names: list[str]) -> pq.ParquetFile:
        """One that gives these string columns as a dictionary and its codes."""
        return self._open(metadata=self.footer, read_dictionary=names) if names else self.reader

    @cached_property
    def leaves(self) -> dict[str, int]:
        """The place in the footer of each column that is not nested."""
        columns = map(self.footer.schema.column, range(self.footer.num_columns))
        return {column.name: j for j, column in enumerate(columns) if column.path == column.name}

    @cached_property
    def _int96_columns(self) -> set[str]:
        if _INT96_AS_READ not in self.schema_as_read.types:
            return set()
        return {name for name, j in self.leaves.items() if self.footer.schema.column(j).physical_type == "INT96"}

    @cached_property
    def calendar(self) -> Calendar:
        return Calendar.of(self.footer, has_int96=bool(self._int96_columns))

    @cached_property
    def schema(self) -> pa.Schema:
        """Parquet's own types do not say that an INT96 is an instant, or that Spark's interval is a duration."""
        meant = dict.fromkeys(self._int96_columns, INSTANT)
        if b'"interval ' in (self.schema_as_read.metadata or {}).get(SPARK_SCHEMA, b""):
            intervals = [each["name"] for each in spark_json_fields(self.schema_as_read) if _is_day_time(each["type"])]
            meant |= dict.fromkeys(intervals, pa.duration("us"))
        if not meant:
            return self.schema_as_read
        fields = [each.with_type(meant.get(each.name, each.type)) for each in self.schema_as_read]
        return pa.schema(fields, self.schema_as_read.metadata)


def _is_day_time(spark_type: object) -> bool:
    return isinstance(spark_type, str) and spark_type.startswith(_DAY_TIME_INTERVALS)


@contextlib.contextmanager
def open_file(location: Location) -> Iterator[StoredFile]:
    """Whatever goes wrong while it is open is put down to the file."""
    is_remote = isinstance(location.store, ArrowStore) and not location.is_local
    try:
        with location.store.open(location.path) as stream:
            yield StoredFile(stream, is_remote)
    except FileNotFoundError:
        raise SubdataError(
            f"{location!r} is not there for the task that reads it. Either it was removed, and the table must be "
            "opened again, or only some machines have it, and it must be put where all can reach it."
        ) from None
    except (pa.ArrowException, OSError, KeyError) as error:
        raise SubdataError(
            f"{location!r} is not a whole Parquet file ({first_line(error)}). Rewrite or remove it."
        ) from None
