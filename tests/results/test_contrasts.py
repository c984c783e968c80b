"""Contrasts, tests of terms, means, and margins by group and at values.

``python -m tests.results.test_contrasts`` has R write emmeans' figures anew.
"""

import itertools
import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spark_subdata as sd
from tests.simulations.real_designs import public_table
from tests.tables import DATA, sparse_frame

FIGURES = ["estimate", "std_error"]
WAGES = "log(wage) ~ occupation + gender * education + poly(age, 2)"
COUNTS = "visits ~ health * gender + chronic + cut(age, c(6, 7, 8, 11))"
ANY_VISIT = "I(visits > 0) ~ insurance * school + scale(income)"


def wages():
    return public_table("AER", "CPS1985")


def visits():
    return public_table("AER", "NMES1988")


def from_r(name):
    return json.loads((DATA / "emmeans.json").read_text())[name]


def assert_is_emmeans(table, name, rows=slice(None)):
    np.testing.assert_allclose(table[FIGURES][rows].T, [from_r(name)[each] for each in FIGURES], rtol=1e-6)


def test_pairs_of_levels_are_emmeans_also_after_saving(tmp_path):
    sd.glm(wages(), WAGES).save(tmp_path / "fit.json")
    terms = ["0", *(f"occupation[T.{level}]" for level in sorted(set(wages()["occupation"]))[1:])]
    found = sd.load(tmp_path / "fit.json").contrast([f"{a} - {b}" for a, b in itertools.combinations(terms, 2)])
    assert_is_emmeans(found, "occupations")


def test_a_gap_at_given_values_is_emmeans_by_contrast_and_by_margins(route):
    fit = sd.glm(route(wages()), WAGES)
    by_name = {years: f"gender[T.male] + {years} * education:gender[T.male]" for years in (8, 12, 16)}
    assert_is_emmeans(fit.contrast(by_name), "gaps")
    found = fit.margins(variables="gender", at={"education": [8, 12, 16]})
    assert_is_emmeans(found, "gaps")
    assert found.index.names == ["education", "term"] and found.index[0] == (8, "gender[T.male]")


def test_means_and_their_changes_are_emmeans(route):
    counts, some = sd.glm(visits(), COUNTS, family="poisson"), route(visits()[::20])
    assert_is_emmeans(counts.means(some, at={"health": ["average", "excellent", "poor"]}), "health_means")
    assert_is_emmeans(counts.margins(some, variables=["health"]), "health_changes")
    assert_is_emmeans(
        sd.glm(visits(), ANY_VISIT, family="binomial").means(some, at={"school": [4, 12]}), "school_means"
    )


def test_cut_and_scale_are_rs():
    counts = sd.glm(visits(), COUNTS, family="poisson")
    np.testing.assert_allclose(counts.coef, from_r("counts"), rtol=1e-6)
    assert "cut(age, c(6, 7, 8, 11))[T.(8,11]]" in counts.coef
    np.testing.assert_allclose(sd.glm(visits(), ANY_VISIT, family="binomial").coef, from_r("any_visit"), rtol=1e-6)


def test_anova_is_rs_drop1():
    found = sd.glm(wages(), "log(wage) ~ occupation + sector + poly(age, 2) + union").anova()
    np.testing.assert_allclose(found["statistic"], from_r("anova"), rtol=1e-9)
    assert found["df"].to_dict() == {"occupation": 5, "sector": 2, "poly(age, 2)": 2, "union": 1}


def test_anova_and_a_ratio_are_statsmodels_under_clusters():
    import statsmodels.formula.api as smf
    from statsmodels.stats._delta_method import NonlinearDeltaCov

    rows, formula = visits(), "visits ~ health + gender * chronic + school"
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": rows["rownames"] // 3}}
    peer = smf.poisson(formula, rows).fit(disp=False, tol=1e-12, **clusters)
    fit = sd.glm(rows.eval("unit = rownames // 3"), formula, family="poisson", cluster="unit")
    expected = peer.wald_test_terms(scalar=True).table.loc[fit.anova().index]
    np.testing.assert_allclose(
        fit.anova()[["statistic", "p_value"]], expected[["statistic", "pvalue"]].astype(float), 1e-6
    )
    chronic, school = map(list(peer.params.index).index, ["chronic", "school"])
    delta = NonlinearDeltaCov(
        lambda b: np.exp(b[[chronic]]) / b[[school]] ** 2, peer.params.to_numpy(), peer.cov_params()
    )
    found = fit.contrast("exp(chronic) / school^2")
    np.testing.assert_allclose(found[FIGURES], [[delta.predicted()[0], delta.se_vectorized()[0]]], rtol=1e-6)


