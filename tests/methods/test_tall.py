"""Tall tables are fitted from sums, and give what their rows would."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import spark_subdata as sd
from spark_subdata.engine.runners.local import LocalStage
from tests.tables import sparse_frame


@pytest.fixture
def from_sums(thresholds, monkeypatch):
    """A function after which every table counts as large, and no row may move."""

    def refuse(*arguments):
        raise AssertionError("rows were regrouped")

    def begin():
        thresholds(expanded_block_values=0)
        monkeypatch.setattr(LocalStage, "regroup", refuse)

    return begin


def uneven(family="gaussian", n=6_000, levels=15):
    """With weights, an offset, a wide factor that one day lacks a level of, a constant and a repeated column."""
    rng = np.random.default_rng(1)
    frame = sparse_frame(n, 7, family).assign(
        w=rng.integers(0, 4, n), o=0.1 * rng.standard_normal(n), g=rng.integers(levels, size=n), day=np.arange(n) % 3
    )
    frame.loc[(frame["day"] == 0) & (frame["g"] == 0), "g"] = 1
    if family == "gaussian":
        frame["y"] += 1e4 + frame["x1"] * rng.standard_normal(n)
    return frame.assign(x2=frame["x2"] + 1e3, twin=2 * frame["x3"], one=1.0)


FORMULA = "y ~ x1 + x2 + x3 + x4 + x5 + x6 + x7 + twin + one + C(g)"


@pytest.mark.parametrize(
    "options",
    [{}, {"weights": "w", "offset": "o"}, {"by": "day"}, {"blocks": 4, "weights": "w"}, {"terms": ["x1", "C(g)"]}],
    ids=str,
)
@pytest.mark.parametrize("intercept", ["", " - 1 - one"])
def test_debiased_estimates_equal_those_from_rows(from_sums, options, intercept):
    frame = uneven()
    expected = sd.debiased(frame, FORMULA + intercept, bootstrap=4_000, **options)
    from_sums()
    fit = sd.debiased(frame, FORMULA + intercept, bootstrap=4_000, **options)
    pd.testing.assert_frame_equal(fit.table, expected.table, rtol=1e-6, atol=1e-7)
    assert (fit.warnings, fit.notes, fit.blocks) == (expected.warnings, expected.notes, expected.blocks)
    assert fit.sparsity == expected.sparsity
    assert fit.passes == 2 + bool({"by", "blocks"} & set(options))
    quantiles = [np.quantile(each.max_statistics, [0.5, 0.95]) for each in (fit, expected)]
    np.testing.assert_allclose(*quantiles, atol=0.08)
    if "terms" in options:
        np.testing.assert_allclose(fit.joint_cov, expected.joint_cov, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("options", [{}, {"by": "day", "weights": "w"}], ids=str)
@pytest.mark.parametrize(("term", "value"), [("x1", 0.9), ("x2", 0.0), ("C(g)[T.3]", 0.1)])
def test_score_tests_equal_those_from_rows(from_sums, options, term, value):
    expected = sd.score_test(uneven(), FORMULA, term=term, value=value, **options)
    from_sums()
    found = sd.score_test(uneven(), FORMULA, term=term, value=value, **options)
    assert found.statistic == pytest.approx(expected.statistic, rel=1e-6)


def test_a_block_too_small_for_sums_sends_all_to_their_rows(thresholds):
    frame = uneven().assign(w=lambda f: 1.0 * ((f["day"] > 0) | (f.index < 300)))
    expected = sd.debiased(frame, FORMULA, by="day", weights="w")
    thresholds(expanded_block_values=0)
    pd.testing.assert_frame_equal(sd.debiased(frame, FORMULA, by="day", weights="w").table, expected.table)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize(
    "options",
    [{"lam": 0.05}, {"lam": 0.002, "weights": "w", "offset": "o"}, {"lam": 0.01, "penalty": "elasticnet"}],
    ids=str,
)
def test_a_fit_at_a_given_lambda_equals_that_from_rows(from_sums, family, options):
    frame = uneven(family)
    expected = sd.penalized(frame, FORMULA, family=family, refit=False, **options)
    from_sums()
    fit = sd.penalized(frame, FORMULA, family=family, refit=False, **options)
    pd.testing.assert_series_equal(fit.coef, expected.coef, rtol=1e-6, atol=1e-7)
    assert fit.warnings == expected.warnings


@pytest.mark.parametrize("options", [{}, {"lam": "cv1se"}, {"inference": "split"}, {"penalty": "scad"}], ids=str)
def test_the_refit_is_that_from_rows(from_sums, options):
    frame = sparse_frame(20_000, 8, "binomial")
    expected = sd.penalized(frame, "y ~ .", family="binomial", **options)
    from_sums()
    fit = sd.penalized(frame, "y ~ .", family="binomial", **options)
    pd.testing.assert_frame_equal(fit.table, expected.table, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("events_per_term", [10, 50], ids=["sampled", "expanded"])
def test_with_rare_events_lambda_is_as_good_as_exact_cross_validations(thresholds, events_per_term):
    coef = np.array([0.5, -0.4, 0.3, 0, 0, 0, 0, 0])
    errors = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        x = rng.standard_normal((20_000, 8))
        chance = special.expit(x @ coef + np.log(8 * events_per_term / len(x)) - 0.25)
        frame = pd.DataFrame(x).add_prefix("x").assign(y=rng.random(len(x)) < chance)
        fits = []
        for values in (np.inf, 0):
            thresholds(expanded_block_values=values)
            fits.append(sd.penalized(frame, "y ~ .", family="binomial", refit=False))
        errors.append([((fit.coef[1:] - coef) ** 2).sum() for fit in fits])
    assert fits[1].passes > fits[0].passes == 1
    thresholds(expanded_block_values=np.inf)
    at_that_lambda = sd.penalized(frame, "y ~ .", family="binomial", refit=False, lam=fits[1].lam)
    np.testing.assert_allclose(fits[1].coef, at_that_lambda.coef, atol=1e-6)
    exact, quick = np.mean(errors, axis=0)
    assert quick < 1.1 * exact


def test_a_separated_table_is_left_to_its_rows(thresholds):
    thresholds(expanded_block_values=0)
    frame = sparse_frame(5_000, 6).eval("y = x1 > 0")
    fit = sd.penalized(frame, "y ~ .", family="binomial")
    assert any("eparation" in text for text in fit.warnings)


@pytest.mark.parametrize(("method", "family"), [(sd.debiased, "gaussian"), (sd.penalized, "binomial")])
def test_every_route_gives_the_same(route, thresholds, method, family):
    thresholds(expanded_block_values=0, min_task_values=1)
    frame = uneven(family, levels=3)
    options = {"lam": 0.01} if method is sd.penalized else {}
    fit, expected = (method(data, FORMULA, family=family, **options) for data in (route(frame), frame))
    pd.testing.assert_frame_equal(fit.table.iloc[:, :2], expected.table.iloc[:, :2], rtol=1e-5, atol=1e-7)


def test_a_gaussian_lasso_finds_its_levels_in_its_one_pass(thresholds):
    thresholds(max_batch_rows=256)
    frame = uneven().sort_values("g", ascending=False)
    fit = sd.penalized(frame, FORMULA, cov="model")
    thresholds(open_scan_terms=0)
    expected = sd.penalized(frame, FORMULA, cov="model")
    assert (fit.passes, expected.passes) == (1, 2)
    pd.testing.assert_frame_equal(fit.table, expected.table, rtol=1e-6, atol=1e-8)
    assert fit.lam == pytest.approx(expected.lam) and fit.warnings == expected.warnings
