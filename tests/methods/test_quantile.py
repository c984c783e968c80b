"""Quantile regression, against quantreg and a general solver of linear programmes."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import spark_subdata as sd
from tests.methods import peer_cases
from tests.simulations.models import coverage
from tests.tables import as_pandas

FIGURES = ["estimate", "std_error"]
FEW_HELD = {"held_rows": 0, "held_rows_per_term": 150}


def trips(seed=0, rows=3_000):
    rng = np.random.default_rng(seed)
    x, noise = rng.uniform(size=rows), rng.standard_normal(rows)
    columns = {"x": x, "noise": noise, "y": x + (1 + x) * noise, "w": rng.lognormal(size=rows)}
    return pd.DataFrame(columns).assign(g=rng.choice(list("abc"), rows, p=[0.6, 0.3, 0.1]), city=np.arange(rows) % 70)


@pytest.mark.parametrize("limits", [{}, FEW_HELD], ids=["all rows held", "few held"])
@pytest.mark.parametrize("name", peer_cases.named("quantile"))
def test_it_equals_rq_and_its_errors_are_near_the_bootstraps(thresholds, limits, name):
    thresholds(**limits)
    case, expected = peer_cases.CASES[name], peer_cases.figures(name)
    fit = sd.quantreg(peer_cases.table(case.table), case.formula, q=peer_cases.QUANTILES, weights=case.weights)
    assert (np.abs(fit.coef - expected["estimate"]) < 0.02 * np.array(expected["bootstrap_error"])).all()
    ratios = np.log(fit.table["std_error"] / expected["bootstrap_error"]).dropna()
    assert len(ratios) > 3 and np.abs(ratios).max() < 0.4 and abs(ratios.mean()) < 0.15


RESPONSES = {
    "heavy tails": lambda rows: rows["x"] + rows["noise"] / rows["noise"][::-1].to_numpy(),
    "outliers": lambda rows: rows["y"].where(rows.index % 50 > 0, 1e6),
    "a level of zeros": lambda rows: rows["y"] * (rows["g"] != "a"),
    "counts": lambda rows: np.round(rows["noise"]),
    "exact": lambda rows: 2 * rows["x"],
}


@pytest.mark.parametrize("q", [0.3, 0.95])
@pytest.mark.parametrize("response", RESPONSES)
def test_few_held_rows_reach_the_least_loss(thresholds, response, q):
    thresholds(**FEW_HELD)
    rows = trips().assign(y=RESPONSES[response])
    fit = sd.quantreg(rows, "y ~ x + g", q=q, weights="w")
    x = np.column_stack([np.ones(len(rows)), rows["x"], rows["g"] == "b", rows["g"] == "c"])
    # The dual programme, whose greatest value is the least loss.
    dual = optimize.linprog(-rows["y"], A_eq=x.T, b_eq=np.zeros(4), bounds=np.outer(rows["w"], [q - 1, q]))
    residual = rows["y"] - x @ fit.coef
    assert fit.converged and rows["w"] @ (residual * (q - (residual < 0))) == pytest.approx(-dual.fun, 1e-8, 1e-6)


def test_a_long_table_holds_more_rows_and_so_saves_passes(thresholds):
    rows = trips(rows=200_000)
    thresholds(**FEW_HELD)
    few = sd.quantreg(rows, "y ~ x + g", q=0.9)
    thresholds(long_table_rows=10_000)
    more = sd.quantreg(rows, "y ~ x + g", q=0.9)
    assert more.passes < few.passes
    pd.testing.assert_frame_equal(more.table[FIGURES], few.table[FIGURES], rtol=1e-5)


def test_of_several_minima_it_takes_the_lowest_as_r_does_for_a_quantile():
    rows = trips(rows=1_000)
    for q in (0.5, 0.9):
        assert sd.quantreg(rows, "y ~ 1", q=q).coef.iloc[0] == pytest.approx(np.sort(rows["y"])[round(1_000 * q) - 1])


def test_several_quantiles_are_each_alone_with_a_joint_covariance():
    rows = trips()
    fit = sd.quantreg(rows, "y ~ x + g", q=[0.9, 0.25], cluster="city")
    for q in fit.q:
        alone = sd.quantreg(rows, "y ~ x + g", q=q, cluster="city")
        np.testing.assert_allclose(fit.table.loc[q, FIGURES], alone.table[FIGURES], rtol=1e-6)
        np.testing.assert_allclose(fit.margins().loc[q, FIGURES], alone.margins()[FIGURES], rtol=1e-6)
        np.testing.assert_allclose(fit.means().loc[[q], FIGURES], alone.means()[FIGURES], rtol=1e-6)
    # Two sample quantiles have the correlation sqrt(p (1 - q) / (q (1 - p))).
    cov = sd.quantreg(rows, "noise ~ 1", q=[0.25, 0.9]).cov.to_numpy()
    assert cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1]) == pytest.approx(np.sqrt(0.25 * 0.1 / (0.9 * 0.75)), rel=0.02)
    spread = fit.contrast("x@0.9 - x@0.25").iloc[0]
    assert spread["ci_low"] < 1.2816 + 0.6745 < spread["ci_high"] and spread["p_value"] < 1e-6


def test_every_route_gives_one_fit_and_one_prediction(route, thresholds):
    rows = trips()
    expected = sd.quantreg(rows, "y ~ x + g", q=[0.5, 0.8])
    thresholds(**FEW_HELD)
    fit = sd.quantreg(route(rows), "y ~ x + g", q=[0.5, 0.8])
    np.testing.assert_allclose(fit.table[FIGURES], expected.table[FIGURES], rtol=1e-6)
    found = as_pandas(fit.predict(route(rows)))
    below = [(found["y"] < found[f"prediction_{q}"]).mean() for q in fit.q]
    np.testing.assert_allclose(below, fit.q, atol=2e-3)


def test_the_responses_unit_origin_and_offset_change_nothing_else():
    rows = trips()
    expected = sd.quantreg(rows, "y ~ x + g", q=0.7).table[FIGURES][1:]
    moved = rows.assign(y=1e-9 * (rows["y"] + 1e4) + 1e-9 * rows["w"])
    found = sd.quantreg(moved, "y ~ x + g", q=0.7, offset="I(1e-9 * w)").table[FIGURES][1:]
    np.testing.assert_allclose(1e9 * found, expected, rtol=1e-6)


@pytest.mark.parametrize("quiet", [0.1, 1e-3, 1e3])
def test_a_rare_level_and_a_quiet_one_get_errors_of_their_own_size(quiet):
    rng = np.random.default_rng(0)
    sizes, spreads = np.array([20_000, 150, 3_000]), np.array([1, 1, quiet])
    rows = pd.DataFrame({"g": np.repeat(list("abc"), sizes), "y": rng.normal(0, np.repeat(spreads, sizes))})
    errors = sd.quantreg(rows, "y ~ 0 + g").table["std_error"]
    np.testing.assert_allclose(errors, np.sqrt(np.pi / 2 / sizes) * spreads, rtol=0.25)


def test_heavy_ties_warn_and_leave_no_error():
    with pytest.warns(sd.SubdataWarning, match="So many rows tie"):
        fit = sd.quantreg(trips(), "I(sign(noise) + (noise > 1)) ~ g", q=0.7)
    assert fit.table["std_error"].isna().all()


def test_few_rows_beyond_the_quantile_warn():
    with pytest.warns(sd.SubdataWarning, match=r"beyond the quantile for 'g\[T.c\]':"):
        sd.quantreg(trips(), "y ~ g", q=0.99)


def test_units_that_should_be_clusters_warn():
    with pytest.warns(sd.SubdataWarning, match="correlated within 'city'"):
        sd.quantreg(trips().eval("y = y + 5 * sin(city) * x"), "y ~ x + C(city)")


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("y ~ x", {"q": 90}, "q must be"),
        ("y ~ x", {"q": "0.9"}, "q must be"),
        ("y ~ x", {"q": []}, "q must be"),
        ("y ~ x", {"q": [0.5, 0.5]}, "different"),
        ("y ~ x", {"cov": "model"}, "does not offer cov='model'"),
        ("y ~ x | city", {}, "Only sd.glm absorbs"),
        ("g ~ x", {}, "must be numeric"),
    ],
)
def test_refusals(formula, options, cause):
    with pytest.raises(sd.SubdataError, match=cause):
        sd.quantreg(trips(), formula, **options)


def test_clustered_intervals_cover_under_unequal_spread():
    found = coverage("0.9 quantile", "air fares", True, 70)
    assert 91 < found["coverage"] < 99 and found["warned"] < 5
