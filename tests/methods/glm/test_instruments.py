"""Two-stage least squares, against AER and by the definitions of its tests."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import spark_subdata as sd
from tests.methods import peer_cases
from tests.simulations.models import coverage, weak_instruments
from tests.tables import as_pandas

FIGURES = ["estimate", "std_error"]
MODEL = "q ~ x | price ~ cost + tax"


def market(seed=0, rows=900, strength=1.0):
    rng = np.random.default_rng(seed)
    x, cost, tax, taste, noise = rng.standard_normal((5, rows))
    price = strength * (cost + tax / 2) + taste
    columns = {"x": x, "cost": cost, "tax": tax, "price": price, "q": x - price + taste + noise * (1 + cost**2) / 2}
    return pd.DataFrame(columns).assign(
        store=np.arange(rows) % 60, g=rng.choice(list("abc"), rows), w=rng.uniform(1, 2, rows)
    )


@pytest.mark.parametrize("kind", ["model", "hc1", "cluster"])
@pytest.mark.parametrize("name", peer_cases.named("iv"))
def test_it_equals_aer(name, kind):
    case, expected = peer_cases.CASES[name], peer_cases.figures(name)
    fit = sd.glm(peer_cases.table(case.table), case.formula, **peer_cases.options(name, kind))
    table = fit.table.loc[case.terms + case.endogenous]
    np.testing.assert_allclose(table["estimate"], expected["estimate"], rtol=1e-7)
    np.testing.assert_allclose(table["std_error"], expected["std_error"][kind], rtol=1e-7)
    np.testing.assert_allclose(fit.first_stage["F"], expected["first_stage"][kind], rtol=1e-7)
    if len(case.instruments) == len(case.endogenous):
        assert fit.overidentification is None
    elif kind == "model" and not case.weights:  # AER's variance has no degrees of freedom taken off.
        sargan = expected["sargan"] * expected["residual_df"] / expected["rows"]
        assert fit.overidentification.statistic == pytest.approx(sargan)


@pytest.mark.parametrize("formula", [MODEL, "q ~ x + g | store | price ~ cost + tax"])
def test_every_route_gives_one_fit_and_one_prediction(route, formula):
    rows = market()
    fit, expected = (sd.glm(data, formula, cluster="store") for data in (route(rows), rows))
    np.testing.assert_allclose(fit.table, expected.table, rtol=1e-8)
    np.testing.assert_allclose(fit.first_stage, expected.first_stage, rtol=1e-8)
    without_instruments = rows.drop(columns=["cost", "tax"])
    predicted = as_pandas(fit.predict(route(without_instruments))).sort_values("x")["prediction"]
    np.testing.assert_allclose(((rows.sort_values("x")["q"].to_numpy() - predicted) ** 2).sum(), fit.deviance)


@pytest.mark.parametrize(
    ("options", "peer"),
    [({}, {}), ({"cov": "hc1"}, {"cov_type": "HC1"}), ({"cluster": "store"}, {"cov_type": "cluster"})],
)
@pytest.mark.parametrize(
    ("seed", "strength", "pieces"), [(0, 1.0, 1), (2, 0.05, None), (3, 0.0, None), (8, 0.06, None)]
)
def test_the_anderson_rubin_set_holds_the_values_that_its_test_accepts(options, peer, seed, strength, pieces):
    rows = market(seed, strength=strength)
    found = sd.glm(rows, MODEL, **options).anderson_rubin(0.9)
    peer = peer | ({"cov_kwds": {"groups": rows["store"]}} if "cluster" in options else {})

    # Each unit's share of the squares of the instruments, once those are orthonormal.
    basis = np.linalg.qr(rows.assign(one=1)[["one", "x", "cost", "tax"]])[0]
    units = rows["store"] if "cluster" in options else rows.index
    shares = pd.DataFrame(basis[:, 2:] ** 2).groupby(units).sum().to_numpy()

    def p_value(value):
        fit = sm.OLS(rows["q"] - value * rows["price"], basis).fit(**peer)
        slopes, cov = fit.params[2:].to_numpy(), fit.cov_params().to_numpy()[2:, 2:]
        if not options:
            return stats.f.sf(slopes @ np.linalg.solve(cov, slopes) / 2, 2, fit.df_resid)
        df = 59 if "cluster" in options else fit.df_resid
        overlaps = shares.T @ shares
        slopes = slopes * np.sqrt((1 - np.diag(overlaps)) * (df + 1) / df)
        df = min(df, 6 / (overlaps.sum() + np.trace(overlaps)) - 1)
        return stats.f.sf(slopes @ np.linalg.solve(cov, slopes) * (df - 1) / (2 * df), 2, df - 1)

    assert len(found) == (pieces or len(found))
    ends = [end for piece in found for end in piece if np.isfinite(end)]
    np.testing.assert_allclose([p_value(end) for end in ends], 0.1, rtol=1e-6)
    for value in (-1e4, -3, -1, 0, 2, 1e4):
        assert (p_value(value) > 0.1) == any(low < value < high for low, high in found)


@pytest.mark.parametrize("effects", ["", "| g"])
@pytest.mark.parametrize(("unit", "options"), [("row", {"cov": "hc1"}), ("store", {"cluster": "store"})])
def test_an_instrument_that_few_units_decide_warns_and_its_set_still_covers(unit, options, effects):
    def fitted(seed, units):
        rows = market(seed, 600, strength=0).assign(row=np.arange(600)).eval(f"law = 1 * ({unit} < {units})")
        return sd.glm(rows, f"q ~ x {effects} | price ~ law", **options)

    with pytest.warns(sd.SubdataWarning, match="'law' rest on few"):
        fit = fitted(0, 1)
    assert fit.first_stage["F"].isna().all() and fit.anderson_rubin() == [(-np.inf, np.inf)]
    assert sum(any(low < -1 < high for low, high in fitted(seed, 2).anderson_rubin()) for seed in range(20)) >= 18


def test_hansens_j_is_the_least_gmm_criterion():
    rows = market()
    fit = sd.glm(rows, MODEL, cov="hc0")
    x, z = (rows.assign(one=1)[["one", "x", *names]].to_numpy() for names in (["price"], ["cost", "tax"]))
    scores = z * (rows["q"] - x @ fit.coef).to_numpy()[:, None]
    root = np.linalg.inv(np.linalg.cholesky(scores.T @ scores))
    [least] = np.linalg.lstsq(root @ z.T @ x, root @ z.T @ rows["q"], rcond=None)[1]
    assert fit.overidentification.statistic == pytest.approx(least)


def test_instruments_that_disagree_are_reported():
    fit = sd.glm(market().eval("q = q + tax"), MODEL)
    assert fit.overidentification.p_value < 1e-6 and fit.anderson_rubin() == []
    assert "empty" in fit.summary() and "Sargan" in fit.summary()


def test_terms_that_only_one_instrument_moves_are_weak_although_each_first_stage_is_strong():
    rows = market()
    rows["rival"] = rows["cost"] + rows["tax"] / 2 + np.random.default_rng(1).standard_normal(len(rows))
    with pytest.warns(sd.SubdataWarning, match="weak for 'price', 'rival'"):
        fit = sd.glm(rows, "q ~ x | price + rival ~ cost + tax")
    assert (fit.first_stage["F"] > 100).all() and (fit.first_stage["conditional_F"] < 10).all()
    with pytest.raises(sd.SubdataError, match="one endogenous term"):
        fit.anderson_rubin()


def test_full_compliance_is_least_squares():
    rows = market().eval("offer = price")
    fit = sd.glm(rows, "q ~ x | price ~ offer", cov="hc1")
    np.testing.assert_allclose(fit.table, sd.glm(rows, "q ~ x + price", cov="hc1").table, rtol=1e-6)
    assert fit.first_stage["F"].iloc[0] > 1e12 and not fit.warnings


@pytest.mark.parametrize(
    ("formula", "same"),
    [
        ("q ~ x | 0 | price ~ cost", "q ~ x | price ~ cost"),
        ("q ~ x + g | price * g ~ cost * g", "q ~ x + g | price + price:g ~ cost + cost:g"),
        ("q ~ . - store - w - g | price ~ cost + tax", MODEL),
        ("q ~ x | price ~ poly(cost, 2)", "q ~ x | price ~ cost + I(cost^2)"),
        ("q ~ x + offset(w) | price ~ cost", "I(q - w) ~ x | price ~ cost"),
        ("q ~ x | price ~ cost + tax + I(2 * x)", MODEL),
    ],
)
def test_other_spellings(formula, same):
    found, expected = (sd.glm(market(), each, cov="hc1") for each in (formula, same))
    np.testing.assert_allclose(found.table[FIGURES], expected.table[FIGURES], rtol=1e-8)
    np.testing.assert_allclose(found.first_stage, expected.first_stage, rtol=1e-8)


def test_an_endogenous_column_in_an_exogenous_term_warns():
    with pytest.warns(sd.SubdataWarning, match="'price' is endogenous, but also"):
        sd.glm(market(), "q ~ x + x:price | price ~ cost")


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("q ~ 1 | price + x ~ cost", {}, "too few instruments: 1 for the 2"),
        ("q ~ x | store | price ~ I(store * 2)", {}, "too few instruments.*collinear"),
        ("q ~ x | store | I(store + 1) ~ cost", {}, "constant, or collinear"),
        ("q ~ x | price ~ x", {}, "no instrument"),
        ("q ~ price | price ~ cost", {}, "no endogenous term"),
        ("q ~ x | price ~ price + cost", {}, "own instrument"),
        ("q ~ x | price ~ cost | store", {}, "last part"),
        ("q ~ x | price ~ cost + offset(w)", {}, "before the first bar"),
        ("q ~ x | price ~", {}, "each side"),
        ("q ~ 0 + x | g ~ C(store)", {}, "share a categorical or the constant"),
        (MODEL, {"family": "poisson"}, "need the linear model"),
        (MODEL, {"cov": "hc3"}, "does not offer cov='hc3'"),
        (MODEL, {"cov": "cr2", "cluster": "store"}, "does not offer cov='cr2'"),
        (MODEL, {"combine": "average"}, "exact fit"),
    ],
)
def test_refusals(formula, options, cause):
    with pytest.raises(sd.SubdataError, match=cause):
        sd.glm(market(), formula, **options)


def test_what_else_is_not_offered():
    rows = market()
    fit = sd.glm(rows, MODEL)
    for refused in (
        lambda: fit.update(rows),
        lambda: fit.predict(rows, interval="prediction"),
        lambda: sd.glm_by(rows, MODEL, by="g"),
        lambda: sd.quantreg(rows, MODEL),
        lambda: sd.glm(rows, "q ~ x").anderson_rubin(),
    ):
        with pytest.raises(sd.SubdataError, match="instruments"):
            refused()


def test_clustered_intervals_cover():
    assert 92 < coverage("instruments", "air fares", True, 100)["coverage"] < 98


def test_with_weak_instruments_only_anderson_and_rubins_interval_covers():
    found = weak_instruments("air fares", False, 0.05, 150)
    assert 91 < found["Anderson-Rubin"] < 99 and found["usual interval"] < 88 and found["called weak"] == 100
