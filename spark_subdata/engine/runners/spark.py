"""Tasks on Spark, through the DataFrame API alone so that Spark Connect works too."""

from __future__ import annotations

import contextlib
import functools
import pickle
import re
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from ...errors import INPUT_CHANGED, SubdataError
from .base import Groups, Record, Stage, Task
from .session import bounded_batches
from .stored import RecoverableGroups, release, stored
from .worker import FAILED_KEY, RECORD_COLUMNS, convert_values, from_rows, run_groups, run_jobs

if TYPE_CHECKING:
    from pyspark.resource import ResourceProfile
    from pyspark.sql import DataFrame, SparkSession

_MAX_TASKS = 10_000
_SPARK_HASH_SEED = 42
# With this many ints tried per partition, none is missed.
_TRIES_PER_PARTITION = 40


class SparkRunner:
    def __init__(self, spark: SparkSession) -> None:
        self.spark = spark
        self.capacity: int | None = None
        self.cores: int | None = None
        with contextlib.suppress(Exception):  # Spark Connect has no sparkContext.
            self.cores = spark.sparkContext.defaultParallelism

    def dispatch(self, jobs: Sequence[object], task: Task) -> Stage:
        # Pickled one by one, so that a task unpacks only its own.
        udf: Any = functools.partial(run_jobs, [pickle.dumps(job) for job in jobs], task)
        one_job_each = self.spark.range(0, len(jobs), 1, max(len(jobs), 1))
        return SparkStage(one_job_each.mapInPandas(udf, RECORD_COLUMNS))


class SparkStage:
    """``max_batch_rows`` is how many rows of the table underneath Python may get at a time."""

    def __init__(self, records: DataFrame, max_batch_rows: int | None = None) -> None:
        self._records = records
        self._max_batch_rows = max_batch_rows

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Wrap whatever makes Spark run this stage, to bound its batches and explain its failures."""
        with explained_failure(), bounded_batches(self._records.sparkSession, self._max_batch_rows):
            yield

    def collect(self) -> list[Record]:
        with self.running():
            rows = sorted(self._records.collect(), key=lambda row: (row.key, row.origin, row.serial))
        records = list(from_rows((row.key, row.payload, row.ends) for row in rows))
        if records and records[0][0] == FAILED_KEY:
            raise SubdataError(records[0][1])
        return records

    def regroup(self, task: Task, tasks: int | None, profile: ResourceProfile | None = None) -> Stage:
        return self._in_groups(tasks).apply(task, profile)

    def _in_groups(self, tasks: int | None) -> SparkGroups:
        # Sorted and streamed: applyInPandas would hold each group three times over.
        return SparkGroups(self._dealt_out(tasks).sortWithinPartitions("key", "origin", "serial"), self._max_batch_rows)

    def grouped(self, tasks: int) -> Groups:
        def shuffled() -> Groups:
            with self.running():
                return self._in_groups(tasks).kept()

        return RecoverableGroups(shuffled)

    def as_rows(self, convert: Callable[[Iterator[Any]], Iterator[pa.RecordBatch]]) -> tuple[DataFrame, Any]:
        """The records, and a function of their batches that gives ``convert`` the values under keys from zero up."""
        return self._records, functools.partial(convert_values, convert)

    def _dealt_out(self, tasks: int | None) -> DataFrame:
        from pyspark.sql import functions

        if tasks is None:
            return self._records.repartition("key")  # Spark sizes these partitions itself.
        tasks = min(tasks, _MAX_TASKS)
        slots = ",".join(map(str, partition_slots(tasks)))
        return self._records.repartition(tasks, functions.expr(f"array({slots})[CAST(pmod(key, {tasks}) AS INT)]"))


class SparkGroups:
    def __init__(self, ordered: DataFrame, max_batch_rows: int | None, is_stored: bool = False) -> None:
        self._ordered = ordered
        self._max_batch_rows = max_batch_rows
        self._is_stored = is_stored

    def kept(self) -> SparkGroups:
        """Store the groups on the executors. If the platform refuses, each task that follows shuffles them anew."""
        rows = stored(self._ordered)
        return self if rows is None else SparkGroups(rows, self._max_batch_rows, is_stored=True)

    def apply(self, task: Task, profile: ResourceProfile | None = None) -> SparkStage:
        udf: Any = functools.partial(run_groups, task)
        resources: dict[str, Any] = {"profile": profile} if profile else {}  # Spark 3.5 has no such argument.
        return SparkStage(self._ordered.mapInPandas(udf, RECORD_COLUMNS, **resources), self._max_batch_rows)

    def release(self) -> None:
        if self._is_stored:
            release(self._ordered)


@contextlib.contextmanager
def explained_failure() -> Iterator[None]:
    """Wrap whatever makes Spark run tasks, so that a failure with a known cause becomes a ``SubdataError``."""
    try:
        yield
    except SubdataError:
        raise
    except Exception as error:
        _raise_known_cause(str(error))
        raise


def _raise_known_cause(trace: str) -> None:
    if refusal := re.search(r"spark_subdata\.errors\.\w+: (.*)", trace):  # Of a task that makes a DataFrame's rows.
        raise SubdataError(refusal[1]) from None
    if cast := re.search(r"\[CAST_(?:INVALID_INPUT|OVERFLOW)\] (.*?\.) [A-Z]", trace):
        raise SubdataError(f"Spark cannot compute the table: {cast[1]} Mend the filter or the query.") from None
    missing = re.search(r"ModuleNotFoundError: No module named '([\w.]+)'", trace)
    if missing:
        raise SubdataError(
            f"Spark's Python workers cannot import {missing[1]!r}. Install it on the cluster, "
            "or point PYSPARK_PYTHON at an environment that has it."
        ) from None
    if absent := re.search(r"File (file:\S+) does not exist", trace):
        raise SubdataError(
            f"An executor does not have {absent[1]!r}. Either it was removed, or only the driver has it, and it must "
            "be put where all machines can reach it."
        ) from None
    if "shuffle map stage with indeterminate output" in trace:
        raise SubdataError(INPUT_CHANGED) from None


def partition_slots(count: int) -> list[int]:
    """An int that Spark's hash sends to each of ``count`` partitions.

    Hashing the keys themselves would give some tasks two blocks and others none.
    """
    hashes = _murmur3(np.arange(_TRIES_PER_PARTITION * count, dtype=np.uint32))
    partition = hashes.view(np.int32).astype(np.int64) % count
    return np.unique(partition, return_index=True)[1].tolist()


def _murmur3(values: np.ndarray) -> np.ndarray:
    """The 32-bit MurmurHash3 of four-byte values."""
    word = np.uint32

    def rotate(value: np.ndarray, bits: int) -> np.ndarray:
        return (value << word(bits)) | (value >> word(32 - bits))

    state = rotate(values * word(0xCC9E2D51), 15) * word(0x1B873593)
    state = (rotate(state ^ word(_SPARK_HASH_SEED), 13) * word(5) + word(0xE6546B64)) ^ word(values.itemsize)
    state = (state ^ (state >> word(16))) * word(0x85EBCA6B)
    state = (state ^ (state >> word(13))) * word(0xC2B2AE35)
    return state ^ (state >> word(16))
