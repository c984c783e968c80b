"""Every kind of matrix against plain NumPy on the same values."""

import numpy as np
import pytest
from scipy import sparse

from spark_subdata.kernels.matrix.dense import DenseMatrix
from spark_subdata.kernels.matrix.sparse_parts import Indicators, SparseRows
from spark_subdata.kernels.matrix.split import SplitMatrix, keeping, stack_matrices
from spark_subdata.kernels.matrix.views import ColumnViews


def dense(rng, n):
    values = np.asfortranarray(rng.standard_normal((n, rng.integers(0, 9))) + 5)
    return DenseMatrix(values), values


def views(rng, n):
    """Of longer arrays, whose other rows are NaN, or of whole ones."""
    _, values = dense(rng, n)
    if rng.random() < 0.5:
        return ColumnViews(list(values.T), n), values
    selected = np.sort(rng.choice(2 * n, n, replace=False))
    arrays = np.full((values.shape[1], 2 * n), np.nan)
    arrays[:, selected] = values.T
    return ColumnViews(list(arrays), 2 * n, selected), values


def with_indicators(rng, n):
    """Two categoricals, with four and five columns."""
    first, first_values = views(rng, n)
    places = rng.permutation(first.width + 9)
    code_of = np.append(places[first.width :] + 1, 0)
    codes = code_of[np.array([rng.choice([-1, 0, 1, 3], n), rng.choice([-1, 4, 5, 8], n)])].astype(np.uint32)
    values = (codes[:, :, None] == np.arange(len(places)) + 1).any(axis=0).astype(float)
    values[:, places[: first.width]] = first_values
    return SplitMatrix(first, places[: first.width], Indicators(codes, len(places))), values


def with_sparse_rows(rng, n):
    x, values = with_indicators(rng, n)
    entries = x.sparse.csr.toarray() * rng.standard_normal(values.shape)
    entries[:, x.dense_at] = 0.0
    part = SparseRows(sparse.csr_matrix(entries))
    entries[:, x.dense_at] = values[:, x.dense_at]
    return SplitMatrix(x.dense, x.dense_at, part), entries


@pytest.fixture(params=["numpy", "compiled"], autouse=True)
def either_form(request, thresholds):
    thresholds(values_before_compiling=0 if request.param == "compiled" else np.inf)


@pytest.fixture(params=[dense, views, with_indicators, with_sparse_rows])
def cases(request):
    """Matrices with their values: as they were made, and taken apart by rows, stacked again and narrowed."""
    rng, found = np.random.default_rng(0), []
    for _ in range(20):
        n = rng.integers(5, rng.choice([50, 3000]))
        x, values = request.param(rng, n)
        order = rng.permutation(n)
        columns = rng.permutation(x.width)[: rng.integers(1, 14)]
        pieces = [x.take(rows) for rows in np.split(order, np.sort(rng.integers(0, n, 3)))]
        if isinstance(x, SplitMatrix):  # Batches need not agree on which columns are dense.
            pieces[1] = pieces[1].with_dense(np.union1d(x.dense_at, columns[:2]))
            pieces[2] = DenseMatrix(pieces[2].to_array()) if n % 2 else pieces[2]
        found += [(x, values), (stack_matrices(pieces).take_columns(columns), values[order][:, columns])]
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
        np.testing.assert_allclose(x.transposed_product(vector), values.T @ vector, atol=1e-10)


def test_weighted_moments_and_sums_by_group(cases):
    rng = np.random.default_rng(5)
    for x, values in cases:
        weight, origin, groups = rng.random(len(x)), rng.standard_normal(x.width), rng.integers(0, 3, len(x), np.int32)
        centred = values - origin
        np.testing.assert_allclose(x.column_moments(weight, origin), [weight @ centred, weight @ centred**2], atol=1e-9)
        sums = np.zeros((3, 1 + x.width))
        x.add_by_group(sums, groups, weight, origin)
        np.testing.assert_allclose(sums[:, 1:], (groups == np.arange(3)[:, None]) * weight @ centred, atol=1e-9)


def test_what_leverages_need(cases):
    rng = np.random.default_rng(3)
    for x, values in cases:
        transform, origin = rng.standard_normal((x.width + 1, 3)), rng.standard_normal(x.width)
        rows = np.column_stack([np.ones(len(x)), values - origin])
        np.testing.assert_allclose(x.squared_norms(transform, origin), ((rows @ transform) ** 2).sum(axis=1))
        np.testing.assert_allclose(x.quadratic(transform @ transform.T, origin), ((rows @ transform) ** 2).sum(axis=1))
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
        np.testing.assert_allclose(x.gram(weight if weighted else None, origin, y), v.T * weight @ v, atol=1e-8)


def test_rearranged_and_unneeded_columns(cases):
    rng = np.random.default_rng(4)
    for x, values in cases:
        sources = rng.permutation(np.append(np.arange(x.width), [-1, -1]))[1:]
        np.testing.assert_array_equal(x.rearranged(sources).to_array(), np.pad(values, ((0, 0), (0, 1)))[:, sources])
        is_needed = rng.random(x.width) < 0.5
        np.testing.assert_array_equal(keeping(x, is_needed).to_array()[:, is_needed], values[:, is_needed])


def test_checksums_add_over_rows(cases):
    for x, _ in cases:
        halves = [x.take(rows) for rows in np.array_split(np.arange(len(x))[::-1], 2)]
        assert (x.checksum() - sum(half.checksum() for half in halves)) % 2**64 == 0
