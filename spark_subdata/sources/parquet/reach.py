"""Whether Spark's workers can open the files that the driver has listed."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from ...doubts import Doubt, UsageWarning
from ...engine.runners.base import Record, Runner
from ...engine.runners.local import LocalRunner
from ...engine.runners.session import runs_on_this_machine
from ...engine.runners.spark import SparkRunner
from ..files.location import Location

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# Enough tasks to be spread over several executors.
_MAX_PROBES = 16
_PROBES_FOR_UNKNOWN_CORES = 2


class Placement(NamedTuple):
    """The runner that reads a table's files, and the session, if any, whose DataFrames its rows come back as."""

    runner: Runner
    spark: SparkSession | None
    doubts: list[Doubt]


def place(spark: SparkSession | None, sample: Location | None) -> Placement | None:
    """Choose where files like ``sample`` are read. None if only Spark's own reader can get at them."""
    if spark is None:
        return Placement(LocalRunner(), None, [])
    if sample is None or workers_can_open(spark, sample):
        return Placement(SparkRunner(spark), spark, [])
    if not sample.uri.startswith("file:"):
        return None
    doubt = Doubt(
        UsageWarning,
        f"Only the driver has {sample!r}, so it does all the work. Put the table where the executors can reach it.",
    )
    return Placement(LocalRunner(), spark, [doubt])


def workers_can_open(spark: SparkSession, file: Location) -> bool:
    if file.only_through is not None:
        return False
    if runs_on_this_machine(spark):
        return True
    runner = SparkRunner(spark)
    probes = min(runner.cores or _PROBES_FOR_UNKNOWN_CORES, _MAX_PROBES)
    return {size for _, size in runner.dispatch([file] * probes, _size).collect()} == {file.info.size}


def _size(probe: int, file: Location) -> Iterator[Record]:
    size = None
    with contextlib.suppress(OSError):
        size = file.info.size
    yield probe, size
