"""Lists of paths, and patterns such as ``lake/2024-*``."""

from __future__ import annotations

import fnmatch
import posixpath
import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from pyarrow import fs

from ...errors import SubdataError, first_line
from .location import Location
from .options import StorageOptions
from .paths import PathLike, path_text, resolve, split_query

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

Paths = PathLike | Sequence[PathLike]

_WILDCARD = re.compile(r"[*?\[{]")
_ALTERNATIVES = re.compile(r"\{([^{}]*)\}")
# Files that systems and tools leave beside data, and those that are still being copied.
_NOT_DATA = re.compile(
    r"(_\$folder\$|\._COPYING_|\.(tmp|part|partial|filepart|crdownload|inprogress)|:Zone\.Identifier)$"
    r"|^(Thumbs\.db|desktop\.ini)$"
)


class Match(NamedTuple):
    """A file or folder that was asked for."""

    location: Location
    info: fs.FileInfo
    # The folder below which names such as year=2024 are columns.
    base: str


def is_hidden(name: str) -> bool:
    """Whether a file or folder of this name is no part of a table. A partition's name may be anything."""
    return "=" not in name and (name.startswith((".", "_")) or bool(_NOT_DATA.search(name)))


def find_all(paths: Paths, storage_options: StorageOptions | None, spark: SparkSession | None) -> list[Match]:
    """What the paths name, in their order. One that names nothing is refused."""
    given = list(paths) if isinstance(paths, list | tuple) else [paths]
    if not given:
        raise SubdataError("The list of paths is empty. Give at least one.")
    matches = []
    for text in map(path_text, given):
        try:
            matches += _find(text, storage_options, spark)
        except OSError as error:
            raise SubdataError(f"Cannot list {text!r} ({first_line(error)}). Check the path and its access.") from None
    bases = {match.base for match in matches}
    if len(bases) == 1 or len({base.startswith("/") for base in bases}) > 1:
        return matches
    return [match._replace(base=posixpath.commonpath(bases)) for match in matches]


def _find(text: str, options: StorageOptions | None, spark: SparkSession | None) -> list[Match]:
    bare, query = split_query(text)
    wildcard = _WILDCARD.search(bare)
    location = resolve(text, options, spark)
    info = location.info
    if info.type != fs.FileType.NotFound:
        return [Match(location, info, location.parent.path if info.is_file else location.path)]
    if wildcard is None:
        raise SubdataError(f"{location!r} does not exist. Give the path of a file or folder.")
    end_of_folder = bare.rfind("/", 0, wildcard.start()) + 1
    folder = resolve((bare[:end_of_folder] or ".") + query, options, spark)
    found: dict[str, fs.FileInfo] = {}
    for pattern in _alternatives(bare[end_of_folder:].strip("/")) if folder.is_folder else []:
        found |= {entry.path: entry for entry in _matching(folder, pattern.split("/"))}
    if not found:
        raise SubdataError(f"Nothing matches the pattern {location!r}. Check the path.")
    return [Match(folder.at(path), found[path], folder.path) for path in sorted(found)]


def _alternatives(pattern: str) -> list[str]:
    """The patterns that ``{a,b}`` stands for."""
    braces = _ALTERNATIVES.search(pattern)
    if braces is None:
        return [pattern]
    before, after = pattern[: braces.start()], pattern[braces.end() :]
    return [each for choice in braces[1].split(",") for each in _alternatives(before + choice + after)]


def _matching(folder: Location, segments: list[str]) -> Iterator[fs.FileInfo]:
    segment, *deeper = segments
    spans_folders = segment == "**" and bool(deeper)
    if spans_folders:
        yield from _matching(folder, deeper)
    for entry in folder.entries():
        if is_hidden(entry.base_name) or not fnmatch.fnmatchcase(entry.base_name, segment):
            continue
        if not deeper:
            yield entry
        elif not entry.is_file:
            yield from _matching(folder.at(entry.path), segments if spans_folders else deeper)
