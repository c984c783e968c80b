"""Records that go to disk once memory holds enough of them."""

from __future__ import annotations

import pickle
import tempfile
import threading
import weakref
from typing import NamedTuple

import numpy as np

from ...errors import SubdataError

# What threads hold before they spill to disk.
SPOOL_BYTES = 256 << 20


class Bulky:
    """A record's value of which there may be more than memory holds."""

    @property
    def nbytes(self) -> int:
        raise NotImplementedError


class _File:
    """A temporary file with no name, which goes with the last record that is in it."""

    def __init__(self) -> None:
        self.stream = tempfile.TemporaryFile(prefix="spark_subdata")  # noqa: SIM115
        self.lock = threading.Lock()
        weakref.finalize(self, self.stream.close)


class _Spilled(NamedTuple):
    file: _File
    start: int
    lengths: list[int]  # Of the pickle, and then of its arrays' buffers.


class Spool:
    def __init__(self) -> None:
        self._room = SPOOL_BYTES
        self._lock = threading.Lock()
        self._files: dict[int, _File] = {}  # By thread, so that they write side by side.

    def put(self, value: object) -> object:
        """The value, or what ``fetched`` takes in its place."""
        if not isinstance(value, Bulky):
            return value
        with self._lock:
            self._room -= value.nbytes
            if self._room >= 0:
                return value
        try:
            return self._spill(value)
        except OSError as error:
            raise SubdataError(
                f"Rows could not be spilled to {tempfile.gettempdir()!r} ({error}). Set TMPDIR to a larger disk."
            ) from None

    def _spill(self, value: Bulky) -> _Spilled:
        thread = threading.get_ident()
        if thread not in self._files:
            self._files[thread] = _File()
        file = self._files[thread]
        buffers: list[pickle.PickleBuffer] = []
        pickled = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
        with file.lock:
            start = file.stream.seek(0, 2)
            lengths = [file.stream.write(part) for part in (memoryview(pickled), *(buffer.raw() for buffer in buffers))]
            file.stream.flush()
        return _Spilled(file, start, lengths)


def fetched(held: object) -> object:
    if not isinstance(held, _Spilled):
        return held
    parts = [np.empty(length, np.uint8).data for length in held.lengths]
    with held.file.lock:
        held.file.stream.seek(held.start)
        for part in parts:
            held.file.stream.readinto(part)
    return pickle.loads(parts[0], buffers=parts[1:])
