"""Tasks that die, and inputs that change under a fit."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest

import spark_subdata as sd
from spark_subdata.sources.memory import MemorySource
from spark_subdata.sources.parquet.reach import place
from spark_subdata.sources.parquet.source import ParquetSource
from tests.sessions import on_cluster
from tests.tables import on_threads, sparse_frame, write_parts

CHANGED = "The input changed between two passes"
CALLS = {
    "select": lambda data: sd.select(data, ["x1", "x2"], k=50, method="leverage").toPandas(),
    "iboss": lambda data: sd.iboss(data, "y ~ .", k=200).table,
    "glm": lambda data: sd.glm(data, "I(y > 0) ~ x1 + x3", family="binomial").table,
    "penalized": lambda data: sd.penalized(data, "y ~ .", penalty="scad", blocks=4).table,
    "debiased": lambda data: sd.debiased(data, "y ~ .", blocks=4, adjust="bootstrap").table,
    "score_test": lambda data: pd.DataFrame([sd.score_test(data, "y ~ .", term="x2", blocks=4).statistic]),
    "jackknife": lambda data: sd.jackknife(data, sd.stats.std("y"), device="cpu").table,
    "subsample": lambda data: sd.subsample(data, "y ~ x1 + C(day)", k=400).subdata.toPandas(),
    "clustered": lambda data: sd.glm(data, "y ~ x1", cluster=["user", "day"]).table,
    "absorbed": lambda data: sd.glm(data, "y ~ x1 | user + day", cluster="user").table,
    "ratio": lambda data: sd.jackknife(data, sd.stats.ratio("y", "x1 + 9"), cluster="user").table,
    "glm_by": lambda data: sd.glm_by(data, "y ~ x1", by="day").orderBy("day", "term").toPandas(),
}
# One method for each of the engine's offers. make test-cluster runs them all.
IN_CI = [("kill_worker", "parquet", name) for name in ("glm", "debiased", "jackknife")]
IN_CI.append(("kill_executor", "dataframe", "iboss"))
IN_CI.append(("fail_task", "dataframe", "absorbed"))
CASES = [
    pytest.param(fault, route, name, marks=[pytest.mark.smoke] * ((fault, route, name) in IN_CI))
    for fault, route in [("fail_task", "dataframe"), ("kill_worker", "parquet"), ("kill_executor", "dataframe")]
    for name in CALLS
]


@on_cluster
@pytest.mark.parametrize(("fault", "route", "name"), CASES)
def test_a_fault_in_every_stage_changes_no_result(spark, tmp_path, monkeypatch, thresholds, fault, route, name):
    from tests import faults

    thresholds(min_task_values=1, few_levels=0, bucket_bytes=30_000, kept_effects=0)
    rows = sparse_frame(1200, 6).assign(user=np.arange(1200) // 6, day=np.arange(1200) % 37)
    path = str(write_parts(rows, tmp_path / "t", 2))
    data = sd.parquet(path) if route == "parquet" else spark.read.parquet(path)
    undisturbed = CALLS[name](data)
    strikes = faults.sabotage(monkeypatch, tmp_path, getattr(faults, fault), least_key=int(name != "jackknife"))
    pd.testing.assert_frame_equal(CALLS[name](data), undisturbed, check_exact=True)
    assert strikes() >= (1 if name == "iboss" else 2)


@on_cluster
@pytest.mark.parametrize("name", ["penalized", "debiased"])
def test_an_executor_lost_after_some_blocks_are_done_changes_no_result(spark, tmp_path, monkeypatch, name):
    from tests import faults

    rows = spark.read.parquet(str(write_parts(sparse_frame(1200, 6), tmp_path / "t", 2)))
    undisturbed = CALLS[name](rows)
    strikes = faults.sabotage(monkeypatch, tmp_path, faults.kill_executor, ["regroup"], least_key=3)
    pd.testing.assert_frame_equal(CALLS[name](rows), undisturbed, check_exact=True)
    assert strikes() == 1


@on_cluster
@pytest.mark.parametrize("spark_checks_too", ["true", "false"])
def test_a_lost_partition_that_comes_back_in_another_order_is_caught(spark, tmp_path, monkeypatch, spark_checks_too):
    from tests import faults

    def reversed_after_the_strike(frames):
        for frame in frames:
            yield frame[::-1] if list(tmp_path.glob("struck-*")) else frame

    session = spark.newSession()
    session.conf.set("spark.sql.shuffle.orderIndependentChecksum.enableFullRetryOnMismatch", spark_checks_too)
    rows = session.read.parquet(str(write_parts(sparse_frame(1200, 6), tmp_path / "t", 2)))
    faults.sabotage(monkeypatch, tmp_path, faults.kill_executor, ["regroup"], least_key=3)
    with pytest.raises(sd.SubdataError, match=CHANGED):
        CALLS["debiased"](rows.mapInPandas(reversed_after_the_strike, rows.schema))


class ChangingParquet(ParquetSource):
    """Its files suffer ``change`` just before the second pass."""

    def __init__(self, path, change):
        super().__init__(on_threads(path).snapshot, place(None, None))
        self.change = change
        self.passes = 0

    def read(self, read, task):
        self.passes += 1
        if self.passes == 2:
            self.change()
        return super().read(read, task)


class Repartitioning(MemorySource):
    """The same rows in every pass, in the partitions that the next of ``layouts`` gives each batch's number."""

    def __init__(self, frame, layouts):
        super().__init__(frame)
        self.layouts = iter(layouts)

    def stored_blocks(self):
        return 1_000_000  # Like a DataFrame's unknown number, too many for the blocks to send their moments.

    def read(self, read, task):
        layout = next(self.layouts)

        def relabelled(partition, batches):
            return task(partition, (replace(batch, stored=stored) for batch, stored in zip(batches, layout)))

        return super().read(replace(read, batch_rows=100), relabelled)


