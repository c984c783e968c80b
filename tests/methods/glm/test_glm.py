import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.genmod.families import links

import spark_subdata as sd
from spark_subdata.kernels.families import catalogue
from tests.simulations.glm import coverage
from tests.tables import linear_frame, small_frame

TERMS = "distance + hour + origin + carrier"
# name: (response, our options, statsmodels' family)
FAMILIES = {
    "gaussian": ("arr_delay", {}, sm.families.Gaussian()),
    "binomial": ("late", {}, sm.families.Binomial()),
    "poisson": ("quarters", {}, sm.families.Poisson()),
    "gamma": ("air_time", {"link": "log"}, sm.families.Gamma(links.Log())),
    "tweedie": ("lateness", {"power": 1.4}, sm.families.Tweedie(var_power=1.4)),
    "negative_binomial": ("quarters", {"dispersion": 2.0}, sm.families.NegativeBinomial(alpha=2.0)),
}


# With the pass that finds the levels.
FLIGHTS_PASSES = {"gaussian": 1, "binomial": 5, "poisson": 6, "gamma": 4, "tweedie": 6, "negative_binomial": 6}


@pytest.fixture(scope="module")
def delays(flights):
    frame = flights[["arr_delay", "air_time", "distance", "hour", "origin", "carrier", "day", "month"]].dropna()
    lateness = frame["arr_delay"].clip(lower=0)
    return frame.assign(
        late=(lateness > 15) * 1.0,
        lateness=lateness,
        quarters=lateness // 15,
        w=1 + frame["day"] % 3,
        o=frame["month"] / 20,
    )


@pytest.fixture(scope="module")
def peer_fits(delays):
    cache = {}

    def fit(family):
        if family not in cache:
            response, _, peer = FAMILIES[family]
            model = smf.glm(f"{response} ~ {TERMS}", delays, family=peer, var_weights=delays["w"], offset=delays["o"])
            plain = model.fit(tol=1e-9, tol_criterion="params", rtol=0)
            robust = model.fit(start_params=plain.params, cov_type="HC0", maxiter=1)
            cache[family] = {"model": (plain.params, plain.bse), "hc0": (robust.params, robust.bse)}
        return cache[family]

    return fit


@pytest.mark.parametrize("family", FAMILIES)
def test_flights_equal_statsmodels(route, delays, peer_fits, thresholds, family):
    thresholds(min_grouped_rows=10**9, max_cells=0)  # So that Newton's passes are what is tested.
    if route.name in ("parquet-spark", "dataframe") and family not in ("gaussian", "poisson"):
        pytest.skip("a family's code is the same on every route, and these are slow")
    response, options, _ = FAMILIES[family]
    data = route(delays[[response, *TERMS.split(" + "), "w", "o"]])
    for cov, (estimate, std_error) in peer_fits(family).items():
        fit = sd.glm(data, f"{response} ~ {TERMS}", family=family, weights="w", offset="o", cov=cov, **options)
        np.testing.assert_allclose(fit.coef[estimate.index], estimate, rtol=1e-6)
        np.testing.assert_allclose(fit.table["std_error"][estimate.index], std_error, rtol=1e-6)
        # No family's variance describes the flights, and one carrier has 29 of them.
        assert all(("cov='hc1'" if cov == "model" else "'carrier[T.OO]'") in doubt for doubt in fit.warnings)
        one_more = (family, cov) == ("gaussian", "hc0") or (family, route.name) == ("poisson", "dataframe")
        assert fit.passes <= FLIGHTS_PASSES[family] + one_more


