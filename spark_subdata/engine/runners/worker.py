"""A task's side on a Spark worker: its records travel pickled, as rows of a DataFrame."""

import functools
import gc
import itertools
import pickle
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pandas as pd
import pyarrow as pa

from ...errors import SubdataError
from .base import Record, Task, running_tasks

# A record's ``origin`` is the task that made it and ``serial`` its place there, so that order is repeatable.
# A large record takes several rows, of which only the last ``ends`` it.
RECORD_COLUMNS = "key long, origin long, serial long, payload binary, ends boolean"
RECORD_SCHEMA = pa.schema(
    {"key": pa.int64(), "origin": pa.int64(), "serial": pa.int64(), "payload": pa.binary(), "ends": pa.bool_()}
)
# The key of a bad input's message. It sorts first.
FAILED_KEY = -(2**31)
_FLUSH_BYTES = 8 << 20
# A row must fit in one of Spark Connect's messages.
_ROW_BYTES = 16 << 20
# Spark 3.5 hands Python 10,000 rows at a time, however large they are.
_ROW_BYTES_BEFORE_SPARK_4 = 8 << 10


def run_task(task: Task, key: int, argument: object) -> Iterator[pd.DataFrame]:
    """Call ``task(key, argument)``, and give its records as frames of ``RECORD_COLUMNS``."""
    from pyspark import TaskContext, __version__

    row_bytes = _ROW_BYTES_BEFORE_SPARK_4 if __version__.startswith("3.") else _ROW_BYTES
    context = TaskContext.get()
    pending = []
    pending_bytes = 0
    with running_tasks(max(1, int(context.cpus())) if context else 1):
        for serial, (record_key, payload, ends) in enumerate(_as_rows(_guarded(task, key, argument), row_bytes)):
            pending.append((record_key, key, serial, payload, ends))
            pending_bytes += len(payload)
            if pending_bytes > _FLUSH_BYTES:
                yield pd.DataFrame(pending, columns=RECORD_SCHEMA.names)
                pending = []
                pending_bytes = 0
    if pending:
        yield pd.DataFrame(pending, columns=RECORD_SCHEMA.names)
    _exempt_libraries_from_collection()


def _as_rows(records: Iterable[Record], row_bytes: int) -> Iterator[tuple[int, bytes, bool]]:
    for key, value in records:
        pickled = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        for start in range(0, len(pickled), row_bytes):
            yield key, pickled[start : start + row_bytes], start + row_bytes >= len(pickled)


def from_rows(rows: Iterable[tuple[int, bytes, bool]]) -> Iterator[Record]:
    """The records, given each row's key, payload and whether it ends one, in order."""
    parts = []
    for key, payload, ends in rows:
        parts.append(payload)
        if ends:
            value = pickle.loads(b"".join(parts))
            parts = []
            yield key, value


def _guarded(task: Task, key: int, argument: object) -> Iterator[Record]:
    """Bad input travels to the driver as a record, not as a stack trace."""
    try:
        yield from task(key, argument)
    except SubdataError as error:
        yield FAILED_KEY, str(error)


@functools.cache
def _exempt_libraries_from_collection() -> None:
    """PySpark collects garbage after every task, and walking numba's objects would take 0.1 s each time."""
    gc.collect()
    gc.freeze()


def run_jobs(pickled_jobs: list[bytes], task: Task, frames: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """Run the jobs whose numbers the frames hold."""
    for frame in frames:
        for index in frame["id"].tolist():
            yield from run_task(task, index, pickle.loads(pickled_jobs[index]))


def run_groups(task: Task, frames: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """Run the task on each key's values, which the frames hold in order of key."""
    rows = (row for frame in frames for row in zip(frame["key"].tolist(), frame["payload"], frame["ends"].tolist()))
    for key, group in itertools.groupby(rows, key=lambda row: row[0]):
        values = (value for _, value in from_rows(group))
        yield from run_task(task if key >= 0 else _pass_along, key, values)


def _pass_along(key: int, values: Iterable[object]) -> Iterator[Record]:
    return ((key, value) for value in values)


def convert_values(
    convert: Callable[[Iterator[Any]], Iterator[pa.RecordBatch]], batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    """Convert the values of the records in these batches. No driver sees them, so bad input is raised here."""

    def values() -> Iterator[object]:
        rows = (row for batch in batches for row in zip(*batch.select(["key", "payload", "ends"]).to_pydict().values()))
        for key, value in from_rows(rows):
            if key == FAILED_KEY:
                raise SubdataError(value)
            if key >= 0:
                yield value

    return convert(values())
