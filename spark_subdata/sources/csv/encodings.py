"""Which encoding a CSV file has, judged from all of its bytes."""

from __future__ import annotations

import codecs
from dataclasses import dataclass
from typing import NamedTuple

from ...doubts import Doubt, InputWarning
from ...errors import SubdataError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_FORMATS = {b"PK\x03\x04": "an Excel workbook or a zip archive", b"PAR1": "Parquet", b"\xd0\xcf\x11\xe0": "Excel"}
HEAD_BYTES = 4096


@dataclass
class Utf8Counts:
    """How far some whole lines are UTF-8. Those of a file's pieces merge in the file's order."""

    lines: int = 0
    letters: int = 0  # Beyond ASCII.
    stray_bytes: int = 0
    first_stray_line: int = 0

    @classmethod
    def of(cls, content: bytes) -> Utf8Counts:
        counts = cls(content.count(b"\n"))
        if content.isascii():
            return counts
        try:
            text = content.decode()
        except UnicodeDecodeError as error:
            text = content.decode(errors="ignore")
            counts.stray_bytes = len(content) - len(text.encode())
            counts.first_stray_line = content.count(b"\n", 0, error.start) + 1
        counts.letters = len(text) - len(text.encode("ascii", "ignore"))
        return counts

    def merge(self, later: Utf8Counts) -> None:
        if later.stray_bytes and not self.stray_bytes:
            self.first_stray_line = self.lines + later.first_stray_line
        self.lines += later.lines
        self.letters += later.letters
        self.stray_bytes += later.stray_bytes


class Encoding(NamedTuple):
    name: str
    doubts: tuple[Doubt, ...] = ()


def detect_encoding(head: bytes, counts: Utf8Counts, given: str | None, path: str) -> Encoding:
    """What a byte-order mark says, else what is given, else what the bytes look like."""
    head = head[:HEAD_BYTES]
    for magic, kind in _OTHER_FORMATS.items():
        if head.startswith(magic):
            raise SubdataError(f"{path!r} is {kind}, not CSV. Save it as CSV.")
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return Encoding(name)
    if given is not None:
        return Encoding(given)
    if head.count(0) > len(head) // 4:
        return Encoding("utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be")
    if not counts.stray_bytes:
        return Encoding("utf-8")
    if counts.letters > counts.stray_bytes:
        raise SubdataError(f"{path!r} is UTF-8 but for a stray byte in line {counts.first_stray_line}. Mend it.")
    doubt = Doubt(
        InputWarning, f"{path!r} is not UTF-8, so it was read as Windows-1252. If its text looks wrong, pass encoding=."
    )
    return Encoding("cp1252", (doubt,))


def has_wide_characters(encoding: str) -> bool:
    """Whether a line break is more than its one byte, as in UTF-16."""
    return len("\n\n".encode(encoding)) - len("\n".encode(encoding)) > 1


class Decoder:
    """Takes a file's bytes in any pieces."""

    def __init__(self, encoding: str, path: str) -> None:
        self._encoding = encoding
        self._path = path
        self._decoder: codecs.IncrementalDecoder | None = None

    def text_of(self, content: bytes, is_last: bool = False) -> str:
        try:
            if self._decoder is not None:
                return self._decoder.decode(content, is_last)
            self._decoder = codecs.getincrementaldecoder(self._encoding)()
            return self._decoder.decode(content, is_last).removeprefix("\ufeff")
        except (UnicodeError, LookupError) as error:
            raise SubdataError(
                f"{self._path!r} cannot be read as {self._encoding} ({error}). Pass the right encoding=."
            ) from None
