"""Clustered errors, against statsmodels and by simulation."""

import datetime

import numpy as np
import pandas as pd
import pytest

import spark_subdata as sd
from tests.simulations.clusters import a_a_rejections, warned_share
from tests.tables import small_frame


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    frame = small_frame()
    return frame.assign(user=rng.integers(200, size=len(frame)), day=rng.integers(40, size=len(frame)))


def peer_family(name, link):
    from statsmodels.api import families

    links = {"log": families.links.Log(), "probit": families.links.Probit(), None: None}
    return {
        "gaussian": families.Gaussian,
        "binomial": families.Binomial,
        "poisson": families.Poisson,
        "gamma": families.Gamma,
        "tweedie": lambda link: families.Tweedie(link, var_power=1.5),
        "negative_binomial": lambda link: families.NegativeBinomial(link, alpha=0.5),
    }[name](links[link])


@pytest.mark.parametrize(
    ("family", "link"),
    [
        ("gaussian", None), ("gaussian", "log"), ("binomial", None), ("binomial", "probit"), ("poisson", None),
        ("gamma", None), ("gamma", "log"), ("tweedie", None), ("negative_binomial", None),
    ],
)  # fmt: skip
def test_every_family_has_statsmodels_errors(frame, family, link):
    import statsmodels.formula.api as smf

    options = {"dispersion": 0.5} if family == "negative_binomial" else {}
    fit = sd.glm(frame, f"{family} ~ a + b", family=family, link=link, weights="w", cluster="user", **options)
    model = smf.glm(f"{family} ~ a + b", frame, family=peer_family(family, link), var_weights=frame["w"])
    peer = model.fit(cov_type="cluster", cov_kwds={"groups": frame["user"]}, tol=1e-13)
    np.testing.assert_allclose(fit.table[["estimate", "std_error"]].T, [peer.params, peer.bse], rtol=1e-6)
    assert fit.cluster_counts == [200] and "user (200)" in fit.summary()


@pytest.mark.parametrize("cluster", [["tailnum"], ["tailnum", "dest"]])
def test_every_route_has_pyfixests_errors(route, flights, thresholds, cluster):
    pyfixest = pytest.importorskip("pyfixest")
    thresholds(bucket_bytes=200_000, spool_bytes=0)
    rows = flights[::50][["arr_delay", "dep_delay", "origin", "tailnum", "dest"]]
    fit = sd.glm(route(rows), "arr_delay ~ dep_delay + origin", cluster=cluster)
    peer = pyfixest.feols(fit.formula, rows.dropna(), vcov={"CRV1": "+".join(cluster)})
    np.testing.assert_allclose(
        fit.table[["estimate", "std_error", "p_value"]], peer.tidy().iloc[:, [0, 1, 3]], rtol=1e-6, atol=1e-12
    )
    assert (fit.passes, fit.estimates.df) == (2, peer._df_t)


def test_grouped_rows_and_wide_factors_give_the_same_errors(flights, thresholds):
    import statsmodels.formula.api as smf

    rows = flights[::10].dropna().query("carrier not in ['OO', 'HA']").eval("late = (arr_delay > 15) * 1")
    model = smf.logit("late ~ carrier + origin", rows)
    peer = model.fit(cov_type="cluster", cov_kwds={"groups": rows["day"]}, disp=False)
    for grouped_from in (0, 2**62):
        thresholds(min_grouped_rows=grouped_from)
        fit = sd.glm(rows, "late ~ carrier + origin", family="binomial", cluster="day")
        np.testing.assert_allclose(fit.table["std_error"], peer.bse, rtol=1e-6)
        assert (fit.passes == 1) == (grouped_from == 0)


@pytest.mark.parametrize(
    "spell",
    [
        str,
        lambda user: 2**62 + user,  # Doubles could not tell these apart.
        lambda user: datetime.date(2020, 1, 1) + datetime.timedelta(user),
        lambda user: "\0" * user,
    ],
    ids=["text", "long", "date", "empty or nul"],
)
def test_any_kind_of_key_makes_the_same_clusters(frame, spell):
    fit = sd.glm(frame.assign(user=frame["user"].map(spell)), "gaussian ~ a", cluster="user")
    pd.testing.assert_frame_equal(fit.table, sd.glm(frame, "gaussian ~ a", cluster="user").table)


def test_rows_without_a_cluster_are_dropped_and_the_dot_leaves_it_out(frame):
    rows = frame[["gaussian", "a", "user"]].assign(user=frame["user"].where(frame.index >= 10))
    fit = sd.glm(rows, "gaussian ~ .", cluster="user")
    assert (fit.n_dropped, list(fit.table.index)) == (10, ["Intercept", "a"])


@pytest.mark.parametrize("method", ["glm", "jackknife"])
def test_an_a_a_test_on_real_ratings_keeps_its_size(method):
    assert 0.03 <= a_a_rejections(method, runs=300) <= 0.08


def test_without_clusters_that_test_mostly_rejects():
    assert a_a_rejections("unclustered", runs=20) > 0.7


def test_few_or_dominant_clusters_bring_a_warning(frame):
    rows = frame.assign(few=frame["user"] % 12, uneven=frame["user"].clip(lower=60))
    assert "only 12 clusters of 'few'" in sd.glm(rows, "gaussian ~ a", cluster="few").warnings[0]
    assert "One cluster of 'uneven' has 29%" in sd.glm(rows, "gaussian ~ a", cluster="uneven").warnings[0]
    assert warned_share(runs=20) == 0


def test_an_indefinite_two_way_covariance_is_repaired(frame):
    fit = sd.glm(frame, "gaussian ~ a + C(day)", cluster=["user", "day"])
    assert any("negative variances" in text for text in fit.warnings)
    assert np.linalg.eigvalsh(fit.cov.dropna(how="all").dropna(axis=1)).min() > -1e-12
    without_errors = fit.table.index[fit.table["std_error"].isna()]
    assert len(without_errors) and all(term.startswith(("C(day)", "Intercept")) for term in without_errors)
    assert any(text.startswith("There is no standard error for") for text in fit.warnings)


def test_iboss_refuses_clusters_and_names_the_subsample(frame):
    with pytest.raises(sd.SubdataError, match=r"sd\.iboss takes its rows to be independent.*sd\.subsample"):
        sd.iboss(frame, "gaussian ~ a + b", cluster="user")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": ["user", "day", "w"]}, "one or two columns"),
        ({"cluster": []}, "a column's name"),
        ({"cluster": "users"}, "'users'"),
        ({"cluster": "one"}, "one cluster of 'one'"),
        ({"cluster": "user", "cov": "hc3"}, "is for independent rows"),
    ],
)
def test_bad_clusters_are_refused(frame, options, message):
    with pytest.raises(sd.SubdataError, match=message):
        sd.glm(frame.assign(one=1), "gaussian ~ a", **options)


def test_nan_in_a_factor_of_floats_is_missing(frame):
    rows = frame.assign(w=frame["w"].where(frame.index >= 10))
    assert sd.glm(rows, "gaussian ~ C(w)", cov="hc1").n_dropped == 10
