import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special

import spark_subdata as sd
from spark_subdata.design import sql
from spark_subdata.design.syntax.expressions import FUNCTIONS
from spark_subdata.kernels.families.catalogue import FAMILIES
from tests.tables import as_pandas, linear_frame, small_frame, write_parts

OUTPUTS = ["prediction", "prediction_low", "prediction_high"]


def predictions(rows, columns=OUTPUTS):
    return as_pandas(rows).sort_values("i")[columns].to_numpy(float)


@pytest.mark.parametrize("interval", ["confidence", "prediction"])
def test_linear_predictions_equal_statsmodels(route, interval):
    frame = linear_frame(200, 2).assign(i=np.arange(200), g=np.tile(list("abcd"), 50))
    formula = "y ~ x1 * g + I(x2 ** 2)"
    peer = smf.ols(formula, frame).fit().get_prediction(frame)
    expected = np.column_stack([peer.predicted_mean, peer.conf_int(obs=interval == "prediction", alpha=0.1)])
    rows = as_pandas(sd.glm(frame, formula).predict(route(frame), interval=interval, level=0.9))
    assert list(rows.columns) == [*frame.columns, *OUTPUTS]
    np.testing.assert_allclose(predictions(rows), expected, rtol=1e-9)


def test_poisson_predictions_equal_statsmodels(route):
    frame = small_frame(300).assign(i=np.arange(300))
    peer = (
        smf.glm("poisson ~ a", frame, family=sm.families.Poisson(), exposure=frame["w"])
        .fit(tol=1e-12)
        .get_prediction(frame, exposure=frame["w"])
    )
    fit = sd.glm(frame, "poisson ~ a", family="poisson", offset="log(w)")
    found = predictions(fit.predict(route(frame), interval="confidence"))
    np.testing.assert_allclose(found, np.column_stack([peer.predicted_mean, peer.conf_int()]), rtol=1e-6)


def test_missing_values_and_unseen_levels_predict_null(route):
    frame = linear_frame(90, 1).assign(g=np.tile(["a", "b"], 45), m=np.tile([1, 2, 3], 30))
    fit = sd.glm(frame, "y ~ I(x1 > 0) + log(x1 + 9) + g + C(m)")
    new = pa.table(
        {
            "i": range(7),
            "x1": [0.5, None, np.nan, -20, 0.5, 0.5, 0.5],
            "g": ["b", "a", "a", "a", None, "z", "a"],
            "m": [3.0, 1, 1, 1, 1, 1, 7],
            "prediction": ["stale"] * 7,
        }
    )
    found = predictions(fit.predict(route(new), interval="confidence"))
    assert found[0, 0] == pytest.approx(fit.coef @ [1, 1, np.log(9.5), 1, 0, 1]) and np.isnan(found[1:]).all()


def test_an_unseen_level_warns_where_it_can_and_a_lost_column_is_named():
    frame = linear_frame(90, 1).assign(g=np.tile(["a", "b"], 45))
    fit = sd.glm(frame, "y ~ .")
    with pytest.warns(sd.SubdataWarning, match="level of 'g' that the fit never saw"):
        fit.predict(frame.assign(g="z"))
    for change, message in (({"x1": "text"}, "'x1' was numeric"), ({"g": 1}, "'g' held strings")):
        with pytest.raises(sd.SubdataError, match=message):
            fit.predict(frame.assign(**change))
    with pytest.raises(sd.SubdataError, match="no column 'g'"):
        fit.predict(frame.drop(columns="g"))


def test_intervals_survive_a_mean_of_a_billion():
    frame = (linear_frame(300, 2) * 2**20).round() / 2**20
    near, far = (
        sd.glm(f, "y ~ .").predict(f, interval="confidence") for f in (frame, frame.assign(x1=frame["x1"] + 1e9))
    )
    np.testing.assert_allclose(far[OUTPUTS], near[OUTPUTS], atol=1e-6)


def test_sparse_fits_predict_from_their_own_columns():
    frame = linear_frame(600, 2).assign(noise=np.random.default_rng(9).normal(size=600))
    expected = sd.glm(frame, "y ~ x1 + x2").predict(frame)["prediction"]
    for fit in (
        sd.penalized(frame, "y ~ .", lam=0.2),
        sd.debiased(frame, "y ~ .").threshold(),
        sd.iboss(frame, "y ~ x1 + x2"),
    ):
        np.testing.assert_allclose(fit.predict(frame[["x1", "x2"]])["prediction"], expected, atol=0.03)
    with pytest.raises(sd.SubdataError, match="no full covariance"):
        sd.penalized(frame, "y ~ .", refit=False).predict(frame, interval="confidence")


