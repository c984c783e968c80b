"""Every kind of matrix against plain NumPy on the same values."""

import numpy as np
import pytest

from spark_subdata.kernels.matrix.coded import CodedMatrix
from spark_subdata.kernels.matrix.dense import DenseMatrix
from spark_subdata.kernels.matrix.split import SplitMatrix


def dense(rng, n):
    values = np.asfortranarray(rng.standard_normal((n, rng.integers(0, 4))) + 5)
    return DenseMatrix(values), values


def coded(rng, n):
    """Two categoricals, with four and five columns."""
    codes = np.array([rng.choice([-1, 0, 1, 3], n), rng.choice([-1, 4, 5, 8], n)])
    return CodedMatrix(codes, 9), (codes[:, :, None] == np.arange(9)).any(axis=0).astype(float)


def split(rng, n):
    (first, first_values), (second, second_values) = dense(rng, n), coded(rng, n)
    places = rng.permutation(first.width + second.width)
    values = np.empty((n, len(places)))
    values[:, places] = np.hstack([first_values, second_values])
    return SplitMatrix(first, places[: first.width], second, places[first.width :]), values


@pytest.fixture(params=[dense, coded, split])
def cases(request):
    """Matrices that were taken apart by rows, stacked again and narrowed, each with its values."""
    rng, found = np.random.default_rng(0), []
    for _ in range(40):
        n = rng.integers(5, 200)
        x, values = request.param(rng, n)
        order = rng.permutation(n)
        columns = rng.permutation(x.width)[: rng.integers(1, 14)]
        pieces = [x.take(rows) for rows in np.split(order, np.sort(rng.integers(0, n, 3)))]
        found.append((x.stack(pieces).take_columns(columns), values[order][:, columns]))
    return found


def test_values_and_column_summaries(cases):
    for x, values in cases:
        assert x.shape == values.shape
        np.testing.assert_array_equal(x.to_array(), values)
        np.testing.assert_allclose(x.summarize_columns(), [values.sum(axis=0), values.min(axis=0), values.max(axis=0)])


def test_products(cases):
    rng = np.random.default_rng(1)
    for x, values in cases:
        slopes, origin, vector = rng.standard_normal(x.width), rng.standard_normal(x.width), rng.standard_normal(len(x))
        np.testing.assert_allclose(x.product(slopes, origin, 2.0), 2 + (values - origin) @ slopes, atol=1e-12)
        np.testing.assert_allclose(x.transposed_product(vector), values.T @ vector, atol=1e-12)


def test_what_leverages_need(cases):
    rng = np.random.default_rng(3)
    for x, values in cases:
        transform, origin = rng.standard_normal((x.width + 1, 3)), rng.standard_normal(x.width)
        rows = np.column_stack([np.ones(len(x)), values - origin])
        np.testing.assert_allclose(x.squared_norms(transform, origin), ((rows @ transform) ** 2).sum(axis=1))
        slopes = transform[1:, 0]
        np.testing.assert_allclose(x.absolute_product(slopes, origin), np.abs(rows[:, 1:]) @ slopes, atol=1e-12)


@pytest.mark.parametrize("with_y", [True, False])
@pytest.mark.parametrize("weighted", [True, False])
def test_gram_matrices_with_weights_of_either_sign(cases, with_y, weighted):
    rng = np.random.default_rng(2)
    for x, values in cases:
        y = rng.standard_normal(len(x)) if with_y else None
        weight = rng.standard_normal(len(x)) if weighted else np.ones(len(x))
        origin = rng.standard_normal(x.width + with_y)
        v = np.column_stack([np.ones(len(x)), (np.column_stack([values, y]) if with_y else values) - origin])
        np.testing.assert_allclose(x.gram(weight if weighted else None, origin, y), v.T * weight @ v, atol=1e-9)


def test_checksums_add_over_rows(cases):
    for x, _ in cases:
        halves = [x.take(rows) for rows in np.array_split(np.arange(len(x))[::-1], 2)]
        assert (x.checksum() - sum(half.checksum() for half in halves)) % 2**64 == 0
