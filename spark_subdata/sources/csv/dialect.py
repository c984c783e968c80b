"""How a CSV file was saved, judged from its first rows."""

from __future__ import annotations

import csv
import functools
import io
import itertools
import re
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from ...errors import SubdataError

_DELIMITERS = ("\t", ";", "|", ",")
_JUDGED_ROWS = 300
JUDGED_CHARACTERS = 1 << 22
# A title fills one cell or two. The header fills at least this share of the columns in use.
_HEADER_SHARE = 0.6
# A delimiter needs no more of the rows to agree than this, so that a title does not count against it.
_ENOUGH_AGREEMENT = 0.9
_NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    names: list[str]
    opening_length: int  # The characters down to the end of the header, which are not data.


class _Row(NamedTuple):
    cells: list[str]
    end: int  # Where it ends in the text.


def _first_rows(text: str, delimiter: str) -> list[_Row]:
    stream = io.StringIO(text[:JUDGED_CHARACTERS], newline="")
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
    return Dialect(delimiter, header.cells, header.end)


def _is_numeric(row: list[str]) -> bool:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in row) > 0.5 * sum(map(bool, row))
