"""The multinomial logit, against nnet and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import spark_subdata as sd
from tests.methods import peer_cases
from tests.simulations.models import coverage
from tests.tables import as_pandas

FIGURES = ["estimate", "std_error"]
PLANS = ["basic", "pro - yearly", "team"]


def customers(rows=1_500):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"x": rng.standard_normal(rows), "g": rng.choice(list("abc"), rows), "shop": np.arange(rows) % 50}
    )
    utilities = np.outer(frame["x"], [0, 1, -1]) + np.outer(frame["g"] == "b", [0, 0.5, 1]) + rng.gumbel(size=(rows, 3))
    return frame.assign(code=utilities.argmax(axis=1), plan=np.array(PLANS)[utilities.argmax(axis=1)])


@pytest.mark.parametrize("name", peer_cases.named("multinomial"))
def test_it_equals_nnet(name):
    case, expected = peer_cases.CASES[name], peer_cases.figures(name)
    fit = sd.multinomial(peer_cases.table(case.table), case.formula, weights=case.weights)
    np.testing.assert_allclose(fit.coef, expected["estimate"], rtol=1e-5)
    np.testing.assert_allclose(fit.table["std_error"], expected["std_error"]["model"], rtol=1e-5)
    assert (fit.deviance, fit.aic) == pytest.approx((expected["deviance"], expected["aic"]))


def test_sandwiches_and_margins_equal_statsmodels():
    rows = peer_cases.table("schools")
    model = sm.MNLogit(pd.factorize(rows["vr"], sort=True)[0], sm.add_constant(rows[["standLRT", "normexam"]]))
    peer, n, schools = model.fit(disp=False, tol=1e-12), len(rows), rows["school"].nunique()
    coef = peer.params.to_numpy().ravel("F")
    bread, scores = np.linalg.inv(model.hessian(coef)), model.score_obs(coef)
    of_schools = pd.DataFrame(scores).groupby(rows["school"]).sum().to_numpy()
    clustered = of_schools.T @ of_schools * schools / (schools - 1) * (n - 1) / (n - 6)
    for options, meat in [({"cov": "hc1"}, scores.T @ scores * n / (n - 6)), ({"cluster": "school"}, clustered)]:
        fit = sd.multinomial(rows, "vr ~ standLRT + normexam", **options)
        np.testing.assert_allclose(fit.cov, bread @ meat @ bread, rtol=1e-5)
    fit = sd.multinomial(rows, "vr ~ standLRT + normexam")
    np.testing.assert_allclose(fit.margins()[FIGURES], peer.get_margeff().summary_frame().iloc[:, :2], rtol=1e-5)
    assert fit.null_deviance == pytest.approx(-2 * peer.llnull)


def test_two_outcomes_are_the_logit():
    rows = customers().eval("is_pro = code == 1")
    fit, logit = (
        sd.multinomial(rows, "is_pro ~ x * g", cov="hc1"),
        sd.glm(rows, "is_pro ~ x * g", family="binomial", cov="hc1"),
    )
    np.testing.assert_allclose(fit.table[FIGURES], logit.table[FIGURES], rtol=1e-5)
    for ask in (lambda fit: fit.margins(at={"x": [0, 1]}, by="g"), lambda fit: fit.means(at={"g": ["a", "c"]})):
        np.testing.assert_allclose(ask(fit).xs(True, level="outcome")[FIGURES], ask(logit)[FIGURES], rtol=1e-5)


def test_another_reference_gives_contrasts_of_the_first():
    rows = customers()
    fit, other = sd.multinomial(rows, "plan ~ x + g"), sd.multinomial(rows, "plan ~ x + g", reference="team")
    assert (fit.reference, other.reference, other.outcomes) == ("basic", "team", PLANS)
    assert other.table.index.names == ["outcome", "term"]
    contrasts = fit.contrast(["x@pro - yearly - x@team", "g[T.b]@pro - yearly - g[T.b]@team"])
    np.testing.assert_allclose(contrasts, other.table.loc["pro - yearly"].loc[["x", "g[T.b]"]], rtol=1e-4)
    np.testing.assert_allclose(fit.anova(), other.anova(), rtol=1e-4)
    assert fit.anova()["df"].tolist() == [2, 4] and fit.wald_test("g@team").df == 2
    np.testing.assert_allclose(fit.margins()[FIGURES], other.margins()[FIGURES], rtol=1e-5)
    for formula, options in [("code ~ x + g", {"reference": 2}), ("C(plan, Treatment('team')) ~ x + g", {})]:
        np.testing.assert_allclose(sd.multinomial(rows, formula, **options).table[FIGURES], other.table[FIGURES])


def test_without_an_intercept_the_levels_take_its_place():
    fit, expected = (sd.multinomial(customers(), formula) for formula in ("plan ~ 0 + g + x", "plan ~ g + x"))
    np.testing.assert_allclose(fit.table.xs("g[a]", level=1), expected.table.xs("Intercept", level=1), rtol=1e-5)
    through_zero = sm.MNLogit(customers()["code"], customers()[["x"]]).fit(disp=False)
    np.testing.assert_allclose(sd.multinomial(customers(), "plan ~ 0 + x").coef, through_zero.params.iloc[0], rtol=1e-6)


def test_every_route_gives_one_fit_and_probabilities_that_add_up(route):
    rows = customers()
    fit, expected = (sd.multinomial(data, "plan ~ x + g", cluster="shop") for data in (route(rows), rows))
    np.testing.assert_allclose(fit.table[FIGURES], expected.table[FIGURES], rtol=1e-6)
    new = rows.assign(x=[np.nan, 1e4, *rows["x"][2:]], row=rows.index)
    found = as_pandas(fit.predict(route(new), column="p")).sort_values("row")[[f"p_{plan}" for plan in PLANS]]
    np.testing.assert_allclose(found, expected.predict(new).iloc[:, -3:], atol=1e-7)
    np.testing.assert_allclose(found.sum(axis=1, skipna=False), [np.nan] + [1] * (len(rows) - 1))


@pytest.mark.parametrize("limits", [{}, {"min_rows_for_thin_levels": 0}])
def test_separation_is_named_by_outcome_and_term(thresholds, limits):
    thresholds(**limits)
    rows = customers()
    rows.loc[rows.query("code != 2").index[:30], "g"] = "z"
    with pytest.warns(sd.SubdataWarning, match=r"perfectly along 'g\[T.z\]@team', so"):
        fit = sd.multinomial(rows, "plan ~ x + g")
    assert list(fit.table.index[fit.table["std_error"].isna()]) == [("team", "g[T.z]")]
    assert fit.margins(variables="x")["std_error"].notna().all() and (fit.passes < 8) == bool(limits)


def test_odds_between_two_outcomes_that_a_level_lacks_have_no_sandwich_error():
    rows = customers()
    rows.loc[rows.query("code == 2").index[:30], "g"] = "z"
    fit = sd.multinomial(rows, "plan ~ x + g", cov="hc1")
    assert fit.table["std_error"].xs("g[T.z]", level="term").isna().all() and fit.table["std_error"].count() == 8
    with pytest.warns(sd.SubdataWarning, match="depend on a coefficient that has none"):
        fit.margins()


def test_collinear_terms_are_dropped_for_every_outcome():
    with pytest.warns(sd.SubdataWarning, match=r"Dropped 'I\(2 \* x\)'"):
        fit = sd.multinomial(customers(), "plan ~ x + I(2 * x)")
    np.testing.assert_allclose(fit.table.dropna(), sd.multinomial(customers(), "plan ~ x").table, rtol=1e-5)


def test_an_outcome_without_weight_is_no_outcome():
    rows = customers().eval("copies = 1 * (code > 0)")
    fit = sd.multinomial(rows, "plan ~ x", freq_weights="copies")
    pd.testing.assert_frame_equal(fit.table, sd.multinomial(rows.query("code > 0"), "plan ~ x").table)


def test_weights_under_the_models_covariance_warn():
    with pytest.warns(sd.SubdataWarning, match="For survey weights"):
        sd.multinomial(customers().assign(w=100), "plan ~ x", weights="w")


def test_units_that_should_be_clusters_warn():
    rows = customers(6_000).assign(code=lambda rows: np.where((rows["x"] > 0) == rows["shop"] % 2, 1, rows["code"]))
    with pytest.warns(sd.SubdataWarning, match="correlated within 'shop'"):
        sd.multinomial(rows, "code ~ x + C(shop)")


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("plan ~ x", {"reference": "gold"}, "no value 'gold'"),
        ("plan ~ x", {"cov": "hc3"}, "does not offer cov='hc3'"),
        ("plan ~ x + offset(x)", {}, "no offset"),
        ("plan ~ x | shop", {}, "Only sd.glm absorbs"),
        ("plan ~ x:plan", {}, "also in a term"),
        ("I(x > 0) ~ g", {}, "column of outcomes"),
        ("cut(x, 3) ~ g", {}, "Compute it in the table"),
        ("many ~ x", {}, "51 values"),
        ("same ~ x", {}, "in every row"),
    ],
)
def test_refusals(formula, options, cause):
    with pytest.raises(sd.SubdataError, match=cause):
        sd.multinomial(customers().assign(many=np.arange(1_500) % 51, same="a"), formula, **options)


def test_questions_that_are_refused():
    fit = sd.multinomial(customers(), "plan ~ x")
    for ask, cause in [
        (lambda: fit.contrast("x"), "Name one"),
        (lambda: fit.contrast("x@basic"), "reference outcome"),
        (lambda: fit.predict(customers(), interval="confidence"), "no interval"),
    ]:
        with pytest.raises(sd.SubdataError, match=cause):
            ask()


def test_clustered_intervals_cover():
    assert 92 < coverage("multinomial", "wages", True, 50)["coverage"] < 98.5
