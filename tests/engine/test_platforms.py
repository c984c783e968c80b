"""Every method once on both Spark routes. CI runs this file on each kind of Spark."""

import sys

import numpy as np
import pytest

import spark_subdata as sd
from spark_subdata.engine.runners.spark import SparkRunner, partition_slots
from tests.sessions import KIND, has_gpu, on_cluster
from tests.tables import sparse_frame, write_parts

pytestmark = pytest.mark.smoke

CALLS = {
    "iboss": lambda data: sd.iboss(data, "y ~ .", k=200, key="day_and_row"),
    "glm": lambda data: sd.glm(data, "I(y > 0) ~ x1 + x3", family="binomial"),
    "penalized": lambda data: sd.penalized(data, "y ~ . - day_and_row", penalty="scad", lam="bic", by="day"),
    "debiased": lambda data: sd.debiased(data, "y ~ . - day_and_row", by="day"),
    "score_test": lambda data: sd.score_test(data, "y ~ . - day_and_row", term="x2", by="day"),
}


@pytest.fixture(scope="module")
def frame():
    return sparse_frame(1200, 6).assign(day=np.tile(["mon", "tue"], 600), day_and_row=np.arange(1200))


@pytest.fixture(scope="module", params=["parquet", "dataframe"])
def data(request, spark, frame, tmp_path_factory):
    path = str(write_parts(frame, tmp_path_factory.mktemp("platform") / "t", 2))
    return sd.parquet(path) if request.param == "parquet" else spark.read.parquet(path)


@pytest.mark.parametrize("name", CALLS)
def test_fits_equal_those_in_memory(spark, data, frame, name):
    np.testing.assert_allclose(CALLS[name](data).table, CALLS[name](frame).table, rtol=1e-4, atol=1e-7)


def test_an_experiment(spark, data, frame):
    found, expected = (
        sd.experiment(rows, arm="day", control="mon", unit="day_and_row", metrics="y") for rows in (data, frame)
    )
    np.testing.assert_allclose(found.table[["estimate", "std_error"]], expected.table[["estimate", "std_error"]])


def test_select_and_predict(spark, data, frame):
    fit = sd.glm(frame, "y ~ x1 * day")
    found = fit.predict(sd.select(data, ["x1", "x2"], k=20), interval="confidence").toPandas()
    expected = fit.predict(sd.select(frame, ["x1", "x2"], k=20), interval="confidence")
    numbers = ["day_and_row", "prediction", "prediction_high"]
    np.testing.assert_allclose(found.sort_values("day_and_row")[numbers], expected[numbers])


def test_jackknife(spark, data, frame):
    result = sd.jackknife(data, sd.stats.custom("y", lambda mean: 2 * mean))
    assert result.coef.iloc[0] == pytest.approx(2 * frame["y"].mean(), abs=0.1)
    assert result.device == ("gpu" if has_gpu() else "cpu")
    assert result.gpu_addresses == (["0"] if KIND == "cluster" else [])


def test_bad_input_arrives_without_a_trace(spark, data):
    with pytest.raises(sd.SubdataError, match=r"^'log\(x1\)' is infinite[^\n]*$"):
        sd.penalized(data, "y ~ log(x1)", blocks=2)


def test_each_block_gets_a_task_of_its_own(spark):
    rows = spark.createDataFrame([(slot,) for slot in partition_slots(37)], "slot int")
    assert [row[0] for row in rows.selectExpr("pmod(hash(slot), 37)").collect()] == list(range(37))


@on_cluster
def test_the_workers_run_the_zip(spark):
    def where(index, job):
        yield index, sys.modules["spark_subdata"].__file__

    where.__module__ = "__main__"  # So that it travels by value.
    [(_, path)] = SparkRunner(spark).dispatch([None], where).collect()
    assert "package.zip" in path


@on_cluster
@pytest.mark.skipif(has_gpu(), reason="reads the address from the error")
def test_gpu_tasks_get_their_address_only_when_asked(spark, data):
    assert sd.jackknife(data, sd.stats.mean("y"), device="cpu").gpu_addresses == []
    with pytest.raises(sd.SubdataError, match="the assigned GPU 0 cannot be used"):
        sd.jackknife(data, sd.stats.mean("y"), device="gpu")
