"""Formulas as R's and statsmodels' users write them."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import spark_subdata as sd
from tests.tables import as_pandas, on_threads, write_parts


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    n = 900
    frame = pd.DataFrame({
        "x": rng.standard_normal(n), "z": rng.uniform(1, 5, n), "k": rng.integers(1, 4, n),
        "g": rng.choice(list("abc"), n), "h": rng.choice(list("uv"), n),
        "flag": rng.random(n) < 0.5, "other": rng.random(n) < 0.4,
    })  # fmt: skip
    frame["y"] = frame.eval("x * (1 + flag) + sin(z) + 0.3 * k") + (frame["g"] == "b") + rng.standard_normal(n)
    frame["wins"] = rng.binomial(frame["k"] - 1, 1 / (1 + np.exp(-frame["x"])))
    return frame.assign(churn=np.where(frame["y"] > 1, "yes", "no"), row=range(n))


def random_terms(rng):
    atoms = ["x", "z", "np.log(z)", "g", "h", "C(k)", "flag", "other", "I(x > 0.3)", "I(g == 'b')"]

    def term():
        first, *others = rng.choice(atoms, rng.integers(1, 4), replace=False)
        text = first
        for atom in others:
            text = f"({text}){rng.choice([':', '*', '/', '+'])}{atom}"
        return f"({text})**2" if "+" in text and rng.random() < 0.3 else text

    return " + ".join(term() for _ in range(rng.integers(1, 4))) + rng.choice(["", "", " - 1"])


@pytest.mark.parametrize("seed", range(6))
def test_random_formulas_give_patsys_fitted_values(frame, seed):
    import patsy

    rng = np.random.default_rng(seed)
    for _ in range(25):
        formula = f"y ~ {random_terms(rng)}"
        y, x = patsy.dmatrices(formula, frame)
        expected = x @ np.linalg.lstsq(x, y, rcond=1e-10)[0]
        found = sd.glm(frame, formula).predict(frame)["prediction"]
        np.testing.assert_allclose(found, np.ravel(expected), atol=1e-7, err_msg=formula)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("y - z ~ x", "I(y - z) ~ x"),
        ("y / z^2 ~ x", "I(y / z ** 2) ~ x"),
        ("{y + z} ~ x", "I(y + z) ~ x"),
        ("y ~ np.log(z) + I(-x^2) + log(z^3 + 1)", "y ~ log(z) + I(0 - x * x) + log(z * z * z + 1)"),
        ("y ~ (x + z + h)^2", "y ~ x + z + h + x:z + x:h + z:h"),
        ("y ~ as.factor(k) + factor(h)", "y ~ C(k) + h"),
        ("y ~ x + offset(log(z)) + offset(k)", "I(y - log(z) - k) ~ x"),
        ("y ~ I(flag == TRUE) + I(other != False)", "y ~ flag + other"),
        ("y ~ C(flag, Treatment(True))", "y ~ I(1 - flag)"),
        ("y ~ I('v' == h) + I((h != 'u') * x)", "y ~ h + xv"),
        ("Y ~ X + log(Z)", "y ~ x + log(z)"),
        ("y ~ poly(x, 2, raw=TRUE)", "y ~ x + I(x * x)"),
    ],
)
def test_a_spelling_fits_what_it_means(frame, written, meant):
    rows = frame.assign(xv=frame["x"] * (frame["h"] == "v"))
    fit = sd.glm(frame, written, cov="hc1")
    expected = sd.glm(rows, meant, cov="hc1")
    np.testing.assert_allclose(fit.table, expected.table, rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + x^2", r"write I\(x \^2\)"),
        ("y ~ x + log(z)**2", r"write I\(log"),
        ("y ~ x * x", r"write I\(x \* x\)"),
        ("y + z ~ x", r"write I\(y \+ z\)"),
        ("y ~ I(k == 'a')", "compares with text"),
        ("churn ~ x", "needs family='binomial'"),
        ("cbind(wins, k) ~ x", "needs family='binomial'"),
        ("y ~ offset(z):x", "not allowed"),
        ("y ~ ns(k, 6)", "knots of"),
        ("y ~ poly(k, 3)", "only 3 distinct values"),
        ("y ~ bs(x, df=z)", "only numbers"),
        ("y ~ text", "numbers stored as text"),
        ("y ~ Row", "could mean 'row', 'ROW'"),
    ],
)
def test_what_would_mislead_is_refused_with_its_cause(frame, formula, message):
    with pytest.raises(sd.SubdataError, match=message):
        sd.glm(frame.assign(text=frame["x"].astype(str), ROW=1), formula)


def test_an_offset_that_wants_a_log_is_named(frame):
    with pytest.raises(sd.SubdataError, match=r"pass offset='log\(row\)'"):
        sd.glm(frame, "k ~ x", family="poisson", offset="row")


@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        (lambda g: g, "y ~ x - z", "'- z' removes a term"),
        (lambda g: g.replace("c", " A"), "y ~ g", "' A', 'a' of 'g' differ only by case"),
        (lambda g: g.map({"a": "é", "b": "e\u0301", "c": "c"}), "y ~ g", "Unicode form"),
        (lambda g: g.replace("c", "a."), "y ~ g", "'a', 'a.' of 'g' differ only"),
        (lambda g: g.replace("c", "\u200b'b"), "y ~ g", "stray marks"),
        (lambda g: pd.Categorical(g, ["unused", "b", "a", "c"]), "y ~ g", "C(g, Treatment('b'))"),
        (lambda g: g.map({"a": "1.5", "b": "2", "c": "3"}), "y ~ g", "numbers stored as text"),
    ],
)
def test_doubts(frame, change, formula, message):
    assert message in sd.glm(frame.assign(g=change(frame["g"])), formula, cov="hc1").warnings[0]


def test_ordinary_formulas_and_levels_bring_no_doubt(frame, flights):
    rows = frame.assign(g=frame["g"].astype("category"), band=pd.cut(frame["z"], [0, 2, 3, 6]))
    assert not sd.glm(rows, "y ~ g * x - x + band + log(z):log(k) - 1", cov="hc1").warnings
    assert not sd.glm(flights[:5_000].dropna(), "arr_delay ~ carrier + origin + dest", cov="hc1").warnings


@pytest.mark.parametrize("grouped_from", [0, 2**62])
def test_a_label_names_its_event(route, frame, thresholds, grouped_from):
    thresholds(min_grouped_rows=grouped_from)
    expected = sd.glm(frame, "I(y > 1) ~ k + flag", family="binomial")
    fit = sd.glm(route(frame), "churn ~ k + flag", family="binomial")
    pd.testing.assert_frame_equal(fit.table, expected.table, rtol=1e-6)
    assert fit.event == "churn = yes" and "churn = yes" in fit.summary()


def test_a_labels_declared_or_named_reference_is_kept(frame):
    rows = frame.assign(declared=pd.Categorical(frame["churn"], ["yes", "no"]), code=2 - (frame["y"] > 1))
    expected = sd.glm(frame, "I(churn == 'no') ~ x", family="binomial").coef
    for label in ("declared", "C(code)", "C(churn, Treatment('yes'))"):
        np.testing.assert_allclose(sd.glm(rows, f"{label} ~ x", family="binomial").coef, expected, rtol=1e-8)
    with pytest.raises(sd.SubdataError, match="must have two values, but has 3"):
        sd.glm(rows, "g ~ x", family="binomial")


def test_successes_and_failures_are_statsmodels(frame):
    import statsmodels.api as sm

    fit = sd.glm(frame, "cbind(wins, k - 1 - wins) ~ x", family="binomial")
    tried = frame[frame["k"] > 1]
    counts = np.column_stack([tried["wins"], tried["k"] - 1 - tried["wins"]])
    peer = sm.GLM(counts, sm.add_constant(tried["x"]), sm.families.Binomial()).fit(tol=1e-12)
    np.testing.assert_allclose(fit.table.iloc[:, :2].T, [peer.params, peer.bse], rtol=1e-6)
    assert fit.aic == pytest.approx(peer.aic)


@pytest.mark.parametrize("value", [-1, np.inf, 1e300])
@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_a_row_of_weight_zero_may_hold_any_response(frame, family, value):
    rows = frame.assign(w=frame["k"] - 1, z=frame["z"].where(frame["k"] > 1, value))
    fit = sd.glm(rows, "z ~ x + g", family=family, weights="w")
    pd.testing.assert_frame_equal(fit.table, sd.glm(rows[rows["w"] > 0], fit.formula, family=family, weights="w").table)


def test_fields_comparisons_and_curves_fit_and_predict_on_every_route(route, frame):
    inner = pa.StructArray.from_arrays([pa.array(frame["g"])], ["g"])
    is_null = pa.array(frame["row"] < 5)
    struct = pa.StructArray.from_arrays([pa.array(frame["z"]), inner], ["z", "inner"], mask=is_null)
    data = route(pa.table(frame[["y", "x", "h", "row"]]).append_column("s", [struct]))
    fit = sd.glm(data, "y ~ ns(S.z, 3) + s.inner.g + bs(x, 4):I(h == 'v') + poly(row, 2)")
    expected = sd.glm(frame.assign(z=frame["z"][5:]), "y ~ ns(z, 3) + g + bs(x, 4):I(h == 'v') + poly(row, 2)")
    np.testing.assert_allclose(fit.table, expected.table, rtol=1e-6, atol=1e-10)
    predicted = as_pandas(fit.predict(data)).sort_values("row")
    assert list(predicted) == ["y", "x", "h", "row", "s", "prediction"] and predicted["prediction"][:5].isna().all()
    np.testing.assert_allclose(predicted["prediction"][5:], expected.predict(frame)["prediction"][5:], rtol=1e-7)
    assert list(as_pandas(sd.select(data, ["s.z"], k=4))) == ["y", "x", "h", "row", "s"]


def test_every_method_takes_comparisons_and_curves(frame):
    assert sd.jackknife(frame, sd.stats.mean("churn == 'yes'")).table["estimate"].iloc[0] == pytest.approx(
        (frame["y"] > 1).mean()
    )
    share = sd.jackknife(frame, sd.stats.mean("churn == 'yes'"), size=200, subsamples=50).table.iloc[0]
    assert share["estimate"] == pytest.approx((frame["y"] > 1).mean(), abs=0.03)
    formula = "y ~ x + ns(z, 3) + I(g == 'b')"
    expected = sd.glm(frame, formula).table
    for method, options in (
        (sd.iboss, {"k": 900}),
        (sd.subsample, {"k": 900}),
        (sd.debiased, {}),
        (sd.penalized, {"lam": 1e-4}),
    ):
        np.testing.assert_allclose(method(frame, formula, **options).coef, expected["estimate"], atol=0.02)


def test_the_dot_leaves_out_a_stored_index(frame, tmp_path):
    rows = frame[["y", "x"]].sample(frac=1, random_state=0)
    rows.to_parquet(tmp_path / "plain.parquet")
    rows.rename_axis("key").to_parquet(tmp_path / "named.parquet")
    rows.to_csv(tmp_path / "t.csv")
    for data in (
        on_threads(tmp_path / "plain.parquet"),
        on_threads(tmp_path / "named.parquet"),
        sd.csv(tmp_path / "t.csv"),
    ):
        assert list(sd.glm(data, "y ~ .").coef.index) == ["Intercept", "x"]


def test_other_libraries_tables(frame):
    polars = pytest.importorskip("polars")
    table = pa.table(frame)
    in_polars = polars.from_arrow(table).with_columns(polars.col("g").cast(polars.Categorical))
    stream = type("Stream", (), {"__arrow_c_stream__": lambda _, schema=None, **more: in_polars.__arrow_c_stream__()})
    expected = sd.glm(frame, "y ~ x + g + h")
    for make in (lambda: in_polars, in_polars.lazy, table.to_reader, lambda: table.to_batches()[0], stream):
        pd.testing.assert_frame_equal(sd.glm(make(), expected.formula).table, expected.table)
        np.testing.assert_allclose(expected.predict(make())["prediction"], expected.predict(frame)["prediction"])


def test_pandas_on_spark(spark, frame, tmp_path, settings):
    settings("spark.sql.ansi.enabled", "false")
    rows = spark.read.parquet(str(write_parts(frame[["y", "x"]], tmp_path / "t", 1))).pandas_api()
    pd.testing.assert_frame_equal(sd.glm(rows, "y ~ .").table, sd.glm(frame, "y ~ x").table)


@pytest.mark.parametrize("collation", ["UTF8_LCASE", "UNICODE_CI_AI"])
def test_levels_follow_a_collation(spark, frame, tmp_path, collation):
    if spark.version < "4":
        pytest.skip("collations came with Spark 4")
    rows = spark.read.parquet(str(write_parts(frame, tmp_path / "t", 1)))
    rows = rows.selectExpr("y", "row", f"collate(IF(k = 1, upper(g), g), '{collation}') AS g")
    fit, expected = sd.glm(rows, "y ~ g"), sd.glm(frame, "y ~ g")
    np.testing.assert_allclose(fit.table, expected.table, rtol=1e-7)
    predicted = fit.predict(rows).orderBy("row").select("prediction").toPandas()
    np.testing.assert_allclose(predicted["prediction"], expected.predict(frame)["prediction"])
    with pytest.raises(sd.SubdataError, match="collation of 'g'"):
        sd.glm(rows, "y ~ I(g == 'a')")
