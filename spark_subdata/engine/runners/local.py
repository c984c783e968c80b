"""The two things a place to run code offers: spread jobs over tasks, and regroup what they emit."""

import contextlib
import functools
import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

import threadpoolctl

# What a task emits: a key and any picklable value. Negative keys are passed along untouched.
Record = tuple[int, Any]
Task = Callable[[int, Any], Iterable[Record]]


class Stage(Protocol):
    """The records of one round of tasks."""

    def collect(self) -> list[Record]:
        """All records, ordered by key and then by the task that made them."""

    def regroup(self, task: Task, tasks: int | None, profile: Any = None) -> "Stage":
        """Call ``task(key, values)`` for each key. Keys are dealt out to ``tasks`` tasks, with these resources."""


class Runner(Protocol):
    # Tasks that run at once, where that can be known.
    cores: int | None
    # Bytes that a regrouping may hold, or None where it spills to disk.
    capacity: int | None
    spark: Any

    def dispatch(self, jobs: Sequence[Any], task: Task) -> Stage:
        """Call ``task(index, job)`` for each job."""


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    import scipy.linalg  # noqa: F401  SciPy has a BLAS of its own, which must be loaded to be found.

    return threadpoolctl.ThreadpoolController()


@contextlib.contextmanager
def blas_threads(count: int) -> Iterator[None]:
    with _thread_pools().limit(limits=count, user_api="blas"):
        yield


class LocalRunner:
    """Threads in this process. The kernels, BLAS and Arrow all release the GIL."""

    def __init__(self) -> None:
        affinity = getattr(os, "sched_getaffinity", None)
        self.threads: int = len(affinity(0)) if affinity else os.cpu_count() or 1
        self.cores: int | None = self.threads
        self.capacity: int | None = 4 << 30
        self.spark: Any = None

    def dispatch(self, jobs: Sequence[Any], task: Task) -> Stage:
        return self.run(list(enumerate(jobs)), task)

    def run(self, jobs: list[Record], task: Task) -> "LocalStage":
        if len(jobs) <= 1:
            return LocalStage(self, [record for job in jobs for record in task(*job)])
        workers = min(len(jobs), self.threads)
        pool = ThreadPoolExecutor(workers)
        with blas_threads(self.threads // workers):
            try:
                emitted = list(pool.map(lambda job: list(task(*job)), jobs))
            finally:
                pool.shutdown(cancel_futures=True)
        return LocalStage(self, [record for records in emitted for record in records])


class LocalStage:
    def __init__(self, runner: LocalRunner, records: list[Record]) -> None:
        self._runner, self._records = runner, records

    def collect(self) -> list[Record]:
        return sorted(self._records, key=lambda record: record[0])

    def regroup(self, task: Task, tasks: int | None, profile: Any = None) -> Stage:
        groups = defaultdict(list)
        for key, value in self.collect():
            groups[key].append(value)
        self._records = []
        passed = [(key, value) for key, values in groups.items() if key < 0 for value in values]
        stage = self._runner.run([(key, _drain(values)) for key, values in groups.items() if key >= 0], task)
        return LocalStage(self._runner, passed + stage.collect())


def _drain(values: list[Any]) -> Iterator[Any]:
    values.reverse()
    while values:
        yield values.pop()
