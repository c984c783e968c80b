"""CSV files as people save them."""

from __future__ import annotations

import codecs
import dataclasses
import functools
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from pyarrow import fs

from ...design.columns import UNUSABLE
from ...engine.runners.local import Record, Stage, Task
from ...engine.runners.spark import active_session, rows_to_spark
from ...engine.source import Batch, Read, Source, append_columns
from ...errors import SubdataError, announce, check_choice, unknown_name
from ..dataframe import DataFrameSource
from ..memory import MemorySource
from ..paths import PathLike, resolve, spark_path
from .dialect import Dialect, decode, detect_dialect, detect_encoding
from .types import NA_MARKERS, Typing, detect_decimal

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# With Spark at hand, files above this size go through its reader. A gzip file counts five times over.
LARGE_BYTES = 128 << 20
_SAMPLE_BYTES = 8 << 20
_GZIP = b"\x1f\x8b"
_MALFORMED = "_malformed"
_TOTALS = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)


def csv(
    path: PathLike,
    *,
    spark: SparkSession | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    na: str | Sequence[str] = NA_MARKERS,
    text: str | Sequence[str] = (),
) -> Source:
    """A CSV file, or a folder of them, with its encoding, delimiter, decimal mark and header detected.

    A column that cannot be read safely, such as numbers with a stray word, is an error once it is used.

    Args:
        delimiter, decimal, encoding: Override what is detected.
        na: The markers of a missing value, besides an empty cell.
        text: Columns to keep as text, whatever they look like.
    """
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if delimiter is not None and not (isinstance(delimiter, str) and len(delimiter.encode()) == 1):
        raise SubdataError(f"delimiter must be one ASCII character, not {delimiter!r}.")
    session, (filesystem, files) = active_session(spark), _list_files(path)
    size = sum(file.size * (5 if file.path.endswith(".gz") else 1) for file in files)
    large = session is not None and size > LARGE_BYTES
    parsed = [_parse(filesystem, file.path, delimiter, encoding, not large) for file in files[: 1 if large else None]]
    cells, dialect, found_encoding = parsed[0]
    for file, (_, other, _) in zip(files, parsed):
        if other.names != dialect.names:
            raise SubdataError(f"{file.path!r} and {files[0].path!r} have different headers. Read them separately.")
    cells = pa.concat_tables([each[0] for each in parsed])

    # A delimiter at the end of every line makes a column with no name and no content.
    kept = [i for i, name in enumerate(dialect.names) if name or pc.any(_is_filled(cells[i])).as_py()]
    names = [unicodedata.normalize("NFC", dialect.names[i]) or f"column_{i + 1}" for i in kept]
    columns = [cells[i].combine_chunks() for i in kept]
    as_text = [text] if isinstance(text, str) else list(text)
    for name in set(as_text) - set(names):
        raise unknown_name("column", name, names)
    typing = Typing(decimal or detect_decimal(columns, dialect.delimiter), (na,) if isinstance(na, str) else tuple(na))
    fields, arrays = zip(*(_typed(typing, name, column, name in as_text) for name, column in zip(names, columns)))
    table = pa.Table.from_arrays(list(arrays), schema=pa.schema(fields))
    if session is None:
        return MemorySource(table)
    if not large:
        return _SmallCsv(table, session)
    lines = _spark_lines(session, path, dialect, found_encoding, cells)
    return _LargeCsv(lines.select(*(f"c{i}" for i in kept), _MALFORMED), table, typing)


def _list_files(path: PathLike) -> tuple[fs.FileSystem, list[fs.FileInfo]]:
    filesystem, root = resolve(path)
    files = [filesystem.get_file_info(root)]
    if files[0].type == fs.FileType.Directory:
        entries = filesystem.get_file_info(fs.FileSelector(root))
        files = sorted((f for f in entries if f.base_name[0] not in "._" and f.size != 0), key=lambda f: f.path)
    if not files or not all(file.is_file for file in files):
        raise SubdataError(f"{root!r} is not a file or a flat folder of files. Check the path.")
    return filesystem, files


def _parse(
    filesystem: fs.FileSystem, path: str, delimiter: str | None, encoding: str | None, whole: bool
) -> tuple[pa.Table, Dialect, str]:
    """Every cell as text, without blank rows."""
    try:
        with filesystem.open_input_stream(path, compression=None) as stream:
            compression = "gzip" if stream.read(2) == _GZIP else None
        with filesystem.open_input_stream(path, compression=compression) as stream:
            content = stream.read() if whole else stream.read(_SAMPLE_BYTES)
    except (OSError, pa.ArrowException) as error:
        raise SubdataError(f"{path!r} cannot be read ({error}). Check that it is whole.") from None
    whole = whole or len(content) < _SAMPLE_BYTES
    encoding = detect_encoding(content, encoding, whole, path)
    text = decode(content, encoding, whole, path)
    dialect, ragged = detect_dialect(text, delimiter, path), []

    def on_ragged(row: Any) -> str:
        if row.text.replace(dialect.delimiter, "").strip():
            ragged.append(row)
        return "skip"

    names = [f"c{i}" for i in range(len(dialect.names))]
    table = pyarrow.csv.read_csv(
        pa.py_buffer((text[dialect.opening_length :] + "\n").encode()),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 24),
        pyarrow.csv.ParseOptions(delimiter=dialect.delimiter, newlines_in_values=True, invalid_row_handler=on_ragged),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    )
    if ragged and whole:  # A sample may end inside a quoted cell.
        raise _ragged(ragged[0].text, len(names))
    table = table.filter(functools.reduce(pc.or_, map(_is_filled, table.columns)))
    if whole and len(table) and _TOTALS.fullmatch(table[0][-1].as_py().strip()):
        announce([f"The last row of {path!r} looks like totals, and is read as data. If it is not, remove it."])
    return table, dialect, encoding


