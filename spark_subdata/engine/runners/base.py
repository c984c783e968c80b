"""The two things a place to run code offers: spread jobs over tasks, and regroup what they emit."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import threadpoolctl

if TYPE_CHECKING:
    from pyspark.resource import ResourceProfile
    from pyspark.sql import SparkSession

# What a task emits: a key and any picklable value. Negative keys pass through a regrouping untouched.
Record = tuple[int, Any]
Task = Callable[[int, Any], Iterable[Record]]


class Stage(Protocol):
    """The records of one round of tasks."""

    def collect(self) -> list[Record]:
        """Fetch all records, ordered by key and then by the task that made them."""

    def regroup(self, task: Task, tasks: int | None, profile: ResourceProfile | None = None) -> Stage:
        """Call ``task(key, values)`` for each key. Keys are dealt out to ``tasks`` tasks, with these resources."""

    def grouped(self, tasks: int) -> Groups:
        """Regroup the records and keep them, so that several tasks can follow in turn."""


class Groups(Protocol):
    def apply(self, task: Task) -> Stage:
        """Call ``task(key, values)`` for each key. It must not change the values."""

    def release(self) -> None: ...


class Runner(Protocol):
    # Tasks that run at once, where that can be known.
    cores: int | None
    # Bytes that a regrouping may hold, or None where it spills to disk.
    capacity: int | None

    @property
    def spark(self) -> SparkSession | None: ...

    def dispatch(self, jobs: Sequence[object], task: Task) -> Stage:
        """Call ``task(index, job)`` for each job."""


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    import scipy.linalg  # noqa: F401  SciPy has a BLAS of its own, which must be loaded to be found.

    return threadpoolctl.ThreadpoolController()


@contextlib.contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Hold BLAS to this many threads, so that tasks side by side do not fight over the cores."""
    with _thread_pools().limit(limits=count, user_api="blas"):
        yield
