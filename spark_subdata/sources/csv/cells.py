"""A CSV file's cells as text, read in this process."""

import functools
import re
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ...errors import SubdataError, announce
from ...thresholds import THRESHOLDS
from ..files.location import Location
from ..spark_rows import numbered_columns
from .compression import read_bytes
from .dialect import Dialect, decode_content, detect_dialect, detect_encoding

_BLOCK_BYTES = 1 << 24
_TOTALS = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)
_QUOTED_CHARACTERS = 80


class Cells(NamedTuple):
    """``table`` has no blank rows, and its columns go by number."""

    table: pa.Table
    dialect: Dialect
    encoding: str


def read_cells(file: Location, delimiter: str | None, encoding: str | None, whole: bool) -> Cells:
    """Those of the ``whole`` file, or of a sample from its start. What is not given is detected."""
    content = read_bytes(file, None if whole else THRESHOLDS.csv_sample_bytes)
    whole = whole or len(content) < THRESHOLDS.csv_sample_bytes
    encoding = detect_encoding(content, encoding, whole, file.path)
    text = decode_content(content, encoding, whole, file.path)
    dialect = detect_dialect(text, delimiter, file.path)
    table, ragged_lines = _split(text, dialect)
    if ragged_lines and whole:  # A sample may end inside a quoted cell.
        raise ragged_line(ragged_lines[0], len(dialect.names))
    table = table.filter(functools.reduce(pc.or_, map(is_filled, table.columns)))
    if whole and len(table) and _TOTALS.fullmatch(table[0][-1].as_py().strip()):
        announce([f"The last row of {file.path!r} looks like totals, and is read as data. If it is not, remove it."])
    return Cells(table, dialect, encoding)


def _split(text: str, dialect: Dialect) -> tuple[pa.Table, list[str]]:
    """The rows below the header, and the lines that have another number of fields than it has."""
    ragged_lines = []

    def on_ragged(row: pyarrow.csv.InvalidRow) -> str:
        if row.text.replace(dialect.delimiter, "").strip():
            ragged_lines.append(row.text)
        return "skip"

    names = numbered_columns(len(dialect.names))
    table = pyarrow.csv.read_csv(
        pa.py_buffer((text[dialect.opening_length :] + "\n").encode()),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=_BLOCK_BYTES),
        pyarrow.csv.ParseOptions(delimiter=dialect.delimiter, newlines_in_values=True, invalid_row_handler=on_ragged),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    )
    return table, ragged_lines


def is_filled(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Whether each cell holds more than white space."""
    return pc.not_equal(pc.utf8_trim_whitespace(cells), "")


def ragged_line(line: str, width: int) -> SubdataError:
    """The error for a line with too few or too many fields."""
    quoted = line[:_QUOTED_CHARACTERS]
    return SubdataError(f"The line {quoted!r} does not have the header's {width} fields. Mend or remove it.")
