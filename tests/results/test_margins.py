"""What people do with a fit next: margins, ratios and comparisons."""

import numpy as np
import pandas as pd
import pytest

import spark_subdata as sd
from tests.results.examples import HOSTILE
from tests.simulations.real_designs import public_table


@pytest.fixture(scope="module")
def visits():
    rows = public_table("AER", "NMES1988")[["visits", "chronic", "age", "school", "gender", "health", "insurance"]]
    return rows.assign(
        any=(rows["visits"] > 0) * 1, insured=rows["insurance"] == "yes", poor=(rows["health"] == "poor")
    )


@pytest.mark.parametrize(
    ("model", "response", "options"),
    [("logit", "any", {"family": "binomial"}), ("poisson", "visits", {"family": "poisson"})],
)
def test_margins_are_statsmodels(route, visits, model, response, options):
    import statsmodels.formula.api as smf

    formula = f"{response} ~ gender + insured + chronic + age"
    peer = getattr(smf, model)(formula, visits).fit(disp=False, tol=1e-12)
    found = sd.glm(route(visits), formula, **options).margins()
    assert list(found.index) == ["gender[T.male]", "insured", "chronic", "age"]
    expected = peer.get_margeff(dummy=True)
    np.testing.assert_allclose(found.iloc[:, :2].T, [expected.margeff, expected.margeff_se], rtol=1e-6)


@pytest.mark.parametrize(("family", "link"), [("binomial", "probit"), ("gaussian", None), ("gamma", None)])
def test_margins_are_the_average_changes_of_the_predictions(visits, family, link):
    rows = visits.assign(
        y=visits["any"] if family == "binomial" else visits["visits"] + 20, v=list(visits[["school"]].to_numpy(float))
    )
    terms = "ns(age, 3) * insured + health * log1p(chronic) + I(chronic^2 / age) + v:I(gender == 'male')"
    fit = sd.glm(rows, f"y ~ {terms}", family=family, link=link)
    step = 1e-5

    def effects():
        def mean(**changes):
            return fit.predict(rows.assign(**changes))["prediction"].mean()

        slopes = {
            name: (mean(**{name: rows[name] + step}) - mean(**{name: rows[name] - step})) / (2 * step)
            for name in ("age", "chronic", "v")
        }
        return pd.Series({
            "age": slopes["age"], "chronic": slopes["chronic"], "v[0]": slopes["v"],
            "insured": mean(insured=True) - mean(insured=False),
            "health[T.poor]": mean(health="poor") - mean(health="average"),
            "gender == 'male'": mean(gender="male") - mean(gender="female"),
        })  # fmt: skip

    found, expected = fit.margins(), effects()
    np.testing.assert_allclose(found["estimate"][expected.index], expected, rtol=1e-5)
    if link:  # The delta method, by steps along a root of the covariance.
        estimate = fit.estimates.coef.copy()
        changes = []
        for direction in np.linalg.cholesky(fit.estimates.cov).T:
            fit.estimates.coef = estimate + 1e-3 * direction
            changes.append((fit.margins()["estimate"] - found["estimate"]) / 1e-3)
        np.testing.assert_allclose(found["std_error"], np.linalg.norm(changes, axis=0), rtol=1e-3)


