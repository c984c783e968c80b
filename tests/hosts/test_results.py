"""Every method and command on three hosts, against its result in this process."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import spark_subdata as sd
from spark_subdata.cli.commands import COMMANDS
from spark_subdata.cli.main import main
from spark_subdata.engine.runners.spark import SparkRunner
from tests.hosts.cluster import WORKERS
from tests.hosts.rows import MODEL, ROWS, assert_same, on_route, written
from tests.sessions import ROOT

pytestmark = pytest.mark.hosts

# A random choice is the same on any route where it goes by a key or a cluster.
CALLS = {
    "glm": lambda data: sd.glm(data, "I(y > 0) ~ x1 + ns(x2, 3) + g", family="binomial", cov="hc1"),
    "cr2": lambda data: sd.glm(data, MODEL, cluster="store", cov="cr2"),
    "absorbed": lambda data: sd.glm(data, "y ~ x1 + x2 | user + g", cluster="user"),
    "combined": lambda data: sd.glm(data, "y ~ x1 + x2", combine="weighted", by="g"),
    "glm_by": lambda data: sd.glm_by(data, "y ~ x1", by="store"),
    "penalized": lambda data: sd.penalized(data, MODEL, blocks=3, cluster="user"),
    "debiased": lambda data: sd.debiased(data, MODEL, blocks=3, cluster="user"),
    "score_test": lambda data: sd.score_test(data, MODEL, term="x2", blocks=3, cluster="user"),
    "iboss": lambda data: sd.iboss(data, "y ~ x1 + x2 + x3", k=300, key="id"),
    "subsample": lambda data: sd.subsample(data, MODEL, k=500, key="id", cluster="user"),
    "select": lambda data: sd.select(data, ["x1", "x2"], k=40, key="id"),
    "jackknife": lambda data: sd.jackknife(data, [sd.stats.std("y"), sd.stats.median("y")], by="g", cluster="user"),
    "experiment": lambda data: sd.experiment(data, arm="arm", control="A", unit="user", metrics="y", adjust="x1"),
    "update": lambda data: sd.glm(ROWS[:500], MODEL).update(data),
    "predict": lambda data: sd.glm(ROWS, MODEL).predict(data, interval="confidence"),
    "margins": lambda data: sd.glm(data, "I(y > 0) ~ x1 * g", family="binomial").margins(),
    "effects": lambda data: sd.glm(data, "y ~ x1 | user").effects(),
}
BLOCKS = ["--formula", MODEL, "--blocks", "3", "--cluster", "user"]
FLAGS = {
    "select": ["--columns", "x1", "x2", "--k", "40", "--key", "id"],
    "iboss": ["--formula", "y ~ x1 + x2", "--k", "300", "--key", "id"],
    "subsample": ["--formula", MODEL, "--k", "500", "--key", "id"],
    "glm": ["--formula", "y ~ x1 | user"],
    "glm-by": ["--formula", "y ~ x1", "--by", "store"],
    "multinomial": ["--formula", "g ~ x1 + x2", "--cluster", "user"],
    "quantreg": ["--formula", "y ~ x1 + x2", "--q", "0.5", "0.9"],
    "penalized": BLOCKS,
    "debiased": BLOCKS,
    "score-test": [*BLOCKS, "--term", "x2"],
    "jackknife": ["--statistics", "mean(y)", "--subsamples", "all"],
    "experiment": ["--arm", "arm", "--control", "A", "--unit", "user", "--metrics", "y"],
    "update": ["--model", "{model}"],
    "predict": ["--model", "{model}"],
    "margins": ["--model", "{model}"],
    "means": ["--model", "{model}", "--by", "g"],
}
WITHOUT_INPUT = {
    "contrast": ["--model", "{model}", "--contrasts", "x1 - x2"],
    "anova": ["--model", "{model}"],
    "simulate": ["--case", "normal", "--n", "3000", "--p", "3"],
}
routes = pytest.mark.parametrize("route_name", ["direct", "dataframe"])


@pytest.fixture
def model(cluster):
    sd.glm(ROWS[:500], MODEL).save(cluster.shared / "model.json")
    return str(cluster.shared / "model.json")


def test_the_workers_are_apart_and_run_the_zip(cluster, session):
    (cluster.scratch / "only here").touch()
    scratch, source = str(cluster.scratch), str(ROOT / "spark_subdata")

    def where(index, job):
        routes_out = subprocess.run(["ip", "route", "show", "default"], capture_output=True, check=True).stdout
        seen = ("only here" in os.listdir(scratch), bool(os.listdir(source)), bool(routes_out))
        yield index, (socket.gethostname(), "package.zip" in sys.modules["spark_subdata"].__file__, *seen)

    where.__module__ = "__main__"  # So that it travels by value.
    found = {facts for _, facts in SparkRunner(session).dispatch([None] * 8, where).collect()}
    assert found == {(host, True, False, False, False) for host in WORKERS}


@routes
@pytest.mark.parametrize("name", CALLS)
def test_a_method_gives_its_local_result(cluster, session, route_name, name, thresholds):
    thresholds(min_task_values=1, few_levels=100)
    found = CALLS[name](on_route(session, written(cluster.shared), route_name))
    assert_same(found, CALLS[name](ROWS))
    assert getattr(found, "route", route_name) == route_name


@routes
def test_the_drawn_jackknife_and_stored_subdata_are_right(cluster, session, route_name):
    data = on_route(session, written(cluster.shared), route_name)
    [row] = sd.jackknife(data, sd.stats.mean("y"), size=500, subsamples=40).table.itertuples()
    assert abs(row.estimate - ROWS["y"].mean()) < 3 * row.std_error < 0.5
    sd.update_subdata(data, ["x1", "x2"], k=40, key="id", path=cluster.shared / route_name)
    assert_same(pd.read_parquet(cluster.shared / route_name), CALLS["select"](ROWS))


def test_a_table_on_the_drivers_own_disk_is_read_there(cluster, session):
    with pytest.warns(sd.SubdataWarning, match="Only the driver has"):
        assert_same(sd.glm(sd.parquet(written(cluster.scratch)), MODEL), sd.glm(ROWS, MODEL))


def output_of(folder):
    return sd.load(folder) if (folder / "model.json").exists() else pd.read_parquet(folder)


def run_both(cluster, name, flags, source):
    """The outputs on the cluster and, from a process without Spark, on this host alone."""
    on_cluster, alone = cluster.shared / f"out-{name}", cluster.scratch / f"out-{name}"
    assert main([name, *flags, *source, "--output", str(on_cluster), "--overwrite"], engine="spark") == 0
    own_source = ["--input", str(written(cluster.shared))] if source else []
    command = [Path(sys.executable).with_name("spark-subdata"), name, *flags, *own_source, "--output", str(alone)]
    if not alone.exists():
        subprocess.run(command, check=True, capture_output=True)
    return output_of(on_cluster), output_of(alone)


@routes
@pytest.mark.parametrize("name", FLAGS)
def test_a_command_gives_its_local_result(cluster, session, model, route_name, name, thresholds):
    thresholds(min_task_values=1)
    table = str(written(cluster.shared))
    session.read.parquet(table).createOrReplaceTempView("rows")
    source = ["--input", table] if route_name == "direct" else ["--table", "rows"]
    assert_same(*run_both(cluster, name, [flag.format(model=model) for flag in FLAGS[name]], source))


@pytest.mark.parametrize("name", WITHOUT_INPUT)
def test_a_command_without_input_gives_its_local_result(cluster, session, model, name):
    assert_same(*run_both(cluster, name, [flag.format(model=model) for flag in WITHOUT_INPUT[name]], []))


def test_the_other_commands_run(cluster, session, model):
    assert set(COMMANDS) - set(FLAGS) - set(WITHOUT_INPUT) == {"compare", "demo"}
    assert main(["compare", "--models", model, "--output", str(cluster.shared / "compared.html")], engine="spark") == 0
    assert main(["demo", "--output", str(cluster.shared / "demo")], engine="spark") == 0
