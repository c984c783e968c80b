import numpy as np
import pytest

from spark_subdata.kernels.bootstrap import Draws
from spark_subdata.kernels.linear.least_squares import LinearPredictor, least_squares
from spark_subdata.kernels.linear.moments import Moments, cross_products
from spark_subdata.kernels.matrix.coded import Coded
from spark_subdata.kernels.matrix.column_stats import ColumnStats
from spark_subdata.kernels.solvers.newton import predict


def random_split(rng, n):
    return [rows for rows in np.split(np.arange(n), np.sort(rng.integers(0, n, 4))) if len(rows)]


@pytest.mark.parametrize("intercept", [True, False])
def test_merged_moments_give_the_least_squares_of_all_rows(intercept):
    rng = np.random.default_rng(0)
    for _ in range(100):
        n, p = rng.integers(20, 3000), rng.integers(1, 6)
        x = rng.standard_normal((n, p)) + np.arange(n)[:, None] * rng.choice([0, 0.01], p)
        y, weight = rng.standard_normal(n), rng.choice([0, 0.5, 7.0], n, p=[0.1, 0.5, 0.4])
        first, *others = [Moments.of(x[r], y[r], weight[r]) for r in random_split(rng, n)]
        fit = least_squares(sum(others, first), intercept)
        scaled = np.column_stack([np.full(n, intercept), x, y]) * np.sqrt(weight)[:, None]
        expected = np.linalg.lstsq(scaled[:, :-1], scaled[:, -1], rcond=None)[0]
        np.testing.assert_allclose(fit.line.about(np.zeros(p)).coef, expected, atol=1e-9)
        assert fit.rss == pytest.approx(((scaled[:, -1] - scaled[:, :-1] @ expected) ** 2).sum())


def test_weights_may_be_negative():
    rng = np.random.default_rng(1)
    x, weight = rng.standard_normal((50, 2)), rng.standard_normal(50)
    v = np.column_stack([np.ones(50), x - 1])
    np.testing.assert_allclose(cross_products(x, None, weight, np.ones(2)), v.T @ (v * weight[:, None]))


def test_merged_column_stats():
    rng = np.random.default_rng(2)
    for _ in range(50):
        x = rng.standard_normal((200, 3)) + [-9, 0, 9]
        total = ColumnStats(3)
        for rows in random_split(rng, 200):
            (part := ColumnStats(3)).add(x[rows])
            total.merge(part)
        np.testing.assert_allclose([total.mean, total.range], [x.mean(axis=0), np.ptp(x, axis=0)])


def test_a_coded_matrix_acts_as_the_dense_one():
    rng = np.random.default_rng(3)
    for _ in range(50):
        n, dense_at = rng.integers(5, 200), np.array([0, 6, 12])[: rng.integers(0, 4)]
        hot, x = np.array([rng.choice([-1, 1, 2, 5], n), rng.choice([-1, 7, 8, 11], n)]), np.zeros((n, 14))
        x[np.arange(n), hot], x[:, dense_at] = 1.0, rng.standard_normal((n, len(dense_at))) + 5
        pieces = [Coded(x[:, dense_at], dense_at, hot, 13).rows(rows) for rows in random_split(rng, n)]
        columns = rng.permutation(13)[: rng.integers(1, 14)]
        coded, x = Coded.join(pieces).columns(columns), x[:, columns]
        y, weight, origin = rng.standard_normal(n), rng.standard_normal(n), rng.standard_normal(len(columns) + 1)
        for arguments in ((y, weight, origin), (None, None, origin[:-1])):
            np.testing.assert_allclose(cross_products(coded, *arguments), cross_products(x, *arguments), atol=1e-9)
        line, stats = LinearPredictor(origin[:-1], rng.standard_normal(len(origin))), ColumnStats(len(columns))
        np.testing.assert_allclose(predict(line, coded), predict(line, x), atol=1e-12)
        stats.add(coded)
        np.testing.assert_allclose([stats.mean, stats.range], [x.mean(axis=0), np.ptp(x, axis=0)])


def test_merged_bootstrap_draws_are_the_studentised_sum():
    rng = np.random.default_rng(4)
    for _ in range(50):
        values = rng.standard_normal((6, 4, 9), np.float32)
        spreads = rng.random((6, 4)) * (rng.random((6, 4)) < 0.7) * [1e-40, 1, 1e40, 0]
        parts = [Draws(v.copy(), s) for v, s in zip(values, spreads)]
        while len(parts) > 1:
            other = parts.pop(rng.integers(len(parts)))
            parts[rng.integers(len(parts))].merge(other)
        shares = spreads / np.maximum(np.linalg.norm(spreads, axis=0), 1e-300)
        np.testing.assert_allclose(parts[0].values, np.einsum("kj,kjb->jb", shares, values), atol=1e-5)
