"""Absorbed effects on real panels, against pyfixest and against the same model with indicators."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest

import spark_subdata as sd
from spark_subdata import datasets
from tests.simulations.real_designs import public_table
from tests.tables import as_pandas

# The thresholds with which a small table takes each plan.
BUCKETS = {"few_levels": 0, "bucket_bytes": 60_000}
PLANS = {
    "tabulated": {},
    "buckets": BUCKETS,
    "spilled, with a second survey": BUCKETS | {"spool_bytes": 0, "surveyed_levels": 5},
}


@functools.cache
def panel(name):
    if name == "wages":
        wages = public_table("wooldridge", "wagepan")
        occupation = wages.filter(regex=r"^occ\d").to_numpy().argmax(axis=1)
        columns = ["lwage", "union", "married", "hours", "expersq", "nr", "year", "educ", "exper"]
        return wages[columns].assign(occupation=occupation, w=wages["hours"] / 2_000)
    if name == "deaths":
        deaths = public_table("AER", "Fatalities")[["fatal", "beertax", "unemp", "state", "year", "pop"]]
        return deaths.assign(log_pop=np.log(deaths["pop"]), w=deaths["unemp"] / 7)
    columns = ["arr_delay", "dep_delay", "hour", "tailnum", "dest", "origin", "month", "day", "distance"]
    flights = datasets.flights()[::50][columns].dropna().reset_index(drop=True)
    return flights.assign(quarters_late=flights["arr_delay"].clip(lower=0) // 15, w=flights["distance"] / 1_000)


WAGES = "lwage ~ union + married + expersq"
CASES = {
    "one effect": ("wages", f"{WAGES} | nr", {}),
    "two, robust": ("wages", f"{WAGES} | nr + year", {"cov": "hc1"}),
    "three, nested cluster": ("wages", f"{WAGES} | nr + year + occupation", {"cluster": "nr"}),
    "coarser cluster, weights": ("wages", f"{WAGES} | nr + year", {"cluster": "educ", "weights": "w"}),
    "crossed cluster": ("wages", f"{WAGES} | year + occupation", {"cluster": "nr"}),
    "two clusters": ("flights", "arr_delay ~ dep_delay + hour | tailnum + dest", {"cluster": ["tailnum", "dest"]}),
    "singletons, interaction": ("flights", "arr_delay ~ dep_delay | tailnum + origin:month", {"weights": "w"}),
    "poisson": ("deaths", "fatal ~ beertax + unemp | state + year", {"family": "poisson"}),
    "poisson, offset, weights": (
        "deaths",
        "fatal ~ beertax + unemp | state + year",
        {"family": "poisson", "offset": "log_pop", "weights": "w", "cluster": "state"},
    ),
    "poisson, separated levels": (
        "flights",
        "quarters_late ~ hour + w | tailnum + month",
        {"family": "poisson", "cluster": "dest"},
    ),
}


@functools.cache
def by_pyfixest(case):
    pyfixest = pytest.importorskip("pyfixest")
    name, formula, options = CASES[case]
    cluster = options.get("cluster")
    vcov = (
        {"CRV1": "+".join(np.atleast_1d(cluster))}
        if cluster
        else {"model": "iid", "hc1": "hetero"}[options.get("cov", "model")]
    )
    shared = {"vcov": vcov, "weights": options.get("weights"), "demeaner": pyfixest.MapDemeaner(fixef_tol=1e-11)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if "family" not in options:
            return pyfixest.feols(formula.replace(":", "^"), panel(name), **shared)
        if vcov == "iid":  # As in R's glm with dummies, the Poisson model's own errors have no small-sample factor.
            shared["ssc"] = pyfixest.ssc(k_adj=False)
        return pyfixest.fepois(
            formula, panel(name), offset=options.get("offset"), iwls_tol=1e-13, iwls_maxiter=100, **shared
        )


def require_pyfixests(case, place=lambda table: table):
    name, formula, options = CASES[case]
    peer = by_pyfixest(case)
    fit = sd.glm(place(panel(name)), formula, **options)
    expected = peer.tidy().loc[fit.table.index]
    np.testing.assert_allclose(fit.table["estimate"], expected["Estimate"], rtol=1e-6)
    np.testing.assert_allclose(fit.table["std_error"], expected["Std. Error"], rtol=1e-6)
    np.testing.assert_allclose(fit.table[["ci_low", "ci_high"]], expected[["2.5%", "97.5%"]], rtol=1e-5)
    assert (fit.n_rows, fit.converged) == (peer._N, True)
    if "family" not in options:
        assert fit.estimates.df == peer._df_t
        assert fit.within_r_squared == pytest.approx(peer._r2_within, rel=1e-6)
    return fit


@pytest.mark.parametrize("plan", PLANS)
@pytest.mark.parametrize("case", CASES)
def test_every_plan_gives_pyfixests_fit(thresholds, case, plan):
    thresholds(**PLANS[plan])
    require_pyfixests(case)


@pytest.mark.parametrize(
    ("case", "plan"),
    [("three, nested cluster", "tabulated"), ("two clusters", "buckets"), ("poisson, offset, weights", "tabulated")],
)
def test_every_route_gives_pyfixests_fit(route, thresholds, case, plan):
    thresholds(**PLANS[plan], min_task_values=1)
    require_pyfixests(case, route)


def test_a_matrix_too_large_for_the_driver_is_multiplied_by_passes(thresholds):
    thresholds(**BUCKETS, max_coupling_entries=0)
    assert require_pyfixests("three, nested cluster").passes > 10


def test_few_levels_take_one_pass():
    assert require_pyfixests("one effect").passes == 1


@pytest.mark.parametrize("plan", ["tabulated", "buckets"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("cov", ["hc0", "hc2", "hc3"])
def test_sandwiches_are_those_of_the_model_with_indicators(thresholds, plan, family, cov):
    import statsmodels.api as sm

    thresholds(**PLANS[plan])
    rows = panel("deaths")
    fit = sd.glm(rows, "fatal ~ beertax + unemp | state + year", family=family, cov=cov, weights="w")
    x = pd.get_dummies(rows[["beertax", "unemp", "state", "year"]], columns=["state", "year"], drop_first=True)
    x = x.assign(constant=1).to_numpy(float)
    peer_family = sm.families.Poisson() if family == "poisson" else sm.families.Gaussian()
    mean = sm.GLM(rows["fatal"], x, peer_family, var_weights=rows["w"]).fit(tol=1e-12).fittedvalues.to_numpy()
    weight = rows["w"].to_numpy() * peer_family.variance(mean)
    solved = np.linalg.solve(x.T * weight @ x, x.T)
    leverage = weight * np.einsum("ij,ji->i", x, solved)
    squares = (rows["w"] * (rows["fatal"] - mean)) ** 2 / (1 - leverage) ** {"hc0": 0, "hc2": 1, "hc3": 2}[cov]
    scale = np.sum(rows["w"] * (rows["fatal"] - mean) ** 2 / peer_family.variance(mean)) / (len(x) - x.shape[1])
    cautious = np.maximum((rows["w"] * (rows["fatal"] - mean)) ** 2 / (1 - leverage) ** 2, scale * weight)
    shares = solved[:2] ** 2 * weight / (solved[:2] ** 2 @ weight)[:, None]
    is_swaying = (leverage > 0.3) & (shares > 0.1)
    assert is_swaying.sum() == 1
    variances = (solved[:2] ** 2 * np.where(is_swaying, cautious, squares)).sum(axis=1)
    np.testing.assert_allclose(fit.table["std_error"], np.sqrt(variances), rtol=1e-6)


@pytest.mark.parametrize("plan", ["tabulated", "buckets"])
def test_frequency_weights_stand_for_copies(thresholds, plan):
    thresholds(**PLANS[plan])
    rows = panel("flights")[:2_000].assign(n=lambda rows: rows["day"] % 3)
    copied = rows.loc[rows.index.repeat(rows["n"])]
    for options in ({}, {"cov": "hc1"}, {"cluster": "dest"}):
        fit = sd.glm(rows, "arr_delay ~ dep_delay | tailnum + origin", freq_weights="n", **options)
        pd.testing.assert_frame_equal(fit.table, sd.glm(copied, fit.formula, **options).table, rtol=1e-7)


def test_a_huge_level_is_dealt_out_and_changes_nothing(thresholds):
    rows = panel("wages").assign(nr=lambda rows: rows["nr"].where(rows["nr"] % 2 == 0, -1))
    expected = sd.glm(rows, f"{WAGES} | nr + year", cluster="nr")
    thresholds(**BUCKETS)
    fit = sd.glm(rows, expected.formula, cluster="nr")
    pd.testing.assert_frame_equal(fit.table, expected.table, rtol=1e-8)
    assert any("One cluster of 'nr' has" in text for text in fit.warnings)


def chained_firms(firms=3_000, per_firm=4):
    """Workers move only to the next firm."""
    rng = np.random.default_rng(0)
    worker = np.repeat(np.arange(firms * per_firm), 3)
    firm = worker // per_firm + np.tile([0, 0, 1], firms * per_firm)
    effect = np.cumsum(rng.standard_normal(firms + 1))[firm]
    x = rng.standard_normal(len(worker)) + effect
    return pd.DataFrame({"worker": worker, "firm": firm, "x": x, "y": 2 * x + 5 * effect + np.sin(worker)})


@pytest.mark.parametrize("plan", [{}, {"few_levels": 0}])
def test_a_chain_of_levels_converges_in_few_steps(thresholds, plan):
    thresholds(**plan, conjugate_gradient_steps=300)
    fit = sd.glm(chained_firms(), "y ~ x | worker + firm")
    assert fit.converged and fit.coef["x"] == pytest.approx(2, abs=1e-9)


def test_a_failure_to_converge_is_reported(thresholds):
    thresholds(conjugate_gradient_steps=5)
    fit = sd.glm(chained_firms(300), "y ~ x | worker + firm")
    assert not fit.converged and any("did not converge in 5 steps" in text for text in fit.warnings)


@pytest.mark.parametrize("plan", ["tabulated", "buckets"])
def test_what_is_dropped_is_reported(thresholds, plan):
    thresholds(**PLANS[plan])
    fit = sd.glm(panel("wages"), "lwage ~ educ + union + exper | nr + year")
    assert fit.table["estimate"].isna().tolist() == [True, False, True]
    assert any("'educ'" in text and "'exper'" in text and "collinear with the effects" in text for text in fit.warnings)

    rows = pd.DataFrame({"g": list("aaabbcddd"), "y": [1, 2, 4, 0, 0, 3, 1, 0, 2], "x": [0, 1, 2, 0, 1, 2, 0, 1, 2]})
    fit = sd.glm(rows, "y ~ x | g", family="poisson")
    assert (fit.n_rows, fit.n_singletons, fit.n_separated, fit.n_dropped) == (6, 1, 2, 3)


def test_a_slope_that_separates_has_no_error():
    rows = panel("deaths").assign(none=lambda rows: (rows.index % 11 == 0) * 1.0)
    rows["fatal"] *= 1 - rows["none"]
    fit = sd.glm(rows, "fatal ~ beertax + none | state + year", family="poisson")
    expected = sd.glm(rows[rows["none"] == 0], "fatal ~ beertax | state + year", family="poisson")
    assert not fit.converged and any("Separation" in text and "'none'" in text for text in fit.warnings)
    assert np.isnan(fit.table.loc["none", "std_error"])
    assert fit.coef["beertax"] == pytest.approx(expected.coef["beertax"], rel=1e-5)


@pytest.mark.parametrize(
    ("family", "plan"), [("poisson", {}), ("gaussian", {"few_levels": 0, "kept_effects": 0})], ids=["kept", "computed"]
)
def test_predictions_are_those_of_the_model_with_indicators(route, thresholds, family, plan):
    thresholds(**plan)
    rows = panel("deaths")
    options = {"family": family, "offset": "log_pop"}
    fit = sd.glm(route(rows), "fatal ~ beertax | year + state", **options)
    effects = as_pandas(fit.effects())
    assert list(effects) == ["effect", "state", "year", "estimate", "n_rows"]
    assert effects.groupby("effect")["n_rows"].agg(["size", "sum"]).to_numpy().tolist() == [[48, 336], [7, 336]]
    expected = sd.glm(rows, "fatal ~ beertax + C(year) + state", **options)
    assert (fit.deviance, fit.null_deviance, fit.aic) == pytest.approx(
        (expected.deviance, expected.null_deviance, expected.aic)
    )
    new = rows.assign(state=rows["state"].where(rows.index > 0, "unseen"), row=rows.index)
    predicted = as_pandas(fit.predict(route(new))).sort_values("row")
    assert list(predicted) == [*new, "prediction"] and np.isnan(predicted["prediction"].iloc[0])
    np.testing.assert_allclose(predicted["prediction"][1:], expected.predict(rows)["prediction"][1:], rtol=1e-7)


def test_a_saved_fit_keeps_its_effects_or_says_that_it_cannot_predict(thresholds, tmp_path):
    rows = panel("wages")
    fit = sd.glm(rows, f"{WAGES} | nr + year")
    fit.save(tmp_path / "kept.json")
    pd.testing.assert_frame_equal(sd.load(tmp_path / "kept.json").predict(rows), fit.predict(rows))
    thresholds(few_levels=0, kept_effects=100)
    sd.glm(rows, fit.formula).save(tmp_path / "not.json")
    with pytest.raises(sd.SubdataError, match="saved without its 553 effects"):
        sd.load(tmp_path / "not.json").predict(rows)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("lwage ~ union | nr + ", {}, "cannot be parsed"),
        ("lwage ~ union | nr | year", {}, "cannot be parsed"),
        ("lwage ~ union | worker", {}, "'worker'"),
        ("union ~ lwage | nr", {"family": "binomial"}, "only by the gaussian, poisson"),
        ("lwage ~ union | nr:year", {}, "No rows are left"),
        ("lwage ~ union | nr", {"combine": "average"}, "need the exact fit"),
    ],
)
def test_bad_requests_are_refused(formula, options, message):
    with pytest.raises(sd.SubdataError, match=message):
        sd.glm(panel("wages"), formula, **options)


def test_only_glm_absorbs():
    with pytest.raises(sd.SubdataError, match=r"Only sd\.glm absorbs"):
        sd.penalized(panel("wages"), "lwage ~ union + married | nr")