def test_longley_has_seven_digits(route):
    """Against the certified values of NIST's Statistical Reference Datasets."""
    estimates = [-3482258.63459582, 15.0618722713733, -0.0358191792925910, -2.02022980381683, -1.03322686717359,
                 -0.0511041056535807, 1829.15146461355]  # fmt: skip
    errors = [890420.383607373, 84.9149257747669, 0.0334910077722432, 0.488399681651699, 0.214274163161675,
              0.226073200069370, 455.478499142212]  # fmt: skip
    fit = sd.glm(route(sm.datasets.longley.load_pandas().data, 3), "TOTEMP ~ .")
    np.testing.assert_allclose(fit.table[["estimate", "std_error"]].T, [estimates, errors], rtol=1e-9)
    assert fit.passes == 1


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize(
    ("family", "link"), [(name, link.name) for name, family in catalogue.FAMILIES.items() for link in family.links]
)
def test_every_link_equals_statsmodels(family, link):
    frame = small_frame()
    peer_link = {"identity": links.Identity, "log": links.Log, "inverse": links.InversePower, "sqrt": links.Sqrt,
                 "logit": links.Logit, "probit": links.Probit, "cloglog": links.CLogLog}[link]()  # fmt: skip
    ours, theirs = {
        "tweedie": ({}, {"var_power": 1.5}),
        "negative_binomial": ({"dispersion": 0.5}, {"alpha": 0.5}),
    }.get(family, ({}, {}))
    like = family.removeprefix("quasi")
    peer_family = type(FAMILIES[like][2])(peer_link, check_link=False, **theirs)
    model = smf.glm(f"{like} ~ a + b", frame, family=peer_family, var_weights=frame["w"])
    for cov, peer_cov in (("model", "nonrobust"), ("hc0", "HC0")):
        fit = sd.glm(frame, f"{like} ~ a + b", family=family, link=link, weights="w", cov=cov, **ours)
        scale = None if like == family else "X2"
        peer = model.fit(tol=1e-12, tol_criterion="params", rtol=0, cov_type=peer_cov, scale=scale)
        np.testing.assert_allclose(fit.table[["estimate", "std_error"]].T, [peer.params, peer.bse], rtol=1e-6)
    np.testing.assert_allclose([fit.deviance, fit.null_deviance], [peer.deviance, peer.null_deviance], rtol=1e-8)


def test_measures_of_fit():
    frame = small_frame()
    fit, peer = (
        sd.glm(frame, "gaussian ~ a + b", weights="w"),
        smf.wls("gaussian ~ a + b", frame, weights=frame["w"]).fit(),
    )
    np.testing.assert_allclose([fit.r_squared, fit.log_likelihood, fit.aic], [peer.rsquared, peer.llf, peer.aic + 2])

    for family, options, peer_family in (
        ("poisson", {}, sm.families.Poisson()),
        ("negative_binomial", {"dispersion": 0.5}, sm.families.NegativeBinomial(alpha=0.5)),
    ):
        fit = sd.glm(frame, f"{family} ~ a", family=family, offset="b", **options)
        peer = smf.glm(f"{family} ~ a", frame, family=peer_family, offset=frame["b"]).fit()
        np.testing.assert_allclose([fit.aic, fit.null_deviance], [peer.aic, peer.null_deviance])
        assert np.isnan(fit.r_squared)

    x = sm.add_constant(frame["a"])
    fit = sd.glm(frame, "binomial ~ a", family="binomial", weights="w")
    density = stats.binom.logpmf(
        np.round(frame["binomial"] * frame["w"]), frame["w"], 1 / (1 + np.exp(-x @ fit.coef.values))
    )
    assert fit.log_likelihood == pytest.approx(density.sum())
    fit = sd.glm(frame, "gamma ~ a", family="gamma")
    shape = len(frame) / fit.deviance
    assert fit.log_likelihood == pytest.approx(
        stats.gamma.logpdf(frame["gamma"], shape, scale=1 / (x @ fit.coef.values) / shape).sum()
    )


@pytest.mark.parametrize("formula", ["gaussian ~ a + b", "gaussian ~ 0 + a + C(w)", "gaussian ~ 1"])
def test_hc1_and_models_without_intercept_or_slopes(formula):
    fit, peer = sd.glm(small_frame(), formula, cov="hc1"), smf.ols(formula, small_frame()).fit(cov_type="HC1")
    np.testing.assert_allclose(fit.table.loc[peer.params.index, ["estimate", "std_error"]].T, [peer.params, peer.bse])


