"""``cluster=`` in the papers' methods."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import spark_subdata as sd
from tests.simulations import repeated_units

FIGURES = ["estimate", "std_error"]
MODEL = "y ~ x1 + x2 + level + rare"


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    user = rng.integers(120, size=1_500)
    level, noise = rng.normal(size=(2, 120))
    rows = pd.DataFrame(rng.normal(size=(1_500, 2)), columns=["x1", "x2"]).assign(level=level[user], rare=user < 4)
    y = rows["x1"] + rows["level"] + noise[user] + rng.normal(size=1_500)
    return rows.assign(y=y, event=1.0 * (y > 0), user=[f"u{each}" for each in user], w=rng.integers(3, size=1_500))


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("event", "binomial")])
def test_a_penalised_refit_has_statsmodels_clustered_errors(rows, response, family):
    fit = sd.penalized(rows, f"{response} ~ x1 + x2 + level", family=family, cluster="user", inference="assumed")
    peer = sm.GLM(rows[response], sm.add_constant(rows[fit.selected]), getattr(sm.families, family.title())())
    peer = peer.fit(cov_type="cluster", cov_kwds={"groups": pd.factorize(rows["user"])[0]})
    np.testing.assert_allclose(fit.table[FIGURES].dropna().T, [peer.params, peer.bse], rtol=1e-5)
    assert (fit.cov_type, fit.cluster_counts) == ("cluster", [120])


def test_a_penalised_refit_doubts_few_treated_clusters_and_takes_cr2(rows):
    options = {"cluster": "user", "unpenalized": ["x2", "rare"]}
    assert "Few clusters of 'user' decide 'rare'" in str(sd.penalized(rows, MODEL, **options).warnings)
    found, expected = sd.penalized(rows, MODEL, cov="cr2", **options), sd.glm(rows, MODEL, cluster="user", cov="cr2")
    pd.testing.assert_frame_equal(found.table[[*FIGURES, "df"]], expected.table[[*FIGURES, "df"]])
    assert not found.warnings


@pytest.mark.parametrize(
    "method",
    [
        lambda data: sd.penalized(data, MODEL, cluster="user", blocks=3, inference="split"),
        lambda data: sd.debiased(data, MODEL, cluster="user", blocks=2, adjust="bootstrap"),
    ],
)
def test_random_splits_go_by_cluster_and_so_ignore_the_route_and_order(rows, route, method):
    found, expected = method(route(rows.sample(frac=1, random_state=0))), method(rows)
    pd.testing.assert_frame_equal(found.table, expected.table, rtol=1e-5)


def test_a_selection_that_crowds_the_clusters_is_doubted():
    rows = repeated_units.PANELS["wages"].draw(np.random.default_rng(0), 60, placebos=60)
    assert "are many for 60 clusters" in str(sd.penalized(rows, "y ~ . - unit", cluster="unit", lam=0.003).warnings)


def test_no_cluster_is_in_two_blocks_or_halves(rows):
    assert sd.debiased(rows, MODEL, cluster="user", blocks=4).cluster_counts == [120]
    assert 40 < sd.penalized(rows, MODEL, cluster="user", inference="split").cluster_counts[0] < 80


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("is_tall", [False, True])
def test_an_exact_projection_is_least_squares_with_cr2(rows, thresholds, is_tall, weights):
    thresholds(expanded_block_values=1 if is_tall else 10**9)
    options = {"cluster": "user", "weights": weights}
    found = sd.debiased(rows, MODEL, **options)
    expected = sd.glm(rows, MODEL, cov="cr2", **options).table
    assert ("from its sums" in found.explain()) == is_tall
    np.testing.assert_allclose(found.table[FIGURES], expected[FIGURES], rtol=2e-3)
    np.testing.assert_allclose(found.table["df"], expected["df"], rtol=0.15)
    score = sd.score_test(rows, MODEL, term="rare", **options)
    assert score.p_value == pytest.approx(found.table["p_value"]["rare"])


@pytest.mark.parametrize("is_tall", [False, True])
def test_a_term_of_one_cluster_gets_no_debiased_error(rows, thresholds, is_tall):
    thresholds(expanded_block_values=1 if is_tall else 10**9)
    rows = rows.assign(rare=rows["user"] == "u7")
    fit = sd.debiased(rows, MODEL, cluster="user")
    assert list(fit.table.index[fit.table["std_error"].isna()]) == ["rare"] and "'rare'" in fit.warnings[0]
    assert "rare" in fit.threshold().selected and "'rare'" in str(fit.threshold(refit=True).warnings)
    with pytest.raises(sd.SubdataError, match="fitted exactly"):
        sd.score_test(rows, MODEL, term="rare", cluster="user")


@pytest.mark.oldest
def test_what_follows_a_debiased_fit_stays_clustered(rows):
    refit = sd.debiased(rows, MODEL, cluster="user").threshold(level=0.999, refit=True)
    expected = sd.glm(rows, "y ~ x1 + level", cluster="user").table
    pd.testing.assert_frame_equal(refit.table.loc[expected.index], expected)
    fit = sd.debiased(rows, MODEL, cluster="user", terms=["x2", "level"])
    expected = sd.glm(rows, MODEL, cluster="user", cov="cr2")
    for ask in (
        lambda fit: fit.contrast("level - x2")["std_error"].iloc[0],
        lambda fit: fit.wald_test(["x2", "level"]).statistic,
    ):
        assert ask(fit) == pytest.approx(ask(expected), rel=0.02)


def test_a_subsample_of_all_rows_has_the_clusters_jackknife_errors(rows):
    """CR3 is the spread of the estimates that each leave out one cluster."""
    fit = sd.subsample(rows, MODEL, k=2_000, cluster="user")
    x = sm.add_constant(rows[["x1", "x2", "level", "rare"]].astype(float))
    left_out = [
        np.linalg.lstsq(x[rows["user"] != user], rows["y"][rows["user"] != user], rcond=None)[0]
        for user in set(rows["user"])
    ]
    np.testing.assert_allclose(
        fit.table["std_error"], np.linalg.norm(left_out - fit.coef.to_numpy(), axis=0), rtol=2e-3
    )
    assert "sd.glm with cov='cr2'" in str(fit.warnings)


def test_sizes_and_coverage_hold_on_a_real_panel_only_with_clusters():
    clustered, plain = (repeated_units.debiased_sizes("wages", each, 30, 150, 100, scored=0) for each in (True, False))
    assert 0.02 < clustered["debiased"] < 0.09 < 0.15 < plain["debiased"]
    clustered, plain = (repeated_units.subsample_coverage("wages", each, 40, 500, 1_000) for each in (True, False))
    assert clustered.mean() > 0.91 and plain.mean() < 0.88


@pytest.mark.parametrize(
    "method", [sd.penalized, sd.debiased, lambda *given, **more: sd.score_test(*given, term="x1", **more)]
)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": ["user", "w"]}, "takes one cluster column"),
        ({"cluster": "user", "by": "w"}, "must hold whole clusters"),
        ({"cluster": "user", "blocks": "stored"}, "must hold whole clusters"),
        ({"cluster": "same"}, "All rows are in one cluster"),
    ],
)
def test_what_cannot_go_by_cluster_is_refused(rows, method, options, message):
    with pytest.raises(sd.SubdataError, match=message):
        method(rows.assign(same=1), MODEL, **options)
