import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from sklearn.linear_model import ElasticNet, Lasso, Ridge

import spark_subdata as sd
from spark_subdata.kernels.hashing import Stream, row_bucket
from spark_subdata.sources.memory import MemorySource
from tests.simulations.penalized import selection
from tests.tables import DATA, MEANS, linear_frame, sparse_frame, standardized

REFERENCE = json.loads((DATA / "penalized.json").read_text())
TERMS = " + ".join(f"x{j}" for j in range(1, 13))


@pytest.mark.parametrize("case", REFERENCE, ids=lambda case: "{family}-{penalty}-{lam}".format(**case))
def test_coefficients_are_those_of_ncvreg(case):
    options = {name: case[name] for name in ("family", "penalty", "lam")}
    fit = sd.penalized(
        pd.read_csv(DATA / "penalized.csv"), f"{case['family']} ~ {TERMS}", blocks=1, refit=False, **options
    )
    np.testing.assert_allclose(fit.coef, case["coefficients"], rtol=0, atol=1e-5)
    assert (fit.passes, fit.warnings) == (1, [])


@pytest.mark.parametrize("case", [REFERENCE[6], REFERENCE[14]], ids=lambda case: case["family"])
def test_the_reference_on_every_route(route, case):
    options = {name: case[name] for name in ("family", "penalty", "lam")}
    data = route(pd.read_csv(DATA / "penalized.csv"))
    fit = sd.penalized(data, f"{case['family']} ~ {TERMS}", blocks=1, refit=False, **options)
    np.testing.assert_allclose(fit.coef, case["coefficients"], rtol=0, atol=1e-5)


@pytest.mark.parametrize(("n", "p", "lam"), [(800, 15, 0.02), (120, 300, 0.13)])
@pytest.mark.parametrize("penalty", ["lasso", "scad", "mcp", "elasticnet", "ridge"])
@pytest.mark.parametrize("family", MEANS)
def test_optimality_conditions_hold(family, penalty, n, p, lam):
    rng = np.random.default_rng(1)
    frame = sparse_frame(n, p, family).assign(w=rng.integers(0, 4, n), o=rng.normal(0, 0.1, n))
    options = {"weights": "w", "offset": "o", "unpenalized": ["x2"], "blocks": 1, "refit": False}
    fit = sd.penalized(frame, "y ~ .", family=family, penalty=penalty, lam=lam, **options)
    x, share, coef = frame.iloc[:, :p].to_numpy(), frame["w"].to_numpy() / frame["w"].sum(), fit.coef.to_numpy()
    spread = np.sqrt(share @ (x - share @ x) ** 2)
    residual = share * (frame["y"] - MEANS[family](coef[0] + x @ coef[1:] + frame["o"])).to_numpy()
    pull, size = residual @ x / spread, np.abs(coef[1:]) * spread
    slope = {
        "lasso": lam + 0 * size,
        "elasticnet": lam * (1 + size) / 2,
        "ridge": lam * size,
        "scad": np.clip((3.7 * lam - size) / 2.7, 0, lam),
        "mcp": np.maximum(lam - size / 3, 0),
    }[penalty]
    slope[1] = 0
    violations = np.where(size > 0, np.abs(pull - np.sign(coef[1:]) * slope), np.abs(pull) - slope)
    assert abs(residual.sum()) < 1e-8 and violations.max() < 1e-7
    assert {"x1", "x2"} <= set(fit.selected) and fit.warnings == []


@pytest.mark.parametrize(("n", "p"), [(300, 10), (60, 200)])
def test_convex_penalties_equal_scikit_learn(n, p):
    frame = sparse_frame(n, p)
    x, y, spread = standardized(frame)
    for options, peer in (
        ({"penalty": "elasticnet", "l1_ratio": 0.3}, ElasticNet(0.1, l1_ratio=0.3, tol=1e-13, max_iter=10**5)),
        ({"penalty": "ridge"}, Ridge(0.1 * n)),
    ):
        fit = sd.penalized(frame, "y ~ .", lam=0.1, blocks=1, refit=False, **options)
        np.testing.assert_allclose(fit.coef[1:] * spread, peer.fit(x, y).coef_, atol=1e-7)