def _is_filled(cells: Any) -> Any:
    return pc.not_equal(pc.utf8_trim_whitespace(cells), "")


def _ragged(line: str, width: int) -> SubdataError:
    return SubdataError(f"The line {line[:80]!r} does not have the header's {width} fields. Mend or remove it.")


def _typed(typing: Typing, name: str, cells: pa.Array, as_text: bool) -> tuple[pa.Field, pa.Array]:
    try:
        array = typing.convert(name, cells, pa.string() if as_text else typing.infer(name, cells))
    except SubdataError as error:
        return pa.field(name, pa.string(), metadata={UNUSABLE: str(error).encode()}), cells
    return pa.field(name, array.type), array


class _SmallCsv(MemorySource):
    """Read and scanned on the driver, which is faster than sending it anywhere. Rows go back as Spark's."""

    def __init__(self, table: pa.Table, spark: SparkSession) -> None:
        super().__init__(table)
        self._spark = spark

    def deliver(self, rows: pa.Table, positions: np.ndarray, extra: dict[str, np.ndarray]) -> Any:
        return rows_to_spark(self._spark, append_columns(self.complete(rows, positions), extra))

    def frame(self) -> Any:
        return rows_to_spark(self._spark, self._table)


def _spark_lines(spark: SparkSession, path: PathLike, dialect: Dialect, encoding: str, sample: pa.Table) -> Any:
    """Spark's reading of the data rows as text, with any malformed line in a last column."""
    from pyspark.sql import functions as sql

    names, codec = [f"c{i}" for i in range(len(dialect.names))], codecs.lookup(encoding).name
    charset = codec.removesuffix("-sig").replace("-le", "le").replace("-be", "be") if "utf" in codec else "iso-8859-1"
    has_breaks = any(pc.any(pc.match_substring(column, "\n")).as_py() for column in sample.columns)
    reader = spark.read.schema(", ".join(f"{name} string" for name in [*names, _MALFORMED])).options(
        sep=dialect.delimiter.replace("\\", "\\\\"), encoding=charset, escape='"', columnNameOfCorruptRecord=_MALFORMED,
        multiLine=has_breaks or charset.startswith(("utf-16", "utf-32")), maxColumns=max(20_480, len(names) + 1),
    )  # fmt: skip
    lines = reader.csv(spark_path(path))
    if charset == "iso-8859-1":  # Spark knows few code pages, but any with one byte per character maps onto this.
        high = bytes(range(128, 256))
        if len(meant := high.decode(encoding, "replace")) != len(high):
            raise SubdataError(f"Spark cannot read {encoding}. Save the file as UTF-8.")
        lines = lines.select(*(sql.translate(name, high.decode(charset), meant).alias(name) for name in lines.columns))
    # Spark cannot skip lines, so those above the data are known by their content.
    content = sql.regexp_replace(sql.concat_ws("", *names), '[\\s\ufeff"]', "")
    opening = ["".join("".join(row).replace('"', "").split()) for row in dialect.opening]
    return lines.where(~content.isin("", *opening))


def _convert(typing: Typing, schema: pa.Schema, width: int, cells: pa.RecordBatch) -> pa.RecordBatch:
    if len(malformed := cells.columns[-1].drop_null()):
        raise _ragged(malformed[0].as_py(), width)
    arrays = [typing.convert(field.name, column, field.type) for field, column in zip(schema, cells.columns)]
    return pa.RecordBatch.from_arrays(arrays, schema=schema)


def _convert_batches(convert: Any, task: Task, partition: int, batches: Iterator[Batch]) -> Iterable[Record]:
    return task(partition, (Batch(convert(batch.data), batch.first, batch.stored) for batch in batches))


class _LargeCsv(DataFrameSource):
    """Spark splits the lines, and the workers type them by the same rules as a small file's."""

    def __init__(self, lines: Any, sample: pa.Table, typing: Typing) -> None:
        self._text, self._typing = DataFrameSource(lines), typing
        self.runner, self._frame = self._text.runner, lines
        # A column of whole numbers in the sample may hold fractions later. Only long identifiers stay integers.
        self.schema = pa.schema(
            field.with_type(pa.float64())
            if field.type == pa.int64() and (pc.max(pc.abs(column)).as_py() or 0) < 2**52
            else field
            for field, column in zip(sample.schema, sample.columns)
        )

    def _converter(self, columns: list[str]) -> Any:
        schema = pa.schema([self.schema.field(name) for name in columns])
        return functools.partial(_convert, self._typing, schema, len(self.schema))

    def read(self, read: Read, task: Task) -> Stage:
        cells = [self._text.schema.names[self.schema.get_field_index(name)] for name in read.columns]
        typed = functools.partial(_convert_batches, self._converter(read.columns), task)
        return self._text.read(dataclasses.replace(read, columns=[*cells, _MALFORMED]), typed)

    def complete(self, rows: pa.Table, positions: np.ndarray) -> pa.Table:
        return rows

    def deliver(self, rows: pa.Table, positions: np.ndarray, extra: dict[str, np.ndarray]) -> Any:
        return rows_to_spark(self._frame.sparkSession, append_columns(rows, extra))

    def frame(self) -> Any:
        convert, names = self._converter(self.schema.names), [f"c{i}" for i in range(len(self.schema))]
        numbered = pa.schema(field.with_name(name) for field, name in zip(self.schema, names))
        schema = rows_to_spark(self._frame.sparkSession, numbered.empty_table()).schema

        def typed(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            return (pa.RecordBatch.from_arrays(convert(batch).columns, names) for batch in batches)

        return self._frame.mapInArrow(typed, schema).toDF(*self.schema.names)
