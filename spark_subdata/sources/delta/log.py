"""A Delta table's log, replayed up to one version.

The deltalake library is the tests' reference. It is not the reader, because it opens no table that has an ML vector,
and reads no deletions beside a preview feature.
"""

from __future__ import annotations

import bisect
import json
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote

import pyarrow.parquet as pq
from pyarrow import fs

from ...design.columns.zones import EPOCH, MICROSECOND
from ...errors import SubdataError
from ..files.location import Location

# One line of a commit, or one row of a checkpoint, as its kind and its fields.
Action = dict[str, Any]

_COMMIT = re.compile(r"(\d{20})\.json")
_CHECKPOINT = re.compile(r"(\d{20})\.checkpoint(\.\d{10}\.(?P<parts>\d{10})|\.(?P<id>[\w-]{36}))?\.(parquet|json)")
# A checkpoint's statistics are most of its size, and are not needed.
_CHECKPOINT_COLUMNS = ["protocol", "metaData", "sidecar.path", "add.path", "add.partitionValues", "add.deletionVector"]
_THREADS = 16
_MICROS_PER_MILLI = 1_000
_NANOS_PER_MILLI = 1_000_000


@dataclass
class State:
    """The table at one version."""

    version: int
    protocol: Action = field(default_factory=dict)
    metadata: Action = field(default_factory=dict)
    # The action that added each live file. One path with other deletions counts as another file.
    files: dict[tuple, Action] = field(default_factory=dict)

    def apply(self, action: Action) -> None:
        self.protocol = action.get("protocol") or self.protocol
        self.metadata = action.get("metaData") or self.metadata
        if added := action.get("add"):
            self.files[_identity(added)] = added
        if removed := action.get("remove"):
            self.files.pop(_identity(removed), None)

    @property
    def settings(self) -> dict[str, str]:
        return dict(self.metadata.get("configuration") or {})


def _identity(file: Action) -> tuple:
    vector = file.get("deletionVector") or {}
    return unquote(file["path"]), vector.get("storageType"), vector.get("pathOrInlineDv"), vector.get("offset")


class Log:
    """The folder is listed once, so later commits are left out."""

    def __init__(self, root: Location) -> None:
        self._root = root
        self._folder = root / "_delta_log"
        entries = [entry for entry in self._folder.entries() if entry.is_file]
        self._commits = {int(found[1]): each for each in entries if (found := _COMMIT.fullmatch(each.base_name))}
        self._checkpoints = _whole_checkpoints(entries)
        if not (self._commits or self._checkpoints):
            raise SubdataError(f"{root!r} is not a Delta table: its _delta_log has no commit. Check the path.")
        self.latest = max([*self._commits, *self._checkpoints])

    def state(self, version: int) -> State:
        start = max((each for each in self._checkpoints if each <= version), default=-1)
        later = range(start + 1, min(version, self.latest) + 1)
        if version > self.latest or not all(each in self._commits for each in later):
            raise SubdataError(
                f"The log of {self._root!r} cannot give version {version}. Check that it has that version: its latest "
                f"is {self.latest}, and old commits may have been cleaned up."
            )
        state = State(version)
        for entry in self._checkpoints.get(start, []):
            for action in self._in_checkpoint(self._folder.at(entry.path)):
                state.apply(action | {"remove": None})  # Those in a checkpoint are only kept for cleaning up.
        with ThreadPoolExecutor(_THREADS) as pool:
            for actions in pool.map(self._in_commit, later):
                for action in sorted(actions, key=lambda each: "add" in each):
                    state.apply(action)
        return state

    def version_at(self, micros: int) -> int:
        """The last version committed by this instant. A commit's time is its file's, unless it holds its own."""
        settings = self.state(self.latest).settings
        has_own_times = settings.get("delta.enableInCommitTimestamps", "").lower() == "true"
        first_with_own = int(settings.get("delta.inCommitTimestampEnablementVersion", 0))
        versions = sorted(self._commits)
        with_own = [each for each in versions if has_own_times and each >= first_with_own]
        millis = micros // _MICROS_PER_MILLI
        # A copy of the table has new file times, so those are consulted only for what came before.
        if passed := bisect.bisect_right(with_own, millis, key=self._own_time):
            return with_own[passed - 1]
        found = None
        time = -math.inf
        for version in versions[: len(versions) - len(with_own)]:
            time = max(time + 1, self._commits[version].mtime_ns // _NANOS_PER_MILLI)
            found = version if time <= millis else found
        if found is None:
            raise SubdataError(
                f"The log of {self._root!r} has no commit as early as {EPOCH + micros * MICROSECOND} UTC. "
                "Give a later timestamp, or a version."
            )
        return found

    def _own_time(self, version: int) -> int:
        return next(each["commitInfo"] for each in self._in_commit(version) if "commitInfo" in each)[
            "inCommitTimestamp"
        ]

    def _in_commit(self, version: int) -> list[Action]:
        return _json_lines(self._folder.at(self._commits[version].path))

    def _in_checkpoint(self, file: Location) -> Iterator[Action]:
        for action in _json_lines(file) if file.name.endswith(".json") else _parquet_rows(file):
            if sidecar := action.get("sidecar"):
                yield from _parquet_rows(self._folder / "_sidecars" / unquote(sidecar["path"]).rpartition("/")[2])
            yield action


def _whole_checkpoints(entries: list[fs.FileInfo]) -> dict[int, list[fs.FileInfo]]:
    """The files of one for each version that has any. A writer may have died between two parts."""
    by_writing = defaultdict(list)
    for entry in entries:
        if entry.size and (found := _CHECKPOINT.fullmatch(entry.base_name)):
            by_writing[int(found[1]), int(found["parts"] or 1), found[2] if found["id"] else bool(found[2])].append(
                entry
            )
    return {version: files for (version, parts, _), files in by_writing.items() if len(files) == parts}


def _json_lines(file: Location) -> list[Action]:
    return [json.loads(line) for line in file.read_bytes().splitlines() if line.strip()]


def _parquet_rows(file: Location) -> Iterator[Action]:
    with file.store.open(file.path) as stream:
        for batch in pq.ParquetFile(stream).iter_batches(columns=_CHECKPOINT_COLUMNS):
            yield from batch.to_pylist()
