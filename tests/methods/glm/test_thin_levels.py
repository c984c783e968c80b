"""Rare and separated levels are settled on the driver, at no pass each, and give the same fit."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special

import spark_subdata as sd

N = 30_000
FAMILIES = {
    "logit": ({"family": "binomial"}, sm.families.Binomial()),
    "probit": ({"family": "binomial", "link": "probit"}, sm.families.Binomial(sm.families.links.Probit())),
    "poisson": ({"family": "poisson"}, sm.families.Poisson()),
}


@pytest.fixture(autouse=True)
def small_tables_too(thresholds):
    thresholds(min_rows_for_thin_levels=0, max_batch_rows=512)


def with_rare_levels(rare_levels, seed=0):
    """Three common levels, and rare ones of 12 rows with 1 to 3 events. Few levels make dense columns."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.standard_normal(N), "g": rng.choice(["b", "c", "d"], N), "w": rng.integers(0, 3, N)})
    frame["y"] = 1.0 * (rng.random(N) < special.expit(frame["x"] + (frame["g"] == "c")))
    for i, rows in enumerate(rng.choice(N, (rare_levels, 12), replace=False)):
        frame.loc[rows, ["g", "w"]] = f"rare {i}", 1
        frame.loc[rows, "y"] = 1.0 * (np.arange(12) <= i % 3)
    return frame


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("rare_levels", [2, 14])
@pytest.mark.parametrize("cov", ["model", "hc0"])
def test_rare_levels_give_statsmodels_fit(name, rare_levels, cov):
    options, family = FAMILIES[name]
    frame = with_rare_levels(rare_levels)
    fit = sd.glm(frame, "y ~ g + x", cov=cov, **options)
    peer = smf.glm("y ~ g + x", frame, family=family).fit(tol=1e-13)
    assert fit.converged and fit.passes <= 5 + (cov != "model")
    np.testing.assert_allclose(fit.coef, peer.params[fit.coef.index], atol=1e-6)
    assert (fit.deviance, fit.null_deviance) == pytest.approx((peer.deviance, peer.null_deviance), rel=1e-9)
    if cov == "hc0":  # Whose bread is the observed information.
        peer = peer.model.fit(peer.params, method="newton", cov_type="HC0")
    is_common = ~fit.coef.index.str.contains("rare") | (cov == "model")  # Rows of high leverage are not trusted.
    np.testing.assert_allclose(fit.table["std_error"][is_common], peer.bse[fit.coef.index][is_common], rtol=2e-5)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("rare_levels", [2, 14])
@pytest.mark.parametrize(("level", "rows"), [("a", 20), ("a", 9_000), ("z", 20), ("z", 9_000)])
def test_a_separated_level_of_any_size_costs_no_passes(thresholds, name, rare_levels, level, rows):
    """The level "a" is the reference. In the limit its rows say nothing of the other terms."""
    options, family = FAMILIES[name]
    others = with_rare_levels(rare_levels)
    frame = pd.concat([others, others[:rows].assign(g=level, y=0.0)]).sample(frac=1, random_state=0)
    fit = sd.glm(frame, "y ~ g + x", weights="w", **options)
    counted = others[others["w"] > 0]
    peer = smf.glm("y ~ g + x", counted, family=family, var_weights=counted["w"]).fit(tol=1e-13)
    assert not fit.converged and any("Separation" in text for text in fit.warnings)
    assert fit.table.loc["x", ["estimate", "std_error"]].tolist() == pytest.approx(
        [peer.params["x"], peer.bse["x"]], rel=1e-6
    )
    np.testing.assert_allclose(fit.predict(counted)["prediction"], peer.fittedvalues, rtol=1e-5)
    assert fit.deviance == pytest.approx(peer.deviance, rel=1e-7)

    thresholds(min_rows_for_thin_levels=10**9)
    slow = sd.glm(frame, "y ~ g + x", weights="w", **options)
    assert fit.passes <= 5 < slow.passes
    assert fit.table["std_error"].isna().tolist() == slow.table["std_error"].isna().tolist()
    assert fit.null_deviance == pytest.approx(slow.null_deviance, rel=1e-9)


def test_separation_along_numbers_is_still_found_beside_a_rare_level():
    frame = with_rare_levels(2).assign(z=lambda f: f["x"])
    frame.loc[frame.index[frame["y"] == 0][:8], "z"] += 1.5
    fit = sd.glm(frame, "y ~ g + x + z", family="binomial")
    assert not fit.converged and "Separation" in fit.warnings[0]
    assert fit.table["std_error"].isna().tolist() == [term in ("x", "z") for term in fit.table.index]


def test_every_route_collects_the_same_rows(route):
    frame = with_rare_levels(14)[:8_000].assign(y=lambda f: f["y"] * (f["g"] != "d"))
    fit, expected = (sd.glm(data, "y ~ g + x", family="binomial") for data in (route(frame), frame))
    columns = ["estimate", "std_error"]
    pd.testing.assert_frame_equal(fit.table[columns].dropna(), expected.table[columns].dropna(), atol=1e-6)
