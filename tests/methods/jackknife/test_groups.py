"""Groups of several columns, and groups that share clusters."""

import numpy as np
import pytest

import spark_subdata as sd
from tests.simulations.real_designs import public_table

MEAN = sd.stats.mean("lwage")


@pytest.fixture(scope="module")
def wages():
    return public_table("wooldridge", "wagepan")[["lwage", "hours", "nr", "year", "educ", "union", "married"]]


@pytest.mark.parametrize("options", [{}, {"subsamples": "all"}, {"size": 50, "subsamples": 10}, {"cluster": "nr"}])
def test_several_columns_make_the_groups_of_one_that_joins_them(route, wages, tmp_path, options):
    rows = wages.eval("both = 2 * union + married")
    sd.jackknife(route(rows), MEAN, by=["union", "married"], **options).save(tmp_path / "est.json")
    found = sd.load(tmp_path / "est.json")
    np.testing.assert_allclose(found.table, sd.jackknife(route(rows), MEAN, by="both", **options).table, rtol=1e-9)
    assert found.table.index.names == ["union", "married", "term"] and found.table.index[1][:2] == ("0", "1")
    assert "by union, married" in found.summary()


@pytest.mark.parametrize("limits", [{}, {"bucket_bytes": 5_000}])
@pytest.mark.parametrize("cluster", ["nr", ["nr", "educ"]])
def test_groups_that_share_clusters_have_the_covariance_of_a_regression(wages, thresholds, cluster, limits):
    thresholds(**limits)
    rows = wages.query("year < 1983")
    found = sd.jackknife(rows, [sd.stats.mean("hours"), MEAN], by="year", cluster=cluster).cov.to_numpy()[1::2, 1::2]
    fit = sd.glm(rows, "lwage ~ 0 + C(year)", cluster=cluster, cov="hc0")
    clusters = min(fit.cluster_counts)
    np.testing.assert_allclose(found, fit.cov * clusters / (clusters - 1), rtol=1e-6 if cluster == "nr" else 0.1)
