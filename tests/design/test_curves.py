"""poly, bs and ns, against patsy's, formulaic's and the textbook's bases, and the histogram behind their constants."""

import formulaic
import numpy as np
import pandas as pd
import pytest

import spark_subdata as sd
from spark_subdata.kernels.histogram import Histogram
from tests.simulations.real_designs import public_table
from tests.tables import as_pandas


def wages():
    return public_table("AER", "CPS1988")[["wage", "experience"]].set_axis(["y", "x"], axis=1)


def test_the_fits_that_r_prints_for_its_own_examples():
    """Those of the help pages of ns and bs, on R's table of women's heights and weights."""
    women = public_table("datasets", "women")
    natural = sd.glm(women, "weight ~ ns(height, df = 5)")
    np.testing.assert_allclose(natural.coef, [114.7447, 15.9474, 25.1695, 33.2582, 50.7894, 45.0363], atol=1e-4)
    plain = sd.glm(women, "weight ~ bs(height, df = 5)")
    np.testing.assert_allclose(plain.coef, [114.8799, 3.4657, 13.0300, 27.6161, 40.8481, 49.1296], atol=1e-4)


@pytest.mark.parametrize("curve", ["bs(x, df=7)", "bs(x, df=4, degree=1)", "bs(x, knots=[5, 20])"])
def test_b_splines_are_patsys(curve):
    import statsmodels.formula.api as smf

    fit, peer = sd.glm(wages(), f"y ~ {curve}"), smf.ols(f"y ~ {curve}", wages()).fit()
    np.testing.assert_allclose(fit.table.iloc[:, :2].T, [peer.params, peer.bse], rtol=1e-7)


@pytest.mark.parametrize("df", [1, 2, 6])
def test_natural_splines_span_the_truncated_powers_also_beyond_the_data(df):
    rows = wages()
    knots = np.quantile(rows["x"], np.linspace(0, 1, df + 1))

    def basis(x):
        cubes = np.maximum(x[:, None] - knots, 0) ** 3
        scaled = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
        return np.column_stack([np.ones(len(x)), x, scaled[:, :-1] - scaled[:, -1:]])

    new = np.linspace(-30, 100, 50)
    expected = basis(new) @ np.linalg.lstsq(basis(rows["x"].to_numpy()), rows["y"], rcond=None)[0]
    fit = sd.glm(rows, f"y ~ ns(x, {df})")
    np.testing.assert_allclose(fit.predict(pd.DataFrame({"x": new}))["prediction"], expected, rtol=1e-7)
    assert fit.wald_test(f"ns(x, {df})").df == df


def test_a_quartic_in_the_calendar_year_keeps_every_term():
    rows = public_table("stevedata", "gss_wages")[["age", "year"]].dropna()
    fit = sd.glm(rows, "age ~ poly(year, 4)")
    x = formulaic.model_matrix("poly(year, 4)", rows).to_numpy()
    np.testing.assert_allclose(fit.coef, np.linalg.lstsq(x, rows["age"], rcond=None)[0], rtol=1e-7)
    assert fit.passes == 2


@pytest.mark.parametrize("seed", range(6))
def test_a_histogram_depends_on_no_order_or_cut_and_its_quantiles_are_close(thresholds, seed):
    thresholds(histogram_bins=1_024)
    rng = np.random.default_rng(seed)
    values = [rng.lognormal(0, 2, 20_000), 1.7e9 + rng.standard_normal(20_000), rng.integers(-9, 9, 20_000) * 1.0][
        seed % 3
    ]
    whole, merged = Histogram(), Histogram()
    whole.add(values)
    for piece in np.split(np.sort(values) if seed < 3 else values, np.sort(rng.integers(len(values), size=5))):
        part = Histogram()
        part.add(piece)
        merged.merge(part)
    np.testing.assert_array_equal([merged.low, merged.high, merged.counts], [whole.low, whole.high, whole.counts])
    shares = np.array([0, 0.3, 0.5, 0.9, 1])
    found = whole.quantiles(shares)
    assert (np.quantile(values, (shares - 0.02).clip(0)) <= found).all()
    assert (found <= np.quantile(values, (shares + 0.02).clip(max=1))).all()


