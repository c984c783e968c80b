"""What must agree for every listed model."""

import numpy as np
import pandas as pd
import pytest

import spark_subdata as sd
from tests.laws.models import MODELS, PLANS, TERMS, Model, table
from tests.laws.runs import law, new_folder
from tests.laws.tables import seeds
from tests.tables import on_threads, write_parts
from tests.thresholds import override

FIGURES = ["estimate", "std_error"]
EXAMPLES = 3


def for_models(suits=lambda model: True):
    return pytest.mark.parametrize("model", [pytest.param(m, id=name) for name, m in MODELS.items() if suits(m)])


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=5e-6, atol=1e-8)


def kinds_of_doubt(fit):
    return sorted(" ".join(each.split()[:4]) for each in fit.warnings)


def assert_same_fit(fit, expected):
    assert list(fit.table.index) == list(expected.table.index)
    assert_close(fit.table[FIGURES], expected.table[FIGURES])
    for name in ("deviance", "null_deviance", "log_likelihood", "scale", "dispersion"):
        assert_close(getattr(fit, name, 0), getattr(expected, name, 0))
    assert_same_first_stage(fit, expected)


def assert_same_first_stage(fit, expected):
    if getattr(expected, "first_stage", None) is not None:
        assert_close(fit.first_stage, expected.first_stage)
        assert_close(fit.anderson_rubin(), expected.anderson_rubin())


def predictions(fit, data):
    return fit.predict(data).filter(like="prediction").to_numpy(float)


def of_term(table, term):
    """Its row, or one for each outcome or quantile."""
    return table[table.index.get_level_values(-1) == term]


@pytest.mark.parametrize(
    ("plan", "model"),
    [pytest.param(p, m, id=f"{a}: {b}") for a, p in PLANS.items() for b, m in MODELS.items() if p.suits(m)],
)
@law(2, terms=TERMS, seed=seeds)
def test_each_plan_gives_the_plain_ones_fit(plan, model, terms, seed):
    # Every row comes ten times, so that grouping pays.
    rows = pd.concat(10 * [table(seed, 400)]).sample(frac=1, random_state=0).assign(id=np.arange(4_000))
    expected = model.fit(rows, terms)
    with pytest.MonkeyPatch.context() as patch:
        override(patch, **plan.thresholds)
        fit = model.fit(rows, terms)
    assert plan.shown_as in " ".join(fit.explain().split())
    assert_same_fit(fit, expected)
    assert kinds_of_doubt(fit) == kinds_of_doubt(expected)


@for_models()
@law(EXAMPLES, terms=TERMS, seed=seeds)
def test_any_order_and_partitioning_give_one_fit(model, terms, seed):
    rows = table(seed)
    cuts = sorted(np.random.default_rng(seed).integers(0, len(rows), 3))
    with new_folder() as folder, pytest.MonkeyPatch.context() as patch:
        override(patch, min_task_values=1)
        stored = on_threads(write_parts(rows.sample(frac=1, random_state=0), folder / "t", cuts, row_group_size=150))
        assert_same_fit(model.fit(stored, terms), model.fit(rows, terms))


def assert_frequencies_are_repeats(model, terms, seed):
    rows = table(seed)
    repeated = rows.loc[rows.index.repeat(rows["copies"])]
    fit, expected = model.fit(rows, terms, freq_weights="copies"), model.fit(repeated, terms)
    assert_same_fit(fit, expected)
    if model.has_margins:
        assert_close(fit.margins()[FIGURES], expected.margins()[FIGURES])


@for_models(lambda model: model.is_exact)
@law(EXAMPLES, terms=TERMS, seed=seeds)
def test_frequency_weights_are_repeated_rows(model, terms, seed):
    assert_frequencies_are_repeats(model, terms, seed)


@pytest.mark.parametrize("curve", ["ns(x, 3)", "poly(x, 2)", "scale(x) + I(center(z)^2)"])
def test_frequency_weights_count_in_a_curve(curve):
    assert_frequencies_are_repeats(MODELS["linear"], curve, seed=0)


def absorbed_and_dummies(model, rows, terms):
    dummies = "".join(f" + C({name})" for name in model.effects.split(" + "))
    return model.fit(rows, terms), model._replace(effects="").fit(rows, terms + dummies)


@for_models(lambda model: model.effects)
@law(EXAMPLES, terms=TERMS, seed=seeds)
def test_absorbed_effects_are_dummies(model, terms, seed):
    absorbed, dummies = absorbed_and_dummies(model, table(seed), terms)
    expected = dummies.table.loc[absorbed.table.index, FIGURES]
    if (
        "cluster" in model.options and "cov" not in model.options
    ):  # As in fixest, an effect that is nested in the clusters is not counted.
        residual_df = absorbed.n_rows - absorbed.parameters
        expected["std_error"] *= np.sqrt(residual_df / (residual_df + absorbed.level_counts[0] - 1))
    assert_close(absorbed.table[FIGURES], expected)
    assert_close(absorbed.deviance, dummies.deviance)