def assert_spark_agrees(spark, fit, table, folder):
    # Named afterwards, because Spark's own Parquet reader trips over ${...} in a name.
    table = pa.table(table)
    path = write_parts(table.rename_columns([f"c{i}" for i in range(table.num_columns)]), folder)
    rows = fit.predict(spark.read.parquet(str(path)).toDF(*table.column_names), interval="confidence")
    expected = predictions(fit.predict(table, interval="confidence"))
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(predictions(rows.select("i", *OUTPUTS)), expected, rtol=1e-7)


def test_sql_agrees_on_every_link(spark, tmp_path):
    frame = small_frame(200).assign(i=np.arange(200))
    for family in ("binomial", "tweedie"):
        for link in [each.name for each in FAMILIES[family].links]:
            fit = sd.glm(frame, f"{family} ~ a", family=family, link=link)
            assert_spark_agrees(spark, fit, frame, tmp_path / f"{family}-{link}")
    x = np.linspace(-30, 8, 400)
    found = spark.createDataFrame(pd.DataFrame({"x": x})).selectExpr(sql.mean("probit", "x")).toPandas()
    np.testing.assert_allclose(found.iloc[:, 0], special.ndtr(x), rtol=1e-11)


def test_sql_agrees_on_every_function_type_and_hostile_name(spark, tmp_path):
    rng, n = np.random.default_rng(0), 400
    whole = rng.integers(0, 900, (5, n))
    name, level = "a`); DROP TABLE t; -- ${spark.app.name}", 'it\'s \\ "${x}" é'
    table = pa.table(
        {
            "i": np.arange(n),
            "y": rng.normal(size=n),
            name: rng.normal(size=n),
            "g": rng.choice([level, "plain"], n),
            "day": [datetime.date(2020, 1, 1) + datetime.timedelta(int(v)) for v in whole[0]],
            "at": pa.array(whole[1] * 10**9, pa.timestamp("us", "UTC")),
            "local": pa.array(whole[2] * 10**9, pa.timestamp("us")),
            "flag": whole[3] % 2 == 0,
            "v": rng.normal(size=(n, 2)).tolist(),
            **{f"u{j}": rng.uniform(0.5, 2, n) for j in range(len(FUNCTIONS))},
        }
    )
    terms = [f"{function}(u{j} - {1 if 'sign' in function else 0})" for j, function in enumerate(FUNCTIONS)]
    terms += [
        "I(-u0 / u1 ** 2)",
        "I(u2 >= u3)",
        "day + at + local + C(flag) + v + v:g",
        "`" + name.replace("`", "``") + "`",
    ]
    assert_spark_agrees(spark, sd.glm(table, "y ~ g + " + " + ".join(terms)), table, tmp_path / "t")


def test_a_thousand_terms_and_no_python_worker(spark, tmp_path, capsys):
    frame = linear_frame(1100, 1000)
    fit = sd.glm(frame, "y ~ .")
    rows = fit.predict(spark.read.parquet(str(write_parts(frame[:20].assign(i=np.arange(20)), tmp_path / "t", 1))))
    found = predictions(rows.select("i", "prediction"), ["prediction"])
    np.testing.assert_allclose(found[:, 0], fit.predict(frame[:20])["prediction"])
    rows.explain()
    plan = capsys.readouterr().out
    assert "Project" in plan and "Python" not in plan and "MapIn" not in plan


def test_predictions_run_on_a_stream(spark, tmp_path):
    frame = linear_frame(60, 1).assign(i=np.arange(60), g=np.tile(["a", "b"], 30))
    fit, path = sd.glm(frame, "y ~ x1 + g"), str(write_parts(frame, tmp_path / "t"))
    writer = fit.predict(spark.readStream.schema(spark.read.parquet(path).schema).parquet(path)).writeStream
    writer.option("checkpointLocation", str(tmp_path / "c")).trigger(availableNow=True).start(
        str(tmp_path / "o")
    ).awaitTermination()
    found = predictions(spark.read.parquet(str(tmp_path / "o")), ["prediction"])
    np.testing.assert_allclose(found[:, 0], fit.predict(frame)["prediction"])