def test_slopes_at_values_are_statsmodels():
    import statsmodels.formula.api as smf

    rows, formula = visits().eval("any = 1 * (visits > 0)"), "any ~ chronic + school + income"
    peer = smf.logit(formula, rows).fit(disp=False, tol=1e-12).get_margeff(atexog={1: 4})
    found = sd.glm(rows, formula, family="binomial").margins(at={"chronic": 4})
    np.testing.assert_allclose(found[FIGURES].T, [peer.margeff, peer.margeff_se], rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"family": "poisson", "offset": "log(age)"}, {"family": "gamma"}])
@pytest.mark.parametrize(
    "terms", ["region * school + gender:I(school * age)", "ns(school, 3) * gender + cut(age, c(6, 7, 8, 11)) * region"]
)
def test_averages_are_those_of_predictions_with_their_delta_errors(terms, options):
    rows = visits().assign(
        band=lambda rows: (rows["chronic"] // 3).where(rows.index % 9 > 0), copies=visits()["hospital"] % 3
    )
    fit = sd.glm(rows, f"I(visits + 9) ~ {terms}", freq_weights="copies", **options)
    own = rows.query("band == 1")

    def figures(summands):
        def value():
            return sum(
                by * np.average(fit.predict(own.assign(**at))["prediction"], weights=own["copies"])
                for by, at in summands
            )

        coef, errors = fit.estimates.coef, np.sqrt(np.diag(fit.estimates.cov))
        gradient = []
        for step in np.diag(errors / 100):
            ends = []
            for fit.estimates.coef in (coef + step, coef - step):
                ends.append(value())
            gradient.append((ends[0] - ends[1]) / (2 * step.sum()))
        fit.estimates.coef = coef
        return value(), np.sqrt(gradient @ fit.estimates.cov @ gradient)

    at = {"school": 10, "gender": "male"}
    with pytest.warns(sd.SubdataWarning, match="Left out 490 rows"):
        means, margins = (
            each(by="band", at={"school": [6, 10], "gender": "male"}) for each in (fit.means, fit.margins)
        )
    np.testing.assert_allclose(means.loc[(10, "male", 1), FIGURES], figures([(1, at)]), rtol=1e-5)
    found = margins.loc[(10, "male", 1), FIGURES]
    change = [(1, at | {"region": "west"}), (-1, at | {"region": "midwest"})]
    np.testing.assert_allclose(found.loc["region[T.west]"], figures(change), rtol=1e-5)
    slope = [(5e3, at | {"school": 10 + 1e-4}), (-5e3, at | {"school": 10 - 1e-4})]
    np.testing.assert_allclose(found.loc["school"], figures(slope), rtol=1e-4)


@pytest.mark.parametrize(
    ("response", "family", "link"),
    [("visits", "poisson", "log"), *(("I(visits > 3)", "binomial", link) for link in ("logit", "probit", "cloglog"))],
)
def test_margins_on_a_grid_are_those_on_the_rows(response, family, link, thresholds):
    rows = visits().eval("copies = hospital % 3 + 1")
    formula = f"{response} ~ C(school) + I(age + 1e6) + region + offset(log(age))"
    fit = sd.glm(rows, formula, family=family, link=link, freq_weights="copies")
    on_grid = fit.margins(by="gender")[FIGURES]
    thresholds(many_settings=100)
    on_rows = fit.margins(by="gender")[FIGURES]
    np.testing.assert_allclose(on_grid, on_rows, rtol=1e-7)
    assert not on_grid.equals(on_rows)


def test_a_group_that_the_cells_lack_is_read_from_the_table(thresholds):
    rows = visits()
    expected = sd.glm(rows, "visits ~ health", family="poisson").means(by="gender")
    thresholds(min_grouped_rows=0, probed_rows=4_000)
    fit = sd.glm(rows, "visits ~ health", family="poisson")
    assert "are grouped into" in fit.explain()
    pd.testing.assert_frame_equal(fit.means(by="gender"), expected)


def test_a_linear_absorbed_fit_has_the_margins_of_its_dummies():
    rows = public_table("wooldridge", "wagepan").query("nr < 3000")
    terms = "lwage ~ union * married + poly(hours, 2) + union:C(year)"
    fit, dummies = sd.glm(rows, f"{terms} | nr + year"), sd.glm(rows, f"{terms} + C(nr) + C(year)")
    expected = dummies.margins(variables=["union", "married", "hours"], by="black")
    pd.testing.assert_frame_equal(fit.margins(by="black"), expected, rtol=1e-6)
    for call in (fit.means, lambda: fit.margins(variables="year"), lambda: fit.plot("hours")):
        with pytest.raises(sd.SubdataError, match="bsorbed effect"):
            call()


@pytest.mark.parametrize("hours", ["hours", "I(3600 * hours)", "I(hours / 1e6)"])
def test_what_absorbed_effects_leave_estimable_depends_on_no_unit(hours):
    rows = public_table("wooldridge", "wagepan")
    fit = sd.glm(rows, f"lwage ~ exper + union * C(black) + {hours} | nr + year")
    margins = fit.margins()["estimate"]
    assert list(margins.dropna().index) == ["union", "hours"]
    assert margins["hours"] == pytest.approx(sd.glm(rows, "lwage ~ union * black + hours | nr + year").coef["hours"])


def test_dates_are_set_as_dates():
    rows = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=50), "y": np.arange(50) + np.arange(50) % 2})
    for data in (rows, rows.assign(day=rows["day"].dt.date), rows.assign(day=rows["day"].dt.tz_localize("Asia/Tokyo"))):
        fit = sd.glm(data, "y ~ day")
        assert fit.means(at={"day": "2024-01-11"})["estimate"].item() == pytest.approx(
            fit.predict(data)["prediction"][10]
        )
        assert len(fit.plot("day").axes[0].lines) == 1


