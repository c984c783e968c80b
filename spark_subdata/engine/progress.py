"""Saying what is running: in Spark's job list, in the log, and on stderr once a call has taken a while."""

from __future__ import annotations

import contextlib
import contextvars
import functools
import logging
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

from ..thresholds import THRESHOLDS
from .runners.session import is_connect

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_JOB_DESCRIPTION = "spark.job.description"
_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")
_log = logging.getLogger("spark_subdata")


@dataclass
class Call:
    """A user's call of a method."""

    name: str
    started: float
    passes: int = 0
    at_end: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)


_current: contextvars.ContextVar[Call | None] = contextvars.ContextVar("spark_subdata_call", default=None)


def current_call() -> Call | None:
    return _current.get()


def reported(method: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Name the passes that ``method`` makes after it."""

    @functools.wraps(method)
    def call(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Returned:
        state = Call(method.__name__, time.monotonic())
        token = _current.set(state)
        try:
            with state.at_end:
                return method(*arguments, **options)
        finally:
            _current.reset(token)

    return call


@contextlib.contextmanager
def one_pass(spark: SparkSession | None) -> Iterator[None]:
    """Report what runs inside as the current call's next pass."""
    started = time.monotonic()
    call = _current.get() or Call("fit", started)
    call.passes += 1
    label = f"spark_subdata {call.name}: pass {call.passes}"
    shown = threading.Event()

    def show() -> None:
        if os.environ.get("SPARK_SUBDATA_PROGRESS") != "0":
            print(f"{label} is running", file=sys.stderr, flush=True)
            shown.set()

    quiet_seconds = max(THRESHOLDS.quiet_pass_seconds, call.started + THRESHOLDS.quiet_call_seconds - started)
    timer = threading.Timer(quiet_seconds, show)
    timer.start()
    try:
        with _labelled(spark, label):
            yield
    finally:
        timer.cancel()
    _log.info("%s took %.1f s", label, time.monotonic() - started)
    if shown.is_set():
        print(f"{label} took {time.monotonic() - started:.1f} s", file=sys.stderr, flush=True)


@contextlib.contextmanager
def _labelled(spark: SparkSession | None, label: str) -> Iterator[None]:
    with contextlib.ExitStack() as undo:
        if spark is not None:
            # A label is a courtesy: no platform's refusal of one may stop the work.
            with contextlib.suppress(Exception):
                undo.callback(_label_jobs(spark, label))
        yield


def _label_jobs(spark: SparkSession, label: str) -> Callable[[], None]:
    """Returns the function that takes the label off again."""
    if is_connect(spark):
        spark.addTag(label)
        return functools.partial(spark.removeTag, label)
    context = spark.sparkContext
    previous: Any = context.getLocalProperty(_JOB_DESCRIPTION)  # Setting None unsets it.
    context.setLocalProperty(_JOB_DESCRIPTION, label)
    return functools.partial(context.setLocalProperty, _JOB_DESCRIPTION, previous)
