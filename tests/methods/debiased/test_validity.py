"""The exact projection, the errors that hold beyond the model, and the checks."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import spark_subdata as sd
from tests.simulations.real_coverage import covered, doubts_of
from tests.simulations.real_designs import public_table
from tests.tables import sparse_frame

FAMILIES = {"gaussian": sm.families.Gaussian(), "binomial": sm.families.Binomial(), "poisson": sm.families.Poisson()}


@pytest.mark.parametrize("family", FAMILIES)
def test_with_rows_to_spare_it_is_the_fit_of_all_terms(family):
    frame = sparse_frame(2000, 10, family)
    frame.iloc[:, :10] += 3
    model = smf.glm("y ~ " + "+".join(list(frame)[:-1]), frame, family=FAMILIES[family])
    plain, robust = model.fit(tol=1e-12), model.fit(tol=1e-12, cov_type="HC0")
    fit = sd.debiased(frame, "y ~ .", family=family)
    np.testing.assert_allclose(fit.coef, plain.params, atol=1e-6)
    np.testing.assert_allclose(fit.table["std_error"], np.maximum(plain.bse, robust.bse), rtol=0.02)
    test = sd.score_test(frame, "y ~ .", family=family, term="x1", value=plain.params["x1"] + plain.bse["x1"])
    assert test.statistic == pytest.approx(-plain.bse["x1"] / fit.table["std_error"]["x1"], abs=0.03)


@pytest.mark.parametrize("options", [{"blocks": 4}, {"by": "day"}], ids=str)
def test_the_intercepts_error_over_blocks(options):
    frame = sparse_frame(8000, 6).assign(day=np.arange(8000) % 4)
    frame["x2"] += 5
    frame["x4"] += 0.2 * frame["day"]
    found = sd.debiased(frame, "y ~ . - day", **options).table.loc["Intercept"]
    expected = sd.glm(frame, "y ~ . - day").table.loc["Intercept"]
    assert found["std_error"] == pytest.approx(expected["std_error"], rel=0.06) and np.isnan(found["p_adjusted"])


def test_the_intercept_of_a_wide_model_is_covered():
    statistics = []
    for seed in range(100):
        frame = sparse_frame(200, 100, seed=seed)
        frame.iloc[:, :100] += 1
        row = sd.debiased(frame, "y ~ .", bootstrap=0).table.loc["Intercept"]
        statistics.append((row["estimate"] - (0.2 - 0.8)) / row["std_error"])
    assert 0.8 < np.sqrt(np.mean(np.square(statistics))) < 1.2


def test_unequal_variance_on_wide_gene_data():
    x = public_table("dslabs", "tissue_gene_expression").filter(like="x.").iloc[:, :200].set_axis(range(200), axis=1)
    x = ((x - x.mean()) / x.std()).add_prefix("x")
    sizes, any_false = [], []
    for seed in range(30):
        noise = np.random.default_rng(seed).standard_normal(len(x)) * np.sqrt(0.3 + x["x5"] ** 2)
        nulls = sd.debiased(x.assign(y=x["x0"] + noise), "y ~ .", bootstrap=0).table[2:]
        sizes.append((nulls["p_value"] < 0.05).mean())
        any_false.append((nulls["p_adjusted"] < 0.05).any())
    assert np.mean(sizes) < 0.06 and np.mean(any_false) <= 0.1


def interactions(rows, runs, **options):
    """Size, coverage of the signals and the share that warn, for a sparse model among 42 near-duplicate terms."""
    frame = public_table("AER", "CPS1988").sample(5000, random_state=0).eval("y = log(wage)")
    true = sd.glm(frame, "y ~ education * experience + I(experience**2) + ethnicity + smsa + parttime")
    frame = true.predict(frame[:rows])
    formula = "y ~ (education + experience + I(experience**2) + ethnicity + smsa + region + parttime)**2"
    found = []
    for seed in range(runs):
        frame["y"] = np.random.default_rng(seed).normal(frame["prediction"], np.sqrt(true.scale))
        fit = sd.debiased(frame, formula, bootstrap=0, seed=seed, **options)
        signals = fit.table.loc[true.coef.index]
        size = (fit.table["p_value"].drop(signals.index).dropna() < 0.05).mean()
        found.append([size, covered(signals, true.coef), "nearly repeat" in "".join(doubts_of(fit))])
    return np.mean(found, axis=0), fit


@pytest.mark.parametrize(("rows", "blocks"), [(5000, 1), (400, 1), (5000, 15)])
def test_terms_that_stand_in_for_each_other_keep_no_bias(rows, blocks):
    (size, coverage, warned), _ = interactions(rows, 25, blocks=blocks)
    assert size < 0.08 and coverage >= 0.9 and warned == 0


def test_blocks_too_small_to_project_warn_with_a_number_that_is_not():
    (size, _, warned), fit = interactions(5000, 3, blocks=70)
    assert size > 0.15 and warned == 1
    advised = int(fit.warnings[-1].split("blocks=")[1].split()[0])
    (size, _, warned), _ = interactions(5000, 10, blocks=advised)
    assert size < 0.08 and warned == 0


def test_the_pilot_finds_a_term_that_the_lasso_passes_over():
    frame = sparse_frame(100, 200)
    frame["x2"] = frame["x1"] + 0.05 * frame["x2"]
    frame["y"] += 30 * (frame["x2"] - frame["x1"])
    fit = sd.debiased(frame, "y ~ .", terms=["x1", "x2"])
    assert covered(fit.table, np.array([-29, 30])) == 1 and fit.sparsity >= 3
    assert fit.table["std_error"].max() < 4


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_too_few_events_are_reported(family):
    frame = sparse_frame(3000, 20).assign(y=np.arange(3000) < 15)
    with pytest.warns(sd.SubdataWarning, match="only 15 events"):
        sd.debiased(frame, "y ~ .", family=family)
    with pytest.warns(sd.SubdataWarning, match="only 15 events"):
        sd.score_test(frame, "y ~ .", family=family, term="x1")
