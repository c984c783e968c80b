"""A file's bytes, unpacked if its first bytes say that it is compressed."""

import bz2
import re
import zipfile
import zlib
from typing import IO

import pyarrow as pa

from ...errors import SubdataError
from ..files.location import Location

SUFFIXES = (".gz", ".bz2", ".zst", ".zstd", ".zip")
# Spark's own reader has no codec for these.
DRIVER_ONLY_SUFFIXES = (".zst", ".zstd", ".zip")

_MAGIC_BYTES = 10
_ARROW_CODECS = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd"}
_BZIP2 = re.compile(rb"BZh[1-9]1AY&SY")
_ZIP = b"PK\x03\x04"


def read_bytes(file: Location, limit: int | None) -> bytes:
    try:
        with file.store.open(file.path) as stream:
            return _unpacked(stream, file.path).read(limit)  # type: ignore[arg-type]
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile, pa.ArrowException) as error:
        raise SubdataError(f"{file.path!r} cannot be read ({error}). Check that it is whole.") from None


def is_packed(head: bytes) -> bool:
    return head.startswith((*_ARROW_CODECS, _ZIP)) or bool(_BZIP2.match(head))


def _unpacked(stream: IO[bytes], path: str) -> IO[bytes] | bz2.BZ2File:
    start = stream.read(_MAGIC_BYTES)
    stream.seek(0)
    for magic, codec in _ARROW_CODECS.items():
        if start.startswith(magic):
            return pa.CompressedInputStream(stream, codec)
    if _BZIP2.match(start):
        return bz2.BZ2File(stream)
    return _only_member(zipfile.ZipFile(stream), path) if start.startswith(_ZIP) else stream


def _only_member(archive: zipfile.ZipFile, path: str) -> IO[bytes]:
    names = archive.namelist()
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise SubdataError(f"{path!r} is an Excel workbook or the like, not CSV. Save it as CSV.")
    # macOS adds hidden files of its own.
    members = [name for name in names if not (name.endswith("/") or name.rpartition("/")[2].startswith("."))]
    if len(members) != 1:
        raise SubdataError(f"The zip archive {path!r} holds {len(members)} files. Unpack it, and name those to read.")
    return archive.open(members[0])
