"""Lists of paths, and patterns such as ``lake/2024-*``."""

from __future__ import annotations

import posixpath
import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from pyarrow import fs

from ...doubts import Doubt, InputWarning
from ...errors import SubdataError, first_line, listing
from .location import Location
from .options import StorageOptions
from .paths import PathLike, path_text, resolve, split_query

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

Paths = PathLike | Sequence[PathLike]

_WILDCARD = re.compile(r"[*?\[{\\]")
# The innermost braces. Escaped characters and sets are matched first, so that braces in them are passed over.
_ESCAPE_OR_SET = r"\\.|\[(?:\\.|[^\]\\])+\]"
_BRACES = re.compile(rf"{_ESCAPE_OR_SET}|\{{(?P<choices>(?:{_ESCAPE_OR_SET}|[^{{}}\\\[])*)\}}", re.DOTALL)
_TOKEN = re.compile(rf"{_ESCAPE_OR_SET}|.", re.DOTALL)
_ANY_DEPTH = "**"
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
    # Whether ** found it at a depth that Spark, which takes ** for *, would not look at.
    is_beyond_spark: bool = False


def is_hidden(name: str) -> bool:
    """Whether a file or folder of this name is no part of a table. A partition's may be almost anything."""
    if name.startswith(".") or name.endswith("._COPYING_"):
        return True
    return "=" not in name and (name.startswith("_") or bool(_NOT_DATA.search(name)))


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


def depth_doubts(matches: list[Match]) -> list[Doubt]:
    beyond = [match.location for match in matches if match.is_beyond_spark]
    if not beyond:
        return []
    return [
        Doubt(
            InputWarning,
            f"Here ** spans any number of folders, so {listing(beyond, 2)} will be read. Spark takes it for one "
            "folder, and would leave those out. Write * for Spark's files alone, or give the folder for all.",
        )
    ]


def _find(text: str, options: StorageOptions | None, spark: SparkSession | None) -> list[Match]:
    bare, query = split_query(text)
    wildcard = _WILDCARD.search(bare)
    location = resolve(text, options, spark)
    info = location.info
    exists = info.type != fs.FileType.NotFound
    as_written = [Match(location, info, location.parent.path if info.is_file else location.path)] if exists else []
    if wildcard is None:
        if not exists:
            raise SubdataError(f"{location!r} does not exist. Give the path of a file or folder.")
        return as_written
    end_of_folder = bare.rfind("/", 0, wildcard.start()) + 1
    folder = resolve((bare[:end_of_folder] or ".") + query, options, spark)
    try:
        as_pattern = _matches_below(folder, bare[end_of_folder:].strip("/"))
    except re.error as error:
        if exists:
            return as_written
        raise SubdataError(
            f"The pattern {location!r} cannot be read ({error.msg}). "
            "Put \\ before a plain [ or {, or give a list of paths."
        ) from None
    if exists and any(match.location.path != location.path for match in as_pattern):
        raise SubdataError(
            f"{location!r} is a path, and as a pattern it matches others too. For the path alone, put \\ before each "
            "of * ? [ and {."
        )
    if not (exists or as_pattern):
        raise SubdataError(f"Nothing matches the pattern {location!r}. Check the path.")
    return as_written or as_pattern


def _matches_below(folder: Location, pattern: str) -> list[Match]:
    found: dict[str, Match] = {}
    for alternative in _alternatives(pattern) if folder.is_folder else []:
        segments = [segment for segment in alternative.split("/") if segment]
        for entry in _matching(folder, segments) if segments else ():
            depth = entry.path.removeprefix(folder.path).strip("/").count("/") + 1
            found[entry.path] = Match(folder.at(entry.path), entry, folder.path, depth != len(segments))
    return [found[path] for path in sorted(found)]


def _alternatives(pattern: str) -> list[str]:
    """The patterns that ``{a,b}`` stands for."""
    braces = next((found for found in _BRACES.finditer(pattern) if found["choices"] is not None), None)
    if braces is None:
        return [pattern]
    if "/" in braces["choices"] and "\\" in pattern:
        raise re.error("Spark drops its backslashes, since its braces hold a slash")
    choices = [""]
    for token in _TOKEN.findall(braces["choices"]):
        if token == ",":
            choices.append("")
        else:
            choices[-1] += token
    before, after = pattern[: braces.start()], pattern[braces.end() :]
    return [each for choice in choices for each in _alternatives(before + choice + after)]


def _matching(folder: Location, segments: list[str]) -> Iterator[fs.FileInfo]:
    segment, *deeper = segments
    spans_folders = segment == _ANY_DEPTH and bool(deeper)
    if spans_folders:
        yield from _matching(folder, deeper)
    fits = re.compile("".join(map(_as_regex, _TOKEN.findall(segment))), re.DOTALL).fullmatch
    for entry in folder.entries():
        if is_hidden(entry.base_name) or not fits(entry.base_name):
            continue
        if not deeper:
            yield entry
        elif not entry.is_file:
            yield from _matching(folder.at(entry.path), segments if spans_folders else deeper)


def _as_regex(token: str) -> str:
    """One wildcard, set or character of a pattern, as Hadoop reads it."""
    if token in ("[", "{", "\\"):
        raise re.error(f"its {token} is not closed")
    if not token.startswith("["):
        return {"*": ".*", "?": "."}.get(token) or re.escape(token[-1])
    is_negated = token[1] in "!^"
    members = re.findall(r"\\.|.", token[1 + is_negated : -1], re.DOTALL)
    return f"[{'^' * is_negated}{''.join(each if each == '-' else re.escape(each[-1]) for each in members)}]"