def test_a_plot_draws_the_means_of_each_group():
    fit = sd.glm(visits(), "visits ~ ns(school, 3) * gender + health", family="poisson")
    [axes] = fit.plot("school", by="gender").axes
    expected = fit.means(at={"school": list(range(19))}, by="gender")["estimate"].unstack()
    np.testing.assert_allclose([line.get_ydata() for line in axes.lines], expected.T)
    assert len(axes.collections) == 2
    assert [label.get_text() for label in fit.plot("health").axes[0].get_xticklabels()] == [
        "average",
        "excellent",
        "poor",
    ]


@pytest.mark.parametrize(
    ("written", "others"),
    [
        ("I(age^2)", ["I(age ** 2)", "I( AGE**2 )"]),
        ("as.factor(school):gender", ["gender : factor(school)"]),
        ('C(health, Treatment("poor"))', ["C(health,Treatment('poor'))"]),
        ("log(`a-b`+1)", ["log(`a-b` + 1)"]),
        ("`a-b`", ["a-b"]),
        ("ns(age,knots=c(7,8))", ["ns(age, knots=c(7, 8))"]),
        ("{age+school}", []),
    ],
)
def test_a_term_answers_to_any_spelling(written, others):
    extra = " + factor(school) + gender" if ":" in written else ""
    fit = sd.glm(visits().assign(**{"a-b": visits()["chronic"]}), f"visits ~ {written}{extra}")
    assert len({fit.wald_test(each) for each in [written, *others]}) == 1
    if len(fit.coef) == 2:
        np.testing.assert_allclose(
            fit.contrast([f"-(2*{each})" for each in [written, *others]])["estimate"], -2 * fit.coef.iloc[1]
        )


