"""What absorbed effects leave to be estimated: parameters, predictions, separation, references and digits."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import spark_subdata as sd
from tests.tables import as_pandas


@pytest.fixture(params=[{}, {"few_levels": 0, "bucket_bytes": 8_000}], ids=["tabulated", "buckets"])
def plan(request, thresholds):
    thresholds(**request.param)


def indicators(rows, effects):
    keys = [rows.groupby(effect.split(":")).ngroup() for effect in effects]
    return np.hstack([pd.get_dummies(key).to_numpy(float) for key in keys])


def towns(seed=0):
    """Workers and firms of three towns that nothing connects."""
    rng = np.random.default_rng(seed)
    town, year = np.repeat(np.arange(3), 300), rng.integers(5, size=900)
    worker, firm = 100 * town + rng.integers(30, size=900), 100 * town + rng.integers(4, size=900)
    columns = {"town": town, "year": year, "worker": worker, "firm": firm, "age": year + worker % 3}
    return pd.DataFrame(columns).assign(
        x=rng.normal(size=900), y=lambda rows: rows["x"] + 50 * town + rng.normal(size=900)
    )


@pytest.mark.parametrize("is_exact", [True, False], ids=["by rank", "by sets"])
@pytest.mark.parametrize(
    "effects",
    [
        "worker + firm",
        "worker + town",
        "worker + firm + year",
        "worker + town:year + town",
        "worker + firm:year + firm",
    ],
)
def test_the_parameters_are_the_rank(plan, thresholds, effects, is_exact):
    thresholds(max_ranked_levels=2_000 * is_exact)
    rows = towns()
    fit = sd.glm(rows, f"y ~ x | {effects}")
    x = np.column_stack([rows["x"], indicators(rows, effects.split(" + "))])
    assert fit.parameters + fit.n_singletons == np.linalg.matrix_rank(x)
    assert fit.table["std_error"]["x"] == pytest.approx(
        np.sqrt(fit.deviance / (len(x) - np.linalg.matrix_rank(x)) * np.linalg.pinv(x.T @ x)[0, 0])
    )


def test_a_redundancy_of_three_effects_is_counted(plan):
    rows = towns()
    rank = np.linalg.matrix_rank(indicators(rows, ["worker", "year", "age"]))
    assert sd.glm(rows, "y ~ x | worker + year + age").parameters == 1 + rank


@pytest.mark.parametrize("effects", ["worker + firm", "worker + firm + year"])
def test_no_prediction_crosses_unconnected_sets(plan, route, tmp_path, effects):
    rows = towns()
    sd.glm(rows, f"y ~ x | {effects}").save(tmp_path / "fit.json")
    moved = pd.DataFrame({"worker": [1, 1, 101, 201], "firm": [2, 102, 1, 203], "year": 0, "x": 0.0, "n": range(4)})
    found = as_pandas(sd.load(tmp_path / "fit.json").predict(route(moved))).sort_values("n")["prediction"]
    np.testing.assert_allclose(found.to_numpy(float), [0, np.nan, np.nan, 100], atol=2)


def separated_by_a_general_solver(x, y):
    """Flag the zeros whose predictor some direction lowers, while it raises none and keeps the others."""
    zeros, size = np.count_nonzero(y == 0), x.shape[1]
    found = optimize.linprog(
        np.append(np.zeros(size), -np.ones(zeros)),
        A_ub=np.hstack([x[y == 0], np.eye(zeros)]),
        b_ub=np.zeros(zeros),
        A_eq=np.hstack([x[y > 0], np.zeros((len(y) - zeros, zeros))]),
        b_eq=np.zeros(len(y) - zeros),
        bounds=[(None, None)] * size + [(0, 1)] * zeros,
    )
    flags = np.zeros(len(y), bool)
    flags[y == 0] = found.x[size:] > 0.5
    return flags


@pytest.mark.parametrize("seed", [0, 1, 2, 5, 7, 19, 33])
def test_the_separated_rows_are_those_that_a_general_solver_finds(plan, seed):
    rng = np.random.default_rng(seed)
    worker = np.repeat(np.arange(60), 5)
    firm = (worker // 3 + (rng.random(300) < 0.15) * rng.integers(1, 3, 300)) % 20
    x, y = rng.normal(size=300), rng.poisson(0.6, 300)
    # Among the events this is a worker's constant. For odd seeds it is larger for some zeros, and else either way.
    z = worker % 7 + (y == 0) * (rng.random(300) < 0.1) * rng.uniform(seed % 2 - 1, 1, 300)
    rows = pd.DataFrame({"worker": worker, "firm": firm, "x": x, "z": z, "y": y})
    is_separated = separated_by_a_general_solver(np.column_stack([x, z, indicators(rows, ["worker", "firm"])]), y)
    fit = sd.glm(rows, "y ~ x + z | worker + firm", family="poisson")
    expected = sd.glm(rows[~is_separated], "y ~ x + z | worker + firm", family="poisson")
    assert is_separated.any() and expected.n_separated == 0 and expected.converged
    assert fit.n_rows == expected.n_rows
    np.testing.assert_allclose(fit.table.loc["x"][:2], expected.table.loc["x"][:2], rtol=1e-5)
    assert np.isnan(fit.table["std_error"]["z"]) == (not fit.converged) == bool(seed % 2)


def test_a_reference_of_zeros_takes_the_errors_of_its_own_terms_alone(plan):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {"unit": rng.integers(50, size=1_500), "x": rng.normal(size=1_500), "g": rng.choice(list("abc"), 1_500)}
    )
    rows["y"] = rng.poisson(np.exp(rows["x"] / 3)) * (rows["g"] != "a")
    fit, expected = (
        sd.glm(each, "y ~ x + g | unit", family="poisson", cluster="unit") for each in (rows, rows[rows["g"] != "a"])
    )
    np.testing.assert_allclose(fit.table.loc["x"][:2], expected.table.loc["x"][:2], rtol=1e-6)
    assert fit.table["std_error"].isna().tolist() == [False, True, True] and (fit.coef[1:] > 20).all()
    found = fit.predict(rows)["prediction"]
    np.testing.assert_allclose(found, expected.predict(rows)["prediction"].fillna(0), rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("rest", ["| unit + year", "+ C(unit) + C(year)"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_an_event_study_is_measured_from_its_reference(family, rest):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"unit": np.repeat(np.arange(60), 5), "year": np.tile(np.arange(5), 60), "all": 1})
    rows = rows.assign(treated=rows["unit"] % 2, y=rng.poisson(20, 300))
    formula = f"y ~ treated:C(year, Treatment(2)) {rest}"
    fit = sd.glm(rows, formula, family=family)
    means = rows.groupby(["year", "treated"])["y"].mean().unstack()
    gaps = (np.log(means) if family == "poisson" else means).diff(axis=1)[1]
    expected = (gaps - gaps[2]).mask(gaps.index == 2)
    np.testing.assert_allclose(fit.coef[-5:], expected, rtol=1e-6)
    assert not fit.warnings and fit.wald_test("treated:C(year, Treatment(2))").df == 4
    if "|" not in rest:
        by_group = sd.glm_by(rows, formula, by="all", family=family)
        np.testing.assert_allclose(by_group["estimate"][-5:], expected, rtol=1e-6)
        assert set(by_group["status"]) == {"ok"}


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_levels_that_lie_far_apart_cost_no_digits(plan, family):
    rows = towns().assign(x=lambda rows: np.round(rows["x"] * 1024) / 1024, y=lambda rows: np.round(rows["y"] % 9))
    far = rows.assign(x=rows["x"] + 1e4 * rows["firm"] + 1e3 * rows["worker"])
    far["y"] += 1e5 * rows["firm"] * (family == "gaussian")
    fit, expected = (sd.glm(each, "y ~ x | worker + firm", family=family, cov="hc1") for each in (far, rows))
    np.testing.assert_allclose(fit.table.iloc[:, :2], expected.table.iloc[:, :2], rtol=1e-6)
    residuals = [each["y"] - own.predict(each)["prediction"] for own, each in [(fit, far), (expected, rows)]]
    np.testing.assert_allclose(*residuals, atol=1e-5)


@pytest.mark.parametrize("formula", ["y ~ x + C(firm)", "y ~ x | firm + year"])
def test_an_exact_fit_has_no_errors(formula):
    fit = sd.glm(towns().eval("y = 3 * x + firm"), formula)
    assert fit.coef["x"] == pytest.approx(3) and fit.table["std_error"].isna().all()
    assert "fitted exactly" in fit.warnings[0] and "could not be audited" in fit.notes[-1]


@pytest.mark.parametrize("arms", [2, 40])
def test_saturated_tables_have_the_models_errors(arms):
    wins, losses = np.random.default_rng(0).integers(50, 500, (2, arms))
    rows = pd.DataFrame({"arm": np.arange(arms), "wins": wins, "losses": losses, "all": 1})
    cases = [
        ("cbind(wins, losses) ~ C(arm)", "binomial", np.log(wins / losses), 1 / wins + 1 / losses),
        ("wins ~ C(arm)", "poisson", np.log(wins), 1 / wins),
    ]
    for formula, family, eta, variance in cases:
        expected = np.column_stack([eta[1:] - eta[0], np.sqrt(variance[1:] + variance[0])])
        for table in (sd.glm(rows, formula, family=family).table, sd.glm_by(rows, formula, by="all", family=family)):
            np.testing.assert_allclose(table[["estimate", "std_error"]][1:], expected, rtol=1e-5, atol=1e-8)
        with pytest.raises(sd.SubdataError, match="no more rows than coefficients"):
            sd.glm(rows, formula, family=family, cov="hc0")


def test_a_group_without_the_reference_level_measures_its_interactions_from_its_own():
    rows = towns().query("town > 0 or year > 0")
    found = sd.glm_by(rows, "y ~ C(year) * x", by="town").query("town == 0").set_index("term")["estimate"]
    expected = sd.glm(rows.query("town == 0"), "y ~ C(year) * x").coef
    pd.testing.assert_series_equal(found.dropna(), expected)


def test_a_timestamp_times_an_absorbed_level_keeps_its_slopes(plan):
    rows = towns().assign(t=np.arange(900) % 60)
    fit, expected = (sd.glm(each, "y ~ C(town):t | worker") for each in (rows.eval("t = t + 1.7e9"), rows))
    np.testing.assert_allclose(fit.table.iloc[:, :2], expected.table.iloc[:, :2], rtol=1e-5)
