"""Databricks' commit markers. A job writes ``_started_N`` into a folder, and ``_committed_N`` when it is done."""

import json
import re
from collections.abc import Collection

from ..files.location import Location

_STARTED = "_started_"
_COMMITTED = "_committed_"
_JOB_IN_FILE_NAME = re.compile(r"-tid-(\d+)-")


def may_be_uncommitted(name: str) -> bool:
    return bool(_JOB_IN_FILE_NAME.search(name))


def uncommitted(folder: Location, names: Collection[str]) -> set[str]:
    """Among all that a folder holds: the files of unfinished jobs and lost tasks, and those since overwritten."""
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