@pytest.mark.parametrize("from_rows", [False, True])
def test_cross_validation_and_bic_equal_a_plain_loop(from_rows, thresholds):
    if from_rows:
        thresholds(fold_gram_bytes=0, lone_block_gram_bytes=0)
    frame = sparse_frame(300, 20)
    (x, y, _), fold = standardized(frame), row_bucket(np.arange(300), 0, Stream.FOLDS, 10)
    fits = {rule: sd.penalized(frame, "y ~ .", lam=rule, blocks=1) for rule in ("cv", "cv1se", "bic")}
    path, errors = fits["cv"].path, []
    for lam in path["lam"]:
        models = [Lasso(lam, tol=1e-10).fit(x[fold != f], y[fold != f]) for f in range(10)]
        errors.append(sum(((y - m.predict(x))[fold == f] ** 2).sum() for f, m in enumerate(models)) / 300)
    np.testing.assert_allclose(path["score"], errors, rtol=3e-4)
    best = path.loc[path["score"].idxmin()]
    assert fits["cv"].lam == best["lam"]
    assert fits["cv1se"].lam == path["lam"][path["score"] <= best["score"] + best["score_error"]].max() > best["lam"]
    lams = fits["bic"].path["lam"]
    models = [Lasso(lam, tol=1e-10).fit(x, y) for lam in lams]
    bic = [300 * np.log(np.mean((y - m.predict(x)) ** 2)) + np.log(300) * np.count_nonzero(m.coef_) for m in models]
    assert fits["bic"].lam == lams[np.argmin(bic)]


