"""How a CSV file was saved, judged from its first bytes."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from dataclasses import dataclass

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
_NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    names: list[str]
    opening: list[list[str]]  # The rows down to the header, which are not data.
    opening_length: int  # In characters.


def detect_encoding(content: bytes, given: str | None, whole: bool, path: str) -> str:
    for magic, kind in _OTHER_FORMATS.items():
        if content.startswith(magic):
            raise SubdataError(f"{path!r} is {kind}, not CSV. Save it as CSV.")
    if marked := next((name for mark, name in _MARKS.items() if content.startswith(mark)), None):
        return marked
    if given is not None:
        return given
    start = content[:4096]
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


def decode(content: bytes, encoding: str, whole: bool, path: str) -> str:
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(content, whole)
    except (UnicodeError, LookupError) as error:
        raise SubdataError(f"{path!r} cannot be read as {encoding} ({error}). Pass the right encoding=.") from None
    # Old Windows programs end a file with Ctrl-Z.
    return text.rstrip("\x1a\x00") if whole else text[: max(text.rfind("\n"), text.rfind("\r")) + 1]


def _rows(text: str, delimiter: str) -> list[tuple[list[str], int]]:
    """The first rows, each with where it ends in the text."""
    stream = io.StringIO(text[: 1 << 22], newline="")
    reader = csv.reader(iter(stream.readline, ""), delimiter=delimiter, skipinitialspace=True)
    try:
        return [([cell.strip() for cell in row], stream.tell()) for row in itertools.islice(reader, _JUDGED_ROWS)]
    except csv.Error:
        return []


def _usual_width(rows: list[tuple[list[str], int]]) -> int:
    widths = Counter(len(row) for row, _ in rows if any(row))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _header_index(rows: list[tuple[list[str], int]], width: int) -> int | None:
    """A title fills one cell or two; the header fills about as many as the data do."""
    used = len({i for row, _ in rows for i, cell in enumerate(row) if cell})
    for i, (row, _) in enumerate(rows):
        filled = sum(map(bool, row))
        if filled >= max(min(used, 2), 0.6 * used, 1) and (len(row) == width or filled >= used - 1):
            return i
    return None


def detect_dialect(text: str, delimiter: str | None, path: str) -> Dialect:
    if declared := re.match(r'"?sep=(.)"?[\r\n]', text):  # Excel's own hint.
        delimiter = delimiter or declared[1]

    def fitness(candidate: str) -> float:
        rows = _rows(text, candidate)
        width = _usual_width(rows)
        agreeing = sum(len(row) == width for row, _ in rows) / max(sum(any(row) for row, _ in rows), 1)
        header = _header_index(rows, width)
        # Decimal commas split every row alike, but never into names.
        named = header is not None and not _is_numeric(rows[header][0])
        return min(agreeing, 0.9) + named if width > 1 and (named or candidate != "," or header == 0) else 0.0

    if delimiter is None:
        delimiter = max(_DELIMITERS, key=fitness)
        delimiter = delimiter if fitness(delimiter) else "\t"  # A single column.
    rows = _rows(text, delimiter)
    if (at := _header_index(rows, _usual_width(rows))) is None:
        raise SubdataError(f"{path!r} has no header row. Check that it is a CSV file, or pass delimiter=.")
    header, end = rows[at]
    if _is_numeric(header):
        raise SubdataError(f"{path!r} starts with numbers, not with the columns' names. Add a header row.")
    return Dialect(delimiter, header, [row for row, _ in rows[: at + 1] if any(row)], end)


def _is_numeric(row: list[str]) -> bool:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in row) > 0.5 * sum(map(bool, row))
