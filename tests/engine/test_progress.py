"""Saying what is running."""

import threading

import pytest

import spark_subdata as sd
from spark_subdata.engine.scan import fold_partitions
from spark_subdata.engine.source import Read
from spark_subdata.sources.dataframe import DataFrameSource
from spark_subdata.sources.memory import MemorySource
from tests.results.examples import example_frame


class SlowSource(MemorySource):
    """Its passes last until the progress report's timer has fired."""

    def read(self, read, task):
        for thread in threading.enumerate():
            if isinstance(thread, threading.Timer):
                thread.join(timeout=60)
        return super().read(read, task)


def test_long_work_shows_progress(thresholds, capsys):
    sd.glm(example_frame()[:50], "y ~ x1 + g")  # So that nothing is left to compile.
    capsys.readouterr()
    thresholds(quiet_call_seconds=3600)
    sd.glm(example_frame(), "y ~ x1 + g")
    assert capsys.readouterr().err == ""
    thresholds(quiet_call_seconds=0, quiet_pass_seconds=0)
    sd.glm(SlowSource(example_frame()), "y ~ x1 + g", cov="hc1")
    assert "spark_subdata glm: pass 2 is running" in capsys.readouterr().err


def test_spark_jobs_are_labelled_and_the_users_label_returns(spark):

    if "connect" in type(spark).__module__:
        pytest.skip("Connect has tags, not descriptions")

    def label(batches):
        from pyspark import TaskContext

        return TaskContext.get().getLocalProperty("spark.job.description")

    label.__module__ = "__main__"  # So that it travels by value.
    spark.sparkContext.setJobDescription("mine")
    assert (
        fold_partitions(DataFrameSource(spark.range(0, 1, 1, 1)), Read(["id"], 10), label, 1)
        == "spark_subdata fit: pass 1"
    )
    assert spark.sparkContext.getLocalProperty("spark.job.description") == "mine"