def test_wald_tests_equal_statsmodels():
    frame = small_frame()
    fit, peer = (
        sd.glm(frame, "poisson ~ a + C(w)", family="poisson"),
        smf.poisson("poisson ~ a + C(w)", frame).fit(disp=0),
    )
    test, expected = fit.wald_test("C(w)"), peer.wald_test("C(w)[T.2], C(w)[T.3], C(w)[T.4]", scalar=True)
    np.testing.assert_allclose(
        [test.statistic, test.p_value, test.df], [expected.statistic, expected.pvalue, 3], rtol=1e-5
    )
    fit, peer = sd.glm(frame, "gamma ~ a + b"), smf.ols("gamma ~ a + b", frame).fit()
    assert fit.wald_test(["a", "b"], [1.2, -0.6]).p_value == pytest.approx(peer.f_test("a = 1.2, b = -0.6").pvalue)
    assert fit.wald_test("a", 1.2).p_value == pytest.approx(peer.t_test("a = 1.2").pvalue)
    with pytest.raises(sd.SubdataError, match="no term 'aa'"):
        fit.wald_test("aa")


def test_zero_weights_and_a_nearly_exact_fit():
    frame = linear_frame(500, 2, sigma=1e-7).assign(w=np.arange(500) % 2)
    fit, peer = sd.glm(frame, "y ~ .", weights="w"), smf.ols("y ~ x1 + x2", frame[frame["w"] > 0]).fit()
    np.testing.assert_allclose(fit.table["std_error"], peer.bse, rtol=1e-5)


# Each route cuts the rows into other chunks, and so starts from another estimate.
SORTED_PASSES = {
    ("binomial", "y"): {"memory": 7, "parquet": 7, "dataframe": 6},
    ("binomial", "x1"): {"memory": 3, "parquet": 3, "dataframe": 3},
    ("poisson", "y"): {"memory": 7, "parquet": 6, "dataframe": 6},
    ("poisson", "x1"): {"memory": 3, "parquet": 4, "dataframe": 3},
}


@pytest.mark.parametrize("order", ["y", "x1"])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_sorted_storage_gives_the_same_fit(route, order, family):
    frame = simulated(family, 60_000)
    expected = sd.glm(frame, "y ~ x1 + x2", family=family)
    assert expected.passes == 3
    fit = sd.glm(route(frame.sort_values(order), 4), "y ~ x1 + x2", family=family)
    np.testing.assert_allclose(
        fit.table[["estimate", "std_error"]], expected.table[["estimate", "std_error"]], rtol=1e-6
    )
    assert fit.warnings == []
    assert fit.passes <= SORTED_PASSES[family, order][route.name.partition("-")[0]]


def simulated(family, n):
    rng = np.random.default_rng(1)
    frame = linear_frame(n, 2)
    mean = np.exp(-1 + 0.8 * frame["x1"] - 0.5 * frame["x2"])
    return frame.assign(y=rng.poisson(mean) if family == "poisson" else rng.binomial(1, mean / (1 + mean)))


def test_huge_means_in_a_logistic_fit():
    frame = (simulated("binomial", 5000) * 2**20).round() / 2**20
    moved = sd.glm(frame.assign(x1=frame["x1"] + 1e9, x2=frame["x2"] * 1e-6), "y ~ .", family="binomial")
    expected = sd.glm(frame, "y ~ .", family="binomial").table[["estimate", "std_error"]][1:]
    np.testing.assert_allclose(moved.table[["estimate", "std_error"]][1:].mul([1, 1e-6], axis=0), expected, rtol=1e-6)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_separated_level_is_named_and_the_rest_is_right(family):
    frame = simulated(family, 4000).assign(g=np.where(np.arange(4000) < 30, "rare", "common"))
    frame.loc[:29, "y"] = 0
    with pytest.warns(sd.SubdataWarning, match=r"Separation.* along 'g\[T.rare\]', so"):
        fit = sd.glm(frame, "y ~ .", family=family)
    assert not fit.converged and np.isnan(fit.table.loc["g[T.rare]", "std_error"])
    rest = sd.glm(frame[30:], "y ~ x1 + x2", family=family)
    np.testing.assert_allclose(
        fit.table.loc[["x1", "x2"]].iloc[:, :2], rest.table.loc[["x1", "x2"]].iloc[:, :2], rtol=1e-3
    )


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("height", [1.0, 7.0])
def test_a_rare_level_whose_events_come_late_is_not_taken_for_separation(family, height):
    for seed in range(6):
        frame, rng = simulated(family, 70_000).assign(rare=0.0), np.random.default_rng(seed)
        rows = np.sort(rng.choice(70_000, 24, replace=False))
        frame.loc[rows, "rare"], frame.loc[rows, "y"] = height, (np.arange(24) >= 22 - 3 * seed) * 1
        fit = sd.glm(frame, "y ~ .", family=family)
        peer = smf.glm("y ~ x1 + x2 + rare", frame, family=FAMILIES[family][2]).fit(tol=1e-12)
        np.testing.assert_allclose(fit.table[["estimate", "std_error"]].T, [peer.params, peer.bse], rtol=1e-5)
        assert fit.warnings == []