def test_levels_may_hold_anything():
    levels = ["a", "it's [1) - 2", "x]y", "__import__('os')"]
    rows = pd.DataFrame({"g": levels * 10, "y": np.arange(40) % 7})
    fit = sd.glm(rows, "y ~ g")
    for first, second in itertools.permutations(fit.coef.index[1:], 2):
        assert fit.contrast(f"({first}) = {second}")["estimate"].item() == fit.coef[first] - fit.coef[second]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').getcwd()", "There is no term"),
        ("educaton", "Did you mean 'education'"),
        ("occupation", "has the coefficients"),
        ("education > 0", "no smooth function"),
        ("2 + 2", "no smooth function"),
        ("education +", "cannot be parsed"),
        ("log(-education)", "undefined at the estimates"),
        ([], "A contrast is text"),
    ],
)
def test_bad_contrasts_are_refused(text, message):
    with pytest.raises(sd.SubdataError, match=message):
        sd.glm(wages(), WAGES).contrast(text)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": {"gender": "other"}}, "no level of 'gender' called 'other'"),
        ({"at": {"sector": "other"}}, "There is no variable 'sector'"),
        ({"at": {"poly(age, 2)": 1}}, "Name a column itself"),
        ({"at": {"age": "old"}}, "must be a number"),
        ({"at": {"age": []}}, "combinations"),
        ({"at": ["age"]}, "must be a dict"),
        ({"by": "nothing"}, "no column"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(sd.SubdataError, match=message):
        sd.glm(wages(), WAGES).means(**options)


def test_contrasts_follow_cr2_and_a_named_reference():
    rows = public_table("plm", "Cigar").query("year > 88").eval("treated = 1 * (state < 9)")
    term = "treated:C(year, Treatment({}))"
    first, second = (
        sd.glm(rows, f"sales ~ {term.format(year)} | state + year", cluster="state", cov="cr2") for year in (89, 90)
    )
    found = first.contrast([f"{term.format(89)}[{year}] - {term.format(89)}[90]" for year in (89, 91, 92)])
    np.testing.assert_allclose(found, second.table.dropna(), rtol=1e-6)


def test_contrasts_and_anova_respect_a_selection():
    fit = sd.penalized(sparse_frame(400, 30), "y ~ .", blocks=1)
    first, second, *_ = fit.selected
    found = fit.contrast([first, f"{first} - {second}"])
    pd.testing.assert_series_equal(found.iloc[0], fit.table.loc[first, found.columns])
    half_width = (found["ci_high"] - found["ci_low"]).iloc[1] / 2
    assert half_width / found["std_error"].iloc[1] == pytest.approx(3.17, abs=0.02)  # Bonferroni's, for 30 terms.
    np.testing.assert_allclose(fit.anova()["p_value"], fit.table["p_value"][1:])
    with pytest.raises(sd.SubdataError, match="no standard error"):
        fit.contrast(fit.coef.index[fit.coef == 0][0])


def test_a_debiased_contrast_needs_its_covariances():
    rows = sparse_frame(400, 10)
    fit = sd.debiased(rows, "y ~ .", terms=["x1", "x2"])
    slopes = np.array([1, -2])
    assert fit.contrast("x1 - 2 * x2")["std_error"].item() == pytest.approx(
        np.sqrt(slopes @ fit.cov.to_numpy() @ slopes)
    )
    whole = sd.debiased(rows, "y ~ .")
    np.testing.assert_allclose(whole.contrast(["x1", "x2"])["std_error"], whole.table["std_error"][1:3])
    with pytest.raises(sd.SubdataError, match="needs covariances"):
        whole.contrast("x1 - x2")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for name, table in [("wages", wages()), ("visits", visits())]:
            table.to_csv(Path(folder, f"{name}.csv"), index=False)
        subprocess.run(["Rscript", Path(__file__).with_name("emmeans.R"), folder, DATA / "emmeans.json"], check=True)


def test_a_plot_keeps_the_level_of_a_long_term():
    rng = np.random.default_rng(0)
    name = "the_year_in_which_the_rows_were_first_recorded"
    frame = pd.DataFrame({"y": rng.normal(size=90), name: [2001, 2002, 2003] * 30})
    labels = sd.glm(frame, f"y ~ C({name})").plot().axes[0].get_yticklabels()
    assert [label.get_text()[-8:] for label in labels] == ["[T.2002]", "[T.2003]"]
