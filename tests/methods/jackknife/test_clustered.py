"""The jackknife's clustered errors, against the regression's and against leaving out one cluster at a time."""

import numpy as np
import pandas as pd
import pytest

import spark_subdata as sd


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    user = rng.integers(800, size=6_000)
    taste = rng.standard_normal(800)[user]
    views = rng.poisson(np.exp(1 + taste / 3)) + 1.0
    clicks = rng.binomial(views.astype(int), 1 / (1 + np.exp(1 - taste))) * 1.0
    return pd.DataFrame(
        {
            "user": user.astype(str),
            "day": rng.integers(50, size=len(user)),
            "arm": user % 2,
            "views": views,
            "clicks": clicks,
        }
    )


@pytest.mark.parametrize("cluster", ["user", ["user", "day"]])
def test_a_ratio_by_arm_has_the_errors_of_a_weighted_regression(route, frame, cluster):
    found = sd.jackknife(route(frame), sd.stats.ratio("clicks", "views"), by="arm", cluster=cluster)
    for (_, rows), (_, row) in zip(frame.groupby("arm"), found.table.iterrows(), strict=True):
        fit = sd.glm(rows, "I(clicks / views) ~ 1", weights="views", cluster=cluster)
        np.testing.assert_allclose(
            row[["estimate_plain", "std_error"]].to_numpy(float), fit.table.iloc[0, :2], rtol=1e-6
        )


def test_a_correlation_has_about_the_error_of_leaving_out_each_cluster(frame):
    found = sd.jackknife(frame, sd.stats.corr("clicks", "views"), cluster="user")
    values, users = frame[["clicks", "views"]].to_numpy(), frame["user"].astype(int).to_numpy()
    left_out = [np.corrcoef(values[users != user].T)[0, 1] for user in np.unique(users)]
    assert found.table["std_error"].iloc[0] == pytest.approx(np.sqrt((len(left_out) - 1) * np.var(left_out)), rel=0.03)


def test_a_share_gets_a_wider_interval_than_its_rows_would(frame):
    share = sd.stats.mean("I(clicks > 0)")
    clustered, plain = (
        sd.jackknife(frame, share, **options).table.iloc[0] for options in ({"cluster": "user"}, {"subsamples": "all"})
    )
    assert clustered["ci_high"] - clustered["ci_low"] == pytest.approx(2 * 1.96 * clustered["std_error"], rel=0.03)
    assert clustered["std_error"] > 1.3 * plain["std_error"]


def test_subsamples_of_clustered_rows_are_refused(frame):
    with pytest.raises(sd.SubdataError, match="cluster= uses every row"):
        sd.jackknife(frame, sd.stats.mean("views"), cluster="user", size=100)
