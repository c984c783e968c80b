"""poly, bs and ns, against patsy's, formulaic's and the textbook's bases, and the histogram behind their constants."""

import formulaic
import numpy as np
import pandas as pd
import pytest

import spark_subdata as sd
from spark_subdata.kernels.histogram import Histogram
from tests.simulations.real_designs import public_table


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
