import numpy as np
import pytest

from spark_subdata.kernels.linear.cholesky import Cholesky
from spark_subdata.kernels.linear.least_squares import least_squares
from spark_subdata.kernels.linear.moments import Moments, sum_moments
from spark_subdata.kernels.matrix.base import ColumnStats
from spark_subdata.kernels.matrix.dense import DenseMatrix


def random_split(rng, n):
    return [rows for rows in np.split(np.arange(n), np.sort(rng.integers(0, n, 4))) if len(rows)]


@pytest.mark.parametrize("intercept", [True, False])
def test_merged_moments_give_the_least_squares_of_all_rows(intercept):
    rng = np.random.default_rng(0)
    for _ in range(100):
        n, p = rng.integers(20, 3000), rng.integers(1, 6)
        x = rng.standard_normal((n, p)) + np.arange(n)[:, None] * rng.choice([0, 0.01], p)
        y, weight = rng.standard_normal(n), rng.choice([0, 0.5, 7.0], n, p=[0.1, 0.5, 0.4])
        first, *others = [Moments.of(DenseMatrix(x[r]), y[r], weight[r]) for r in random_split(rng, n)]
        fit = least_squares(sum(others, first), intercept)
        scaled = np.column_stack([np.full(n, intercept), x, y]) * np.sqrt(weight)[:, None]
        expected = np.linalg.lstsq(scaled[:, :-1], scaled[:, -1], rcond=None)[0]
        np.testing.assert_allclose(fit.predictor.about(np.zeros(p)).coef, expected, atol=1e-9)
        assert fit.rss == pytest.approx(((scaled[:, -1] - scaled[:, :-1] @ expected) ** 2).sum())


def test_merged_column_stats():
    rng = np.random.default_rng(2)
    for _ in range(50):
        x = rng.standard_normal((200, 3)) + [-9, 0, 9]
        total = ColumnStats(3)
        for rows in random_split(rng, 200):
            (part := ColumnStats(3)).add(DenseMatrix(x[rows]))
            total.merge(part)
        np.testing.assert_allclose([total.mean, total.range], [x.mean(axis=0), np.ptp(x, axis=0)])


def test_a_constant_column_stays_collinear_however_its_parts_merge():
    rng = np.random.default_rng(0)
    for _ in range(300):
        value = rng.choice([1.0, 0.1, 1e9 / 3])
        parts = [
            Moments.of(DenseMatrix(np.full((n, 1), value)), weight=rng.random(n)) for n in rng.integers(1, 200, size=4)
        ]
        total = sum_moments(parts)
        assert total.products[1, 1] >= 0 and Cholesky(total.products).kept.tolist() == [True, False]
