"""Exact quantiles in bounded memory, and their intervals."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st
from scipy import stats

import spark_subdata as sd
from tests.laws.runs import law
from tests.laws.tables import seeds
from tests.simulations.experiments import quantile_coverage
from tests.thresholds import override

DRAWS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "far": lambda rng, n: 1e12 + rng.normal(size=n),
    "any size": lambda rng, n: rng.choice([-1, 1], n) * 10.0 ** rng.uniform(-200, 200, n),
    "ties": lambda rng, n: rng.poisson(30, n) * (rng.random(n) < 0.6),
    "one outlier": lambda rng, n: np.append(rng.random(n - 1), 1e300),
}


@pytest.mark.parametrize("draw", DRAWS)
@law(4, seed=seeds, share=st.floats(0.001, 0.999), rows=st.integers(2, 3_000))
def test_quantiles_are_numpys_from_few_bins(draw, seed, share, rows):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": DRAWS[draw](rng, rows), "g": rng.integers(2, size=rows)})
    with pytest.MonkeyPatch.context() as patch:
        override(patch, quantile_bins=16, finer_quantile_bins=32, max_batch_rows=256)
        found = sd.jackknife(table, [sd.stats.quantile("x", share), sd.stats.median("x")], by="g").coef
    expected = table.groupby("g")["x"].apply(lambda values: np.quantile(values, [share, 0.5]))
    np.testing.assert_allclose(found, np.concatenate(list(expected)), rtol=1e-11)


def test_the_interval_of_independent_rows_is_that_of_the_order_statistics(route, tmp_path):
    rows = pd.DataFrame({"x": np.random.default_rng(0).lognormal(size=20_000)})
    sd.jackknife(route(rows), [sd.stats.quantile("x", 0.9), sd.stats.mean("x")]).save(tmp_path / "est.json")
    est, ordered = sd.load(tmp_path / "est.json"), np.sort(rows["x"])
    for level in (0.95, 0.6):
        ranks = np.searchsorted(ordered, est.conf_int(level).iloc[0])
        np.testing.assert_allclose(ranks, stats.binom.interval(level, 20_000, 0.9), atol=2)
    density = stats.lognorm.pdf(est.coef.iloc[0], 1)
    assert est.table["std_error"].iloc[0] == pytest.approx(np.sqrt(0.09 / 20_000) / density, rel=0.2)
    influences = [rows["x"] > est.coef.iloc[0], rows["x"]]
    assert est.cov.iloc[0, 1] / est.table["std_error"].prod() == pytest.approx(np.corrcoef(influences)[0, 1], rel=0.01)


def test_the_p_value_is_where_the_interval_meets_zero():
    est = sd.jackknife(pd.DataFrame({"x": np.random.default_rng(0).normal(0.1, size=900)}), sd.stats.median("x"))
    assert est.conf_int(1 - est.table["p_value"].item())["ci_low"].item() == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("column", ["air_time", "distance"])
def test_intervals_hold_under_clusters_and_ties(column):
    assert quantile_coverage(column, 0.75, runs=60) >= 0.88


@pytest.mark.parametrize(
    ("statistic", "options", "message"),
    [
        (lambda: sd.stats.median("x"), {"size": 5}, "A quantile uses every row"),
        (lambda: sd.stats.quantile("x", 95), {}, "q must be a number in"),
        (lambda: sd.stats.per_unit("x"), {}, "is for sd.experiment"),
    ],
)
def test_refusals(statistic, options, message):
    with pytest.raises(sd.SubdataError, match=message):
        sd.jackknife(pd.DataFrame({"x": range(9)}), statistic(), **options)
