"""Any change to a table during a call is an error, whichever passes it falls between."""

import itertools
import os

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import spark_subdata as sd
from spark_subdata.sources.memory import MemorySource
from tests.tables import on_threads, sparse_frame

CHANGED = "The input changed"
ROWS = sparse_frame(1200, 6).assign(user=np.arange(1200) // 6, g=np.tile(list("abc"), 400))
ROWS = ROWS.assign(r=ROWS["x1"].round(), label=np.where(ROWS["y"] > 0, "yes", "no"))
# Each with the column that its first pass reads.
CALLS = {
    "sandwich": ("y", lambda data: sd.glm(data, "y ~ x1 + g", cov="hc1")),
    "logistic": ("x1", lambda data: sd.glm(data, "I(y > 0) ~ x1", family="binomial")),
    "curve": ("x1", lambda data: sd.glm(data, "y ~ ns(x1, 3)", cov="hc1")),
    "label": ("label", lambda data: sd.glm(data, "label ~ x1", family="binomial")),
    "cells": ("r", lambda data: sd.glm(data, "label ~ poly(r, 2)", family="binomial")),
    "clustered": ("user", lambda data: sd.glm(data, "y ~ x1", cluster="user")),
    "absorbed": ("y", lambda data: sd.glm(data, "y ~ x1 | user + g", cluster="user")),
    "by group": ("y", lambda data: sd.glm_by(data, "y ~ x1", by="user")),
    "blocks": ("y", lambda data: sd.glm(data, "y ~ x1 + g", combine="average", blocks=3)),
    "margins": ("x1", lambda data: sd.glm(data, "y ~ x1 * x2").margins()),
    "iboss": ("y", lambda data: sd.iboss(data, "y ~ x1 + g", k=100)),
    "leverage": ("x1", lambda data: sd.select(data, ["x1", "x2"], k=50, method="leverage")),
    "subsample": ("y", lambda data: sd.subsample(data, "y ~ x1", k=200)),
    "penalized": ("y", lambda data: sd.penalized(data, "y ~ x1 + x2 + x3 + g", blocks=2)),
    "debiased": ("y", lambda data: sd.debiased(data, "y ~ x1 + x2 + x3 + g", blocks=2)),
    "score test": ("y", lambda data: sd.score_test(data, "y ~ x1 + x2 + g", term="x2", blocks=2)),
    "jackknife": ("y", lambda data: sd.jackknife(data, sd.stats.std("y"), by="g", size=50, subsamples=20)),
    "clustered ratio": ("y", lambda data: sd.jackknife(data, sd.stats.ratio("y", "x1 + 9"), cluster="user")),
}


class Changing(MemorySource):
    """It has other rows from the read of this number on."""

    def __init__(self, changed, from_read):
        super().__init__(ROWS)
        self._changed = MemorySource(changed)
        self._from_read = from_read
        self.reads = 0

    def read(self, read, task):
        self.reads += 1
        return super().read(read, task) if self.reads < self._from_read else self._changed.read(read, task)


def with_one_other_value(name):
    values = ROWS[name].to_numpy().copy()
    values[5] = next(each for each in values if each != values[5])
    return ROWS.assign(**{name: values})


@pytest.mark.parametrize("name", CALLS)
def test_between_any_two_passes_of_any_method(name, thresholds):
    thresholds(min_grouped_rows=0, probed_rows=500)
    column, call = CALLS[name]
    call(steady := Changing(ROWS[::-1], from_read=2))  # Another order of whole rows is no change.
    assert steady.reads > 1
    moved = ROWS.assign(**{column: np.roll(ROWS[column], 1)})
    # A curve's constants, and a label's two values, do not depend on which row has which value.
    first_joint_read = 3 if name in ("curve", "label", "cells") else 2
    changes = [
        *itertools.product([with_one_other_value(column), ROWS[1:]], range(2, steady.reads + 1)),
        *itertools.product([moved], range(first_joint_read, steady.reads + 1)),
    ]
    for changed, from_read in changes:
        with pytest.raises(sd.SubdataError, match=CHANGED):
            call(Changing(changed, from_read))


def test_a_vectors_entries_that_move_to_other_rows():
    def table(shift):
        return pa.table({"y": ROWS["y"], "v": list(np.column_stack([ROWS["x1"], np.roll(ROWS["x2"], shift)]))})

    source, later = MemorySource(table(0)), MemorySource(table(1))
    fit = sd.glm(source, "y ~ v")
    source.read = later.read
    with pytest.raises(sd.SubdataError, match=CHANGED):
        fit.margins()


@pytest.mark.parametrize("where", [None, "r > -9", "user > 9999 or user < 100"])
@pytest.mark.parametrize("keeps_its_time", [False, True])
def test_a_file_that_was_rewritten_since_it_was_opened(tmp_path, where, keeps_its_time):
    """The last filter rules that file out, so that no task reads it."""
    plain = {"compression": "none", "use_dictionary": False}
    ROWS[:600].to_parquet(tmp_path / "a.parquet", **plain)
    ROWS[600:].to_parquet(file := tmp_path / "b.parquet", **plain)
    os.utime(file, (0, 0))
    data = sd.parquet(tmp_path, where=where)
    ROWS[600:].assign(y=np.roll(ROWS["y"][600:], 1)).to_parquet(file, **plain)
    if keeps_its_time:
        os.utime(file, (0, 0))
    fit = sd.glm(ROWS, "y ~ x1")
    for call in (lambda: sd.glm(data, "y ~ x1"), lambda: fit.predict(data), lambda: sd.select(data, "x1")):
        with pytest.raises(sd.SubdataError, match="b.parquet' was rewritten"):
            call()


def test_a_file_that_is_rewritten_while_it_is_read(tmp_path):
    ROWS.to_parquet(file := tmp_path / "a.parquet", row_group_size=100)
    source = on_threads(file)
    batches = source._read_here(["y"], 100)
    next(batches)
    pq.write_table(pa.table(ROWS[::-1]), file)
    with pytest.raises(sd.SubdataError, match="was rewritten"):
        list(batches)


def test_a_dataframe_whose_values_move_to_other_rows(spark, settings, tmp_path):
    settings("spark.subdata.keep", "false")
    plain = {"compression": "none", "use_dictionary": False, "index": False}
    ROWS.to_parquet(file := tmp_path / "a.parquet", **plain)
    fit = sd.glm(frame := spark.read.parquet(str(file)), "y ~ x1 * x2")
    by_group = sd.glm_by(frame, "y ~ x1", by="g")
    ROWS.assign(y=np.roll(ROWS["y"], 1)).to_parquet(file, **plain)
    with pytest.raises(sd.SubdataError, match=CHANGED):
        fit.margins()
    with pytest.raises(Exception, match=CHANGED):
        by_group.collect()


def test_a_large_csv_file_that_was_rewritten(spark, thresholds, tmp_path):
    thresholds(large_csv_bytes=0)
    pd.DataFrame({"y": [1, 2, 3]}).to_csv(file := tmp_path / "a.csv", index=False)
    data = sd.csv(file)
    pd.DataFrame({"y": [1, 2, 4]}).to_csv(file, index=False)
    with pytest.raises(sd.SubdataError, match="a.csv' was rewritten"):
        sd.glm(data, "y ~ 1")


@pytest.mark.parametrize("method", [sd.iboss, sd.subsample])
def test_the_subdata_is_that_of_the_table_as_it_was_fitted(method):
    frame = sparse_frame(500, 6)
    expected, fit = method(frame.copy(), "y ~ x1", k=50).subdata, method(frame, "y ~ x1", k=50)
    frame.loc[:, "x1"] *= 2
    frame.sort_values("x2", inplace=True)
    pd.testing.assert_frame_equal(fit.subdata, expected)
