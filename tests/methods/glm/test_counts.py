"""The negative binomial's estimated dispersion, and the quasi-Poisson."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spark_subdata as sd
from spark_subdata.kernels.likelihood.dispersion import in_dispersion
from tests.methods import peer_cases
from tests.simulations.models import coverage
from tests.tables import small_frame

ESTIMATED = {"family": "negative_binomial"}


@pytest.mark.parametrize("name", peer_cases.named("negative_binomial quasipoisson"))
def test_it_equals_r(name):
    case, expected = peer_cases.CASES[name], peer_cases.figures(name)
    for kind, errors in expected.pop("std_error").items():
        fit = sd.glm(peer_cases.table(case.table), case.formula, family=case.method, **peer_cases.options(name, kind))
        np.testing.assert_allclose(fit.table.loc[case.terms, "std_error"], errors, rtol=5e-6)
        if kind == "model":
            np.testing.assert_allclose(fit.coef[case.terms], expected.pop("estimate"), rtol=1e-6)
            assert {name: getattr(fit, name) for name in expected} == pytest.approx(expected, rel=5e-6)
        else:
            assert np.isnan(fit.dispersion_error)


@pytest.mark.parametrize("dispersion", [1e-6, 0.01, 30])
def test_the_likelihood_and_its_derivatives_hold_for_any_count(dispersion):
    y, mean = np.array([0.0, 3, 500, 65_536, 65_537, 4e6]), np.array([2.0, 0.1, 450, 65_000, 66_000, 4.01e6])
    step = 1e-3
    behind, found, ahead = (in_dispersion(y, mean, dispersion * np.exp(k * step)) for k in (-1, 0, 1))
    expected = stats.nbinom.logpmf(y, 1 / dispersion, 1 / (1 + dispersion * mean))
    np.testing.assert_allclose(found.log_likelihood, expected, rtol=1e-7)
    np.testing.assert_allclose(found.score, (ahead.log_likelihood - behind.log_likelihood) / (2 * step), 1e-4, 1e-5)
    np.testing.assert_allclose(found.observed, (behind.score - ahead.score) / (2 * step), 1e-4, 1e-5)


def test_every_route_gives_one_dispersion(route):
    fit, expected = (
        sd.glm(data, "negative_binomial ~ a", **ESTIMATED) for data in (route(small_frame()), small_frame())
    )
    assert fit.dispersion == pytest.approx(expected.dispersion, rel=1e-6) == pytest.approx(0.5, abs=0.1)


def test_counts_that_are_not_overdispersed_give_the_poisson_fit():
    rows = small_frame().assign(y=lambda rows: np.round(3 * rows["binomial"]) + 2)
    with pytest.warns(sd.SubdataWarning, match="the dispersion is 0"):
        fit = sd.glm(rows, "y ~ a", cov="hc1", **ESTIMATED)
    assert fit.dispersion == 0
    pd.testing.assert_frame_equal(fit.table, sd.glm(rows, "y ~ a", family="poisson", cov="hc1").table)


def test_a_level_without_events_is_separated_and_leaves_the_dispersion_alone():
    rows = small_frame().assign(rare=lambda rows: rows.index < 40)
    rows.loc[rows["rare"], "negative_binomial"] = 0
    with pytest.warns(sd.SubdataWarning, match="Separation.*'rare'"):
        fit = sd.glm(rows, "negative_binomial ~ a + rare", **ESTIMATED)
    assert fit.dispersion == pytest.approx(sd.glm(rows[40:], "negative_binomial ~ a", **ESTIMATED).dispersion, rel=1e-5)


def test_the_warning_of_overdispersion_names_both_families():
    with pytest.warns(sd.SubdataWarning, match="'quasipoisson' or 'negative_binomial'"):
        sd.glm(small_frame(), "negative_binomial ~ a", family="poisson")


def test_an_estimated_dispersion_is_refused_where_it_is_not_offered():
    rows, formula = small_frame(), "negative_binomial ~ a"
    for refused in (
        lambda: sd.glm(rows, "gamma ~ a", **ESTIMATED),
        lambda: sd.glm(rows, formula, combine="average", **ESTIMATED),
        lambda: sd.glm(rows, formula, **ESTIMATED).update(rows[:500]),
        lambda: sd.glm_by(rows, formula, by="w", **ESTIMATED),
        lambda: sd.subsample(rows, formula, k=500, **ESTIMATED),
    ):
        with pytest.raises(sd.SubdataError, match="dispersion="):
            refused()


def test_intervals_cover():
    assert 91 < coverage("negative binomial", "wages", False, 80)["coverage"] < 99


@pytest.mark.parametrize("family", ["quasipoisson", "tweedie"])
def test_a_response_of_zeros_is_separated_under_a_free_scale(family):
    with pytest.warns(sd.SubdataWarning, match="Separation"):
        fit = sd.glm(small_frame().assign(y=0), "y ~ a", family=family)
    assert fit.table["p_value"].isna()["Intercept"]


@pytest.mark.parametrize("options", [{"cov": "hc1"}, {"cluster": "unit"}])
def test_a_slope_within_a_separated_level_has_no_sandwich_error(options):
    rows = small_frame().assign(rare=lambda rows: rows.index < 60, unit=lambda rows: rows.index % 50, group=1)
    rows.loc[rows["rare"], "poisson"] = 0
    arguments = {"data": rows, "formula": "poisson ~ a * rare", "family": "poisson", **options}
    for table in (sd.glm(**arguments).table, sd.glm_by(**arguments, by="group")):
        assert table["std_error"].isna().tolist() == [False, False, True, True]
