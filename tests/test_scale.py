"""What only large tables reach, brought on at small sizes. Time and memory are in benchmarks/speed/scale.py."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import spark_subdata as sd
from spark_subdata.engine import merging
from spark_subdata.engine.runners.local import LocalRunner
from spark_subdata.sources.dataframe import DataFrameSource
from spark_subdata.sources.parquet.source import ParquetSource
from tests.conftest import linear_frame, write_parts
from tests.test_penalized import sparse_frame


class Trail(list):
    def merge(self, other):
        self.extend(other)


def test_a_merge_tree_keeps_order_and_bounds_what_a_receiver_gets():
    rng = np.random.default_rng(0)
    for _ in range(40):
        senders, fan_in, targets = (int(each) for each in rng.integers([1, 2, 1], [60, 6, 4]))
        tree = merging.MergeTree.of(senders, merging.MERGE_BYTES // fan_in, targets)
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
def test_merging_on_the_executors_changes_no_result(route, monkeypatch):
    data = route(sparse_frame(1500, 30), 5)
    if route.name == "parquet-threads":
        data.runner.cores = 5
        monkeypatch.setattr("spark_subdata.sources.parquet.source._MIN_TASK_VALUES", 1)

    def results():
        lasso, tests = sd.penalized(data, "y ~ .", blocks=3), sd.debiased(data, "y ~ .", blocks=3)
        return lasso.table, lasso.path, tests.table, tests.max_statistics

    plain = results()
    monkeypatch.setattr(merging, "MERGE_BYTES", 1)
    monkeypatch.setattr(DataFrameSource, "stored_blocks", lambda self: 3)
    for found, expected in zip(results(), plain):
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-9)


def test_the_size_of_the_buffer_changes_no_result(monkeypatch):
    frame = sparse_frame(40_000, 6).assign(day=lambda f: np.minimum(f.index % 100, 30))  # One day has most rows.

    def results():
        local = sd.glm(frame, "y ~ .", by="day", combine="average")
        return local.table, sd.penalized(frame, "y ~ .", by="day", refit=False).coef

    plain = results()
    monkeypatch.setattr("spark_subdata.engine.blocks.tasks._BUFFER_BYTES", 1)
    for found, expected in zip(results(), plain):
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-12)


def test_testing_only_some_blocks_for_disagreement_changes_no_estimate(monkeypatch):
    frame = sparse_frame(6000, 6).assign(day=lambda f: f.index // 500, y=lambda f: f["y"] + f["x1"] * (f["day"] > 5))
    expected = sd.penalized(frame, "y ~ .", by="day")
    monkeypatch.setattr("spark_subdata.methods.penalized.fit._GRAM_BYTES", 0)
    monkeypatch.setattr("spark_subdata.methods.penalized.estimation._COMPARED_BYTES", 2_000)
    fit = sd.penalized(frame, "y ~ .", by="day")
    np.testing.assert_allclose(fit.table, expected.table, rtol=1e-6)
    assert "disagree on 'x1'" in fit.warnings[0] and fit.passes == expected.passes + 2


@pytest.mark.parametrize("formula", ["y ~ x1 + g", "y ~ 0 + g + x1", "y ~ g * h", "y ~ g:h + x1:g", "y ~ g"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_wide_categoricals_equal_statsmodels(formula, family):
    rng = np.random.default_rng(0)
    frame = linear_frame(6000, 1).assign(g=rng.choice(list("abcdefghijklmno"), 6000), h=rng.choice(list("uvw"), 6000))
    frame["y"] = rng.poisson(np.exp(0.3 * frame["x1"] + (frame["g"] > "h")))
    kind = {"gaussian": sm.families.Gaussian, "poisson": sm.families.Poisson}[family]
    expected = smf.glm(formula, frame, family=kind()).fit(tol=1e-12, cov_type="HC0")
    fit = sd.glm(frame, formula, family=family, cov="hc0")
    np.testing.assert_allclose(fit.predict(frame)["prediction"], expected.fittedvalues, rtol=1e-6)
    np.testing.assert_allclose(np.sort(fit.table["std_error"]), np.sort(expected.bse), rtol=1e-5)


def test_levels_that_repeat_the_intercept_or_each_other_are_dropped():
    frame = linear_frame(3000, 1).assign(g=lambda f: (f.index % 20).astype(str), w=lambda f: 0.1 * (f.index % 20 > 0))
    fit = sd.glm(frame.assign(same=frame["g"]), "y ~ x1 + g + same", weights="w")  # The reference level has no weight.
    assert fit.coef.notna().sum() == 20 and fit.coef.filter(like="same").isna().all()
    assert fit.deviance == pytest.approx(smf.wls("y ~ x1 + g", frame[frame["w"] > 0], weights=0.1).fit().ssr)


@pytest.fixture
def huge(tmp_path):
    """A table whose footers claim 100 million rows of 300 columns. Reading a row of it would fail."""
    data = ParquetSource(write_parts(linear_frame(10, 300), tmp_path / "t", 1), None)
    data._rows = 100_000_000
    (tmp_path / "t" / "part-0000.parquet").unlink()
    return data


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: sd.iboss(data, "y ~ .", k=10**6), "limit of 20,000,000 values"),
        (lambda data: sd.debiased(data, "y ~ .", blocks=10), r"limit of 512 MB for a block. Pass blocks=473"),
        (lambda data: sd.debiased(data, "y ~ .", blocks=10**6), "limit of 100,000"),
        (lambda data: sd.debiased(data, "y ~ .", bootstrap=10**6), "draws would exceed 256 MB"),
        (lambda data: sd.glm(data, "y ~ .", combine="weighted", blocks=2000), "1,391 MB to the driver"),
        (lambda data: sd.jackknife(data, sd.stats.mean("y"), size=10**8), "size is above the limit"),
    ],
)
def test_work_past_a_limit_is_refused_before_a_row_is_read(huge, call, message):
    with pytest.raises(sd.SubdataError, match=message):
        call(huge)


def test_too_many_terms_or_levels_are_refused():
    frame = pd.DataFrame({"y": np.arange(9000.0), "a": np.arange(9000) % 149, "b": np.arange(9000) % 151})
    with pytest.raises(sd.SubdataError, match="22,498 terms, above the limit of 20,000"):
        sd.penalized(frame, "y ~ C(a) * C(b)")
    with pytest.raises(sd.SubdataError, match="limit of 4,000"):
        sd.glm(frame.assign(a=frame["a"] % 30), "y ~ C(a) * C(b)")
    with pytest.raises(sd.SubdataError, match="more than 2,000 distinct values"):
        sd.glm(frame.assign(a=frame.index % 2001), "y ~ C(a)")
