"""The sandwiches, frequency weights, and the audit of the model's covariance."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import spark_subdata as sd
from tests.simulations.real_designs import public_table
from tests.tables import linear_frame, small_frame, sparse_frame

NUMBERS = ["estimate", "std_error"]


@pytest.mark.parametrize("cov", ["hc0", "hc1", "hc2", "hc3"])
def test_linear_sandwiches_equal_statsmodels(route, cov):
    frame = small_frame(200)
    peer = smf.wls("gamma ~ a + b + C(poisson > 1)", frame, weights=frame["w"]).fit(cov_type=cov.upper())
    fit = sd.glm(route(frame.assign(c=frame["poisson"] > 1)), "gamma ~ c + a + b", weights="w", cov=cov)
    np.testing.assert_allclose(fit.table[NUMBERS].T, [peer.params, peer.bse], rtol=1e-8)


@pytest.mark.parametrize(("cov", "power"), [("hc2", 1), ("hc3", 2)])
def test_a_glms_leverages_come_from_its_information(cov, power):
    frame = small_frame(200)
    peer = smf.glm("poisson ~ a + b", frame, family=sm.families.Poisson()).fit(tol=1e-12)
    x, bread = peer.model.exog, peer.cov_params().to_numpy()
    squares = peer.resid_response.to_numpy() ** 2 / (1 - peer.get_hat_matrix_diag()) ** power
    fit = sd.glm(frame, "poisson ~ a + b", family="poisson", cov=cov)
    np.testing.assert_allclose(fit.cov, bread @ (x.T * squares @ x) @ bread, rtol=1e-5)


@pytest.mark.parametrize("cov", ["model", "hc1", "hc3"])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
def test_frequency_weights_give_the_fit_of_the_repeated_rows(family, cov):
    frame = small_frame(300).assign(n=np.arange(300) % 4)
    options = {"family": family, "weights": "w", "cov": cov}
    fit = sd.glm(frame, f"{family} ~ a + b", freq_weights="n", **options)
    expected = sd.glm(frame.loc[frame.index.repeat(frame["n"])], f"{family} ~ a + b", **options)
    np.testing.assert_allclose(fit.table, expected.table, rtol=1e-5)
    for measure in ("deviance", "null_deviance", "aic", "scale"):
        assert getattr(fit, measure) == pytest.approx(getattr(expected, measure))


@pytest.mark.parametrize("value", [0.5, -1])
def test_frequency_weights_must_be_counts(value):
    with pytest.raises(sd.SubdataError, match="not a number of rows"):
        sd.glm(linear_frame(50, 1).assign(n=value), "y ~ x1", freq_weights="n")


def test_the_sandwich_does_not_trust_levels_of_one_or_two_rows():
    levels = np.concatenate([np.zeros(500), np.arange(1, 31), np.repeat(np.arange(31, 61), 2)]).astype(int)
    rejected = []
    for seed in range(30):
        frame = pd.DataFrame({"g": levels, "y": np.random.default_rng(seed).standard_normal(len(levels))})
        fit = sd.glm(frame, "y ~ C(g)", cov="hc1")
        rejected.append((fit.table["p_value"][1:] < 0.05).to_numpy().reshape(2, 30).mean(axis=1))
    assert (np.mean(rejected, axis=0) < 0.07).all() and "(90 of them)" in fit.summary()


@pytest.mark.parametrize("options", [{}, {"combine": "weighted", "blocks": 2}], ids=["exact", "one pass"])
def test_overdispersion_is_noticed_with_no_extra_pass(route, options):
    data = route(small_frame())
    with pytest.warns(sd.SubdataWarning, match="overdispersed.*cov='hc1'"):
        fit = sd.glm(data, "negative_binomial ~ a + b", family="poisson", **options)
    robust = sd.glm(data, "negative_binomial ~ a + b", family="poisson", cov="hc1", **options)
    assert fit.passes <= robust.passes and robust.warnings == []


def test_unequal_variance_is_noticed_in_one_pass(route):
    frame = linear_frame(50_000, 2).assign(y=lambda f: f["x1"] * f["x2"])
    with pytest.warns(sd.SubdataWarning, match=r"'x\d' is about 1\.[678] times.*cov='hc1'"):
        assert sd.glm(route(frame), "y ~ .").passes == 1


def test_fractional_weights_on_a_binary_response_are_noticed():
    with pytest.warns(sd.SubdataWarning, match="fractional.*cov='hc1'"):
        sd.glm(sparse_frame(500, 6, "binomial").assign(w=1.5), "y ~ x1", family="binomial", weights="w")


def test_rare_levels_raise_no_false_alarm():
    frame = public_table("modeldata", "ames")[["Neighborhood", "Exterior_1st", "Lot_Area"]]
    responses = np.random.default_rng(0).standard_normal((60, len(frame)))
    assert np.mean([bool(sd.glm(frame.assign(y=y), "y ~ .").warnings) for y in responses]) <= 0.05


def test_separation_costs_only_the_separated_terms_their_errors():
    frame = small_frame(600).assign(g=np.tile(["a", "b", "c"], 200))
    frame["poisson"] *= frame["g"] != "c"
    with pytest.warns(sd.SubdataWarning, match=r"along 'g\[T.c\]', so"):
        table = sd.glm(frame, "poisson ~ a + g", family="poisson").table
    peer = smf.poisson("poisson ~ a + g", frame[frame["g"] != "c"]).fit(disp=0)
    np.testing.assert_allclose(table.loc[peer.params.index, NUMBERS].T, [peer.params, peer.bse], rtol=1e-4)
    assert np.isnan(table.loc["g[T.c]", "std_error"])


def test_by_warns_that_the_fit_is_pooled_and_names_what_is_not():
    frame = linear_frame(600, 1).assign(shop=np.arange(600) % 2)
    with pytest.warns(sd.SubdataWarning, match=r"one pooled fit.*sd\.glm_by"):
        sd.glm(frame, "y ~ x1", by="shop")
    own = [sd.glm(rows, "y ~ x1").coef for _, rows in frame.groupby("shop")]
    np.testing.assert_allclose(sd.glm(frame, "y ~ 0 + C(shop) / (x1)").coef, np.transpose(own).ravel())
