"""What the refit includes, and how its p-values and intervals allow for the selection."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import spark_subdata as sd
from spark_subdata.kernels.hashing import Stream, row_bucket
from spark_subdata.sources.memory import MemorySource
from tests.simulations.penalized import selection
from tests.simulations.real_designs import public_table
from tests.tables import sparse_frame

NUMBERS = ["estimate", "std_error"]


def peer_table(frame, fit, family="gaussian", **options):
    peer = (smf.ols if family == "gaussian" else smf.logit)("y ~ " + "+".join(fit.selected), frame).fit(
        disp=0, **options
    )
    return pd.DataFrame({"estimate": peer.params, "std_error": peer.bse, "p_value": peer.pvalues})


def test_adjusting_keeps_the_estimates_and_multiplies_the_p_values():
    frame = sparse_frame(400, 40)
    assumed, adjusted = (
        sd.penalized(frame, "y ~ .", unpenalized="x2", inference=each) for each in ("assumed", "adjusted")
    )
    peer = peer_table(frame, assumed)
    np.testing.assert_allclose(assumed.table.loc[peer.index, peer.columns], peer, rtol=1e-6)
    assert adjusted.table[NUMBERS].equals(assumed.table[NUMBERS])
    expected = (peer["p_value"] * np.where(peer.index == "x2", 1, 39)).clip(upper=1)
    np.testing.assert_allclose(adjusted.table.loc[peer.index, "p_value"], expected, rtol=1e-6)
    widths = [fit.conf_int().diff(axis=1)["ci_high"]["x1"] for fit in (adjusted, assumed)]
    assert 1 < widths[0] / widths[1] < 2


@pytest.mark.parametrize("formula", ["y ~ .", "y ~ . - 1"])
@pytest.mark.parametrize("level", [0.8, 0.95])
def test_an_interval_ends_where_the_test_starts_to_reject(formula, level):
    fit = sd.penalized(sparse_frame(150, 60), formula, lam=0.05)
    ends = fit.conf_int(level).dropna()
    assert len(ends) > 10
    for term, row in ends.iterrows():
        assert [fit.wald_test(term, end).p_value for end in row] == pytest.approx([1 - level] * 2)
        assert fit.wald_test(term).p_value == pytest.approx(fit.table["p_value"][term])


@pytest.mark.parametrize(
    ("inference", "low", "high"), [("adjusted", 0, 0.05), ("split", 0.01, 0.09), ("assumed", 0.15, 1)]
)
def test_p_values_of_null_terms_that_were_selected(inference, low, high):
    x = public_table("ISLR", "Caravan").iloc[:1500, 1:44].add_prefix("x")
    p_values = []
    for seed in range(40):
        y = x["xMKOOPKLA"] / 4 + np.random.default_rng(seed).standard_normal(len(x))
        table = sd.penalized(x.assign(y=y), "y ~ .", inference=inference, seed=seed).table
        p_values += list(table["p_value"].drop(["Intercept", "xMKOOPKLA"]).dropna())
    assert len(p_values) > 100 and low <= np.mean(np.array(p_values) < 0.05) <= high


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_split_selects_on_one_half_and_estimates_on_the_other(route, family):
    frame = sparse_frame(2000, 12, family)
    options = {"family": family, "lam": 0.02, "seed": 4}
    fit = sd.penalized(route(frame, 1), "y ~ .", inference="split", cov="model", **options)
    half = row_bucket(np.arange(2000), 4, Stream.HALVES, 2)
    assert fit.selected == sd.penalized(frame[half == 0], "y ~ .", **options).selected
    peer = peer_table(frame[half == 1], fit, family)
    np.testing.assert_allclose(fit.table.loc[peer.index, peer.columns], peer, rtol=1e-4)


def test_split_refuses_rows_that_change_their_order():
    frame = sparse_frame(500, 6)
    orders = iter([MemorySource(frame), MemorySource(frame[::-1])])

    class Reordering(MemorySource):
        def read(self, read, task):
            return next(orders).read(read, task)

    with pytest.raises(sd.SubdataError, match="another order"):
        sd.penalized(Reordering(frame), "y ~ .", inference="split")


def test_a_factor_is_refitted_whole():
    frame = sparse_frame(2000, 6).assign(g=np.tile(list("abcde"), 400))
    frame["y"] += 2 * (frame["g"] == "c")
    fit = sd.penalized(frame, "y ~ x1 + x3 + x6 + g", lam=0.2)
    assert fit.votes.filter(like="g[").tolist() == [0, 1, 0, 0]
    np.testing.assert_allclose(fit.table[NUMBERS], sd.glm(frame, "y ~ x1 + x3 + x6 + g").table[NUMBERS])


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_one_blocks_runners_up_are_checked(family):
    with pytest.warns(sd.SubdataWarning, match="left out .*'x6'.*Lower lam"):
        fit = sd.penalized(
            sparse_frame(3000, 60, family), "y ~ .", family=family, lam={"gaussian": 0.7, "binomial": 0.15}[family]
        )
    assert "x6" not in fit.selected


def test_correlated_logistic_blocks_lose_no_term():
    found = selection(runs=3, design="correlated", family="binomial", n=5000, p=40, blocks=5, penalties=["mcp"])
    assert found.loc["mcp", "sensitivity"] > 97 and found.loc["mcp", "coverage if assumed"] > 90


@pytest.mark.parametrize("options", [{}, {"blocks": 3}, {"by": "day"}], ids=str)
def test_unequal_variance_brings_the_sandwich(route, options):
    frame = sparse_frame(3000, 6).assign(day=np.arange(3000) % 2)
    frame["y"] += 2 * frame["x1"] * np.random.default_rng(1).standard_normal(3000)
    data = route(frame)
    fit = sd.penalized(data, "y ~ . - day", **options)
    peer = peer_table(frame, fit, cov_type="HC1")
    np.testing.assert_allclose(fit.table.loc[peer.index, NUMBERS], peer[NUMBERS], rtol=1e-6)
    assert (fit.cov_type, fit.warnings) == ("hc1", [])
    with pytest.warns(sd.SubdataWarning, match="cov='hc1'"):
        assert sd.penalized(data, "y ~ . - day", inference="assumed", **options).passes == fit.passes - 1


def test_ridge_shrinks_unless_told_to_refit():
    frame = sparse_frame(500, 6)
    assert abs(sd.penalized(frame, "y ~ .", penalty="ridge", lam=100.0).coef["x1"]) < 0.05
    with pytest.warns(sd.SubdataWarning, match="refit=True undoes it"):
        fit = sd.penalized(frame, "y ~ .", penalty="ridge", lam=100.0, refit=True)
    np.testing.assert_allclose(fit.coef, sd.glm(frame, "y ~ .").coef)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"inference": "exact"}, "inference must"), ({"cov": "hc9"}, "cov must"),
     ({"inference": "split", "refit": False}, "refit=True"), ({"cov": "hc1", "penalty": "ridge"}, "refit=True")],
)  # fmt: skip
def test_bad_arguments(options, message):
    with pytest.raises(sd.SubdataError, match=message):
        sd.penalized(sparse_frame(100, 6), "y ~ .", **options)
