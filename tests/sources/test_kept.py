"""A costly or unstable DataFrame's query runs once, and its rows are let go afterwards."""

import pandas as pd
import pytest

import spark_subdata as sd
from tests.sessions import KIND, on_cluster
from tests.tables import sparse_frame, write_parts

CALLS = {
    "glm": lambda data: sd.glm(data, "I(y > 0) ~ x1 + g", family="binomial"),
    "iboss": lambda data: sd.iboss(data, "y ~ x1 + g", k=100),
    "debiased": lambda data: sd.debiased(data, "y ~ x1 + x2 + x3", blocks=2),
    "jackknife": lambda data: sd.jackknife(data, sd.stats.mean("y"), by="g", device="cpu"),
}


@pytest.fixture
def rows(spark, tmp_path):
    frame = sparse_frame(1200, 6).assign(g=lambda f: pd.Series(["a", "b", None, "c"] * 300))
    return spark.read.parquet(str(write_parts(frame, tmp_path / "t", 2)))


def counting_runs(rows, log):
    def note(batches):
        with log.open("a") as file:
            file.write(".")
        yield from batches

    return rows.mapInArrow(note, rows.schema)


def stored_rdds(spark):
    return 0 if KIND == "connect" else spark.sparkContext._jsc.getPersistentRDDs().size()


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.smoke] * (name == "glm")) for name in CALLS])
def test_a_costly_query_runs_once(spark, rows, tmp_path, name):
    before = stored_rdds(spark)
    fit = CALLS[name](counting_runs(rows, tmp_path / "log"))
    pd.testing.assert_frame_equal(fit.table, CALLS[name](rows).table, rtol=1e-9)
    if KIND != "connect" or spark.version >= "4":
        assert (tmp_path / "log").read_text() == ".."  # Once for each partition.
    assert stored_rdds(spark) == before


def test_keeping_can_be_turned_off_and_a_failed_fit_keeps_nothing(spark, rows, tmp_path, settings):
    before = stored_rdds(spark)
    with pytest.raises(sd.SubdataError, match="binomial family needs"):
        sd.glm(rows.repartition(2), "y ~ x1", family="binomial")
    assert stored_rdds(spark) == before
    settings("spark.subdata.keep", "false")
    fit = sd.glm(counting_runs(rows, tmp_path / "log"), "y ~ x1", cov="hc1")
    assert len((tmp_path / "log").read_text()) == 2 * fit.passes == 4
    settings("spark.subdata.keep", "yes")
    with pytest.raises(sd.SubdataError, match="spark.subdata.keep must be one of"):
        sd.glm(rows, "y ~ x1")


def test_kept_rows_are_grouped_by_our_kernel(rows, tmp_path, thresholds):
    coarse = rows.selectExpr("y > 0 AS y", "g")
    expected = sd.glm(coarse, "y ~ g", family="binomial")
    thresholds(probed_rows=500)
    fit = sd.glm(counting_runs(coarse, tmp_path / "log"), "y ~ g", family="binomial")
    assert (fit.passes, expected.passes > 1, (tmp_path / "log").read_text()) == (1, True, "..")
    pd.testing.assert_frame_equal(fit.table, expected.table, rtol=1e-5)


def test_a_query_that_gives_other_rows_each_time_can_be_fitted(spark):
    def noise(batches):
        import numpy as np

        for batch in batches:
            yield batch.assign(y=np.random.default_rng().integers(0, 2, len(batch)))

    rows = spark.range(0, 500, 1, 2).mapInPandas(noise, "id long, y long")
    assert sd.glm(rows, "y ~ id", family="binomial").converged


@on_cluster
@pytest.mark.smoke
def test_rows_lost_with_an_executor_are_read_again(rows, tmp_path, monkeypatch, settings):
    from tests import faults

    undisturbed = CALLS["debiased"](rows)
    settings("spark.subdata.keep", "true")
    strikes = faults.sabotage(monkeypatch, tmp_path, faults.kill_executor, ["read"])
    pd.testing.assert_frame_equal(CALLS["debiased"](rows).table, undisturbed.table, check_exact=True)
    assert strikes() == 1