def wide_levels(rows=3_000):
    rng = np.random.default_rng(0)
    words = np.array([f"é{i}'" for i in range(40)])
    columns = {
        "g": rng.choice(words, rows),
        "k": rng.integers(-9, 9, rows) * 10**11,
        "h": rng.choice(list("abc"), rows),
    }
    return linear_frame(rows, 2).assign(i=np.arange(rows), **columns)


@pytest.mark.parametrize("terms", ["g * h + C(k)", "x1:g + log(x2 + 9) * C(k)", "0 + g:h + x1"])
def test_wide_factors_and_their_interactions_predict_as_statsmodels_does(route, terms):
    frame = wide_levels()
    peer = smf.ols(f"y ~ {terms.replace('log', 'np.log')}", frame).fit().get_prediction(frame[:200])
    new = pd.concat([frame[:200], frame[200:201].assign(g="unseen"), frame[201:202].assign(g=None)])
    found = predictions(sd.glm(frame, f"y ~ {terms}").predict(route(new), interval="confidence"))
    np.testing.assert_allclose(found[:200], np.column_stack([peer.predicted_mean, peer.conf_int()]), rtol=1e-8)
    assert np.isnan(found[200:]).all()


def by_partition(frame, path):
    frame.to_parquet(path, partition_cols=["h"], index=False)


def with_a_narrower_file(frame, path):
    write_parts(frame[:100], path)
    frame[100:].drop(columns="k").to_parquet(path / "z.parquet")


def in_delta(frame, path):
    from deltalake import write_deltalake

    write_deltalake(path, frame[:50], partition_by=["h"])
    write_deltalake(path, frame, partition_by=["h"], mode="overwrite")


@pytest.mark.parametrize(
    ("write", "read", "is_sparks"),
    [
        (lambda frame, path: write_parts(frame, path, [10, 2_000]), sd.parquet, True),
        (by_partition, lambda path: sd.parquet(path, where="h != 'b' and i > 30"), True),
        (in_delta, sd.delta, True),
        (with_a_narrower_file, sd.parquet, False),
        (lambda frame, path: write_parts(frame.astype({"i": "uint32"}), path), sd.parquet, False),
    ],
)
def test_a_large_lake_table_is_scanned_by_spark_if_that_gives_its_rows(
    spark, tmp_path, thresholds, write, read, is_sparks
):
    frame = wide_levels()
    fit = sd.glm(frame, "y ~ x1 + g + h")
    write(frame, tmp_path / "a table")
    expected = fit.predict(read(tmp_path / "a table"))
    thresholds(min_scanned_values=0)
    found = fit.predict(read(tmp_path / "a table"))
    assert found.dtypes == expected.dtypes and bool(found.inputFiles()) == is_sparks
    pd.testing.assert_frame_equal(found.toPandas(), expected.toPandas())


@pytest.mark.parametrize("formula", ["y ~ g * h + x", "y ~ g:h + x", "y ~ 0 + g:h + x"])
def test_a_combination_of_levels_that_was_never_seen_has_no_prediction(route, formula):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"g": rng.choice(["a", "b"], 200), "h": rng.choice(["u", "v"], 200), "x": rng.random(200)})
    rows["y"] = 10 + rng.normal(size=200)
    is_unseen = (rows["g"] == "b") & (rows["h"] == "v")
    found = sd.glm(rows[~is_unseen], formula).predict(route(rows, parts=1), interval="confidence")
    found = found if isinstance(found, pd.DataFrame) else found.toPandas()
    assert (found["prediction"].isna() == is_unseen).all() and (found["prediction_low"].isna() == is_unseen).all()


def test_a_filter_that_nan_meets_gives_each_route_its_own_rows(spark, tmp_path, thresholds, automatic_route):
    """Spark skips a row group by bounds that leave out NaN. The readers follow its SQL, where NaN is the largest."""
    rng = np.random.default_rng(0)
    k = np.where(np.arange(400) % 10, np.arange(400.0), np.nan)
    pq.write_table(pa.table({"k": k, "y": rng.random(400), "x": rng.random(400)}), tmp_path / "t", row_group_size=100)
    lake, frame = sd.parquet(tmp_path / "t", where="k > 200"), spark.read.parquet(str(tmp_path / "t")).where("k > 200")
    thresholds(min_scanned_values=0)
    fit = sd.glm(lake, "y ~ x")
    assert fit.predict(lake).count() == fit.n_rows == 220
    assert sd.glm(frame, "y ~ x").n_rows == frame.count()
    assert sd.glm(spark.read.parquet(str(tmp_path / "t")).where("k > 50"), "y ~ x").route == "direct"
