"""How a CSV file was saved, judged from its first bytes."""

from __future__ import annotations

import codecs
import csv
import functools
import io
import itertools
import re
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from ...errors import SubdataError, announce

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_OTHER_FORMATS = {b"PK\x03\x04": "an Excel workbook or a zip archive", b"PAR1": "Parquet", b"\xd0\xcf\x11\xe0": "Excel"}
_DELIMITERS = ("\t", ";", "|", ",")
_JUDGED_ROWS = 300
_JUDGED_CHARACTERS = 1 << 22
_JUDGED_BYTES = 4096
# A title fills one cell or two. The header fills at least this share of the columns in use.
_HEADER_SHARE = 0.6
# A delimiter needs no more of the rows to agree than this, so that a title does not count against it.
_ENOUGH_AGREEMENT = 0.9
_NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    names: list[str]
    opening: list[list[str]]  # The rows down to the header, which are not data.
    opening_length: int  # In characters.


class _Row(NamedTuple):
    cells: list[str]
    end: int  # Where it ends in the text.


def detect_encoding(content: bytes, given: str | None, whole: bool, path: str) -> str:
    """What a byte-order mark says, else what is given, else what the bytes look like."""
    for magic, kind in _OTHER_FORMATS.items():
        if content.startswith(magic):
            raise SubdataError(f"{path!r} is {kind}, not CSV. Save it as CSV.")
    for mark, name in _MARKS.items():
        if content.startswith(mark):
            return name
    if given is not None:
        return given
    start = content[:_JUDGED_BYTES]
    if start.count(0) > len(start) // 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(content, whole)
    except UnicodeDecodeError as error:
        text = content.decode("utf-8", "replace")
        if len(re.findall("[^\x00-\x7f\ufffd]", text)) > text.count("\ufffd"):
            line = content.count(b"\n", 0, error.start) + 1
            raise SubdataError(f"{path!r} is UTF-8 but for a stray byte in line {line}. Mend it.") from None
        announce([f"{path!r} is not UTF-8, so it was read as Windows-1252. If its text looks wrong, pass encoding=."])
        return "cp1252"
    return "utf-8"


def decode_content(content: bytes, encoding: str, whole: bool, path: str) -> str:
    """The text of a whole file, or the whole lines of a sample."""
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(content, whole)
    except (UnicodeError, LookupError) as error:
        raise SubdataError(f"{path!r} cannot be read as {encoding} ({error}). Pass the right encoding=.") from None
    # Old Windows programs end a file with Ctrl-Z.
    return text.rstrip("\x1a\x00") if whole else text[: max(text.rfind("\n"), text.rfind("\r")) + 1]


def _first_rows(text: str, delimiter: str) -> list[_Row]:
    stream = io.StringIO(text[:_JUDGED_CHARACTERS], newline="")
    reader = csv.reader(iter(stream.readline, ""), delimiter=delimiter, skipinitialspace=True)
    try:
        return [_Row([cell.strip() for cell in row], stream.tell()) for row in itertools.islice(reader, _JUDGED_ROWS)]
    except csv.Error:
        return []


def _usual_width(rows: list[_Row]) -> int:
    widths = Counter(len(row.cells) for row in rows if any(row.cells))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _header_index(rows: list[_Row]) -> int | None:
    width = _usual_width(rows)
    used = len({i for row in rows for i, cell in enumerate(row.cells) if cell})
    enough = max(min(used, 2), _HEADER_SHARE * used, 1)
    for i, row in enumerate(rows):
        filled = sum(map(bool, row.cells))
        if filled >= enough and (len(row.cells) == width or filled >= used - 1):
            return i
    return None


def _fitness(text: str, delimiter: str) -> float:
    """How well a delimiter splits the text. Zero means not at all."""
    rows = _first_rows(text, delimiter)
    width = _usual_width(rows)
    header = _header_index(rows)
    has_names = header is not None and not _is_numeric(rows[header].cells)
    # Decimal commas split every row alike, but never into names.
    splits_numbers = delimiter == "," and not has_names and header != 0
    if width <= 1 or splits_numbers:
        return 0.0
    agreeing = sum(len(row.cells) == width for row in rows) / max(sum(any(row.cells) for row in rows), 1)
    return min(agreeing, _ENOUGH_AGREEMENT) + has_names


def _detect_delimiter(text: str) -> str:
    declared = re.match(r'"?sep=(.)"?[\r\n]', text)  # Excel's own hint.
    if declared:
        return declared[1]
    best = max(_DELIMITERS, key=functools.partial(_fitness, text))
    return best if _fitness(text, best) else "\t"  # A single column.


def detect_dialect(text: str, delimiter: str | None, path: str) -> Dialect:
    """Find the delimiter, unless it is given, and the header."""
    delimiter = delimiter or _detect_delimiter(text)
    rows = _first_rows(text, delimiter)
    at = _header_index(rows)
    if at is None:
        raise SubdataError(f"{path!r} has no header row. Check that it is a CSV file, or pass delimiter=.")
    header = rows[at]
    if _is_numeric(header.cells):
        raise SubdataError(f"{path!r} starts with numbers, not with the columns' names. Add a header row.")
    opening = [row.cells for row in rows[: at + 1] if any(row.cells)]
    return Dialect(delimiter, header.cells, opening, header.end)


def _is_numeric(row: list[str]) -> bool:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in row) > 0.5 * sum(map(bool, row))