def test_grouped_rows_and_a_loaded_fit_have_the_same_margins(visits, thresholds, tmp_path):
    expected = sd.glm(visits, "any ~ chronic + health", family="binomial").margins()
    thresholds(min_grouped_rows=0)
    fit = sd.glm(visits, "any ~ chronic + health", family="binomial")
    pd.testing.assert_frame_equal(fit.margins(), expected, rtol=1e-6)
    fit.save(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(sd.load(tmp_path / "fit.json").margins(visits), expected, rtol=1e-6)
    with pytest.raises(sd.SubdataError, match=r"fit\.margins\(data\)"):
        sd.load(tmp_path / "fit.json").margins()


def test_collinear_variables_have_no_margins(visits):
    found = sd.glm(visits.eval("twice = 2 * age"), "visits ~ age + twice + I(age > 7)").margins()
    assert found.iloc[:, :2].isna().all(axis=1).to_dict() == {"age": True, "I(age > 7)": False, "twice": True}


def test_ratios(visits):
    fit = sd.glm(visits, "any ~ chronic", family="binomial")
    text = fit.summary(exponentiate=True)
    assert "odds_ratio" in text and "std_error" not in text
    assert all(f"{np.exp(fit.table.loc['chronic', name]):.6g}" in text for name in ("estimate", "ci_low", "ci_high"))
    with pytest.raises(sd.SubdataError, match="has ratios"):
        sd.glm(visits, "any ~ chronic").summary(exponentiate=True)


def test_a_comparison_aligns_the_terms(visits):
    small, large = (sd.glm(visits, f"visits ~ {terms}", cov="hc1") for terms in ("age", "chronic + age"))
    comparison = sd.compare({"small": small, HOSTILE: large})
    assert list(comparison.table.index) == ["Intercept", "age", "chronic"]
    pd.testing.assert_series_equal(comparison.table[HOSTILE]["estimate"][large.coef.index], large.coef)
    assert f"{large.coef['chronic']:.4g} (" in comparison.summary() and "4,406" in comparison.summary()
    assert "<table" in comparison.to_html() and "<script" not in comparison.to_html()
    with pytest.raises(sd.SubdataError, match="fitted regressions"):
        sd.compare(small)


def test_a_comparison_has_the_margin_of_a_boolean(visits):
    options = {"family": "poisson"}
    found = sd.glm(visits, "visits ~ age * I(age >= 7)", **options).margins()
    expected = sd.glm(visits.eval("old = age >= 7"), "visits ~ age * old", **options).margins()
    assert list(found.index) == ["age", "I(age >= 7)"]
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_a_variable_in_an_offset_has_its_whole_slope(visits):
    fit = sd.glm(visits, "visits ~ age + offset(log(age))", family="poisson")
    higher, lower = (
        fit.predict(visits.assign(age=visits["age"] + step))["prediction"].mean() for step in (1e-4, -1e-4)
    )
    assert fit.margins()["estimate"]["age"] == pytest.approx((higher - lower) / 2e-4)


def test_a_variable_with_no_slope_is_named(visits):
    with pytest.warns(sd.SubdataWarning, match="no margin for 'age'"):
        sd.glm(visits.assign(x=np.arange(len(visits)) % 7), "visits ~ x + sign(age - 7)").margins()


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_contrast_that_needs_an_empty_cell_is_nan(family):
    cells = [("A", "high"), ("A", "low"), ("B", "high"), ("B", "low"), ("C", "low")]
    rows = pd.DataFrame(20 * cells, columns=["arm", "dose"]).assign(y=np.arange(100) % 7)
    fit = sd.glm(rows, "y ~ arm * dose", family=family)
    with pytest.warns(sd.SubdataWarning, match="no fitted row has"):
        assert fit.margins()["estimate"].isna().tolist() == [False, True, True]
    assert fit.margins(rows.query("dose == 'low'"))["estimate"].isna().tolist() == [False, False, True]


@pytest.mark.parametrize(("effect", "warns"), [(3.0, True), (0.1, False)])
def test_a_slope_of_zeros_and_ones_warns_where_it_is_not_the_change(recwarn, effect, warns):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"d": 1 * (rng.random(5_000) < 0.1)})
    fit = sd.glm(rows.assign(y=1 * (rng.logistic(size=5_000) < effect * rows["d"] - 3)), "y ~ d", family="binomial")
    fit.margins()
    assert any("is only 0 or 1" in str(each.message) for each in recwarn) == warns


def test_a_comparison_turns_together_with_its_opposite(visits):
    found = sd.glm(visits, "visits ~ I(age >= 7) + I(age < 7) : school + school").margins()
    expected = sd.glm(visits, "visits ~ I(age >= 7) * school").margins()
    np.testing.assert_allclose(found.loc["I(age >= 7)"], expected.loc["I(age >= 7)"], rtol=1e-9)


def test_texts_that_leave_no_other_have_no_margins(visits):
    fit = sd.glm(visits, "visits ~ I(health == 'poor') + I(health == 'average') : school")
    assert fit.margins()["estimate"].notna().all()
    with pytest.warns(sd.SubdataWarning, match="names every value of 'health'"):
        assert fit.margins(visits.query("health != 'excellent'"))["estimate"].isna().tolist() == [True, True, False]
