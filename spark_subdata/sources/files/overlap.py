"""Whether replacing an output would delete a file that is read, however the two are named."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator
from urllib.parse import unquote

from .location import Location

# Where a write puts the old output, or a spare copy of the new. They are deleted too.
_SPARES = ("previous", "next")
_SAME_STORE = {"s3a": "s3", "s3n": "s3", "gcs": "gs", "abfss": "abfs"}
_MAX_LINKS = 40
# What Delta and Iceberg keep beside their data files.
_LOG_FILE = re.compile(
    r"/_delta_log/|/deletion_vector_[^/]*$|\.metadata\.json$|/metadata/[^/]*\.(avro|text)$|\.puffin$"
)


def is_in_a_log(target: Location) -> bool:
    """Whether the file exists, and says which rows a Delta or Iceberg table has."""
    path = os.path.realpath(target.path) if target.is_local else target.path
    return bool(_LOG_FILE.search(path)) and target.exists


def first_replaced(target: Location, uris: Iterable[str]) -> str | None:
    """The first of these files that would be gone, or could no longer be found by its name."""
    doomed = [each for each in (target, *map(target.hidden_sibling, _SPARES)) if each.exists]
    remote = [_in_one_spelling(each.uri) for each in doomed]
    local = {identity for each in doomed if each.is_local for identity in _identities(each.path)}
    cleared: set[str] = set()
    for uri in uris if doomed else ():
        for spelling in {uri, unquote(uri)}:  # Spark escapes the names of files.
            if any(_in_one_spelling(spelling).startswith(prefix) for prefix in remote):
                return uri
            if spelling.startswith("file:") and local and _passes_through(_local_path(spelling), local, cleared):
                return uri
    return None


def _in_one_spelling(uri: str) -> str:
    scheme, colon, rest = uri.partition(":") if ":" in uri.partition("/")[0] else ("", "", uri)
    return _SAME_STORE.get(scheme, scheme) + colon + "".join(f"/{name}" for name in rest.split("/") if name) + "/"


def _local_path(uri: str) -> str:
    return "/" + uri.removeprefix("file://localhost/").removeprefix("file:").lstrip("/")


def _identities(path: str) -> Iterator[tuple[int, int]]:
    """The inodes of a name and of its target. They hold through links, mounts and a file system that ignores case."""
    for look_up in (os.lstat, os.stat):
        try:
            status = look_up(path)
        except OSError:
            continue
        yield status.st_dev, status.st_ino


def _passes_through(path: str, doomed: set[tuple[int, int]], cleared: set[str], links: int = 0) -> bool:
    """Whether the way to this file, through any links, meets a doomed one. Paths in ``cleared`` are known not to."""
    while path not in cleared and links < _MAX_LINKS:
        cleared.add(path)
        if not doomed.isdisjoint(_identities(path)):
            return True
        parent = os.path.dirname(path)
        if os.path.islink(path):
            linked = os.path.join(os.path.realpath(parent), os.readlink(path))
            if any(
                _passes_through(each, doomed, cleared, links + 1)
                for each in (os.path.normpath(linked), os.path.realpath(path))
            ):
                return True
        path = parent
    return False
