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

from .runners.session import is_connect

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# A call says nothing of its passes until it has run this long, nor of a pass that is over this soon.
QUIET_CALL_SECONDS = 5.0
QUIET_PASS_SECONDS = 0.2
_JOB_DESCRIPTION = "spark.job.description"
_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")
_log = logging.getLogger("spark_subdata")


@dataclass
class Call:
    """A user's call of a method, and the record from which its result explains itself."""

    name: str
    started: float
    purpose: str = "read the rows"  # Of the passes that are being made.
    passes: list[tuple[str, float]] = field(default_factory=list)  # Each one's purpose and seconds.
    plans: list[str] = field(default_factory=list)
    declined_plans: dict[str, str] = field(default_factory=dict)  # With the reason for each.
    checks: list[str] = field(default_factory=list)
    at_end: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)


_current: contextvars.ContextVar[Call | None] = contextvars.ContextVar("spark_subdata_call", default=None)


def current_call() -> Call | None:
    return _current.get()


def call_record() -> Call:
    """The current call. Outside any, it is a record that nobody reads."""
    return _current.get() or Call("fit", time.monotonic())


@contextlib.contextmanager
def purpose(text: str) -> Iterator[None]:
    """Say what the passes within are for. It also serves as a decorator."""
    call = call_record()
    outer, call.purpose = call.purpose, text
    try:
        yield
    finally:
        call.purpose = outer


def reported(method: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Make each call of ``method`` keep a record of its passes, which are named after it."""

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
def one_pass(spark: SparkSession | None, counts: bool = True) -> Iterator[None]:
    """Count, time and report what runs inside as the current call's next pass, if it ``counts`` as one."""
    if not counts:
        yield
        return
    started = time.monotonic()
    call = call_record()
    label = f"spark_subdata {call.name}: pass {len(call.passes) + 1}"
    shown = threading.Event()

    def show() -> None:
        if os.environ.get("SPARK_SUBDATA_PROGRESS") != "0":
            print(f"{label} is running", file=sys.stderr, flush=True)
            shown.set()

    quiet_seconds = max(QUIET_PASS_SECONDS, call.started + QUIET_CALL_SECONDS - started)
    timer = threading.Timer(quiet_seconds, show)
    timer.start()
    try:
        with _labelled(spark, label):
            yield
    finally:
        timer.cancel()
    call.passes.append((call.purpose, time.monotonic() - started))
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
    """Label Spark's next jobs. Returns the function that takes the label off again."""
    if is_connect(spark):
        spark.addTag(label)
        return functools.partial(spark.removeTag, label)
    context = spark.sparkContext
    previous: Any = context.getLocalProperty(_JOB_DESCRIPTION)  # Setting None unsets it.
    context.setLocalProperty(_JOB_DESCRIPTION, label)
    return functools.partial(context.setLocalProperty, _JOB_DESCRIPTION, previous)
