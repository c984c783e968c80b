"""The contract for equations, tried on two models that the package does not have, against statsmodels."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special
from statsmodels.sandbox.regression.gmm import IV2SLS

from spark_subdata.estimation.clusters import sum_cluster_scores
from spark_subdata.estimation.covariance import CovarianceType, Estimator, Sandwich
from spark_subdata.estimation.equations import Likelihood, RowTerms, Sums
from spark_subdata.estimation.model import parse_model
from spark_subdata.estimation.newton import StartingPoint
from spark_subdata.estimation.passes import OverDataset
from spark_subdata.estimation.solving import Solver, sums_at
from spark_subdata.kernels.families.catalogue import make_family
from spark_subdata.kernels.likelihood.observations import Observations
from spark_subdata.kernels.linear.cholesky import Cholesky
from spark_subdata.kernels.matrix.dense import DenseMatrix

N = 3_000


@dataclass
class Multinomial:
    """A predictor for each outcome but the first."""

    origin: np.ndarray

    def at(self, coef, rows):
        eta = [rows.x.product(each[1:], self.origin, each[0]) for each in coef.reshape(-1, 1 + len(self.origin))]
        log_shares = special.log_softmax([np.zeros(len(rows)), *eta], axis=0)
        is_chosen = rows.y == np.arange(len(log_shares))[:, None]
        shares = np.exp(log_shares[1:])
        information = shares[:, None] * (np.eye(len(shares))[:, :, None] - shares)
        return RowTerms(-2 * log_shares[is_chosen].sum(), rows.x, is_chosen[1:] - shares, information)


@dataclass
class TwoStage:
    """The columns are x, the price, and the instruments. The first stage predicts the price from the others."""

    first_stage: np.ndarray
    origin: np.ndarray

    def at(self, coef, rows):
        columns = rows.x.to_array()
        terms = columns[:, :2]
        projected = np.column_stack([terms[:, 0], sm.add_constant(np.delete(columns, 1, axis=1)) @ self.first_stage])
        residual, of_projected = (rows.y - coef[0] - (each - self.origin) @ coef[1:] for each in (terms, projected))
        return RowTerms(of_projected @ of_projected, DenseMatrix(projected), residual[None], np.ones((1, 1, len(rows))))


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((N, 4)), columns=["x", "cost", "tax", "taste"])
    frame["price"] = frame.eval("cost + tax / 2 + taste") + rng.standard_normal(N)
    frame["sales"] = frame.eval("1 + x - price + taste") + rng.standard_normal(N) * (1 + frame["x"].abs())
    utilities = np.outer(frame["x"], [0, 1, -1]) + np.outer(frame["cost"], [0, 0.5, 0]) + rng.gumbel(size=(N, 3))
    return frame.assign(plan=utilities.argmax(axis=1), shop=np.arange(N) % 60)


def solve(data, formula, equations, size, has_free_scale):
    """All that a new model's entry point has to do: the coefficients, and three kinds of standard error."""
    arguments = {"weights": None, "offset": None, "by": None, "missing": "drop", "cluster": "shop"}
    dataset = parse_model(data, formula, make_family("gaussian"), **arguments).dataset().freeze()
    passes, zeros = OverDataset(dataset), np.zeros(size)
    start = StartingPoint.at(equations.origin, zeros, sums_at(passes, equations, zeros)[0], row_deviance=1.0)
    optimum, _ = Solver(passes, equations, start).solve()
    assert optimum.ending.converged
    information = Cholesky(optimum.sums.expected)
    _, meat = sums_at(passes, equations, optimum.coef, Sandwich(CovarianceType.HC0, information, start.origin, 1.0))
    clusters = sum_cluster_scores(dataset, equations, optimum, ("shop",))

    def errors(kind, meat, clusters=0):
        estimator = Estimator(kind, has_free_scale, N, N - size, optimum.sums.pearson, clusters)
        return np.sqrt(np.diag(estimator.covariance(information.inverse(), meat)))

    kinds = [(CovarianceType.MODEL, None), (CovarianceType.HC0, meat.products)]
    return [optimum.coef, *(errors(*each) for each in kinds), errors(CovarianceType.HC1, clusters.meat, 60)]


def test_several_predictors_give_the_multinomial_logit(frame, thresholds):
    thresholds(max_batch_rows=256)
    peer = sm.MNLogit(frame["plan"], sm.add_constant(frame[["x", "cost"]]))
    fit = peer.fit(disp=False, tol=1e-12)
    coef = fit.params.to_numpy().ravel("F")
    bread, scores = np.linalg.inv(peer.hessian(coef)), peer.score_obs(coef)
    of_shops = pd.DataFrame(scores).groupby(frame["shop"]).sum().to_numpy()
    meats = [scores.T @ scores, of_shops.T @ of_shops * 60 / 59 * (N - 1) / (N - 6)]
    expected = [coef, fit.bse.to_numpy().ravel("F"), *(np.sqrt(np.diag(bread @ meat @ bread)) for meat in meats)]
    np.testing.assert_allclose(solve(frame, "plan ~ x + cost", Multinomial(np.zeros(2)), 6, False), expected, rtol=1e-5)


def test_instruments_give_two_stage_least_squares(frame):
    terms, instruments = (sm.add_constant(frame[names]) for names in (["x", "price"], ["x", "cost", "tax"]))
    first_stage = sm.OLS(frame["price"], instruments).fit()
    peer = IV2SLS(frame["sales"], terms, instruments).fit()
    # Least squares of this on the projected terms has the same estimates and the structural residuals.
    projected = terms.assign(price=first_stage.fittedvalues)
    equivalent = sm.OLS(projected @ peer.params + peer.resid, projected)
    sandwiches = [
        equivalent.fit(cov_type="HC0"),
        equivalent.fit(cov_type="cluster", cov_kwds={"groups": frame["shop"]}),
    ]
    equations = TwoStage(first_stage.params.to_numpy(), np.zeros(2))
    found = solve(frame, "sales ~ x + price + cost + tax", equations, 3, True)
    np.testing.assert_allclose(found, [peer.params, peer.bse, *(each.bse for each in sandwiches)], rtol=1e-8)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("size", [3, 6])
def test_the_sums_of_any_split_add_up_and_are_the_deviances_derivatives(seed, size):
    rng = np.random.default_rng(seed)
    x, y, coef, origin = rng.normal(size=(200, 2)), rng.integers(0, 2, 200), rng.normal(size=size), rng.normal(size=2)
    equations = Multinomial(origin) if size == 6 else Likelihood(make_family("binomial", "probit"), origin)

    def sums(coef, rows=slice(None)):
        return Sums.of(equations.at(coef, Observations(DenseMatrix(x[rows]), 1.0 * y[rows])), origin)

    cut, whole = rng.integers(1, 199), sums(coef)
    added = sums(coef, slice(cut)) + sums(coef, slice(cut, None))
    for name in ("deviance", "pearson", "gradient", "expected", "curvature"):
        np.testing.assert_allclose(getattr(added, name), getattr(whole, name))
    step = 1e-5 * rng.normal(size=size)
    ahead, behind = sums(coef + step), sums(coef - step)
    assert (behind.deviance - ahead.deviance) / 4 == pytest.approx(whole.gradient @ step, rel=1e-5)
    np.testing.assert_allclose((behind.gradient - ahead.gradient) / 2, whole.curvature @ step, rtol=1e-4)
