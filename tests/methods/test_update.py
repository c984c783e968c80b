"""``update``: against the fit of all rows, and against the renewable estimator written out."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import spark_subdata as sd
from spark_subdata.cli.main import main
from tests.results.examples import example_frame, example_results
from tests.tables import DATA

FIGURES = ["estimate", "std_error"]
FORMULAS = [
    "y ~ x + g",
    "y ~ 0 + x + g + h",
    "y ~ x * g + g * h",
    "y ~ x + g:h",
    "y ~ C(g, Treatment('m')) * C(k) + flag",
    "y ~ g * I(x + 1e9)",
    "y ~ 0 + x",
]


def rows_of(seed, n=600, levels="mp", shift=0.0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n), "w": rng.integers(1, 4, n)})
    rows = rows.assign(g=rng.choice(list(levels), n), h=rng.choice(list(levels.upper()), n), flag=rng.random(n) < 0.3)
    rows["k"] = rng.choice([ord(each) for each in levels], n)
    eta = shift + 0.5 * rows["x"] + 0.3 * (rows["g"] == "p")
    return rows.assign(
        y=eta + rng.normal(size=n),
        uneven=eta + rng.normal(size=n) * np.exp(rows["x"] / 2),
        event=1.0 * (rng.random(n) < expit(eta - 1)),
        count=rng.poisson(np.exp(eta)),
        amount=rng.gamma(3, np.exp(eta)),
    )


def reopened(result):
    return pickle.loads(pickle.dumps(result))


def in_batches(method, batches):
    first, *others = batches
    result = method(first)
    for batch in others:
        result = reopened(result).update(batch)
    return result, method(pd.concat(batches, ignore_index=True))


def assert_same(found, expected, rtol=1e-9):
    pd.testing.assert_frame_equal(found.table[FIGURES], expected.table[FIGURES], rtol=rtol, atol=1e-11)
    assert (found.n_rows, found.n_dropped) == (expected.n_rows, expected.n_dropped)


@pytest.mark.oldest
@settings(max_examples=30, derandomize=True, deadline=None)
@given(
    st.sampled_from(FORMULAS),
    st.lists(st.sampled_from(["mp", "p", "amp", "az", "bm"]), min_size=1, max_size=3),
    st.sampled_from([{}, {"weights": "w"}, {"freq_weights": "w"}, {"offset": "z"}]),
)
def test_a_linear_update_is_the_fit_of_all_rows_whatever_levels_appear(formula, levels, options):
    batches = [rows_of(seed, 200, own) for seed, own in enumerate(["mp", *levels])]
    batches[-1].loc[:4, "x"] = np.nan
    found, expected = in_batches(lambda rows: sd.glm(rows, formula, **options), batches)
    assert_same(found, expected, 1e-6 if "1e9" in formula else 1e-9)
    assert [found.aic, found.r_squared] == pytest.approx([expected.aic, expected.r_squared])
    for batch in batches:
        with pytest.raises(sd.RepeatedRowsError):
            found.update(batch[::-1])


def test_every_route_updates_and_knows_a_repeat(route):
    first, second = rows_of(0), rows_of(1, levels="amp")
    for method in (
        lambda rows: sd.glm(rows, "event ~ x + g", family="binomial"),
        lambda rows: sd.jackknife(rows, sd.stats.mean("y"), by="g", subsamples="all"),
    ):
        found = method(first).update(route(second))
        assert_same(found, method(first).update(second), 1e-6)
        with pytest.raises(sd.RepeatedRowsError, match="batch 2 of 2"):
            found.update(second)


def test_a_repeat_is_known_under_another_plan(thresholds):
    first, second = rows_of(0), rows_of(1)
    fit = sd.glm(first, "event ~ g + h", family="binomial").update(second)
    thresholds(min_grouped_rows=1, probed_rows=100)
    assert "grouped into" in fit.update(rows_of(2)).explain()
    for rows in (first, second):
        with pytest.raises(sd.RepeatedRowsError):
            fit.update(rows)
    fit.update(second.assign(g=second["g"].mask(second.index == 0, {"m": "p", "p": "m"}[second["g"][0]])))


def test_a_name_tells_equal_batches_apart_and_is_not_given_twice():
    first, second = rows_of(0), rows_of(1)
    fit = sd.glm(first, "y ~ x").update(second, batch="monday").update(second, batch=2)
    assert fit.n_rows == 1_800
    for rows, name in [(second, "monday"), (first, "tuesday")]:
        with pytest.raises(sd.RepeatedRowsError):
            fit.update(rows, batch=name)
    with pytest.raises(sd.SubdataError, match="already has other rows under batch='2'"):
        fit.update(rows_of(2), batch=2)


def test_a_wide_logit_is_luo_and_songs_estimator():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(6_000), rng.normal(size=(6_000, 25))])
    y = 1.0 * (rng.random(6_000) < expit(x[:, 1] - 1))
    coef, information, meat, fit = np.zeros(26), np.zeros((26, 26)), 0, None
    for own in np.split(np.arange(6_000), 3):
        rows = pd.DataFrame(x[own, 1:]).add_prefix("x").assign(y=y[own])
        fit = fit.update(rows) if fit else sd.glm(rows, "y ~ .", family="binomial", cov="hc0")
        before = coef.copy()
        for _ in range(10):
            mean = expit(x[own] @ coef)
            total = information + x[own].T * (mean * (1 - mean)) @ x[own]
            coef = coef + np.linalg.solve(total, (y[own] - mean) @ x[own] - information @ (coef - before))
        information, meat = total, meat + x[own].T * (y[own] - mean) ** 2 @ x[own]
    bread = np.linalg.inv(information)
    np.testing.assert_allclose(fit.table[FIGURES].T, [coef, np.sqrt(np.diag(bread @ meat @ bread))], rtol=1e-5)
    assert "renewable estimator" in fit.summary() and np.isnan(fit.aic)


@pytest.mark.oldest
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("event ~ x * g", {"family": "binomial"}),
        ("event ~ 0 + x + g", {"family": "binomial", "link": "probit", "cov": "hc1"}),
        ("count ~ x + g", {"family": "poisson", "offset": "0.1 * z", "freq_weights": "w"}),
        ("amount ~ x + g", {"family": "gamma", "link": "log"}),
        ("uneven ~ x + g", {"cov": "hc1", "weights": "w"}),
    ],
)
def test_a_renewed_fit_is_near_that_of_all_rows(formula, options):
    batches = [rows_of(seed, 2_000, levels) for seed, levels in enumerate(["mp", "amp", "p", "amp"])]
    found, expected = in_batches(lambda rows: sd.glm(rows, formula, **options), batches)
    errors = expected.table["std_error"]
    assert ((found.coef - expected.coef) / errors).abs().max() < 0.02
    np.testing.assert_allclose(found.table["std_error"], errors, rtol=0.01)
    assert not any("too far" in text or "disagree" in text for text in found.warnings)


def test_the_flights_month_by_month(flights):
    months = [rows for _, rows in flights.groupby("month")]
    assert_same(*in_batches(lambda rows: sd.glm(rows, "arr_delay ~ dep_delay + hour + carrier + dest"), months))
    late = "I(arr_delay > 15) ~ log(distance) + hour + origin"
    found, expected = in_batches(lambda rows: sd.glm(rows, late, family="binomial"), months)
    errors = expected.table["std_error"]
    assert ((found.coef - expected.coef) / errors).abs().max() < 0.1
    np.testing.assert_allclose(found.table["std_error"], errors, rtol=0.02)


@pytest.mark.parametrize(("formula", "options"), [("count ~ x", {"family": "poisson"}), ("y ~ x", {"cov": "hc1"})])
def test_a_changed_world_is_doubted_twice(formula, options):
    found = sd.glm(rows_of(0), formula, **options).update(rows_of(1, shift=2.0))
    assert {"disagree", "too far"} <= {word for word in ("disagree", "too far") if word in str(found.warnings)}


def test_a_sandwich_whose_outlier_was_fitted_closely_is_doubted():
    first = rows_of(0, 300)
    first.loc[0, ["x", "y"]] = 40.0, -20.0
    assert "too far for the earlier rows' residuals" in str(
        sd.glm(first, "y ~ x", cov="hc1").update(rows_of(1, 3_000)).warnings
    )


def test_a_value_in_no_interval_of_a_cut_is_named():
    fit = sd.glm(rows_of(0), "y ~ cut(x, c(-9, 0, 9, 99))")
    with pytest.raises(sd.SubdataError, match=r"no interval of cut\(x, c\(-9, 0, 9, 99\)\)\."):
        fit.update(rows_of(1).assign(x=20.0))


def test_doubts_about_earlier_rows_last():
    first = rows_of(0, 5_000)
    fit = sd.glm(first, "uneven ~ x").update(rows_of(1, 20))
    assert any(text.startswith("In earlier rows: The variance") for text in fit.warnings)
    fit = sd.glm(first.assign(event=first["event"] * (first["g"] == "m")), "event ~ g", family="binomial")
    for seed in (1, 2):
        fit = reopened(fit).update(rows_of(seed))
        assert any("Earlier rows were separated along 'g[T.p]'" in text for text in fit.warnings)


def test_curves_and_labels_keep_their_constants():
    first, second = (rows_of(seed).assign(label=lambda rows: np.where(rows["event"], "yes", "no")) for seed in (0, 1))
    fit = sd.glm(first, "y ~ poly(x, 2) + scale(z)")
    assert fit.update(second).design == fit.design
    expected = sd.glm(pd.concat([first, second]), "y ~ x + I(x^2) + z").predict(second)["prediction"]
    np.testing.assert_allclose(reopened(fit).update(second).predict(second)["prediction"], expected)
    fit = reopened(sd.glm(first, "label ~ x", family="binomial"))
    assert fit.update(second[second["label"] == "no"]).event == "label = yes"
    with pytest.raises(sd.SubdataError, match="has the new values 'Yes'"):
        fit.update(second.replace("yes", "Yes"))


@pytest.mark.parametrize(
    "options", [{}, {"penalty": "mcp", "unpenalized": "z"}, {"refit": False, "penalty": "elasticnet", "weights": "w"}]
)
@pytest.mark.parametrize("formula", ["y ~ x + z + g + h", "y ~ 0 + x + z + flag"])
def test_a_penalised_update_is_the_fit_of_all_rows_at_its_lambda(formula, options):
    batches = [rows_of(0), rows_of(1, levels="amp"), rows_of(2)]
    fit = sd.penalized(batches[0], formula, **options)
    found = reopened(reopened(fit).update(batches[1])).update(batches[2])
    assert_same(found, sd.penalized(pd.concat(batches), formula, lam=fit.lam, **options), 1e-6)
    with pytest.raises(sd.RepeatedRowsError):
        found.update(batches[0])


def test_a_penalised_sandwich_covers_terms_that_enter_later():
    batches = [rows_of(seed, 3_000).eval(f"uneven = uneven + {slope} * z") for seed, slope in enumerate([0.1, 0.3])]
    fit = sd.penalized(batches[0], "uneven ~ x + z", lam=0.15)
    found, expected = in_batches(lambda rows: sd.penalized(rows, "uneven ~ x + z", lam=0.15), batches)
    assert (fit.selected, found.selected, found.cov_type) == (["x"], ["x", "z"], "hc1")
    np.testing.assert_allclose(found.coef, expected.coef)
    np.testing.assert_allclose(found.table["std_error"], expected.table["std_error"], rtol=0.02)


@pytest.mark.parametrize("by", [None, "g", ["g", "k"]])
def test_the_jackknife_of_all_rows_is_updated_exactly(by):
    statistics = [sd.stats.mean("event"), sd.stats.kurtosis("y + 1e6"), sd.stats.slopes("y", ["x", "z"])]
    batches = [rows_of(0), rows_of(1, levels="az"), rows_of(2).astype({"k": float})]
    found, _ = in_batches(lambda rows: sd.jackknife(rows, statistics, by=by, subsamples="all"), batches)
    expected = sd.jackknife(pd.concat(batches).astype({"k": int}), statistics, by=by, subsamples="all")
    pd.testing.assert_frame_equal(found.table, expected.table, rtol=1e-5)


@pytest.mark.parametrize(
    ("method", "reason"),
    [
        (lambda rows: sd.glm(rows, "y ~ x", cluster="k"), "a cluster may have rows in several batches"),
        (lambda rows: sd.glm(rows, "y ~ x | g"), "absorbed effect"),
        (lambda rows: sd.glm(rows, "y ~ x", cov="hc3"), "leverages"),
        (lambda rows: sd.glm(rows, "y ~ x", combine="average"), "combine="),
        (lambda rows: sd.load(DATA / "format-3" / "glm.json"), "saved without its sums"),
        (lambda rows: sd.penalized(rows, "event ~ x", family="binomial"), "only a Gaussian"),
        (lambda rows: sd.penalized(rows, "y ~ x", blocks=2), "blocks=1"),
        (lambda rows: sd.penalized(rows, "y ~ x", inference="split"), "split"),
        (lambda rows: sd.jackknife(rows, sd.stats.mean("y")), "subsamples='all'"),
        (lambda rows: sd.jackknife(rows, sd.stats.median("y")), "quantile"),
        (lambda rows: sd.jackknife(rows, sd.stats.custom("y", lambda m: m), subsamples="all"), "is not saved"),
        (lambda rows: sd.iboss(rows, "y ~ x", k=50), "sd.update_subdata"),
    ],
)
def test_what_cannot_be_updated_says_why(method, reason):
    with pytest.raises(sd.SubdataError, match=reason):
        reopened(method(rows_of(0))).update(rows_of(1))


@pytest.mark.parametrize("kind", ["updated", "updated_lasso", "every_row"])
def test_a_saved_fixture_can_still_be_updated(kind):
    rows = example_frame()[::2].assign(x1=lambda rows: rows["x1"] + 0.1)
    assert_same(sd.load(DATA / "format-5" / f"{kind}.json").update(rows), example_results()[kind].update(rows), 1e-6)


def test_new_rows_must_hold_the_same_columns_and_margins_need_rows():
    fit, rows = sd.glm(rows_of(0), "y ~ x + g"), rows_of(1)
    for changed, message in [(rows.drop(columns="x"), "no column 'x'"), (rows.assign(g=1), "held strings")]:
        with pytest.raises(sd.SubdataError, match=message):
            fit.update(changed)
    with pytest.raises(sd.SubdataError, match="nor has an updated one"):
        fit.update(rows).margins()


@pytest.mark.parametrize("model", ["fit", "fit.json"])
def test_the_command_replaces_the_model_and_takes_a_repeat_for_done(tmp_path, monkeypatch, capsys, model):
    monkeypatch.chdir(tmp_path)
    for day in range(2):
        rows_of(day).to_parquet(f"day{day}.parquet")
    main(["glm", "--input", "day0.parquet", "--formula", "y ~ x + g", "--output", "fit"])
    sd.load("fit").save("fit.json")
    (tmp_path / "fit" / "notes.txt").write_text("mine")
    assert [main(["update", "--model", model, "--input", f"day{day}.parquet"]) for day in (1, 1, 0)] == [0, 0, 0]
    assert capsys.readouterr().out.count("Nothing to add") == 2
    assert_same(sd.load(model), sd.glm(pd.concat(map(rows_of, range(2))), "y ~ x + g"))
    shown = pd.read_csv("fit/coefficients.csv")["estimate"]
    assert np.allclose(shown, sd.load("fit").coef) and (tmp_path / "fit" / "notes.txt").exists()
