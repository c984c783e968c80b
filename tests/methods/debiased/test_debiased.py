import functools

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats
from sklearn.linear_model import Lasso
from statsmodels.stats.multitest import multipletests

import spark_subdata as sd
from spark_subdata.sources.memory import MemorySource
from tests.methods.debiased.reference import whole_dantzig
from tests.simulations import debiased as study
from tests.tables import sparse_frame, standardized

NUMBERS = ["estimate", "std_error"]


def lasso(x, y, lam):
    return Lasso(lam, fit_intercept=False, tol=1e-12, max_iter=10**5).fit(x, y).coef_


def std_errors(directions, residual, scale):
    """The larger of the model's and the sandwich's."""
    return np.sqrt(np.maximum(scale * (directions**2).sum(axis=1), directions**2 @ residual**2))


def nodewise_theta(x, lam):
    """Equations 3.11 to 3.13."""
    theta = np.eye(x.shape[1])
    for v in range(x.shape[1]):
        others = np.arange(x.shape[1]) != v
        theta[v, others] = -lasso(x[:, others], x[:, v], lam)
        theta[v] /= x[:, v] @ x @ theta[v] / len(x)
    return theta


@pytest.mark.parametrize("whole_gram", [True, False])
def test_nodewise_equals_scikit_learn_node_by_node(whole_gram, thresholds):
    if not whole_gram:
        thresholds(nodewise_gram_bytes=0)
    frame = sparse_frame(80, 120)
    x, y, spread = standardized(frame)
    pilot = lasso(x, y - y.mean(), 0.25)
    residual, directions = y - y.mean() - x @ pilot, nodewise_theta(x, 0.2) @ x.T / 80
    expected = [pilot + directions @ residual, std_errors(directions, residual, np.mean(residual**2))]
    fit = sd.debiased(frame, "y ~ .", blocks=1, pilot="lasso", lam=0.25, lam_node=0.2)
    np.testing.assert_allclose(fit.table[NUMBERS][1:].T * spread, expected, atol=1e-6)


def test_logistic_nodewise_equals_a_plain_computation():
    frame = sparse_frame(400, 12, "binomial")
    x, y, spread = standardized(frame)
    pilot = sm.Logit(y, sm.add_constant(x)).fit_regularized(alpha=[0] + [0.04 * 400] * 12, disp=0, acc=1e-12).params
    mean = special.expit(pilot[0] + x @ pilot[1:])
    weight = mean * (1 - mean)
    z = np.sqrt(weight)[:, None] * (x - np.average(x, axis=0, weights=weight))
    size = np.sqrt((z**2).mean(axis=0))
    directions = nodewise_theta(z / size, 0.1) @ (z / size).T / 400 / size[:, None]
    residual = (y - mean) / np.sqrt(weight)
    scale = max(1, np.average(residual**2, weights=weight))
    expected = [pilot[1:] + directions @ residual, std_errors(directions, residual, scale)]
    fit = sd.debiased(frame, "y ~ .", family="binomial", blocks=1, pilot="lasso", lam=0.04, lam_node=0.1)
    np.testing.assert_allclose(fit.table[NUMBERS][1:].T * spread, expected, atol=1e-4)


def shortest_direction(x, v, bias, peak):
    """Equation 3.5 by a general solver."""
    n, unit = len(x), np.eye(x.shape[1])[v]
    constraint = optimize.LinearConstraint(x.T / n, unit - bias, unit + bias)
    found = optimize.minimize(
        lambda b: b @ b / n, x[:, v].clip(-peak, peak), jac=lambda b: 2 * b / n, method="SLSQP",
        bounds=[(-peak, peak)] * n, constraints=constraint, options={"ftol": 1e-14, "maxiter": 500},
    )  # fmt: skip
    assert found.success
    return found.x


@pytest.mark.parametrize("peak", [100.0, 1.5])
def test_min_variance_equals_a_general_solver(peak):
    frame = sparse_frame(50, 70)
    x, y, spread = standardized(frame)
    pilot = lasso(x, y - y.mean(), 0.3)
    residual = y - y.mean() - x @ pilot
    b = np.array([shortest_direction(x, v, 0.3, peak) for v in range(4)])
    assert (np.abs(b).max() > 1.49) and (peak > 2 or np.isclose(np.abs(b).max(), peak))
    expected = [pilot[:4] + b @ residual / 50, std_errors(b / 50, residual, np.mean(residual**2))]
    options = {"method": "min-variance", "pilot": "lasso", "lam": 0.3, "lam_node": 0.3, "peak": peak}
    fit = sd.debiased(frame, "y ~ .", blocks=1, terms=["x1", "x2", "x3", "x4"], **options)
    np.testing.assert_allclose(fit.table[NUMBERS].T * spread[:4], expected, atol=1e-5)
    assert not any("loosened" in doubt for doubt in fit.warnings)