@pytest.mark.parametrize("refit", [True, False])
@pytest.mark.parametrize(
    "second", [[0, 1, 2, 3], [0, 0, 0, 1], [0, 0, 0, 0]], ids=["a new block", "other sizes", "a block less"]
)
def test_rows_dealt_into_other_partitions_between_passes_are_caught(second, refit):
    first, options = [0, 0, 1, 1], {"blocks": "stored", "lam": 0.05, "refit": refit}
    steady = sd.penalized(Repartitioning(sparse_frame(400, 6), [first, first]), "y ~ .", **options)
    assert (steady.passes, steady.blocks) == (2, "2, as stored")
    with pytest.raises(sd.SubdataError, match=CHANGED):
        sd.penalized(Repartitioning(sparse_frame(400, 6), [first, second]), "y ~ .", **options)


@pytest.mark.parametrize(
    "change",
    [
        lambda f: f.assign(x1=f["x1"].where(f.index != 7, 0.25)),
        lambda f: f.assign(x1=f["x1"].where(f.index != 7)),
        lambda f: f.assign(g=f["g"].where(f.index != 7, "a")),
        lambda f: f.assign(g=f["g"].where(f.index != 7, "new")),
        lambda f: f[1:],
    ],
    ids=["a value", "a null", "a level", "a new level", "a row less"],
)
@pytest.mark.parametrize(
    "method", [partial(sd.glm, cov="hc1"), sd.iboss, partial(sd.penalized, cov="hc1"), sd.debiased]
)
def test_a_file_rewritten_between_passes_is_caught(tmp_path, method, change):
    frame = sparse_frame(300, 6).assign(g=np.tile(["a", "b"], 150))
    frame.to_parquet(file := tmp_path / "t.parquet", index=False)
    data = ChangingParquet(file, lambda: change(frame).to_parquet(file, index=False))
    with pytest.raises(sd.SubdataError, match=CHANGED):
        method(data, "y ~ .")


def test_the_jackknife_catches_a_file_rewritten_between_passes(tmp_path):
    frame = sparse_frame(300, 6).assign(g=np.tile(["a", "b"], 150))
    frame.to_parquet(file := tmp_path / "t.parquet", index=False)
    for options in ({"by": "g"}, {"precision": 1.0}):
        data = ChangingParquet(file, lambda: (pd.read_parquet(file).eval("y = y + 1")).to_parquet(file, index=False))
        with pytest.raises(sd.SubdataError, match=CHANGED):
            sd.jackknife(data, sd.stats.mean("y"), **options)


def test_a_file_added_between_passes_is_left_out_of_all(tmp_path):
    frame = sparse_frame(300, 6).assign(g=np.tile(["a", "b"], 150))
    expected, folder = sd.glm(frame, "y ~ .", cov="hc1").table, write_parts(frame, tmp_path / "t")
    data = ChangingParquet(folder, lambda: frame[:50].to_parquet(folder / "late.parquet"))
    np.testing.assert_allclose(sd.glm(data, "y ~ .", cov="hc1").table, expected, atol=1e-12)
    assert (folder / "late.parquet").exists()


def test_a_dataframe_that_differs_each_time_is_caught(spark):
    rows = spark.range(0, 500, 1, 2).selectExpr("id % 2 AS y", "id + pmod(unix_micros(now()), 1000000) / 1e6 AS x")
    with pytest.raises(sd.SubdataError, match=CHANGED):
        sd.glm(rows, "y ~ x", family="binomial")
