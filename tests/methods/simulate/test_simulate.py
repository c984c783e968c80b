import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spark_subdata as sd


@pytest.mark.parametrize(
    ("case", "law"),
    [("normal", stats.norm), ("lognormal", stats.lognorm(1)), ("t2", stats.t(2)), ("sparse", stats.norm)],
)
def test_covariates_follow_their_law(case, law):
    assert stats.kstest(sd.simulate(case, 20_000, p=3)["x2"], law.cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("case", "expected"), [("normal", [0.5, 0.5]), ("correlated", [0.6, 0.36]), ("sparse", [0, 0])]
)
def test_correlations(case, expected):
    np.testing.assert_allclose(sd.simulate(case, 50_000, p=3).corr().loc["x1", ["x2", "x3"]], expected, atol=0.015)


def test_the_response_has_the_papers_line_and_noise():
    frame = sd.simulate("interactions", 20_000)
    noise = frame["y"] - 1 - frame.filter(like="x").sum(axis=1)
    assert stats.kstest(noise, stats.norm(0, 3).cdf).pvalue > 0.01
    np.testing.assert_allclose(frame["x50"], frame["x2"] * frame["x20"])


def test_the_ordered_mixture_is_in_order():
    x = sd.simulate("ordered-mixture", 5000, p=1)["x1"]
    assert x[:3000].min() < -3 and x[3000:4000].between(0, 2).all() and x[4000:].min() > 0 and x[4000:].max() > 9


@pytest.mark.parametrize("options", [{"case": "t3"}, {"n": 0}, {"coef": [1] * 51}, {"case": "bivariate", "p": 3}])
def test_bad_arguments(options):
    with pytest.raises(sd.SubdataError):
        sd.simulate(**{"case": "normal", "n": 10} | options)


def test_the_executors_make_the_same_rows(spark, monkeypatch):
    rows, p = 8_000, 300  # Three tiles.
    found = sd.simulate("mixture", rows, p=p, spark=spark).select("id", "x1", f"x{p}", "y").toPandas()
    monkeypatch.setattr("pyspark.sql.SparkSession.active", lambda: None)
    expected = sd.simulate("mixture", rows, p=p)
    pd.testing.assert_frame_equal(found, expected[found.columns])
