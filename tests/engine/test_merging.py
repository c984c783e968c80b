"""What only large tables reach, brought on at small sizes. Time and memory are in benchmarks/speed/scale.py."""

import numpy as np
import pytest

import spark_subdata as sd
from spark_subdata.engine import merging
from spark_subdata.engine.merging import MERGE_BYTES
from spark_subdata.engine.runners.local import LocalRunner
from spark_subdata.sources.dataframe import DataFrameSource
from tests.tables import sparse_frame


class Trail(list):
    def merge(self, other):
        self.extend(other)


def test_a_merge_tree_keeps_order_and_bounds_what_a_receiver_gets():
    rng = np.random.default_rng(0)
    for _ in range(40):
        senders, fan_in, targets = (int(each) for each in rng.integers([1, 2, 1], [60, 6, 4]))
        tree = merging.MergeTree.of(senders, MERGE_BYTES // fan_in, targets)
        stage = LocalRunner().dispatch(
            range(senders), lambda i, _, tree=tree: [(tree.key(i, t), Trail([(t, i)])) for t in range(tree.targets)]
        )
        records = tree.climb(stage).collect()
        assert len(records) <= fan_in * targets
        for target in range(targets):
            arrived = merging.merged(trail for key, trail in records if key == target)
            assert arrived == [(target, i) for i in range(senders)]


@pytest.mark.parametrize(
    "route", ["parquet-threads", pytest.param("dataframe", marks=pytest.mark.spark)], indirect=True
)
def test_merging_on_the_executors_changes_no_result(route, monkeypatch, thresholds):
    data = route(sparse_frame(1500, 30), 5)
    if route.name == "parquet-threads":
        data.runner.cores = 5
        thresholds(min_task_values=1)

    def results():
        lasso, tests = sd.penalized(data, "y ~ .", blocks=3), sd.debiased(data, "y ~ .", blocks=3)
        return lasso.table, lasso.path, tests.table, tests.max_statistics

    plain = results()
    thresholds(merge_bytes=1)
    monkeypatch.setattr(DataFrameSource, "stored_blocks", lambda self: 3)
    for found, expected in zip(results(), plain):
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-9)


def test_the_size_of_the_buffer_changes_no_result(thresholds):
    frame = sparse_frame(40_000, 6).assign(day=lambda f: np.minimum(f.index % 100, 30))  # One day has most rows.

    def results():
        local = sd.glm(frame, "y ~ .", by="day", combine="average")
        return local.table, sd.penalized(frame, "y ~ .", by="day", refit=False).coef

    plain = results()
    thresholds(scatter_buffer_bytes=1)
    for found, expected in zip(results(), plain):
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-12)