def test_logistic_cross_validation_equals_a_plain_loop():
    frame = sparse_frame(500, 8, "binomial")
    (x, y, _), fold = standardized(frame), row_bucket(np.arange(500), 0, Stream.FOLDS, 3)
    x = sm.add_constant(x)
    for _, step in sd.penalized(frame, "y ~ .", family="binomial", blocks=1, folds=3).path.iloc[5:40:10].iterrows():
        deviance = 0
        for f in range(3):
            alpha = np.append(0, np.full(8, step["lam"] * (fold != f).sum()))
            coef = sm.Logit(y[fold != f], x[fold != f]).fit_regularized(alpha=alpha, disp=0, acc=1e-10).params
            deviance -= 2 * sm.Logit(y[fold == f], x[fold == f]).loglike(coef)
        assert step["score"] == pytest.approx(deviance / 500, rel=3e-4)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_tall_block_chooses_the_lambda_of_exact_cross_validation(family, thresholds):
    frame = sparse_frame(40_000, 20, family)
    exact = sd.penalized(frame, "y ~ .", family=family, blocks=1, refit=False)
    thresholds(expanded_block_values=0)
    quick = sd.penalized(frame, "y ~ .", family=family, blocks=1, refit=False)
    assert quick.path["score"][0] != pytest.approx(exact.path["score"][0], rel=1e-5)  # It did approximate.
    assert quick.path["score"].min() == pytest.approx(exact.path["score"].min(), rel=1e-5)
    assert quick.lam == pytest.approx(exact.lam, rel=0.11)
    np.testing.assert_allclose(quick.coef, exact.coef, atol=2e-3)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_vote_combination_and_refit_follow_the_paper(route, family):
    frame = sparse_frame(2000, 10, family).assign(day=np.arange(2000) // 400)
    options = {"family": family, "lam": 0.03}
    local = [
        (rows, sd.penalized(rows.drop(columns="day"), "y ~ .", blocks=1, refit=False, **options).coef)
        for _, rows in frame.groupby("day")
    ]
    votes = sum(coef[1:] != 0 for _, coef in local)
    voted = votes.index[votes > 2.5].tolist()
    blocks = {"blocks": "stored"} if route.name.startswith("parquet") else {"by": "day"}
    data = route(frame, 5)
    fit = sd.penalized(data, "y ~ . - day", refit=False, **blocks, **options)
    assert fit.votes.tolist() == votes.tolist() and fit.selected == voted
    assert fit.table["std_error"].isna().all()
    most = max((coef[1:] != 0).sum() for _, coef in local)
    expected = 10 * stats.binom.sf(2, 5, most / 10) if most * 5 / 10 - 1 <= 2.5 else np.nan
    assert fit.false_selection_bound == pytest.approx(expected, nan_ok=True)

    total, target = 0, 0
    for rows, coef in local:
        x = sm.add_constant(rows[votes.index]).set_axis(coef.index, axis=1)
        mean = MEANS[family](x @ coef)
        kept = coef[["Intercept", *voted]].copy()
        kept["Intercept"] += x.mean().drop(kept.index) @ coef.drop(kept.index)
        weight = x[kept.index].T @ x[kept.index].mul(mean * (1 - mean) if family == "binomial" else 1, axis=0)
        total, target = total + weight, target + weight @ kept
    np.testing.assert_allclose(fit.coef[total.index], np.linalg.solve(total, target), rtol=1e-6)

    refit = sd.penalized(data, "y ~ . - day", **blocks, **options)
    peer = (smf.ols if family == "gaussian" else smf.logit)("y ~ " + "+".join(voted), frame).fit(disp=0)
    np.testing.assert_allclose(
        refit.table.loc[total.index, ["estimate", "std_error"]].T, [peer.params, peer.bse], rtol=1e-6
    )
    assert refit.warnings == []


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_random_blocks_hold_the_rows_of_their_hash(route, family):
    frame = sparse_frame(1500, 8, family)
    data = route(frame, 1)
    fit = sd.penalized(data, "y ~ .", family=family, lam=0.05, blocks=4, seed=3, refit=False)
    frame["b"] = row_bucket(np.arange(1500), 3, Stream.BLOCKS, 4)
    assert fit.votes.equals(sd.penalized(frame, "y ~ .", family=family, lam=0.05, by="b").votes)
    assert fit.selected == fit.votes.index[fit.votes > 2].tolist()


def test_rows_and_grams_and_waves_agree(thresholds):
    frame = sparse_frame(3000, 12)
    expected = sd.penalized(frame, "y ~ .", penalty="scad", blocks=5)
    assert expected.passes == 1
    thresholds(fold_gram_bytes=0)
    source = MemorySource(frame)
    source.runner.capacity = 200_000
    fit = sd.penalized(source, "y ~ .", penalty="scad", blocks=5)
    assert fit.passes == 3
    np.testing.assert_allclose(fit.table, expected.table, rtol=1e-6)
    np.testing.assert_allclose(fit.lams, expected.lams)


def test_blocks_abstain_on_what_they_cannot_see():
    frame = sparse_frame(3500, 6).assign(day=np.arange(3500) // 500)
    frame = frame.assign(rare=(frame["day"] == 0) * frame["x2"].gt(0), weekend=frame["day"] >= 5)
    frame["y"] += 2 * frame["rare"] + 3 * frame["weekend"]
    with pytest.warns(sd.SubdataWarning, match="No block can vote on 'weekend'"):
        fit = sd.penalized(frame, "y ~ .", penalty="mcp", by="day")
    assert fit.votes["rare"] == 1
    np.testing.assert_allclose(fit.coef[["rare", "weekend"]], [2, 3], atol=0.2)


def test_small_blocks_cannot_outvote_a_large_one():
    frame = sparse_frame(2012, 6).assign(shop=np.append(np.zeros(2000), [1, 2, 2, 3, 3, 3, 3, 3, 4, 4, 4, 4]))
    fit = sd.penalized(frame, "y ~ .", lam="bic", by="shop")
    assert fit.selected == ["x1", "x3", "x6"] and fit.n_rows == 2012


@pytest.mark.parametrize("family", MEANS)
def test_disagreement_is_noticed_and_rarely_imagined(family):
    day = np.arange(2800) // 400
    fits = [
        sd.penalized(sparse_frame(2800, 8, family, seed).assign(day=day), "y ~ .", family=family, by="day", lam=0.04)
        for seed in range(60)
    ]
    assert sum(bool(fit.warnings) for fit in fits) <= 1
    frame = sparse_frame(2800, 8, family).assign(day=day)
    frame.loc[day < 2, "x1"] *= -1
    with pytest.warns(sd.SubdataWarning, match="blocks disagree on 'x1'"):
        sd.penalized(frame, "y ~ .", family=family, by="day", lam=0.04)


@pytest.mark.parametrize("family", MEANS)
def test_a_term_that_loses_the_vote_but_matters_is_brought_in(family):
    frame = sparse_frame(3000, 8, family)
    largest = np.abs(sd.glm(frame, "y ~ .", family=family).table["statistic"])["x6"]
    assert largest > 8
    # A lambda and a vote at which only some blocks find the weakest term.
    fits = [
        sd.penalized(frame, "y ~ .", family=family, lam=lam, blocks=8, vote=0.9) for lam in np.geomspace(0.03, 0.5, 12)
    ]
    fit = next(fit for fit in fits if 0 < fit.votes["x6"] < 8)
    assert "x6" in fit.selected and "The refit adds" in fit.notes[0] and "'x6'" in fit.notes[0]
    peer = sd.glm(frame, "y ~ 1 + " + " + ".join(fit.selected or ["1"]), family=family).table
    np.testing.assert_allclose(fit.table.loc[peer.index, peer.columns[:2]], peer.iloc[:, :2], rtol=1e-5)


def test_failures_are_reported(thresholds):
    frame = sparse_frame(900, 6, "binomial").assign(day=np.arange(900) // 300)
    with pytest.raises(sd.SubdataError, match="constant within every block"):
        sd.penalized(frame, "y ~ x1", family="binomial", by="y")
    with pytest.warns(sd.SubdataWarning, match="In day=1, its response is constant"):
        sd.penalized(frame.assign(y=frame["y"] * (frame["day"] != 1)), "y ~ .", family="binomial", by="day")
    with pytest.warns(sd.SubdataWarning, match="separation"):
        sd.penalized(frame, "I(x1 > 0) ~ x1 + x2", family="binomial", penalty="mcp", lam=0.01, refit=False)
    thresholds(descent_sweeps=1)
    with pytest.warns(sd.SubdataWarning, match="In block 1, its fit did not converge"):
        sd.penalized(frame, "y ~ .", lam=0.001)


def test_a_penalized_fit_on_iboss_subdata(route):
    rows = sd.select(route(sparse_frame(20_000, 10)), "y ~ .", k=600)
    fit = sd.penalized(rows, "y ~ .", penalty="scad", lam="bic", blocks=1)
    assert (fit.n_rows, fit.selected) == (600, ["x1", "x3", "x6"])


def test_selection_and_coverage_in_a_small_version_of_the_papers_study():
    found = selection(runs=25, design="correlated", family="gaussian", n=2500, p=100, blocks=5, penalties=["scad"])
    assert found.loc["scad", ["sensitivity", "specificity"]].min() > 99
    assert 93 <= found.loc["scad", "coverage if assumed"] <= 97 < found.loc["scad", "coverage"]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"penalty": "l0"}, "penalty must"), ({"lam": -1}, "lam must"), ({"lam": "aic"}, "lam must"),
     ({"penalty": "scad", "gamma": 2}, "gamma must"), ({"vote": 1}, "vote must"), ({"blocks": 0}, "blocks must"),
     ({"unpenalized": ["x9"]}, "no term 'x9'"), ({"family": "gamma"}, "family must")],
)  # fmt: skip
def test_bad_arguments(options, message):
    with pytest.raises(sd.SubdataError, match=message):
        sd.penalized(linear_frame(100, 2), "y ~ .", **options)


def test_testing_only_some_blocks_for_disagreement_changes_no_estimate(thresholds):
    frame = sparse_frame(6000, 6).assign(day=lambda f: f.index // 500, y=lambda f: f["y"] + f["x1"] * (f["day"] > 5))
    expected = sd.penalized(frame, "y ~ .", by="day")
    thresholds(fold_gram_bytes=0, compared_moments_bytes=2_000)
    fit = sd.penalized(frame, "y ~ .", by="day")
    np.testing.assert_allclose(fit.table, expected.table, rtol=1e-6)
    assert "disagree on 'x1'" in fit.warnings[0] and fit.passes == expected.passes + 2
