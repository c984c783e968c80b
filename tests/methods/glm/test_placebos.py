"""Small versions of the studies of placebos on real panels."""

import numpy as np
import pandas as pd
import pytest

import spark_subdata as sd
from tests.simulations import panels
from tests.simulations.real_designs import public_table


@pytest.mark.parametrize("terms", ["law | unit + period", "law + C(unit) + C(period)"])
@pytest.mark.parametrize("covariance", ["default", "hc1"])
def test_a_panel_without_clusters_warns_but_a_correct_one_does_not(covariance, terms):
    assert panels.placebo_rates("petrol", covariance, None, 20, terms=terms).warned == 1
    assert panels.placebo_rates("petrol", covariance, None, 40, is_correct=True, terms=terms).warned <= 0.05


def test_the_warning_names_the_column_from_a_sample_of_rows_or_of_units(thresholds):
    rng = np.random.default_rng(0)
    walks = rng.normal(size=(2, 20_000, 6)).cumsum(axis=2).reshape(2, -1)
    rows = pd.DataFrame({"user": np.arange(120_000) // 6, "week": np.arange(120_000) % 6, "x": walks[0], "y": walks[1]})
    for limits in ({}, {"few_levels": 0}):
        thresholds(**limits)
        [doubt, *_] = sd.glm(rows, "y ~ x | user + week", cov="hc1").warnings
        assert doubt.endswith("Pass cluster='user'.")
        assert not sd.glm(rows.assign(y=rng.normal(size=120_000)), "y ~ x | user + week").warnings


@pytest.mark.parametrize(("treated", "warned"), [(2, 1), (5, 1), (None, 0)])
def test_few_treated_clusters_warn(treated, warned):
    assert panels.placebo_rates("cigarettes", "cluster", treated, 10).warned == warned


def test_cr2_holds_its_size_with_few_treated():
    assert panels.placebo_rates("life expectancy", "cr2", 3, 100).size <= 0.07


@pytest.mark.parametrize("sampled", [200_000, 3_000])
def test_effective_clusters_are_those_of_the_formula_from_any_sample(thresholds, sampled):
    thresholds(sampled_loadings=sampled)
    rng = np.random.default_rng(0)
    unit = rng.integers(2_000, size=100_000)
    rows = pd.DataFrame(
        {"unit": unit, "g": np.searchsorted([3, 10, 900], unit, "right"), "y": rng.normal(size=len(unit))}
    )
    x = np.column_stack([np.ones(len(unit)), pd.get_dummies(rows["g"]).to_numpy(float)[:, 1:]])
    shares = pd.DataFrame((x @ np.linalg.inv(x.T @ x)) ** 2).groupby(unit).sum()
    found = sd.glm(rows, "y ~ C(g)", cluster="unit").estimates.effective_clusters
    np.testing.assert_allclose(found, shares.sum() ** 2 / (shares**2).sum(), rtol=1e-9 if sampled > len(unit) else 0.1)


def test_a_small_arm_warns_only_of_a_skewed_response():
    assert panels.small_arm_rates("bill", 50, 20).warned >= 0.9
    assert panels.small_arm_rates("log1p(bill)", 50, 20).warned == panels.small_arm_rates("bill", 1_000, 20).warned == 0


def test_a_logit_warns_of_short_units_alone():
    assert panels.short_logit_rates(4, False, 5).warned == 1
    assert panels.short_logit_rates(100, False, 3).warned == panels.short_logit_rates(4, True, 5).warned == 0


def test_groups_whose_model_holds_bring_no_warning():
    doubted, warned = panels.grouped_false_alarms("poisson", 200, 300, 10)
    assert doubted < 0.03 and warned == 0


def test_other_methods_warn_of_a_far_number_in_an_interaction():
    rows = panels.panel_rows("wages").eval("time = 1.7e9 + period")
    assert "Write I(time - 1700000" in sd.iboss(rows, "y ~ time * I(unit < 200)", k=400).warnings[0]


def test_short_units_are_doubted_for_their_bias_alone_even_if_the_reference_is_separated():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"unit": np.arange(600) // 6, "x": rng.normal(size=600)})
    rows["y"] = (rng.logistic(size=600) < rows["x"]) * (rows["unit"] > 0)
    doubts = sd.glm(rows, "y ~ x + C(unit)", family="binomial").warnings
    assert [doubt.split()[0:2] for doubt in doubts] == [["Separation:", "the"], ["The", "levels"]]


def test_an_audit_does_not_vouch_for_what_few_rows_decide():
    fit = sd.glm(public_table("plm", "Grunfeld"), "inv ~ value + capital | firm + year")
    assert not fit.warnings and "few rows decide 'capital'" in fit.notes[-1]
