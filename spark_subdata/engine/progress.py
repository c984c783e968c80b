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
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeVar

_QUIET_SECONDS = 5.0
_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")
_log = logging.getLogger("spark_subdata")


@dataclass
class _Call:
    name: str
    started: float
    steps: int = 0


_current: contextvars.ContextVar[_Call | None] = contextvars.ContextVar("spark_subdata_call", default=None)


def reported(method: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Name the passes that ``method`` makes after it."""

    @functools.wraps(method)
    def call(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Returned:
        token = _current.set(_Call(method.__name__, time.monotonic()))
        try:
            return method(*arguments, **options)
        finally:
            _current.reset(token)

    return call


@contextlib.contextmanager
def one_pass(spark: Any) -> Iterator[None]:
    call = _current.get() or _Call("fit", time.monotonic())
    call.steps += 1
    label, started, shown = f"spark_subdata {call.name}: pass {call.steps}", time.monotonic(), threading.Event()

    def show() -> None:
        if os.environ.get("SPARK_SUBDATA_PROGRESS") != "0":
            print(f"{label} is running", file=sys.stderr, flush=True)
            shown.set()

    timer = threading.Timer(max(0.2, call.started + _QUIET_SECONDS - started), show)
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
def _labelled(spark: Any, label: str) -> Iterator[None]:
    with contextlib.ExitStack() as undo:
        # A label is a courtesy: no platform's refusal of one may stop the work.
        with contextlib.suppress(Exception):
            if "connect" in type(spark).__module__:
                spark.addTag(label)
                undo.callback(spark.removeTag, label)
            elif spark is not None:
                context, key = spark.sparkContext, "spark.job.description"
                undo.callback(context.setLocalProperty, key, context.getLocalProperty(key))
                context.setLocalProperty(key, label)
        yield
