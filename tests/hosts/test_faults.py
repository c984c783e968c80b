"""A host is lost in the middle of a pass, a shuffle or a write."""

import contextlib
import functools
import os
import socket
import sys
import threading
import time

import pandas as pd
import pytest
from pyspark import cloudpickle

import spark_subdata as sd
from spark_subdata.cli.main import main
from spark_subdata.sources.spark_rows import TaskRows
from tests.faults import sabotage
from tests.hosts.rows import MODEL, ROWS, assert_same, on_route, written

pytestmark = [pytest.mark.hosts, pytest.mark.parametrize("loss", ["kill", "cut_off"])]
routes = pytest.mark.parametrize("route_name", ["direct", "dataframe"])


def await_loss(folder):
    """In a task: name this host, and wait until it is lost. Only the first task to get here does."""
    with contextlib.suppress(FileExistsError):
        os.symlink(socket.gethostname(), folder / "host")
        while not (folder / "lost").exists():
            time.sleep(0.05)


@pytest.fixture
def doom(cluster, session, tmp_path, loss, thresholds):
    """A function for a task to call, at which its host is killed or cut off."""
    thresholds(min_task_values=1, few_levels=100)
    is_over = threading.Event()

    def strike():
        while not is_over.wait(0.05):
            if (tmp_path / "host").is_symlink():
                getattr(cluster, loss)(os.readlink(tmp_path / "host"))
                (tmp_path / "lost").touch()
                return

    watcher = threading.Thread(target=strike)
    watcher.start()
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    yield functools.partial(await_loss, tmp_path)
    is_over.set()
    watcher.join()
    assert (tmp_path / "lost").exists(), "no host was lost"
    cluster.replace(os.readlink(tmp_path / "host"))


@routes
def test_in_a_pass(cluster, session, doom, monkeypatch, tmp_path, route_name):
    data = on_route(session, written(cluster.shared), route_name)
    fit = functools.partial(sd.glm, formula="I(y > 0) ~ x1 + x2 + g", family="binomial")
    expected = fit(ROWS)
    sabotage(monkeypatch, tmp_path, doom, stages=["read"], least_key=0)
    assert_same(fit(data), expected)


@routes
def test_in_a_shuffle(cluster, session, doom, monkeypatch, tmp_path, route_name):
    data = on_route(session, written(cluster.shared), route_name)
    fit = functools.partial(sd.glm, formula="y ~ x1 + x2 | user + g", cluster="user")
    expected = fit(ROWS)
    sabotage(monkeypatch, tmp_path, doom, stages=["regroup"], least_key=0)
    assert_same(fit(data), expected)


@routes
def test_in_a_write(cluster, session, doom, monkeypatch, tmp_path, route_name):
    """The lost task has opened its file. If its host is only cut off, it goes on to fill that file."""
    table, output, fit = written(cluster.shared), tmp_path / "scored", sd.glm(ROWS, MODEL)
    fit.save(tmp_path / "model.json")
    output.mkdir()
    ROWS[:3].to_parquet(output / "old.parquet")
    session.read.parquet(str(table)).repartition(4).createOrReplaceTempView("rows")
    source = ["--input", str(table)] if route_name == "direct" else ["--table", "rows"]
    strike_writes(monkeypatch, doom)
    flags = ["--model", str(tmp_path / "model.json"), *source, "--output", str(output), "--overwrite"]
    assert main(["predict", *flags], engine="spark") == 0
    assert_same(pd.read_parquet(output), fit.predict(ROWS))


def strike_writes(monkeypatch, doom):

    mapped = TaskRows.mapped

    def struck(self, write, schema):
        def with_loss(batches):
            yield from batches
            doom()

        return mapped(self, lambda batches: write(with_loss(batches)), schema)

    monkeypatch.setattr(TaskRows, "mapped", struck)
