"""Faults for real Spark tasks to suffer, each once. This module travels to the workers by value."""

import functools
import itertools
import os
import signal

import psutil
from pyspark import cloudpickle

from spark_subdata.engine.runners.spark import SparkGroups, SparkRunner
from spark_subdata.sources.dataframe import DataFrameSource


def fail_task():
    raise OSError("a passing fault")


def kill_worker():
    os.kill(os.getpid(), signal.SIGKILL)


def kill_executor():
    """The JVM that started this worker, which is one of the test's own local cluster."""
    executor = next(parent for parent in psutil.Process().parents() if parent.name() == "java")
    assert any("CoarseGrainedExecutorBackend" in word for word in executor.cmdline())
    executor.kill()
    kill_worker()


def _struck(task, marker, fault, least_key, key, argument):
    """The task, which at the first attempt meets the fault after making its first record."""
    for record in task(key, argument):
        yield record
        if key >= least_key and not marker.exists():
            marker.touch()
            fault()


def sabotage(monkeypatch, folder, fault, stages=("read", "regroup"), least_key=1):
    """Strike one task of each stage from now on. Returns a function that counts the strikes."""
    cloudpickle.register_pickle_by_value(__import__(__name__, fromlist=["_"]))
    numbers = itertools.count()

    def struck(task):
        return functools.partial(_struck, task, folder / f"struck-{next(numbers)}", fault, least_key)

    if "read" in stages:
        dispatch, read = SparkRunner.dispatch, DataFrameSource.read
        monkeypatch.setattr(SparkRunner, "dispatch", lambda self, jobs, task: dispatch(self, jobs, struck(task)))
        monkeypatch.setattr(DataFrameSource, "read", lambda self, what, task: read(self, what, struck(task)))
    if "regroup" in stages:
        apply = SparkGroups.apply
        monkeypatch.setattr(SparkGroups, "apply", lambda self, task, *more: apply(self, struck(task), *more))
    return lambda: len(list(folder.glob("struck-*")))
