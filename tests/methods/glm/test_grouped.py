"""A fit on grouped rows is the fit on the rows themselves."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import spark_subdata as sd
from spark_subdata.engine.cells import CellTally

N = 20_000


@pytest.fixture
def grouping(thresholds):
    """A function that turns the grouping of small tables on or off."""
    return lambda is_on: thresholds(min_grouped_rows=0, probed_rows=2_000 if is_on else 10**9)


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({
        "x": rng.choice([0.5, 1.0, 3.0, np.nan], N, p=[0.4, 0.3, 0.29, 0.01]),
        "g": rng.choice(["a", "b", "c", None], N, p=[0.4, 0.3, 0.29, 0.01]),
        "day": rng.choice([datetime.date(2024, 1, 1), datetime.date(2024, 1, 2)], N),
        "w": rng.integers(0, 3, N),
    })  # fmt: skip
    mean = np.exp(-1 + 0.2 * frame["x"].fillna(0) + 0.3 * (frame["g"] == "b"))
    frame = frame.assign(count=np.minimum(rng.poisson(mean), 4), event=rng.random(N) < mean / 2)
    frame.loc[:2, ["x", "g", "w", "count"]] = [[1.0, "rare", 1, 1], [1.0, "rare", 1, 1], [1.0, "rare", 1, 2]]
    frame.loc[:2, "event"] = [True, True, False]
    frame.loc[:2, "day"] = datetime.date(2024, 1, 1)
    return frame


CALLS = {
    "logistic": lambda data: sd.glm(data, "event ~ log(x) + g + C(day)", family="binomial"),
    "hc3": lambda data: sd.glm(data, "event ~ x + g", family="binomial", link="probit", cov="hc3"),
    "poisson": lambda data: sd.glm(data, "count ~ g", family="poisson", weights="w", offset="log(x)", cov="hc1"),
    "gamma": lambda data: sd.glm(data, "I(count + 1) ~ x + g", family="gamma", weights="w", cov="hc2"),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_fit_equals_the_ungrouped_one_in_one_pass(route, grouping, frame, name):
    grouping(False)
    expected = CALLS[name](frame)
    grouping(True)
    fit = CALLS[name](route(frame))
    assert (fit.passes, expected.passes > 1) == (1, True)
    assert fit.route == {"memory": "memory", "dataframe": "dataframe"}.get(route.name, "direct")
    assert list(fit.table.index) == list(expected.table.index)
    np.testing.assert_allclose(fit.table.iloc[:, :2], expected.table.iloc[:, :2], rtol=2e-6, atol=1e-9)
    for fact in ("deviance", "null_deviance", "log_likelihood", "scale"):
        assert getattr(fit, fact) == pytest.approx(getattr(expected, fact), rel=1e-8)
    for fact in ("n_rows", "n_dropped", "warnings", "notes"):
        assert getattr(fit, fact) == getattr(expected, fact)


def test_the_fit_equals_statsmodels(grouping, frame):
    grouping(True)
    rows = frame.dropna().query("g != 'rare'")
    fit = sd.glm(rows, "count ~ g + x", family="poisson", cov="hc0")
    peer = smf.glm("count ~ g + x", rows, family=sm.families.Poisson()).fit(cov_type="HC0")
    assert fit.passes == 1
    np.testing.assert_allclose(fit.table[["estimate", "std_error"]].T, [peer.params, peer.bse], rtol=1e-6)


@pytest.mark.oldest
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_columns_of_every_type_are_grouped_and_sampled(grouping, family):
    grouping(True)
    rng = np.random.default_rng(0)
    whole, y = pa.array(rng.integers(0, 3, N), pa.int32()), rng.random(N) < 0.3
    text = whole.cast(pa.string())
    columns = [whole.cast(each) for each in (pa.uint8(), pa.float32(), pa.decimal128(12, 1), pa.date32())]
    columns += [whole.cast(pa.int64()).cast(each) for each in (pa.duration("s"), pa.timestamp("s", "UTC"))]
    columns += [text.dictionary_encode(), text.cast(pa.large_string()), text.cast(pa.binary())]
    columns += [text.cast(pa.string_view())] if hasattr(pa, "string_view") else []
    expected = sd.glm(pa.table({"g": text, "y": y}), "y ~ g", family=family)
    for column in columns:
        fit = sd.glm(pa.table({"g": column, "y": y}), "y ~ C(g)", family=family)
        assert fit.passes == 1
        np.testing.assert_allclose(fit.table, expected.table)


def test_the_audit_sees_rows_and_not_cells(grouping):
    grouping(True)

    def warns(seed, spread):
        rng = np.random.default_rng(seed)
        frame = pd.DataFrame({"x": rng.integers(0, 3, N), "y": rng.poisson(rng.gamma(1 / spread, 2 * spread, N))})
        fit = sd.glm(frame, "y ~ x", family="poisson", seed=seed)
        assert fit.passes == 1
        return bool(fit.warnings)

    assert all(warns(seed, 0.5) for seed in range(3))
    assert sum(warns(seed, 1e-9) for seed in range(20)) <= 1


@pytest.mark.parametrize("repeating_rows", [0, 3_000], ids=["from the start", "after the first rows"])
def test_rows_that_do_not_repeat_are_fitted_as_they_are(route, grouping, thresholds, repeating_rows):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.standard_normal(N) * (np.arange(N) >= repeating_rows), "y": rng.random(N) < 0.3})
    data = route(frame, 1)
    grouping(False)
    expected = sd.glm(data, "y ~ x", family="binomial")
    grouping(True)
    thresholds(max_cells=1_000)
    fit = sd.glm(data, "y ~ x", family="binomial")
    assert fit.table.equals(expected.table)
    assert fit.passes == expected.passes + bool(repeating_rows)


def test_bad_input_is_refused_as_without_grouping(grouping, frame):
    grouping(True)
    for rows, options, message in (
        (frame, {"missing": "raise"}, "'g' has missing values"),
        (frame.assign(x=frame["x"].where(frame.index != N - 1, np.inf)), {}, "'x' holds an infinity"),
        (frame.assign(x=np.nan), {}, "each lacks a value in 'x'"),
        (frame.assign(count=-frame["count"]), {}, "needs values at least 0"),
    ):
        with pytest.raises(sd.SubdataError, match=message):
            sd.glm(rows, "count ~ x + g", family="poisson", **options)


@pytest.mark.oldest
@pytest.mark.parametrize("seed", range(10))
def test_any_split_merges_to_pandas_counts(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({
        "big": rng.choice([2**60, 2**60 + 1], 500),  # One double.
        "g": rng.choice(["a", "", None], 500),
        "x": rng.choice([0.0, 1.0, 2.0, np.nan], 500),
    })  # fmt: skip
    total = CellTally(list(frame), ["big", "g"], max_cells=24)
    for rows in np.split(np.arange(500), np.sort(rng.integers(0, 500, 4))):
        part = CellTally(list(frame), ["big", "g"], max_cells=24)
        schema = pa.schema({"big": pa.int64(), "g": pa.string(), "x": pa.float64()})
        part.add(pa.RecordBatch.from_pandas(frame.iloc[rows], schema, preserve_index=False))
        total.merge(pickle.loads(pickle.dumps(part)))
    rows, counts = total.cells()
    found = dict(zip(rows.to_pandas().astype(str).itertuples(index=False, name=None), counts))
    assert found == frame.astype(str).value_counts().to_dict()
    total.add(pa.record_batch([pa.array([7]), pa.array(["a"]), pa.array([0.0])], list(frame)))
    assert total.has_overflowed
