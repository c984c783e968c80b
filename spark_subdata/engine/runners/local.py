"""Tasks on threads in this process. The kernels, BLAS and Arrow all release the GIL."""

from __future__ import annotations

import copy
import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

from .base import Record, Stage, Task, running_tasks
from .spool import Spool, fetched

_REGROUP_BYTES = 4 << 30


class LocalRunner:
    spark = None

    def __init__(self) -> None:
        affinity = getattr(os, "sched_getaffinity", None)
        self.threads: int = len(affinity(0)) if affinity else os.cpu_count() or 1
        self.cores: int | None = self.threads
        self.capacity: int | None = _REGROUP_BYTES

    def dispatch(self, jobs: Sequence[object], task: Task) -> Stage:
        return self.run(list(enumerate(jobs)), task)

    def run(self, jobs: list[Record], task: Task) -> LocalStage:
        """Call ``task(key, value)`` for each job."""
        spool = Spool()

        def emit(job: Record) -> list[Record]:
            return [(key, spool.put(value)) for key, value in task(*job)]

        if len(jobs) <= 1:
            return LocalStage(self, [record for job in jobs for record in emit(job)])
        workers = min(len(jobs), self.threads)
        pool = ThreadPoolExecutor(workers)
        with running_tasks(self.threads // workers):
            try:
                emitted = list(pool.map(emit, jobs))
            finally:
                pool.shutdown(cancel_futures=True)
        return LocalStage(self, [record for records in emitted for record in records])


class LocalStage:
    def __init__(self, runner: LocalRunner, records: list[Record]) -> None:
        self._runner = runner
        self._records = records

    def collect(self) -> list[Record]:
        return [(key, fetched(value)) for key, value in self._in_order()]

    def _in_order(self) -> list[Record]:
        return sorted(self._records, key=lambda record: record[0])

    def regroup(self, task: Task, tasks: int | None, profile: object = None) -> Stage:
        return self.grouped(0).run(task, _drain)

    def grouped(self, tasks: int) -> LocalGroups:
        by_key = defaultdict(list)
        for key, value in self._in_order():
            by_key[key].append(value)
        self._records = []
        return LocalGroups(self._runner, by_key)


class LocalGroups:
    def __init__(self, runner: LocalRunner, by_key: dict[int, list[object]]) -> None:
        self._runner = runner
        self._by_key = by_key

    def apply(self, task: Task) -> Stage:
        return self.run(task, lambda values: map(fetched, values))

    def run(self, task: Task, read: Callable[[list[object]], Iterator[object]]) -> Stage:
        # Copies, since whoever collects them may merge them in place.
        passed_along = [
            (key, copy.deepcopy(value)) for key, values in self._by_key.items() if key < 0 for value in values
        ]
        stage = self._runner.run([(key, read(values)) for key, values in self._by_key.items() if key >= 0], task)
        return LocalStage(self._runner, passed_along + stage._in_order())

    def release(self) -> None:
        self._by_key = {}


def _drain(values: list[object]) -> Iterator[object]:
    """The values in order, letting go of each."""
    values.reverse()
    while values:
        yield fetched(values.pop())
