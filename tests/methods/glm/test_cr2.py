"""``cov="cr2"`` against clubSandwich, and the joint tests of clustered fits."""

import json

import numpy as np
import pandas as pd
import pytest

import spark_subdata as sd
from tests.methods.glm.cr2_cases import CASES, FIGURES, table

COLUMNS = ["estimate", "std_error", "df", "p_value"]


def fitted(case, data, absorbs):
    terms = " + ".join(case.slopes)
    if absorbs:
        terms += " | " + " + ".join(case.effects)
    else:
        terms += "".join(f" + C({name})" for name in case.effects)
    options = {"family": case.family, "link": case.link, "weights": case.weights}
    return sd.glm(data, f"{case.response} ~ {terms}", cluster=case.cluster, cov="cr2", **options)


def assert_is_clubsandwichs(fit, name):
    expected, slopes = json.loads(FIGURES.read_text())["cases"][name], CASES[name].slopes
    np.testing.assert_allclose(fit.table.loc[slopes, COLUMNS[:3]].T, [expected[each] for each in COLUMNS[:3]], 1e-6)
    np.testing.assert_allclose(fit.table.loc[slopes, "p_value"], expected["p_value"], rtol=1e-6, atol=1e-7)
    test = fit.wald_test(slopes)
    np.testing.assert_allclose([test.statistic, test.denominator_df, test.p_value], expected["joint"], 1e-6, 1e-7)


@pytest.mark.parametrize("name", CASES)
def test_terms_have_clubsandwichs_figures(name):
    assert_is_clubsandwichs(fitted(CASES[name], table(CASES[name].table), absorbs=False), name)


@pytest.mark.parametrize("limits", [{}, {"few_levels": 0, "bucket_bytes": 20_000}], ids=["tabulated", "buckets"])
@pytest.mark.parametrize(
    "name", [name for name, case in CASES.items() if case.cluster in case.effects or "output" in name]
)
def test_absorbed_effects_have_clubsandwichs_figures(thresholds, name, limits):
    thresholds(**limits)
    assert_is_clubsandwichs(fitted(CASES[name], table(CASES[name].table), absorbs=True), name)


@pytest.mark.parametrize("absorbs", [False, True])
def test_every_route_and_a_saved_fit_have_them(route, thresholds, tmp_path, absorbs):
    thresholds(min_task_values=1)
    case = CASES["wages"]
    rows = table("wages")[[case.response, *case.slopes, *case.effects, case.cluster]]
    fitted(case, route(rows), absorbs).save(tmp_path / "fit.json")
    assert_is_clubsandwichs(sd.load(tmp_path / "fit.json"), "wages")


def test_margins_and_single_tests_have_their_own_degrees_of_freedom():
    fit = fitted(CASES["wages, no effects"], table("wages"), absorbs=False)
    pd.testing.assert_frame_equal(fit.margins(), fit.table[1:])
    assert fit.wald_test("union").p_value == pytest.approx(fit.table["p_value"]["union"])


def test_one_treated_cluster_is_doubted():
    guns = table("guns").eval("alone = 1 * ((state == 'Iowa') & (year > 1988))")
    fit = sd.glm(guns, "log_violent ~ alone + density | state + year", cluster="state", cov="cr2")
    assert [doubt.split(",")[0] for doubt in fit.warnings] == ["A single cluster decides 'alone'"]


@pytest.mark.parametrize(
    ("options", "message"), [({}, "needs cluster="), ({"cluster": ["state", "year"]}, "takes one cluster column")]
)
def test_it_needs_one_cluster_column(options, message):
    with pytest.raises(sd.SubdataError, match=message):
        sd.glm(table("guns"), "violent ~ shall", cov="cr2", **options)


def test_too_many_matrices_are_refused():
    rows = table("wages").assign(cell=lambda rows: rows.index % 150)
    with pytest.raises(sd.SubdataError, match="545 of 150 columns are too many"):
        sd.glm(rows, "lwage ~ C(cell)", cluster="nr", cov="cr2")


@pytest.mark.parametrize("cov", ["model", "cr2"])
def test_more_terms_than_the_clusters_carry_are_refused(cov):
    fit = sd.glm(table("output"), "unemp ~ C(year)", cluster="region", cov=cov)
    with pytest.raises(sd.SubdataError, match="16 terms cannot be tested jointly, because 9 clusters carry at most 8"):
        fit.wald_test("C(year)")


def test_terms_whose_covariance_is_singular_are_refused():
    guns = table("guns")
    treated = guns["state"].isin(["Iowa", "Ohio"]) & (guns["year"] > 1993)
    fit = sd.glm(guns.assign(since=treated * (guns["year"] - 1993)), "log_violent ~ 0 + C(since)", cluster="state")
    with pytest.raises(sd.SubdataError, match="their covariance has rank 1"):
        fit.wald_test(list(fit.table.dropna().index[1:]))


@pytest.mark.parametrize(("terms", "warns"), [(2, False), (12, True)])
def test_a_joint_test_of_many_terms_on_few_clusters_warns(recwarn, terms, warns):
    fit = sd.glm(table("guns"), "log_violent ~ C(year) | state", cluster="state")
    fit.wald_test(list(fit.table.index[:terms]))
    assert any("rejects too often" in str(each.message) for each in recwarn) == warns
