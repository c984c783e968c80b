import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import spark_subdata as sd
from tests.simulations.iboss import coverage
from tests.tables import DATA, as_pandas, linear_frame

REFERENCE = json.loads((DATA / "iboss.json").read_text())


@pytest.mark.parametrize("case", REFERENCE, ids=lambda case: f"k={case['k']}")
def test_numbers_are_those_of_r(route, case):
    data = route(pd.read_csv(DATA / "iboss.csv"))
    plain = sd.iboss(data, "y ~ . - id", k=case["k"], adjust_intercept=False)
    np.testing.assert_allclose(plain.coef, case["coefficients"], rtol=1e-10)
    np.testing.assert_allclose(plain.table["std_error"], case["std_errors"], rtol=1e-10)
    fit = sd.iboss(data, "y ~ . - id", k=case["k"])
    assert fit.coef["Intercept"] == pytest.approx(case["adjusted_intercept"], rel=1e-10)
    assert sorted(as_pandas(fit.subdata)["id"]) == case["ids"]
    assert (fit.passes, fit.n_rows, fit.warnings) == (1, 1500, [])


def test_table_equals_statsmodels_on_the_subdata():
    frame = linear_frame(5000, 3, sigma=8)
    fit = sd.iboss(frame, "y ~ x1 * x2 + x3", k=90, select_on=["x1", "x2", "x3"], adjust_intercept=False)
    assert fit.subdata.index.equals(sd.select(frame, ["x1", "x2", "x3"], k=90).index)
    peer = smf.ols("y ~ x1 + x2 + x3 + x1:x2", fit.subdata).fit()
    expected = np.column_stack([peer.params, peer.bse, peer.tvalues, peer.pvalues, peer.conf_int()])
    np.testing.assert_allclose(fit.table, expected, rtol=1e-8)
    np.testing.assert_allclose(fit.cov, peer.cov_params(), rtol=1e-8)
    np.testing.assert_allclose(fit.conf_int(0.8), peer.conf_int(0.2), rtol=1e-8)


def test_adjusted_intercept_and_d_efficiency_follow_their_formulas():
    frame = linear_frame(4000, 3) + 5
    fit = sd.iboss(frame, "y ~ .", k=120)
    z, slopes = frame.drop(columns="y"), fit.cov.iloc[1:, 1:]
    assert fit.cov.iloc[0, 0] == pytest.approx(fit.sigma**2 / 4000 + z.mean() @ slopes @ z.mean())
    x = sm.add_constant(fit.subdata[z.columns])
    bound = 120**4 / 4**3 * ((z.max() - z.min()) ** 2).prod()
    assert fit.d_efficiency == pytest.approx((np.linalg.det(x.T @ x) / bound) ** (1 / 4))


def test_d_efficiency_of_a_factorial_design_is_one():
    corners = pd.DataFrame([(a, b) for a in (-1, 3) for b in (0, 1)] * 5, columns=["a", "b"])
    assert sd.iboss(corners.assign(y=np.arange(20.0)), "y ~ .", k=20).d_efficiency == pytest.approx(1)


@pytest.mark.parametrize("weighted", [True, False])
def test_leverage_estimates_are_equation_6(weighted):
    fit = sd.iboss(linear_frame(800, 2), "y ~ .", k=200, method="leverage", weighted=weighted, adjust_intercept=False)
    rows = fit.subdata
    assert rows.index.has_duplicates
    peer = smf.wls("y ~ x1 + x2", rows, weights=rows["weight"] if weighted else 1.0).fit()
    np.testing.assert_allclose(fit.coef, peer.params)


def test_pooling_blocks_equals_combining_their_estimates():
    frame = linear_frame(6000, 3).assign(day=np.repeat([1, 2, 3], [1000, 2000, 3000]))
    fit = sd.iboss(frame, "y ~ .", k=180, method="iboss-dc", by="day", adjust_intercept=False)
    local = [smf.ols("y ~ x1 + x2 + x3", rows).fit() for _, rows in fit.subdata.groupby("day")]
    assert [each.nobs for each in local] == [30, 60, 90]
    information = [np.linalg.inv(each.normalized_cov_params) for each in local]
    combined = np.linalg.solve(sum(information), sum(m @ each.params for m, each in zip(information, local)))
    np.testing.assert_allclose(fit.coef, combined)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "iboss-dc", "blocks": 4}, {"method": "uniform"}, {"method": "leverage"},
     {"method": "shrinkage-leverage"}, {"method": "leverage", "weighted": False}],
    ids=str,
)  # fmt: skip
def test_intervals_cover_and_the_warning_stays_quiet(options):
    covered, warned = coverage(runs=400, n=1500, p=3, k=120, **options)
    assert covered.between(0.92, 0.98).all() and 0.935 < covered.mean() < 0.965, covered
    assert warned <= 0.05


def test_the_flights_earn_the_lack_of_fit_warning(route, flights):
    with pytest.warns(sd.SubdataWarning) as caught:
        fit = sd.iboss(route(flights), "arr_delay ~ dep_delay + distance + air_time + hour", k=1000)
    assert [str(each.message) for each in caught if issubclass(each.category, sd.SubdataWarning)] == fit.warnings
    assert (fit.n_rows, fit.n_dropped) == (327_346, 9_430)
    assert "sd.glm" in fit.warnings[-1] and "Warning: Lack of fit" in fit.summary()


def test_an_exact_line_earns_no_warning():
    fit = sd.iboss(linear_frame(5000, 3, sigma=0), "y ~ .", k=60)
    np.testing.assert_allclose(fit.coef, 1)
    assert fit.warnings == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 3}, "too few"), ({"k": 0}, "k must be"), ({"k": 2.5}, "k must be"), ({"seed": None}, "seed must"),
        ({"method": "ibos"}, "method must be"), ({"blocks": 3}, "has no blocks"),
        ({"select_on": ["y"]}, "includes the response"), ({"key": "idd"}, "no column 'idd'"),
    ],
)  # fmt: skip
def test_bad_arguments(options, message):
    with pytest.raises(sd.SubdataError, match=message):
        sd.iboss(linear_frame(100, 2), "y ~ .", **options)