@pytest.mark.parametrize("options", [{"lam_node": 0.01}, {"peak": 0.2}], ids=str)
def test_infeasible_constraints_are_loosened_and_reported(options):
    with pytest.warns(sd.SubdataWarning, match="infeasible and loosened for 2 of 2"):
        fit = sd.debiased(sparse_frame(40, 100), "y ~ .", method="min-variance", terms=["x1", "x2"], **options)
    assert np.isfinite(fit.table[NUMBERS]).all(axis=None)


def test_the_score_statistic_is_equation_3_19():
    frame = sparse_frame(300, 30).assign(part=np.arange(300) // 150)
    score, rss, weights, curvature, sandwich = 0, 0, [], 0, 0
    for _, rows in frame.groupby("part"):
        x, y, spread = standardized(rows)
        pilot, w = lasso(x, y - y.mean(), 0.2), whole_dantzig(x.T @ x / 150, 1, 0.15)
        rss += ((y - y.mean() - x @ pilot) ** 2).sum()
        sandwich += ((spread[1] * (x[:, 1] - x @ w) * (y - y.mean() - x @ pilot)) ** 2).sum()
        pilot[1] = 0.1 * spread[1]
        score += spread[1] * (x[:, 1] - x @ w) @ (y - y.mean() - x @ pilot)
        weights.append((np.eye(30)[1] - w) * spread[1] / spread)
        curvature += (x * spread).T @ x[:, 1] * spread[1]
    expected = score / np.sqrt(max(rss / 300 * np.mean(weights, axis=0) @ curvature, sandwich))
    test = sd.score_test(frame, "y ~ .", term="x2", value=0.1, by="part", pilot="lasso", lam=0.2, lam_node=0.15)
    assert test.statistic == pytest.approx(expected, abs=1e-5)
    assert test.p_value == pytest.approx(2 * stats.norm.sf(abs(expected)), rel=1e-4)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_with_many_rows_it_is_the_usual_fit(family):
    frame = sparse_frame(20_000, 8, family).assign(w=np.arange(20_000) % 3, o=np.linspace(0, 0.2, 20_000))
    options = {"family": family, "weights": "w", "offset": "o"}
    exact = sd.glm(frame, "y ~ .", cov="hc1", **options)  # The weights are not the rows' precision.
    fit = sd.debiased(frame, "y ~ .", blocks=2, terms=["x1", "x2", "x3"], **options)
    assert np.abs((fit.coef - exact.coef[1:4]) / exact.table["std_error"][1:4]).max() < 0.3
    np.testing.assert_allclose(fit.cov, exact.cov.iloc[1:4, 1:4], rtol=0.15)
    value = exact.coef["x2"] + 0.02
    assert sd.score_test(frame, "y ~ .", term="x2", value=value, blocks=2, **options).statistic == pytest.approx(
        exact.wald_test("x2", value).statistic, abs=0.3
    )
    joint = fit.wald_test(["x1", "x3"], exact.coef[["x1", "x3"]] + 0.05)
    assert joint.df == 2 and joint.p_value < 0.01


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_every_route_gives_the_same_fit(route, family):
    frame = sparse_frame(900, 220, family)
    for blocks in (1, 3):  # One block is shared out over the cores.
        options = {"family": family, "blocks": blocks}
        fit, expected = (sd.debiased(data, "y ~ .", **options) for data in (route(frame, 1), frame))
        np.testing.assert_allclose(fit.table, expected.table, rtol=1e-5, atol=1e-7)
    test, expected = (sd.score_test(data, "y ~ .", term="x2", **options) for data in (route(frame, 1), frame))
    assert test.statistic == pytest.approx(expected.statistic, rel=1e-5)


def test_sharing_out_terms_or_naming_some_changes_nothing():
    frame, fits = sparse_frame(200, 320), []
    for cores in (1, 3):
        source = MemorySource(frame)
        source.runner.cores = cores
        fits.append(sd.debiased(source, "y ~ ."))
    np.testing.assert_allclose(fits[0].table, fits[1].table, rtol=1e-6)
    np.testing.assert_allclose(fits[0].max_statistics, fits[1].max_statistics, rtol=1e-4)
    some = sd.debiased(frame, "y ~ .", terms=["x3", "x200"])
    np.testing.assert_allclose(some.table[NUMBERS], fits[0].table.loc[["x3", "x200"], NUMBERS], rtol=1e-6)
    with pytest.raises(sd.SubdataError, match="without terms="):
        some.threshold()
    with pytest.raises(sd.SubdataError, match="joint test"):
        fits[0].wald_test(["x1", "x2"])


@pytest.mark.parametrize(
    "options", [{}, {"pilot": "lasso"}, {"pilot": "scad"}, {"pilot": "mcp"}, {"method": "min-variance"}], ids=str
)
def test_units_do_not_matter(options):
    frame = sparse_frame(400, 150)
    scaled = (frame + 3) * 10.0 ** np.random.default_rng(0).integers(-6, 7, 151)
    first, second = (sd.debiased(data, "y ~ .", blocks=2, **options) for data in (frame, scaled))
    np.testing.assert_allclose(first.table["statistic"][1:], second.table["statistic"][1:], atol=1e-4)
    assert first.threshold().selected == second.threshold().selected
    assert {"x1", "x3", "x6"} <= set(first.selected)


def test_adjusted_p_values():
    fit = sd.debiased(sparse_frame(150, 40), "y ~ .", adjust="bh")
    p = fit.table["p_value"][1:]
    np.testing.assert_allclose(fit.table["p_adjusted"][1:], multipletests(p, method="fdr_bh")[1])
    np.testing.assert_allclose(fit.p_adjusted("holm")[1:], multipletests(p, method="holm")[1])
    assert fit.wald_test("x1", 1.0).statistic == pytest.approx((fit.coef["x1"] - 1) / fit.table["std_error"]["x1"])


@pytest.mark.parametrize("n", [1500, 20_000])
def test_the_bootstrap_finds_the_quantile_of_the_largest_of_independent_statistics(n):
    frame = sd.simulate("sparse", n, p=100).drop(columns="id")
    fit = sd.debiased(frame, "y ~ .", blocks=2, bootstrap=4000, adjust="bootstrap")
    assert fit.threshold().cutoff == pytest.approx(stats.norm.isf((1 - 0.95 ** (1 / 100)) / 2), abs=0.08)
    np.testing.assert_allclose(fit.table["p_adjusted"][1:], 1 - (1 - fit.table["p_value"][1:]) ** 100, atol=0.05)


def test_thresholding_and_its_refit():
    frame = sparse_frame(900, 300)
    fit = sd.debiased(frame, "y ~ .", blocks=3)
    sparse, refit = fit.threshold(), fit.threshold(refit=True)
    assert sparse.selected == refit.selected == ["x1", "x3", "x6"]
    assert sparse.coef["x1"] == fit.coef["x1"] and sparse.coef["x2"] == 0
    exact = sd.glm(frame, "y ~ x1 + x3 + x6")
    np.testing.assert_allclose(refit.table.loc[exact.table.index], exact.table, rtol=1e-6)
    assert sparse.coef["Intercept"] == pytest.approx(exact.coef["Intercept"], abs=0.01)


def test_the_thresholded_estimator_beats_both_lassos():
    errors = study.estimation_error(5, 1000, 300, [1, 4])
    assert (errors["thresholded"] < errors[["averaged lasso", "full lasso"]].min(axis=1)).all()


def test_the_simulations_compute_what_the_public_functions_do():
    setting = study.Setting("correlated", 600, 40, tested=37, family="binomial")
    frame = setting.frame(5)
    found = study.statistics(setting, study.split(frame.iloc[:, 1:-1].to_numpy(), 3, 5), frame["y"].to_numpy())
    options = {"family": "binomial", "blocks": 3, "seed": 5}
    fit, test = sd.debiased(frame, "y ~ . - id", **options), sd.score_test(frame, "y ~ . - id", term="x37", **options)
    np.testing.assert_allclose(
        found[:3], [fit.wald_test("x37").statistic, test.statistic, fit.wald_test("x38", 1).statistic]
    )


@pytest.mark.parametrize(
    "setting",
    [study.Setting("correlated", 600, 250, 247), study.Setting("correlated", 1500, 30, 27, "binomial", 0.6),
     study.Setting("correlated", 1500, 30, 27, "poisson", 0.3)],
    ids=lambda setting: setting.family,
)  # fmt: skip
def test_size_and_coverage_next_to_the_signals(setting):
    found = study.rejections(setting, [3], range(300)).iloc[0]
    assert 2.5 <= found["wald"] <= 8 and 2.5 <= found["score"] <= 8 and found["coverage"] >= 92


def test_noise_terms_in_small_blocks_do_not_bias_the_signals():
    assert study.rejections(study.Setting("sparse", 4000, 300, 1), [32], range(40), reuse=10)["coverage"].iloc[0] >= 92


def test_the_papers_pilot_fails_there():
    assert (
        study.rejections(study.Setting("correlated", 1500, 100, 97), [10], range(30), pilot="lasso")["wald"].iloc[0]
        > 40
    )


def test_too_many_blocks_warn_with_a_number_that_does_not():
    fit = functools.partial(sd.debiased, sparse_frame(1500, 200), "y ~ .", terms="x2")
    with pytest.warns(sd.SubdataWarning, match=r"60 blocks are too many.* Use blocks=\d+") as caught:
        fit(blocks=60)
    assert fit(blocks=int(str(caught[-1].message).split("blocks=")[1].split()[0])).warnings == []


def test_a_block_without_the_reference_level_does_not_mislead():
    frame = sparse_frame(1800, 6).assign(day=np.arange(1800) // 600)
    frame["g"] = np.where(frame["day"] == 0, np.tile(["b", "c"], 900), np.tile(["a", "b", "c"], 600))
    frame["y"] += frame["g"].map({"a": 0, "b": 2, "c": 5})
    np.testing.assert_allclose(sd.debiased(frame, "y ~ .", by="day").coef[["g[T.b]", "g[T.c]"]], [2, 5], atol=0.25)
    assert sd.score_test(frame, "y ~ .", term="g[T.b]", value=2, by="day").p_value > 0.001
