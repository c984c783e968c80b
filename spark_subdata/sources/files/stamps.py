"""Telling whether a file is still the one that a table was opened with."""

from __future__ import annotations

import os
import socket
import zlib
from typing import NamedTuple

import pyarrow as pa

from ...errors import SubdataError
from .location import Location

# A Parquet file ends with its footer, which has every row group's size and statistics.
_CHECKED_TAIL_BYTES = 1 << 16


class Stamp(NamedTuple):
    size: int
    content: bytes | int  # An object store's ETag, or else a checksum of the file's end.
    # Of a local file. Each machine may have its own copy, so times are compared only on one.
    host: str | None
    modified: int | None

    @classmethod
    def of(cls, location: Location, stream: pa.NativeFile) -> Stamp:
        size = stream.size()
        tail = min(size, _CHECKED_TAIL_BYTES)
        content = stream.metadata().get("ETag") or zlib.crc32(stream.read_at(tail, size - tail))
        if not location.is_local:
            return cls(size, content, None, None)
        return cls(size, content, socket.gethostname(), os.stat(location.path).st_mtime_ns)

    def require_same(self, location: Location, stream: pa.NativeFile) -> None:
        now = Stamp.of(location, stream)
        is_same_time = now.host != self.host or now.modified == self.modified
        if (now.size, now.content) != (self.size, self.content) or not is_same_time:
            raise rewritten(location)


def rewritten(location: object) -> SubdataError:
    return SubdataError(
        f"The input changed between two passes over it, or since it was opened: {location!r} was rewritten. "
        "Open the table again, or fit on a fixed snapshot."
    )