@pytest.mark.parametrize("cov", ["hc1", "hc3"])
@pytest.mark.parametrize("terms", ["x", "x + rare"])
def test_absorbed_effects_are_dummies_in_a_short_panel(cov, terms):
    rows = table(0, 200).assign(unit=np.arange(200) // 2, year=np.arange(200) % 2, rare=np.arange(200) % 99 == 0)
    absorbed, dummies = absorbed_and_dummies(Model("amount", {"cov": cov}, "unit + year"), rows, terms)
    assert_close(absorbed.table[FIGURES], dummies.table.loc[absorbed.table.index, FIGURES])


def troubled(trouble):
    """Rows whose counts are overdispersed, or whose amounts follow each unit's own slope."""
    rows = table(0, 4_000)
    if trouble == "overdispersed":
        return rows.assign(count=5 * rows["count"])
    return rows.assign(amount=rows["amount"] + np.sin(rows["unit"]) * rows["x"] / 10)


TROUBLES = [("overdispersed", Model("count", {"family": "poisson"})), ("correlated", Model("amount", {"cov": "hc1"}))]


@pytest.mark.parametrize("limits", [{}, PLANS["buckets"].thresholds])
@pytest.mark.parametrize(("trouble", "model"), TROUBLES)
def test_absorbed_effects_raise_the_doubts_of_dummies(thresholds, limits, trouble, model):
    thresholds(**limits)
    absorbed, dummies = absorbed_and_dummies(model._replace(effects="unit + year"), troubled(trouble), "x")
    assert kinds_of_doubt(absorbed) == kinds_of_doubt(dummies)
    assert len(absorbed.warnings) == 1 and trouble in absorbed.warnings[0]


def assert_groups_are_a_loop(model, rows, terms):
    by_group = model._replace(method=sd.glm_by).fit(rows, terms, by="year")
    for year, found in by_group.groupby("year"):
        expected = model.fit(rows[rows["year"] == year], terms)
        assert_close(found[[*FIGURES, "ci_low"]], expected.table[[*FIGURES, "ci_low"]])
        assert set(found["doubt"].fillna("")) == {" ".join(expected.warnings)}
    return by_group


@for_models(lambda model: model.is_offered_by_group)
@law(EXAMPLES, terms=TERMS, seed=seeds)
def test_a_fit_by_group_is_a_loop_of_fits(model, terms, seed):
    assert_groups_are_a_loop(model, table(seed, 2_000), terms)


def test_a_fit_by_group_has_the_loops_curves_or_warns():
    assert_groups_are_a_loop(MODELS["linear"], table(0), "ns(x, knots=c(-1, 1), Boundary.knots=c(-2, 2))")
    with pytest.warns(sd.SubdataWarning, match="those of the whole table"):
        sd.glm_by(table(0), "amount ~ ns(x, 3)", by="year")


@pytest.mark.parametrize("limits", [{}, {"bucket_bytes": 30_000}], ids=["in memory", "by passes"])
@pytest.mark.parametrize(
    ("trouble", "model", "terms"),
    [
        (*TROUBLES[0], "x"),
        (*TROUBLES[1], "x + C(unit)"),
        ("Few clusters", Model("amount", {"cluster": "unit"}), "x + I(unit < 3)"),
        ("A single cluster", Model("amount", {"cluster": "unit", "cov": "cr2"}), "x + I(x * (unit < 1))"),
        ("too skewed", Model("exp(8 * amount)", {"cov": "hc0"}), "I(id < 100)"),
    ],
)
def test_a_fit_by_group_raises_the_loops_doubts(thresholds, limits, trouble, model, terms):
    thresholds(**limits)
    with pytest.warns(sd.SubdataWarning, match="of 4 groups have a doubt"):
        by_group = assert_groups_are_a_loop(model, troubled(trouble), terms)
    assert by_group["doubt"].str.contains(trouble).any()


def test_a_fit_by_group_is_as_cautious_as_the_loop():
    assert_groups_are_a_loop(Model("amount", {"cov": "hc1"}), table(0, 400), "x + I(id < 12) + I(z ** 9)")


def assert_same_conclusions(model, rows, changed, terms, per_unit=1.0):
    fit, expected = model.fit(changed, terms), model.fit(rows, terms)
    assert_close(predictions(fit, changed), predictions(expected, rows))
    if "g" in terms.split(" + ") and "cluster" not in model.options:
        assert_close(fit.wald_test("g").statistic, expected.wald_test("g").statistic)
    if model.has_margins:
        assert_close(of_term(fit.margins(), "x")[FIGURES] * per_unit, of_term(expected.margins(), "x")[FIGURES])


@for_models(lambda model: model.is_exact)
@law(EXAMPLES, terms=TERMS, seed=seeds)
def test_names_of_levels_and_units_change_no_conclusion(model, terms, seed):
    rows = table(seed)
    changed = rows.assign(g=rows["g"].map(dict(zip("abcdef", "fedcba"))), x=1e6 * rows["x"])
    assert_same_conclusions(model, rows, changed, terms, per_unit=1e6)


def shifted(seed):
    """Rows whose ``x`` loses no digit to a shift of 1e9, and the same rows shifted."""
    rows = table(seed).assign(x=lambda rows: np.round(rows["x"] * 1024) / 1024)
    return rows, rows.assign(x=rows["x"] + 1e9)


@for_models(lambda model: model.is_exact)
@law(EXAMPLES, terms=TERMS, seed=seeds)
def test_a_shift_changes_no_conclusion(model, terms, seed):
    assert_same_conclusions(model, *shifted(seed), terms)


@pytest.mark.parametrize(
    "terms", ["g / x", "0 + g * x", "x * z * g", "x * I(z > 0)", "I(z > 0) / x", "I(g == 'b') + g * x"]
)
def test_a_shift_inside_an_interaction_only_moves_the_terms_that_it_should(terms):
    rows, far = shifted(0)
    fit = MODELS["poisson"].fit(far, terms)
    # A shift that loses no digits shows how far each coefficient moves.
    near, base = (MODELS["poisson"].fit(rows.assign(x=rows["x"] + shift), terms) for shift in (10, 0))
    np.testing.assert_allclose(fit.coef, base.coef + 1e8 * (near.coef - base.coef), rtol=1e-5, atol=1e-5)
    slopes = [term for term in fit.table.index if "x" in term.split(":")]
    assert_close(fit.table.loc[slopes, FIGURES], base.table.loc[slopes, FIGURES])
    every = list(fit.coef.dropna().index)
    assert_close(fit.wald_test(every).statistic, base.wald_test(every).statistic)
    assert_close(
        *(each.predict(data, interval="confidence")["prediction_low"] for each, data in [(fit, far), (base, rows)])
    )


def test_a_fit_by_group_centres_as_the_loop_does():
    assert_groups_are_a_loop(MODELS["linear"], shifted(0)[1], "x * g")


@for_models()
@law(EXAMPLES, terms=TERMS, seed=seeds)
def test_predictions_are_the_same_for_any_form_of_the_rows_and_after_saving(model, terms, seed):
    rows = table(seed)
    fit = model.fit(rows, terms)
    retyped = rows.astype({"g": "category", "h": "string", "x": "Float64", "unit": "int16"})
    with new_folder() as folder:
        fit.save(folder / "fit.json")
        for data in (retyped, on_threads(write_parts(rows, folder / "t"))):
            np.testing.assert_allclose(predictions(sd.load(folder / "fit.json"), data), predictions(fit, rows), 1e-12)


@for_models(lambda model: model.has_margins)
@law(EXAMPLES, terms=TERMS, seed=seeds)
def test_margins_are_finite_differences_of_predictions(model, terms, seed):
    rows, step = table(seed), 1e-5
    fit = model.fit(rows, terms)

    def mean_at(**values):
        return predictions(fit, rows.assign(**values)).mean(axis=0)

    margins = fit.margins()["estimate"]
    assert_close(of_term(margins, "x"), (mean_at(x=rows["x"] + step) - mean_at(x=rows["x"] - step)) / (2 * step))
    assert_close(of_term(margins, "g[T.c]"), mean_at(g="c") - mean_at(g="a"))


def test_margins_cover_a_variable_in_a_comparison():
    assert len(sd.glm(table(0), "amount ~ x + I(z > 0)").margins()) == 2


def assert_noise_has_errors(model, terms, seed):
    rows = table(seed)
    noise = rows.assign(**{model.response: np.random.default_rng(seed).permutation(rows[model.response])})
    slopes = model.fit(noise, terms).table.query("term != 'Intercept' and estimate != 0")
    assert len(slopes) and not (slopes["std_error"] < 1e-9).any() and not (slopes["p_value"] < 1e-12).any()


@for_models()
@law(EXAMPLES, terms=TERMS, seed=seeds)
def test_noise_has_no_zero_error(model, terms, seed):
    assert_noise_has_errors(model, terms, seed)


@pytest.mark.parametrize("terms", ["g", "x + g"])
@pytest.mark.parametrize("options", [{}, {"family": "poisson"}, {"cov": "cr2"}])
def test_noise_has_no_zero_error_where_a_term_is_the_cluster(terms, options):
    fit = Model("count", options | {"cluster": "g"}).fit(table(0, 6_000), terms)
    assert fit.table.filter(like="g[", axis=0)["std_error"].isna().all()
    assert fit.margins().filter(like="g[", axis=0)["std_error"].isna().all()
    assert any(doubt.startswith("There is no standard error for 'Intercept', 'g[T.b]'") for doubt in fit.warnings)
