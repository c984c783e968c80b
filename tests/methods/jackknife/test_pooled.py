"""The default, which pools its draws, and ``subsamples="all"``."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spark_subdata as sd
from spark_subdata.stats import corr, kurtosis, mean, ratio, slope, slopes, std, var
from tests.methods.jackknife.reference import INPUTS, STATISTICS, leave_one_out, values
from tests.simulations.real_coverage import covered
from tests.simulations.real_designs import public_table
from tests.tables import linear_frame

NUMBERS = ["estimate", "std_error"]
BOTH = pytest.mark.parametrize("subsamples", [None, "all"])


def skewed_frame(n, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).gamma(8, size=(n, 3)), columns=INPUTS)


def test_a_small_table_gets_the_classical_jackknife():
    frame = skewed_frame(60)
    whole, differences = leave_one_out(frame.to_numpy().T)
    result = sd.jackknife(frame, STATISTICS)
    np.testing.assert_allclose(result.table["estimate_plain"], whole)
    np.testing.assert_allclose(result.coef, whole - 59 * differences.mean(axis=0))
    np.testing.assert_allclose(result.cov, 59 / 60 * differences.T @ differences)


def test_every_row_in_one_pass_agrees_with_the_jackknife(route):
    frame = skewed_frame(30_000)
    frame.loc[::100, "b"] = np.nan
    found = sd.jackknife(route(frame), STATISTICS, subsamples="all")
    expected = sd.jackknife(frame, STATISTICS)
    assert (found.passes, found.n_rows, found.n_dropped) == (1, 29_700, 300)
    np.testing.assert_allclose(found.table["estimate_plain"], values(frame.dropna().to_numpy().T), rtol=1e-9)
    errors = expected.table["std_error"]
    for column in ["estimate", "ci_low", "ci_high"]:
        np.testing.assert_allclose((found.table[column] - expected.table[column]) / errors, 0, atol=0.05)
    np.testing.assert_allclose((found.cov - expected.cov) / np.outer(errors, errors), 0, atol=0.03)


def test_every_row_by_group_takes_one_pass(route):
    frame = linear_frame(9000, 1).assign(g=lambda f: np.where(f.index % 3, "b", "a"))
    frame["y"] += 1e9 * (frame["g"] == "a")
    result = sd.jackknife(route(frame), [mean("y"), var("y")], by="g", subsamples="all")
    groups = frame.groupby("g")["y"]
    table = result.table.swaplevel()
    np.testing.assert_allclose(table.loc["mean(y)", NUMBERS].T, [groups.mean(), groups.sem()], rtol=1e-6)
    np.testing.assert_allclose(table.loc["var(y)", "estimate"], groups.var(), rtol=1e-6)
    assert result.passes == 1 and "every row" in result.summary()


def test_many_slopes_have_the_sandwichs_errors():
    frame = linear_frame(20_000, 12)
    found = sd.jackknife(frame, slopes("y", list(frame)[:-1]), subsamples="all").table
    expected = sd.glm(frame, "y ~ .", cov="hc0").table[1:]
    np.testing.assert_allclose(found[NUMBERS], expected[NUMBERS], rtol=1e-3)


def test_a_large_table_pools_its_draws_over_any_number_of_batches(thresholds):
    frame = linear_frame(600_000, 1)
    for batch_bytes in (128 << 20, 4 << 20):
        thresholds(jackknife_batch_bytes=batch_bytes)
        result = sd.jackknife(frame, mean("y"))
        error = frame["y"].std() * (1 / 200_000 + 1 / 600_000) ** 0.5
        assert result.table["std_error"].iloc[0] == pytest.approx(error, rel=0.01)
        assert (result.size, result.subsamples, result.warnings) == (2000, 100, [])
    assert 0.0035 < sd.jackknife(frame, mean("y"), precision=0.004).table["std_error"].iloc[0] <= 0.004


def test_outliers_rarer_than_one_a_subsample():
    movies = public_table("ggplot2movies", "movies")[["length", "votes"]]
    truth, statistic = np.polyfit(movies["length"], movies["votes"], 1)[0], slope("votes", "length")
    default, warned = [], []
    for seed in range(30):
        frame = movies.sample(300_000, replace=True, random_state=seed)
        default.append(covered(sd.jackknife(frame, statistic, seed=seed).table, truth))
        warned.append("pooled draws disagree" in "".join(sd.jackknife(frame, statistic, size=2000, seed=seed).warnings))
    assert np.mean(default) >= 0.9 and np.mean(warned) >= 0.9


@pytest.mark.parametrize("options", [{}, {"size": 50, "subsamples": 200}, {"subsamples": "all"}], ids=str)
def test_normal_data_is_rarely_doubted(options):
    chosen = [mean("y"), std("y"), corr("y", "x1"), kurtosis("y")][: 3 if "size" in options else 4]
    doubted = [
        bool(sd.jackknife(linear_frame(3000, 1, seed), chosen, seed=seed, **options).warnings) for seed in range(60)
    ]
    assert np.mean(doubted) <= 0.05


@BOTH
def test_a_share_gets_the_exact_binomial_interval(subsamples):
    events = [0, 1, 30, 100]
    frame = pd.DataFrame({"x": np.concatenate([np.arange(100) < k for k in events]), "g": np.repeat(events, 100)})
    result = sd.jackknife(frame, mean("x"), by="g", subsamples=subsamples)
    np.testing.assert_allclose(result.conf_int(0.9), [stats.binomtest(k, 100).proportion_ci(0.9) for k in events])
    assert (result.table["std_error"] > 0).all() and result.warnings == []


@pytest.mark.parametrize("subsamples", [None, "all", 20])
@pytest.mark.parametrize("value", [0.0, 0.1])
def test_a_group_without_spread_has_no_error_and_a_warning(subsamples, value):
    frame = pd.DataFrame(
        {"spent": np.append(np.full(50, value), np.arange(50.0)), "g": np.repeat(["none", "some"], 50)}
    )
    with pytest.warns(sd.SubdataWarning, match=r"mean\(spent\) in none.*no standard error"):
        table = sd.jackknife(frame, mean("spent"), by="g", subsamples=subsamples).table.droplevel("term")
    assert table.loc["none", "estimate"] == pytest.approx(value)
    assert table.loc["none", "std_error":"ci_high"].isna().all()
    assert table.loc["some"].notna().all()


@BOTH
def test_an_undefined_statistic_is_reported_and_spares_the_others(subsamples):
    with pytest.warns(sd.SubdataWarning, match=r"Undefined.*ratio\(y, zero\)"):
        table = sd.jackknife(
            linear_frame(200, 1).assign(zero=0.0), [ratio("y", "zero"), mean("y")], subsamples=subsamples
        ).table
    assert table.iloc[0].isna().all() and table.iloc[1].notna().all()


@BOTH
def test_small_skewed_groups_are_covered_and_tests_agree_with_intervals(subsamples):
    delays = public_table("nycflights13", "flights")["dep_delay"].dropna().to_numpy()
    frame = pd.DataFrame(
        {"x": np.random.default_rng(0).choice(delays - delays.mean(), 60_000), "g": np.arange(60_000) // 100}
    )
    table = sd.jackknife(frame, mean("x"), by="g", subsamples=subsamples).table
    assert 0.93 <= covered(table, 0.0) <= 0.99
    assert covered(table, 0.0) == (table["p_value"] >= 0.05).mean()


def test_a_few_rows_that_decide_a_mean_earn_a_warning():
    with pytest.warns(sd.SubdataWarning, match=r"A few extreme rows decide 'mean\(x\)'"):
        sd.jackknife(pd.DataFrame({"x": np.append(np.arange(500.0), 1e6)}), mean("x"))
