"""Keeping wide rows in small batches on Spark 3.5, which cuts them by a session's number of rows alone."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from .session import major_version, setting

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_SETTING = "spark.sql.execution.arrow.maxRecordsPerBatch"
_SPARK_DEFAULT = 10_000


@dataclass
class _Override:
    """Threads that share a session share its setting, so the last to finish puts it back."""

    original: str | None
    holders: int = 0


_overrides: dict[int, _Override] = {}
_lock = threading.Lock()


@contextlib.contextmanager
def bounded_batches(spark: SparkSession, rows: int | None) -> Iterator[None]:
    """What runs inside gets at most this many rows at a time."""
    if rows is None or rows >= _SPARK_DEFAULT or major_version(spark) >= 4:
        yield
        return
    with _lock:
        current = setting(spark, _SETTING)
        override = _overrides.setdefault(id(spark), _Override(current))
        override.holders += 1
        if not 0 < int(current or _SPARK_DEFAULT) <= rows:
            _set(spark, str(rows))
    try:
        yield
    finally:
        with _lock:
            override.holders -= 1
            if not override.holders:
                _set(spark, _overrides.pop(id(spark)).original)


def _set(spark: SparkSession, value: str | None) -> None:
    with contextlib.suppress(Exception):  # Serverless platforms refuse it.
        if value is None:
            spark.conf.unset(_SETTING)
        else:
            spark.conf.set(_SETTING, value)
