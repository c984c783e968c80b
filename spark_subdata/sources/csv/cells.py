"""A CSV file's text as cells. Small and large files are split by these same functions."""

from __future__ import annotations

import functools
import re
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ...doubts import Doubt, InputWarning
from ...errors import SubdataError
from ..files.location import Location
from ..spark_rows import numbered_columns
from .compression import read_bytes
from .dialect import Dialect, detect_dialect
from .encodings import Decoder, Encoding, Utf8Counts, detect_encoding

# A sample of this size gives a first guess of a large file's form.
CSV_SAMPLE_BYTES = 8 << 20
_BLOCK_BYTES = 1 << 24
_TOTALS = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)
_QUOTED_CHARACTERS = 80
# Old Windows programs end a file with Ctrl-Z.
END_OF_FILE = "\x1a\x00"


class Cells(NamedTuple):
    """``table`` has no blank rows, and its columns go by number."""

    table: pa.Table
    dialect: Dialect
    encoding: Encoding
    line_break: str


def read_cells(file: Location, delimiter: str | None, encoding: str | None, whole: bool) -> Cells:
    """Read the cells of the ``whole`` file, or of a sample from its start. What is not given is detected."""
    content = read_bytes(file, None if whole else CSV_SAMPLE_BYTES)
    whole = whole or len(content) < CSV_SAMPLE_BYTES
    line_break = "\n" if b"\n" in content else "\r"
    whole_lines = content if whole else content[: content.rfind(line_break.encode()) + 1]
    detected = detect_encoding(content, Utf8Counts.of(whole_lines), encoding, file.path)
    text = Decoder(detected.name, file.path).text_of(content, whole)
    text = text.rstrip(END_OF_FILE) + "\n" if whole else text[: max(map(text.rfind, "\r\n")) + 1]
    dialect = detect_dialect(text, delimiter, file.path)
    rows = text[dialect.opening_length :]
    end = end_of_whole_rows(rows, dialect.delimiter)
    if whole and end < len(rows):
        raise unclosed_quote(rows[end:], file.path)
    return Cells(split_cells(rows[:end], dialect), dialect, detected, line_break)


def end_of_whole_rows(text: str, delimiter: str) -> int:
    """The index after the last line break that is not within quotes."""
    if '"' not in text:
        return max(text.rfind("\n"), text.rfind("\r")) + 1
    return _rows_pattern(delimiter, "").match(text).end()  # type: ignore[union-attr]


def has_quoted_line_break(text: str, delimiter: str) -> bool:
    """Whether quotes hold a line break. The text is whole lines, the first of which starts a row."""
    return '"' in text and not _rows_pattern(delimiter, r"\r\n").fullmatch(text)


@functools.cache
def _rows_pattern(delimiter: str, never_quoted: str) -> re.Pattern[str]:
    """A pattern for any number of rows. A quote opens quoted text only at the start of a cell."""
    within_cell = rf"[^{re.escape(delimiter)}\r\n]"
    quoted = rf'(?<!{within_cell})"(?:[^"{never_quoted}]++|"")*+"'
    return re.compile(rf'(?:(?:[^"\r\n]++|{quoted}|(?<={within_cell})")*+[\r\n])*+')


def split_cells(text: str, dialect: Dialect) -> pa.Table:
    """Split whole rows into cells. Blank rows are left out, and one with another number of fields is refused."""
    ragged_lines = []

    def on_ragged(row: pyarrow.csv.InvalidRow) -> str:
        if row.text.replace(dialect.delimiter, "").strip():
            ragged_lines.append(row.text)
        return "skip"

    names = numbered_columns(len(dialect.names))
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(f"\n{text}".encode()),  # So that nothing at its start is taken for a byte-order mark.
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=_BLOCK_BYTES),
            pyarrow.csv.ParseOptions(
                delimiter=dialect.delimiter, newlines_in_values=True, invalid_row_handler=on_ragged
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid as error:
        raise SubdataError(f"The CSV text cannot be split into cells ({error}). Check its quotes.") from None
    if ragged_lines:
        line = ragged_lines[0][:_QUOTED_CHARACTERS]
        raise SubdataError(f"The line {line!r} does not have the header's {len(names)} fields. Mend or remove it.")
    return _without_blank_rows(table)


def _without_blank_rows(table: pa.Table) -> pa.Table:
    has_content = is_filled(table[0])
    for column in table.columns[1:]:
        if pc.all(has_content).as_py():
            return table
        has_content = pc.or_(has_content, is_filled(column))
    return table.filter(has_content)


def is_filled(cells: pa.Array) -> pa.Array:
    """Whether each cell holds more than white space."""
    return pc.not_equal(pc.utf8_trim_whitespace(cells), "")


def last_rows_start(table: pa.Table) -> str | None:
    return table[0][-1].as_py() if len(table) else None


def totals_doubts(last_start: str | None, path: str) -> list[Doubt]:
    """A doubt about a row of totals, given the first cell of a file's last row."""
    if not _TOTALS.fullmatch((last_start or "").strip()):
        return []
    return [
        Doubt(
            InputWarning, f"The last row of {path!r} looks like totals, and is read as data. If it is not, remove it."
        )
    ]


def unclosed_quote(rest: str, path: str) -> SubdataError:
    line = rest.splitlines()[0][:_QUOTED_CHARACTERS]
    return SubdataError(f"The line {line!r} of {path!r} opens a quote that is never closed. Mend or remove it.")


def different_headers(path: str, first_path: str) -> SubdataError:
    return SubdataError(f"{path!r} and {first_path!r} have different headers. Read them separately.")
