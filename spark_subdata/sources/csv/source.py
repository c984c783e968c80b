"""``sd.csv``: from a path to a typed table, on the driver or through Spark."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...design.columns import UNUSABLE
from ...design.marks import NOT_IN_DOT
from ...engine.runners.session import active_session
from ...engine.source import Source, append_columns
from ...errors import SubdataError, as_list, check_choice, unknown_name
from ...thresholds import THRESHOLDS
from ..files.globs import Match, Paths, find_all, is_hidden
from ..files.location import Location
from ..files.options import StorageOptions
from ..memory import MemorySource
from ..parquet.reach import workers_can_open
from ..spark_rows import rows_to_spark
from .cells import Cells, is_filled, read_cells
from .compression import DRIVER_ONLY_SUFFIXES, SUFFIXES
from .large import LargeCsv, spark_lines
from .types import NA_MARKERS, Typing, detect_decimal

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

# How much a compressed file is taken to grow.
_UNPACKED_RATIO = 5


def csv(
    path: Paths,
    *,
    spark: SparkSession | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    na: str | Sequence[str] = NA_MARKERS,
    text: str | Sequence[str] = (),
    storage_options: StorageOptions | None = None,
) -> Source:
    """CSV files, with their encoding, delimiter, decimal mark and header detected.

    A column that cannot be read safely, such as numbers with a stray word, is an error once it is used.

    Args:
        path, spark, storage_options: As for ``parquet``. A folder must have no subfolders.
        delimiter, decimal, encoding: Override what is detected.
        na: The markers of a missing value, besides an empty cell.
        text: Columns to keep as text, whatever they look like.
    """
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if delimiter is not None and not (isinstance(delimiter, str) and len(delimiter.encode()) == 1):
        raise SubdataError(f"delimiter must be one ASCII character, not {delimiter!r}.")
    session = active_session(spark)
    sizes = _list_files(find_all(path, storage_options, session))
    files = [file for file, _ in sizes]
    size = sum(size * (_UNPACKED_RATIO if file.path.endswith(SUFFIXES) else 1) for file, size in sizes)
    is_large = session is not None and size > THRESHOLDS.large_csv_bytes and _spark_can_read(session, files[0])
    cells = _read_all(files[:1] if is_large else files, delimiter, encoding, whole=not is_large)

    header = cells.dialect.names
    # A delimiter at the end of every line makes a column with no name and no content.
    kept = [i for i, name in enumerate(header) if name or pc.any(is_filled(cells.table[i])).as_py()]
    names = [unicodedata.normalize("NFC", header[i]) or f"column_{i + 1}" for i in kept]
    columns = [cells.table[i].combine_chunks() for i in kept]
    typing = Typing(decimal or detect_decimal(columns, cells.dialect.delimiter), tuple(as_list(na)))
    table = _typed_table(names, columns, typing, as_list(text))
    if kept[:1] == [0] and not header[0]:  # As pandas and R write an index.
        index = table.field(0)
        table = table.set_column(0, index.with_metadata({**(index.metadata or {}), NOT_IN_DOT: b""}), table[0])
    if session is None:
        return MemorySource(table)
    if is_large:
        return LargeCsv(spark_lines(session, files, cells, kept), table, typing)
    return _SmallCsv(table, session)


def _list_files(matches: list[Match]) -> list[tuple[Location, int]]:
    """Each file once, with its size."""
    found: dict[str, tuple[Location, int]] = {}
    for root, info, _ in matches:
        entries = [info]
        if not info.is_file:
            entries = [entry for entry in root.entries() if not is_hidden(entry.base_name) and entry.size != 0]
        if not entries or not all(entry.is_file for entry in entries):
            raise SubdataError(f"{root!r} is not a file or a flat folder of files. Check the path.")
        found |= {root.at(entry.path).uri: (root.at(entry.path), entry.size) for entry in entries}
    return list(found.values())


def _spark_can_read(spark: SparkSession, file: Location) -> bool:
    """If not, the driver reads even a large file itself."""
    if file.path.lower().endswith(DRIVER_ONLY_SUFFIXES):
        return False
    return workers_can_open(spark, file) if file.uri.startswith("file:") else not file.has_own_access


def _read_all(files: list[Location], delimiter: str | None, encoding: str | None, whole: bool) -> Cells:
    parts = [read_cells(file, delimiter, encoding, whole) for file in files]
    for file, part in zip(files, parts):
        if part.dialect.names != parts[0].dialect.names:
            raise SubdataError(f"{file.path!r} and {files[0].path!r} have different headers. Read them separately.")
    return parts[0]._replace(table=pa.concat_tables([part.table for part in parts]))


def _typed_table(names: list[str], columns: list[pa.Array], typing: Typing, as_text: list[str]) -> pa.Table:
    """A column that cannot be typed stays text, and is marked with the reason."""
    for name in as_text:
        if name not in names:
            raise unknown_name("column", name, names)
    arrays = []
    fields = []
    for name, cells in zip(names, columns):
        try:
            arrays.append(typing.convert(name, cells, pa.string() if name in as_text else typing.infer(name, cells)))
            fields.append(pa.field(name, arrays[-1].type))
        except SubdataError as error:
            arrays.append(cells)
            fields.append(pa.field(name, pa.string(), metadata={UNUSABLE: str(error).encode()}))
    return pa.Table.from_arrays(arrays, schema=pa.schema(fields))


class _SmallCsv(MemorySource):
    """Read and scanned on the driver, which is faster than sending it anywhere. Rows go back as Spark's."""

    spark: SparkSession

    def __init__(self, table: pa.Table, spark: SparkSession) -> None:
        super().__init__(table)
        self.spark = spark

    def deliver(self, rows: pa.Table, positions: np.ndarray, extra: dict[str, np.ndarray]) -> DataFrame:
        return rows_to_spark(self.spark, append_columns(self.complete(rows, positions), extra))

    def frame(self) -> DataFrame:
        return rows_to_spark(self.spark, self._table)
