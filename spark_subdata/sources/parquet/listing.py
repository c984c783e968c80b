"""Which of a folder's files belong to its table, by their names and by their writer's commits."""

import json
import posixpath
import re
from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

from pyarrow import fs

from ...doubts import Doubt, InputWarning
from ...errors import SubdataError, first_line, listing
from ..files.globs import Match, depth_doubts, is_hidden
from ..files.location import Location
from .formats import refuse_unlisted_markers, table_around, table_marked_by

_STARTED = "_started_"
_COMMITTED = "_committed_"
_JOB_IN_FILE_NAME = re.compile(r"-tid-(\d+)-")


class ListedFile(NamedTuple):
    location: Location
    # Its path from the table's folder, which holds the values of any partition columns.
    relative_path: str


class Listing(NamedTuple):
    files: list[ListedFile]
    uncommitted: list[Location]
    doubts: list[Doubt]


def list_files(matches: list[Match]) -> Listing:
    """The committed data files, each once, in the order of the matches and then of their paths."""
    try:
        return _list_files(matches)
    except OSError as error:
        raise SubdataError(f"Cannot list {matches[0].location!r} ({first_line(error)}). Check its access.") from None


def _list_files(matches: list[Match]) -> Listing:
    files: dict[str, ListedFile] = {}
    doubts = depth_doubts(matches)
    left_out = _uncommitted_beside_named_files(matches)
    _refuse_parts_of_tables(matches)
    for root, info, base, _ in matches:
        if info.is_file:
            found = [root] if info.size != 0 and root.uri not in left_out else []
        else:
            found = _files_below(root, left_out)
            doubts += _stray_folder_doubts(root, found)
        for file in found:
            files.setdefault(file.uri, ListedFile(file, file.path.removeprefix(base).lstrip("/")))
    if not files:
        raise SubdataError(
            f"{matches[0].location!r} holds no Parquet files, other than empty or uncommitted ones. Check the path."
        )
    return Listing(list(files.values()), list(left_out.values()), doubts)


def _refuse_parts_of_tables(matches: list[Match]) -> None:
    folders = (match.location.parent if match.info.is_file else match.location for match in matches)
    for folder in {folder.uri: folder for folder in folders}.values():
        if table := table_around(folder) or table_marked_by(folder / "part"):
            raise table.refusal()


def _uncommitted_in(folder: Location, entries: list[fs.FileInfo]) -> dict[str, Location]:
    """A folder's uncommitted files, each under its URI."""
    names = {entry.base_name for entry in entries}
    return {(folder / name).uri: folder / name for name in sorted(uncommitted(folder, names) & names)}


def _uncommitted_beside_named_files(matches: list[Match]) -> dict[str, Location]:
    named = (match.location for match in matches if match.info.is_file and may_be_uncommitted(match.location.name))
    left_out: dict[str, Location] = {}
    for folder in {file.parent.uri: file.parent for file in named}.values():
        refuse_unlisted_markers(folder, depth=0)
        left_out |= _uncommitted_in(folder, folder.entries())
    return left_out


def _files_below(root: Location, left_out: dict[str, Location]) -> list[Location]:
    """Uncommitted files are added to ``left_out`` instead."""
    by_folder: dict[str, list[fs.FileInfo]] = defaultdict(list)
    for entry in root.entries(recursive=True):
        folder = posixpath.dirname(entry.path)
        if not any(map(is_hidden, folder.removeprefix(root.path).split("/"))):
            by_folder[folder].append(entry)
    refuse_unlisted_markers(root, max((each.removeprefix(root.path).count("/") for each in by_folder), default=0))
    files = []
    for folder, entries in by_folder.items():
        left_out |= _uncommitted_in(root.at(folder), entries)
        for entry in entries:
            location = root.at(entry.path)
            if table := table_marked_by(location):
                raise table.refusal()
            if entry.is_file and entry.size != 0 and not is_hidden(entry.base_name) and location.uri not in left_out:
                files.append(location)
    return sorted(files, key=lambda file: file.path)


def _stray_folder_doubts(root: Location, files: list[Location]) -> list[Doubt]:
    below = [file.path.removeprefix(root.path).lstrip("/").partition("/") for file in files]
    subfolders = sorted({first for first, slash, _ in below if slash})
    if not subfolders or all(slash for _, slash, _ in below):
        return []
    return [
        Doubt(
            InputWarning,
            f"{root!r} has files of its own, and more in the subfolders {listing(subfolders)}. All are read, though "
            f"Spark would read only some. For its own alone, pass the pattern {str(root / '*.parquet')!r}.",
        )
    ]


def may_be_uncommitted(name: str) -> bool:
    return bool(_JOB_IN_FILE_NAME.search(name))


def uncommitted(folder: Location, names: Collection[str]) -> set[str]:
    """The names in a folder that are of unfinished jobs or lost tasks, or have since been overwritten."""
    added: dict[str, Collection[str]] = {name.removeprefix(_STARTED): () for name in names if name.startswith(_STARTED)}
    left_out = set()
    for marker in (name for name in names if name.startswith(_COMMITTED)):
        job = marker.removeprefix(_COMMITTED)
        try:
            commit = dict(json.loads((folder / marker).read_bytes()))
        except (ValueError, TypeError):
            commit = {}  # It is still being written.
        added[job] = set(commit.get("added", ()))
        left_out.update(commit.get("removed", ()))
    for name in names:
        job_of_file = _JOB_IN_FILE_NAME.search(name)
        if job_of_file and name not in added.get(job_of_file[1], [name]):
            left_out.add(name)
    return left_out