@pytest.mark.parametrize("formula", ["I(x1 > 0) ~ x1 + x2", "I(x1 > 99) ~ x2"])
def test_complete_separation_warns(formula):
    with pytest.warns(sd.SubdataWarning, match="Separation"):
        assert not sd.glm(linear_frame(500, 2), formula, family="binomial").converged


def test_running_out_of_steps_warns(thresholds):
    thresholds(newton_steps=1)
    with pytest.warns(sd.SubdataWarning, match="did not converge"):
        sd.glm(simulated("binomial", 60_000).sort_values("y"), "y ~ .", family="binomial")


@pytest.mark.parametrize("combine", ["average", "weighted"])
def test_one_pass_combinations_follow_their_formulas(route, combine):
    frame = simulated("binomial", 6000).assign(day=np.repeat([1, 2, 3], [1000, 2000, 3000]))
    local = [smf.logit("y ~ x1 + x2", rows).fit(disp=0, tol=1e-12) for _, rows in frame.groupby("day")]
    weights = [np.linalg.inv(f.cov_params()) if combine == "weighted" else f.nobs * np.eye(3) for f in local]
    bread = np.linalg.inv(sum(weights))
    blocks = {"blocks": "stored"} if route.name.startswith("parquet") else {"by": "day"}
    fit = sd.glm(route(frame, [1000, 3000]), "y ~ x1 + x2", family="binomial", combine=combine, **blocks)
    np.testing.assert_allclose(fit.coef, bread @ sum(w @ f.params for w, f in zip(weights, local)), rtol=1e-6)
    np.testing.assert_allclose(
        fit.cov, bread @ sum(w @ f.cov_params().values @ w for w, f in zip(weights, local)) @ bread, rtol=1e-5
    )
    assert fit.passes == (2 if "by" in blocks else 1)


@pytest.mark.parametrize("combine", ["average", "weighted"])
def test_blocks_that_lack_levels_still_give_the_right_answer(combine):
    frame = linear_frame(900, 1, sigma=1e-4).assign(day=np.repeat([0, 1, 2], 300))
    frame["g"] = np.array(list("abc"))[(frame["day"] + np.arange(900) % 2) % 3]
    frame["y"] += frame["g"].map({"a": 0, "b": 2, "c": 5})
    np.testing.assert_allclose(sd.glm(frame, "y ~ .", combine=combine, by="day").coef, [1, 1, 2, 5], atol=1e-4)


def test_a_separated_block_is_named():
    frame = simulated("binomial", 900).assign(day=np.arange(900) // 300)
    frame.loc[frame["day"] == 1, "y"] = 0
    with pytest.warns(sd.SubdataWarning, match="Separation in day=1"):
        sd.glm(frame, "y ~ .", family="binomial", combine="average", by="day")


@pytest.mark.parametrize(
    "options",
    [
        {"family": "binomial"},
        {"family": "poisson", "cov": "hc1"},
        {"family": "binomial", "combine": "weighted", "blocks": 3},
        {"family": "gaussian", "combine": "average", "blocks": 3, "cov": "hc0"},
    ],
    ids=str,
)
def test_intervals_cover(options):
    assert 0.93 <= coverage(runs=400, n=2000, **options) <= 0.97


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "binomial"}, "'y' holds .* at least 0 and at most 1"),
        ({"family": "poisson"}, "'y' holds -"),
        ({"weights": "x2"}, "weights 'x2' hold -"),
        ({"weights": "I(0 * x2)"}, "every weight is zero"),
        ({"dispersion": 0.5}, "dispersion="),
        ({"link": "logit"}, "link must be"),
        ({"combine": "average", "blocks": 2, "by": "x2"}, "only one"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(sd.SubdataError, match=message):
        sd.glm(linear_frame(100, 2), "y ~ x1", **options)
