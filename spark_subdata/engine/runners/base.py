"""The two things a place to run code offers: spread jobs over tasks, and regroup what they emit."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import threadpoolctl

if TYPE_CHECKING:
    from pyspark.resource import ResourceProfile
    from pyspark.sql import SparkSession

# What a task emits: a key and any picklable value. Negative keys pass through a regrouping untouched.
Record = tuple[int, Any]
Task = Callable[[int, Any], Iterable[Record]]


_LARGEST_NOTICED_BLOCK = 31 << 20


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


@functools.cache
def _reuse_freed_memory() -> None:
    """glibc hands each batch's arrays back to the system, and getting them again can cost a third of a pass.

    Once it has seen a large block freed, it keeps up to twice that much.
    """
    np.empty(_LARGEST_NOTICED_BLOCK, np.uint8)


@contextlib.contextmanager
def running_tasks(blas_threads: int) -> Iterator[None]:
    """Ready the process for tasks. BLAS is held to so many threads, lest tasks side by side fight over the cores."""
    _reuse_freed_memory()
    with _thread_pools().limit(limits=blas_threads, user_api="blas"):
        yield
