"""A large CSV table: Spark splits the lines, and the workers type them by the same rules as a small file's."""

from __future__ import annotations

import codecs
import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...engine.runners.base import Record, Stage, Task
from ...engine.source import Batch, Read, Source, append_columns
from ...errors import SubdataError
from ..dataframe import DataFrameSource
from ..files.connect import escape_wildcards
from ..files.location import Location
from ..spark_rows import numbered_columns, rows_to_spark
from .cells import Cells, ragged_line
from .types import Typing

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

_MALFORMED = "_malformed"
_SPARK_MAX_COLUMNS = 20_480
# Spark knows few code pages, but any with one byte per character maps onto this.
_SINGLE_BYTE_CHARSET = "iso-8859-1"
# A whole number from here on is taken for an identifier, which a double would round.
_LONG_IDENTIFIER = 2**52

_Converter = Callable[[pa.RecordBatch], pa.RecordBatch]


def spark_lines(spark: SparkSession, files: list[Location], sample: Cells, columns: list[int]) -> DataFrame:
    """Spark's reading of these columns as text, with any malformed line in a last column."""
    from pyspark.sql import functions

    dialect = sample.dialect
    names = numbered_columns(len(dialect.names))
    charset = _spark_charset(sample.encoding)
    has_line_breaks = any(pc.any(pc.match_substring(column, "\n")).as_py() for column in sample.table.columns)
    reader = spark.read.schema(", ".join(f"{name} string" for name in [*names, _MALFORMED])).options(
        sep=dialect.delimiter.replace("\\", "\\\\"),
        encoding=charset,
        escape='"',
        columnNameOfCorruptRecord=_MALFORMED,
        multiLine=has_line_breaks or charset.startswith(("utf-16", "utf-32")),
        maxColumns=max(_SPARK_MAX_COLUMNS, len(names) + 1),
    )
    lines = reader.csv([escape_wildcards(file.uri) for file in files])
    if charset == _SINGLE_BYTE_CHARSET:
        lines = _in_code_page(lines, sample.encoding)
    # Spark cannot skip lines, so those above the data are known by their content.
    content = functions.regexp_replace(functions.concat_ws("", *names), '[\\s\ufeff"]', "")
    opening = ["".join("".join(row).replace('"', "").split()) for row in dialect.opening]
    return lines.where(~content.isin("", *opening)).select(*(names[i] for i in columns), _MALFORMED)


def _spark_charset(encoding: str) -> str:
    codec = codecs.lookup(encoding).name
    if "utf" not in codec:
        return _SINGLE_BYTE_CHARSET
    return codec.removesuffix("-sig").replace("-le", "le").replace("-be", "be")


def _in_code_page(lines: DataFrame, encoding: str) -> DataFrame:
    from pyspark.sql import functions

    high_bytes = bytes(range(128, 256))
    meant = high_bytes.decode(encoding, "replace")
    if len(meant) != len(high_bytes):
        raise SubdataError(f"Spark cannot read {encoding}. Save the file as UTF-8.")
    as_read = high_bytes.decode(_SINGLE_BYTE_CHARSET)
    return lines.select(*(functions.translate(name, as_read, meant).alias(name) for name in lines.columns))


class LargeCsv(Source):
    """``lines`` is from ``spark_lines``, and ``sample`` is the typed start of the file."""

    route = "dataframe"
    skips_batches = False
    counts_without_reading = False

    def __init__(self, lines: DataFrame, sample: pa.Table, typing: Typing) -> None:
        self._lines = lines
        self._text = DataFrameSource(lines)
        self._typing = typing
        self.runner = self._text.runner
        self.schema = pa.schema(map(_for_all_rows, sample.schema, sample.columns))

    def _converter(self, columns: list[str]) -> _Converter:
        schema = pa.schema([self.schema.field(name) for name in columns])
        return functools.partial(_convert, self._typing, schema, len(self.schema))

    def read(self, read: Read, task: Task) -> Stage:
        cells = [self._text.schema.names[self.schema.get_field_index(name)] for name in read.columns]
        typed_task = functools.partial(_on_typed_batches, self._converter(read.columns), task)
        return self._text.read(replace(read, columns=[*cells, _MALFORMED]), typed_task)

    def partitions(self, read: Read) -> int:
        return self._text.partitions(read)

    def stored_blocks(self) -> int:
        return self._text.stored_blocks()

    def count(self) -> int:
        return self._text.count()

    def vector_width(self, name: str) -> None:
        """CSV has no vectors."""

    def deliver(self, rows: pa.Table, positions: np.ndarray, extra: dict[str, np.ndarray]) -> DataFrame:
        return rows_to_spark(self._lines.sparkSession, append_columns(rows, extra))

    def frame(self) -> DataFrame:
        convert = self._converter(self.schema.names)
        names = numbered_columns(len(self.schema))
        numbered = pa.schema(column.with_name(name) for column, name in zip(self.schema, names))
        schema = rows_to_spark(self._lines.sparkSession, numbered.empty_table()).schema

        def typed(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            return (pa.RecordBatch.from_arrays(convert(batch).columns, names) for batch in batches)

        return self._lines.mapInArrow(typed, schema).toDF(*self.schema.names)


def _for_all_rows(column: pa.Field, sample: pa.ChunkedArray) -> pa.Field:
    """A column of whole numbers in the sample may hold fractions later."""
    if column.type == pa.int64() and (pc.max(pc.abs(sample)).as_py() or 0) < _LONG_IDENTIFIER:
        return column.with_type(pa.float64())
    return column


def _convert(typing: Typing, schema: pa.Schema, width: int, cells: pa.RecordBatch) -> pa.RecordBatch:
    malformed = cells.columns[-1].drop_null()
    if len(malformed):
        raise ragged_line(malformed[0].as_py(), width)
    arrays = [typing.convert(column.name, text, column.type) for column, text in zip(schema, cells.columns)]
    return pa.RecordBatch.from_arrays(arrays, schema=schema)


def _on_typed_batches(convert: _Converter, task: Task, partition: int, batches: Iterator[Batch]) -> Iterable[Record]:
    return task(partition, (replace(batch, data=convert(batch.data)) for batch in batches))
