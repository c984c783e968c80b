"""Sparse vectors, wide factors and their interactions stay sparse, and give what their dense columns would."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import spark_subdata as sd
from spark_subdata.design.columns.tally import Tally
from spark_subdata.design.encoding.terms import InputValues
from spark_subdata.design.syntax.formula import parse_formula
from spark_subdata.engine.dataset import Dataset
from spark_subdata.sources.memory import MemorySource

N, WIDTH = 3_000, 14
VECTOR = pa.struct(
    {"type": pa.int8(), "size": pa.int32(), "indices": pa.list_(pa.int32()), "values": pa.list_(pa.float64())}
)


def ml_vectors(matrix, is_dense):
    """A row of NaN is null."""
    rows = []
    for values, dense in zip(matrix, is_dense):
        at = np.flatnonzero(values)
        fields = (1, None, None, values) if dense else (0, len(values), at, values[at])
        rows.append(None if np.isnan(values).any() else dict(zip(("type", "size", "indices", "values"), fields)))
    return pa.array(rows, VECTOR)


@pytest.fixture(params=["one-hot", "mixed"])
def tables(request, thresholds):
    """With ML vectors, and with the same numbers as arrays."""
    thresholds(max_batch_rows=64, min_batch_rows=64)
    rng = np.random.default_rng(0)
    matrix = np.eye(WIDTH + 1)[rng.integers(WIDTH + 1, size=N), 1:]
    is_dense = np.zeros(N, bool)
    if request.param == "mixed":  # A time in seconds, a position that fills only later, and batches of either layout.
        matrix *= rng.standard_normal((N, 1))
        matrix[:, 3] = 1.7e9 + 1e3 * rng.standard_normal(N)
        matrix[N // 2 :, 5] = rng.random(N // 2)
        is_dense = (rng.random(N) < 0.1) | (np.arange(N) < 600)
    x = rng.standard_normal(N)
    y = x + matrix[:, 0] + 2 * matrix[:, 5] + rng.standard_normal(N)
    matrix[rng.random(N) < 0.02] = np.nan
    others = {"y": y, "x": x, "event": y > 0, "g": rng.integers(13, size=N).astype(str), "h": rng.choice(["u", "v"], N)}
    arrays = [None if np.isnan(row).any() else row for row in matrix]
    return pa.table(others | {"v": ml_vectors(matrix, is_dense)}), pa.table(others | {"v": arrays})


@pytest.fixture(params=["numpy", "compiled"])
def either_form(request, thresholds):
    thresholds(values_before_compiling=0 if request.param == "compiled" else np.inf)


@pytest.mark.parametrize("terms", ["v", "x + v + g", "x:v + v:h", "x * g", "g:x + h * g", "0 + g:v", "log(abs(x)):g"])
def test_the_matrix_is_the_dense_one_and_is_held_sparse(tables, terms):
    table = tables[0]
    source = MemorySource(table)
    dataset = Dataset(source, parse_formula(f"y ~ {terms}", source.schema), missing="drop").freeze()
    [batch] = table[1_000:].to_batches()
    x = dataset.encoder.encode(batch, np.arange(len(batch)), 0, Tally()).rows.x
    complete = dataset.inputs.read(batch, Tally())
    codes = {name: each.values for name, each in dataset.encoder.level_codes(batch, complete).items()}
    dense = dataset.design.matrix(InputValues(complete.numbers, codes, complete.count))
    np.testing.assert_allclose(x.to_array(), dense, rtol=1e-15)
    assert x.nbytes < 0.6 * dense.nbytes


CALLS = {
    "linear": lambda data: sd.glm(data, "y ~ x + v", cov="hc3"),
    "logistic": lambda data: sd.glm(data, "event ~ x + v + g", family="binomial", link="probit", cov="hc1"),
    "blocks": lambda data: sd.glm(data, "y ~ x + v", combine="weighted", blocks=3),
    "iboss": lambda data: sd.iboss(data, "y ~ x + v", k=300),
    "lasso": lambda data: sd.penalized(data, "y ~ x + v", lam=0.05),
    "logistic lasso": lambda data: sd.penalized(data, "event ~ x + v", family="binomial", lam=0.01, blocks=2),
    "wide lasso": lambda data: sd.penalized(data[:150], "y ~ x + v * g - 1", lam=0.2, refit=False),
    "tuned lasso": lambda data: sd.penalized(data, "event ~ x + v", family="binomial", folds=3, refit=False),
    "debiased": lambda data: sd.debiased(data, "y ~ x + v", blocks=2),
}


@pytest.mark.parametrize("name", CALLS)
def test_every_method_gives_what_arrays_would(tables, either_form, name):
    fit, expected = map(CALLS[name], tables)
    assert (fit.n_rows, fit.n_dropped) == (expected.n_rows, expected.n_dropped)
    pd.testing.assert_frame_equal(fit.table.iloc[:, :2], expected.table.iloc[:, :2], rtol=1e-5, atol=1e-9)


def test_indices_outside_the_vector_are_refused():
    row = {"type": 0, "size": 3, "indices": [3], "values": [1.0]}
    with pytest.raises(sd.SubdataError, match="indices do not fit"):
        sd.glm(pa.table({"y": [1.0] * 9, "v": pa.array([row] * 9, VECTOR)}), "y ~ v")


@pytest.mark.parametrize("seed", range(10))
def test_iboss_selects_the_rows_that_dense_columns_would(thresholds, seed):
    """Sorted or not, with ties, with a rare reference level, and with more tails than rows to take."""
    thresholds(max_batch_rows=32, min_batch_rows=32)
    rng = np.random.default_rng(seed)
    n = 2_000
    frame = pd.DataFrame({"id": np.arange(n), "x": rng.standard_normal(n).round(seed % 3), "g": rng.integers(1, 14, n)})
    frame.loc[rng.choice(n, 3), "g"] = 0
    frame = frame.sort_values(["id", "x", "g"][seed % 3]).assign(y=0.0)
    dense = pd.get_dummies(frame["g"], prefix="g", drop_first=True, dtype=float)
    products = dense.mul(frame["x"], axis=0).add_prefix("x")
    dense["g_1"] -= frame["g"] == 0
    options = {"k": [20, 120, 700][seed // 4], "key": "id", "seed": seed}
    found = sd.select(frame, "y ~ x + C(g) + x:C(g)", **options)
    expected = sd.select(pd.concat([frame, dense, products], axis=1), ["x", *dense, *products], **options)
    assert sorted(found["id"]) == sorted(expected["id"])


@pytest.mark.parametrize("few_levels", [0, 50_000])
@pytest.mark.parametrize("options", [{"weights": "w"}, {"family": "poisson", "cluster": "user"}])
def test_wide_factors_beside_absorbed_effects_give_the_dense_fit(thresholds, few_levels, options):
    """One factor is constant within users, and one is the other effect. One user is heavy, and one level all zeros."""
    rng = np.random.default_rng(0)
    user, g, year = rng.integers(400, size=N) * (rng.random(N) < 0.7), rng.integers(30, size=N), rng.integers(4, size=N)
    columns = {"user": user, "g": g, "year": year, "town": user % 7, "x": rng.normal(size=N)}
    rows = pa.table(columns | {"y": rng.poisson(2.0 * (g != 5)), "w": rng.uniform(0.1, 3, N)})
    thresholds(few_levels=few_levels, bucket_bytes=100_000)
    found = sd.glm(rows, "y ~ C(town) + x + C(g) + C(year) | user + year", **options)
    thresholds(min_sparse_terms=1_000)
    expected = sd.glm(rows, "y ~ C(town) + x + C(g) + C(year) | user + year", **options)
    assert found.coef.isna().sum() == 9 and found.warnings == expected.warnings
    has_error = expected.table["std_error"].notna()
    np.testing.assert_allclose(found.table[has_error], expected.table[has_error], rtol=1e-6)
    np.testing.assert_allclose(found.effects()["estimate"], expected.effects()["estimate"], atol=1e-7)


@pytest.mark.parametrize(
    "options", [{"weights": "w", "cluster": ["user", "shop"]}, {"family": "poisson", "cluster": "user"}]
)
def test_clusters_that_have_few_of_the_levels_give_the_dense_errors(route, thresholds, options):
    rng = np.random.default_rng(0)
    sizes = {"user": N // 2, "shop": 40, "g": 60, "h": 2}
    columns = {name: rng.integers(size, size=N).astype(str) for name, size in sizes.items()}
    rows = pa.table(columns | {"x": 1e6 + rng.normal(size=N), "y": rng.poisson(2, N), "w": rng.uniform(0.1, 3, N)})
    thresholds(bucket_bytes=50_000)
    found = sd.glm(route(rows), "y ~ g * h + x", **options)
    thresholds(min_sparse_score_terms=1_000)
    expected = sd.glm(rows, "y ~ g * h + x", **options)
    assert "only for the levels" in found.explain() and "only for the levels" not in expected.explain()
    np.testing.assert_allclose(found.table, expected.table, rtol=1e-6)
    assert found.warnings == expected.warnings and found.cluster_counts == expected.cluster_counts
