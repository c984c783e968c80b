"""A Delta table's deletion vectors: which rows of a file are gone."""

from __future__ import annotations

import functools
import struct
import uuid
import zlib
from collections.abc import Callable

import numpy as np

from ..files.location import Location
from ..lake import library
from ..parquet.snapshot import Deletions
from .log import Action

_Z85 = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"
_UUID_IN_Z85 = 20
# What starts a 64-bit Roaring bitmap in its portable form.
_MAGIC = struct.pack("<i", 1681511377)
_WORD = struct.Struct(">I")
_FILES_HELD = 4


class DeletionVectors:
    """``locate`` gives the place of a path in the log. Anything damaged is a ``ValueError``."""

    def __init__(self, locate: Callable[[str], Location]) -> None:
        # One file holds the vectors of many data files.
        self._content_of = functools.lru_cache(_FILES_HELD)(lambda path: locate(path).read_bytes())

    def deletions(self, vector: Action | None) -> Deletions | None:
        if not vector:
            return None
        bitmap = self._bitmap(vector)
        if not bitmap.startswith(_MAGIC):
            raise ValueError("a deletion vector is in an unknown format")
        rows = library("pyroaring", "delta").BitMap64.deserialize(bitmap.removeprefix(_MAGIC))
        if len(rows) != vector["cardinality"]:
            raise ValueError("a deletion vector has another number of rows than the log says")
        return Deletions.at(np.array(rows.to_array(), np.int64))

    def _bitmap(self, vector: Action) -> bytes:
        path, size = vector["pathOrInlineDv"], vector["sizeInBytes"]
        if vector["storageType"] == "i":
            return _from_z85(path)[:size]
        if vector["storageType"] == "u":
            folder, name = path[:-_UUID_IN_Z85], uuid.UUID(bytes=_from_z85(path[-_UUID_IN_Z85:]))
            path = f"{folder}/deletion_vector_{name}.bin".lstrip("/")
        start = (vector.get("offset") or 0) + _WORD.size  # After its length.
        content = self._content_of(path)
        bitmap = content[start : start + size]
        if content[start + size : start + size + _WORD.size] != _WORD.pack(zlib.crc32(bitmap)):
            raise ValueError(f"a deletion vector in {path!r} fails its checksum")
        return bitmap


def _from_z85(text: str) -> bytes:
    """Each five characters are the digits of four bytes."""
    groups = (text[start : start + 5] for start in range(0, len(text), 5))
    words = (functools.reduce(lambda word, digit: word * len(_Z85) + _Z85.index(digit), group, 0) for group in groups)
    return b"".join(map(_WORD.pack, words))
