"""Storing a DataFrame on the executors, and starting over when one of them is lost with its share."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from ...errors import check_choice
from .base import Groups, Record, Stage, Task
from .session import is_connect, setting

if TYPE_CHECKING:
    from pyspark.resource import ResourceProfile
    from pyspark.sql import DataFrame, SparkSession

KEEP_SETTING = "spark.subdata.keep"
_LOST = "Checkpoint block"
_log = logging.getLogger("spark_subdata")


def keep_setting(spark: SparkSession) -> str:
    wanted = (setting(spark, KEEP_SETTING) or "auto").lower()
    check_choice(KEEP_SETTING, wanted, ("auto", "true", "false"))
    return wanted


def stored(frame: DataFrame) -> DataFrame | None:
    """Have the rows stored by whatever first reads them. Returns None if the user or the platform refuses."""
    if keep_setting(frame.sparkSession) == "false":
        return None
    try:
        return frame.localCheckpoint(eager=False)
    except Exception as error:
        if not is_connect(frame.sparkSession):
            raise
        _log.info("Rows are not kept between passes: %s", error)
        return None


def release(frame: Any) -> None:
    """Spark Connect does so itself, once the DataFrame is let go."""
    with contextlib.suppress(Exception):
        rows = frame._jdf.queryExecution().analyzed().rdd()
        rows.context().unpersistRDD(rows.id(), False)  # The RDD's own method logs a warning.


def recovering(action: Callable[[], Any], forget: Callable[[], None]) -> Any:
    """Run the action. If stored rows were lost, ``forget`` them and try once more."""
    try:
        return action()
    except Exception as error:
        if _LOST not in str(error):
            raise
    _log.info("Kept rows were lost with an executor, so they are read again.")
    forget()
    return action()


class RecoverableStage:
    """A stage that is made anew by ``make`` if stored rows were lost, after a call to ``forget``."""

    def __init__(self, make: Callable[[], Stage], forget: Callable[[], None]) -> None:
        self._make = make
        self._forget = forget

    def collect(self) -> list[Record]:
        return recovering(lambda: self._make().collect(), self._forget)

    def regroup(self, task: Task, tasks: int | None, profile: ResourceProfile | None = None) -> Stage:
        return RecoverableStage(lambda: self._make().regroup(task, tasks, profile), self._forget)

    def grouped(self, tasks: int) -> Groups:
        return RecoverableGroups(lambda: self._make().grouped(tasks), self._forget)


class RecoverableGroups:
    """Shuffled groups of rows, built at first use and rebuilt if an executor is lost."""

    def __init__(self, make: Callable[[], Groups], forget: Callable[[], None] = lambda: None) -> None:
        self._make = make
        self._forget = forget
        self._groups: Groups | None = None

    def apply(self, task: Task) -> Stage:
        return RecoverableStage(lambda: self._made().apply(task), self._start_over)

    def _made(self) -> Groups:
        self._groups = self._groups or self._make()
        return self._groups

    def _start_over(self) -> None:
        self.release()
        self._forget()

    def release(self) -> None:
        if self._groups:
            self._groups.release()
        self._groups = None