def test_boundary_knots_are_rs():
    women = pd.DataFrame({"height": np.arange(58.0, 73), "weight": np.arange(15.0) ** 1.5})
    formulas = [f"weight ~ {kind}(height, df=4, Boundary.knots=c(60, 70))" for kind in ("ns", "bs")]
    expected = [
        [15.52794034, 23.83791859, 38.12236908, 35.62269288],
        [3.402479584, 14.64795817, 30.01575121, 38.67544064],
    ]
    np.testing.assert_allclose([sd.glm(women, formula).coef[1:] for formula in formulas], expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("call", "options"),
    [
        ("cut(x, 4)", {"bins": 4}),
        ("cut(x, c(-Inf, 2, 5, Inf))", {"bins": [-np.inf, 2, 5, np.inf]}),
        ("cut(x, [0, 2, 10], right=False)", {"bins": [0, 2, 10], "right": False}),
        ("cut(x, c(0, 2, 9), include.lowest=TRUE)", {"bins": [0, 2, 9], "include_lowest": True}),
    ],
)
@pytest.mark.parametrize("terms", ["{} * z", "0 + {}", "{}:z"])
def test_a_cut_is_the_categorical_of_its_intervals(call, options, terms):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {"x": np.arange(200) % 10, "z": 1e9 * ("*" in terms) + rng.integers(50, size=200), "y": rng.normal(size=200)}
    )
    rows["band"] = pd.cut(rows["x"], labels=False, **options)
    fit, expected = (sd.glm(rows, "y ~ " + terms.format(each)) for each in (call, "C(band)"))
    np.testing.assert_allclose(fit.table, expected.table, rtol=1e-6)
    np.testing.assert_allclose(fit.margins(), expected.margins(), rtol=1e-6)
    np.testing.assert_allclose(fit.anova(), expected.anova(), rtol=1e-6)


def test_constants_are_saved_and_predict_on_every_route(route, tmp_path):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {"x": 1e9 + rng.integers(9, size=300), "z": rng.normal(size=300), "y": rng.normal(size=300), "n": range(300)}
    )
    formula = "scale(y) ~ I(center(x)^2) + scale(exp(center(z))) + cut(z, c(-4, 0, 4))"
    fit = sd.glm(route(rows), formula)
    grown = np.exp(rows["z"] - rows["z"].mean())
    by_hand = rows.assign(a=(rows["x"] - rows["x"].mean()) ** 2, b=(grown - grown.mean()) / grown.std())
    expected = sd.glm(by_hand.assign(y=(rows["y"] - rows["y"].mean()) / rows["y"].std()), "y ~ a + b + I(z > 0)")
    np.testing.assert_allclose(fit.table, expected.table, rtol=1e-5, atol=1e-7)
    fit.save(tmp_path / "fit.json")
    new = rows[:3].assign(z=[*rows["z"][:2], 5.0])
    found = as_pandas(sd.load(tmp_path / "fit.json").predict(route(new))).sort_values("n")["prediction"].to_numpy(float)
    np.testing.assert_allclose(found, [*expected.predict(by_hand[:2])["prediction"], np.nan], rtol=1e-5)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ cut(x, c(0, 5, 9))", {}, "run from 0 to 9, and some lie in no interval"),
        ("y ~ cut(x, 1)", {}, "needs 2 to 200 intervals"),
        ("y ~ cut(x, 3, labels=False)", {}, "takes breaks, right, include.lowest"),
        ("y ~ scale(x - x)", {}, "no two values that differ"),
        ("y ~ x", {"weights": "scale(x)"}, "only for a model's formula"),
    ],
)
def test_bad_cuts_and_scales_are_refused(formula, options, message):
    with pytest.raises(sd.SubdataError, match=message):
        sd.glm(pd.DataFrame({"x": range(10), "y": np.arange(10) % 3}), formula, **options)


def test_cut_leaves_out_an_interval_without_values():
    rows = pd.DataFrame({"x": np.arange(1980.0, 1990), "y": np.arange(10) % 3})
    fit = sd.glm(rows, "y ~ cut(x, c(0, 5, 1984.5, 1984.7, 2000))")
    assert [name.partition("[T.")[2] for name in fit.coef.index] == ["", "(1984.7,2000]]"]
    assert fit.coef.iloc[0] == pytest.approx(0.8) and fit.predict(rows.assign(x=3.0))["prediction"].isna().all()
    assert sd.glm(rows, "y ~ cut(x, 2)").coef.index[1].endswith("(1984.5,1989.0]]")
