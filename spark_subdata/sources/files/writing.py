"""Writes that never leave half an output."""

from __future__ import annotations

import contextlib
import ctypes
import os
import sys
import uuid
from collections.abc import Iterator, Mapping

from pyarrow import fs

from ...errors import SubdataError, first_line
from . import in_place
from .location import Location
from .parquet_output import Rows, write_rows
from .stores import WritableStore

# Of Linux's renameat2.
_AT_FDCWD = -100
_RENAME_EXCHANGE = 2


def write_file(target: Location, content: bytes) -> None:
    """Write a file, in place of whatever is there."""
    store = target.store
    with explained_write(target):
        if not isinstance(store, WritableStore):
            in_place.write_file(target, content)
            return
        with _replacing(store, target) as staged:
            store.write(staged.path, content)


def write_folder(target: Location, files: Mapping[str, bytes], rows: Rows | None = None) -> None:
    """Write a folder of these files, and of any rows as Parquet, in place of whatever is there."""
    store = target.store
    with explained_write(target):
        if not isinstance(store, WritableStore):
            in_place.write_folder(target, files, rows)
            return
        with _replacing(store, target) as staged:
            if rows is not None:
                write_rows(store, staged, rows)
            for name, content in files.items():
                store.write((staged / name).path, content)


def recover(target: Location) -> None:
    """Mend what a job left that died while it replaced this output."""
    store = target.store
    with explained_write(target):
        if not isinstance(store, WritableStore):
            in_place.recover(target)
            return
        previous = target.hidden_sibling("previous")
        if not previous.exists:
            return
        if target.exists:
            store.remove(previous.path)
        else:
            store.move(previous.path, target.path)


@contextlib.contextmanager
def explained_write(target: Location) -> Iterator[None]:
    """Whatever the file system raises is put down to the target."""
    try:
        yield
    except OSError as error:
        raise SubdataError(f"Cannot write {target!r} ({first_line(error)}). Choose another path.") from None


@contextlib.contextmanager
def _replacing(store: WritableStore, target: Location) -> Iterator[Location]:
    """Yield where to write a file or folder. It takes the place of ``target`` only once whole."""
    staged = target.hidden_sibling(f"{uuid.uuid4().hex[:8]}.partial")
    try:
        recover(target)
        yield staged
        _put_in_place(store, staged, target)
    finally:
        with contextlib.suppress(OSError):
            store.remove(staged.path)


def swap_in_one_step(first: str, second: str) -> bool:
    """Swap two local paths where the system can, and say whether it did."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    if rename is None:
        return False
    return rename(_AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second), _RENAME_EXCHANGE) == 0


def _put_in_place(store: WritableStore, staged: Location, target: Location) -> None:
    old = target.info
    if old.type == fs.FileType.NotFound or (store.replaces_files and old.is_file and staged.info.is_file):
        store.move(staged.path, target.path)
    elif not (target.is_local and swap_in_one_step(staged.path, target.path)):
        previous = target.hidden_sibling("previous")
        store.move(target.path, previous.path)
        store.move(staged.path, target.path)
        store.remove(previous.path)
